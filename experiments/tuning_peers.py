"""Searches that need no model. They walk the trials of our rounds, with the same pilots."""

from collections.abc import Iterator

import cma
import numpy as np

from bipedjax.tuning.descent import SHARES, risk_penalty
from bipedjax.tuning.evaluator import Evaluator, Purpose
from bipedjax.tuning.metrics import Metrics, aim
from bipedjax.tuning.options import TuningConfig
from bipedjax.tuning.problem import TuningProblem
from bipedjax.tuning.rounds import FIRST_RADIUS
from bipedjax.tuning.tunables import NAMES

Visit = tuple[np.ndarray, Metrics]


def visit(problem: TuningProblem, evaluator: Evaluator, vector: np.ndarray) -> Visit:
    batch = problem.options.batch
    return vector, evaluator.sample(vector, problem.terrains, Purpose.SEARCH, batch, "Peer").metrics


def fitness(metrics: Metrics, start: Metrics, options: TuningConfig) -> float:
    """With the penalty that our own search puts on risk."""
    penalty = risk_penalty(metrics.risk, options.risk, aim(options.risk, options.report_trials))
    return metrics.objective / start.objective + float(penalty)


def scattered(problem: TuningProblem, evaluator: Evaluator, seed: int) -> Iterator[Visit]:
    """Configs that `run` accepts, drawn as the first generation of CMA-ES is."""
    strategy = _strategy(problem, seed)
    while True:
        vector, metrics = visit(problem, evaluator, strategy.ask(1)[0])
        if metrics.sound:
            yield vector, metrics


def _strategy(problem: TuningProblem, seed: int) -> cma.CMAEvolutionStrategy:
    settings = {"bounds": [list(side) for side in problem.bounds], "seed": seed + 1, "verbose": -9}
    settings["CMA_stds"] = SHARES.tolist()
    return cma.CMAEvolutionStrategy(problem.start, FIRST_RADIUS, settings)


def cma_es(problem: TuningProblem, evaluator: Evaluator, seed: int) -> Iterator[Visit]:
    """The default population, spread as our first trust region. It never ends.

    Most random metrics break a limit. Those are drawn again, at no cost in rollouts.
    """
    strategy = _strategy(problem, seed)
    _, start = visit(problem, evaluator, problem.start)
    while True:
        generation = []
        while len(generation) < strategy.popsize:
            vector, metrics = visit(problem, evaluator, strategy.ask(1)[0])
            if metrics.sound:
                generation.append((vector, fitness(metrics, start, problem.options)))
                yield vector, metrics
        strategy.tell(*map(list, zip(*generation, strict=True)))


def line_search(problem: TuningProblem, evaluator: Evaluator) -> Visit:
    """The best `speed_weight`: by doublings until it gets worse each way, then half a doubling."""
    axis = np.log(2) * (np.array(NAMES) == "speed_weight")
    visits = {0.0: visit(problem, evaluator, problem.start)}

    def cost(power: float) -> float:
        if power not in visits:
            visits[power] = visit(problem, evaluator, problem.start + power * axis)
        return fitness(visits[power][1], visits[0][1], problem.options)

    for sign in (1, -1):
        for power in range(1, 6):
            if not cost(sign * power) < cost(sign * (power - 1)):
                break
    best = min(visits, key=cost)
    return visits[min((best - 0.5, best, best + 0.5), key=cost)]
