"""What tells one trial from another."""

import math
from collections.abc import Callable
from functools import partial
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from bipedjax.errors import InputError
from bipedjax.navigation.setup import (
    Setup,
    Task,
    route_request,
    scaled_tube,
    solve_route,
    task_on_route,
    tube_scale,
)
from bipedjax.sim.plant import Conditions
from bipedjax.tube.tube import holds_when_saturated

T = TypeVar("T")


class Trial(eqx.Module):
    """One walk to a goal. In a batch, every array has a leading trial axis."""

    conditions: Conditions
    goal: Float[Array, "*trials 2"]  # m
    # The trial's own calibration sample, as in `TerrainMap`. By default it is the map's.
    residuals: Float[Array, "*trials k"] | None = None
    residual_scales: Float[Array, "*trials k"] | None = None


def make_trials(
    starts: ArrayLike,
    goals: ArrayLike,
    *,
    key: PRNGKeyArray | None = None,
    noise: ArrayLike = 0.0,
    push: ArrayLike = 0.0,
) -> Trial:
    """A batch of trials that begin at rest, facing their goals.

    `starts` and `goals` are (trials, 2), in the map's metres; either may be one place for all.
    `noise` is the standard deviation on the measured velocity, m/s, and `push` the largest push,
    N. `key` seeds both.
    """
    ends = [jnp.atleast_2d(jnp.asarray(places, float)) for places in (starts, goals)]
    count = max(map(len, ends))
    if any(places.shape not in ((1, 2), (count, 2)) for places in ends):
        shapes = " and ".join(str(places.shape) for places in ends)
        raise InputError(f"starts and goals must both be (trials, 2) or (2,), not {shapes}.")
    position, goal = jnp.broadcast_arrays(*ends)
    keys = jax.random.split(jax.random.key(0) if key is None else key, count)
    ones = jnp.ones(count, position.dtype)
    conditions = Conditions(
        position=position,
        heading=jnp.arctan2(*(goal - position).T[::-1]),
        velocity=jnp.zeros_like(position),
        mass_scale=ones,
        friction_scale=ones,
        noise=ones * noise,
        push=ones * push,
        key=jax.random.key_data(keys),
        offset=jnp.zeros_like(position),
    )
    return Trial(conditions, goal)


def make_tasks(setup: Setup, trials: Trial, together: int | None = None) -> Task:
    """Each trial's bounds, tube and route. Trials that ask for the same route share one solve.

    Routes are solved `together` at a time. By default a CPU takes one, which stays in its cache
    and stops as soon as it has converged. An accelerator waits for the host after every sweep, so
    it takes a quarter of the batch.
    """
    if together is None:
        together = 1 if jax.default_backend() == "cpu" else math.ceil(len(trials.goal) / 4)
    rows = trials.goal, trials.residuals, trials.residual_scales
    requests = jax.lax.stop_gradient(jax.vmap(partial(route_request, setup))(*rows))
    routes = map_distinct(partial(solve_route, jax.lax.stop_gradient(setup)), requests, together)
    return jax.vmap(partial(task_on_route, setup))(routes, *rows)


def judged_tasks(setup: Setup, trials: Trial) -> tuple[Task, Array, Array]:
    """The tasks, whether each one's reported tube is certified, and the torque that it needs."""

    def judge(task: Task) -> tuple[Array, Array]:
        given = setup.gait, setup.metric, setup.torque_limit, task.threshold
        holds = holds_when_saturated(*given, tube_scale(setup, setup.reported))
        return holds, scaled_tube(setup, task, setup.reported).peak_torque

    tasks = make_tasks(setup, trials)
    return tasks, *jax.vmap(judge)(tasks)


def map_distinct(function: Callable[[Array], T], rows: Float[Array, "n k"], together: int) -> T:
    """`vmap(function)(rows)`, computed only for distinct rows, `together` of them at a time."""
    lanes, function = jnp.arange(len(rows)), jax.jit(function)  # traced once for both uses
    first = jnp.argmax(jnp.all(rows[:, None] == rows[None], -1) | (lanes[:, None] == lanes), 1)
    rank = jnp.cumsum(first == lanes) - 1  # among the distinct rows
    room = together * math.ceil(len(rows) / together)
    distinct = jnp.tile(rows[0], (room, 1)).at[rank[first]].set(rows)

    def fill(group: Array, found: T) -> T:
        some = jax.lax.dynamic_slice_in_dim(distinct, group * together, together)
        new = jax.vmap(function)(some) if together > 1 else function(some[0])
        return jax.tree.map(
            lambda old, new: jax.lax.dynamic_update_slice_in_dim(
                old, new.reshape(together, *old.shape[1:]), group * together, 0
            ),
            found,
            new,
        )

    kinds = jax.eval_shape(function, rows[0])
    empty = jax.tree.map(lambda kind: jnp.zeros((room, *kind.shape), kind.dtype), kinds)
    found = jax.lax.fori_loop(0, rank[-1] // together + 1, fill, empty)
    return jax.tree.map(lambda leaf: leaf[rank[first]], found)
