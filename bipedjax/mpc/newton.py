"""The projected Newton method, on the augmented Lagrangian.

Each iteration solves a convex model of the problem, projects onto the limits of speed and turn, and
updates the multipliers. A row is active while its multiplier is not zero or its limit is crossed.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from bipedjax.mpc.direction import descend
from bipedjax.mpc.horizon import Controls, Horizon, Rows, evaluate
from bipedjax.mpc.iterate import (
    CONVERGED,
    LARGEST_FORCE,
    LONGEST_STEP,
    Iterate,
    Start,
    better,
    cost_scale,
    first_iterate,
)
from bipedjax.mpc.lanes import hold, largest, total
from bipedjax.mpc.objective import Shared, expand_terms
from bipedjax.mpc.schedule import run_until_done

ITERATIONS = {4: 18, 8: 120}  # by bytes of a float
_ROUND = 3  # iterations between regroupings; most warm-started solves need no more
# These two are per unit of `cost_scale`.
_PENALTY = 1e3
_DAMPING = 1e-4  # keeps the curvature positive when some weights are zero


class _Search(NamedTuple):
    plan: Controls
    multipliers: Rows
    moved: Controls  # by the last iteration
    radius: Float[Array, " lanes"]  # longest step allowed
    left: Float[Array, " lanes"]  # iterations
    best: Iterate


def search(shared: Shared, start: Start, iterations: int | None) -> Iterate:
    """Improve each lane's plan until it has converged, at most `iterations` times."""
    best = first_iterate(start)
    plan, full = best.plan, functools.partial(jnp.full_like, best.cost)
    left = full(iterations or ITERATIONS[plan.dtype.itemsize])
    first = _Search(plan, best.multipliers, 0 * plan, full(LONGEST_STEP), left, best)
    step = functools.partial(_step, shared)
    return run_until_done(step, lambda search: search.left > 0, start[0], first, _ROUND).best


def _step(shared: Shared, horizon: Horizon, search: _Search) -> _Search:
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
    change = descend(horizon, at, terms, multipliers, forces, stiffness, _DAMPING * scale[0, 0])

    # A row that would have to pull rather than push is let go, and the plan is not yet optimal.
    push = hold(side * (forces + stiffness * change) / scale)
    length = hold(largest(jnp.abs(change[:2])))
    residual = hold(jnp.maximum(length, largest(-push)))
    violation = hold(largest(jnp.abs(outside)))
    judged = Iterate(plan, multipliers, cost, violation, residual)
    best = better(search.best, judged, search.left <= 0)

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
    return _Search(
        plan=projected,
        multipliers=jnp.concatenate([hold(met), multipliers[2:]]),
        moved=projected - plan,
        radius=radius,
        left=jnp.where(done, 0, search.left - 1),
        best=best,
    )
