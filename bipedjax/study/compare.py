"""Is one run better than another? Their trials are compared pair by pair."""

from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bipedjax.errors import InputError
from bipedjax.runtime.arrays import Arrays
from bipedjax.study.differences import mean_difference, rate_difference
from bipedjax.study.guarantees import has_tube
from bipedjax.study.intervals import LEVEL
from bipedjax.study.result import Result, load_result
from bipedjax.study.tables import trial_columns

# Columns of the table of trials in which less is better, and what the better run does.
COSTS = {"time_s": "is quicker", "torque_rms": "uses less torque", "ane": "tracks more closely"}
ERROR = (1 - LEVEL) / (1 + len(COSTS))  # of each interval, so that all hold together
_SAME_PLACE = 0.5  # m; a planner may move a drawn end a little, to where the robot can stand


class Difference(NamedTuple):
    """One figure of both runs, over the same pairs. `low` and `high` bound B − A."""

    a: float
    b: float
    difference: float
    low: float
    high: float
    pairs: int
    better: str | None  # "A" or "B"; None if the interval includes zero


@dataclass(frozen=True)
class Comparison:
    """Two runs. The intervals of all its `differences` hold together with 95% confidence."""

    differences: dict[str, Difference]  # `succeeded`, `time_s`, `torque_rms` and `ane`
    paired: bool  # the trials of a pair had the same random draws, start and goal
    warnings: tuple[str, ...]

    @property
    def verdict(self) -> str:
        """Which run is better, in words. No saving makes up for more failures."""
        safer = self.differences["succeeded"].better
        sentences = [
            f"{safer} is better: it succeeds more often."
            if safer
            else "These trials cannot tell which succeeds more often."
        ]
        costs = {name: self.differences[name].better for name in COSTS if name in self.differences}
        if found := [f"{better} {COSTS[name]}" for name, better in costs.items() if better]:
            sentences.append(f"Where both succeed, {', and '.join(found)}.")
        else:
            sentences.append("They show no difference in any other figure, but one may exist.")
        return " ".join(sentences)


def compare(a: Result | str | Path, b: Result | str | Path) -> Comparison:
    """The paired differences B − A of two results or their folders."""
    runs = [each if isinstance(each, Result) else load_result(each) for each in (a, b)]
    for name, run in zip("AB", runs, strict=True):
        if run.summary["trials"] < run.config.trials:
            raise InputError(
                f"{name} stopped at its failures, so its trials are no fair sample. Repeat it "
                "without --target."
            )
    counts = [run.summary["trials"] for run in runs]
    first, second = (
        {name: values[: min(counts)] for name, values in _columns(run).items()} for run in runs
    )
    warnings = []
    if reason := _unpaired(runs[0], runs[1], min(counts)):
        warnings.append(
            f"The runs are not paired: {reason}. Trials are matched by number all the same, "
            "so the intervals hold but are wider."
        )
    if any(len({run.summary["hashes"].get(key) for run in runs}) > 1 for key in ("terrain", "map")):
        warnings.append("The runs differ in their ground or their map, which is compared too.")
    if counts[0] != counts[1]:
        warnings.append(
            f"A has {counts[0]:,} trials and B {counts[1]:,}. The first {min(counts):,} are used."
        )
    return Comparison(paired_differences(first, second), not reason, tuple(warnings))


def paired_differences(a: Arrays, b: Arrays) -> dict[str, Difference]:
    """From two tables of trials of one length."""
    good, also_good = a["succeeded"], b["succeeded"]
    gained, lost = int(np.sum(also_good & ~good)), int(np.sum(good & ~also_good))
    rate = rate_difference(gained, lost, len(good), ERROR)
    figures = {"succeeded": (good, also_good, rate, "BA")}
    for name in (name for name in COSTS if name in a and name in b):
        both = good & also_good & np.isfinite(a[name]) & np.isfinite(b[name])
        first, second = a[name][both], b[name][both]
        figures[name] = first, second, mean_difference(second - first, ERROR), "AB"
    return {
        name: Difference(
            a=float(first.mean()) if found.total else np.nan,
            b=float(second.mean()) if found.total else np.nan,
            difference=found.value,
            low=found.low,
            high=found.high,
            pairs=found.total,
            better=if_more if found.low > 0 else if_less if found.high < 0 else None,
        )
        for name, (first, second, found, (if_more, if_less)) in figures.items()
    }


def _columns(run: Result) -> Arrays:
    return trial_columns(run.records, run.scene.frame, has_tube(run.summary))


def _unpaired(a: Result, b: Result, pairs: int) -> str | None:
    if a.summary["stream"] != b.summary["stream"]:
        return "only one is a certificate, whose trials no run shares"
    if a.summary["seed"] != b.summary["seed"]:
        return f"their seeds are {a.summary['seed']} and {b.summary['seed']}"
    for end in ("start", "goal"):
        apart = np.linalg.norm(a.records[end][:pairs] - b.records[end][:pairs], axis=1)
        if np.median(apart) > _SAME_PLACE:
            return f"their {end}s differ"
    return None
