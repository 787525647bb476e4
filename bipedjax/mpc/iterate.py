"""What the two solvers share: their answer, their tolerances, and the choice of the best plan."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from bipedjax.mpc.horizon import Controls, Horizon, Rows
from bipedjax.mpc.lanes import count, total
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
    cost: Float[Array, " lanes"]
    violation: Float[Array, " lanes"]
    step: Float[Array, " lanes"]


def cost_scale(horizon: Horizon) -> Float[Array, " lanes"]:
    """A size of the cost, so that multiplying every weight by one number changes nothing."""
    return total(jax.tree.leaves(horizon.weights)) + 1e-9


def first_iterate(start: Start) -> Iterate:
    """The starting plan in every lane, within the limits of speed and turn, and not yet judged."""
    horizon, width = start[0], count(start)
    plan, multipliers = (jnp.broadcast_to(rows, (*rows.shape[:2], width)) for rows in start[1:])
    plan = jnp.clip(plan, horizon.lower[:2], horizon.upper[:2])
    unknown = jnp.full(width, jnp.inf, plan.dtype)
    return Iterate(plan, multipliers, unknown, unknown, unknown)


def better(old: Iterate, new: Iterate, finished: Bool[Array, " lanes"]) -> Iterate:
    """The latest feasible plan, or else the least infeasible. A finished lane keeps its own."""
    keep = (old.violation < jnp.where(new.violation <= FEASIBLE, 0, new.violation)) | finished
    return jax.tree.map(
        lambda a, b: jnp.where(keep.reshape(*[1] * (a.ndim - 1), -1), a, b), old, new
    )
