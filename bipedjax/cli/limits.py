"""`bipedjax limits`."""

import math
from dataclasses import dataclass, replace
from pathlib import Path

from bipedjax.cli.options import Walking, parse
from bipedjax.config import Config, LimitsConfig


@dataclass(frozen=True, kw_only=True)
class MeasureLimits(Walking):
    """Find the slope, ledge and roughness that a robot crosses, and write a config with them."""

    out: Path = Path("limits.toml")
    """The config to write. Runs that take it as --config keep their routes within the limits."""


def main(arguments: list[str]) -> None:
    command = parse(MeasureLimits, "limits", arguments, Config(sim="mujoco"))
    from bipedjax.cli.display import Terminal, say
    from bipedjax.io.configs import save_config
    from bipedjax.io.storage import refuse_overwrite
    from bipedjax.validate import validate

    config = validate(replace(command.settings, limits=LimitsConfig()))
    refuse_overwrite(command.out, command.overwrite)
    from bipedjax.robots.capability import measure_limits
    from bipedjax.runtime.cache import keep_compiled_code
    from bipedjax.study.plants import find_walker

    keep_compiled_code()
    walker = find_walker(config, command.walker)
    with Terminal().stage("Walking the courses"):
        found = measure_limits(walker, config)
    values = {name: float(getattr(found, name)) for name in ("slope", "ledge", "roughness")}
    limits = LimitsConfig(**{name: x for name, x in values.items() if math.isfinite(x)})
    command.out.parent.mkdir(parents=True, exist_ok=True)
    save_config(replace(config, limits=limits), command.out)
    say(
        f"It crosses a gradient of {found.slope:.2f}, a ledge of {found.ledge:.3f} m and a "
        f"roughness of {found.roughness:.3f} m.\nWrote {command.out}. Give it to a run as --config."
    )
