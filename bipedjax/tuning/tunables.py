"""The numbers that tuning moves, and the vector in which it moves them."""

from collections.abc import Sequence
from dataclasses import astuple, fields, replace
from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from bipedjax.config import Config, GainsConfig
from bipedjax.lipm.gait import Gait
from bipedjax.mpc.problem import Weights
from bipedjax.tube.metric import metric_parameters
from bipedjax.tuning.options import WEIGHTS
from bipedjax.validate import GAIN_RANGE

NAMES = ("delta", *WEIGHTS, "rate", "metric[0]", "metric[1]", "metric[2]")
GAINS = tuple(field.name for field in fields(GainsConfig))  # they follow, if they are tuned
TUBE = slice(6, 10)  # the rate and the metric
LARGEST_DELTA = 0.5
REACH = 4.0  # no tunable moves by more than this factor of e from its start
_LEAST_WEIGHT = 1e-9  # stands for a weight of zero, which has no logarithm


class Tunables(eqx.Module):
    delta: Float[Array, ""]
    weights: Weights
    rate: Float[Array, ""]  # 1/s, of contraction
    metric: Float[Array, "3"]  # see `metric_from_parameters`

    @classmethod
    def from_vector(cls, vector: Float[Array, "10"]) -> Self:
        """The vector holds logarithms, in the order of NAMES. The metric's already are."""
        positive = jnp.exp(vector[:7])
        return cls(positive[0], Weights(*positive[1:6]), positive[6], vector[7:10])


def to_vector(config: Config, height_error: float, gains: bool = False) -> np.ndarray:
    """A config's tunables. Its metric is synthesised for `height_error` if it gives none."""
    weights = [max(getattr(config.mpc, name), _LEAST_WEIGHT) for name in WEIGHTS]
    metric = metric_parameters(Gait.from_config(config.gait), config.tube, height_error)
    factors = np.log(astuple(config.gains)) if gains else ()
    return np.array([*np.log([config.delta, *weights, config.tube.rate]), *metric, *factors])


def to_config(config: Config, vector: np.ndarray, start: np.ndarray | None = None) -> Config:
    """What has not moved from `start`, the config's own vector, stays exactly as it is given."""
    moved = np.ones(len(vector), bool) if start is None else np.abs(vector - start) > 1e-6
    given = config.delta, *(getattr(config.mpc, name) for name in WEIGHTS), config.tube.rate
    delta, *weights, rate = (
        float(f"{np.exp(vector[i]):.6g}") if moved[i] else value for i, value in enumerate(given)
    )
    a, b, c = (round(float(value), 6) for value in vector[7:10])
    metric = (a, b, c) if moved[TUBE].any() else config.tube.metric
    factors = zip(GAINS, np.exp(vector[len(NAMES) :]), moved[len(NAMES) :], strict=False)
    gains = {name: float(f"{factor:.6g}") for name, factor, changed in factors if changed}
    return replace(
        config,
        delta=delta,
        mpc=replace(config.mpc, **dict(zip(WEIGHTS, weights, strict=True))),
        tube=replace(config.tube, rate=rate, metric=metric),
        gains=replace(config.gains, **gains),
    )


def with_delta(vector: np.ndarray, delta: float) -> np.ndarray:
    return np.array([np.log(delta), *vector[1:]])


def bounds(
    start: np.ndarray, calibration_points: int, fixed: Sequence[str] = ()
) -> tuple[np.ndarray, np.ndarray]:
    """The box around a starting vector. δ stays where the survey gives a finite bound."""
    lower, upper = start - REACH, start + REACH
    lower[0] = min(start[0], np.log(1.001 / (calibration_points + 1)))
    upper[0] = max(start[0], np.log(LARGEST_DELTA))
    lower[len(NAMES) :], upper[len(NAMES) :] = np.log(GAIN_RANGE)
    held = [name.partition("[")[0] in fixed for name in (*NAMES, *GAINS)[: len(start)]]
    return np.where(held, start, lower), np.where(held, start, upper)
