"""MPC problems harvested from closed-loop walks, each with the warm start that it really had."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bipedjax.config import GaitConfig, MpcConfig, TubeConfig
from bipedjax.lipm.gait import Gait
from bipedjax.lipm.steps import next_step, step_in_place
from bipedjax.mpc.problem import LOOKAHEAD, Problem, Solution, Warm, Weights
from bipedjax.mpc.solver import cold_start, solve
from bipedjax.terrain.conformal import conformal_bound
from bipedjax.terrain.ground import Ground
from bipedjax.terrain.map import TerrainMap
from bipedjax.tube.metric import synthesise_metric
from bipedjax.tube.tube import make_tube

DELTA = 0.15
STEPS = 60


class Harvest(NamedTuple):
    gait: Gait
    weights: Weights
    terrain_map: TerrainMap
    problems: Problem  # batched
    warm: Warm  # batched


def harvest(terrain_map: TerrainMap, ground: Ground, count: int, seed: int) -> Harvest:
    """`count` problems, drawn at random from walks that start at rest and cross the map.

    The walks head straight for their goals with no route, so they meet steep ground often. Half
    use one bound for the whole map and half the local one. Tubes are up to three times the
    terrain's own, so that the energy constraint binds too. Feet land on the true ground.
    """
    gait, weights = Gait.from_config(GaitConfig()), Weights.from_config(MpcConfig())
    horizon, config = MpcConfig().horizon, TubeConfig()
    bound = terrain_map.threshold(DELTA)
    local = conformal_bound(jnp.abs(terrain_map.residuals) / terrain_map.residual_scales, DELTA)
    metric = synthesise_metric(gait, config, float(bound))
    margins = make_tube(gait, metric, config.torque_limit, bound).margins(gait.omega)

    def walk(start: jax.Array, goal: jax.Array, draws: jax.Array) -> tuple[Problem, Warm]:
        adaptive = draws[0] < 0.5

        def advance(carry: tuple, index: jax.Array) -> tuple[tuple, tuple[Problem, Warm]]:
            step, foot, warm = carry
            ahead = index + jnp.arange(horizon)
            problem = Problem(
                step=step,
                foot=jnp.append(foot, ground.height(foot)),
                waypoint=foot + LOOKAHEAD * (goal - foot) / jnp.linalg.norm(goal - foot),
                offset=jnp.zeros(()),
                bound=jnp.where(adaptive, 0, bound),
                bound_scale=jnp.where(adaptive, local, 0),
                first_half_width=-jnp.ones(()),
                margins=margins * (1 + 2 * draws[1]),
                speed_limit=0.25 * (ahead + 1.0),
                step_active=ahead >= 0,
                clear_active=ahead >= 0,
                energy_active=ahead >= 3,
            )
            plan: Solution = solve(gait, weights, terrain_map, problem, warm)
            following = next_step(gait, step, plan.speeds[0], plan.turns[0])
            return (following, plan.footholds[0], plan.warm), (problem, warm)

        heading = jnp.arctan2(*(goal - start)[::-1]) + 2 * (draws[2] - 0.5)
        first = step_in_place(gait, heading, -1.0), start, cold_start(horizon)
        return jax.lax.scan(advance, first, jnp.arange(STEPS))[1]

    random = np.random.default_rng(seed)
    walks = max(count // 16, 4)
    angle = random.uniform(0, 2 * np.pi, walks)
    spoke = 0.4 * np.stack([np.cos(angle), np.sin(angle)], 1)
    extent = np.asarray(terrain_map.extent)
    ends = (0.5 + spoke) * extent, (0.5 - spoke) * extent
    walked = jax.jit(jax.vmap(walk))(*ends, random.uniform(size=(walks, 3)))
    chosen = random.choice(walks * STEPS, count, replace=False)
    problems, warm = jax.tree.map(
        lambda leaf: jnp.asarray(np.asarray(leaf).reshape(-1, *leaf.shape[2:])[chosen]), walked
    )
    return Harvest(gait, weights, terrain_map, problems, warm)
