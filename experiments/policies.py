"""Exported policies on a lawn and on stairs: `python -m experiments.policies FOLDER LAWN`.

Finished runs are kept, so repeat the command to carry on.
"""

import csv
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import replace
from functools import cache, partial
from itertools import product
from pathlib import Path

import numpy as np
import tyro

import bipedjax as bj
from bipedjax.errors import RefusalError
from bipedjax.io.sites import site_from_heights
from bipedjax.study.intervals import trial_rate
from bipedjax.study.scene import cached_map
from bipedjax.study.success import violations
from bipedjax.terrain.builtin import SIDE, scan
from bipedjax.terrain.survey import survey
from experiments.robots import Row, kept, limits

FILES = {
    "H1": ("h1/h1.xml", "h1/policy.jit", "h1/env.yaml"),
    "G1": ("g1_lab/g1_29dof.xml", "g1_lab/policy.onnx", "g1_lab/deploy.yaml"),
}
# The routes were developed on stairs below 10, with lower seeds. Calibration steers no velocity.
BASE = bj.Config(seed=7100, without=("tube", "intervals"))
DRAWS = range(100, 108)
HARDWARE = "ideal", "typical", "harsh"
FLIGHT = "six steps of 0.20 m"
FAULTS = {"step_violations": "Too high", "body_strikes": "Body struck"}
ENDINGS = "fell", "stuck", "refused"


def robot(name: str, data: Path) -> bj.Config:
    model, policy, described = (str(data / file) for file in FILES[name])
    return replace(BASE, model=model, policy=policy, policy_config=described)


def study(g1: bj.Config, h1: bj.Config, lawn: Path) -> Iterator[tuple[str, str, bj.Config]]:
    """Each run, after its robot and its ground."""
    g1 = replace(g1, terrain=str(lawn), start=(2, 3), goal=(5, 3), trials=64)
    yield "G1", "lawn", replace(g1, sim="mujoco")
    for hardware in HARDWARE:
        yield "G1", "lawn", replace(g1, hardware=hardware)
    for draw in DRAWS:
        up = replace(h1, terrain=f"stairs-{draw}", trials=16)
        yield "H1", "stairs, up", replace(up, sim="mujoco", trials=8)
        for hardware in HARDWARE:
            yield "H1", "stairs, up", replace(up, hardware=hardware)
        yield "H1", "stairs, down", replace(up, terrain=f"stairs-{draw}-back")
    # By default a route fails on a step of over 0.20 m, which would leave these to rounding.
    flight = replace(h1, terrain=FLIGHT, trials=64, gait=bj.GaitConfig(max_step_height=0.25))
    for source in ("map", "level"):
        yield "H1", FLIGHT, replace(flight, scan=source, sim="mujoco", trials=32)
    for hardware, source in product(HARDWARE, ("map", "level")):
        yield "H1", FLIGHT, replace(flight, scan=source, hardware=hardware)


@cache
def flight() -> tuple:
    """Its site, with treads of 0.3 m that are met squarely, and a survey and map as of `stairs`."""
    x = np.linspace(0, SIDE, 251)
    heights = np.tile(0.2 * np.clip(np.floor((x - 1.45) / 0.3), 0, 6), (len(x), 1))
    site = site_from_heights(heights, SIDE)
    site = replace(site, points=scan(site.ground), scanned=True, start=(0.9, 2.5), goal=(4.1, 2.5))
    points = survey(site, BASE.mapping, BASE.seed)
    return site, points, cached_map(points, BASE.mapping, BASE.seed, bj.Observer())


def walk(config: bj.Config) -> Row:
    """A run with no route at all counts as every trial refused."""
    run = partial(bj.simulate, *flight(), None) if config.terrain == FLIGHT else bj.run
    try:
        result = run(config, traces=(), workers=0)
    except RefusalError:
        return {"trials": config.trials, "refused": config.trials}
    found = violations(result.records)
    counts = {key: result.summary[key] for key in ("trials", "reached", "succeeded", *ENDINGS)}
    return counts | {key: int(found[key].any(1).sum()) for key in FAULTS}


def _rate(count: int, trials: int) -> str:
    rate = trial_rate(count, trials)
    return f"{count}/{trials} [{100 * rate.low:.0f}, {100 * rate.high:.0f}]"


def main(
    data: tyro.conf.Positional[Path],
    lawn: tyro.conf.Positional[Path],
    out: Path = Path("results/policies"),
) -> None:
    """Write policies.csv, and H1's limits as JSON.

    Args:
        data: A folder with the files that the manual names, under h1/ and g1_lab/.
        lawn: An elevation file of gentle ground, which holds (2, 3) and (5, 3).
        out: Folder for the rows and the table.
    """
    out.mkdir(parents=True, exist_ok=True)
    h1, totals = robot("H1", data), defaultdict(Counter)
    measured = kept(out / "H1 limits.json", partial(limits, h1, None))
    h1 = replace(h1, limits=bj.LimitsConfig(**measured))
    for name, ground, config in study(robot("G1", data), h1, lawn):
        row = name, ground, config.scan if name == "H1" else "none", config.hardware, config.sim
        path = out / f"{' '.join(row)} {Path(config.terrain).name}.json"
        totals[row].update(kept(path, partial(walk, config)))
    header = ["Robot", "Ground", "Scan", "Hardware", "Sim", "Goals [%]", "Safe routes [%]"]
    table = [[*header, *map(str.title, ENDINGS), *FAULTS.values()]]
    for row, total in totals.items():
        rates = (_rate(total[key], total["trials"]) for key in ("reached", "succeeded"))
        table.append([*row, *rates, *(total[key] for key in (*ENDINGS, *FAULTS))])
    with (out / "policies.csv").open("w", encoding="utf-8", newline="") as file:
        csv.writer(file, lineterminator="\n").writerows(table)


if __name__ == "__main__":
    tyro.cli(main)
