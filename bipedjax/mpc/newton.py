"""The projected Newton method, on the augmented Lagrangian.

Each iteration solves a convex model of the problem, projects onto the limits of speed and turn, and
updates the multipliers. A row is active while its multiplier is not zero or its limit is crossed.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from bipedjax.kernels.hints import in_kernel
from bipedjax.mpc import derivatives
from bipedjax.mpc.batching import eliminate, hold, largest, total
from bipedjax.mpc.horizon import ROWS, Controls, Evaluation, Horizon, Rows, evaluate
from bipedjax.mpc.iterate import CONVERGED, LARGEST_FORCE, LONGEST_STEP, Iterate, cost_scale
from bipedjax.mpc.objective import Expansion, Shared, expand_terms, terms_model

ITERATIONS = {4: 18, 8: 120}  # by bytes of a float
ROUND = 3  # iterations between regroupings; most warm-started solves need no more
# These two are per unit of `cost_scale`.
_PENALTY = 1e3
_DAMPING = 1e-4  # keeps the curvature positive when some weights are zero


class _Search(NamedTuple):
    plan: Controls
    multipliers: Rows
    moved: Controls  # by the last iteration
    radius: Float[Array, " batch"]  # longest step allowed


def init(first: Iterate) -> _Search:
    radius = jnp.full_like(first.cost, LONGEST_STEP)
    return _Search(first.plan, first.multipliers, 0 * first.plan, radius)


def step(shared: Shared, horizon: Horizon, search: _Search) -> tuple[_Search, Iterate, Array]:
    plan, multipliers, lower, upper = search.plan, search.multipliers, horizon.lower, horizon.upper
    scale = cost_scale(horizon)[None, None]
    at = evaluate(shared.surface, horizon, plan)
    cost, rows, terms = at.cost, at.rows, None
    if shared.terms:
        terms = expand_terms(shared, horizon, plan, multipliers)
        cost, rows = cost + terms.cost, jnp.concatenate([rows, terms.rows])
    outside = rows - jnp.clip(rows, lower, upper)
    side = hold(jnp.sign(jnp.where(multipliers != 0, multipliers, outside)))
    stiffness = hold(_PENALTY * scale * jnp.abs(side))
    forces = hold(multipliers + stiffness * (rows - jnp.where(side > 0, upper, lower)))
    change = _direction(horizon, at, terms, multipliers, forces, stiffness, _DAMPING * scale[0, 0])

    # A row that would have to pull rather than push is let go, and the plan is not yet optimal.
    push = hold(side * (forces + stiffness * change) / scale)
    length = hold(largest(jnp.abs(change[:2])))
    residual = hold(jnp.maximum(length, largest(-push)))
    violation = hold(largest(jnp.abs(outside)))
    judged = Iterate(plan, multipliers, cost, violation, residual)

    tolerance = CONVERGED[plan.dtype.itemsize]
    settled = (violation <= tolerance / 2) | (largest(push) > LARGEST_FORCE)
    done = ((residual <= tolerance) & settled) | ~jnp.isfinite(residual + violation)

    # There is no line search: a step that undoes the last one shortens the next.
    undoes = total(total((change[:2] + search.moved / 2) * search.moved)) < 0
    radius = hold(jnp.minimum(search.radius * jnp.where(undoes, 0.5, 1.5), LONGEST_STEP))
    aim = plan + hold(radius / jnp.maximum(length, radius))[None, None] * change[:2]
    projected = jnp.clip(aim, lower[:2], upper[:2])
    multipliers = side * scale * jnp.clip(push, 0, LARGEST_FORCE)
    # A limit that the projection met becomes active, with a token force.
    met = jnp.where(multipliers[:2] == 0, 1e-12 * jnp.sign(aim - projected), multipliers[:2])
    multipliers = jnp.concatenate([hold(met), multipliers[2:]])
    return _Search(projected, multipliers, projected - plan, radius), judged, done


def _direction(
    horizon: Horizon,
    at: Evaluation,
    terms: Expansion | None,
    multipliers: Rows,
    forces: Rows,
    stiffness: Rows,
    damping: Float[Array, " batch"],
) -> Rows:
    """The change of each row under the step that minimises the local model.

    The first two rows are the step itself. Each row pushes with `forces` + `stiffness` · change.
    """
    jacobians = derivatives.jacobians_at(horizon, at)
    curvature = derivatives.positive_curvature(horizon, at, jacobians, multipliers[:ROWS])
    own = forces[:ROWS], stiffness[:ROWS]
    system = derivatives.local_model(horizon, at, jacobians, curvature, *own, damping)
    if terms is not None:
        system += terms_model(terms, forces[ROWS:], stiffness[ROWS:])
    solved = eliminate(_mirrored(system), damping)
    speed, heading = (hold(-half) for half in jnp.split(solved, 2, 1))
    _, feet, _ = derivatives.push_points(horizon, jacobians, speed, heading)
    rows = [hold(row) for row in derivatives.push(jacobians, speed, heading, feet)]
    if terms is not None:
        change = jnp.concatenate([speed[0], heading[0]])
        rows.append(jnp.sum(terms.jacobian * change[:, None, None], 0))
    return jnp.concatenate(rows)


def _mirrored(system: Float[Array, "n+1 n batch"]) -> Float[Array, "n+1 n batch"]:
    """Of each pair of equal entries a kernel then computes one: the later step's, the cheaper."""
    if not in_kernel.value:
        return system
    hessian, order = system[:-1], np.arange(system.shape[1]).reshape(-1, 2).T.ravel()
    later = (order[:, None] <= order)[..., None]
    return jnp.concatenate([jnp.where(later, hessian, hessian.swapaxes(0, 1)), system[-1:]])
