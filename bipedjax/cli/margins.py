"""`bipedjax margins`."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Literal

from bipedjax.cli.display import say, show_table
from bipedjax.cli.options import Code, Walking, WithBackend, WithWorkers, parse
from bipedjax.config import Config
from bipedjax.study.ladders import LADDERS, TRIALS
from bipedjax.validate import validate

if TYPE_CHECKING:
    Fault = str
else:
    Fault = Literal[tuple(LADDERS)]


@dataclass(frozen=True, kw_only=True)
class FindMargins(WithBackend, WithWorkers, Walking):
    """Find how much delay, noise or other fault a route tolerates.

    --trials is for each level of each fault. By default it walks 32 a level, on T4.
    """

    rate: float = 0.9
    """The share of routes that must still succeed."""
    faults: tuple[Fault, ...] = ()
    """The faults to try, each alone on top of --hardware. By default all."""
    levels: tuple[float, ...] = ()
    """Levels for a single fault, in the units of its --vary flag."""
    planner: Code = None
    """Run this file, and let its local planner choose the steps."""
    out: Path = Path("results", "margins")
    """Folder for margins.csv and margins.png."""
    calibration: Path | None = None
    """From `bipedjax calibrate` or an earlier run. By default from the cache, or made anew."""
    batch: int | None = None
    """Trials that walk at once. By default it suits the device, and the number of trials."""


def main(arguments: list[str]) -> None:
    surveyed = any(argument.startswith("--survey") for argument in arguments)
    default = Config(terrain=Config.terrain if surveyed else "T4", trials=TRIALS)  # a short route
    command = parse(FindMargins, "margins", arguments, default)
    config, out = validate(command.settings), command.out
    from bipedjax.study.margins import TABLE, margins

    chosen = {"rate": command.rate, "faults": command.faults, "levels": command.levels}
    result = margins(config, out, **chosen | command.options())
    from bipedjax.report import margins as report

    verdict, *notes = report.margin_notes(result)
    say(f"\n{verdict}\n")
    title = f"{config.survey or config.terrain}: margins for {100 * result.rate:g}% success"
    show_table(title, report.HEADER, report.margin_rows(result))
    say("\n".join([*report.margin_remarks(result), *notes]))
    say(f"Every level is in {out / TABLE}. Open {report.plot_margins(result, out)}.")
