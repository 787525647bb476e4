"""The closed loop as CPU kernels. Only the trials that are still running are computed.

Planning, walking and scoring are separate kernels, so a robot's physics is compiled once for every
map, and a planner once for every robot.
"""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from bipedjax.kernels.batches import Bound
from bipedjax.lipm.command import Command
from bipedjax.lipm.gait import Gait
from bipedjax.lipm.steps import step_in_place
from bipedjax.navigation.local import step_command
from bipedjax.navigation.setup import Setup, Task
from bipedjax.sim.loop import Progress, after_step, before_step, filler, plant_step, start_progress
from bipedjax.sim.plant import Conditions, Plant
from bipedjax.sim.records import Ending
from bipedjax.sim.scan import Piece, ground_axis
from bipedjax.sim.trials import Trial
from bipedjax.terrain.ground import Ground

Bind = Callable[[Callable, tuple, tuple], Bound]  # as `kernels.batches.bind`


def walk_in_kernels(
    world: tuple[Plant, Setup, Ground, Task, Conditions],
    steps: int,
    segment: int,
    traced: np.ndarray | None,
    bind: Bind,
    count: int | None,
) -> Iterator[tuple[int, Progress, Piece]]:
    """After each `segment`: the steps done so far, the progress, and that segment's records."""
    plant, setup, ground, tasks, conditions = jax.device_get(world)
    # Each kernel reads the arrays that the one before it writes.
    reset, bind_step = _bind_plant(plant, setup.gait, ground, conditions, bind)
    state, soles = reset.results
    begin = bind(start_progress, (setup, tasks, conditions, soles), (None, 0, 0, 0))
    progress = begin.results
    decide = bind(before_step, (setup, tasks, progress), (None, 0, 0))
    decision, command = decide.results
    walk = bind_step(command)
    stepped, *walked = walk.results
    judged = setup, ground, tasks, progress, decision, *walked
    judge = bind(after_step, judged, (None, ground_axis(ground), 0, 0, 0, 0, 0))
    following, record, trace = judge.results

    olds, news = map(jax.tree.leaves, ((state, progress), (stepped, following)))
    parts = (record, None, None) if traced is None else (record, trace, trace.pose)
    (latest, layout), trials = jax.tree.flatten(parts), np.arange(len(soles))
    choices = zip(parts, (slice(None), traced, slice(None)), strict=True)
    kept: list[Any] = [chosen for part, chosen in choices for _ in jax.tree.leaves(part)]
    rows = trials[:count]
    reset.run(rows)
    begin.run(rows)
    _copy(olds, news)  # so that a trial which takes no step keeps its state
    for done in range(segment, max(steps, 1) + segment, segment):
        piece = [
            np.empty((segment, *leaf[chosen].shape), leaf.dtype)
            for leaf, chosen in zip(latest, kept, strict=True)
        ]
        idle = np.ones((segment, len(trials)), bool)
        for step in range(min(segment, steps - done + segment)):
            rows = rows[progress.ending[rows] == Ending.RUNNING]
            if not len(rows):
                break
            for kernel in (decide, walk, judge):
                kernel.run(rows)
            _copy(news, olds)
            for column, leaf, chosen in zip(piece, latest, kept, strict=True):
                column[step] = leaf[chosen]
            idle[step, rows] = False
        for column, chosen in zip(piece, kept, strict=True) if idle.any() else ():
            column[idle[:, chosen]] = filler(column.dtype)
        yield done, progress, layout.unflatten(column.swapaxes(0, 1) for column in piece)


def compile_plant(plant: Plant, setup: Setup, ground: Ground, trials: Trial, bind: Bind) -> None:
    """Only the plant's kernels, so that another process can make the planner's meanwhile.

    The step is made for a plain `Command`, as a map that does not resolve a foot gives.
    """

    def standing() -> Command:
        step, foot = step_in_place(setup.gait, jnp.zeros(()), 1.0, jnp.array(True)), jnp.zeros(3)
        return step_command(setup, step, step, foot, foot[:2], foot[2])

    _, bind_step = _bind_plant(plant, setup.gait, ground, trials.conditions, bind)
    if setup.planner.gives == "footholds":
        like, count = jax.eval_shape(standing), len(trials.goal)
        bind_step(jax.tree.map(lambda leaf: np.zeros((count, *leaf.shape), leaf.dtype), like))


def _bind_plant(
    plant: Plant, gait: Gait, ground: Ground, conditions: Conditions, bind: Bind
) -> tuple[Bound, Callable[[Any], Bound]]:
    """Its reset, and what binds a step from that state to an array of commands."""
    body, axes = (plant, gait, ground, conditions), (None, None, ground_axis(ground), 0)
    reset = bind(_reset, body, axes)
    return reset, lambda given: bind(plant_step, (*body, reset.results[0], given), (*axes, 0, 0))


def _copy(sources: list[np.ndarray], targets: list[np.ndarray]) -> None:
    for source, target in zip(sources, targets, strict=True):
        target[...] = source


def _reset(plant: Plant, gait: Gait, ground: Ground, conditions: Conditions) -> Any:
    return plant.reset(gait, ground, conditions)
