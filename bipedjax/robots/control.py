"""One control period of one robot, whichever engine does the physics."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from bipedjax.algebra import floats
from bipedjax.lipm.gait import Gait, rotation
from bipedjax.robots.rig import Rig
from bipedjax.robots.signals import Action, Observation, Policy, Readout, Stance
from bipedjax.sim.plant import Conditions

POSE_PERIOD = 0.04  # s between the poses kept for replays
_PUSH_TIME = 0.1  # s


class Disturbance(eqx.Module):
    """One step's draws, for each control period."""

    noise: Float[Array, "ticks 3"]  # m/s
    push: Float[Array, "ticks 3"]  # N
    time: Float[Array, " ticks"]  # s


def draw_disturbance(
    rig: Rig, gait: Gait, conditions: Conditions, count: Int[Array, ""]
) -> Disturbance:
    """Those of the step that follows `count` others."""
    ticks, lasting = rig.ticks(gait), max(round(_PUSH_TIME / rig.period), 1)
    noise_key, push_key = jax.random.split(jax.random.fold_in(conditions.key, count))
    chance, strength, direction, moment = jax.random.uniform(push_key, (4,))
    since = jnp.arange(ticks) - jnp.floor(moment * (ticks - lasting))
    pushed = (chance < 0.1) & (since >= 0) & (since < lasting)
    force = conditions.push * strength * jnp.append(rotation(2 * jnp.pi * direction)[:, 0], 0)
    noise = conditions.noise * jax.random.normal(noise_key, (ticks, 3))
    time = floats(count * ticks + jnp.arange(ticks)) * rig.period
    return Disturbance(noise, pushed[:, None] * force, time)


def first_memory(controller: Policy, stance: Stance) -> Any:
    """A JAX controller's, as strongly typed arrays."""
    return _arrays(controller.start(stance))


def next_memory(
    controller: Policy, memory: Any, observation: Observation, order: Any
) -> tuple[Any, Action]:
    memory, action = controller.act(memory, observation, order)
    return _arrays(memory), action if isinstance(action, Action) else Action(floats(action))


def observe(
    rig: Rig,
    gait: Gait,
    command: Any,
    disturbance: Disturbance,
    readout: Readout,
    index: Int[Array, ""],
) -> tuple[Observation, Any, Any]:
    """The controller's observation and command, and the truth."""
    observation, truth = rig.sense(readout, disturbance.noise[index], disturbance.time[index])
    return observation, rig.order(gait, command, truth, index), truth


def account(
    rig: Rig,
    disturbance: Disturbance,
    order: Any,
    truth: Any,
    action: Action,
    index: Int[Array, ""],
) -> tuple[Float[Array, "6"], Any]:
    """The (force, moment) on the torso, from a push and the paper's flywheel, and the sample."""
    moment, sample = rig.sample(order, truth, disturbance.noise[index], action)
    return jnp.concatenate([disturbance.push[index], moment, jnp.zeros(1)]), sample


def control(
    rig: Rig,
    controller: Policy,
    gait: Gait,
    command: Any,
    disturbance: Disturbance,
    memory: Any,
    readout: Readout,
    index: Int[Array, ""],
) -> tuple[Any, Float[Array, " nu"], Float[Array, "6"], Any]:
    """A JAX controller's next memory and controls, and what `account` gives."""
    observation, order, truth = observe(rig, gait, command, disturbance, readout, index)
    memory, action = next_memory(controller, memory, observation, order)
    return memory, action.ctrl, *account(rig, disturbance, order, truth, action, index)


def kept_poses(rig: Rig, gait: Gait) -> Int[np.ndarray, " frames"]:
    """The control periods of a step whose poses a replay shows."""
    ends = POSE_PERIOD * np.arange(1, int(gait.duration / POSE_PERIOD + 1e-6) + 1)
    return np.ceil(ends / rig.period - 1e-6).astype(np.int32) - 1


def _arrays(tree: Any) -> Any:
    return jax.tree.map(lambda x: jnp.asarray(x, jnp.asarray(x).dtype), tree)
