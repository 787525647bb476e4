"""The disturbance from an error in the ground's height, contraction metrics, and the torque law."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from bipedjax.lipm.gait import GRAVITY, Gait

# A perfect map would give a tube of no size, which rounding alone would leave.
LEAST_HEIGHT_ERROR = 1e-3  # m


def stiffness_errors(gait: Gait, height_error: Float[Array, ""] | float) -> Float[Array, "2"]:
    """Least and greatest true ω² minus the nominal one, when the ground is off by up to this."""
    error = jnp.clip(height_error, LEAST_HEIGHT_ERROR, 0.9 * gait.height)
    return GRAVITY / (gait.height + jnp.stack([error, -error])) - gait.omega**2


class Metric(eqx.Module):
    """Under torque = gain · e, the length sqrt(eᵀ M e) of an error e shrinks at `rate`."""

    matrix: Float[Array, "2 2"]  # M, scaled so that lengths are in m/s
    gain: Float[Array, "2"]  # (N m/m, N m s/m); K = −½ρBᵀM
    rate: Float[Array, ""]  # 1/s

    def squared_length(self, error: Float[Array, "*axes 2"]) -> Float[Array, " *axes"]:
        x, v, m = error[..., 0], error[..., 1], self.matrix
        return m[0, 0] * x**2 + 2 * m[0, 1] * x * v + m[1, 1] * v**2

    def support(self, direction: Float[Array, "2"]) -> Float[Array, ""]:
        """Largest direction · e over errors of unit length."""
        normal = jnp.stack([direction[1], -direction[0]])
        return jnp.sqrt(self.squared_length(normal) / self._determinant)

    @property
    def radius(self) -> Float[Array, ""]:
        """Largest Euclidean norm of an error of unit length, 1 / sqrt(λmin(M))."""
        m = self.matrix
        largest = (m[0, 0] + m[1, 1]) / 2 + jnp.hypot((m[0, 0] - m[1, 1]) / 2, m[0, 1])
        return jnp.sqrt(largest / self._determinant)

    def stretch(self, saltation: Float[Array, "2 2"]) -> Float[Array, ""]:
        """Largest factor by which Ξ lengthens an error, sqrt(λmax(M⁻¹ΞᵀMΞ))."""
        m, (a, b) = self.matrix, saltation.T
        cross = (self.squared_length(a + b) - self.squared_length(a - b)) / 4
        trace = m[1, 1] * self.squared_length(a) + m[0, 0] * self.squared_length(b)
        half = (trace / 2 - m[0, 1] * cross) / self._determinant
        area = a[0] * b[1] - a[1] * b[0]
        return jnp.sqrt(half + jnp.sqrt(jnp.maximum(half**2 - area**2, 0)))

    @property
    def _determinant(self) -> Float[Array, ""]:
        return self.matrix[0, 0] * self.matrix[1, 1] - self.matrix[0, 1] ** 2


def metric_from_parameters(
    gait: Gait,
    rate: Float[Array, ""] | float,
    parameters: Float[Array, "3"],
    height_error: Float[Array, ""] | float,
) -> Metric:
    """A metric that contracts at `rate` on all ground within `height_error`, for any parameters.

    With eᵀMe = (v + px)² + (qx)² and torque = m h c (v + px), contraction needs p above the rate
    and c above a least value. The parameters are the logarithms of p's excess, q and c's excess.
    """
    rate = jnp.asarray(rate, parameters.dtype)
    lead, q, spare = jnp.exp(parameters)
    p = rate + lead
    stiffness = gait.omega**2 + stiffness_errors(gait, height_error)
    coupling = (q + (stiffness - p**2) / q) / 2
    c = spare + jnp.max((p + rate + coupling**2 / lead) * gait.omega**2 / stiffness)
    matrix = jnp.array([[p**2 + q**2, p], [p, 1]])
    return Metric(matrix, gait.mass * gait.height * c * matrix[1], rate)


def torque(
    gain: Float[Array, "2"], error: Float[Array, "*axes 2"], limit: Float[Array, ""] | float
) -> Float[Array, " *axes"]:
    """The torque law: gain · error within ±`limit`, N m. The error is state − reference."""
    return jnp.clip(gain[0] * error[..., 0] + gain[1] * error[..., 1], -limit, limit)
