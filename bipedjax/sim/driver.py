"""Walk a batch of trials: in one jitted scan, or step by step around a plant on the host."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Int

from bipedjax.planning.setup import Setup
from bipedjax.sim.loop import (
    Progress,
    Trial,
    after_step,
    before_step,
    begin,
    blank,
    filler,
    start_walk,
    walk_step,
)
from bipedjax.sim.records import Ending, Record, Rollout, Trace
from bipedjax.terrain.ground import Ground

Report = Callable[[int, np.ndarray], None]
Lanes = Int[Array, " traced"] | None
Piece = tuple[Record, Trace | None]  # leading axes (trials or lanes, steps)


def step_budget(setup: Setup) -> int:
    """Enough steps to start, turn, cross the map twice at a slow pace, and stop."""
    return 16 * math.ceil((60 + 2 * math.hypot(*np.asarray(setup.terrain_map.extent)) / 0.15) / 16)


def simulate(
    plant: Any,
    setup: Setup,
    ground: Ground,
    trials: Trial,
    steps: int,
    lanes: ArrayLike | None = None,
    segment: int | None = None,
    report: Report | None = None,
    jit: Callable[[Callable], Callable] = eqx.filter_jit,
) -> Rollout:
    """Walk every trial for at most `steps` steps, keeping full-rate traces of `lanes` only.

    `ground` is shared, or has a leading trial axis. With no `segment` a JAX plant runs as one
    scan, which `jit`, `grad` and `vmap` can wrap. With one, that many steps are compiled, and
    `report(steps done, endings)` is called after each. `steps=0` then only compiles.
    A plant that is not an `eqx.Module` is called from Python, with batched arguments.
    """
    lanes = None if lanes is None else jnp.asarray(lanes, jnp.int32)
    if not isinstance(plant, eqx.Module):
        return _on_host(plant, setup, ground, trials, steps, lanes, report, jit)
    if segment is None:
        return jit(_whole)(plant, setup, ground, trials, steps, lanes)

    state, progress = jit(_start)(plant, setup, ground, trials)
    pieces, done = [], 0
    while not pieces or (done < steps and _any_running(progress)):
        left = np.asarray(steps - done, np.int32)
        state, progress, piece = jit(_scan)(
            plant, setup, ground, trials, state, progress, segment, left, lanes
        )
        pieces.append(jax.device_get(piece))
        done = min(done + segment, steps)
        if report is not None:
            report(done, np.asarray(progress.ending))
    return jax.device_get(_rollout(jax.device_get(progress), _join(pieces, steps), np))


def _whole(
    plant: Any, setup: Setup, ground: Ground, trials: Trial, steps: int, lanes: Lanes
) -> Rollout:
    state, progress = _start(plant, setup, ground, trials)
    _, progress, piece = _scan(plant, setup, ground, trials, state, progress, steps, steps, lanes)
    return _rollout(progress, piece, jnp)


def _start(plant: Any, setup: Setup, ground: Ground, trials: Trial) -> tuple[Any, Progress]:
    each = jax.vmap(lambda *row: start_walk(plant, setup, *row), (_axis(ground), 0))
    # Weakly typed leaves would make the second segment compile again.
    return jax.tree.map(lambda x: jnp.asarray(x, x.dtype), each(ground, trials))


def _scan(
    plant: Any,
    setup: Setup,
    ground: Ground,
    trials: Trial,
    state: Any,
    progress: Progress,
    length: int,
    left: ArrayLike,
    lanes: Lanes,
) -> tuple[Any, Progress, Piece]:
    """`length` steps, skipping those past `left` and those after every trial has ended."""
    each = jax.vmap(lambda *row: walk_step(plant, setup, *row), (_axis(ground), 0, 0, 0))

    @jax.jit  # so that finding its shapes does not trace the plant a second time
    def walk(carry: tuple[Any, Progress]) -> tuple[tuple[Any, Progress], Piece]:
        state, progress, record, trace = each(ground, trials, *carry)
        return (state, progress), (record, _pick(trace, lanes))

    nothing = blank(jax.eval_shape(walk, (state, progress))[1])

    def step(carry: tuple[Any, Progress], index: Array) -> tuple[tuple[Any, Progress], Piece]:
        go = jnp.any(carry[1].ending == Ending.RUNNING) & (index < left)
        return jax.lax.cond(go, walk, lambda carry: (carry, nothing), carry)

    (state, progress), piece = jax.lax.scan(step, (state, progress), jnp.arange(length))
    return state, progress, jax.tree.map(lambda x: jnp.swapaxes(x, 0, 1), piece)


def _on_host(
    plant: Any,
    setup: Setup,
    ground: Ground,
    trials: Trial,
    steps: int,
    lanes: Lanes,
    report: Report | None,
    jit: Callable[[Callable], Callable],
) -> Rollout:
    state, soles = plant.reset(setup.gait, ground, trials.conditions)
    progress = jit(_begin)(setup, trials, soles)
    before, after, pieces = jit(_before), jit(_after), []
    while not pieces or (len(pieces) < steps and _any_running(progress)):
        if hasattr(plant, "retire"):
            state = plant.retire(state, np.asarray(progress.ending) != Ending.RUNNING)
        decision = before(setup, trials, progress)
        state, outcome = plant.step(setup.gait, ground, trials.conditions, state, decision.command)
        pose = plant.pose(state) if lanes is not None and hasattr(plant, "pose") else None
        stepped, piece = after(setup, ground, trials, progress, decision, outcome, pose, lanes)
        progress = stepped if steps else progress
        pieces.append(jax.device_get(piece))
        if report is not None:
            report(min(len(pieces), steps), np.asarray(progress.ending))
    return _rollout(jax.device_get(progress), _join(pieces, steps), np)


def _begin(setup: Setup, trials: Trial, soles: Array) -> Progress:
    progress = jax.vmap(begin, (None, 0, 0))(setup, trials, soles)
    return jax.tree.map(lambda x: jnp.asarray(x, x.dtype), progress)


def _before(setup: Setup, trials: Trial, progress: Progress) -> Any:
    return jax.vmap(before_step, (None, 0, 0))(setup, trials, progress)


def _after(setup: Setup, ground: Ground, *rest: Any) -> tuple[Progress, Piece]:
    *rows, lanes = rest
    each = jax.vmap(after_step, (None, _axis(ground), *[0] * len(rows)))
    progress, record, trace = each(setup, ground, *rows)
    return progress, jax.tree.map(lambda x: x[:, None], (record, _pick(trace, lanes)))


def _axis(ground: Ground) -> int | None:
    return 0 if ground.heights.ndim == 3 else None


def _pick(trace: Trace, lanes: Lanes) -> Trace | None:
    return None if lanes is None else jax.tree.map(lambda x: x[lanes], trace)


def _any_running(progress: Progress) -> bool:
    return bool(np.any(np.asarray(progress.ending) == Ending.RUNNING))


def _join(pieces: list[Piece], steps: int) -> Piece:
    def join(*parts: np.ndarray) -> np.ndarray:
        walked = np.concatenate(parts, 1)[:, :steps]
        shape = (len(walked), steps - walked.shape[1], *walked.shape[2:])
        return np.concatenate([walked, np.full(shape, filler(walked.dtype), walked.dtype)], 1)

    return jax.tree.map(join, *pieces)


def _rollout(progress: Progress, piece: Piece, xp: Any) -> Rollout:
    ending = xp.where(progress.ending == Ending.RUNNING, int(Ending.TIMED_OUT), progress.ending)
    return Rollout(ending, progress.steps, *piece)
