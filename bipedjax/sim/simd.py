"""The closed loop as CPU kernels. Only the trials that are still running are computed.

Planning, walking and scoring are separate kernels, so a robot's physics is compiled once for every
map, and a planner once for every robot.
"""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from bipedjax.kernels.batches import Bound
from bipedjax.kernels.hints import in_kernel
from bipedjax.lipm.gait import Gait
from bipedjax.navigation.setup import Setup, Task, make_task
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
    body, axes = (plant, setup.gait, ground, conditions), (None, None, ground_axis(ground), 0)
    # Each kernel reads the arrays that the one before it writes.
    reset = bind(_reset, body, axes)
    state, soles = reset.results
    begin = bind(start_progress, (setup, tasks, conditions, soles), (None, 0, 0, 0))
    progress = begin.results
    decide = bind(before_step, (setup, tasks, progress), (None, 0, 0))
    decision, command = decide.results
    walk = bind(plant_step, (*body, state, command), (*axes, 0, 0))
    stepped, *walked = walk.results
    judged = setup, ground, tasks, progress, decision, *walked
    judge = bind(after_step, judged, (None, axes[2], 0, 0, 0, 0, 0))
    following, record, trace = judge.results

    olds, news = map(jax.tree.leaves, ((state, progress), (stepped, following)))
    latest, layout = jax.tree.flatten((record, None if traced is None else trace))
    trials, records = np.arange(len(soles)), len(jax.tree.leaves(record))
    kept: list[Any] = [slice(None) if index < records else traced for index in range(len(latest))]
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
    """Only the plant's kernels, so that another process can make the planner's meanwhile."""
    body, axes = (
        (plant, setup.gait, ground, trials.conditions),
        (None, None, ground_axis(ground), 0),
    )
    state, soles = bind(_reset, body, axes).results

    def first_command(trial: Trial, soles: jax.Array) -> Any:
        task = make_task(setup, trial.goal)
        return before_step(setup, task, start_progress(setup, task, trial.conditions, soles))[1]

    one = jax.tree.map(lambda leaf: leaf[0], (trials, soles))
    with in_kernel(True):
        like = jax.eval_shape(first_command, *one)
    command = jax.tree.map(lambda leaf: np.zeros((len(soles), *leaf.shape), leaf.dtype), like)
    bind(plant_step, (*body, state, command), (*axes, 0, 0))


def _copy(sources: list[np.ndarray], targets: list[np.ndarray]) -> None:
    for source, target in zip(sources, targets, strict=True):
        target[...] = source


def _reset(plant: Plant, gait: Gait, ground: Ground, conditions: Conditions) -> Any:
    return plant.reset(gait, ground, conditions)
