"""Going round a slope that the robot has tried to climb, and slid back from.

On a long gradient over about 0.6, friction cannot speed the robot up again. A sparse survey
flattens such a face, so the route may lead up it, and the robot would try it for ever.
"""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from bipedjax.algebra import length, unit
from bipedjax.lipm.command import Command
from bipedjax.lipm.gait import rotation

_LOST = 0.2  # m by which recent steps fell short, that count as sliding back
_FADING = 0.7  # of that sum, in each step
_UPHILL = 0.25  # gradient along the heading; a step that falls short on less was only pushed
_AHEAD = 0.6  # m, from the foot to the middle of the ground to avoid
_RADIUS, _GROWTH = 0.7, 0.3  # m, of that ground; and more for each further slide beside it
_NOTICED = 1.0  # m from its rim


class SlipRecovery(eqx.Module):
    """The last slope that turned the robot back, as a disc."""

    centre: Float[Array, "2"]  # m
    radius: Float[Array, ""]  # m; zero before the first
    side: Float[Array, ""]  # +1 to go left of it
    lost: Float[Array, ""]  # m, fading sum of the shortfalls since


def no_slip(dtype: jnp.dtype) -> SlipRecovery:
    zero = jnp.zeros((), dtype)
    return SlipRecovery(jnp.zeros(2, dtype), zero, zero + 1, zero)


def note_landing(slip: SlipRecovery, command: Command, foot: Float[Array, "3"]) -> SlipRecovery:
    """`foot` is where the step of `command` landed."""
    forward, left = rotation(command.following.heading).T
    shortfall = jnp.sum(forward * (command.foothold - foot)[:2])
    uphill = jnp.sum(forward * command.slope) > _UPHILL
    sliding = slip.lost > _LOST / 2  # by now the foot may be aimed at the level ground below
    lost = _FADING * slip.lost + jnp.where(uphill | sliding, shortfall, 0)
    slid = lost > _LOST
    # Changing sides at a second slide would lead back to the first.
    again = length(foot[:2] - slip.centre) < 1.5 * slip.radius
    downhill = jnp.where(jnp.sum(left * command.slope) > 0, -1, 1)
    return SlipRecovery(
        centre=jnp.where(slid, foot[:2] + _AHEAD * forward, slip.centre),
        radius=jnp.where(slid, jnp.where(again, slip.radius + _GROWTH, _RADIUS), slip.radius),
        side=jnp.where(slid & ~again, downhill, slip.side),
        lost=jnp.where(slid, -2 * _LOST, lost),  # the robot needs a few steps to turn away
    )


def go_round(
    slip: SlipRecovery, com: Float[Array, "2"], way: Float[Array, "2"], goal: Float[Array, "2"]
) -> Float[Array, "2"]:
    """The unit vector `way`, or the tangent to the disc if `way` leads into it."""
    to_centre = slip.centre - com
    distance, towards = length(to_centre), unit(to_centre)
    radius = jnp.minimum(slip.radius, length(goal - slip.centre) - 0.2)
    sine = jnp.clip(radius / distance, 0, 0.999)
    cosine = jnp.sqrt(1 - sine**2)
    near = distance < jnp.minimum(radius + _NOTICED, length(goal - com))
    blocked = (radius > 0) & near & (jnp.sum(way * towards) > cosine)
    tangent = cosine * towards + slip.side * sine * jnp.stack([-towards[1], towards[0]])
    return jnp.where(blocked, tangent, way)
