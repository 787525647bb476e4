"""Split conformal bounds: a new score exceeds the bound with probability at most δ."""

import logging
import math

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array, ArrayLike, Float

from bipedjax.autodiff import if_differentiated
from bipedjax.errors import InputError
from bipedjax.validate import least_calibration_trials

# (k + 1) δ is often a whole number that rounding leaves just short, as in 200 × 0.005. This
# relative slack is a few float32 roundings, and is all that the failure rate can pass δ by.
_SLACK = 1 + 2.0**-21


@jax.jit  # one program, where a dozen operations would each compile
def conformal_bound(scores: Float[Array, " k"], delta: ArrayLike) -> Float[Array, ""]:
    """The ⌈(k + 1)(1 − δ)⌉-th smallest score; infinite when that is past the last.

    A NaN score counts as infinite. The bound is a step function of δ: see `smooth_bound`.
    """
    delta = if_differentiated(delta, _warn_of_steps)
    ordered = jnp.sort(jnp.append(jnp.where(jnp.isnan(scores), jnp.inf, scores), jnp.inf))
    allowed = jnp.floor(len(ordered) * jnp.asarray(delta, float) * _SLACK).astype(int)
    return ordered[jnp.clip(len(scores) - allowed, 0, len(scores))]


def _warn_of_steps() -> None:
    logging.getLogger("bipedjax").warning(
        "The conformal bound is a step function of delta, so its gradient in delta is zero. For a "
        "slope, use make_setup(..., smooth=True) or terrain.smooth_bound."
    )


def smooth_bound(scores: Float[Array, " k"], delta: ArrayLike) -> Float[Array, ""]:
    """A stand-in for `conformal_bound` with a useful gradient in δ. It guarantees nothing.

    It averages the sorted scores over the sampling spread of the quantile's rank.
    """
    count = len(scores)
    rate = jnp.asarray(delta, scores.dtype)
    spread = jnp.sqrt(count * rate * (1 - rate) + 0.25)
    between = jnp.arange(1, count, dtype=scores.dtype) + 0.5
    passed = ndtr(((count + 1) * (1 - rate) + 0.5 - between) / spread)
    ordered = jnp.sort(scores)
    return ordered[0] + jnp.sum(passed * jnp.diff(ordered))


def gaussian_bound(std: ArrayLike, delta: ArrayLike) -> jax.Array:
    """Half-width of the GP's own 1 − δ interval, which holds only if the GP's model is true."""
    return -ndtri(jnp.asarray(delta, float) / 2) * jnp.asarray(std)


def require_enough(k: int, delta: float) -> None:
    """Refuse a δ for which `k` calibration points give no finite bound."""
    if not 0 < delta < 1:
        raise InputError(f"delta must lie between 0 and 1, not {delta}. For 85%, use 0.15.")
    if k < (needed := least_calibration_trials(delta)):
        digits = 1 + math.ceil(math.log10(k + 1))
        least = math.ceil(10**digits / (k + 1)) / 10**digits
        raise InputError(
            f"delta={delta:g} needs at least {needed} calibration points, and this "
            f"survey has {k}. Survey more points or use delta >= {least:g}."
        )
