"""How the studies walk: each part is a sweep, which keeps its finished runs and resumes."""

import csv
from collections.abc import Iterable
from pathlib import Path
from typing import Any, Unpack

from bipedjax import Config, InputError, Result, sweep
from bipedjax.study.experiment import Options

Over = dict[str, Iterable[Any]]


def walked(
    config: Config, over: Over, folder: Path, wanted: bool = True, **options: Unpack[Options]
) -> list[Result]:
    """The cells that were not refused. A sweep that is not `wanted` counts only if it is there."""
    if not wanted and not (folder / "sweep.csv").exists():
        return []
    found = sweep(config, over, folder, **options)
    for row in found.rows:
        if row["status"] == "error":
            raise InputError(row["reason"])
        outcome = row["reason"] or f"{row['successes']} of {row['trials']} succeeded"
        print(f"{folder}, {', '.join(str(row[key]) for key in over)}: {outcome}", flush=True)
    return [result for result in found.results() if result]


def write_rows(rows: list[dict[str, Any]], path: Path) -> None:
    """As CSV, with a column for every key of any row."""
    with path.open("w", encoding="utf-8", newline="") as file:
        names = list(dict.fromkeys(key for row in rows for key in row))
        table = csv.DictWriter(file, names, lineterminator="\n")
        table.writeheader()
        table.writerows(rows)
