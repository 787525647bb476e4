"""A run for each combination of some settings' values, and one table of them all."""

import itertools
import re
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Unpack

from bipedjax.config import Config
from bipedjax.errors import InputError, OccupiedError, RefusalError
from bipedjax.io.configs import differences
from bipedjax.io.plugins import with_arguments
from bipedjax.io.storage import plain, read_json, write_json
from bipedjax.io.tables import data_frame, write_csv
from bipedjax.runtime.cache import digest
from bipedjax.runtime.progress import Observer
from bipedjax.study.experiment import Options
from bipedjax.study.plants import Robot
from bipedjax.study.result import Result, load_result
from bipedjax.study.run import run
from bipedjax.study.statistics import per_trial_rate
from bipedjax.validate import flatten, from_dict, validate

if TYPE_CHECKING:
    import pandas

ROBOT = "robot."  # before the name of an argument of the robot's function
FIGURES = (
    *("succeeded", "sim_time_mean", "torque_rms", "ane", "coverage", "coverage_per_trial"),
    *("half_width", "tube_invariance", "tube_invariance_per_trial", "tube_radius"),
)
OUTPUTS = "sweep.csv", "sweep.png", "sweep.tex"
Cell = dict[str, Any]  # a value for each key


@dataclass(frozen=True)
class Sweep:
    """A finished sweep. `rows` are those of sweep.csv, with the last key varying fastest."""

    over: dict[str, list[Any]]
    rows: list[dict[str, Any]]
    directory: Path

    @property
    def columns(self) -> dict[str, list[Any]]:
        return {name: [row[name] for row in self.rows] for name in self.rows[0]}

    def table(self) -> "pandas.DataFrame":
        """The rows as a DataFrame. It needs the extra `tables`."""
        return data_frame(self.columns)

    def results(self) -> list[Result | None]:
        """Each row's run, as `load_result` reads it, or None for a cell that did not walk."""
        folders = self.columns["folder"]
        return [load_result(self.directory / folder) if folder else None for folder in folders]


def sweep(
    config: Config, over: Mapping[str, Iterable[Any]], out: str | Path, **options: Unpack[Options]
) -> Sweep:
    """`run` each combination of the values in `over`, into the folder `out`.

    A key is a config's, such as `gait.max_speed`, or `robot.NAME` for an argument of the robot's
    function. Cells share the config's seed. The same call resumes, and may be given more values.
    """
    axes, folder = _axes(config, over), Path(out)
    cells = [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]
    robots = [_robot(options.get("robot"), cell) for cell in cells]
    _require_usable(config, axes, cells)
    manifest = plain({"config": _unswept(config, axes), "over": axes})
    if not options.get("overwrite"):
        _require_free(folder, manifest)
    if options.get("traces") is not None:  # an iterator would serve the first cell alone
        options["traces"] = tuple(options.get("traces") or ())
    observer, rows = options.get("observer") or Observer(), []
    for number, (cell, robot) in enumerate(zip(cells, robots, strict=True), 1):
        observer.notice(f"Cell {number} of {len(cells)}: {describe(cell)}.")
        place, own = Path("cells", _name(cell)), options.copy()
        own["robot"], own["reuse"] = robot, True
        try:
            summary = run(_configured(config, cell), folder / place, **own).summary
            outcome = {"status": "walked", "reason": "", "folder": place.as_posix()}
        except OccupiedError:
            raise
        except InputError as error:
            status = "refused" if isinstance(error, RefusalError) else "error"
            summary, outcome = None, {"status": status, "reason": str(error), "folder": ""}
        rows.append(cell | _figures(summary, cell) | outcome)
    if all(row["status"] == "error" for row in rows):
        raise InputError(rows[0]["reason"])
    result = Sweep(axes, rows, folder)
    folder.mkdir(parents=True, exist_ok=True)
    for name in OUTPUTS:  # no figure of an earlier sweep may stand beside the new table
        (folder / name).unlink(missing_ok=True)
    write_json(folder / "sweep.json", manifest)
    write_csv(folder / "sweep.csv", [result.columns])
    return result


def describe(cell: Cell) -> str:
    return ", ".join(f"{key}={value}" for key, value in cell.items())


def _axes(config: Config, over: Mapping[str, Iterable[Any]]) -> dict[str, list[Any]]:
    """Values of config keys take the config's own types, so that 1 and 1.0 are one cell."""
    if not over:
        raise InputError("There is nothing to sweep. Give a key, as in --over delta=0.05,0.15.")
    axes = {}
    for key, given in over.items():
        is_list = isinstance(given, Iterable) and not isinstance(given, str)
        if not (values := [plain(value) for value in given] if is_list else []):
            raise InputError(f"Give {key} a list of values, not {given!r}.")
        if not key.startswith(ROBOT):
            tables = [flatten(asdict(_configured(config, {key: value}))) for value in values]
            if key not in tables[0]:
                raise InputError(f"{key} is a table. Sweep one of its keys, as {key}.NAME.")
            values = [table[key] for table in tables]
        if len(set(map(repr, values))) < len(values):
            raise InputError(f"{key} is given a value twice. Give each once.")
        axes[key] = values
    return axes


def _configured(config: Config, cell: Cell) -> Config:
    table = asdict(config)
    for key, value in cell.items():
        if not key.startswith(ROBOT):
            group, _, name = key.partition(".")
            nested = isinstance(table.get(group), dict) and name
            table |= {group: table[group] | {name: value}} if nested else {key: value}
    return from_dict(table)


def _robot(robot: Robot, cell: Cell) -> Robot:
    given = {key.removeprefix(ROBOT): cell[key] for key in cell if key.startswith(ROBOT)}
    if not given:
        return robot
    if robot is None:
        raise InputError(f"{ROBOT}{min(given)} is for your own robot. Name it with --robot.")
    if isinstance(robot, str):
        return with_arguments(robot, [f"{name}={value!r}" for name, value in given.items()])
    return partial(robot, **given)


def _require_usable(config: Config, axes: dict[str, list[Any]], cells: list[Cell]) -> None:
    """Refuse a value with which no cell can run, before any cell has."""
    errors: list[InputError | None] = []
    for cell in cells:
        try:
            validate(_configured(config, cell))
            errors.append(None)
        except InputError as error:
            errors.append(error)
    for key, values in axes.items():
        for value in values:
            own = [error for cell, error in zip(cells, errors, strict=True) if cell[key] == value]
            if all(own):
                raise InputError(f"No cell with {key}={value} can run: {own[0]}")


def _unswept(config: Config, axes: Iterable[str]) -> dict[str, Any]:
    return {key: value for key, value in flatten(asdict(config)).items() if key not in axes}


def _require_free(folder: Path, manifest: dict[str, Any]) -> None:
    """Refuse a folder whose table the new one would not contain."""
    remedy = "Choose another --out, or pass --overwrite."
    if folder.is_file():
        raise InputError(f"{folder} is a file. Give --out a folder.")
    if not (path := folder / "sweep.json").exists():
        if taken := [name for name in OUTPUTS if (folder / name).exists()]:
            raise OccupiedError(f"{folder} already holds {taken[0]}. {remedy}")
        return
    try:
        stored = read_json(path)
        changes = [
            f"{key} was swept over {values}"
            for key, values in stored["over"].items()
            if any(value not in manifest["over"].get(key, []) for value in values)
        ] + [f"{key} was not swept" for key in manifest["over"] if key not in stored["over"]]
        changes = changes or differences(stored["config"], manifest["config"])
    except (InputError, KeyError):
        raise InputError(
            f"{path} is damaged. Delete it and any sweep.csv, .png and .tex beside it, and repeat "
            "the command. The finished cells are kept."
        ) from None
    if changes:
        raise OccupiedError(f"{folder} holds another sweep: {'; '.join(changes)}. {remedy}")


def _name(cell: Cell) -> str:
    """Readable, valid on any file system, and the same in any order of the keys."""
    ordered = dict(sorted(cell.items()))
    words = re.sub(r"[^A-Za-z0-9.=]+", "-", describe(ordered))[:60].strip("-")
    return f"{words}-{digest(repr(ordered))[:8]}"


def _figures(summary: dict[str, Any] | None, cell: Cell) -> dict[str, Any]:
    """Each figure with its interval. All are None for a cell that did not walk."""
    estimates = dict(summary["intervals"]) if summary else {}
    for name in ("coverage", "tube_invariance"):
        if summary and name in estimates:
            estimates[f"{name}_per_trial"] = per_trial_rate(summary, name)
    row = {"trials": summary["trials"] if summary else cell.get("trials")}
    row["successes"] = summary and summary["succeeded"]
    for name in FIGURES:
        for suffix, part in (("", "value"), ("_low", "low"), ("_high", "high")):
            row[name + suffix] = estimates.get(name, {}).get(part)
    return row
