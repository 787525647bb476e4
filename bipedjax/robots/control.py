"""One control period of one robot, whichever engine does the physics."""

from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from bipedjax.algebra import floats, length, select
from bipedjax.lipm.gait import Gait, rotation
from bipedjax.robots.body import BodyState, Sensed
from bipedjax.robots.hardware import Sensor
from bipedjax.robots.rig import Rig
from bipedjax.robots.sensing.instruments import pose_of, wrapped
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
    sensors: tuple  # what each has drawn
    actuators: tuple  # the same, with an axis of time steps after that of the periods
    # These two are the same in all periods.
    conditions: Conditions
    idle: Int[Array, ""] | None = None  # as `Rig.idle`

    def at(self, index: Int[Array, ""]) -> "Tick":
        """The period `index` of a call. Until time runs, it is the step's first, with no push."""
        index = index if self.idle is None else index - self.idle
        row, shared = jnp.maximum(index, 0), {"conditions": self.conditions, "idle": self.idle}
        rows = jax.tree.map(lambda rows: rows[row], replace(self, **dict.fromkeys(shared)))
        return index, replace(rows, push=rows.push * (index >= 0), **shared)


Tick = tuple[Int[Array, ""], Disturbance]  # a period's index in its step, and its row of the draws
States = tuple[Any, tuple, tuple]  # the controller's memory, the sensors' and the actuators'


def once_running(tick: Tick, after: Any, before: Any) -> Any:
    """A state after a period, unless time stands still in it."""
    index, now = tick
    return after if now.idle is None else select(index >= 0, after, before)


def draw_disturbance(
    rig: Rig,
    gait: Gait,
    conditions: Conditions,
    count: Int[Array, ""],
    idle: Int[Array, ""] | None = None,
    idled: Int[Array, ""] | int = 0,
) -> Disturbance:
    """Those of the step that follows `count` others, in which `idled` periods were idle."""
    ticks, lasting = rig.ticks(gait), max(round(_PUSH_TIME / rig.period), 1)
    parts = *rig.sensors, *rig.actuators
    first, push_key, *keys = jax.random.split(
        jax.random.fold_in(conditions.key, count), 1 + len(parts)
    )
    chance, strength, direction, moment = jax.random.uniform(push_key, (4,))
    running = ticks if idle is None else ticks - idle
    clock = count * ticks - idled + jnp.arange(ticks)
    since = jnp.arange(ticks) - jnp.floor(moment * (running - lasting))
    pushed = (chance < 0.1) & (since >= 0) & (since < lasting)
    keys, time = iter([first, *keys]), floats(clock) * rig.period
    if conditions.push_time is not None:
        since = clock - jnp.round(conditions.push_time / rig.period)
        pushed, strength = (since >= 0) & (since < lasting), 1
    angle = (
        2 * jnp.pi * direction if conditions.push_direction is None else conditions.push_direction
    )
    force = conditions.push * strength * jnp.append(rotation(angle)[:, 0], 0)
    sensors = tuple(part.draw(next(keys), conditions, ticks) for part in rig.sensors)
    actuators = jax.tree.map(
        lambda rows: rows.reshape(ticks, rig.substeps, *rows.shape[1:]),
        tuple(part.draw(next(keys), conditions, ticks * rig.substeps) for part in rig.actuators),
    )
    return Disturbance(pushed[:, None] * force, time, sensors, actuators, conditions, idle)


def power_on(
    rig: Rig, ground: Ground, conditions: Conditions, stance: Stance, readout: Readout
) -> tuple[Stance, tuple, tuple]:
    """The stance as the robot senses it, and the first states of its sensors and actuators."""
    truth, _ = rig.body.read(readout, conditions, jnp.zeros(()))
    count, no_ctrl = len(rig.sensors) + len(rig.actuators), jnp.zeros(rig.body.controls)
    keys = jax.random.split(jax.random.fold_in(conditions.key, _BEFORE_ANY_STEP), count + 1)
    firsts = zip((*rig.sensors, *rig.actuators), keys, strict=False)
    states = tuple(
        p.start(k, conditions, truth if isinstance(p, Sensor) else no_ctrl) for p, k in firsts
    )
    sensors, actuators = _arrays((states[: len(rig.sensors)], states[len(rig.sensors) :]))
    if rig.senses:
        drawn = tuple(part.draw(keys[-1], conditions, 1) for part in rig.sensors)
        qpos = _sense(rig, ground, sensors, jax.tree.map(lambda rows: rows[0], drawn), truth)[
            1
        ].qpos
        stance = Stance(stance.gait, qpos, rig.body.sole_poses(qpos)[0], conditions.sensed_heading)
    return stance, sensors, actuators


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
    index, now = tick
    perfect, truth = rig.body.read(readout, now.conditions, now.time)
    truth = replace(truth, feedback=rig.body.motors.feedback(perfect.qpos, perfect.qvel))
    after, seen = _sense(rig, ground, states, now.sensors, perfect)
    if rig.senses:
        error = wrapped(pose_of(seen.qpos) - pose_of(perfect.qpos)), (seen.qvel - perfect.qvel)[:3]
        sensed = Sensed(seen.qpos, seen.touch, jnp.concatenate(error), seen.deviations)
        truth = replace(truth, sensed=sensed)
    command = rig.command(gait, issued, seen, jnp.maximum(index, 0))
    return once_running(tick, after, states), seen, command, truth


def _sense(
    rig: Rig, ground: Ground, states: tuple, drawn: tuple, truth: Observation
) -> tuple[tuple, Observation]:
    seen, following = truth, []
    for sensor, state, row in zip(rig.sensors, states, drawn, strict=True):
        state, seen = sensor(state, row, truth, ground, seen)
        following.append(state)
    return _arrays(tuple(following)), seen


def actuate(
    rig: Rig, tick: Tick, states: tuple, command: Any, truth: BodyState, action: Action
) -> tuple[tuple, Float[Array, "rows nu"], Float[Array, "6"], BodyState]:
    """The actuators' next states, the controls, the wrench on the torso, and the sample.

    The controls have a row for each time step, or one for all.
    The wrench is the (force, moment) of a push and of the paper's flywheel.
    """

    def time_step(states: tuple, drawn: tuple) -> tuple[tuple, Float[Array, " nu"]]:
        ctrl, following = action.ctrl, []
        for part, state, row in zip(rig.actuators, states, drawn, strict=True):
            state, ctrl = part(state, row, ctrl)
            following.append(state)
        return _arrays(tuple(following)), ctrl

    now, ctrl = tick[1], action.ctrl[None]
    if rig.actuators:
        after, ctrl = jax.lax.scan(time_step, states, now.actuators, rig.substeps)
        states = once_running(tick, after, states)
    moment, sample = rig.sample(command, truth, action)
    wrench = jnp.concatenate([now.push, moment, jnp.zeros(1)])
    saturated = rig.body.motors.saturated(action.ctrl, truth.feedback)
    saturated = once_running(tick, saturated, rig.body.controls)
    push = jax.lax.stop_gradient(length(now.push) / rig.body.mass)
    return states, ctrl, wrench, replace(sample, feedback=None, saturated=saturated, push=push)


def control(
    rig: Rig,
    controller: Policy,
    gait: Gait,
    ground: Ground,
    issued: Any,
    tick: Tick,
    states: States,
    readout: Readout,
) -> tuple[States, Float[Array, "rows nu"], Float[Array, "6"], BodyState]:
    """As `actuate`, for a whole period around a JAX controller."""
    memory, sensors, actuators = states
    sensors, seen, command, truth = observe(rig, gait, ground, issued, tick, sensors, readout)
    after, action = next_memory(controller, memory, seen, command)
    actuators, *outputs = actuate(rig, tick, actuators, command, truth, action)
    return (once_running(tick, after, memory), sensors, actuators), *outputs  # pyright: ignore[reportReturnType]


def kept_poses(rig: Rig, gait: Gait, idle: Any = None) -> Int[np.ndarray, "*lanes frames"]:
    """The periods of a call whose poses a replay shows. Every step has as many."""
    ends = POSE_PERIOD * np.arange(1, int(gait.duration / POSE_PERIOD + 1e-6) + 1)
    usual = np.ceil(ends / rig.period - 1e-6).astype(np.int32)
    if idle is None:
        return usual - 1
    idle = idle[..., None]
    return idle + usual * (rig.ticks(gait) - idle) // round(gait.duration / rig.period) - 1


def _arrays(tree: Any) -> Any:
    return jax.tree.map(lambda x: jnp.asarray(x, jnp.asarray(x).dtype), tree)
