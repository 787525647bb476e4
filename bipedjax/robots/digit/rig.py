"""Digit's rig: its legs are bent to the ground at the start, and watched for collisions."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from bipedjax.kernels.hints import each
from bipedjax.lipm.command import Command, Outcome
from bipedjax.lipm.gait import TICK, Gait, rotation
from bipedjax.robots.digit.collisions import clearances
from bipedjax.robots.digit.dynamics import Dynamics, Reading, dynamics
from bipedjax.robots.digit.kinematics import Robot
from bipedjax.robots.digit.posture import standing_posture
from bipedjax.robots.rig import FALLEN_HEIGHT, FALLEN_TILT, Rig
from bipedjax.robots.signals import Action, FootholdCommand, Observation, Readout, Stance
from bipedjax.sim.plant import Conditions
from bipedjax.terrain.ground import Ground

_CHECK_EVERY = 4  # control periods between the poses that are checked for collisions

Begun = Float[Array, "settle 4"]  # samples of the step under way, from before the planner ran


class Snapshot(eqx.Module):
    sagittal: Float[Array, "4"]  # position, velocity, momentum velocity, torque
    com: Float[Array, "3"]
    speed: Float[Array, ""]
    soles: Float[Array, "2 3"]
    slopes: Float[Array, "2 2"]  # gradient of each sole
    upright: Float[Array, ""]  # cosine of the torso's tilt


class DigitRig(Rig):
    """It shares one evaluation of the dynamics with the controller, as its `estimate`."""

    period: float = eqx.field(static=True, default=TICK)
    robot: Robot = eqx.field(default_factory=Robot.digit)

    def place(self, gait: Gait, ground: Ground, conditions: Conditions) -> tuple[Stance, Begun]:
        heading = conditions.heading
        qpos, soles = standing_posture(self.robot, gait, ground, conditions.position, heading)
        return Stance(gait, qpos, soles, heading), jnp.zeros((self.settle, 4))

    def sense(
        self, readout: Readout, noise: Float[Array, "3"], time: Float[Array, ""]
    ) -> tuple[Observation, Dynamics]:
        qpos, qvel, touch = readout.qpos, readout.qvel, readout.sensordata
        true = dynamics(self.robot, Reading(qpos, qvel, touch))
        # An error in the base's velocity shifts every linear velocity alike.
        body = eqx.tree_at(
            lambda body: (body.momentum, body.foot_twists),
            true,
            (true.momentum.at[3:].add(true.mass * noise), true.foot_twists.at[:, 3:].add(noise)),
        )
        qvel, gravity = qvel.at[:3].add(noise), -true.torso_axes[2]
        return Observation(qpos, qvel, touch, gravity, touch, time, body), true

    def sample(
        self, order: FootholdCommand, truth: Dynamics, noise: Float[Array, "3"], action: Action
    ) -> tuple[Float[Array, "2"], Snapshot]:
        step, (seen, moment) = order.plan.step, action.report
        # The record holds the true state, so take the noise back out.
        forward_noise = jnp.sum(rotation(step.heading)[:, 0] * noise[:2])
        foot = jnp.where(step.side > 0, truth.soles[0], truth.soles[1])
        momentum_noise = -foot[2] * forward_noise - seen.position * noise[2]
        sagittal = jnp.stack(
            [
                seen.position,
                seen.velocity - forward_noise,
                seen.momentum_velocity - momentum_noise / order.gait.height,
                seen.torque,
            ]
        )
        speed = jnp.sqrt(jnp.sum(truth.momentum[3:5] ** 2) + 1e-12) / truth.mass
        soles, upright = truth.com + truth.soles, truth.torso_axes[2, 2]
        return moment, Snapshot(sagittal, truth.com, speed, soles, truth.sole_slopes, upright)

    def finish(
        self,
        gait: Gait,
        ground: Ground,
        conditions: Conditions,
        command: Command,
        ledger: Begun,
        samples: Snapshot,
        poses: Float[Array, "ticks 29"],
    ) -> tuple[Begun, Outcome]:
        end = gait.ticks - self.settle
        sagittal = jnp.concatenate([ledger, samples.sagittal[:end]])
        com, foot = samples.com[-1], jnp.where(command.following.side > 0, 0, 1)
        low = com[2] - ground.height(com[:2]) < FALLEN_HEIGHT * gait.height
        measure = each(functools.partial(clearances, self.robot, ground))
        shins, legs = jax.lax.stop_gradient(measure(poses[::_CHECK_EVERY]).min(0))
        outcome = Outcome(
            *sagittal.T,
            foothold=samples.soles[-1, foot],
            slope=samples.slopes[-1, foot],
            com=samples.com[end, :2],
            speed=samples.speed[end],
            fell=low | (samples.upright.min() < FALLEN_TILT),
            shin_clearance=shins,
            leg_clearance=legs,
        )
        return samples.sagittal[end:], outcome
