"""The smoothed gradient against CMA-ES, and against a gradient that is exact."""

import itertools
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import cma
import numpy as np

import bipedjax as bj
from bipedjax.tuning import objective, rounds
from bipedjax.tuning.descent import costs
from bipedjax.tuning.evaluator import Purpose, open_evaluator
from bipedjax.tuning.metrics import Sample, aim
from bipedjax.tuning.options import TuningConfig
from bipedjax.tuning.pendulum import PendulumProblem, Split
from bipedjax.tuning.slopes import Probe, draw_offsets, fit_surface
from bipedjax.tuning.space import Space
from bipedjax.tuning.tunables import NAMES
from bipedjax.tuning.tune import make_problem

SLACK = 1.02  # a search this close to our last objective has reached it
PATIENCE = 2.0  # the peer is stopped at this many times our whole time
Search = Iterator[np.ndarray]  # its best vector, after each piece of work


def ours(space: Space, walk: rounds.Walk) -> Search:
    options = space.problem.options
    state = rounds.first_round(walk, [space.problem.start], options.levels)
    while state.done < options.rounds:
        state = rounds.next_round(space, state, walk)
        yield state.centres[0]


def cma_es(space: Space, walk: rounds.Walk) -> Search:
    """The default population, with our coordinates, spreads, batches and price of risk."""
    problem, free = space.problem, space.spread > 0
    start, level = space.point(problem.start), problem.options.risk
    box = [((side - start)[free] / space.spread[free]).tolist() for side in space.bounds]
    settings = {"bounds": box, "seed": problem.config.seed + 1, "verbose": -9}
    strategy = cma.CMAEvolutionStrategy(np.zeros(free.sum()), 1.0, settings)

    def vector(offset: np.ndarray) -> np.ndarray:
        point = start.copy()
        point[free] += offset * space.spread[free]
        return space.vector(point)

    for group in itertools.count(1):
        offsets = strategy.ask()
        # Its most central member goes first, and lends the others its pilot trials.
        offsets.sort(key=lambda offset: float(np.linalg.norm(offset - strategy.mean)))
        found = [each.metrics for each in walk([vector(each) for each in offsets], group)]
        risks = np.array([[each.risk] for each in found])
        wanted = level, aim(level, problem.options.report_trials)
        fitness = costs([each.objective for each in found], list(risks), *wanted)
        strategy.tell(offsets, fitness.clip(max=1e6).tolist())
        yield vector(strategy.result.xfavorite)


def race(config: bj.Config) -> list[dict[str, Any]]:
    """Seconds until each search is within 2% of our answer, and within the risk.

    Fresh trials judge that, off the clock. Fitting the map and compiling or loading the code are
    timed once, and count for both.
    """
    began = time.perf_counter()
    problem = make_problem(config, TuningConfig().for_digit())
    space, options = Space(problem), problem.options

    @contextmanager
    def plant(purpose: Purpose) -> Iterator[Callable[..., list[Sample]]]:
        with open_evaluator(problem, (), None, bj.Observer()) as evaluator:

            def walk(vectors: Any, group: int) -> list[Sample]:
                trials = options.batch if group else options.validation_trials
                trials = options.report_trials if purpose == Purpose.REPORT else trials
                return evaluator.samples(vectors, problem.terrains, purpose, trials, "", group)

            yield walk

    def timed(search: Callable[..., Search]) -> Iterator[tuple[float, float]]:
        with plant(Purpose.SEARCH) as walk:
            seconds, since = startup, time.perf_counter()
            for vector in search(space, walk):
                seconds += time.perf_counter() - since
                found = judge([vector], 0)[0].metrics
                yield seconds, found.objective if found.risk <= options.risk else np.inf
                since = time.perf_counter()

    with plant(Purpose.REPORT) as judge:
        judge([problem.start], 0)
        startup = time.perf_counter() - began
        own, peer = list(timed(ours)), []
        mark = SLACK * own[-1][1]
        for seconds, value in timed(cma_es):
            peer.append((seconds, value))
            if value <= mark or seconds > PATIENCE * own[-1][0]:
                break
    first = next(seconds for seconds, value in own if value <= mark)
    row = {"startup_s": startup, "objective": own[-1][1], "ours_s": first, "whole_s": own[-1][0]}
    best = min(value for _, value in peer)
    return [row | {"peer_objective": best, "peer_s": peer[-1][0], "peer_reached": best <= mark}]


def bias(config: bj.Config, repeats: int = 40) -> list[dict[str, Any]]:
    """One round's slopes, against reverse mode on the same trials of the pendulum.

    Both are of the objective's logarithm, over one spread, and are means over `repeats` batches.
    """
    whole = make_problem(config, TuningConfig(curve=()))
    problem, space = PendulumProblem(whole), Space(whole)
    spread = np.where([name.endswith("_weight") for name in NAMES], space.spread, 0)
    options, free, exact, smoothed = problem.options, spread > 0, [], []
    problem.options = replace(options, memory=1.0)
    for turn in range(repeats):
        slope, terms = problem.gradient(problem.start[None], np.zeros(1), 1.0, turn)
        exact.append(slope[0] / terms.loss[0] * spread)
        terrain = problem.terrains[0]
        drawn, probes = terrain.draw(Split.DESCENT, turn * options.batch, options.batch), []
        for offset in draw_offsets(options.iterations, len(spread), (config.seed, turn)):
            element = objective.BatchElement(problem.start + offset * spread, 0.0, *drawn)
            loss = problem.call(objective.values, terrain, [element], 1.0, True, 1.0)[1].loss
            probes.append(Probe(element.vector, 0, float(loss[0]), np.zeros(1), options.batch))
        smoothed.append(fit_surface(probes, problem.start, spread).gradient * spread)
    columns = {"exact": np.array(exact), "smoothed": np.array(smoothed)}
    return [
        {"tunable": NAMES[index]}
        | {name: values[:, index].mean() for name, values in columns.items()}
        | {f"{name}_std": values[:, index].std(ddof=1) for name, values in columns.items()}
        for index in np.flatnonzero(free)
    ]
