"""The footstep MPC's solver. It is written for one robot, and is fast under `jit` and `vmap`."""

import functools

import jax
import jax.numpy as jnp

from bipedjax.lipm.gait import Gait
from bipedjax.mpc.horizon import ROWS, make_horizon, move
from bipedjax.mpc.newton import FEASIBLE
from bipedjax.mpc.problem import TOLERANCE, Problem, Residuals, Solution, Status, Warm, Weights
from bipedjax.mpc.sensitivity import optimum
from bipedjax.mpc.surface import Surface
from bipedjax.terrain.map import TerrainMap

# By bytes of a float. Float64 is for checking gradients, which needs a fully converged plan.
ITERATIONS = {4: 18, 8: 120}


def cold_start(horizon: int) -> Warm:
    """Standing still, with no constraint active."""
    return Warm(jnp.zeros((2, horizon)), jnp.zeros((ROWS, horizon)))


@functools.partial(jax.jit, static_argnames="iterations")
def solve(
    gait: Gait,
    weights: Weights,
    terrain_map: TerrainMap,
    problem: Problem,
    warm: Warm,
    iterations: int | None = None,
) -> Solution:
    """Plan the steps after `problem.step`. Walk the result only if it is `feasible`.

    Gradients reach the gait, the weights and the problem, but not the map or the warm start.
    """
    horizon = make_horizon(gait, weights, problem)
    dtype = horizon.heading.dtype
    surface = jax.tree.map(lambda leaf: leaf.astype(dtype), Surface.of(terrain_map))
    start = tuple(
        jnp.where(jnp.isfinite(rows), rows, 0).astype(dtype)[..., None]
        for rows in (warm.plan, warm.multipliers)
    )
    found = optimum(horizon, surface, start, iterations=iterations or ITERATIONS[dtype.itemsize])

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
