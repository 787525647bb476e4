"""A cost on the map that the feet update, and the swerve that it asks for.

A sparse survey flattens steep faces, so the route may lead onto one. Above a gradient of about
0.55 the downhill foot runs out of friction and of ankle roll, and above 0.6 the robot slides back.
Ground costs the square of the gradient that the feet expect there, beyond a safe one. The soles'
tilt tells of the next few steps. A slide tells that the face goes on, and is remembered for longer.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from bipedjax.lipm.command import Command
from bipedjax.lipm.gait import Gait, Step, rotation
from bipedjax.terrain.map import TerrainMap
from bipedjax.terrain.online import Proprioception
from bipedjax.terrain.traversability import STEP_LENGTH

_ANGLES = np.linspace(-1, 1, 9)  # rad, from the heading
_STEPS = np.arange(1, 5)  # the soles say nothing of ground further on
SAFE_SLOPE = 0.3
_FORWARD_SHARE = 0.7  # crossing a face is far safer than walking along it
_SOFTNESS = 0.1  # rad², of the choice between angles
_WIDEST = 1.1  # rad; a larger bearing would begin a turn on the spot
_SLIDES = 6  # remembered
_USUAL_MISS = 0.04  # m by which any step may fall short
_AHEAD, _RADIUS = 0.5, 0.45  # m from a foot that slid to the middle of its face; that face's size
_PER_METRE = 3.0  # gradient that a metre of slide adds there


class Slides(eqx.Module):
    """The faces that turned the robot back the furthest."""

    places: Float[Array, "slides 2"]  # m
    lengths: Float[Array, " slides"]  # m

    def add(self, command: Command, foot: Float[Array, "3"]) -> "Slides":
        """`foot` is where the step of `command` landed. Only a miss on a climb is a slide."""
        forward = rotation(command.following.heading)[:, 0]
        uphill = jnp.sum(forward * command.slope) > SAFE_SLOPE
        slid = uphill * (jnp.sum(forward * (command.foothold - foot)[:2]) - _USUAL_MISS)
        replaced = (jnp.arange(_SLIDES) == jnp.argmin(self.lengths)) & (slid > 0)
        place = foot[:2] + _AHEAD * forward
        return Slides(
            jnp.where(replaced[:, None], place[None], self.places),
            jnp.where(replaced, slid, self.lengths),
        )

    def steepening(self, points: Float[Array, "n 2"]) -> Float[Array, " n"]:
        squared = jnp.sum((points[:, None] - self.places[None]) ** 2, -1)
        return _PER_METRE * jnp.sum(self.lengths[None] * jnp.exp(-squared / (2 * _RADIUS**2)), 1)


def no_slides(dtype: jnp.dtype) -> Slides:
    return Slides(jnp.zeros((_SLIDES, 2), dtype), jnp.zeros(_SLIDES, dtype))


def swerve(
    gait: Gait,
    terrain_map: TerrainMap,
    proprioception: Proprioception,
    slides: Slides,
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

    points = footholds.reshape(-1, 2)
    slopes = proprioception.predict(terrain_map, points)[1].reshape(footholds.shape)
    squared = jnp.sum(slopes * left, -1) ** 2 + _FORWARD_SHARE * jnp.sum(slopes * forward, -1) ** 2
    steepness = jnp.sqrt(squared + 1e-9) + slides.steepening(points).reshape(squared.shape)
    hazard = jnp.sum(jnp.maximum(steepness - SAFE_SLOPE, 0) ** 2, 1)

    def choice(cost: Array) -> Array:
        return jnp.sum(jax.nn.softmax(-cost / _SOFTNESS) * angles)

    detour = (angles - bearing) ** 2
    # Doubled, because the MPC takes only part of a turn in each step.
    return jnp.clip(2 * (choice(detour + weight * hazard) - choice(detour)), -_WIDEST, _WIDEST)
