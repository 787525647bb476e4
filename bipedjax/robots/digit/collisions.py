"""How near Digit's legs come to the ground and to each other. Only soles feel contact forces."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from bipedjax.algebra import apply, floats, quaternion_matrix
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
    # Coordinates come first and balls last, so that the loops over balls are vectorised.
    starts, ends = jnp.moveaxis(capsules, (2, 3), (0, 1))
    spans = ends - starts
    balls = starts[..., None] + floats(_ALONG) * spans[..., None]  # (3, side, capsule, ball)

    below = (radii[:-2, None] * floats(_UNDERSIDE).T[..., None, None])[:, :, None]
    x, y, z = qpos[:3, None] + (balls[:, None, :, :-2] + below).reshape(3, -1)
    above_ground = z - ground.heights_at(x, y)

    # Each of the left leg's balls against each of the right leg's capsules.
    offsets, span = balls[:, 0].reshape(3, 1, -1) - starts[:, 1, :, None], spans[:, 1, :, None]
    share = jnp.clip(sum(offsets * span) / sum(span**2), 0, 1)
    gaps = jnp.sqrt(sum((offsets - share * span) ** 2) + 1e-12)
    apart = gaps - radii[:, None] - jnp.repeat(radii, len(_ALONG))
    return jnp.stack([above_ground.min(), apart.min()])
