"""Digit on stairs, blocks, stones, rocks and real scans: `python -m experiments.footholds`.

Finished runs are kept, so repeat the command to carry on.
"""

import csv
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import tyro

from bipedjax import Config, VariationConfig
from bipedjax.study.intervals import trial_rate
from bipedjax.study.success import violations
from experiments.sweeps import Over, walked

# The planner was developed on courses below 10. Calibration would only judge these walks: among
# chosen footholds its sizes steer nothing.
FIRST = 100
BASE = Config(sim="mujoco", without=("tube", "intervals"), seed=4000)
FAULTS = {
    "step_violations": "Too high",
    "shin_strikes": "Shin struck",
    "body_strikes": "Body struck",
    "leg_collisions": "Legs collided",
    "hole_landings": "In a hole",
}


def study(scans: Path | None, model: Path | None) -> Iterator[tuple[str, Config, Over]]:
    """Each row of the table, and its sweep."""
    ways = {"up": "", "down": "-back"}
    if scans is not None:

        def on(name: str, **settings: Any) -> tuple[Config, Over]:
            path = str(scans / name)
            return replace(BASE, survey=path, truth=path, **settings), {"seed": [BASE.seed]}

        ends = [(1.85, 0.8), (4.4, 0.8)]
        for way, (start, goal) in zip(ways, (ends, ends[::-1]), strict=True):
            stairs = partial(on, "anymal_stairs.pcd", start=start, goal=goal)
            yield f"scanned stairs, {way}", *stairs()
            yield f"scanned stairs, {way}, MJX", *stairs(sim="mjx")
            if model is not None and way == "up":
                yield "scanned stairs, up, published model", *stairs(model=str(model))
        for name in ("ak_N45W123", "ak_N17E073"):
            yield name, *on(f"{name}.npy", size=20, relief=0.7, trials=32)
        yield "river bed", *on("otira_gravel_thinned.ply", start=(20.96, 18.07), goal=(25.6, 15.6))
    for way, suffix in ways.items():
        few, over = replace(BASE, trials=4), _courses("stairs", 8, suffix)
        yield f"stairs, {way}", few, over
        yield f"stairs, {way}, map 2 cm off", replace(few, vary=VariationConfig(offset=0.02)), over
    for kind in ("blocks", "stones", "rocks"):
        yield kind, replace(BASE, trials=8), _courses(kind, 2)
    for way, suffix in ways.items():
        yield f"ramp, {way}", BASE, _courses("ramp", 1, suffix)


def _courses(kind: str, count: int, suffix: str = "") -> Over:
    return {"terrain": [f"{kind}-{FIRST + number}{suffix}" for number in range(count)]}


def main(
    out: Path = Path("results/footholds"),
    scans: Path | None = None,
    model: Path | None = None,
    only: tuple[str, ...] = (),
) -> None:
    """Walk the study, and write footholds.csv.

    Args:
        out: Folder for the runs and the table.
        scans: A folder with the scans that the manual names.
        model: A Digit v3 MJCF to walk up the scanned stairs.
        only: Walk just the rows that begin with these words. The table shows every finished run.
    """
    rows = {}
    for row, config, over in study(scans, model):
        folder = out / row.replace(",", "").replace(" ", "-")
        if runs := walked(config, over, folder, not only or row.startswith(only)):
            rows[row] = runs
    out.mkdir(parents=True, exist_ok=True)
    with (out / "footholds.csv").open("w", encoding="utf-8", newline="") as file:
        header = ["Ground", "Safe routes [%]", "Fell", "Stuck", "Refused", *FAULTS.values(), "ANE"]
        table = [header, *([row, *_figures(results)] for row, results in rows.items())]
        csv.writer(file, lineterminator="\n").writerows(table)


def _figures(results: list) -> list:
    def total(key: str) -> int:
        return sum(result.summary[key] for result in results)

    rate, found = (
        trial_rate(total("succeeded"), total("trials")),
        [violations(r.records) for r in results],
    )
    faults = [sum(int(each[key].any(1).sum()) for each in found) for key in FAULTS]
    errors = [result.summary["ane"] for result in results if result.summary["ane"] is not None]
    return [
        f"{rate.count}/{rate.total} [{100 * rate.low:.0f}, {100 * rate.high:.0f}]",
        *map(total, ("fell", "stuck", "refused")),
        *faults,
        f"{np.mean(errors):.3f}" if errors else "",
    ]


if __name__ == "__main__":
    tyro.cli(main)
