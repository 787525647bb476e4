"""The whole-body controller's gains."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float


def _gain(*values: float) -> Array:
    default = values if len(values) > 1 else values[0]
    return eqx.field(default=default, converter=lambda value: jnp.asarray(value, float))  # pyright: ignore


class Gains(eqx.Module):
    """Pairs are (stiffness, damping) of an acceleration task, in 1/s² and 1/s."""

    swing: Float[Array, "2"] = _gain(400, 40)
    swing_attitude: Float[Array, "2"] = _gain(30, 0.5)  # N m/rad and N m s/rad, applied directly
    torso: Float[Array, "2"] = _gain(150, 20)
    height: Float[Array, "2"] = _gain(100, 15)
    planted_damping: Float[Array, ""] = _gain(0)  # 1/s
    spring_damping: Float[Array, "6"] = _gain(0, 0, 0, 15, 0, 0)
    clearance: Float[Array, ""] = _gain(0.10)  # m
    landing_speed: Float[Array, ""] = _gain(0.4)  # m/s
    reach_speed: Float[Array, ""] = _gain(0.8)  # m/s
    landing_time: Float[Array, ""] = _gain(0.95)
    arrive: Float[Array, ""] = _gain(0.88)
    apex: Float[Array, ""] = _gain(0.52)
    transfer: Float[Array, ""] = _gain(0.02)  # s
    preload: Float[Array, ""] = _gain(20)  # N
    follow: Float[Array, ""] = _gain(1)
    flywheel: Float[Array, "3"] = _gain(0, 40, 1)
    predict: Float[Array, "2"] = _gain(0, 1)
    roll: Float[Array, "2"] = _gain(0, 0.02)
    collocation: Float[Array, ""] = _gain(0.35)
