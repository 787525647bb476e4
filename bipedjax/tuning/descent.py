"""Projected Adam on the tunables, with dual ascent on the risk's Lagrange multiplier."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, NamedTuple

import jax
import numpy as np
import optax

from bipedjax.tuning.metrics import Metrics, aim
from bipedjax.tuning.pendulum import PendulumProblem, Split
from bipedjax.tuning.tunables import NAMES

# The multiplier is what the whole of the allowed risk costs, as a share of the objective. It has
# three values: while the risk is below the aim, up to the target, and beyond that.
# The middle one is bounded, or a risk that nothing removes would slow the walk without end.
FIRST_MULTIPLIER, FAIR_MULTIPLIER, MOST_MULTIPLIER = 0.1, 0.5, 3.0
LEAST_MULTIPLIER, DUAL_RATE = 0.003, 0.15
FIRST_RATE, LAST_RATE = 0.35, 0.06  # change of a logarithm in one step, before its share below
# The goal and speed weights move oppositely, and the pace that they set is the sharpest optimum.
_PACE = {"goal_weight": 0.6, "speed_weight": 0.6}
SHARES = np.array([_PACE.get(name, 2.5 if name.endswith("_weight") else 1) for name in NAMES])
CHECK_EVERY = 4  # iterations

# A large epsilon leaves a tunable alone when a factor of e would change the loss by under 0.2%.
_ADAM = optax.scale_by_adam(b1=0.6, b2=0.9, eps=2e-3)


def risk_penalty(risk: np.ndarray | float, level: float, aim: float) -> np.ndarray:
    rises = np.diff([0, FIRST_MULTIPLIER, FAIR_MULTIPLIER, MOST_MULTIPLIER])
    return np.maximum(np.subtract.outer(risk, [0, aim, level]), 0) @ rises / level


def costs(
    objectives: Sequence[float], risks: Sequence[np.ndarray], level: float, aim: float
) -> np.ndarray:
    """Of several configs, each with one risk for every terrain. The least is the best."""
    values, penalty = np.array(objectives, float), risk_penalty(np.max(risks, 1), level, aim)
    finite = np.isfinite(values + penalty)
    size = abs(values[finite].min()) if finite.any() else 1
    return np.where(finite, values / (size or 1) + penalty, np.inf)


def next_multipliers(
    multipliers: np.ndarray, risks: np.ndarray, levels: np.ndarray, aims: np.ndarray, share: float
) -> np.ndarray:
    """A step of dual ascent, for a terrain that has this share of the iterations."""
    excess = np.clip(risks / np.where(multipliers < FAIR_MULTIPLIER, aims, levels) - 1, -1, 1.5)
    moved = multipliers * np.exp(DUAL_RATE / share * excess)
    return np.clip(moved, LEAST_MULTIPLIER, MOST_MULTIPLIER)


class NonFiniteError(ArithmeticError):
    """The descent cannot go on. The message gives the cause."""


class Candidate(NamedTuple):
    iteration: int
    vector: np.ndarray
    metrics: Metrics  # on the validation trials


@dataclass(frozen=True)
class Descent:
    """All that is needed to go on. Arrays have a leading axis of risk levels."""

    iteration: int
    scale: float  # size of the loss at the start
    vectors: np.ndarray
    moments: np.ndarray  # Adam's two, on the first axis
    multipliers: np.ndarray  # (levels, terrains), of running the whole risk, as a share of `scale`
    best: list[Candidate]
    history: list[dict[str, Any]]  # one row for each iteration

    @staticmethod
    def at(vectors: np.ndarray, multipliers: np.ndarray, scale: float, best: list) -> "Descent":
        return Descent(0, scale, vectors, np.zeros((2, *vectors.shape)), multipliers, best, [])

    def to_json(self) -> dict[str, Any]:
        best = [[each.iteration, each.vector, asdict(each.metrics)] for each in self.best]
        return vars(self) | {"best": best}

    @staticmethod
    def from_json(content: dict[str, Any], terrains: int) -> "Descent":
        arrays = [np.array(content[name], float) for name in ("vectors", "moments", "multipliers")]
        if arrays[2].ndim == 1:  # format 1 had one multiplier for all terrains
            arrays[2] = np.tile(arrays[2][:, None], terrains)
        best = [
            Candidate(iteration, np.array(vector), Metrics.from_json(metrics))
            for iteration, vector, metrics in content["best"]
        ]
        return Descent(content["iteration"], content["scale"], *arrays, best, content["history"])  # pyright: ignore[reportCallIssue]


def begin(problem: PendulumProblem) -> Descent:
    """At the config's own values, which are also the first candidate."""
    count, [first] = len(problem.options.levels), _candidates(problem, 0, [problem.start])
    multipliers = np.full((count, len(problem.terrains)), FIRST_MULTIPLIER)
    vectors = np.tile(problem.start, (count, 1))
    return Descent.at(vectors, multipliers, size_of(first.metrics), [first] * count)


def size_of(metrics: Metrics) -> float:
    return abs(metrics.objective) if 0 < abs(metrics.objective) < math.inf else 1.0


def step(problem: PendulumProblem, state: Descent) -> Descent:
    """One gradient step at every risk level. Terrains take turns, each with its own multiplier."""
    levels, count = np.array(problem.options.levels), state.iteration
    multipliers, turn = state.multipliers.copy(), count % len(problem.terrains)
    own = state.multipliers[:, turn]
    gradient, terms = problem.gradient(state.vectors, own / levels, state.scale, count)
    _require_finite(gradient, terms.loss, count + 1)
    direction, moments = _adam(gradient, np.int32(count), state.moments)
    rate = FIRST_RATE * (LAST_RATE / FIRST_RATE) ** (count / problem.options.iterations) ** 2
    vectors = np.clip(state.vectors - rate * SHARES * np.asarray(direction, float), *problem.bounds)
    aims = np.array([aim(level, problem.options.report_trials) for level in levels])
    # A batch holds few failures. The stand-in also counts near misses, and scatters less.
    risks, share = (terms.failure + terms.failed) / 2, 1 / len(problem.terrains)
    multipliers[:, turn] = next_multipliers(own, risks, levels, aims, share)
    row = {name: values.tolist() for name, values in terms._asdict().items()}
    row |= {"iteration": count, "vector": state.vectors.tolist(), "price": own.tolist()}
    history, moments = [*state.history, row], np.asarray(moments, float)
    return Descent(count + 1, state.scale, vectors, moments, multipliers, state.best, history)


def check_is_due(problem: PendulumProblem, state: Descent) -> bool:
    left = problem.options.iterations - state.iteration
    return left == 0 or (left % CHECK_EVERY == 0 and state.iteration > CHECK_EVERY)


def check(problem: PendulumProblem, state: Descent) -> Descent:
    """Walk the iterates exactly, and keep for each level the best that any level has found."""
    new = _candidates(problem, state.iteration, list(state.vectors))
    best = [
        min([kept, *new], key=lambda candidate: candidate.metrics.rank(level))
        for kept, level in zip(state.best, problem.options.levels, strict=True)
    ]
    return replace(state, best=best)


def reevaluate(problem: PendulumProblem, state: Descent) -> Descent:
    """The best candidates, with the metrics that they have now."""
    best = [_candidates(problem, old.iteration, [old.vector])[0] for old in state.best]
    return replace(state, best=best)


def _candidates(problem: PendulumProblem, iteration: int, vectors: list) -> list[Candidate]:
    metrics = problem.evaluate(vectors, Split.VALIDATION, problem.options.validation_trials)
    return [Candidate(iteration, *pair) for pair in zip(vectors, metrics, strict=True)]


@jax.jit
def _adam(gradient: Any, count: Any, moments: Any) -> tuple[Any, Any]:
    # One wild trial must not silence the steps after it.
    size = jax.numpy.linalg.norm(gradient, axis=1, keepdims=True)
    direction, state = _ADAM.update(
        gradient / jax.numpy.maximum(size / 0.5, 1), optax.ScaleByAdamState(count, *moments)
    )
    return direction, state[1:]  # pyright: ignore[reportIndexIssue]


def not_finite(loss: float, when: str) -> str:
    return (
        f"The loss is {loss} {when}. "
        "Look in it for a division by zero, or a root or logarithm of a negative number."
    )


def _require_finite(gradient: np.ndarray, loss: np.ndarray, iteration: int) -> None:
    if not np.isfinite(loss).all():
        raise NonFiniteError(not_finite(loss[~np.isfinite(loss)][0], f"at iteration {iteration}"))
    if bad := [
        name for name, row in zip(NAMES, gradient.T, strict=True) if not np.isfinite(row).all()
    ]:
        raise NonFiniteError(
            f"The gradient for {', '.join(bad)} is not finite at iteration {iteration}, though the "
            "loss is. Look in it for a root or a norm at zero, or lower memory."
        )
