"""`bipedjax replay`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import tyro

from bipedjax.cli.display import Terminal, say
from bipedjax.cli.options import Code, WithRobot, parse
from bipedjax.errors import InputError


@dataclass(frozen=True, kw_only=True)
class Replay(WithRobot):
    """Render one trial on its terrain, or open it in MuJoCo's viewer."""

    directory: Annotated[tyro.conf.Positional[Path], tyro.conf.arg(metavar="DIR")]
    """The folder of a finished run."""
    trial: int = 0
    """Which trial. One whose poses were not kept is walked again."""
    out: Path | None = None
    """A .gif or .mp4 file. By default trial-N.gif in the run's folder."""
    viewer: bool = False
    """Open MuJoCo's viewer, and write nothing."""
    window: tuple[float, float] | None = None
    """Start and end, s. By default the whole trial."""
    size: tuple[int, int] = (640, 360)
    """Width and height, pixels."""
    every: int = 1
    """Keep every N-th of the 25 poses a second, for a smaller file. The speed stays true."""
    angle: float = 60.0
    """The camera's place: 0 in front of the robot, 90 on its left, 180 behind it."""
    overwrite: bool = False
    """Replace the file if it exists."""
    planner: Code = None
    """The run's own planner. It and --robot are needed only to walk a trial again."""


def main(arguments: list[str]) -> None:
    command = parse(Replay, "replay", arguments)
    if command.viewer and command.out is not None:
        raise InputError("The viewer writes no file. Give --viewer or --out, not both.")
    from bipedjax.report.replay import replay, view
    from bipedjax.study.result import load_result

    trial = command.trial
    result = load_result(command.directory, robot=command.walker, planner=command.planner)
    if command.viewer:
        view(result, trial, window=command.window, angle=command.angle, observer=Terminal())
        return
    path = replay(
        result,
        trial,
        command.out or command.directory / f"trial-{trial}.gif",
        window=command.window,
        size=command.size,
        every=command.every,
        angle=command.angle,
        overwrite=command.overwrite,
        observer=Terminal(),
    )
    say(f"Wrote {path} ({path.stat().st_size / 1e6:.2f} MB).")
