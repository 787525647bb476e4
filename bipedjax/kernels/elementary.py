"""Elementary functions in float32, from operations that a vector unit has.

Each reduces its argument to a short interval, and sums a series there. They are good to a few units
in the last place, as XLA's are.
"""

import math
from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import special

NEAR = 4096.0  # rad, up to which `_sine` holds; the C library takes the rest
_ROUNDER = 1.5 * 2**23  # adding it leaves a float's nearest integer in its lowest bits


def _parts(value: float, bits: int, count: int) -> list[float]:
    """Floats that sum to `value`. All but the last have few bits, so their multiples are exact."""
    if count == 1:
        return [value]
    scale = 2.0 ** (bits - math.frexp(value)[1])
    first = round(value * scale) / scale
    return [first, *_parts(value - first, bits, count - 1)]


def _polynomial(x: Array, coefficients: Sequence[float]) -> Array:
    """The constant term comes first."""
    total = lax.full_like(x, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = total * x + float(coefficient)
    return total


def _bits(x: Array) -> Array:
    return lax.bitcast_convert_type(x, jnp.int32)


def _reduce(x: Array, period: float, bits: int, count: int) -> tuple[Array, Array]:
    """The integer n and the rest r of x = n period + r."""
    whole = lax.round(x * (1 / period), lax.RoundingMethod.TO_NEAREST_EVEN)
    for part in _parts(period, bits, count):
        x = x - whole * part
    return _bits(whole + _ROUNDER) - int(np.float32(_ROUNDER).view(np.int32)), x


def _sine(x: Array, quarter: int) -> Array:
    """sin(x + quarter π/2)."""
    turns, rest = _reduce(x, math.pi / 2, 12, 3)
    square, turns = rest * rest, turns + quarter
    sin, cos = (
        _polynomial(square, [(-1) ** k / math.factorial(2 * k + odd) for k in range(5)])
        for odd in (1, 0)
    )
    value = lax.select(turns & 1 == 0, rest * sin, cos)
    return lax.bitcast_convert_type(_bits(value) ^ ((turns & 2) << 30), jnp.float32)


def _small_expm1(x: Array) -> Array:
    return x * _polynomial(x, [1 / math.factorial(k) for k in range(1, 8)])


def _exp(x: Array, halved: int = 0) -> Array:
    """exp(x) / 2^halved."""
    power, rest = _reduce(lax.clamp(-110.0, x, 100.0), math.log(2), 12, 2)
    # As two factors, since one alone could leave the range of a float.
    halves = power >> 1, power - (power >> 1) - halved
    a, b = (lax.bitcast_convert_type((half + 127) << 23, jnp.float32) for half in halves)
    return (1 + _small_expm1(rest)) * a * b


def _expm1(x: Array) -> Array:
    return lax.select(abs(x) < 0.35, _small_expm1(x), _exp(x) - 1)


def _log(x: Array) -> Array:
    power = (_bits(x) - int(np.float32(0.5**0.5).view(np.int32))) >> 23
    near_one = lax.bitcast_convert_type(_bits(x) - (power << 23), jnp.float32)
    ratio = (near_one - 1) / (near_one + 1)
    value = ratio * _polynomial(ratio * ratio, [2 / k for k in range(1, 11, 2)])
    value += power.astype(jnp.float32) * math.log(2)
    value = lax.select(x < np.inf, value, x)
    return jnp.where(x <= 0, jnp.where(x == 0, -np.inf, np.nan), value)


def _log1p(x: Array) -> Array:
    """The factor undoes the rounding of 1 + x."""
    total = 1 + x
    return jnp.where((total == 1) | (x == np.inf), x, _log(total) * (x / (total - 1)))


def _sinh(x: Array) -> Array:
    near = x * _polynomial(x * x, [1 / math.factorial(k) for k in range(1, 11, 2)])
    half = _exp(abs(x), 1)
    return lax.select(abs(x) < 1, near, lax.sign(x) * (half - 0.25 / half))


def _cosh(x: Array) -> Array:
    half = _exp(abs(x), 1)
    return half + 0.25 / half


def _tanh(x: Array) -> Array:
    grown = _expm1(2 * lax.clamp(-10.0, x, 10.0))
    return grown / (grown + 2)


def _erf_inv(x: Array) -> Array:
    """erfinv(x) / x is smooth in w = −log(1 − x²), and for large w in its root (Giles, 2010)."""

    def ratio(w: np.ndarray) -> np.ndarray:
        x = np.sqrt(-np.expm1(-w))
        return special.erfcinv(np.exp(-w) / (1 + x)) / x

    def fitted(function: Callable, at: Array, low: float, high: float) -> Array:
        series = np.polynomial.Chebyshev.interpolate(function, 10, (low, high))
        powers = np.polynomial.chebyshev.cheb2poly(series.coef)
        return _polynomial((2 * at - (low + high)) / (high - low), powers.tolist())

    w = -_log1p(-x * x)
    tail = fitted(lambda root: ratio(root**2), lax.sqrt(w), 5**0.5, 4.1)
    return x * jnp.where(abs(x) == 1, np.inf, lax.select(w < 5, fitted(ratio, w, 0, 5), tail))


FUNCTIONS: dict[str, Callable[[Array], Array]] = {
    "sin": lambda x: _sine(x, 0),
    "cos": lambda x: _sine(x, 1),
    "exp": _exp,
    "exp2": lambda x: _exp(x * math.log(2)),
    "expm1": _expm1,
    "log": _log,
    "log1p": _log1p,
    "sinh": _sinh,
    "cosh": _cosh,
    "tanh": _tanh,
    "logistic": lambda x: 1 / (1 + _exp(-x)),
    "erf_inv": _erf_inv,
}
