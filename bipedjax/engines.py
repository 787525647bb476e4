"""What the rest of the package needs to know of each `--sim`. Imports no JAX."""

from typing import NamedTuple


class Engine(NamedTuple):
    title: str
    has_body: bool  # legs and soles, which can slip and be filmed
    on_host: bool  # its physics is called from Python
    cpu_lanes: int  # trials in a compiled batch; fixed, so that no trial count compiles anew
    accelerator_lanes: int
    segment: int  # steps between looks at the progress


ENGINES = {
    "lipm": Engine("The pendulum", False, False, 64, 4096, 16),
    "mjx": Engine("Digit in MJX", True, False, 8, 512, 2),
    "mujoco": Engine("Digit in MuJoCo", True, True, 16, 16, 2),
}
