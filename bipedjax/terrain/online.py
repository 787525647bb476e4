"""Height estimates that learn from the ground the feet have touched.

The map's error is correlated over a few footsteps, so the errors measured under the last feet
predict the next one. How well they have been predicting it sets the width of the interval.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from bipedjax.terrain.map import TerrainMap

MEMORY = 4  # footholds remembered
NUGGET = 0.03  # share of the error's variance that no neighbour predicts
FORGETTING = 0.15  # weight of the newest normalised innovation in their running mean
LEAST_INNOVATION = 0.25  # of the survey's: a lucky stretch must not shrink the interval to nothing
KEPT_VARIANCE = 0.2  # share of the variance that is kept, however much kriging claims to explain
LEAST_UNIT = 0.0005  # m, about what a sole can measure
_SOLES = 3  # remembered
# Variances that no smooth surface explains, as shares of the error's own and of its gradient's.
_HEIGHT_NOISE, _SLOPE_NOISE, _UNMEASURED = 0.01, 0.1, 1e4


class Contacts(eqx.Module):
    """The last few footholds, newest first."""

    points: Float[Array, "memory 2"]  # m
    residuals: Float[Array, " memory"]  # m, measured height minus the map's mean
    innovation: Float[Array, ""]  # running mean of |error| / its predicted size
    usual: Float[Array, ""]  # the same mean over the survey's calibration points


class HeightEstimate(eqx.Module):
    """The interval at a point is centre ± multiplier · unit. Nothing here depends on δ."""

    centre: Float[Array, ""]  # m
    correction: Float[Array, ""]  # m, centre minus the map's mean
    unit: Float[Array, ""]  # m, the map's scale times the online factor
    factor: Float[Array, ""]  # 1 where the contacts say nothing


def no_contacts(terrain_map: TerrainMap) -> Contacts:
    """Before the first touch, the estimate is the map's own."""
    usual = jnp.mean(jnp.abs(terrain_map.residuals) / terrain_map.residual_scales) + 1e-6
    nowhere = jnp.full((MEMORY, 2), -1e6, usual.dtype)
    return Contacts(nowhere, jnp.zeros(MEMORY, usual.dtype), usual, usual)


def estimate(
    terrain_map: TerrainMap, contacts: Contacts, point: Float[Array, "2"]
) -> HeightEstimate:
    """The ground's height at a point, given the map and the contacts."""
    correction, unexplained = _krige(contacts, point, terrain_map.correlation_length)
    scale = terrain_map.scale(point)
    factor = unexplained * contacts.innovation / contacts.usual
    unit = jnp.sqrt((scale * factor) ** 2 + LEAST_UNIT**2)
    return HeightEstimate(terrain_map.mean(point) + correction, correction, unit, unit / scale)


def touch(terrain_map: TerrainMap, contacts: Contacts, foot: Float[Array, "3"]) -> Contacts:
    """Remember a measured foothold, and how far it was from its estimate."""
    point = foot[:2]
    residual = foot[2] - terrain_map.mean(point)
    correction, unexplained = _krige(contacts, point, terrain_map.correlation_length)
    innovation = jnp.abs(residual - correction) / (terrain_map.scale(point) * unexplained)
    running = contacts.innovation + FORGETTING * (innovation - contacts.innovation)
    return Contacts(
        points=jnp.concatenate([point[None], contacts.points[:-1]]),
        residuals=jnp.concatenate([residual[None], contacts.residuals[:-1]]),
        innovation=jnp.maximum(running, LEAST_INNOVATION * contacts.usual),
        usual=contacts.usual,
    )


def _krige(
    contacts: Contacts, point: Float[Array, "2"], length: Float[Array, ""]
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The expected residual at a point, and the share of its standard deviation that is left."""
    points = jnp.concatenate([contacts.points, point[None]])
    squared = jnp.sum((points[:, None] - points[None]) ** 2, -1)
    identity = jnp.eye(MEMORY + 1, dtype=point.dtype)
    covariance = (1 - NUGGET) * jnp.exp(-squared / (2 * length**2)) + NUGGET * identity
    expected = jnp.zeros(MEMORY + 1, point.dtype)
    # Condition on one touch at a time: batched LAPACK calls can deadlock a small thread pool.
    for i in range(MEMORY):
        gain = covariance[i] / covariance[i, i]
        expected += gain * (contacts.residuals[i] - expected[i])
        covariance -= gain[:, None] * covariance[i][None]
    return expected[-1], jnp.sqrt(KEPT_VARIANCE + (1 - KEPT_VARIANCE) * covariance[-1, -1])


class Proprioception(eqx.Module):
    """The last few soles, newest first. They aim the swing foot, and bound nothing.

    A sole lies flat on the ground, so it measures the gradient as well as the height. Kriging the
    map's error on both predicts the next foothold far better than heights alone.
    """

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
