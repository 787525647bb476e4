"""Digit on stairs, blocks, stones, rocks and real scans: `python -m experiments.footholds`.

Finished runs are kept, so repeat the command to carry on.
"""

import csv
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import tyro

from bipedjax import Config, InputError, VariationConfig, load_result, run
from bipedjax.study.intervals import trial_rate
from bipedjax.study.success import violations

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


def study(scans: Path | None, model: Path | None) -> Iterator[tuple[str, Config]]:
    """Each run, with the row of the table that it counts towards."""
    ways = {"up": "", "down": "-back"}
    if scans is not None:
        path, ends = str(scans / "anymal_stairs.pcd"), [(1.85, 0.8), (4.4, 0.8)]
        for way, (start, goal) in zip(ways, (ends, ends[::-1]), strict=True):
            config = replace(BASE, survey=path, truth=path, start=start, goal=goal)
            yield f"scanned stairs, {way}", config
            yield f"scanned stairs, {way}, MJX", replace(config, sim="mjx")
            if model is not None and way == "up":
                yield "scanned stairs, up, published model", replace(config, model=str(model))
        for name in ("ak_N45W123", "ak_N17E073"):
            path = str(scans / f"{name}.npy")
            yield name, replace(BASE, survey=path, truth=path, size=20, relief=0.7, trials=32)
        path = str(scans / "otira_gravel_thinned.ply")
        yield (
            "river bed",
            replace(BASE, survey=path, truth=path, start=(20.96, 18.07), goal=(25.6, 15.6)),
        )
    for seed in range(FIRST, FIRST + 8):
        for way, suffix in ways.items():
            config = replace(BASE, terrain=f"stairs-{seed}{suffix}", trials=4)
            yield f"stairs, {way}", config
            yield f"stairs, {way}, map 2 cm off", replace(config, vary=VariationConfig(offset=0.02))
    for kind in ("blocks", "stones", "rocks"):
        for seed in (FIRST, FIRST + 1):
            yield kind, replace(BASE, terrain=f"{kind}-{seed}", trials=8)
    for way, suffix in ways.items():
        yield f"ramp, {way}", replace(BASE, terrain=f"ramp-{FIRST}{suffix}")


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
    rows = defaultdict(list)
    for row, config in study(scans, model):
        folder = (
            out
            / row.replace(",", "").replace(" ", "-")
            / Path(config.survey or config.terrain).stem
        )
        if not (folder / "summary.json").exists():
            if only and not row.startswith(only):
                continue
            try:
                summary = run(config, folder).summary
            except InputError as error:
                print(f"{row} is refused: {error}", flush=True)
                continue
            print(f"{folder}: {summary['succeeded']} of {summary['trials']}", flush=True)
        rows[row].append(load_result(folder))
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
