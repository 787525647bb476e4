"""Drive the closed loop from Python: to show progress, or around a plant that is not JAX's."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike

from bipedjax.lipm.command import Command
from bipedjax.navigation.local import Decision
from bipedjax.navigation.setup import Setup, Task
from bipedjax.sim.loop import (
    Progress,
    after_step,
    before_step,
    filler,
    require_commands,
    start_progress,
)
from bipedjax.sim.plant import Conditions
from bipedjax.sim.records import Ending, Rollout
from bipedjax.sim.scan import (
    Piece,
    Traced,
    ground_axis,
    make_piece,
    scan_steps,
    start_batch,
    strongly_typed,
)
from bipedjax.sim.simd import Bind, walk_in_kernels
from bipedjax.terrain.ground import Ground

LAST_STEPS = 8  # of every trial, whose poses are kept to show how it ended

Jit = Callable[[Callable], Callable]
Stages = Iterator[tuple[int, Progress, Piece]]  # the steps done so far, and the latest of them


def step_budget(setup: Setup) -> int:
    """Enough steps to start, turn, cross the map twice at a slow pace, and stop."""
    return 16 * math.ceil((60 + 2 * math.hypot(*np.asarray(setup.terrain_map.extent)) / 0.15) / 16)


def drive(
    plant: Any,
    setup: Setup,
    ground: Ground,
    tasks: Task,
    conditions: Conditions,
    steps: int,
    traced: ArrayLike | None = None,
    segment: int = 8,
    report: Callable[[int, np.ndarray], None] = lambda done, endings: None,
    jit: Jit = eqx.filter_jit,
    count: int | None = None,
    bind: Bind | None = None,
) -> Rollout:
    """What `rollout` gives, as NumPy arrays, in compiled pieces of `segment` steps.

    `report(steps done, endings)` is called after each, and `steps=0` only compiles. A plant that
    is not an `eqx.Module` is called from Python, one step at a time, with batched arguments. Lanes
    past `count` are padding, and need not be walked. With `bind`, a plant in JAX runs as CPU
    kernels and not in XLA, or else raises their `UnsupportedError`.
    """
    require_commands(plant, setup)
    world = plant, setup, ground, tasks, conditions
    chosen = None if traced is None else np.asarray(traced, np.int32)
    if not isinstance(plant, eqx.Module):
        stages = _on_host(world, chosen, jit, count)
    elif bind is None:
        stages = _compiled(world, steps, segment, chosen, jit)
    else:
        stages = walk_in_kernels(world, steps, segment, chosen, bind, count)
    pieces, last = [], None
    while True:
        done, progress, piece = next(stages)
        records, traces, poses = jax.device_get(piece)
        pieces.append((records, traces))
        last = None if poses is None else _last_poses(last, poses, records.active)
        endings = np.asarray(progress.ending)
        report(min(done, steps), endings)
        if done >= steps or Ending.RUNNING not in endings[:count]:
            endings = np.where(endings == Ending.RUNNING, int(Ending.TIMED_OUT), endings)
            walked = np.minimum(progress.steps, steps)
            return Rollout(endings, walked, *_join(pieces, steps), last_poses=last)  # pyright: ignore[reportArgumentType]


def _compiled(world: tuple, steps: int, segment: int, traced: Any, jit: Jit) -> Stages:
    state, done = jit(start_batch)(*world), 0
    while True:
        left = np.asarray(steps - done, np.int32)
        state, piece = jit(scan_steps)(*world, state, segment, left, traced)
        done += segment
        yield done, state[1], piece


def _on_host(world: tuple, traced: Any, jit: Jit, count: int | None) -> Stages:
    plant, setup, ground, tasks, conditions = world
    state, soles = plant.reset(setup.gait, ground, conditions)
    progress, done = jit(_begin)(setup, tasks, conditions, soles), 0
    while True:
        if hasattr(plant, "retire"):
            state = plant.retire(state, np.asarray(progress.ending)[:count] != Ending.RUNNING)
        decision, command = jit(_decide)(setup, tasks, progress)
        state, outcome = plant.step(setup.gait, ground, conditions, state, command)
        pose = plant.pose(state) if traced is not None and hasattr(plant, "pose") else None
        rows = tasks, progress, decision, outcome, pose
        progress, piece = jit(_after)(setup, ground, rows, traced)
        done += 1
        yield done, progress, piece


def _begin(setup: Setup, tasks: Task, conditions: Conditions, soles: Array) -> Progress:
    return strongly_typed(
        jax.vmap(start_progress, (None, 0, 0, 0))(setup, tasks, conditions, soles)
    )


def _decide(setup: Setup, tasks: Task, progress: Progress) -> tuple[Decision, Command]:
    return jax.vmap(before_step, (None, 0, 0))(setup, tasks, progress)


def _after(setup: Setup, ground: Ground, rows: tuple, traced: Traced) -> tuple[Progress, Piece]:
    each = jax.vmap(after_step, (None, ground_axis(ground), *[0] * len(rows)))
    progress, record, trace = each(setup, ground, *rows)
    return progress, jax.tree.map(lambda x: x[:, None], make_piece(record, trace, traced))


def _last_poses(last: np.ndarray | None, poses: Any, active: Any) -> np.ndarray:
    """Each trial's own last steps end the array, and NaN stands before its first."""
    if last is None:
        last = np.full((len(poses), LAST_STEPS, *poses.shape[2:]), np.nan, poses.dtype)
    order = active.sum(1)[:, None] + np.arange(LAST_STEPS)
    return np.concatenate([last, poses], 1)[np.arange(len(last))[:, None], order]


def _join(pieces: list[tuple], steps: int) -> tuple:
    def join(*parts: np.ndarray) -> np.ndarray:
        walked = np.concatenate(parts, 1)[:, :steps]
        shape = (len(walked), steps - walked.shape[1], *walked.shape[2:])
        return np.concatenate([walked, np.full(shape, filler(walked.dtype), walked.dtype)], 1)

    return jax.tree.map(join, *pieces)
