"""One control period of one robot, whichever engine does the physics."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from bipedjax.algebra import floats
from bipedjax.lipm.gait import Gait, rotation
from bipedjax.robots.body import BodyState
from bipedjax.robots.rig import Rig
from bipedjax.robots.signals import Action, Observation, Policy, Readout, Stance
from bipedjax.sim.plant import Conditions
from bipedjax.terrain.ground import Ground

POSE_PERIOD = 0.04  # s between the poses kept for replays
_PUSH_TIME = 0.1  # s
_BEFORE_ANY_STEP = 2**31 - 1


class Disturbance(eqx.Module):
    """One step's draws, for each control period."""

    push: Float[Array, "ticks 3"]  # N
    time: Float[Array, " ticks"]  # s
    mass_scale: Float[Array, " ticks"]
    drawn: tuple  # by each sensor, and then each actuator

    def at(self, index: Int[Array, ""]) -> "Tick":
        return index, jax.tree.map(lambda rows: rows[index], self)


Tick = tuple[Int[Array, ""], Disturbance]  # a period's index in its step, and its row of the draws
States = tuple[Any, tuple, tuple]  # the controller's memory, the sensors' and the actuators'


def draw_disturbance(
    rig: Rig, gait: Gait, conditions: Conditions, count: Int[Array, ""]
) -> Disturbance:
    """Those of the step that follows `count` others."""
    ticks, lasting = rig.ticks(gait), max(round(_PUSH_TIME / rig.period), 1)
    parts = *rig.sensors, *rig.actuators
    first, push_key, *keys = jax.random.split(
        jax.random.fold_in(conditions.key, count), 1 + len(parts)
    )
    chance, strength, direction, moment = jax.random.uniform(push_key, (4,))
    since = jnp.arange(ticks) - jnp.floor(moment * (ticks - lasting))
    pushed = (chance < 0.1) & (since >= 0) & (since < lasting)
    force = conditions.push * strength * jnp.append(rotation(2 * jnp.pi * direction)[:, 0], 0)
    drawn = (p.draw(key, conditions, ticks) for p, key in zip(parts, [first, *keys], strict=True))
    time, mass = floats(count * ticks + jnp.arange(ticks)) * rig.period, conditions.mass_scale
    return Disturbance(pushed[:, None] * force, time, jnp.full(ticks, mass), tuple(drawn))


def power_on(rig: Rig, conditions: Conditions, readout: Readout) -> tuple[tuple, tuple]:
    """The first states of the sensors, and of the actuators."""
    truth, _ = rig.body.read(readout, conditions.mass_scale, jnp.zeros(()))
    count = len(rig.sensors) + len(rig.actuators)
    keys = iter(jax.random.split(jax.random.fold_in(conditions.key, _BEFORE_ANY_STEP), count))
    sensors = tuple(part.init(next(keys), truth) for part in rig.sensors)
    actuators = tuple(part.init(next(keys), jnp.zeros(rig.body.controls)) for part in rig.actuators)
    return _arrays((sensors, actuators))


def first_memory(controller: Policy, stance: Stance) -> Any:
    """A JAX controller's, as strongly typed arrays."""
    return _arrays(controller.start(stance))


def next_memory(
    controller: Policy, memory: Any, observation: Observation, command: Any
) -> tuple[Any, Action]:
    memory, action = controller.act(memory, observation, command)
    return _arrays(memory), action if isinstance(action, Action) else Action(floats(action))


def observe(
    rig: Rig, gait: Gait, ground: Ground, issued: Any, tick: Tick, states: tuple, readout: Readout
) -> tuple[tuple, Observation, Any, BodyState]:
    """The sensors' next states, the controller's observation and command, and the truth."""
    (index, now), following = tick, []
    perfect, truth = rig.body.read(readout, now.mass_scale, now.time)
    seen = perfect
    for sensor, state, drawn in zip(rig.sensors, states, now.drawn, strict=False):
        state, seen = sensor(state, drawn, perfect, ground, seen)
        following.append(state)
    return _arrays(tuple(following)), seen, rig.command(gait, issued, seen, index), truth


def actuate(
    rig: Rig, tick: Tick, states: tuple, command: Any, truth: BodyState, action: Action
) -> tuple[tuple, Float[Array, " nu"], Float[Array, "6"], BodyState]:
    """The actuators' next states, the controls, the wrench on the torso, and the sample.

    The wrench is the (force, moment) of a push and of the paper's flywheel.
    """
    (_, now), ctrl, following = tick, action.ctrl, []
    for part, state, drawn in zip(
        rig.actuators, states, now.drawn[len(rig.sensors) :], strict=True
    ):
        state, ctrl = part(state, drawn, ctrl)
        following.append(state)
    moment, sample = rig.sample(command, truth, action)
    wrench = jnp.concatenate([now.push, moment, jnp.zeros(1)])
    return _arrays(tuple(following)), ctrl, wrench, sample


def control(
    rig: Rig,
    controller: Policy,
    gait: Gait,
    ground: Ground,
    issued: Any,
    tick: Tick,
    states: States,
    readout: Readout,
) -> tuple[States, Float[Array, " nu"], Float[Array, "6"], BodyState]:
    """As `actuate`, for a whole period around a JAX controller."""
    memory, sensors, actuators = states
    sensors, seen, command, truth = observe(rig, gait, ground, issued, tick, sensors, readout)
    memory, action = next_memory(controller, memory, seen, command)
    actuators, *outputs = actuate(rig, tick, actuators, command, truth, action)
    return (memory, sensors, actuators), *outputs  # pyright: ignore[reportReturnType]


def kept_poses(rig: Rig, gait: Gait) -> Int[np.ndarray, " frames"]:
    """The control periods of a step whose poses a replay shows."""
    ends = POSE_PERIOD * np.arange(1, int(gait.duration / POSE_PERIOD + 1e-6) + 1)
    return np.ceil(ends / rig.period - 1e-6).astype(np.int32) - 1


def _arrays(tree: Any) -> Any:
    return jax.tree.map(lambda x: jnp.asarray(x, jnp.asarray(x).dtype), tree)
