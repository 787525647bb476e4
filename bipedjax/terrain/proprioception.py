"""The ground just ahead, as the soles have felt it. It aims the swing foot, and bounds nothing.

A sole lies flat on the ground, so it measures the gradient as well as the height. Kriging the
map's error on both predicts the next foothold far better than heights alone.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from bipedjax.terrain.map import TerrainMap

_SOLES = 3  # remembered
# Variances that no smooth surface explains, as shares of the error's own and of its gradient's.
_HEIGHT_NOISE, _SLOPE_NOISE, _UNMEASURED = 0.01, 0.1, 1e4


class Proprioception(eqx.Module):
    """The last few soles, newest first."""

    points: Float[Array, "soles 2"]  # m
    errors: Float[Array, "soles 3"]  # measured minus mapped (height, gradient)
    noise: Float[Array, "soles 3"]

    def add(
        self, terrain_map: TerrainMap, sole: Float[Array, "3"], slope: Float[Array, "2"] | None
    ) -> "Proprioception":
        height, gradient = terrain_map.mean.value_and_gradient(sole[:2])
        error = jnp.append(sole[2] - height, 0 * gradient if slope is None else slope - gradient)
        slope_noise = _UNMEASURED if slope is None else _SLOPE_NOISE
        noise = jnp.array([_HEIGHT_NOISE, slope_noise, slope_noise], sole.dtype)
        newest = Proprioception(sole[:2], error, noise)
        return jax.tree.map(lambda new, old: jnp.concatenate([new[None], old[:-1]]), newest, self)

    def predict(
        self, terrain_map: TerrainMap, points: Float[Array, "n 2"]
    ) -> tuple[Float[Array, " n"], Float[Array, "n 2"]]:
        """Expected height and gradient of the ground at each point."""
        length = terrain_map.correlation_length
        units = jnp.array([1, length, length])[None]
        known = self.points / length
        weights = jnp.linalg.solve(
            _covariance(known, known) + jnp.diag(self.noise.ravel()), (self.errors * units).ravel()
        )
        error = jnp.sum(_covariance(points / length, known) * weights[None], -1).reshape(-1, 3)
        heights, gradients = jax.vmap(terrain_map.mean.value_and_gradient)(points)
        return heights + error[:, 0], gradients + error[:, 1:] / length


def no_soles(dtype: jnp.dtype) -> Proprioception:
    zeros = jnp.zeros((_SOLES, 3), dtype)
    return Proprioception(zeros[:, :2], zeros, zeros + _UNMEASURED)


def _covariance(first: Float[Array, "m 2"], second: Float[Array, "n 2"]) -> Float[Array, "3*m 3*n"]:
    """Between the (value, gradient) triples of a unit squared-exponential process."""

    def block(gap: Float[Array, "2"]) -> Float[Array, "3 3"]:
        diagonal = jnp.diag(jnp.array([0, 1, 1], gap.dtype))
        one = jnp.ones(1, gap.dtype)
        outer = jnp.outer(jnp.concatenate([one, -gap]), jnp.concatenate([one, gap]))
        return jnp.exp(-jnp.sum(gap**2) / 2) * (diagonal + outer)

    blocks = jax.vmap(jax.vmap(block))(first[:, None] - second[None])
    return blocks.swapaxes(1, 2).reshape(3 * len(first), 3 * len(second))
