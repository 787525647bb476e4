"""A sweep of 12 cells against one run of as many trials: `python -m benchmarks.sweep`.

Both walk in this process, and are stored. The clock is processor time. The map is fitted and the
code compiled beforehand. The method is `paper`, since a calibrated cell walks further trials.
"""

import tempfile
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Literal

import tyro

from benchmarks.walks import SEED, timed
from bipedjax import Config, SurveyConfig, VariationConfig, run, sweep

OVER = {"delta": (0.1, 0.15, 0.2), "vary.push": (5, 10, 20, 25)}
CELLS, TARGET = 12, 1.3


def main(sim: Literal["mjx", "lipm"] = "mjx", trials: tuple[int, ...] = (16, 64)) -> None:
    """Print both times, for each number of trials in a cell."""
    mapping, vary = SurveyConfig(kernel="rbf"), VariationConfig(push=15)
    base = Config("T4", sim=sim, method="paper", seed=SEED, mapping=mapping, vary=vary)
    for count in trials:
        cell, whole = replace(base, trials=count), replace(base, trials=CELLS * count)
        run(replace(base, trials=min(count, 16)), workers=0)
        with tempfile.TemporaryDirectory() as folder:
            one = timed(partial(run, whole, Path(folder, "run"), workers=0)).cpu_seconds
            many = timed(partial(sweep, cell, OVER, Path(folder, "sweep"), workers=0)).cpu_seconds
        met = "met" if many <= TARGET * one else "MISSED"
        print(
            f"{count} trials in a cell: the sweep took {many:.1f} s and the run {one:.1f} s. "
            f"Ratio {many / one:.2f}, target {TARGET} {met}",
            flush=True,
        )


if __name__ == "__main__":
    tyro.cli(main)
