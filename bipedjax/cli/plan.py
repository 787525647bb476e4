"""`bipedjax plan`."""

from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Literal

import tyro

from bipedjax.cli.options import Mapping, parse
from bipedjax.config import Config, GaitConfig, MpcConfig, TubeConfig
from bipedjax.errors import InputError

UNSAFE = 3  # exit status


@dataclass(frozen=True, kw_only=True)
class PlanCommand(Mapping):
    """Plan footsteps on a map or a survey, write them as CSV and JSON, and draw them."""

    file: tyro.conf.Positional[str]
    """A map from `bipedjax map`, an elevation file, or a built-in terrain."""
    start: tuple[float, float] | None = None
    """Where the walk starts, in the file's own coordinates. Required."""
    goal: tuple[float, float] | None = None
    """Where it ends. Required."""
    out: Path = Path("plan")
    """Folder for footsteps.csv, .json and .png."""
    method: Literal["calibrated", "paper", "no-torque", "baseline"] = Config.method
    """Which constraints and bounds are used."""
    gait: GaitConfig = field(default_factory=GaitConfig)
    mpc: MpcConfig = field(default_factory=MpcConfig)
    tube: TubeConfig = field(default_factory=TubeConfig)


def main(arguments: list[str]) -> int:
    command = parse(PlanCommand, "plan", arguments)
    from bipedjax.cli.display import Terminal, say
    from bipedjax.io.storage import refuse_overwrite
    from bipedjax.validate import validate

    config, terminal = validate(command.settings), Terminal()
    if config.start is None or config.goal is None:
        raise InputError("plan needs --start X Y and --goal X Y, in the file's own coordinates.")
    if command.out.is_file():
        raise InputError(f"{command.out} is a file. Give --out a folder.")
    paths = [command.out / f"footsteps.{suffix}" for suffix in ("csv", "json", "png")]
    for path in paths:
        refuse_overwrite(path, command.overwrite)
    from bipedjax.cli.map import open_map
    from bipedjax.report.soles import write_soles
    from bipedjax.study.plan import plan, write_plan
    from bipedjax.terrain.map import COARSE

    stored = open_map(command, command.file, terminal)
    notes = [*stored.notes, *([] if stored.terrain_map.resolves_a_foot else [COARSE])]
    for note in notes:
        terminal.notice(note)
    with terminal.stage("Planning"):
        steps = plan(stored, config.start, config.goal, config)
    used = ("start", "goal", "delta", "method", "gait", "mpc", "tube")
    context = {
        "map": stored.provenance,
        "frame": stored.frame.to_json(),
        "config": {key: asdict(config)[key] for key in used},
        "notes": notes,
    }
    write_plan(steps, command.out, context)
    write_soles(stored, steps, config.gait, paths[2])
    say(
        f"Planned {len(steps['step'])} footsteps over {steps['time_s'][-1]:.1f} s. The least "
        f"margin to the step height limit is {steps['margin_m'].min():.3f} m, the least support "
        f"{steps['support'].min():.0%}, and the steepest sole {steps['tilt_deg'].max():.0f}°.\n"
        f"Wrote {paths[0]}, {paths[1]} and {paths[2]}."
    )
    if unsafe := steps["fault"].nonzero()[0].tolist():
        step, x, y, fault = (steps[key][unsafe[0]] for key in ("step", "x", "y", "fault"))
        terminal.notice(
            f"Unsafe footsteps: {len(unsafe)}. The first is step {step}, at ({x:.9g}, {y:.9g}): "
            f"{fault}. Do not walk this plan. Survey more points there, or choose other ends."
        )
        return UNSAFE
    return 0
