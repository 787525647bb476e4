"""Correct the robot's place on the map by the ground that its feet touch.

A sole stands at the ground's height. Where the map is sure of that, it tells how high the robot
is, and on a slope also where. The correction fades as the estimator's own error moves on.
"""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from bipedjax.algebra import apply, diagonal
from bipedjax.terrain.map import TerrainMap

_LASTING = 4.0  # s, about, for which the estimator's error keeps its direction
_SOLE_ERROR = 0.005  # m, of a sole's height: the legs' kinematics, and the bumps that it rests on
_OUTLIER = 3.0  # standard deviations beyond which a foot is taken to stand on something unmapped


class Localisation(eqx.Module):
    shift: Float[Array, "3"]  # m, to add to the estimator's places
    explained: Float[Array, "3 3"]  # share of the estimator's covariance, by the touches so far


def no_touches() -> Localisation:
    return Localisation(jnp.zeros(3), jnp.zeros((3, 3)))


def locate(
    terrain_map: TerrainMap,
    before: Localisation,
    foot: Float[Array, "3"],
    deviations: Float[Array, "3"],
    elapsed: float,
) -> tuple[Localisation, Float[Array, "3"]]:
    """After a touch at `foot`, as the estimator has it with these standard `deviations`, m.

    Also the standard deviations that are left.
    """
    kept, outer = jnp.exp(-elapsed / _LASTING), jnp.outer(deviations, deviations)
    shift, explained = kept * before.shift, kept**2 * before.explained
    covariance, point = (jnp.eye(3) - explained) * outer, foot + shift
    height, gradient = terrain_map.mean.value_and_gradient(point[:2])
    row = jnp.append(-gradient, 1)
    shared, missed = apply(covariance, row), height - point[2]
    # The map errs alike under neighbouring steps, so all that are remembered count as one.
    mapped = terrain_map.scale(point[:2]) ** 2 * _LASTING / elapsed
    spread = jnp.sum(row * shared) + mapped + _SOLE_ERROR**2
    gain = jnp.where(missed**2 < _OUTLIER**2 * spread, shared / spread, 0)
    explained += jnp.outer(gain, shared) / outer
    left = deviations * jnp.sqrt(jnp.maximum(1 - diagonal(explained), 1e-4))
    return Localisation(shift + gain * missed, explained), left
