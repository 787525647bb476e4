"""One step of one trial's closed loop: decide, walk, then record and land."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from bipedjax.algebra import length, select
from bipedjax.errors import InputError
from bipedjax.lipm.command import Measurement
from bipedjax.lipm.gait import Gait
from bipedjax.navigation.local import PATIENCE, Decision
from bipedjax.navigation.localisation import Localisation, locate, no_touches
from bipedjax.navigation.phases import Phase
from bipedjax.navigation.setup import Setup, Task
from bipedjax.sim.measure import measure
from bipedjax.sim.plant import Conditions, Plant
from bipedjax.sim.records import Ending, Record, Trace
from bipedjax.terrain.ground import Ground

GOAL_RADIUS = 0.5  # m
AT_REST = 0.15  # m/s
REST_STEPS = 2


class Progress(eqx.Module):
    """All of a walk's state but the plant's. It no longer changes once the walk has ended."""

    navigator: Any  # the planner's state
    ending: Int[Array, ""]  # Ending
    steps: Int[Array, ""]
    rested: Int[Array, ""]  # standing steps at the goal
    offset: Float[Array, "3"]  # m, from the navigator's places to the true ones; it never sees this
    localisation: Localisation | None = None  # if the robot estimates its place


def require_commands(plant: Any, setup: Setup) -> None:
    """Refuse a setup whose navigator gives commands that the plant does not take."""
    if (takes := getattr(plant, "takes", "footholds")) != (gives := setup.planner.gives):
        raise InputError(
            f"The walker takes {takes}, and the setup gives {gives}. Use walker.adapt(setup), on a "
            "setup from make_setup."
        )


def start_progress(
    setup: Setup, task: Task, conditions: Conditions, soles: Float[Array, "2 3"]
) -> Progress:
    """Standing on the (left, right) soles."""
    offset = jnp.append(0 * task.goal if conditions.offset is None else conditions.offset, 0)
    navigator = setup.planner.init(setup, soles - offset[None], conditions.sensed_heading)
    refused = setup.method.route & ~task.route.reaches(conditions.position - offset[:2])
    ending = jnp.where(refused, Ending.REFUSED, Ending.RUNNING).astype(jnp.int32)
    localisation = conditions.sensors and no_touches()
    return Progress(navigator, ending, jnp.int32(0), jnp.int32(0), offset, localisation)


def before_step(setup: Setup, task: Task, progress: Progress) -> tuple[Decision, Any]:
    """The planner's decision, and its command in the places that the controller senses."""
    decision = setup.planner.plan(setup, task, progress.navigator)
    shift = progress.localisation.shift if progress.localisation else 0
    return decision, decision.command.shifted(progress.offset - shift)


def after_step(
    setup: Setup,
    ground: Ground,
    task: Task,
    progress: Progress,
    decision: Decision,
    outcome: Any,
    pose: Float[Array, "frames joints"] | None = None,
) -> tuple[Progress, Record, Trace]:
    """Record what happened, and tell the navigator where the foot landed."""
    navigator, offset = progress.navigator, progress.offset
    finite = jnp.all(jnp.stack([jnp.all(jnp.isfinite(x)) for x in jax.tree.leaves(outcome)]))
    localisation, seen = _on_map(setup, progress.localisation, outcome.measurement.shifted(-offset))
    judged = setup, ground, task, navigator, decision, finite, offset, seen.foot
    record, trace = measure(outcome, *judged)
    if belief := outcome.belief:
        errors = {"estimate_error": belief.error, "estimate_std": belief.deviations}
        record = dataclasses.replace(record, **errors, foothold_error=seen.foot - record.foothold)
    landed = setup.planner.update(setup, task, navigator, decision, seen)
    rested = jnp.where(record.phase == Phase.REST, progress.rested + 1, 0)
    com = outcome.com - offset[:2]

    arrived = (length(com - task.goal) <= GOAL_RADIUS) & (outcome.speed < AT_REST)
    point = outcome.foothold[:2]
    endings = {
        Ending.DIVERGED: ~finite,
        Ending.FELL: outcome.fell,
        Ending.LEFT_MAP: jnp.any((point < 0) | (point > ground.extent)),
        Ending.REACHED: (rested >= REST_STEPS) & arrived,
        Ending.STUCK: (landed.idle > PATIENCE) | (rested >= setup.planner.longest_rest),
    }
    ending = jnp.select(list(endings.values()), [int(e) for e in endings]).astype(jnp.int32)

    running = progress.ending == Ending.RUNNING
    # An ended lane still computes with the others, so it keeps its last sound state.
    landed = select(ending == Ending.RUNNING, landed, navigator)
    following = Progress(landed, ending, progress.steps + 1, rested, offset, localisation)
    progress = select(running, following, progress)
    results = record, dataclasses.replace(trace, pose=pose)
    return progress, *select(running, results, blank(results))


def _on_map(
    setup: Setup, before: Localisation | None, seen: Measurement
) -> tuple[Localisation | None, Measurement]:
    if before is None or seen.deviations is None:
        return before, seen
    after, left = locate(setup.terrain_map, before, seen.foot, seen.deviations, setup.gait.duration)
    after = after if seen.landed is None else select(seen.landed, after, before)
    return after, dataclasses.replace(seen.shifted(after.shift), deviations=left)


def start_walk(
    plant: Plant, setup: Setup, ground: Ground, task: Task, conditions: Conditions
) -> tuple[Any, Progress]:
    state, soles = plant.reset(setup.gait, ground, conditions)
    return state, start_progress(setup, task, conditions, soles)


def plant_step(
    plant: Plant, gait: Gait, ground: Ground, conditions: Conditions, state: Any, command: Any
) -> tuple[Any, Any, Float[Array, "frames joints"] | None]:
    """The plant's next state, the step's outcome, and its poses if it has a body."""
    stepped, outcome = plant.step(gait, ground, conditions, state, command)
    return stepped, outcome, getattr(plant, "pose", lambda _: None)(stepped)


def walk_step(
    plant: Plant,
    setup: Setup,
    ground: Ground,
    task: Task,
    conditions: Conditions,
    state: Any,
    progress: Progress,
) -> tuple[Any, Progress, Record, Trace]:
    """One whole step, for plants written in JAX."""
    decision, command = before_step(setup, task, progress)
    stepped, outcome, pose = plant_step(plant, setup.gait, ground, conditions, state, command)
    progress, record, trace = after_step(setup, ground, task, progress, decision, outcome, pose)
    return select(progress.ending == Ending.RUNNING, stepped, state), progress, record, trace


def blank(tree: Any) -> Any:
    """What records and traces hold after the end."""
    return jax.tree.map(lambda x: jnp.full(x.shape, filler(x.dtype), x.dtype), tree)


def filler(dtype: Any) -> float | int | bool:
    return {"f": float("nan"), "i": -1, "b": False}[dtype.kind]
