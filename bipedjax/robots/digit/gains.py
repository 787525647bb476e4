"""The whole-body controller's gains, as traced arrays."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from bipedjax.tube.lateral import ROLL_GAIN


def _gain(default: float | tuple) -> Array:
    return eqx.field(default=default, converter=lambda value: jnp.asarray(value, float))


class Gains(eqx.Module):
    """Pairs are (stiffness, damping): of an acceleration, in 1/s² and 1/s, unless stated."""

    swing: Float[Array, "2"] = _gain((280, 34))
    # N m/rad and N m s/rad, about the foot's (roll, pitch) axes. It is ten times lighter in roll.
    swing_attitude: Float[Array, "2 2"] = _gain(((10, 30), (0.1, 0.5)))
    torso: Float[Array, "2"] = _gain((150, 20))
    height: Float[Array, "2"] = _gain((100, 15))
    planted_damping: Float[Array, ""] = _gain(48)  # 1/s
    # On two feet the legs close a loop, and from about 45 the published model rings until it falls.
    standing_damping: Float[Array, ""] = _gain(36)
    # N m s/rad, at a loaded knee. Over 15 ms late it feeds the ringing, so it must stay this weak.
    spring_damping: Float[Array, ""] = _gain(2)
    rocking_damping: Float[Array, "2"] = _gain((0.3, 1.5))  # N m s/rad, the same if planted
    ankle_roll: Float[Array, ""] = _gain(ROLL_GAIN)
    # How much the torso's pitch serves the CoM's velocity, in 1/(kg m²), and how fast, in 1/s.
    counter_swing: Float[Array, "2"] = _gain((0.3, 42))
