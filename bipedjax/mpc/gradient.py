"""The first-order method: projected gradient with momentum, on the augmented Lagrangian.

An iteration takes one gradient, and no second derivative or factorisation. Its step length comes
from the last two gradients. The multipliers move once the plan has nearly settled for them.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from bipedjax.mpc.batching import hold, largest, total
from bipedjax.mpc.horizon import Controls, Horizon, Rows
from bipedjax.mpc.iterate import CONVERGED, LARGEST_FORCE, LONGEST_STEP, Iterate, cost_scale
from bipedjax.mpc.objective import Shared, objective

ITERATIONS = {4: 300, 8: 6000}  # by bytes of a float
ROUND = 12  # iterations between regroupings
_PENALTY = 1.0  # per unit of `cost_scale`, for a row that changes as fast as the speed
# About how fast the rows from LEAD to CLEAR change with a step's speed, and users' rows after them.
_RATES, _OTHER_RATE = (0.5, 0.5, 1.5, 1.5, 0.15, 0.15, 0.4), 0.4


class _Descent(NamedTuple):
    plan: Controls  # to be evaluated: `stepped` plus momentum
    stepped: Controls  # the last plain gradient step
    last: Controls  # the plan before
    gradient: Controls  # at that plan
    multipliers: Rows
    curvature: Float[Array, " batch"]  # estimate of the largest, in units of `_stiffness`
    run: Float[Array, " batch"]  # iterations since the momentum was last dropped


def init(first: Iterate) -> _Descent:
    plan, zero = first.plan, jnp.zeros_like(first.cost)
    return _Descent(plan, plan, plan, 0 * plan, first.multipliers[2:], zero + 8, zero)


def step(shared: Shared, horizon: Horizon, state: _Descent) -> tuple[_Descent, Iterate, Array]:
    plan, (lower, upper), scale = state.plan, (horizon.lower, horizon.upper), cost_scale(horizon)
    rates = np.append(_RATES, np.full(len(lower) - 2 - len(_RATES), _OTHER_RATE))
    penalty = scale[None, None] * (_PENALTY / rates**2).astype(plan.dtype)[:, None, None]
    (cost, rows), pull_back = jax.vjp(lambda plan: objective(shared, horizon, plan), plan)
    shifted = rows[2:] + state.multipliers / penalty
    forces = hold(penalty * (shifted - jnp.clip(shifted, lower[2:], upper[2:])))
    (gradient,) = pull_back((jnp.ones_like(cost), jnp.concatenate([0 * plan, forces])))
    gradient, stiffness = hold(gradient), _stiffness(horizon)

    def project(plan: Controls) -> Controls:
        return jnp.clip(plan, lower[:2], upper[:2])

    def size(values: Controls) -> Float[Array, " batch"]:
        return total(total(values))

    aim = plan - gradient / stiffness
    unsettled = hold(largest(jnp.abs(project(aim) - plan)))
    drift = hold(largest(jnp.abs(forces - state.multipliers) / penalty))
    violation = hold(largest(jnp.abs(rows - jnp.clip(rows, lower, upper))))
    residual = jnp.maximum(unsettled, drift)
    at_limits = jnp.where(project(aim) != aim, -gradient, 0)
    judged = Iterate(plan, jnp.concatenate([at_limits, forces]), cost, violation, residual)
    tolerance = CONVERGED[plan.dtype.itemsize]
    impossible = largest(jnp.abs(state.multipliers)) > LARGEST_FORCE * scale
    done = ((unsettled <= tolerance) & (drift <= tolerance / 2)) | impossible
    done |= ~jnp.isfinite(residual + violation)

    moved = size(stiffness * (plan - state.last) ** 2)
    seen = jnp.sqrt(size((gradient - state.gradient) ** 2 / stiffness) / (moved + 1e-30))
    curvature = hold(jnp.maximum(0.9 * state.curvature, jnp.where(moved > 0, seen, 0)))
    change = gradient / (stiffness * curvature[None, None])
    stepped = hold(project(plan - jnp.clip(change, -LONGEST_STEP, LONGEST_STEP)))
    # Momentum is dropped when it points uphill (O'Donoghue and Candès), or the multipliers move.
    update = (unsettled <= 4 * drift) & (drift > tolerance / 2)
    run = hold(jnp.where(update | (size(gradient * (stepped - state.stepped)) > 0), 0, state.run))
    following = project(stepped + (run / (run + 3))[None, None] * (stepped - state.stepped))
    # New multipliers change the gradient by themselves, which says nothing of the curvature.
    last = jnp.where(update[None, None], following, plan)
    multipliers = jnp.where(update[None, None], forces, state.multipliers)
    state = _Descent(following, stepped, last, gradient, multipliers, curvature, run + 1)
    return state, judged, done


def _stiffness(horizon: Horizon) -> Float[Array, "2 1 batch"]:
    """About the cost's least curvature in a speed and in a turn, which puts them on one scale."""
    weights, floor = horizon.weights, 0.02 * cost_scale(horizon)
    return 2 * jnp.stack([weights.speed + floor, weights.turn + floor])[:, None]
