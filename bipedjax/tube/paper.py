"""The paper's tube formulas as printed, for comparison. Nothing else uses them."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from bipedjax.tube.contraction import Metric
from bipedjax.tube.tube import Time


def printed_energy(
    metric: Metric, initial: float, disturbance: float, time: Time
) -> Float[Array, " *axes"]:
    """A valid bound on eᵀMe, from sqrt(eᵀMe) = `initial` under any |w| up to `disturbance`."""
    decay = jnp.exp(-metric.rate * time)
    return (initial * decay + _settled(metric, disturbance) * (1 - decay)) ** 2


def printed_radius(
    metric: Metric, initial: float, disturbance: float, time: Time
) -> Float[Array, " *axes"]:
    """The paper's ε̄(t). It integrates the energy over time, starts at zero and bounds nothing."""
    settled, rate = _settled(metric, disturbance), metric.rate
    excess = initial - settled
    integral = (
        settled**2 * time
        - 2 * settled * excess * jnp.expm1(-rate * time) / rate
        - excess**2 * jnp.expm1(-2 * rate * time) / (2 * rate)
    )
    return jnp.sqrt(integral * metric.radius)


def _settled(metric: Metric, disturbance: float) -> Float[Array, ""]:
    return jnp.sqrt(metric.matrix[1, 1]) * disturbance / metric.rate
