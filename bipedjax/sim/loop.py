"""The closed loop of one trial, in two halves around the plant's step."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from bipedjax.lipm.command import Outcome
from bipedjax.planning.navigator import (
    PATIENCE,
    Decision,
    Navigator,
    decide,
    land,
    select,
    start_navigator,
)
from bipedjax.planning.phases import Phase
from bipedjax.planning.route import length
from bipedjax.planning.setup import Setup, Task, make_task
from bipedjax.sim.measure import measure
from bipedjax.sim.plant import Conditions, Plant
from bipedjax.sim.records import Ending, Record, Trace
from bipedjax.terrain.ground import Ground

GOAL_RADIUS = 0.5  # m
AT_REST = 0.15  # m/s
REST_STRIDES, MOST_REST_STRIDES = 2, 6


class Trial(eqx.Module):
    conditions: Conditions
    task: Task


class Progress(eqx.Module):
    """All of a walk's state but the plant's. It no longer changes once the walk has ended."""

    navigator: Navigator
    ending: Int[Array, ""]  # Ending
    steps: Int[Array, ""]
    rested: Int[Array, ""]  # standing strides at the goal


@jax.jit
def make_trials(
    setup: Setup,
    conditions: Conditions,
    goals: Float[Array, "trials 2"],
    residuals: Float[Array, "trials k"] | None = None,
    residual_scales: Float[Array, "trials k"] | None = None,
) -> Trial:
    """A batch of trials. Their calibration sample is by default the map's own."""
    # One route at a time: it stays in the cache, and stops as soon as it has converged.
    tasks = jax.lax.map(lambda row: make_task(setup, *row), (goals, residuals, residual_scales))
    return Trial(conditions, tasks)


def begin(setup: Setup, trial: Trial, soles: Float[Array, "2 3"]) -> Progress:
    """Standing on the (left, right) soles."""
    navigator = start_navigator(setup, soles, trial.conditions.heading)
    refused = setup.method.route & ~trial.task.route.reaches(trial.conditions.position)
    ending = jnp.where(refused, Ending.REFUSED, Ending.RUNNING).astype(jnp.int32)
    return Progress(navigator, ending, jnp.int32(0), jnp.int32(0))


def before_step(setup: Setup, trial: Trial, progress: Progress) -> Decision:
    """The plant is to carry out the decision's `command`."""
    return decide(setup, trial.task, progress.navigator)


def after_step(
    setup: Setup,
    ground: Ground,
    trial: Trial,
    progress: Progress,
    decision: Decision,
    outcome: Outcome,
    pose: Float[Array, "frames joints"] | None = None,
) -> tuple[Progress, Record, Trace]:
    """Record what happened, and tell the navigator where the foot landed."""
    navigator, task = progress.navigator, trial.task
    finite = jnp.all(jnp.stack([jnp.all(jnp.isfinite(x)) for x in jax.tree.leaves(outcome)]))
    record, trace = measure(setup, ground, task, navigator, decision, outcome, finite)
    landed = land(setup, task, navigator, decision, outcome.foothold, outcome.slope)

    rested = progress.rested + (navigator.phase == Phase.REST).astype(jnp.int32)
    arrived = (length(outcome.com - task.goal) <= GOAL_RADIUS) & (outcome.speed < AT_REST)
    point = outcome.foothold[:2]
    endings = {
        Ending.DIVERGED: ~finite,
        Ending.FELL: outcome.fell,
        Ending.LEFT_MAP: jnp.any((point < 0) | (point > ground.extent)),
        Ending.REACHED: (rested >= REST_STRIDES) & arrived,
        Ending.STUCK: (landed.idle > PATIENCE) | (rested >= MOST_REST_STRIDES),
    }
    ending = jnp.select(list(endings.values()), [int(e) for e in endings]).astype(jnp.int32)

    running = progress.ending == Ending.RUNNING
    # An ended lane still computes with the others, so it keeps its last sound state.
    landed = select(ending == Ending.RUNNING, landed, navigator)
    progress = select(running, Progress(landed, ending, progress.steps + 1, rested), progress)
    results = record, dataclasses.replace(trace, pose=pose)
    return progress, *select(running, results, blank(results))


def start_walk(plant: Plant, setup: Setup, ground: Ground, trial: Trial) -> tuple[Any, Progress]:
    state, soles = plant.reset(setup.gait, ground, trial.conditions)
    return state, begin(setup, trial, soles)


def walk_step(
    plant: Plant, setup: Setup, ground: Ground, trial: Trial, state: Any, progress: Progress
) -> tuple[Any, Progress, Record, Trace]:
    """Both halves and the plant, for plants written in JAX."""
    decision = before_step(setup, trial, progress)
    stepped, outcome = plant.step(setup.gait, ground, trial.conditions, state, decision.command)
    pose = getattr(plant, "pose", lambda _: None)(stepped)
    progress, record, trace = after_step(setup, ground, trial, progress, decision, outcome, pose)
    return select(progress.ending == Ending.RUNNING, stepped, state), progress, record, trace


def blank(tree: Any) -> Any:
    """What records and traces hold after the end."""
    return jax.tree.map(lambda x: jnp.full(x.shape, filler(x.dtype), x.dtype), tree)


def filler(dtype: Any) -> float | int | bool:
    return {"f": float("nan"), "i": -1, "b": False}[dtype.kind]
