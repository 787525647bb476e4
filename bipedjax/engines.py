"""What the rest of the package needs to know of each `--sim`. Imports no JAX."""

from typing import TYPE_CHECKING, Literal, NamedTuple, Self

# What runs a plant that is written in JAX. "auto" is our own kernels on a CPU, and otherwise XLA.
Backend = Literal["auto", "xla"]
NO_KERNELS = "This run used XLA, which is slower on a CPU, since kernels cannot be made with {}."
KERNEL_BATCH = 64  # trials, at least; the last of them to end leave lanes idle


class Engine(NamedTuple):
    name: str
    has_body: bool  # legs and soles, which can slip and be filmed
    on_host: bool  # its physics is called from Python
    pure_xla: bool  # its physics is XLA's own operations, so it can be split over devices
    cpu_lanes: int  # trials in a compiled batch, at most
    wide_lanes: int  # the same in a long run
    accelerator_lanes: int  # the same for each accelerator; a batch is also the unit of resuming
    lane_bytes: int  # of device memory for each trial, apart from its ground and route
    segment: int  # steps between looks at the progress

    @property
    def title(self) -> str:
        return f"Digit in {self.name}" if self.has_body else self.name

    def with_kernels(self) -> Self:
        cpu, wide = (max(lanes, KERNEL_BATCH) for lanes in (self.cpu_lanes, self.wide_lanes))
        return self._replace(cpu_lanes=cpu, wide_lanes=wide)


# One that has a body is the module of the same name in `robots/engines`.
ENGINES = {
    "mjx": Engine("MJX", True, False, True, 8, 8, 8192, 2**19, 2),
    "mujoco": Engine("MuJoCo", True, True, False, 16, 16, 16, 2**17, 2),
    "lipm": Engine("The pendulum", False, False, True, 64, 512, 16384, 2**17, 16),
    "warp": Engine("MuJoCo Warp", True, False, False, 4, 4, 8192, 2**21, 2),
}
if TYPE_CHECKING:
    Sim = str
else:
    Sim = Literal[tuple(ENGINES)]
