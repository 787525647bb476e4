"""`bipedjax plan`."""

from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Literal

from bipedjax.cli.display import Terminal, say
from bipedjax.cli.map import open_map
from bipedjax.cli.options import Routing, parse
from bipedjax.config import Config, MpcConfig, TubeConfig
from bipedjax.errors import InputError
from bipedjax.io.storage import refuse_overwrite

UNSAFE = 3  # exit status


@dataclass(frozen=True, kw_only=True)
class PlanCommand(Routing):
    """Plan footsteps on a map or a survey, write them as CSV and JSON, and draw them."""

    out: Path = Path("plan")
    """Folder for footsteps.csv, .json and .png."""
    method: Literal["calibrated", "paper", "no-torque", "baseline"] = Config.method
    """Which constraints and bounds are used."""
    mpc: MpcConfig = field(default_factory=MpcConfig)
    tube: TubeConfig = field(default_factory=TubeConfig)


def main(arguments: list[str]) -> int:
    command = parse(PlanCommand, "plan", arguments)
    config, ends, terminal = command.settings, command.ends("plan"), Terminal()
    if command.out.is_file():
        raise InputError(f"{command.out} is a file. Give --out a folder.")
    paths = [command.out / f"footsteps.{suffix}" for suffix in ("csv", "json", "png")]
    for path in paths:
        refuse_overwrite(path, command.overwrite)
    from bipedjax.report.soles import write_soles
    from bipedjax.study.plan import plan, write_plan
    from bipedjax.terrain.map import COARSE

    stored = open_map(command, command.file, terminal)
    notes = [*stored.notes, *([] if stored.terrain_map.resolves_a_foot else [COARSE])]
    for note in notes:
        terminal.notice(note)
    with terminal.stage("Planning"):
        steps = plan(stored, *ends, config)
    used = ("start", "goal", "delta", "method", "gait", "mpc", "tube")
    context = {
        "map": stored.provenance,
        "frame": asdict(stored.frame),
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
