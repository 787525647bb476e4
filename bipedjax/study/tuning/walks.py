"""A batch of pendulum walks as a differentiable function of the tunables."""

import functools
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from bipedjax.planning.route import length, unit
from bipedjax.planning.setup import Setup, make_task
from bipedjax.sim.lipm import LipmPlant
from bipedjax.sim.loop import Trial, start_walk, walk_step
from bipedjax.sim.records import Ending, Record
from bipedjax.study.draws import Draws
from bipedjax.study.tuning.tunables import Tunables
from bipedjax.terrain.conformal import conformal_bound, smooth_bound
from bipedjax.terrain.ground import Ground
from bipedjax.tube.contraction import metric_from_parameters
from bipedjax.tube.metric import limit_usage
from bipedjax.tube.tube import make_tube

SOFTNESS = 0.008  # m, over which the stand-in for "this step was too high" goes from 0 to 1


class Course(eqx.Module):
    """What tuning holds fixed: one terrain, its map, and the rest of the config."""

    setup: Setup
    ground: Ground  # shared, or with a leading trial axis
    gain_limit: Float[Array, ""]  # N m s/m
    steps: int = eqx.field(static=True)  # after which a trial has timed out


class Walks(eqx.Module):
    """What a loss sees. In a gradient `time` and `failure` are smooth; in a report, exact."""

    time: Float[Array, " trials"]  # s to the goal; projected from its pace if a trial ends short
    effort: Float[Array, " trials"]  # N² m² s, the integral of the squared torque
    error: Float[Array, " trials"]  # mean norm of the tracking error
    failure: Float[Array, " trials"]  # 1 unless it reached the goal with no step too high
    failed: Bool[Array, " trials"]  # always exact
    records: Record  # axes (trials, steps); zero where a run's records have NaN
    tunables: Tunables
    usage: Float[Array, "3"]  # of the tube's limits, which all hold below 1


def walk(
    course: Course,
    tunables: Tunables,
    draws: Draws,
    exact: Bool[Array, ""] | bool = False,
    memory: Float[Array, ""] | float = 1.0,
    axis: str | None = None,
) -> Walks:
    """Walk each draw to its end.

    Each step passes on the share `memory` of the state's derivative: 1 gives the true gradient.
    Under `vmap`, name the mapped `axis`, so that steps after the last ending are still skipped.
    """

    def bound(scores: Float[Array, " k"], delta: Float[Array, ""]) -> Float[Array, ""]:
        return jnp.where(exact, conformal_bound(scores, delta), smooth_bound(scores, delta))

    setup, usage = _tuned(course, tunables, bound)
    trials = Trial(draws.conditions, jax.lax.map(functools.partial(_task, setup, bound), draws))
    plant, ground = LipmPlant(setup.terrain_map.mean), course.ground
    ground_axis = 0 if ground.heights.ndim == 3 else None

    @jax.jit  # so that finding its shapes does not trace it a second time
    @functools.partial(jax.vmap, in_axes=(ground_axis, 0, 0))
    def advance(ground: Ground, trial: Trial, carry: Any) -> tuple[Any, tuple[Record, Array]]:
        state, progress = jax.tree.map(lambda leaf: _fade(leaf, memory), carry)
        stepped, progress, record, _ = walk_step(plant, setup, ground, trial, state, progress)
        goal = trial.task.goal
        routed = trial.task.route.direction(state.com, goal)
        way = jnp.where(setup.method.route, routed, unit(goal - state.com))
        gained = jnp.sum(way * (stepped.com - state.com))
        return (stepped, progress), jax.tree.map(_without_nan, (record, gained))

    start = jax.vmap(lambda *row: start_walk(plant, setup, *row), (ground_axis, 0))(ground, trials)
    shapes = jax.eval_shape(advance, ground, trials, start)[1]
    nothing = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)

    # Only the loop's state is kept for the backward pass.
    @functools.partial(jax.checkpoint, prevent_cse=False)  # pyright: ignore[reportPrivateImportUsage]
    def step(carry: Any, _: None) -> tuple[Any, tuple[Record, Array]]:
        running = jnp.sum(carry[1].ending == Ending.RUNNING)
        running = running if axis is None else jax.lax.psum(running, axis)
        return jax.lax.cond(
            running > 0, lambda: advance(ground, trials, carry), lambda: (carry, nothing)
        )

    (_, end), history = jax.lax.scan(step, start, length=course.steps)
    records, gained = jax.tree.map(lambda leaf: jnp.swapaxes(leaf, 0, 1), history)

    gait, reached = setup.gait, end.ending == Ending.REACHED
    elapsed = end.steps.astype(gained.dtype) * gait.duration
    # The count of steps has no gradient, but the distance that those steps covered has.
    distance = length(trials.task.goal - draws.conditions.position)
    paced = elapsed * distance / jnp.maximum(gained.sum(1), 1e-3)
    budget = course.steps * gait.duration
    projected = jnp.where(end.steps > 0, jnp.clip(paced, elapsed * ~reached, budget), budget)
    excess = jnp.where(records.landed, jnp.abs(records.height_change) - gait.max_step_height, -1)
    failed = ~reached | jnp.any(excess > 0, 1)
    hazard = jnp.sum(jax.nn.softplus(excess / SOFTNESS), 1)
    moving = records.active & ~records.standing
    return Walks(
        time=jnp.where(reached & exact, elapsed, projected),
        effort=jnp.sum(records.torque_rms**2, 1) * gait.duration,
        error=jnp.sum(records.error, 1, where=moving) / jnp.maximum(moving.sum(1), 1),
        failure=jnp.where(exact | ~reached, failed.astype(hazard.dtype), -jnp.expm1(-hazard)),
        failed=failed,
        records=records,
        tunables=tunables,
        usage=usage,
    )


def _tuned(course: Course, tunables: Tunables, bound: Any) -> tuple[Setup, Float[Array, "3"]]:
    """The setup that `make_setup` would give for these tunables, and its use of the limits."""
    setup = course.setup
    threshold = bound(jnp.abs(setup.terrain_map.residuals), tunables.delta)
    metric = metric_from_parameters(setup.gait, tunables.rate, tunables.metric, threshold)
    usage = limit_usage(setup.gait, metric, setup.torque_limit, course.gain_limit, threshold)
    return replace(setup, delta=tunables.delta, weights=tunables.weights, metric=metric), usage


def _task(setup: Setup, bound: Any, draw: Draws) -> Any:
    goal, residuals, scales = (jnp.asarray(leaf) for leaf in draw[1:])
    # The route keeps the exact bounds, so it is constant between their jumps.
    task = make_task(jax.lax.stop_gradient(setup), goal, residuals, scales)
    threshold = bound(jnp.abs(residuals), setup.delta)
    return replace(
        task,
        threshold=threshold,
        multiplier=bound(jnp.abs(residuals) / scales, setup.delta),
        tube=make_tube(setup.gait, setup.metric, setup.torque_limit, threshold),
    )


def _fade(leaf: Array, memory: Float[Array, ""] | float) -> Array:
    if not jnp.issubdtype(leaf.dtype, jnp.floating):
        return leaf
    finite = jnp.where(jnp.isfinite(leaf), leaf, 0)
    return jax.lax.stop_gradient(leaf) + memory * (finite - jax.lax.stop_gradient(finite))


def _without_nan(leaf: Array) -> Array:
    return jnp.where(jnp.isnan(leaf), 0, leaf) if leaf.dtype.kind == "f" else leaf
