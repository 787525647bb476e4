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
    planted_damping: Float[Array, ""] = _gain(30)  # 1/s
    spring_damping: Float[Array, "6"] = _gain(0, 0, 0, 8, 0, 0)
    clearance: Float[Array, ""] = _gain(0.13)  # m
    landing_speed: Float[Array, ""] = _gain(0.4)  # m/s
    reach_speed: Float[Array, ""] = _gain(0.8)  # m/s
    landing_time: Float[Array, ""] = _gain(0.95)
    arrive: Float[Array, ""] = _gain(0.82)
    apex: Float[Array, ""] = _gain(0.55)
    transfer: Float[Array, ""] = _gain(0.02)  # s
    preload: Float[Array, ""] = _gain(20)  # N
    follow: Float[Array, ""] = _gain(1)
    flywheel: Float[Array, "3"] = _gain(0.3, 30, 0.5)
    predict: Float[Array, "2"] = _gain(1, 1)
    roll: Float[Array, "2"] = _gain(1.5, 0.025)
    collocation: Float[Array, ""] = _gain(0.42)
    friction: Float[Array, ""] = _gain(0.65)
    scuff: Float[Array, "3"] = _gain(0.05, 0.8, 0.5)
    twist: Float[Array, "2"] = _gain(0.07, 1)
    relax: Float[Array, ""] = _gain(2)
    hold: Float[Array, "4"] = _gain(0, 0, 0, 0)
    gap: Float[Array, "2"] = _gain(0.11, 0.55)
    timing: Float[Array, "3"] = _gain(0, 0.015, 0)
