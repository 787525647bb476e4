"""Digit's side of the closed loop, whichever engine does the physics.

The planner runs `SETTLE` control periods after the clock changes feet, when even a late foot has
found the ground. So one call of a plant covers the rest of one step and the start of the next.
"""

import functools
from dataclasses import replace
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from bipedjax.algebra import apply
from bipedjax.lipm.command import Command, Outcome
from bipedjax.lipm.gait import TICK, Gait, Step, rotation
from bipedjax.robots.digit.collisions import clearances
from bipedjax.robots.digit.dynamics import Reading, dynamics
from bipedjax.robots.digit.gains import Gains
from bipedjax.robots.digit.kinematics import Robot
from bipedjax.robots.digit.posture import standing_posture
from bipedjax.robots.digit.stepping import Stepping, advance, stand
from bipedjax.robots.digit.whole_body import motor_torques
from bipedjax.sim.plant import Conditions
from bipedjax.terrain.ground import Ground

SETTLE = 16
POSE_EVERY = 8  # control periods between the poses kept for replays
_CHECK_EVERY = 4  # and between those checked for collisions
_PUSH_TICKS = round(0.1 / TICK)
_FALLEN_HEIGHT = 0.6  # of the nominal CoM height, above the ground
_FALLEN_TILT = 0.7  # cosine of the torso's tilt


class Walker(eqx.Module):
    """Everything outside the engine that lasts from one step to the next."""

    stepping: Stepping
    begun: Float[Array, "settle 4"]  # samples of the step under way, before the planner ran
    count: Int[Array, ""]  # steps so far


class Actuation(eqx.Module):
    torques: Float[Array, "12"]  # N m
    wrench: Float[Array, "6"]  # (force, moment) on the torso: a push, and the paper's flywheel


class Snapshot(eqx.Module):
    sagittal: Float[Array, "4"]  # position, velocity, momentum velocity, torque
    com: Float[Array, "3"]
    speed: Float[Array, ""]
    soles: Float[Array, "2 3"]
    slopes: Float[Array, "2 2"]  # gradient of each sole
    upright: Float[Array, ""]  # cosine of the torso's tilt


class Disturbance(eqx.Module):
    """One step's draws, for each control period."""

    noise: Float[Array, "ticks 3"]  # m/s
    push: Float[Array, "ticks 3"]  # N


class Controller(eqx.Module):
    robot: Robot
    gains: Gains

    @classmethod
    def digit(cls) -> Self:
        return cls(Robot.digit(), Gains())

    def begin(
        self, gait: Gait, ground: Ground, conditions: Conditions
    ) -> tuple[Walker, Reading, Float[Array, "2 3"]]:
        """The robot at rest on the ground, and where its soles are."""
        heading = conditions.heading
        qpos, soles = standing_posture(self.robot, gait, ground, conditions.position, heading)
        qvel = jnp.zeros(28).at[:2].set(conditions.velocity)
        walker = Walker(stand(gait, soles, heading), jnp.zeros((SETTLE, 4)), jnp.zeros((), int))
        return walker, Reading(qpos, qvel, jnp.zeros(2)), soles

    def tick(
        self,
        gait: Gait,
        command: Command,
        disturbance: Disturbance,
        stepping: Stepping,
        reading: Reading,
        index: Int[Array, ""],
    ) -> tuple[Stepping, Actuation, Snapshot]:
        """One control period, `index` periods after the planner issued `command`."""
        tick = index + SETTLE
        command = jax.tree.map(
            lambda now, later: jnp.where(tick < gait.ticks, now, later),
            replace(command, upcoming=None),
            command.upcoming or _provisional(gait, command),
        )
        true = dynamics(self.robot, reading)
        noise = disturbance.noise[index]
        # An error in the base's velocity shifts every linear velocity alike.
        body = eqx.tree_at(
            lambda body: (body.momentum, body.foot_twists),
            true,
            (true.momentum.at[3:].add(true.mass * noise), true.foot_twists.at[:, 3:].add(noise)),
        )
        stepping, targets, seen = advance(
            self.gains, gait, stepping, body, reading.touch, command, tick % gait.ticks
        )
        wrench = jnp.concatenate([disturbance.push[index], targets.external_moment, jnp.zeros(1)])
        actuation = Actuation(motor_torques(self.gains, body, targets).ravel(), wrench)

        # The record holds the true state, so take the noise back out.
        forward_noise = jnp.sum(rotation(command.step.heading)[:, 0] * noise[:2])
        foot = jnp.where(command.step.side > 0, true.soles[0], true.soles[1])
        momentum_noise = -foot[2] * forward_noise - seen.position * noise[2]
        sagittal = jnp.stack(
            [
                seen.position,
                seen.velocity - forward_noise,
                seen.momentum_velocity - momentum_noise / gait.height,
                seen.torque,
            ]
        )
        speed = jnp.sqrt(jnp.sum(true.momentum[3:5] ** 2) + 1e-12) / true.mass
        sample = Snapshot(
            sagittal,
            true.com,
            speed,
            true.com + true.soles,
            true.sole_slopes,
            true.torso_axes[2, 2],
        )
        return stepping, actuation, sample

    def finish(
        self,
        gait: Gait,
        ground: Ground,
        command: Command,
        walker: Walker,
        stepping: Stepping,
        samples: Snapshot,
        poses: Float[Array, "ticks 29"],
    ) -> tuple[Walker, Outcome]:
        """Turn one call's samples into the outcome of the step that ended in it."""
        end = gait.ticks - SETTLE
        sagittal = jnp.concatenate([walker.begun, samples.sagittal[:end]])
        com, foot = samples.com[-1], jnp.where(command.following.side > 0, 0, 1)
        low = com[2] - ground.height(com[:2]) < _FALLEN_HEIGHT * gait.height
        each = jax.vmap(functools.partial(clearances, self.robot, ground))
        shins, legs = jax.lax.stop_gradient(each(poses[::_CHECK_EVERY]).min(0))
        outcome = Outcome(
            *sagittal.T,
            foothold=samples.soles[-1, foot],
            slope=samples.slopes[-1, foot],
            com=samples.com[end, :2],
            speed=samples.speed[end],
            fell=low | (samples.upright.min() < _FALLEN_TILT),
            shin_clearance=shins,
            leg_clearance=legs,
        )
        return Walker(stepping, samples.sagittal[end:], walker.count + 1), outcome


def draw_disturbance(gait: Gait, conditions: Conditions, walker: Walker) -> Disturbance:
    noise_key, push_key = jax.random.split(jax.random.fold_in(conditions.key, walker.count))
    chance, strength, direction, moment = jax.random.uniform(push_key, (4,))
    since = jnp.arange(gait.ticks) - jnp.floor(moment * (gait.ticks - _PUSH_TICKS))
    pushed = (chance < 0.1) & (since >= 0) & (since < _PUSH_TICKS)
    force = conditions.push * strength * jnp.append(rotation(2 * jnp.pi * direction)[:, 0], 0)
    noise = conditions.noise * jax.random.normal(noise_key, (gait.ticks, 3))
    return Disturbance(noise, pushed[:, None] * force)


def _provisional(gait: Gait, command: Command) -> Command:
    """Until the planner has run again, expect one more step like the last."""
    step = command.following
    mirror = jnp.array([[1], [-1]])
    following = Step(step.heading, -step.side, step.start * mirror, step.standing)
    travel = jnp.stack([step.start[0, 1] * gait.duration, following.side * gait.width])
    travel = apply(rotation(step.heading), travel)
    foothold = command.foothold + jnp.append(travel, jnp.sum(command.slope * travel))
    return eqx.tree_at(
        lambda command: (
            command.step,
            command.following,
            command.foothold,
            command.clearance_height,
        ),
        command,
        (step, following, foothold, foothold[2]),
    )
