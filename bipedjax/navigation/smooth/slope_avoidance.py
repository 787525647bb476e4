"""Steer off a steep face that the soles have found and the map did not show.

Above a gradient of about 0.55 the downhill foot runs out of friction and of ankle roll. Crossing
such a face is far safer than walking along it, so a sideways gradient counts for more.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from bipedjax.lipm.gait import Gait, Step, rotation
from bipedjax.terrain.map import TerrainMap
from bipedjax.terrain.proprioception import Proprioception
from bipedjax.terrain.traversability import STEP_LENGTH

_ANGLES = np.linspace(-1, 1, 9)  # rad, from the heading
_STEPS = np.arange(1, 5)  # the soles say nothing of ground further on
SAFE_SLOPE = 0.3
_FORWARD_SHARE = 0.7
_SOFTNESS = 0.1  # rad², of the choice between angles
_WIDEST = 1.1  # rad; a larger bearing would begin a turn on the spot


def slope_avoidance(
    gait: Gait,
    terrain_map: TerrainMap,
    proprioception: Proprioception,
    step: Step,
    foot: Float[Array, "2"],
    bearing: Float[Array, ""],
    weight: Float[Array, ""],
) -> Float[Array, ""]:
    """The angle to add to the wanted `bearing`. It is zero where no way ahead is steep."""
    angles, steps = jnp.asarray(_ANGLES, foot.dtype), jnp.asarray(_STEPS, foot.dtype)[None]
    turns = jnp.clip(angles[:, None], -gait.max_turn * steps, gait.max_turn * steps)
    forward, left = jnp.unstack(jax.vmap(jax.vmap(rotation))(step.heading + turns), axis=-1)
    half = step.side * gait.width / 2
    middle = foot - half * rotation(step.heading)[:, 1]
    sides = half * jnp.asarray((-1.0) ** _STEPS, foot.dtype)[None, :, None]
    footholds = middle[None, None] + STEP_LENGTH * jnp.cumsum(forward, 1) + sides * left

    slopes = proprioception.predict(terrain_map, footholds.reshape(-1, 2))[1].reshape(
        footholds.shape
    )
    squared = jnp.sum(slopes * left, -1) ** 2 + _FORWARD_SHARE * jnp.sum(slopes * forward, -1) ** 2
    hazard = jnp.sum(jnp.maximum(jnp.sqrt(squared + 1e-9) - SAFE_SLOPE, 0) ** 2, 1)

    def choice(cost: Array) -> Array:
        return jnp.sum(jax.nn.softmax(-cost / _SOFTNESS) * angles)

    detour = (angles - bearing) ** 2
    # Doubled, because the MPC takes only part of a turn in each step.
    return jnp.clip(2 * (choice(detour + weight * hazard) - choice(detour)), -_WIDEST, _WIDEST)
