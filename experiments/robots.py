"""Digit, G1 and T1 on the same grounds: `python -m experiments.robots FOLDER`.

Finished rows are kept, so repeat the command to carry on.
"""

import csv
import json
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import tyro

import bipedjax as bj
from bipedjax.errors import RefusalError
from bipedjax.study.intervals import trial_rate

EXAMPLES = Path(__file__).parents[1] / "examples"
ROBOTS = {  # the example, then its model and policy in FOLDER
    "Digit": None,
    "G1": ("unitree_g1.py", "g1/g1_12dof.xml", "g1/policy.npz"),
    "T1": ("booster_t1.py", "t1/scene_mjx_feetonly_flat_terrain.xml", "t1/t1_policy.onnx"),
}
BASE = bj.Config(sim="mujoco", seed=6200, trials=16, without=("tube", "intervals"))
COURSES = 6000  # the seed of the courses that measure limits
FEATURES = "slope", "ledge", "roughness"
ENDINGS = "reached", "succeeded", "fell", "stuck"

Row = dict[str, Any]


def kept(path: Path, work: Callable[[], Row]) -> Row:
    if not path.exists():
        path.write_text(json.dumps(row := work()))
        print(f"{path.stem}: {row}", flush=True)
    return json.loads(path.read_text())


def limits(config: bj.Config, robot: str | None) -> Row:
    found = bj.measure_limits(robot, replace(config, seed=COURSES))
    return {name: float(getattr(found, name)) for name in FEATURES}


def walk(config: bj.Config, robot: str | None, command: Callable = bj.run) -> Row:
    """A run with no route at all counts as every trial refused."""
    try:
        summary = command(config, robot=robot, traces=()).summary
    except RefusalError as error:
        return dict.fromkeys(ENDINGS, 0) | {"refused": config.trials, "notes": [str(error)]}
    row = {key: summary[key] for key in (*ENDINGS, "notes")} | {"refused": summary["refused"]}
    return row | {"certified": (summary.get("certificate") or {}).get("lower_bound")}


def walks(name: str, data: Path, out: Path) -> Iterator[tuple[str, str, Callable[[], Row]]]:
    """Each ground, the way of crossing it, and how to walk that."""
    config, robot = BASE, None
    if files := ROBOTS[name]:
        config = replace(BASE, model=str(data / files[1]), policy=str(data / files[2]))
        robot = f"{EXAMPLES / files[0]}:make"
    measured = cache(lambda: kept(out / f"{name} limits.json", partial(limits, config, robot)))
    for terrain in ("T4", "T3"):
        here = replace(config, terrain=terrain)
        if terrain == "T3":
            straight = replace(here, without=(*BASE.without, "route"))
            yield terrain, "straight", partial(walk, straight, robot)
        else:
            yield terrain, "routed", partial(walk, here, robot)
        yield (
            terrain,
            "within limits",
            lambda c=here: walk(replace(c, limits=bj.LimitsConfig(**measured())), robot),
        )
    if name == "G1":
        config = replace(config, terrain="T4")
        yield "T4", "routed, in MJX", partial(walk, replace(config, sim="mjx"), robot)
        with np.load(data / "g1/policy.npz") as weights:
            np.savez(out / "zeros.npz", **{key: 0 * weights[key] for key in weights})
        idle = replace(config, policy=str(out / "zeros.npz"))
        yield "T4", "a policy of zeros", partial(walk, idle, robot, bj.certify)


def main(data: tyro.conf.Positional[Path], out: Path = Path("results/robots")) -> None:
    """Write robots.csv, and each robot's limits as JSON.

    Args:
        data: A folder with the files that the manual names, under g1/ and t1/.
        out: Folder for the rows and the table.
    """
    out.mkdir(parents=True, exist_ok=True)
    rows = [["Robot", "Ground", "Walk", "Goals [%]", "Safe routes", "Fell", "Stuck", "Refused"]]
    for name in ROBOTS:
        for terrain, way, work in walks(name, data, out):
            row = kept(out / f"{name} {terrain} {way}.json", work)
            rate = trial_rate(row["reached"], BASE.trials)
            goals = f"{rate.count}/{rate.total} [{100 * rate.low:.0f}, {100 * rate.high:.0f}]"
            rows.append(
                [name, terrain, way, goals, *(row[key] for key in (*ENDINGS[1:], "refused"))]
            )
    with (out / "robots.csv").open("w", encoding="utf-8", newline="") as file:
        csv.writer(file, lineterminator="\n").writerows(rows)


if __name__ == "__main__":
    tyro.cli(main)
