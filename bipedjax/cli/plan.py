"""`bipedjax plan`."""

from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Literal

import tyro

from bipedjax.cli.options import Mapping, parse
from bipedjax.config import READING, Config, GaitConfig, MpcConfig, TubeConfig
from bipedjax.errors import InputError


@dataclass(frozen=True, kw_only=True)
class PlanCommand(Mapping):
    """Plan footsteps on a map or a survey, and write them as CSV and JSON."""

    file: tyro.conf.Positional[str]
    """A map from `bipedjax map`, an elevation file, or a built-in terrain."""
    start: tuple[float, float] | None = None
    """Where the walk starts, in the file's own coordinates. Required."""
    goal: tuple[float, float] | None = None
    """Where it ends. Required."""
    out: Path = Path("plan")
    """Folder for footsteps.csv and footsteps.json."""
    method: Literal["calibrated", "paper", "no-torque", "baseline"] = Config.method
    """Which constraints and bounds are used."""
    gait: GaitConfig = field(default_factory=GaitConfig)
    mpc: MpcConfig = field(default_factory=MpcConfig)
    tube: TubeConfig = field(default_factory=TubeConfig)


def main(arguments: list[str]) -> None:
    command = parse(PlanCommand, "plan", arguments)
    from bipedjax.cli.display import Terminal, say
    from bipedjax.io.storage import refuse_overwrite
    from bipedjax.io.validate import validate

    config, terminal = validate(command.settings), Terminal()
    if config.start is None or config.goal is None:
        raise InputError("plan needs --start X Y and --goal X Y, in the file's own coordinates.")
    if command.out.is_file():
        raise InputError(f"{command.out} is a file. Give --out a folder.")
    paths = [command.out / f"footsteps.{suffix}" for suffix in ("csv", "json")]
    for path in paths:
        refuse_overwrite(path, command.overwrite)
    from bipedjax.io.maps import is_stored_map, load_map
    from bipedjax.study.plan import map_file, plan, write_plan

    if not is_stored_map(command.file):
        stored = map_file(command.file, config, terminal)
    elif all(getattr(config, name) is None for name in READING) or command.config:
        stored = load_map(command.file)
    else:
        raise InputError(
            "A stored map cannot be stretched, cropped or read anew. Do so in `bipedjax map`."
        )
    for note in stored.notes:
        terminal.notice(note)
    with terminal.stage("Planning"):
        steps = plan(stored, config.start, config.goal, config)
    used = ("start", "goal", "delta", "method", "gait", "mpc", "tube")
    context = {
        "map": stored.provenance,
        "frame": stored.frame.to_json(),
        "config": {key: asdict(config)[key] for key in used},
        "notes": stored.notes,
    }
    write_plan(steps, command.out, context)
    unsafe = int(((steps["margin_m"] < -1e-3) | (steps["fallback"] != "none")).sum())
    say(
        f"Planned {len(steps['step'])} footsteps over {steps['time_s'][-1]:.1f} s. The least "
        f"margin to the step height limit is {steps['margin_m'].min():.3f} m."
    )
    if unsafe:
        terminal.notice(f"{unsafe} footsteps carry no guarantee: see margin_m and fallback.")
    say(f"Wrote {paths[0]} and {paths[1]}.")
