"""The study's tables, as CSV. Brackets hold 95% intervals, taken over surveys."""

import csv
import math
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np

from bipedjax import Result, summarise
from bipedjax.study.guarantees import tube_faults
from bipedjax.study.statistics import per_trial_rate, summarise_surveys
from experiments.cells import Cell


class Surveys:
    """One cell's runs, and their figures together."""

    def __init__(self, runs: list[Result]) -> None:
        self.runs, self.config = runs, runs[0].config
        self.summary = pooled([_per_trial(run) for run in runs])
        for key in ("coverage", "tube_invariance"):
            self.summary["intervals"][key] = per_trial_rate(self.summary, key)
        useful = sum(not tube_faults(run.summary) for run in runs)
        self.summary |= {"delta": self.config.delta, "useful": f"{useful}/{len(runs)}"}


def pooled(runs: list[dict[str, Any]]) -> dict[str, Any]:
    return summarise_surveys(runs) if len(runs) > 1 else summarise(runs[0])


Results = dict[Cell, Surveys]
Column = Callable[[dict[str, Any]], str]
Table = list[list[str]]  # a header, then the rows

# Tables I and III of Muenprasitivej, Zhao and Chou (arXiv 2510.07725): (ANE, tube invariance).
PUBLISHED = {
    ("T1", "paper"): "0.040, 84.9%",
    ("T2", "paper"): "0.045, 77.1%",
    ("T3", "paper"): "0.039, 77.5%",
    ("T4", "paper"): "0.031, 93.6%",
    ("T5", "paper"): "0.034, 92.4%",
    ("T1", "no-torque"): "fails",
    ("T2", "no-torque"): "fails",
    ("T3", "no-torque"): "0.051, 58.0%",
    ("T1", "baseline"): "fails",
    ("T2", "baseline"): "fails",
    ("T3", "baseline"): "0.052, 54.8%",
    ("T4", "baseline"): "0.051, 65.0%",
    ("T5", "baseline"): "0.058, 61.4%",
}


def _value(key: str, digits: int) -> Column:
    def column(summary: dict[str, Any]) -> str:
        value = summary[key]
        return "–" if value is None or math.isnan(value) else f"{value:.{digits}f}"

    return column


def _interval(key: str, scale: float, digits: int, counted: bool = False) -> Column:
    def column(summary: dict[str, Any]) -> str:
        figure = summary["intervals"][key]
        if not figure["total"]:
            return "–"
        value, low, high = (
            "?" if figure[part] is None else f"{scale * figure[part]:.{digits}f}"
            for part in ("value", "low", "high")
        )
        return (
            f"{figure['count']}/{figure['total']} [{low}, {high}]"
            if counted
            else (f"{value} [{low}, {high}]")
        )

    return column


def _count(key: str) -> Column:
    return lambda summary: "{count}/{total}".format(**summary["intervals"][key])


COLUMNS: dict[str, Column] = {
    "Goals [%]": _interval("reached", 100, 0, counted=True),
    "Safe routes [%]": _interval("succeeded", 100, 0, counted=True),
    "Fell, stuck": lambda summary: f"{summary['fell']}, {summary['stuck']}",
    "ANE": _interval("ane", 1, 4),
    "ANE, momentum": _value("ane_momentum", 4),
    "In tube, %": _interval("tube_invariance", 100, 1),
    "Radius": _value("tube_radius", 3),
    "Covered, %": _interval("coverage", 100, 1),
    "Half-width, m": _value("half_width", 3),
    "Too high": _count("step_violations"),
    "Infeasible": _count("infeasible"),
    "δ": lambda summary: f"{summary['delta']:g}",
    "Tube's torque, N m": _value("tube_torque", 0),
    "Useful tubes": lambda summary: summary["useful"],
    "Positive energy, planned": _count("positive_energy"),
    "Positive energy, measured": _count("measured_energy"),
    "Inside when promised": _count("conditional_invariance"),
    "Steps": _value("steps_mean", 1),
    "Time, s": _value("sim_time_mean", 1),
    "C, m": _value("threshold", 3),
    "GP's bound, m": _value("gp_threshold", 3),
}
TRACKING = ("Goals [%]", "Fell, stuck", "ANE", "ANE, momentum", "In tube, %", "Radius")
FOOTSTEPS = ("Covered, %", "Half-width, m", "Too high", "Infeasible", "Steps", "Time, s")
BRIEF = ("δ", "Safe routes [%]", "Goals [%]", "ANE", "In tube, %", "Radius", *FOOTSTEPS[:3])
TUBES = (
    "Tube's torque, N m",
    "Useful tubes",
    "Positive energy, planned",
    "Positive energy, measured",
)


def write_tables(results: Results, folder: Path) -> None:
    def where(group: str, *labels: str) -> Results:
        chosen = (cell for cell in results if cell.group == group)
        return {cell: results[cell] for cell in chosen if not labels or cell.label in labels}

    ablated = {cell.terrain for cell in where("parts")}
    whole = {c: r for c, r in where("mujoco", "calibrated").items() if c.terrain in ablated}
    stepped = {cell.terrain for cell in where("reference")}
    ours = {c: r for c, r in where("mujoco", "paper").items() if c.terrain in stepped}
    sections = {
        "mjx-tracking": _table(where("mjx"), TRACKING, True),
        "mjx-footsteps": _table(where("mjx"), FOOTSTEPS),
        "mjx-typical": _table(where("typical"), TRACKING + FOOTSTEPS),
        "bounds": _table(where("mjx", "paper"), ("C, m", "GP's bound, m")),
        "mujoco": _table(where("mujoco"), BRIEF + TUBES),
        "controllers": _table(
            _by_terrain(where("mujoco", "paper") | where("passivity")), TRACKING, True
        ),
        "strict": _table(where("strict"), BRIEF + TUBES),
        "engines": _agreement(where("mjx"), where("mujoco")),
        "parts": _table(whole | where("parts"), (*BRIEF, "Infeasible")),
        "models": _table(ours | where("reference"), TRACKING),
        "obstacles": _table(where("scenes"), BRIEF),
        "patchy": _halves(where("scenes")),
        "files": _table(where("files"), BRIEF + TUBES),
        "pendulum": _table(where("lipm"), (*BRIEF, "Inside when promised")),
    }
    for name, table in sections.items():
        if table[1:]:
            with (folder / f"{name}.csv").open("w", encoding="utf-8", newline="") as file:
                csv.writer(file, lineterminator="\n").writerows(table)


def _by_terrain(results: Results) -> Results:
    return dict(sorted(results.items(), key=lambda item: item[0].terrain))


def _table(results: Results, columns: Iterable[str], published: bool = False) -> Table:
    header = [
        "Terrain",
        "Method",
        "Surveys refused",
        *columns,
        *["Published ANE, in tube"] * published,
    ]
    rows = [
        [cell.terrain, cell.label, f"{cell.surveys - len(result.runs)}/{cell.surveys}"]
        + [COLUMNS[name](result.summary) for name in columns]
        + [PUBLISHED.get((cell.terrain, cell.label), "–")] * published
        for cell, result in results.items()
    ]
    return [header, *rows]


def _agreement(first: Results, second: Results) -> Table:
    """Compared over the trials that both engines walked."""
    others = {(cell.terrain, cell.label): result for cell, result in second.items()}
    rows = []
    for cell, result in first.items():
        if (other := others.get((cell.terrain, cell.label))) is not None:
            count = min(result.config.trials, other.config.trials)
            shared = set.intersection(*({r.config.seed for r in x.runs} for x in (result, other)))
            both = ([r for r in x.runs if r.config.seed in shared] for x in (result, other))
            pair = [pooled([_per_trial(run, count) for run in runs]) for runs in both]
            change = f"{100 * (pair[0]['ane'] / pair[1]['ane'] - 1):+.1f}"
            rows.append([cell.terrain, cell.label, *map(COLUMNS["Goals [%]"], pair), change])
    return [["Terrain", "Method", "Goals, MJX", "Goals, C", "ANE, MJX over C, %"], *rows]


def _halves(results: Results) -> Table:
    """Beside the least single C about the map's mean that would cover these very footsteps."""
    rows = []
    for surveys in (result for cell, result in results.items() if cell.terrain == "patchy"):
        for name in ("smooth", "rough"):
            halves, errors = [], []
            for result in surveys.runs:
                records, middle = _per_trial(result), float(result.scene.ground.extent[0]) / 2
                points = np.nan_to_num(records["foothold"][..., :2])
                landed = records["landed"] & ((points[..., 0] < middle) == (name == "smooth"))
                mapped = np.asarray(result.scene.terrain_map.mean.at(points))
                errors += np.abs(records["true_height"] - mapped)[landed].tolist()
                halves.append(records | {"landed": landed})
            needed = np.quantile(errors, 1 - surveys.config.delta)
            columns = (COLUMNS[column](pooled(halves)) for column in FOOTSTEPS[:2])
            rows.append([name, str(len(errors)), *columns, f"{needed:.3f}"])
    return [["Half", "Footsteps", "Covered, %", "Half-width, m", "C needed, m"], *rows]


def _per_trial(result: Result, count: int | None = None) -> dict[str, Any]:
    return {key: values[:count] for key, values in result.records.items() if values.ndim}


def markdown(header: list[str], rows: list[list[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines) if rows else ""
