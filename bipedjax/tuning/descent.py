"""Projected Adam on the tunables, with the price of risk set by the failures that it sees."""

import math
from dataclasses import asdict, dataclass, replace
from typing import Any, NamedTuple

import jax
import numpy as np
import optax

from bipedjax.tuning.figures import Figures, aim
from bipedjax.tuning.price import FIRST_PRICE, next_prices
from bipedjax.tuning.problem import TuningProblem, Use
from bipedjax.tuning.tunables import NAMES

FIRST_RATE, LAST_RATE = 0.35, 0.06  # change of a logarithm in one step, before its share below
# The goal and speed weights move oppositely, and the pace that they set is the sharpest optimum.
_PACE = {"goal_weight": 0.6, "speed_weight": 0.6}
SHARES = np.array([_PACE.get(name, 2.5 if name.endswith("_weight") else 1) for name in NAMES])
CHECK_EVERY = 4  # iterations

# A large epsilon leaves a tunable alone when a factor of e would change the loss by under 0.2%.
_ADAM = optax.scale_by_adam(b1=0.6, b2=0.9, eps=2e-3)


class NonFiniteError(ArithmeticError):
    """The descent cannot go on. The message gives the cause."""


class Candidate(NamedTuple):
    iteration: int
    vector: np.ndarray
    figures: Figures  # on the validation trials


@dataclass(frozen=True)
class Descent:
    """All that is needed to go on. Arrays have a leading axis of risk levels."""

    iteration: int
    scale: float  # size of the loss at the start
    vectors: np.ndarray
    moments: np.ndarray  # Adam's two, on the first axis
    prices: np.ndarray  # (levels, terrains), of running the whole risk, as a share of `scale`
    best: list[Candidate]
    history: list[dict[str, Any]]  # one row for each iteration

    def to_json(self) -> dict[str, Any]:
        best = [[each.iteration, each.vector, asdict(each.figures)] for each in self.best]
        return vars(self) | {"best": best}

    @staticmethod
    def from_json(content: dict[str, Any], terrains: int) -> "Descent":
        arrays = [np.array(content[name], float) for name in ("vectors", "moments", "prices")]
        if arrays[2].ndim == 1:  # format 1 had one price for all terrains
            arrays[2] = np.tile(arrays[2][:, None], terrains)
        best = [
            Candidate(iteration, np.array(vector), Figures.from_json(figures))
            for iteration, vector, figures in content["best"]
        ]
        return Descent(content["iteration"], content["scale"], *arrays, best, content["history"])  # pyright: ignore[reportCallIssue]


def begin(problem: TuningProblem) -> Descent:
    """At the config's own values, which are also the first candidate."""
    levels = len(problem.options.levels)
    [figures] = problem.judge([problem.start], Use.VALIDATION, problem.options.validation_trials)
    vectors = np.tile(problem.start, (levels, 1))
    return Descent(
        iteration=0,
        scale=size_of(figures),
        vectors=vectors,
        moments=np.zeros((2, *vectors.shape)),
        prices=np.full((levels, len(problem.terrains)), FIRST_PRICE),
        best=[Candidate(0, problem.start, figures)] * levels,
        history=[],
    )


def size_of(figures: Figures) -> float:
    return abs(figures.objective) if 0 < abs(figures.objective) < math.inf else 1.0


def step(problem: TuningProblem, state: Descent) -> Descent:
    """One gradient step at every risk level. Terrains take turns, each with its own price."""
    levels, count = np.array(problem.options.levels), state.iteration
    prices, turn = state.prices.copy(), count % len(problem.terrains)
    gradient, terms = problem.gradient(state.vectors, prices[:, turn] / levels, state.scale, count)
    _require_finite(gradient, terms.loss, count + 1)
    direction, moments = _adam(gradient, np.int32(count), state.moments)
    rate = FIRST_RATE * (LAST_RATE / FIRST_RATE) ** (count / problem.options.iterations) ** 2
    vectors = np.clip(state.vectors - rate * SHARES * np.asarray(direction, float), *problem.bounds)
    aims = np.array([aim(level, problem.options.report_trials) for level in levels])
    risks, share = problem.seen_risk(terms), 1 / len(problem.terrains)
    prices[:, turn] = next_prices(prices[:, turn], risks, levels, aims, share)
    row = {name: values.tolist() for name, values in terms._asdict().items()}
    row |= {"iteration": count, "vector": state.vectors.tolist()}
    row["price"] = state.prices[:, turn].tolist()
    history, moments = [*state.history, row], np.asarray(moments, float)
    return Descent(count + 1, state.scale, vectors, moments, prices, state.best, history)


def check_is_due(problem: TuningProblem, state: Descent) -> bool:
    left = problem.options.iterations - state.iteration
    return left == 0 or (left % CHECK_EVERY == 0 and state.iteration > CHECK_EVERY)


def check(problem: TuningProblem, state: Descent) -> Descent:
    """Walk the iterates exactly, and keep for each level the best that any level has found."""
    options = problem.options
    figures = problem.judge(list(state.vectors), Use.VALIDATION, options.validation_trials)
    new = [Candidate(state.iteration, *pair) for pair in zip(state.vectors, figures, strict=True)]
    best = [
        min([kept, *new], key=lambda candidate: candidate.figures.rank(level))
        for kept, level in zip(state.best, options.levels, strict=True)
    ]
    return replace(state, best=best)


def judge_again(problem: TuningProblem, state: Descent) -> Descent:
    """The best candidates, with the figures that they have now."""
    vectors = [candidate.vector for candidate in state.best]
    figures = problem.judge(vectors, Use.VALIDATION, problem.options.validation_trials)
    best = [old._replace(figures=new) for old, new in zip(state.best, figures, strict=True)]
    return replace(state, best=best)


@jax.jit
def _adam(gradient: Any, count: Any, moments: Any) -> tuple[Any, Any]:
    # One wild trial must not silence the steps after it.
    size = jax.numpy.linalg.norm(gradient, axis=1, keepdims=True)
    direction, state = _ADAM.update(
        gradient / jax.numpy.maximum(size / 0.5, 1), optax.ScaleByAdamState(count, *moments)
    )
    return direction, state[1:]  # pyright: ignore[reportIndexIssue]


def _require_finite(gradient: np.ndarray, loss: np.ndarray, iteration: int) -> None:
    if not np.isfinite(loss).all():
        raise NonFiniteError(
            f"The loss is {loss[~np.isfinite(loss)][0]} at iteration {iteration}. "
            "Look in it for a division by zero, or a root or logarithm of a negative number."
        )
    if bad := [
        name for name, row in zip(NAMES, gradient.T, strict=True) if not np.isfinite(row).all()
    ]:
        raise NonFiniteError(
            f"The gradient for {', '.join(bad)} is not finite at iteration {iteration}, though the "
            "loss is. Look in it for a root or a norm at zero, or lower memory."
        )
