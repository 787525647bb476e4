"""What tuning gains on Digit, and at what cost: `python -m experiments.tuning`.

Every finished case is kept, so repeat the command to carry on.
"""

import sys
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Literal, get_args

import numpy as np
import tyro

import bipedjax as bj
from bipedjax.io.storage import read_json, write_json
from bipedjax.terrain.builtin import NODES, waves
from bipedjax.tuning.evaluator import Purpose, open_evaluator
from bipedjax.tuning.metrics import Metrics
from bipedjax.tuning.options import TuningConfig
from bipedjax.tuning.tunables import to_vector
from bipedjax.tuning.tune import make_problem
from experiments.sweeps import write_rows
from experiments.tuning_peers import bias, race

Row = dict[str, Any]
Part = Literal["gain", "gains", "delta", "race", "bias"]
HELD_OUT = {"T1": ("T2", "T3"), "stones-510": ("stones-511", "stones-512")}
RISKS = 0.1, 0.4
IN_C = 32  # trials


def past_rubble(out: Path, seed: int) -> bj.Config:
    """A survey of 6 m of rubble that thins out towards two sides, too sparse to show its bumps.

    The straight way crosses the roughest of it, and the way round is a fifth longer.
    """
    x, y = np.meshgrid(*[np.linspace(0, 6, NODES)] * 2)
    size = 0.03 * np.clip((5.8 - np.maximum(x, y)) / 2, 0.1, 1)
    points = np.stack([x, y, size * waves(60, 6, (0.45, 1.2))], -1)[::4, ::4].reshape(-1, 3)
    if not (path := out / f"rubble-{seed}.csv").exists():
        surveyed = np.random.default_rng(seed).permutation(points)[:500]
        np.savetxt(path, surveyed, "%.4f", ",", header="x,y,z", comments="")
    gait, route = bj.GaitConfig(max_step_height=0.1), {"start": (1.5, 5.2), "goal": (5.2, 1.5)}
    return bj.Config(survey=str(path), gait=gait, seed=seed, **route)


def compared(before: Metrics, after: Metrics) -> Row:
    names = "objective", "time", "effort", "failures"
    pairs = {"before": before, "after": after}
    figures = {f"{name}_{when}": getattr(x, name) for name in names for when, x in pairs.items()}
    return {"trials": after.trials, "gain": 1 - after.objective / before.objective} | figures


def gain(config: bj.Config, confirm: bool, **options: Any) -> list[Row]:
    """On fresh trials of its own ground and of others, and then in the C engine."""
    tuned = bj.tune(config, **options)
    pairs = tuned.terrains | tuned.held_out
    rows = [{"ground": name, "sim": "mjx"} | compared(*pair) for name, pair in pairs.items()]
    rows[0] |= {"met": tuned.met, "delta": tuned.config.delta, "rollouts": tuned.rollouts}
    if tuned.change:
        rows[0] |= {"change_low": tuned.change.low, "change_high": tuned.change.high}
    if confirm:
        problem = make_problem(replace(config, sim="mujoco"), TuningConfig())
        found = to_vector(tuned.config, problem.height_error(tuned.config.delta))
        with open_evaluator(problem, (), None, bj.Observer()) as evaluator:
            walks = [problem.start, found], problem.terrains, Purpose.REPORT, IN_C, "C engine"
            pair = (sample.metrics for sample in evaluator.samples(*walks))
        rows.append({"ground": config.terrain, "sim": "mujoco"} | compared(*pair))
    return rows


def delta(config: bj.Config) -> list[Row]:
    """A separate tuning for each risk, in which time matters most."""
    tunings = {risk: bj.tune(config, risk=risk, effort_weight=0.002) for risk in RISKS}
    return [
        {"risk": risk, "met": each.met, "delta": each.config.delta}
        | compared(each.before, each.after)
        for risk, each in tunings.items()
    ]


def cases(part: Part, seeds: tuple[int, ...], out: Path) -> Iterator[tuple[str, Callable]]:
    typical = bj.Config(hardware="typical", seed=seeds[0])
    if part == "gain":
        for name, others in HELD_OUT.items():
            yield name, partial(gain, replace(typical, terrain=name), True, held_out=others)
    elif part == "gains":
        for name, also in (("without", False), ("with", True)):
            yield name, partial(gain, replace(typical, terrain="T4"), False, with_gains=also)
    elif part == "bias":
        yield "T4", partial(bias, bj.Config("T4", sim="lipm", method="paper", seed=seeds[0]))
    else:
        for seed in seeds:
            if part == "delta":
                yield str(seed), partial(delta, past_rubble(out, seed))
            else:
                yield str(seed), partial(race, replace(typical, terrain="T4", seed=seed))


def main(
    out: Path = Path("results", "tuning"),
    parts: tuple[Part, ...] = get_args(Part),
    seeds: tuple[int, ...] = (7600, 7601, 7602, 7603, 7604),
) -> None:
    """Tune Digit in MJX, and write tuning-PART.csv for each part.

    Args:
        out: Folder for the results.
        parts: What to measure.
        seeds: Of the survey and the trials. Only `delta` and `race` use more than the first.
    """
    out.mkdir(parents=True, exist_ok=True)
    for part in parts:
        rows = []
        for name, measure in cases(part, seeds, out):
            if not (path := out / f"{part}-{name}.json").exists():
                write_json(path, {"rows": measure()})
            rows += [{"case": name} | row for row in read_json(path)["rows"]]
            print(f"{path} is done.", flush=True)
        short = [{key: _short(value) for key, value in row.items()} for row in rows]
        write_rows(short, out / f"tuning-{part}.csv")


def _short(value: Any) -> Any:
    return f"{value:.4g}" if isinstance(value, float) else value


if __name__ == "__main__":
    try:
        tyro.cli(main)
    except (bj.InputError, OSError) as error:
        sys.exit(str(error))
