"""Steer off a steep face that the soles have found, and go round one that it slid down.

Above a gradient of about 0.55 the downhill foot runs out of friction and of ankle roll. Crossing
such a face is far safer than walking along it, so a sideways gradient counts for more.

On a long gradient over about 0.6, friction cannot speed the robot up again. A sparse survey
flattens such a face, so the route may lead up it, and the robot would try it for ever.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from bipedjax.algebra import length, unit
from bipedjax.lipm.command import Command
from bipedjax.lipm.gait import Gait, Step, rotation
from bipedjax.terrain.map import TerrainMap
from bipedjax.terrain.online import Proprioception
from bipedjax.terrain.traversability import STEP_LENGTH

_ANGLES = np.linspace(-1, 1, 9)  # rad, from the heading
_STEPS = np.arange(1, 5)  # the soles say nothing of ground further on
SAFE_SLOPE = 0.3
_FORWARD_SHARE = 0.7
_SOFTNESS = 0.1  # rad², of the choice between angles
_WIDEST = 1.1  # rad; a larger bearing would begin a turn on the spot
_LOST = 0.2  # m by which recent steps fell short, that count as sliding back
_FADING = 0.7  # of that sum, in each step
_UPHILL = 0.25  # gradient along the heading; a step that falls short on less was only pushed
_AHEAD = 0.6  # m, from the foot to the middle of the ground to avoid
_RADIUS, _GROWTH = 0.7, 0.3  # m, of that ground; and more for each further slide beside it
_NOTICED = 1.0  # m from its rim


def slope_avoidance(
    gait: Gait,
    terrain_map: TerrainMap,
    proprioception: Proprioception,
    step: Step,
    foot: Float[Array, "2"],
    bearing: Float[Array, ""],
    weight: Float[Array, ""],
) -> Float[Array, ""]:
    """The angle to add to the wanted `bearing`. It is zero where nothing ahead is steep."""
    angles, steps = jnp.asarray(_ANGLES, foot.dtype), jnp.asarray(_STEPS, foot.dtype)[None]
    turns = jnp.clip(angles[:, None], -gait.max_turn * steps, gait.max_turn * steps)
    forward, left = jnp.unstack(jax.vmap(jax.vmap(rotation))(step.heading + turns), axis=-1)
    half = step.side * gait.width / 2
    middle = foot - half * rotation(step.heading)[:, 1]
    sides = half * jnp.asarray((-1.0) ** _STEPS, foot.dtype)[None, :, None]
    footholds = middle[None, None] + STEP_LENGTH * jnp.cumsum(forward, 1) + sides * left

    slopes = proprioception.predict(terrain_map, footholds.reshape(-1, 2))[1].reshape(
        footholds.shape
    )
    squared = jnp.sum(slopes * left, -1) ** 2 + _FORWARD_SHARE * jnp.sum(slopes * forward, -1) ** 2
    hazard = jnp.sum(jnp.maximum(jnp.sqrt(squared + 1e-9) - SAFE_SLOPE, 0) ** 2, 1)

    def choice(cost: Array) -> Array:
        return jnp.sum(jax.nn.softmax(-cost / _SOFTNESS) * angles)

    detour = (angles - bearing) ** 2
    # Doubled, because the MPC takes only part of a turn in each step.
    return jnp.clip(2 * (choice(detour + weight * hazard) - choice(detour)), -_WIDEST, _WIDEST)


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
    slip: SlipRecovery, com: Float[Array, "2"], desired: Float[Array, "2"], goal: Float[Array, "2"]
) -> Float[Array, "2"]:
    """The unit vector `desired`, or the tangent to the disc if `desired` leads into it."""
    to_centre = slip.centre - com
    distance, towards = length(to_centre), unit(to_centre)
    radius = jnp.minimum(slip.radius, length(goal - slip.centre) - 0.2)
    sine = jnp.clip(radius / distance, 0, 0.999)
    cosine = jnp.sqrt(1 - sine**2)
    near = distance < jnp.minimum(radius + _NOTICED, length(goal - com))
    blocked = (radius > 0) & near & (jnp.sum(desired * towards) > cosine)
    tangent = cosine * towards + slip.side * sine * jnp.stack([-towards[1], towards[0]])
    return jnp.where(blocked, tangent, desired)
