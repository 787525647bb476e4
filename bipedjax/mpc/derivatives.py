"""The Lagrangian's first and second derivatives, by hand.

They are with respect to speeds and headings, since each end velocity depends on one of each.
Changes are pushed forward to the constraints, and forces are pulled back, many columns at a time.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from bipedjax.mpc.batching import hold, shift, total
from bipedjax.mpc.horizon import (
    CLEAR,
    DOWN,
    LEAD,
    UP,
    Evaluation,
    Horizon,
    Rows,
    speed_weights,
)

Directions = Float[Array, "columns horizon batch"]
Vectors = Float[Array, "2 columns horizon batch"]


class Jacobians(NamedTuple):
    """Derivatives at one plan, each with an axis for the columns."""

    forward: Vectors  # end velocity by speed
    around: Vectors  # end velocity by heading
    carried: Directions  # forward start velocity by the previous speed
    mixed: Directions  # forward start velocity by turn
    ground: Float[Array, "2 3 1 horizon batch"]  # height, half-width and clearance by foothold
    mixing: Float[Array, "2 4 1 1 batch"]  # the pendulum's rows by start and end velocity
    on_feet: Vectors  # the slope cost by foothold
    on_com: Float[Array, "2 1 1 batch"]  # the goal cost by the final CoM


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
    on_feet = height * pressure[None] + half_width * (up + down)[None] + clearance * clear[None]
    return pressure, on_feet


def pull_points(horizon: Horizon, on_feet: Vectors, on_com: Array) -> Vectors:
    """The forces on each end velocity."""
    on_feet = hold(on_feet)
    points = [on_feet[:, :, i, None] for i in range(on_feet.shape[2])] + [on_com]
    return hold(total(force * horizon.lever[None, None, :, i] for i, force in enumerate(points)))


class Curvature(NamedTuple):
    """Each is the second derivative by the variables named."""

    bend: Float[Array, "3 1 horizon batch"]  # a foothold's xx, xy and yy
    arc: Directions  # heading twice: turning swings a velocity round an arc
    twist: Directions  # speed and heading
    entry: tuple[Directions, Directions] | None  # turn twice; turn and the previous speed


def positive_curvature(
    horizon: Horizon, at: Evaluation, jacobians: Jacobians, multipliers: Rows
) -> Curvature:
    """As much of the curvature as keeps the model convex, for the search."""
    (xx, xy, yy), arc, twist = _main_terms(horizon, at, jacobians, multipliers)
    mean, skew = (xx + yy) / 2, (xx - yy) / 2
    spread = jnp.sqrt(skew**2 + xy**2) + 1e-9
    high, low = jnp.maximum(mean + spread, 0), jnp.maximum(mean - spread, 0)
    mean, share = (high + low) / 2, (high - low) / (2 * spread)
    bend = jnp.stack([mean + share * skew, share * xy, mean - share * skew])

    # The turn cost gives even the smoothest change of headings this much stiffness.
    steps = multipliers.shape[1]
    arc, least = jnp.maximum(arc, 0), 2 * horizon.weights.turn[None, None] / steps**2
    room = 0.8 * jnp.sqrt(2 * speed_weights(horizon)[None] * (arc + least))
    return Curvature(hold(bend)[:, None], hold(arc), hold(jnp.clip(twist, -room, room)), None)


def exact_curvature(
    horizon: Horizon, at: Evaluation, jacobians: Jacobians, multipliers: Rows
) -> Curvature:
    """All of it, for derivatives of the solution. The map must be sampled to third order."""
    main, arc, twist = _main_terms(horizon, at, jacobians, multipliers)
    x, y = 2 * horizon.weights.slope[None, None] * at.ground.gradient[:, 0]
    half_width, third = (multipliers[UP] + multipliers[DOWN]) * horizon.spread, at.ground.third
    bend = [
        main[i]
        + x * third[i]
        + y * third[i + 1]
        + half_width * scale
        + multipliers[CLEAR] * clearance
        for i, (_, scale, clearance) in enumerate(at.ground.second)
    ]
    on_entry, _ = pull_pendulum(jacobians, list(multipliers[LEAD:UP, None]))
    entry = -on_entry * at.motion.entry[:1], -on_entry * at.motion.turning[1:]
    return Curvature(hold(jnp.stack(bend))[:, None], hold(arc), hold(twist), entry)


def _main_terms(
    horizon: Horizon, at: Evaluation, jacobians: Jacobians, multipliers: Rows
) -> tuple[list[Array], Directions, Directions]:
    xx, xy, yy = (layers[0] for layers in at.ground.second)
    weight = 2 * horizon.weights.slope[None]
    pressure, on_feet = pull_ground(jacobians, list(multipliers[UP:, None]))
    bend = [
        weight * (xx**2 + xy**2) + pressure[0] * xx,
        weight * xy * (xx + yy) + pressure[0] * xy,
        weight * (xy**2 + yy**2) + pressure[0] * yy,
    ]
    force = pull_points(horizon, jacobians.on_feet + on_feet, jacobians.on_com)
    cos, sin = jacobians.forward
    return bend, -total(force * at.motion.velocity[:, None]), force[1] * cos - force[0] * sin


def local_model(
    horizon: Horizon,
    at: Evaluation,
    jacobians: Jacobians,
    curvature: Curvature,
    forces: Rows,
    stiffness: Rows,
    damping: Float[Array, " batch"],
) -> Float[Array, "n+1 n batch"]:
    """The columns of the Hessian by speeds and headings, and then the gradient."""
    steps, weights = forces.shape[1], horizon.weights
    unit = np.eye(2 * steps + 1, dtype=forces.dtype)[:, :, None]
    speed, heading, last = unit[:, :steps], unit[:, steps:-1], unit[:, -1:]

    # Push a unit change of each variable forward.
    forward, around, lever = jacobians.forward[:, 0], jacobians.around[:, 0], horizon.lever
    velocity = jnp.concatenate([forward, around, jnp.zeros_like(around[:, :1])], 1)
    points = velocity[:, :, None] * jnp.concatenate([lever, lever, lever[:1]])[None]
    feet, com = points[:, :, :-1], points[:, :, -1:]
    changes = push(jacobians, speed, heading, feet)
    turn = changes[1]

    # Pull back the forces that answer it; in the last column, those that act already.
    rows = [
        k[None] * change + last * force[None]
        for k, change, force in zip(stiffness, changes, forces, strict=True)
    ]
    on_feet = pull_ground(jacobians, rows[UP:])[1] + last[None] * jacobians.on_feet
    on_feet += curvature.bend[:2] * feet[:1] + curvature.bend[1:] * feet[1:]
    on_com = 2 * weights.goal[None, None, None] * com + last[None] * jacobians.on_com
    on_velocity = pull_points(horizon, on_feet, on_com)
    on_entry, on_speed = pull_pendulum(jacobians, rows[LEAD:UP])
    on_speed += rows[0] + 2 * speed_weights(horizon)[None] * (speed + last * at.rows[:1])
    on_turn = rows[1] + 2 * weights.turn[None, None] * (turn + last * at.rows[1:2])
    on_turn += jacobians.mixed * on_entry
    on_previous = jacobians.carried * on_entry
    if curvature.entry is not None:
        twice, across = curvature.entry
        on_turn += twice * turn + across * shift(speed, 1)
        on_previous += across * turn

    on_turn, damping = hold(on_turn), damping[None, None]
    final = np.eye(steps, dtype=forces.dtype)[None, -1, :, None]
    error = heading + last * at.motion.heading_error[None, None]
    on_heading = on_turn - shift(on_turn, -1) + 2 * weights.heading[None, None] * final * error
    on_heading += total(on_velocity * jacobians.around)
    on_heading += (damping + curvature.arc) * heading + curvature.twist * speed
    on_speed += shift(hold(on_previous), -1) + total(on_velocity * jacobians.forward)
    on_speed += damping * speed + curvature.twist * heading
    return jnp.concatenate([hold(on_speed), hold(on_heading)], 1)
