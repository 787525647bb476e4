"""The Newton step of the augmented Lagrangian."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from bipedjax.kernels.hints import in_kernel
from bipedjax.mpc.curvature import Curvature, positive_curvature
from bipedjax.mpc.horizon import LEAD, ROWS, UP, Evaluation, Horizon, Rows, speed_weights
from bipedjax.mpc.jacobians import (
    Jacobians,
    jacobians_at,
    pull_ground,
    pull_pendulum,
    pull_points,
    push,
    push_points,
)
from bipedjax.mpc.lanes import hold, shift, total
from bipedjax.mpc.objective import Expansion, terms_model


def descend(
    horizon: Horizon,
    at: Evaluation,
    terms: Expansion | None,
    multipliers: Rows,
    forces: Rows,
    stiffness: Rows,
    damping: Float[Array, " lanes"],
) -> Rows:
    """The change of each row under the step that minimises the local model.

    The first two rows are the step itself. Each row pushes with `forces` + `stiffness` · change.
    """
    jacobians = jacobians_at(horizon, at)
    curvature = positive_curvature(horizon, at, jacobians, multipliers[:ROWS])
    own = forces[:ROWS], stiffness[:ROWS]
    system = local_model(horizon, at, jacobians, curvature, *own, damping)
    if terms is not None:
        system += terms_model(terms, forces[ROWS:], stiffness[ROWS:])
    solved = eliminate(_mirrored(system), damping)
    speed, heading = (hold(-half) for half in jnp.split(solved, 2, 1))
    _, feet, _ = push_points(horizon, jacobians, speed, heading)
    rows = [hold(row) for row in push(jacobians, speed, heading, feet)]
    if terms is not None:
        change = jnp.concatenate([speed[0], heading[0]])
        rows.append(jnp.sum(terms.jacobian * change[:, None, None], 0))
    return jnp.concatenate(rows)


def local_model(
    horizon: Horizon,
    at: Evaluation,
    jacobians: Jacobians,
    curvature: Curvature,
    forces: Rows,
    stiffness: Rows,
    damping: Float[Array, " lanes"],
) -> Float[Array, "n+1 n lanes"]:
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
    heading_error = (
        2
        * weights.heading[None, None]
        * final
        * (heading + last * at.motion.heading_error[None, None])
    )
    on_heading = (
        on_turn - shift(on_turn, -1) + heading_error + total(on_velocity * jacobians.around)
    )
    on_heading += (damping + curvature.arc) * heading + curvature.twist * speed
    on_speed += shift(hold(on_previous), -1) + total(on_velocity * jacobians.forward)
    on_speed += damping * speed + curvature.twist * heading
    return jnp.concatenate([hold(on_speed), hold(on_heading)], 1)


def _mirrored(system: Float[Array, "n+1 n lanes"]) -> Float[Array, "n+1 n lanes"]:
    """Of each pair of equal entries a kernel then computes one: the later step's, the cheaper."""
    if not in_kernel.value:
        return system
    hessian, order = system[:-1], np.arange(system.shape[1]).reshape(-1, 2).T.ravel()
    later = (order[:, None] <= order)[..., None]
    return jnp.concatenate([jnp.where(later, hessian, hessian.swapaxes(0, 1)), system[-1:]])


def eliminate(
    system: Float[Array, "columns n lanes"], floor: Float[Array, " lanes"]
) -> Float[Array, "_ n lanes"]:
    """Solve by Gauss-Jordan elimination: the first n columns are the matrix, the rest right sides.

    Pivots are kept above `floor`. Batched LAPACK calls can deadlock XLA, and are slow at this size.
    """
    size = system.shape[1]
    for k in range(size):
        column, system = system[:1], system[1:]
        pivot, row = jnp.maximum(jnp.abs(column[:, k, None]), floor[None, None]), system[:, k, None]
        here = (np.arange(size) == k)[None, :, None]
        row = row / pivot
        system = hold(jnp.where(here, row, system - column * row))
    return system
