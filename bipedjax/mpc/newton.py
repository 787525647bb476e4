"""Scaled projected gradient on the augmented Lagrangian.

Each iteration steps along the scaled gradient, projects onto the limits of speed and turn, and
updates the multipliers. A row is active while its multiplier is not zero or its limit is crossed.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from bipedjax.mpc.direction import descend
from bipedjax.mpc.horizon import Controls, Horizon, Rows, evaluate
from bipedjax.mpc.lanes import count, hold, largest, over_lanes, total
from bipedjax.mpc.problem import TOLERANCE
from bipedjax.mpc.schedule import run_until_done
from bipedjax.mpc.surface import Surface

FEASIBLE = 0.95 * TOLERANCE  # short of the promise by more than float32's rounding

# By bytes of a float. Float64 is for checking gradients, which needs a fully converged plan.
_CONVERGED = {4: TOLERANCE, 8: 1e-11}
_LONGEST_STEP = 0.3  # m/s or rad
# These three are per unit of `cost_scale`.
_PENALTY = 1e3
_LARGEST_FORCE = 30.0  # a constraint that needs more is taken to be impossible
_DAMPING = 1e-4  # keeps the curvature positive when some weights are zero


class Iterate(NamedTuple):
    """A plan that has been evaluated."""

    plan: Controls
    multipliers: Rows
    cost: Float[Array, " lanes"]
    violation: Float[Array, " lanes"]
    step: Float[Array, " lanes"]


class _Search(NamedTuple):
    plan: Controls
    multipliers: Rows
    moved: Controls  # by the last iteration
    radius: Float[Array, " lanes"]  # longest step allowed
    left: Float[Array, " lanes"]  # iterations
    best: Iterate  # the latest feasible plan, or else the least infeasible


def cost_scale(horizon: Horizon) -> Float[Array, " lanes"]:
    """A size of the cost, so that multiplying every weight by one number changes nothing."""
    return total(jax.tree.leaves(horizon.weights)) + 1e-9


def iterate(
    surface: Surface, horizon: Horizon, plan: Controls, multipliers: Rows, iterations: int
) -> Iterate:
    """Improve each lane's plan until it has converged, at most `iterations` times."""
    run = over_lanes(functools.partial(_iterate, iterations=iterations))
    return run(surface, (horizon, plan, multipliers))


def _iterate(surface: Surface, lanes: tuple[Horizon, Controls, Rows], iterations: int) -> Iterate:
    horizon, width = lanes[0], count(lanes)
    plan, multipliers = (jnp.broadcast_to(rows, (*rows.shape[:2], width)) for rows in lanes[1:])
    plan = jnp.clip(plan, horizon.lower[:2], horizon.upper[:2])
    full = functools.partial(jnp.full, width, dtype=plan.dtype)
    best = Iterate(plan, multipliers, full(jnp.inf), full(jnp.inf), full(jnp.inf))
    first = _Search(plan, multipliers, 0 * plan, full(_LONGEST_STEP), full(iterations), best)
    step = functools.partial(_step, surface)
    return run_until_done(step, lambda search: search.left > 0, horizon, first).best


def _step(surface: Surface, horizon: Horizon, search: _Search) -> _Search:
    plan, multipliers, lower, upper = search.plan, search.multipliers, horizon.lower, horizon.upper
    scale = cost_scale(horizon)[None, None]
    at = evaluate(surface, horizon, plan)
    outside = at.rows - jnp.clip(at.rows, lower, upper)
    side = hold(jnp.sign(jnp.where(multipliers != 0, multipliers, outside)))
    stiffness = hold(_PENALTY * scale * jnp.abs(side))
    forces = hold(multipliers + stiffness * (at.rows - jnp.where(side > 0, upper, lower)))
    change = descend(horizon, at, multipliers, forces, stiffness, _DAMPING * scale[0, 0])

    # A row that would have to pull rather than push is let go, and the plan is not yet optimal.
    push = hold(side * (forces + stiffness * change) / scale)
    length = hold(largest(jnp.abs(change[:2])))
    residual = hold(jnp.maximum(length, largest(-push)))
    violation = hold(largest(jnp.abs(outside)))
    keep = search.best.violation < jnp.where(violation <= FEASIBLE, 0, violation)
    keep |= search.left <= 0
    best = jax.tree.map(
        lambda old, new: jnp.where(keep.reshape(*[1] * (old.ndim - 1), -1), old, new),
        search.best,
        Iterate(plan, multipliers, at.cost, violation, residual),
    )
    tolerance = _CONVERGED[plan.dtype.itemsize]
    settled = (violation <= tolerance / 2) | (largest(push) > _LARGEST_FORCE)
    done = ((residual <= tolerance) & settled) | ~jnp.isfinite(residual + violation)

    # There is no line search: a step that undoes the last one shortens the next.
    undoes = total(total((change[:2] + search.moved / 2) * search.moved)) < 0
    radius = hold(jnp.minimum(search.radius * jnp.where(undoes, 0.5, 1.5), _LONGEST_STEP))
    aim = plan + hold(radius / jnp.maximum(length, radius))[None, None] * change[:2]
    projected = jnp.clip(aim, lower[:2], upper[:2])
    multipliers = side * scale * jnp.clip(push, 0, _LARGEST_FORCE)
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
