"""Does the report name the cause that was planted? `python -m experiments.causes`.

Digit, with typical hardware and a harmless push, first walks each trial unharmed. Each trial that
succeeded is then walked again with one hazard, at one of its own steps, that its map does not show.
So the hazard is why it fails, if it does. Finished walks are kept, so the command resumes.
"""

import csv
import sys
from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import tyro

from bipedjax import Config, VariationConfig
from bipedjax.runtime.arrays import Arrays
from bipedjax.study.causes import find_causes
from bipedjax.study.draws import draw_trials
from bipedjax.study.evaluate import Store, evaluate, open_store
from bipedjax.study.experiment import Experiment, Options, load_parts, make_experiment
from bipedjax.study.intervals import trial_rate
from bipedjax.study.scene import prepare_scene
from experiments.hazards import KINDS, Planted, hazardous_digit, plant, unharmed

# The rules were developed on T5 and stairs-1, with seeds below 100.
GROUNDS, SEED = ("T4", "blocks-410", "stairs-410"), 3300
BASE = Config(
    hardware="typical", without=("tube", "intervals"), vary=VariationConfig(push=40, push_time=0)
)
NEAR = 0.5  # m


class Case(NamedTuple):
    """One planted hazard."""

    ground: str
    kind: str
    named: str | None  # the cause that was given; None if the trial did not fail
    distance: float  # m, from the hazard to the place that was given


def walk(config: Config, out: Path) -> tuple[Arrays, list[str], np.ndarray]:
    """The records of the trials with hazards, and each one's kind and place."""
    options = Options(robot=hazardous_digit, workers=0)
    with jax.enable_x64(False), open_store(config, options, out) as store:
        experiment = make_experiment(config, prepare_scene(config), load_parts(config, options))
        random = np.random.default_rng(config.seed)
        trials = draw_trials(
            experiment.population, config.seed, experiment.stream, range(config.trials)
        )
        times = np.float32(random.uniform(1, 6, config.trials))
        trials = replace(trials, conditions=unharmed(replace(trials.conditions, push_time=times)))
        ground = jax.device_get(experiment.scene.ground)
        clean = _walk(experiment, trials, [ground] * config.trials, store)
        planted: list[Planted] = []
        for row in np.flatnonzero(clean["succeeded"]):
            trial = jax.tree.map(lambda leaf, row=row: leaf[row], trials)
            record = {name: clean[name][row] for name in ("landed", "foothold", "heading", "com")}
            planted.append(plant(KINDS[row % len(KINDS)], trial, ground, record, random))
        kinds, places, trials, grounds = zip(*planted, strict=True)
        harmed = _walk(experiment, _stack(trials), grounds, store)
    return harmed, list(kinds), np.array(places)


def _walk(experiment: Experiment, trials: Any, grounds: Any, store: Store) -> Arrays:
    given = replace(experiment, given=trials, ground=_stack(grounds))
    return evaluate(given, len(grounds), store).records()


def _stack(trees: Any) -> Any:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def judge(ground: str, records: Arrays, kinds: list[str], places: np.ndarray) -> list[Case]:
    found = zip(kinds, find_causes(records), places, strict=True)
    return [
        Case(ground, kind, onset and onset.cause, np.hypot(*onset.place - place) if onset else 0)
        for kind, onset, place in found
    ]


def table_row(name: str, cases: list[Case]) -> list[Any]:
    """An answer of "unsure" counts as not right."""
    failed = [case for case in cases if case.named]
    right, near = [c.named == c.kind for c in failed], [c.distance <= NEAR for c in failed]
    wrong = Counter(case.named for case in failed if case.named not in (case.kind, "unsure"))
    rates = (trial_rate(sum(each), len(failed)) for each in (right, near))
    return [
        *(name, len(cases), len(failed)),
        *(f"{r.count} [{100 * r.low:.0f}, {100 * r.high:.0f}]" if failed else "" for r in rates),
        sum(case.named == "unsure" for case in failed),
        "; ".join(f"{count} {cause}" for cause, count in wrong.most_common()),
    ]


def main(
    out: Path = Path("results/causes"),
    grounds: tuple[str, ...] = GROUNDS,
    trials: int = 128,
    seed: int = SEED,
) -> None:
    """Walk the study, and write causes.csv.

    Args:
        out: Folder for the walks and the table.
        grounds: Built-in terrains.
        trials: On each ground, shared among the kinds of hazard.
        seed: Of the surveys, the trials and the hazards.
    """
    cases = []
    for ground in grounds:
        config = replace(BASE, terrain=ground, trials=trials, seed=seed)
        cases += judge(ground, *walk(config, out))
    table = [
        ["Planted", "Hazards", "Failures", "Right [%]", "Within 0.5 m [%]", "Unsure", "Wrong"],
        *(table_row(kind, [case for case in cases if case.kind == kind]) for kind in KINDS),
        *(table_row(f"on {name}", [c for c in cases if c.ground == name]) for name in grounds),
        table_row("all", cases),
    ]
    with (out / "causes.csv").open("w", encoding="utf-8", newline="") as file:
        for target in (file, sys.stdout):
            csv.writer(target, lineterminator="\n").writerows(table)


if __name__ == "__main__":
    tyro.cli(main)
