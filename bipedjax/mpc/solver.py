"""The footstep MPC's solver. It is written for one robot, and is fast under `jit` and `vmap`."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp

from bipedjax.algebra import in_precision
from bipedjax.config import MpcConfig
from bipedjax.errors import InputError
from bipedjax.kernels.hints import sparse
from bipedjax.lipm.gait import Gait
from bipedjax.mpc.horizon import ROWS, make_horizon, move
from bipedjax.mpc.iterate import FEASIBLE
from bipedjax.mpc.objective import Shared
from bipedjax.mpc.problem import TOLERANCE, Problem, Residuals, Solution, Status, Warm, Weights
from bipedjax.mpc.sensitivity import SOLVERS, optimum
from bipedjax.mpc.surface import Surface
from bipedjax.mpc.terms import Constraint, Cost, as_terms, count_rows, lift_closures
from bipedjax.terrain.map import TerrainMap


def cold_start(horizon: int = MpcConfig.horizon, terms: Sequence[Cost | Constraint] = ()) -> Warm:
    """The start of a first solve: standing still, with no constraint active."""
    return Warm(jnp.zeros((2, horizon)), jnp.zeros((ROWS + count_rows(as_terms(terms)), horizon)))


@functools.partial(jax.jit, static_argnames=("iterations", "solver"))
def solve(
    gait: Gait,
    weights: Weights,
    terrain_map: TerrainMap,
    problem: Problem,
    warm: Warm | None = None,
    iterations: int | None = None,
    *,
    terms: Sequence[Cost | Constraint] = (),
    solver: str = "newton",
) -> Solution:
    """Plan the steps after `problem.step`. Walk the result only if it is `feasible`.

    It minimises the weighted cost and users' `terms` over each step's end speed and turn, within
    the limits of the gait and the problem. `warm` is the last solution's, and `iterations` caps
    the `solver`, "newton" or "gradient". Gradients reach the gait, the weights, the map, the terms
    and the problem. A solved plan does not depend on the warm start.
    """
    if solver not in SOLVERS:
        raise InputError(f"solver must be one of {', '.join(SOLVERS)}, not {solver!r}.")
    gait, weights, problem = in_precision((gait, weights, problem))
    dtype = gait.height.dtype
    terms = lift_closures(as_terms(terms), dtype)
    horizon = make_horizon(gait, weights, problem, count_rows(terms))
    warm = warm or cold_start(len(problem.step_active), terms)
    if warm.multipliers.shape != horizon.lower.shape[:2]:
        raise InputError("The warm start is for another horizon or other terms. Leave it out.")
    start = tuple(
        jnp.where(jnp.isfinite(rows), rows, 0).astype(dtype)[..., None]
        for rows in (warm.plan, warm.multipliers)
    )
    shared = Shared(in_precision(Surface.of(terrain_map)), terms)
    with sparse():
        found = optimum(horizon, shared, start, solver=solver, iterations=iterations)

    residuals = Residuals(found.violation[0], found.step[0])
    finite = jnp.isfinite(found.cost[0] + residuals.violation + residuals.step)
    feasible = finite & (residuals.violation <= FEASIBLE)
    status = jnp.where(
        feasible,
        jnp.where(residuals.step <= TOLERANCE, Status.SOLVED.value, Status.FEASIBLE.value),
        jnp.where(finite, Status.INFEASIBLE.value, Status.NON_FINITE.value),
    )
    plan = jnp.where(finite, found.plan, 0)
    # The new last step repeats the old one. A failed solve passes on no multipliers.
    shifted = (
        jnp.concatenate([rows[:, 1:, 0], rows[:, -1:, 0]], 1)
        for rows in (plan, jnp.where(feasible, found.multipliers, 0))
    )
    return Solution(
        speeds=plan[0, :, 0],
        turns=plan[1, :, 0],
        footholds=move(horizon, plan).footholds[..., 0].T,
        cost=found.cost[0],
        status=status.astype(jnp.int32),
        residuals=residuals,
        warm=jax.lax.stop_gradient(Warm(*shifted)),
    )
