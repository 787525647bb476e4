"""A batch of pendulum walks, and its Lagrangian, as differentiable functions of the tunables."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from bipedjax.algebra import length, unit
from bipedjax.errors import InputError
from bipedjax.lipm.gait import rotation
from bipedjax.navigation.setup import Setup, Task
from bipedjax.sim.pendulum import PendulumPlant
from bipedjax.sim.records import Ending, Record
from bipedjax.sim.scan import fade, rollout
from bipedjax.sim.trials import Trial
from bipedjax.terrain.ground import Ground
from bipedjax.tube.contraction import metric_from_parameters
from bipedjax.tube.metric import limit_usage
from bipedjax.tuning.tunables import Tunables
from bipedjax.xla import LOOP_OPTIONS

SOFTNESS = 0.008  # m, over which the stand-in for "this step was too high" goes from 0 to 1
SAFE_USAGE = 0.9  # of the tube's limits, beyond which the penalty rises


class Environment(eqx.Module):
    """What tuning holds fixed: one terrain, its map, and the rest of the config."""

    setup: Setup
    ground: Ground  # shared, or with a leading trial axis
    gain_limit: Float[Array, ""]  # N m s/m
    steps: int = eqx.field(static=True)  # after which a trial has timed out

    def certify(
        self, tunables: Tunables, exact: Bool[Array, ""] | bool
    ) -> tuple[Setup, Float[Array, " limits"]]:
        """The setup that `make_setup` would give for these tunables, and its use of the limits."""
        setup = replace(self.setup, delta=tunables.delta, smooth=~jnp.asarray(exact))
        threshold = setup.bound(jnp.abs(setup.terrain_map.residuals))
        metric = metric_from_parameters(setup.gait, tunables.rate, tunables.metric, threshold)
        usage = limit_usage(setup.gait, metric, setup.torque_limit, self.gain_limit, threshold)
        return replace(setup, weights=tunables.weights, metric=metric), usage


class Walks(eqx.Module):
    """What a loss sees. In a gradient `time` and `failure` are smooth; in a report, exact."""

    time: Float[Array, " trials"]  # s to the goal; projected from its pace if a trial ends short
    effort: Float[Array, " trials"]  # N² m² s, the integral of the squared torque, likewise
    error: Float[Array, " trials"]  # mean norm of the tracking error
    failure: Float[Array, " trials"]  # 1 unless it reached the goal with no unsafe step
    failed: Bool[Array, " trials"]  # always exact
    records: Record  # axes (trials, steps); zero where a run's records have NaN
    tunables: Tunables  # `delta`, `weights`, `rate` and `metric`
    usage: Float[Array, " limits"]  # of the tube's limits, which all hold below 1


Loss = Callable[[Walks], Float[Array, ""]]


def walk(
    env: Environment,
    tunables: Tunables,
    trials: Trial,
    exact: Bool[Array, ""] | bool = False,
    memory: Float[Array, ""] | float = 1.0,
) -> Walks:
    """Walk each trial to its end. `memory` is as in `rollout`: 1 gives the true gradient."""
    setup, usage = env.certify(tunables, exact)
    # Nothing is calibrated on rollouts, so each trial sizes its tube by its own sample.
    setup = replace(setup, method=replace(setup.method, scaled_tube=jnp.array(False)))
    end = rollout(
        PendulumPlant(setup.terrain_map.mean), setup, env.ground, trials, env.steps, memory=memory
    )
    assert end.tasks is not None
    records = jax.tree.map(_without_nan, end.records)
    gained, left = jax.vmap(functools.partial(_gained, setup, memory))(
        end.tasks, trials.conditions.position, records, end.ending
    )

    gait, reached = setup.gait, end.ending == Ending.REACHED
    elapsed = end.steps.astype(gained.dtype) * gait.duration
    # The count of steps has no gradient, but the distance that those steps covered has.
    covered = jnp.maximum(gained.sum(1), 1e-3)
    total = covered + left  # detours included. A faded derivative would have it grow with the pace.
    paced = elapsed * jnp.where(memory < 1, jax.lax.stop_gradient(total), total) / covered
    budget = env.steps * gait.duration
    projected = jnp.where(end.steps > 0, jnp.clip(paced, elapsed * ~reached, budget), budget)
    excess = jnp.where(records.landed, jnp.abs(records.height_change) - gait.max_step_height, -1)
    assert records.in_hole is not None
    failed = ~reached | jnp.any((excess > 0) | records.in_hole, 1)
    if records.constraint_slack is not None:
        excess = jnp.maximum(excess, jnp.where(records.landed, -records.constraint_slack, -1))
        failed |= jnp.any(excess > 0, 1)
    hazard = jnp.sum(jax.nn.softplus(excess / SOFTNESS), 1)
    whole = jnp.where(reached, elapsed, projected)
    return Walks(
        time=jnp.where(reached & exact, elapsed, projected),
        effort=jnp.sum(records.torque_rms**2, 1)
        * whole
        / jnp.maximum(end.steps, 1).astype(whole.dtype),
        error=mean_error(records),
        failure=jnp.where(exact | ~reached, failed.astype(hazard.dtype), -jnp.expm1(-hazard)),
        failed=failed,
        records=records,
        tunables=tunables,
        usage=usage,
    )


def mean_error(records: Record) -> Float[Array, " trials"]:
    moving = records.active & ~records.standing
    return jnp.sum(records.error, 1, where=moving) / jnp.maximum(moving.sum(1), 1)


def _gained(
    setup: Setup,
    memory: Array | float,
    task: Task,
    start: Float[Array, "2"],
    records: Record,
    ending: Array,
) -> tuple[Float[Array, " steps"], Float[Array, ""]]:
    """The distance that each step covers along the route, but for the one that ends the trial; and
    the straight distance that those steps leave."""
    # Faded as the step itself saw it, or each step would cancel the derivative of the one before.
    before = fade(jnp.concatenate([start[None], records.com[:-1]]), memory)
    routed = jax.vmap(task.route.direction, (0, None))(before, task.goal)
    direction = jnp.where(setup.method.route, routed, jax.vmap(unit)(task.goal[None] - before))
    survived = jnp.append(records.active[1:], ending == Ending.TIMED_OUT)
    left = task.goal - jnp.concatenate([start[None], records.com])[survived.sum()]
    heading = records.heading[jnp.maximum(survived.sum() - 1, 0)]
    ahead = jnp.sum(rotation(heading)[:, 0] * left)  # below zero past the goal
    gained = jnp.where(survived, jnp.sum(direction * (records.com - before), -1), 0)
    return gained, jnp.where(ending == Ending.REACHED, ahead, length(left))


def _without_nan(leaf: Array) -> Array:
    return jnp.where(jnp.isnan(leaf), 0, leaf) if leaf.dtype.kind == "f" else leaf


class TimeAndEffort(eqx.Module):
    """The built-in loss, in seconds."""

    effort_weight: Float[Array, ""] | float  # s per N² m² s

    def __call__(self, walks: Walks) -> Float[Array, ""]:
        return jnp.mean(walks.time + self.effort_weight * walks.effort)


class BatchElement(NamedTuple):
    """What differs between the sets of trials that are walked side by side."""

    vector: Any  # see `Tunables.from_vector`
    multiplier: Any  # the cost of certain failure, in units of the loss's scale
    trials: Trial
    grounds: Ground | None  # one for each trial, if they are drawn from the survey


class Means(NamedTuple):
    """Means over one batch."""

    loss: Any
    time: Any  # s
    effort: Any  # N² m² s
    failure: Any  # smooth, unless the walks were exact
    failed: Any  # exact
    usage: Any  # of the tube's tightest limit


def one_number(loss: Loss, walks: Walks) -> Float[Array, ""]:
    value = jnp.asarray(loss(walks), walks.time.dtype)
    if value.shape != ():
        raise InputError(f"The loss must return one number, not shape {value.shape}. Take a mean.")
    return value


def lagrangian(
    vector: Float[Array, "10"],
    element: BatchElement,
    loss: Loss,
    env: Environment,
    scale: Float[Array, ""],
    exact: Bool[Array, ""],
    memory: Float[Array, ""],
) -> tuple[Float[Array, ""], Means]:
    if element.grounds is not None:
        env = replace(env, ground=element.grounds)
    walks = walk(env, Tunables.from_vector(vector), element.trials, exact, memory)
    value = one_number(loss, walks)
    per_trial = walks.time, walks.effort, walks.failure, walks.failed.astype(vector.dtype)
    terms = Means._make([value, *map(jnp.mean, per_trial), jnp.max(walks.usage)])
    # Huber's, so that a limit far overstepped does not drown the other gradients.
    excess = jnp.maximum(walks.usage - SAFE_USAGE, 0)
    penalty = jnp.sum(jnp.where(excess < 0.2, 2.5 * excess**2, excess - 0.1))
    penalty *= jnp.maximum(1, element.multiplier / 4)  # no multiplier may outbid a limit
    return value / scale + element.multiplier * terms.failure + penalty, terms


def at_precision(tree: Any) -> Any:
    """On the device, with every float at the current precision."""
    dtype = jnp.result_type(float)
    return jax.device_put(
        jax.tree.map(lambda x: np.asarray(x, dtype if x.dtype.kind == "f" else x.dtype), tree)
    )


def _over_elements(function: Callable) -> Callable:
    def mapped(elements: BatchElement, *shared: Any) -> Any:
        return jax.vmap(lambda element: function(element.vector, element, *shared))(elements)

    options: Any = {"compiler_options": LOOP_OPTIONS}
    return eqx.filter_jit(mapped, **options)


values = _over_elements(lagrangian)
gradients = _over_elements(jax.value_and_grad(lagrangian, has_aux=True))
