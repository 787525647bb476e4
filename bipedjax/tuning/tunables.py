"""The numbers that tuning moves, and the vector in which it moves them."""

from dataclasses import fields, replace
from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from bipedjax.config import Config
from bipedjax.lipm.gait import Gait
from bipedjax.mpc.problem import Weights
from bipedjax.tube.metric import metric_parameters

WEIGHTS = tuple(f"{field.name}_weight" for field in fields(Weights))
NAMES = ("delta", *WEIGHTS, "rate", "metric[0]", "metric[1]", "metric[2]")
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
        return cls(positive[0], Weights(*positive[1:6]), positive[6], vector[7:])


def to_vector(config: Config, height_error: float) -> np.ndarray:
    """A config's tunables. Its metric is synthesised for `height_error` if it gives none."""
    weights = [max(getattr(config.mpc, name), _LEAST_WEIGHT) for name in WEIGHTS]
    metric = metric_parameters(Gait.from_config(config.gait), config.tube, height_error)
    return np.array([*np.log([config.delta, *weights, config.tube.rate]), *metric])


def to_config(config: Config, vector: np.ndarray) -> Config:
    delta, *weights, rate = (float(f"{value:.6g}") for value in np.exp(vector[:7]))
    a, b, c = (round(float(value), 6) for value in vector[7:])
    return replace(
        config,
        delta=delta,
        mpc=replace(config.mpc, **dict(zip(WEIGHTS, weights, strict=True))),
        tube=replace(config.tube, rate=rate, metric=(a, b, c)),
    )


def bounds(start: np.ndarray, calibration_points: int) -> tuple[np.ndarray, np.ndarray]:
    """The box around a starting vector. δ stays where the survey gives a finite bound."""
    lower, upper = start - REACH, start + REACH
    lower[0] = min(start[0], np.log(1.001 / (calibration_points + 1)))
    upper[0] = max(start[0], np.log(LARGEST_DELTA))
    return lower, upper
