"""Where a flat sole meets a height field, for an engine that takes a fixed number of contacts."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from bipedjax.algebra import apply, floats
from bipedjax.robots.digit.parameters import FOOT_SIZE
from bipedjax.terrain.ground import Ground

CONTACTS = 4  # of each sole: one in each quarter
_QUARTER = np.stack(np.meshgrid(np.linspace(1, 1 / 9, 5), (1, 1 / 3), [0]), -1).reshape(-1, 3)
_SIGNS = np.array([(1, 1, 0), (1, -1, 0), (-1, 1, 0), (-1, -1, 0)])
# (quarters, points, 3) m, in the sole's frame, 2.6 cm apart. Each quarter begins with its corner.
POINTS = _SIGNS[:, None] * _QUARTER * FOOT_SIZE
# A point further in takes over only if it is this much deeper for each metre. On level ground the
# corners then carry the foot, however it rocks.
_OUTWARD = 0.03


def sole_contacts(
    ground: Ground,
    origin: Float[Array, "3"],
    centre: Float[Array, "3"],
    axes: Float[Array, "3 3"],
) -> tuple[Float[Array, "4 3"], Float[Array, "4 3"], Float[Array, "4"]]:
    """Each quarter's contact: its place from `origin`, the ground's normal, and the distance."""
    points = centre + apply(axes, POINTS)
    heights, slopes = jax.vmap(jax.vmap(ground.facet))(origin[:2] + points[..., :2])
    upward = jax.lax.rsqrt(1 + jnp.sum(slopes**2, -1))
    distances = (points[..., 2] + (origin[2] - heights)) * upward
    outward = floats(_OUTWARD * np.abs(POINTS).sum(-1))
    best = jnp.argmin(jnp.where(distances < 0, distances - outward, distances), 1)
    normals = jnp.concatenate([-slopes, jnp.ones_like(heights)[..., None]], -1) * upward[..., None]
    quarters = jnp.arange(CONTACTS)
    return points[quarters, best], normals[quarters, best], distances[quarters, best]
