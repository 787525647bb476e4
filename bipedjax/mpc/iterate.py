"""What the two solvers share: their answer, their tolerances, and their loop."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from bipedjax.mpc.batching import batch_size, run_until_done, total
from bipedjax.mpc.horizon import Controls, Horizon, Rows
from bipedjax.mpc.problem import TOLERANCE

FEASIBLE = 0.95 * TOLERANCE  # short of the promise by more than float32's rounding
# By bytes of a float. Float64 is for checking gradients, which needs a fully converged plan.
CONVERGED = {4: TOLERANCE, 8: 1e-11}
LONGEST_STEP = 0.3  # m/s or rad
LARGEST_FORCE = 30.0  # per unit of `cost_scale`; a constraint that needs more counts as impossible

Start = tuple[Horizon, Controls, Rows]  # a problem, with the plan and multipliers to begin from


class Iterate(NamedTuple):
    """A plan that has been evaluated."""

    plan: Controls
    multipliers: Rows
    cost: Float[Array, " batch"]
    violation: Float[Array, " batch"]
    step: Float[Array, " batch"]


def cost_scale(horizon: Horizon) -> Float[Array, " batch"]:
    """A size of the cost, so that multiplying every weight by one number changes nothing."""
    return total(jax.tree.leaves(horizon.weights)) + 1e-9


def minimise(solver: Any, iterations: int | None, shared: Any, start: Start) -> Iterate:
    """Improve each plan until it has converged, at most `iterations` times.

    `solver` is a module. Its `step` gives the next state, the plan that it evaluated, and whether
    that is done.
    """
    horizon, width = start[0], batch_size(start)
    plan, multipliers = (jnp.broadcast_to(rows, (*rows.shape[:2], width)) for rows in start[1:])
    plan = jnp.clip(plan, horizon.lower[:2], horizon.upper[:2])
    unknown = jnp.full(width, jnp.inf, plan.dtype)
    first = Iterate(plan, multipliers, unknown, unknown, unknown)

    def step(horizon: Horizon, carry: tuple) -> tuple:
        state, left, best = carry
        state, new, done = solver.step(shared, horizon, state)
        # The latest feasible plan, or else the least infeasible. A finished problem keeps its own.
        keep = best.violation < jnp.where(new.violation <= FEASIBLE, 0, new.violation)
        keep |= left <= 0
        best = jax.tree.map(lambda *x: jnp.where(jnp.broadcast_to(keep, x[0].shape), *x), best, new)
        return state, jnp.where(done, 0, left - 1), best

    left = jnp.full_like(unknown, iterations or solver.ITERATIONS[plan.dtype.itemsize])
    carry = solver.init(first), left, first
    return run_until_done(step, lambda carry: carry[1] > 0, horizon, carry, solver.ROUND)[2]
