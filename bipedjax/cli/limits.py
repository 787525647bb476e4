"""`bipedjax limits`."""

import math
from dataclasses import dataclass, replace
from pathlib import Path

from bipedjax.cli.display import Terminal, say
from bipedjax.cli.options import Walking, WithBackend, parse
from bipedjax.config import Config, LimitsConfig
from bipedjax.io.configs import save_config
from bipedjax.io.storage import refuse_overwrite
from bipedjax.validate import validate


@dataclass(frozen=True, kw_only=True)
class MeasureLimits(WithBackend, Walking):
    """Find the slope, ledge and roughness that a robot crosses, and write a config with them.

    By default it walks in MuJoCo's C engine.
    """

    out: Path = Path("limits.toml")
    """The config to write. Runs that take it as --config keep their routes within the limits."""


def main(arguments: list[str]) -> None:
    command = parse(MeasureLimits, "limits", arguments, Config(sim="mujoco"))
    config = validate(replace(command.settings, limits=LimitsConfig()))
    refuse_overwrite(command.out, command.overwrite)
    from bipedjax.study.capability import measure_limits

    found = measure_limits(command.walker, config, backend=command.backend, observer=Terminal())
    values = {name: float(getattr(found, name)) for name in ("slope", "ledge", "roughness")}
    limits = LimitsConfig(**{name: x for name, x in values.items() if math.isfinite(x)})
    command.out.parent.mkdir(parents=True, exist_ok=True)
    save_config(replace(config, limits=limits), command.out)
    say(
        f"It crosses a gradient of {found.slope:.2f}, a ledge of {found.ledge:.3f} m and a "
        f"roughness of {found.roughness:.3f} m.\nWrote {command.out}. Give it to a run as --config."
    )
