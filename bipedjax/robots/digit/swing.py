"""The path of a foot in the air: cubics planned afresh in each period, as their ends move."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from bipedjax.algebra import length
from bipedjax.lipm.gait import TICK

CLEARANCE = 0.12  # m, above the highest ground expected
# Shares of the step at which the foot is highest, is over its foothold, and meets the ground.
APEX, ARRIVAL, TOUCHDOWN = 0.55, 0.84, 0.97
LANDING_SPEED = 0.4  # m/s
FEELING_SPEED, FEELING_DEPTH = 0.7, 0.02  # m/s, and m aimed low, of a foot that feels for ground
# It feels not at all at the first of each pair, and fully at the second.
FEELING_MISSES = 0.008, 0.014  # m, by which the last feet missed their heights
FEELING_SLOPES = 0.5, 0.3
SHORTEST_PLAN = 0.035  # s; a cubic over less would be stiffer than the control period allows


def descent(miss: Float[Array, ""], slope: Float[Array, "2"]) -> tuple[Array, Array]:
    """How fast a foot should meet the ground, m/s, and how low it should aim, m.

    While a foot is late the body falls on, past the place chosen for it. So where heights are
    hard to foresee, the foot feels for the ground. That jolts the robot, and on a steep slope it
    sets the foot sliding.
    """
    feeling = _share(miss, *FEELING_MISSES) * _share(length(slope), *FEELING_SLOPES)
    return LANDING_SPEED + feeling * (FEELING_SPEED - LANDING_SPEED), feeling * FEELING_DEPTH


def _share(value: Array, none: float, full: float) -> Array:
    return jnp.clip((value - none) / (full - none), 0, 1)


def swing_acceleration(
    duration: Float[Array, ""],
    feet: Float[Array, "2 2 4"],
    landing: Float[Array, "4"],
    apex: Float[Array, ""],
    timing: Float[Array, "3"],
    time: Float[Array, ""],
    speed: Float[Array, ""] | float,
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
