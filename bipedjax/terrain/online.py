"""Height estimates that learn from the ground the feet have touched.

The map's error is correlated over a few footsteps, so the errors measured under the last feet
predict the next one. How well they have been predicting it sets the width of the interval.
"""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from bipedjax.terrain.map import TerrainMap

MEMORY = 4  # footholds remembered
NUGGET = 0.03  # share of the error's variance that no neighbour predicts
FORGETTING = 0.15  # weight of the newest surprise in their running mean
LEAST_SURPRISE = 0.25  # of the survey's: a lucky stretch must not shrink the interval to nothing
KEPT_VARIANCE = 0.2  # share of the variance that is kept, however much kriging claims to explain
LEAST_UNIT = 0.0005  # m, about what a sole can measure


class Contacts(eqx.Module):
    """The last few footholds, newest first."""

    points: Float[Array, "memory 2"]  # m
    residuals: Float[Array, " memory"]  # m, measured height minus the map's mean
    surprise: Float[Array, ""]  # running mean of |error| / its predicted size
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
    factor = unexplained * contacts.surprise / contacts.usual
    unit = jnp.sqrt((scale * factor) ** 2 + LEAST_UNIT**2)
    return HeightEstimate(terrain_map.mean(point) + correction, correction, unit, unit / scale)


def touch(terrain_map: TerrainMap, contacts: Contacts, foot: Float[Array, "3"]) -> Contacts:
    """Remember a measured foothold, and how far it was from its estimate."""
    point = foot[:2]
    residual = foot[2] - terrain_map.mean(point)
    correction, unexplained = _krige(contacts, point, terrain_map.correlation_length)
    surprise = jnp.abs(residual - correction) / (terrain_map.scale(point) * unexplained)
    running = contacts.surprise + FORGETTING * (surprise - contacts.surprise)
    return Contacts(
        points=jnp.concatenate([point[None], contacts.points[:-1]]),
        residuals=jnp.concatenate([residual[None], contacts.residuals[:-1]]),
        surprise=jnp.maximum(running, LEAST_SURPRISE * contacts.usual),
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
