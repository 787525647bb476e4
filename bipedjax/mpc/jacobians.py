"""First derivatives of a plan's constraints, by hand.

They are with respect to speeds and headings, since each end velocity depends on one of each.
Changes are pushed forward to the constraints, and forces are pulled back, many columns at a time.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from bipedjax.mpc.horizon import Evaluation, Horizon
from bipedjax.mpc.lanes import hold, shift, total

Directions = Float[Array, "columns horizon lanes"]
Vectors = Float[Array, "2 columns horizon lanes"]


class Jacobians(NamedTuple):
    """Derivatives at one plan, each with an axis for the columns."""

    forward: Vectors  # end velocity by speed
    around: Vectors  # end velocity by heading
    carried: Directions  # forward start velocity by the previous speed
    mixed: Directions  # forward start velocity by turn
    ground: Float[Array, "2 3 1 horizon lanes"]  # height, half-width and clearance by foothold
    mixing: Float[Array, "2 4 1 1 lanes"]  # the pendulum's rows by start and end velocity
    on_feet: Vectors  # the slope cost by foothold
    on_com: Float[Array, "2 1 1 lanes"]  # the goal cost by the final CoM


def jacobians_at(horizon: Horizon, at: Evaluation) -> Jacobians:
    vx, vy = at.motion.velocity
    height, scale, clearance = jnp.unstack(at.ground.gradient, axis=1)
    xx, xy, yy = (layers[0] for layers in at.ground.second)
    steeper = jnp.stack([xx * height[0] + xy * height[1], xy * height[0] + yy * height[1]])
    return Jacobians(
        forward=at.motion.forward[:, None],
        around=jnp.stack([-vy, vx])[:, None],
        carried=at.motion.turning[:1],
        mixed=at.motion.entry[1:],
        ground=jnp.stack([height, horizon.spread[None] * scale, clearance], 1)[:, :, None],
        mixing=horizon.mixing[:, :, None, None],
        on_feet=hold(2 * horizon.weights.slope[None, None] * steeper)[:, None],
        on_com=(2 * horizon.weights.goal[None] * at.motion.miss)[:, None, None],
    )


def push_points(
    horizon: Horizon, jacobians: Jacobians, speed: Directions, heading: Directions
) -> tuple[Vectors, Vectors, Array]:
    """The changes of the end velocities, the footholds and the final CoM."""
    velocity = hold(jacobians.forward * speed[None] + jacobians.around * heading[None])
    points = hold(
        total(velocity[:, :, j, None] * lever[None, None] for j, lever in enumerate(horizon.lever))
    )
    return velocity, points[:, :, :-1], points[:, :, -1:]


def push(jacobians: Jacobians, speed: Any, heading: Any, feet: Vectors) -> list[Directions]:
    """The change of each row, given those of the speeds, headings and footholds."""
    turn = heading - shift(heading, 1)
    entry = jacobians.carried * shift(speed, 1) + jacobians.mixed * turn
    height, half_width, clearance = hold(total(jacobians.ground * feet[:, None]))
    rise = height - shift(height, 1)
    pendulum = [start * entry + end * speed for start, end in zip(*jacobians.mixing, strict=True)]
    return [speed, turn, *pendulum, half_width + rise, half_width - rise, clearance]


def pull_pendulum(
    jacobians: Jacobians, rows: Sequence[Directions]
) -> tuple[Directions, Directions]:
    """The forces of the rows LEAD to FALLING on each step's start and end velocity."""
    start, end = (total(m * row for m, row in zip(s, rows, strict=True)) for s in jacobians.mixing)
    return hold(start), end


def pull_ground(jacobians: Jacobians, rows: Sequence[Directions]) -> tuple[Directions, Vectors]:
    """The forces of the rows UP to CLEAR on each foothold's height, and on its position."""
    up, down, clear = rows
    pressure = hold(up - down)
    pressure -= shift(pressure, -1)
    height, half_width, clearance = jnp.unstack(jacobians.ground, axis=1)
    return pressure, height * pressure[None] + half_width * (up + down)[None] + clearance * clear[
        None
    ]


def pull_points(horizon: Horizon, on_feet: Vectors, on_com: Array) -> Vectors:
    """The forces on each end velocity."""
    on_feet = hold(on_feet)
    points = [on_feet[:, :, i, None] for i in range(on_feet.shape[2])] + [on_com]
    return hold(total(force * horizon.lever[None, None, :, i] for i, force in enumerate(points)))
