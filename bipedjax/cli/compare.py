"""`bipedjax compare`."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import tyro

from bipedjax.cli.display import Terminal, say, show_table
from bipedjax.cli.options import parse

if TYPE_CHECKING:
    from bipedjax.study.compare import Difference

# Label and number format.
ROWS = {
    "succeeded": ("Success", ".1%"),
    "time_s": ("Time, s", ".2f"),
    "torque_rms": ("RMS torque, N m", "#.3g"),
    "ane": ("ANE", "#.3g"),
}


@dataclass(frozen=True, kw_only=True)
class Compare:
    """Say which of two finished runs is better, from the differences of their trials."""

    a: Annotated[tyro.conf.Positional[Path], tyro.conf.arg(metavar="A")]
    """The folder of a run."""
    b: Annotated[tyro.conf.Positional[Path], tyro.conf.arg(metavar="B")]
    """That of another, best with the same --seed."""


def main(arguments: list[str]) -> None:
    command = parse(Compare, "compare", arguments)
    from bipedjax.study.compare import compare

    comparison = compare(command.a, command.b)
    for warning in comparison.warnings:
        Terminal().notice(warning)
    say(f"A is {command.a}, and B is {command.b}.\n{comparison.verdict}")
    rows = (_row(found, *ROWS[name]) for name, found in comparison.differences.items())
    show_table("", ("", "A", "B", "B - A", "Interval", "Pairs"), rows)
    say(
        "The intervals hold together with 95% confidence, or less if there are few pairs and their "
        "differences are skewed. Time, RMS torque and tracking error (ANE) are over the "
        "pairs in which both succeeded."
    )


def _row(found: "Difference", label: str, style: str) -> tuple[str, ...]:
    if not found.pairs:
        return label, "-", "-", "-", "too few pairs", "0"
    bounded = math.isfinite(found.low)
    interval = f"{found.low:+{style}} to {found.high:+{style}}" if bounded else "too few pairs"
    values = f"{found.a:{style}}", f"{found.b:{style}}", f"{found.difference:+{style}}"
    return label, *values, interval, f"{found.pairs:,}"
