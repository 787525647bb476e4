"""Is MJX's contact kinder or harsher than the C engine's? `python -m experiments.contact`.

Both engines walk the same trials, on ground hard enough that many fail. Finished runs are kept, so
repeat the command to carry on.
"""

import csv
import sys
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np
import tyro
from scipy import stats

from bipedjax import VariationConfig
from bipedjax.study.intervals import mean, trial_rate
from bipedjax.study.statistics import tally
from experiments.footholds import BASE
from experiments.sweeps import walked

OFFSET = 0.12  # m between the map and the ground, at which over a fifth of the trials fail
FIRST = 102  # the contact was developed on the two courses before
SIMS = ("mjx", "mujoco")


def main(
    out: Path = Path("results/contact"), trials: int = 64, first: int = FIRST, seed: int = BASE.seed
) -> None:
    """Walk the study, and write contact.csv.

    Args:
        out: Folder for the runs and the table.
        trials: On each of the six courses.
        first: The number of the first course of each kind.
        seed: Of the surveys and the trials.
    """
    courses = {
        "stairs, up": [f"stairs-{first}", f"stairs-{first + 1}"],
        "stairs, down": [f"stairs-{first}-back", f"stairs-{first + 1}-back"],
        "rocks": [f"rocks-{first}", f"rocks-{first + 1}"],
    }
    base, rows = replace(BASE, trials=trials, seed=seed, vary=VariationConfig(offset=OFFSET)), {}
    for row, terrains in courses.items():
        over = {"sim": SIMS, "terrain": terrains}
        runs = walked(base, over, out / row.replace(", ", "-"), traces=())
        sides = ([_outcomes(r.records) for r in runs if r.config.sim == sim] for sim in SIMS)
        rows[row] = np.array([np.hstack(side) for side in sides])
    rows["all"] = np.concatenate(list(rows.values()), -1)
    header = ["Ground", "MJX [%]", "C [%]", "Only MJX", "Only C", "MJX less C, points", "p", "Fell"]
    table = [header, *([row, *_figures(outcomes)] for row, outcomes in rows.items())]
    with (out / "contact.csv").open("w", encoding="utf-8", newline="") as file:
        for target in (file, sys.stdout):
            csv.writer(target, lineterminator="\n").writerows(table)


def _outcomes(records: Mapping[str, np.ndarray]) -> np.ndarray:
    sums = tally(records)
    return np.array([sums[name][:, 0] for name in ("succeeded", "fell")], int)


def _figures(outcomes: np.ndarray) -> list:
    """p is McNemar's exact test, of the trials in which the engines disagree."""
    (ours, our_falls), (theirs, their_falls) = outcomes
    rates = (trial_rate(int(side.sum()), len(side)) for side in (ours, theirs))
    only, gap = [int((ours - theirs == k).sum()) for k in (1, -1)], ours - theirs
    paired = mean(100 * gap, np.ones_like(gap))
    return [
        *(f"{r.count}/{r.total} [{100 * r.low:.0f}, {100 * r.high:.0f}]" for r in rates),
        *only,
        f"{paired.value:+.1f} [{paired.low:+.1f}, {paired.high:+.1f}]",
        f"{stats.binomtest(only[0], sum(only)).pvalue if any(only) else 1:.2g}",
        f"{our_falls.sum()} and {their_falls.sum()}",
    ]


if __name__ == "__main__":
    tyro.cli(main)
