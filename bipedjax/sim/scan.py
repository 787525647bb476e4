"""The closed loop of a batch of trials, as one pure function."""

from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from equinox.internal import unvmap_any
from jaxtyping import Array, ArrayLike, Int

from bipedjax.algebra import in_precision
from bipedjax.autodiff import without_derivative
from bipedjax.errors import InputError
from bipedjax.navigation.setup import Setup, Task
from bipedjax.sim.loop import Progress, blank, require_commands, start_walk, walk_step
from bipedjax.sim.plant import Conditions, Plant
from bipedjax.sim.records import Ending, Record, Rollout, Trace
from bipedjax.sim.trials import Trial, make_tasks
from bipedjax.terrain.ground import Ground

Traced = Int[Array, " traced"] | None  # the trials that are kept at the control rate
# Records, some trials' traces, and with those every trial's poses. Leading axes: (trials, steps).
Piece = tuple[Record, Trace | None, Array | None]
State = tuple[Any, Progress]  # the plant's, and the rest
# A walker with a body measures these records without their derivatives.
_DIAGNOSTICS = (
    *("shin_clearance", "leg_clearance", "body_clearance", "push", "slip", "slip_place"),
    *("foot_tilt", "scuff", "scuff_place", "scuff_relief"),
)


def rollout(
    plant: Plant,
    setup: Setup,
    ground: Ground,
    trials: Trial,
    steps: int,
    *,
    traced: ArrayLike | None = None,
    memory: ArrayLike | None = None,
) -> Rollout:
    """Walk a batch of trials in closed loop, for at most `steps` steps.

    In each step the navigator solves the MPC on the map, `plant` walks the result on `ground`,
    and the landing is judged. `ground` is shared, or has a leading trial axis. `traced` lists the
    trials to keep at the control rate. Records are NaN after a trial's end, so use `jnp.nanmean`.

    It works under `jit` (with `steps` static), `vmap` and `grad`, at the precision in force. Over
    a long route the true gradient is chaotic: with `memory`, each step passes on only that share
    of the state's derivative, and the values stay the same.
    """
    if not isinstance(plant, eqx.Module):
        raise InputError(
            f"The plant must be an equinox.Module, not a {type(plant).__name__}. JAX cannot trace "
            "or differentiate the C engine: use MJX, or walk it with `run`."
        )
    chosen = None if traced is None else jnp.asarray(traced, jnp.int32)
    share = None if memory is None else jnp.asarray(memory, float)
    plant, setup, ground, trials = in_precision((plant, setup, ground, trials))
    return _rollout(plant, setup, ground, trials, steps, chosen, share)


@eqx.filter_jit
def _rollout(
    plant: Plant,
    setup: Setup,
    ground: Ground,
    trials: Trial,
    steps: int,
    traced: Traced,
    memory: Array | None,
) -> Rollout:
    tasks = make_tasks(setup, trials)
    world = plant, setup, ground, tasks, trials.conditions
    (_, progress), piece = scan_steps(*world, start_batch(*world), steps, steps, traced, memory)
    ending = jnp.where(progress.ending == Ending.RUNNING, Ending.TIMED_OUT, progress.ending)
    return Rollout(ending.astype(jnp.int32), progress.steps, _guarded(piece[0]), piece[1], tasks)


def _guarded(records: Record) -> Record:
    if records.slip is None:
        return records
    message = "The record {} has no derivative. Leave it out of the loss, or stop its gradient."
    guarded = {
        name: without_derivative(value, records.com, message.format(name))
        for name in _DIAGNOSTICS
        if (value := getattr(records, name)) is not None
    }
    return replace(records, **guarded)


def start_batch(
    plant: Plant, setup: Setup, ground: Ground, tasks: Task, conditions: Conditions
) -> State:
    require_commands(plant, setup)
    each = jax.vmap(lambda *row: start_walk(plant, setup, *row), (ground_axis(ground), 0, 0))
    return strongly_typed(each(ground, tasks, conditions))


def scan_steps(
    plant: Plant,
    setup: Setup,
    ground: Ground,
    tasks: Task,
    conditions: Conditions,
    state: State,
    length: int,
    left: ArrayLike,
    traced: Traced,
    memory: Array | None = None,
) -> tuple[State, Piece]:
    """`length` steps, skipping those past `left` and those after every trial has ended."""
    each = jax.vmap(lambda *row: walk_step(plant, setup, *row), (ground_axis(ground), 0, 0, 0, 0))

    @jax.jit  # so that finding its shapes does not trace the plant a second time
    def walk(state: State) -> tuple[State, Piece]:
        state = jax.tree.map(lambda leaf: fade(leaf, memory), state)
        stepped, progress, record, trace = each(ground, tasks, conditions, *state)
        return (stepped, progress), make_piece(record, trace, traced)

    nothing = blank(jax.eval_shape(walk, state)[1])

    def step(state: State, index: Array) -> tuple[State, Piece]:
        # One answer for a whole `vmap`, which would otherwise walk on after the last ending.
        go = unvmap_any((state[1].ending == Ending.RUNNING) & (index < left))
        return jax.lax.cond(go, walk, lambda state: (state, nothing), state)

    # Only the loop's state is kept for a backward pass.
    step = jax.checkpoint(step, prevent_cse=False)  # pyright: ignore[reportPrivateImportUsage]
    state, piece = jax.lax.scan(step, state, jnp.arange(length))
    return state, jax.tree.map(lambda x: jnp.swapaxes(x, 0, 1), piece)


def ground_axis(ground: Ground) -> int | None:
    return 0 if ground.heights.ndim == 3 else None


def make_piece(record: Record, trace: Trace, traced: Traced) -> Piece:
    if traced is None:
        return record, None, None
    return record, jax.tree.map(lambda x: x[traced], trace), trace.pose


def strongly_typed(tree: Any) -> Any:
    """Weakly typed leaves would make the next call compile again."""
    return jax.tree.map(lambda x: jnp.asarray(x, x.dtype), tree)


def fade(leaf: Array, memory: ArrayLike | None) -> Array:
    """The same value, with the share `memory` of its derivative."""
    if memory is None or not jnp.issubdtype(leaf.dtype, jnp.floating):
        return leaf
    finite = jnp.where(jnp.isfinite(leaf), leaf, 0)
    return jax.lax.stop_gradient(leaf) + memory * (finite - jax.lax.stop_gradient(finite))
