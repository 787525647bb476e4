"""Capturability: the room that a foothold needs, if the robot may be anywhere in its tubes."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from bipedjax.lipm.gait import Gait
from bipedjax.tube.lateral import ROLL_LIMIT


def ankle_reach(gait: Gait, torque_limit: Float[Array, ""]) -> Float[Array, "2"]:
    """How far the ankle moves the centre of pressure, (forward, left), m.

    It can keep an error of the capture point that is no larger from growing.
    """
    return jnp.stack([torque_limit / gait.weight, ROLL_LIMIT])
