"""`bipedjax sweep`."""

import ast
import re
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import tyro

from bipedjax.cli.display import say, show_table
from bipedjax.cli.options import Simulating, parse
from bipedjax.errors import InputError

_ITEM = re.compile(r"""\s*(\[.*?\]|".*?"|'.*?'|[^,]*?)\s*(?:,|$)""", re.S)
_WORDS = {"none": None, "true": True, "false": False}


@dataclass(frozen=True, kw_only=True)
class Sweep(Simulating):
    """Run every combination of some settings' values, and tabulate the results."""

    over: Annotated[
        tuple[str, ...], tyro.conf.UseAppendAction, tyro.conf.arg(metavar="KEY=A,B,...")
    ] = ()
    """A config key, or robot.NAME for an argument of --robot, and its values. Repeat for more."""
    out: Path | None = None
    """Folder for the results. By default results/sweep-KEYS."""


def main(arguments: list[str]) -> None:
    command = parse(Sweep, "sweep", arguments)
    over = parse_over(command.over)
    out = command.out or Path("results", re.sub(r"[^\w.]+", "-", "-".join(["sweep", *over])))
    from bipedjax.report.sweep import SHOWN, cell_texts, plot_sweep
    from bipedjax.study.sweep import describe, sweep

    result = sweep(command.settings, over, out, **command.options())
    plot_sweep(result, out)
    rows = [tuple(text.replace(" (", "\n(") for text in row) for row in cell_texts(result)]
    show_table("With 95% intervals over trials", (*over, *SHOWN.values()), rows)
    for row in (row for row in result.rows if row["reason"]):
        say(f"{describe({key: row[key] for key in over})}: {row['reason']}")
    say(f"Wrote sweep.csv, sweep.png and sweep.tex in {out}. Each run is under {out / 'cells'}.")
    if errors := sum(row["status"] == "error" for row in result.rows):
        raise InputError(f"{errors} of {len(result.rows)} cells could not run, as said above.")


def parse_over(pairs: tuple[str, ...]) -> dict[str, list[Any]]:
    over = {}
    for pair in pairs:
        key, _, values = pair.partition("=")
        if not (key and values.strip()):
            raise InputError(f"Write --over as KEY=A,B, such as delta=0.05,0.15, not {pair!r}.")
        if (key := key.replace("-", "_")) in over:
            raise InputError(f"--over names {key} twice. Give all its values at once.")
        over[key] = _values(values)
    return over


def _values(text: str) -> list[Any]:
    """Commas part them, except within brackets or quotes."""
    return [_value(item) for item in _ITEM.findall(text) if item]


def _value(text: str) -> Any:
    if text.startswith("[") and text.endswith("]"):
        return _values(text[1:-1])
    with suppress(SyntaxError, ValueError):
        if isinstance(value := ast.literal_eval(text), int | float | str):
            return value
    return _WORDS.get(text.lower(), text)
