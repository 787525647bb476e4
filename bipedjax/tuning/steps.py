"""What the fitted model knows of a step. The pendulum's records and Digit's give it alike."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from bipedjax.algebra import length
from bipedjax.lipm.gait import flow
from bipedjax.navigation.setup import Setup
from bipedjax.navigation.slope_avoidance import SAFE_SLOPE
from bipedjax.sim.records import Record
from bipedjax.sim.scan import ground_axis
from bipedjax.terrain.ground import Ground

HALF_SOLE = 0.1  # m, over which the ground's slope and curvature under a foot are taken
_SLOPE = slice(5, 7)  # a situation's columns for the gradient, in units of 0.2
USUAL_GAIN = 2000.0, 600.0  # N m/m and N m s/m


class Steps(NamedTuple):
    """A table of steps that were walked, one in each row."""

    situation: Any  # see `situations`
    gain: Any  # see `relative_gain`
    measured: Any  # mean squared torque in N² m², `error` and `error_momentum`
    fault: Any  # it failed its route in a way that the pendulum cannot

    @staticmethod
    def join(tables: list["Steps"]) -> "Steps":
        return Steps(*map(np.concatenate, zip(*tables, strict=True)))


def relative_gain(setup: Setup) -> Float[Array, "2"]:
    """Logarithms of the torque law's damping, and of its stiffness over that."""
    stiffness, damping = jnp.log(setup.metric.gain / np.array(USUAL_GAIN, setup.delta.dtype))
    return jnp.where(setup.method.torque, jnp.stack([damping, stiffness - damping]), 0)


@jax.jit
def situations(setup: Setup, ground: Ground, records: Record) -> Float[Array, "trials steps n"]:
    """Each step's pace, turn and true ground, and the last step's, as numbers of order one."""
    return jax.vmap(_situation, (None, ground_axis(ground), 0))(setup, ground, records)


def steepness(situation: Float[Array, "*axes n"]) -> Float[Array, " *axes"]:
    """By how many tenths the true gradient under the stance foot is over a harmless one."""
    return jnp.maximum(0.2 * length(situation[..., _SLOPE]) - SAFE_SLOPE, 0) / 0.1


def _situation(setup: Setup, ground: Ground, records: Record) -> Float[Array, "steps n"]:
    gait, entry = setup.gait, records.reference[:, 1]
    speed = flow(gait.omega, records.reference, gait.duration)[:, 1]
    turn = jnp.sin(records.heading - _earlier(records.heading)) / gait.max_turn
    side = ((-1) ** np.arange(len(speed))).astype(speed.dtype)  # the feet always alternate
    landing = jnp.where(records.landed[:, None], records.foothold[:, :2], records.com)
    cos, sin = jnp.cos(records.heading), jnp.sin(records.heading)
    axes = jnp.stack([jnp.stack([cos, sin], -1), side[:, None] * jnp.stack([-sin, cos], -1)], 1)

    # The landing, then the stance sole's centre, its front and one side, its back and the other.
    stance = _earlier(landing)[:, None]
    points = [landing[:, None], stance, stance + HALF_SOLE * axes, stance - HALF_SOLE * axes]
    points = jnp.concatenate(points, 1)
    true = jax.vmap(jax.vmap(ground.height))(points)
    unmapped = true - jax.vmap(jax.vmap(setup.terrain_map.mean))(points)
    slope, felt = ((h[:, 2:4] - h[:, 4:]) / (2 * HALF_SOLE) for h in (true, unmapped))
    stride = jnp.sum(axes * (landing[:, None] - stance), -1)
    # Most of Digit's effort follows a foot that met the ground earlier or later than it was aimed.
    surprise = (unmapped[:, 0] - unmapped[:, 1] - jnp.sum(felt * stride, -1)) / 0.02
    now = jnp.column_stack(
        [
            records.standing.astype(speed.dtype),
            (entry + speed - 1) / 0.4,
            (speed - entry) / 0.2,
            side * turn,
            records.height_change / 0.05,
            slope / 0.2,
            (true[:, 2:4] + true[:, 4:] - 2 * true[:, 1:2]) / 0.01,
            surprise,
        ]
    )
    return jnp.column_stack([now, _earlier(now), _earlier(_earlier(surprise))])


def _earlier(values: Array) -> Array:
    return jnp.concatenate([values[:1], values[:-1]])
