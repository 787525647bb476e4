"""What tells one trial from another."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from bipedjax.errors import InputError
from bipedjax.navigation.setup import Setup, Task, make_task
from bipedjax.sim.plant import Conditions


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


def make_tasks(setup: Setup, trials: Trial) -> Task:
    """Each trial's bounds, tube and route."""
    rows = trials.goal, trials.residuals, trials.residual_scales
    # One route at a time: it stays in the cache, and stops as soon as it has converged.
    return jax.lax.map(lambda row: make_task(setup, *row), rows)
