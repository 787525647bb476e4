"""The whole-body controller's gains, as traced arrays."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float


def _gain(default: float | tuple[float, ...]) -> Array:
    return eqx.field(default=default, converter=lambda value: jnp.asarray(value, float))


class Gains(eqx.Module):
    """Pairs are (stiffness, damping): of an acceleration, in 1/s² and 1/s, unless stated."""

    swing: Float[Array, "2"] = _gain((400, 40))
    swing_attitude: Float[Array, "2 2"] = _gain(((10, 30), (0.1, 0.5)))  # N m/rad and N m s/rad
    torso: Float[Array, "2"] = _gain((150, 20))
    height: Float[Array, "2"] = _gain((100, 15))
    planted_damping: Float[Array, ""] = _gain(30)  # 1/s
    spring_damping: Float[Array, ""] = _gain(8)  # N m s/rad, at a loaded knee
    rocking_damping: Float[Array, "2"] = _gain((0.3, 1.5))  # N m s/rad, on a planted foot
    ankle_roll: Float[Array, ""] = _gain(1.5)  # pressure shift per sideways capture point error
    share: Array = _gain(1)
    drag: Array = _gain(1)
    friction: Array = _gain(0.65)
    tilt: Array = _gain(1)
    transfer: Array = _gain(0.02)
    lead: Array = _gain(0.0)
    # How much the torso's pitch serves the CoM's velocity, in 1/(kg m²), and how fast, in 1/s.
    counter_swing: Float[Array, "2"] = _gain((0.3, 30))
