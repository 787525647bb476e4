"""The gradient of the augmented Lagrangian, scaled by a positive model of its curvature.

Derivatives are with respect to speeds and headings, since each end velocity depends on one of
each. They are written by hand, as a push of changes forward to the constraints and a pull of forces
back to the plan, on arrays of shape (columns, horizon, lanes).
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from bipedjax.planning.horizon import Evaluation, Horizon, Plan, Rows, speed_weights
from bipedjax.planning.lanes import hold, shift, total

Columns = Float[Array, "columns horizon lanes"]
Points = Float[Array, "2 columns horizon+1 lanes"]  # the footholds, then the final CoM


class _Slopes(NamedTuple):
    """First derivatives at the current plan, each with an axis for the columns."""

    forward: Float[Array, "2 1 horizon lanes"]  # end velocity by speed
    around: Float[Array, "2 1 horizon lanes"]  # end velocity by heading
    carried: Float[Array, "1 horizon lanes"]  # start velocity by the previous speed
    mixed: Float[Array, "1 horizon lanes"]  # start velocity by turn
    ground: Float[Array, "2 3 1 horizon lanes"]  # height, half-width and clearance by foothold
    mixing: Float[Array, "2 4 1 1 lanes"]


def descend(
    horizon: Horizon,
    at: Evaluation,
    multipliers: Rows,
    forces: Rows,
    stiffness: Rows,
    damping: Float[Array, " lanes"],
) -> Rows:
    """The change of each row under the step that minimises the local model.

    The first two rows are the step itself. Each row pushes with `forces` + `stiffness` · change.
    """
    steps, weights, motion = at.rows.shape[1], horizon.weights, at.motion
    (cos, sin), (vx, vy) = motion.forward, motion.velocity
    height, scale, clearance = jnp.unstack(at.ground.gradient, axis=1)
    slopes = _Slopes(
        forward=motion.forward[:, None],
        around=jnp.stack([-vy, vx])[:, None],
        carried=hold(cos * shift(cos, 1) + sin * shift(sin, 1))[None],
        mixed=motion.entry[1:],
        ground=jnp.stack([height, horizon.spread[None] * scale, clearance], 1)[:, :, None],
        mixing=horizon.mixing[:, :, None, None],
    )

    # The cost's own forces on the points, and the Lagrangian's curvature there.
    (xx, xy, yy), slope = at.ground.curvature, 2 * weights.slope[None]
    downhill = slope[None] * jnp.stack(
        [xx * height[0] + xy * height[1], xy * height[0] + yy * height[1]]
    )
    downhill, goal = hold(downhill)[:, None], 2 * weights.goal[None, None, None]
    pressure, on_feet = _pull_ground(slopes, multipliers[6:, None])
    bend = hold(
        _positive_part(
            slope * (xx**2 + xy**2) + pressure[0] * xx,
            slope * xy * (xx + yy) + pressure[0] * xy,
            slope * (xy**2 + yy**2) + pressure[0] * yy,
        )
    )[:, None]
    miss = motion.miss[:, None, None]
    on_velocity = _pull_points(horizon, hold(downhill + on_feet), goal * miss)

    # Turning swings a velocity round an arc. Only as much of that is kept as stays positive.
    own = 2 * speed_weights(horizon)[None], 2 * weights.turn[None, None]
    arc = jnp.maximum(-total(on_velocity * motion.velocity[:, None]), 0)
    room = 0.8 * jnp.sqrt(own[0] * (arc + own[1] / steps**2))
    twist = jnp.clip(on_velocity[1] * cos[None] - on_velocity[0] * sin[None], -room, room)
    arc, twist = hold(arc), hold(twist)

    # One column for each variable gives the curvature, and a last one gives the gradient.
    unit = np.eye(2 * steps + 1, dtype=forces.dtype)[:, :, None]
    speed, heading, last = unit[:, :steps], unit[:, steps:-1], unit[:, -1:]
    lever = horizon.lever
    tangent = jnp.concatenate(
        [slopes.forward[:, 0], slopes.around[:, 0], 0 * slopes.around[:, 0, :1]], 1
    )
    points = tangent[:, :, None] * jnp.concatenate([lever, lever, lever[:1]])[None]
    feet = points[:, :, :-1]
    changes = _push(slopes, speed, heading, feet)
    rows = [
        k[None] * change + last * f[None]
        for k, change, f in zip(stiffness, changes, forces, strict=True)
    ]

    on_feet = _pull_ground(slopes, rows[6:])[1] + last[None] * downhill
    on_feet = hold(on_feet + bend[:2] * feet[:1] + bend[1:] * feet[1:])
    on_velocity = _pull_points(horizon, on_feet, goal * (points[:, :, -1:] + last[None] * miss))
    on_entry, on_speed = (
        total(m * row for m, row in zip(side, rows[2:6], strict=True)) for side in slopes.mixing
    )
    on_entry = hold(on_entry)
    on_turn = hold(rows[1] + own[1] * (changes[1] + last * at.rows[1:2]) + slopes.mixed * on_entry)
    on_speed += (
        rows[0] + own[0] * (speed + last * at.rows[:1]) + shift(hold(slopes.carried * on_entry), -1)
    )
    final = np.eye(steps, dtype=forces.dtype)[None, -1, :, None]
    askew = 2 * weights.heading[None, None] * final * (heading + last * motion.askew[None, None])
    on_heading = on_turn - shift(on_turn, -1) + askew
    damping = damping[None, None]
    on_speed += total(on_velocity * slopes.forward) + damping * speed + twist * heading
    on_heading += total(on_velocity * slopes.around) + (damping + arc) * heading + twist * speed

    system = jnp.concatenate([hold(on_speed), hold(on_heading)], 1)
    speed, heading = (hold(-half) for half in jnp.split(eliminate(system, damping), 2, 1))
    velocity = hold(slopes.forward * speed[None] + slopes.around * heading[None])
    feet = hold(
        total(
            velocity[:, :, j, None] * lever[None, None, :-1]
            for j, lever in enumerate(horizon.lever)
        )
    )
    return jnp.concatenate([hold(row) for row in _push(slopes, speed, heading, feet)])


def eliminate(system: Float[Array, "columns n lanes"], floor: Array) -> Float[Array, "_ n lanes"]:
    """Solve by Gauss-Jordan elimination: the first n columns are the matrix, the rest right sides.

    Pivots are kept above `floor`. Batched LAPACK calls can deadlock XLA, and are slow at this size.
    """
    size = system.shape[1]
    for k in range(size):
        column, system = system[:1], system[1:]
        pivot, row = jnp.maximum(jnp.abs(column[:, k, None]), floor), system[:, k, None]
        here = (np.arange(size) == k)[None, :, None]
        system = hold(jnp.where(here, row, system * pivot - column * row) / pivot)
    return system


def _push(slopes: _Slopes, speed: Any, heading: Any, feet: Array) -> list[Columns]:
    turn = heading - shift(heading, 1)
    entry = slopes.carried * shift(speed, 1) + slopes.mixed * turn
    height, doubt, clearance = hold(total(slopes.ground * feet[:, None]))
    rise = height - shift(height, 1)
    pendulum = [start * entry + end * speed for start, end in zip(*slopes.mixing, strict=True)]
    return [speed, turn, *pendulum, doubt + rise, doubt - rise, clearance]


def _pull_ground(slopes: _Slopes, rows: Sequence[Columns] | Array) -> tuple[Columns, Array]:
    """The forces of the last three rows on each foothold's height, and on its position."""
    up, down, clear = rows
    pressure = hold(up - down)
    pressure -= shift(pressure, -1)
    height, doubt, clearance = jnp.unstack(slopes.ground, axis=1)
    return pressure, height * pressure[None] + doubt * (up + down)[None] + clearance * clear[None]


def _pull_points(horizon: Horizon, on_feet: Array, on_com: Array) -> Array:
    """The forces on each end velocity."""
    points = [on_feet[:, :, i, None] for i in range(on_feet.shape[2])] + [on_com]
    return hold(total(force * horizon.lever[None, None, :, i] for i, force in enumerate(points)))


def _positive_part(xx: Array, xy: Array, yy: Array) -> Array:
    """A symmetric 2x2 matrix without its negative eigenvalues."""
    mean, skew = (xx + yy) / 2, (xx - yy) / 2
    spread = jnp.sqrt(skew**2 + xy**2) + 1e-9
    high, low = jnp.maximum(mean + spread, 0), jnp.maximum(mean - spread, 0)
    mean, share = (high + low) / 2, (high - low) / (2 * spread)
    return jnp.stack([mean + share * skew, share * xy, mean - share * skew])
