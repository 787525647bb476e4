"""How near Digit's legs come to the ground and to each other. Only soles feel contact forces."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from bipedjax.algebra import apply, floats, quaternion_matrix
from bipedjax.kernels.hints import each
from bipedjax.robots.digit.kinematics import LINKS, Robot, forward_kinematics
from bipedjax.robots.digit.parameters import FOOT_SIZE, LIMBS, ROD_RADIUS, SIDES
from bipedjax.terrain.ground import Ground

_LINKS = np.array([LINKS.index(limb[0]) for limb in LIMBS], np.int32)
_ENDS = np.array(
    [[np.multiply(limb[1:3], (1, sign, 1)) for limb in LIMBS] for sign in SIDES.values()]
)
_LENGTH, _WIDTH, _THICKNESS = FOOT_SIZE
# The foot's plate counts as a capsule along each side.
_RIMS = np.array(
    [
        [(x * (_LENGTH - _THICKNESS), y * (_WIDTH - _THICKNESS), _THICKNESS) for x in (1, -1)]
        for y in (1, -1)
    ]
)
_RADII = np.array([*(limb[3] for limb in LIMBS), ROD_RADIUS, ROD_RADIUS, _THICKNESS, _THICKNESS])
_ALONG = np.linspace(0, 1, 13)  # balls about 3 cm apart
_UNDERSIDE = np.array(
    [(0, 0, -1), *[(0.9 * x, 0.9 * y, -0.436) for x, y in ((1, 0), (-1, 0), (0, 1), (0, -1))]]
)


def clearances(robot: Robot, ground: Ground, qpos: Float[Array, "29"]) -> Float[Array, "2"]:
    """From the shins, tarsi and toe rods to the ground, and from leg to leg, m.

    The first is measured upwards. Each is negative in a collision.
    """
    pose = forward_kinematics(robot, quaternion_matrix(qpos[3:7]), qpos[7:].reshape(2, -1))
    limbs = pose.origins[:, _LINKS, None] + apply(pose.axes[:, _LINKS, None], _ENDS)
    rims = pose.soles[:, None, None] + apply(pose.sole_axes[:, None, None], _RIMS)
    capsules, radii = jnp.concatenate([limbs, pose.rod_ends[:, 1:], rims], 1), floats(_RADII)
    along = floats(_ALONG)

    # Coordinates come first and balls last, so that XLA vectorises its loops over balls.
    def balls(ends: Float[Array, "*n 2 3"]) -> Float[Array, "3 *n balls"]:
        start, end = jnp.moveaxis(ends, (-2, -1), (0, 1))[..., None]
        return start + along * (end - start)

    def above_ground(ends: Float[Array, "2 3"], radius: Float[Array, ""]) -> Float[Array, ""]:
        below = radius * floats(_UNDERSIDE).T[..., None]
        x, y, z = qpos[:3, None] + (balls(ends)[:, None] + below).reshape(3, -1)
        return jnp.min(z - ground.heights_at(x, y))

    def apart(ends: Float[Array, "2 3"], radius: Float[Array, ""]) -> Float[Array, ""]:
        """One of the right leg's capsules, from all of the left leg's balls."""
        offsets, span = balls(capsules[0]) - ends[0, :, None, None], ends[1] - ends[0]
        span = span[:, None, None]
        share = jnp.clip(sum(offsets * span) * (1 / sum(span**2)), 0, 1)
        nearest = jnp.min(jnp.asarray(sum((offsets - share * span) ** 2)), -1)
        return jnp.min(jnp.sqrt(nearest + 1e-12) - radii) - radius

    shins = each(above_ground)(capsules[:, :-2].reshape(-1, 2, 3), jnp.tile(radii[:-2], 2))
    return jnp.stack([shins.min(), each(apart)(capsules[1], radii).min()])
