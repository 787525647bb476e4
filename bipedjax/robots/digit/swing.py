"""The path of a foot in the air: cubics planned afresh in each period, as their ends move."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from bipedjax.lipm.gait import TICK

CLEARANCE = 0.12  # m, above the highest ground expected
# Shares of the step at which the foot is highest, is over its foothold, and meets the ground.
APEX, ARRIVAL, TOUCHDOWN = 0.5, 0.8, 0.97
LANDING_SPEED = 0.4  # m/s, onto ground that the map shows
# Where it does not, the foot feels for the ground, at this many m/s and aiming this many m low. An
# early foot only waits, but while one is late the body falls on, past the place chosen for it.
FEELING_SPEED, FEELING_DEPTH = 0.7, 0.02
SHORTEST_PLAN = 0.035  # s; a cubic over less would be stiffer than the control period allows


def swing_acceleration(
    duration: Float[Array, ""],
    feet: Float[Array, "2 2 4"],
    landing: Float[Array, "4"],
    apex: Float[Array, ""],
    timing: Float[Array, "3"],
    time: Float[Array, ""],
    speed: float,
) -> Float[Array, "2 4"]:
    """For each foot's wanted (value, rate) of (x, y, z, yaw), were it the one that swings.

    `timing` holds the shares of the step at which it sets off, is highest, and arrives. It meets
    the ground at `speed`, m/s.
    """
    to_departure, to_apex, to_arrival, to_ground = jnp.append(timing, TOUCHDOWN) * duration - time
    rising = to_apex > SHORTEST_PLAN / 2
    spans = jnp.stack([to_arrival, to_arrival, jnp.where(rising, to_apex, to_ground), to_arrival])
    spans = jnp.maximum(spans, SHORTEST_PLAN)
    below = landing[2] - speed * (spans[2] - to_ground)
    end_rate = jnp.zeros_like(landing).at[2].set(jnp.where(rising, 0, -speed))
    moving = cubic(feet, landing.at[2].set(jnp.where(rising, apex, below)), end_rate, spans)
    return jnp.where((to_departure > 0) & (jnp.arange(4) != 2), 0, moving)


def cubic(state: Array, end: Array, end_rate: Array, span: Array) -> Array:
    """First acceleration of the cubic from (value, rate) that arrives after `span`."""
    return 6 * (end - state[0]) / span**2 - (4 * state[1] + 2 * end_rate) / span


def integrate(state: Array, acceleration: Array) -> Array:
    """(value, rate) one control period later."""
    rate = state[1] + TICK * acceleration
    return jnp.stack([state[0] + TICK * (state[1] + rate) / 2, rate])
