"""Capturability: the room that a foothold needs, if the robot may be anywhere in its tubes.

The capture point is x + v/ω. An ankle that can move the centre of pressure as far as the capture
point's error keeps that error from growing. Whatever is beyond that, the foot must follow.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from bipedjax.lipm.gait import Gait
from bipedjax.tube.lateral import LateralTube
from bipedjax.tube.tube import Tube


def ankle_reach(
    gait: Gait, torque_limit: Float[Array, ""], lateral: LateralTube
) -> Float[Array, "2"]:
    """How far the ankle moves the centre of pressure, (forward, left), m."""
    return jnp.stack([torque_limit / gait.weight, lateral.roll_limit])


def needed_room(
    gait: Gait,
    torque_limit: Float[Array, ""],
    height_error: Float[Array, ""],
    tube: Tube,
    lateral: LateralTube,
) -> Float[Array, "2"]:
    """How far a foothold must be free to move either way, (forward, left), m."""
    forward = tube.size(gait.duration) * tube.metric.support(jnp.stack([1, 1 / gait.omega]))
    errors = jnp.stack([forward, lateral.capture_error])
    turned = errors + jnp.sin(jnp.minimum(gait.max_turn, jnp.pi / 2)) * errors[::-1]
    # Ground that is off changes ω, which acts as a shift of the pressure in proportion to the lean.
    used = height_error / gait.height * jnp.stack([gait.max_step_length, gait.width])
    return jnp.maximum(turned - (ankle_reach(gait, torque_limit, lateral) - used), 0)
