"""Tuning by gradient against CMA-ES and random search: `python -m benchmarks.tuning [--quick]`.

All three start at the defaults, move the same ten numbers within the same box, and walk the same
compiled loop. The mark is the objective of `tune`'s own result. A search reaches it when its
incumbent is within 2% of it and within the risk, on trials that no search sees. That judging is
off the clock. Pin the process to one core.
"""

import argparse
import itertools
import json
import time
from collections.abc import Iterator
from typing import NamedTuple

import cma
import numpy as np

from bipedjax.config import Config, SurveyConfig
from bipedjax.tuning import descent, objective
from bipedjax.tuning.metrics import Metrics
from bipedjax.tuning.objective import BatchElement
from bipedjax.tuning.options import TuningConfig
from bipedjax.tuning.problem import Split, TuningProblem
from bipedjax.tuning.tune import make_problem

SEED = 1000
TARGET = 5  # times less wall time
PATIENCE = 6  # a peer is stopped at this many times our time
SLACK = 1.02
JUDGED = 128  # trials
SPREAD = 0.7  # of the peers' first samples, in logarithms, times our own step shares

Search = Iterator[np.ndarray]  # yields its incumbent after each piece of work


class Finish(NamedTuple):
    seconds: float
    reached: bool


def measure(quick: bool = False, seed: int = SEED) -> list[dict]:
    """Three rows: the cost of a gradient, and the time to the mark against each peer."""
    seeds = range(seed, seed + (1 if quick else 5))
    options = TuningConfig(curve=(), iterations=12 if quick else TuningConfig.iterations)
    mapping = SurveyConfig(seed=seed)
    problems = [make_problem(Config("T1", seed=each, mapping=mapping), options) for each in seeds]
    cost = _gradient_cost(problems[0])
    races = [_race(problem, each) for problem, each in zip(problems, seeds, strict=True)]

    rows, ours = [cost], [race["ours"] for race in races]
    for peer in ("CMA-ES", "random search"):
        theirs = [race[peer] for race in races]
        # A seed on which we miss our own mark counts as lost.
        ratios = [b.seconds / a.seconds * a.reached for a, b in zip(ours, theirs, strict=True)]
        censored = sum(not finish.reached for finish in theirs)
        quality = {
            "seeds": len(races),
            "ratios": ratios,
            "peer_stopped_short": censored,
            "ratio_is_lower_bound": censored > 0,
            "ours_reached": sum(finish.reached for finish in ours),
            "objective_before": [race["before"].objective for race in races],
            "objective_tuned": [race["mark"].objective for race in races],
            "failures_tuned": [race["mark"].failures for race in races],
            "trials": JUDGED,
        }
        rows.append(
            {
                "work": "Tuning, time to the tuned objective",
                "peer": peer,
                "ours": float(np.median([finish.seconds for finish in ours])),
                "peer_figure": float(np.median([finish.seconds for finish in theirs])),
                "unit": "s, median",
                "ratio": float(np.median(ratios)),
                "target": TARGET,
                "quality": quality,
                "compile_s": cost["compile_s"],
                "peer_compile_s": cost["peer_compile_s"],
            }
        )
    return rows


def _gradient_cost(problem: TuningProblem) -> dict:
    terrain, options = problem.terrains[0], problem.options
    elements = [BatchElement(problem.start, 1.0, *terrain.draw(Split.DESCENT, 0, options.batch))]
    seconds = np.zeros((6, 2))
    for repeat, (column, program) in itertools.product(
        range(len(seconds)), enumerate((objective.gradients, objective.values))
    ):
        begun = time.perf_counter()
        problem.call(program, terrain, elements, 1.0, False, options.memory)
        seconds[repeat, column] = time.perf_counter() - begun
    both, forward = np.median(seconds[1:], 0).tolist()
    return {
        "work": f"Value and gradient, {options.batch} routes",
        "peer": "the forward run",
        "ours": both,
        "peer_figure": forward,
        "unit": "s, median",
        "ratio": forward / both,
        "target": 1 / 5,
        "quality": {"forward_runs_per_gradient": both / forward},
        "compile_s": float(seconds[0, 0] - both),
        "peer_compile_s": float(seconds[0, 1] - forward),
    }


def _race(problem: TuningProblem, seed: int) -> dict:
    state, path, clock = descent.begin(problem), [], 0.0
    while state.iteration < problem.options.iterations:
        begun = time.perf_counter()
        state = descent.step(problem, state)
        clock += time.perf_counter() - begun
        path.append((clock, state.vectors[0]))
        if descent.check_is_due(problem, state):
            state = descent.check(problem, state)
    tuned, batch = state.best[0].vector, problem.options.batch
    before, mark = problem.evaluate([problem.start, tuned], Split.REPORT, JUDGED)
    [glimpse] = problem.evaluate([tuned], Split.REPORT, batch)

    def reaches(vector: np.ndarray) -> bool:
        # One batch of the same trials rules out most incumbents.
        [first] = problem.evaluate([vector], Split.REPORT, batch)
        if first.objective > (SLACK + 0.02) * glimpse.objective or first.usage >= 1:
            return False
        [full] = problem.evaluate([vector], Split.REPORT, JUDGED)
        allowed = max(problem.options.risk, mark.risk)
        return full.objective <= SLACK * mark.objective and full.risk <= allowed

    ours = next((Finish(at, True) for at, vector in path if reaches(vector)), Finish(clock, False))
    race = {"before": before, "mark": mark, "ours": ours}
    for name, search in (("CMA-ES", _cma), ("random search", _random)):
        timed = _timed(search(problem, state.scale, seed), PATIENCE * ours.seconds)
        stopped = Finish(PATIENCE * ours.seconds, False)
        race[name] = next((Finish(at, True) for at, vector in timed if reaches(vector)), stopped)
    return race


def _timed(search: Search, limit: float) -> Iterator[tuple[float, np.ndarray]]:
    """Each new incumbent, with the time that the search itself has taken."""
    clock, last = 0.0, None
    while True:
        begun = time.perf_counter()
        vector = next(search)
        clock += time.perf_counter() - begun
        if clock > limit:
            return
        if vector is not last:
            yield clock, vector
        last = vector


def _fitness(problem: TuningProblem, metrics: Metrics, scale: float) -> float:
    over_risk = max(metrics.risk - problem.options.risk, 0)
    return metrics.objective / scale + over_risk + max(metrics.usage - 0.99, 0)


def _cma(problem: TuningProblem, scale: float, seed: int) -> Search:
    """The default population. The members of a generation share one fresh batch."""
    settings = {"bounds": [list(side) for side in problem.bounds], "seed": seed + 1, "verbose": -9}
    settings["CMA_stds"] = descent.SHARES.tolist()
    strategy, batch = (
        cma.CMAEvolutionStrategy(problem.start, SPREAD, settings),
        problem.options.batch,
    )
    for generation in itertools.count():
        vectors = strategy.ask()
        metrics = problem.evaluate(vectors, Split.DESCENT, batch, first=generation * batch)
        fitness = [_fitness(problem, each, scale) for each in metrics]
        strategy.tell(vectors, fitness)
        # Either may be the first to get there, and the peer has the benefit of both.
        yield np.array(strategy.result.xfavorite)
        yield vectors[int(np.argmin(fitness))]


def _random(problem: TuningProblem, scale: float, seed: int) -> Search:
    """Independent samples about the defaults. One that leads on a batch must lead on three."""
    random, batch = np.random.default_rng(seed), problem.options.batch
    best, least = problem.start, np.inf
    while True:
        vector = np.clip(random.normal(problem.start, 2 * SPREAD * descent.SHARES), *problem.bounds)
        for trials in (batch, 3 * batch):
            fitness = _fitness(problem, problem.evaluate([vector], Split.DESCENT, trials)[0], scale)
            if not fitness < least:
                break
        else:
            best, least = vector, fitness
        yield best


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one seed, and half the iterations")
    parser.add_argument("--seed", type=int, default=SEED)
    print(json.dumps(measure(**vars(parser.parse_args())), indent=2))
