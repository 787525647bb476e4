"""Digit's body: its legs are bent to the ground at the start, and watched for collisions."""

import functools
from dataclasses import replace

import jax
import jax.numpy as jnp
import mujoco
import numpy as np
from jaxtyping import Array, Float

from bipedjax.algebra import floats, length, quaternion_matrix
from bipedjax.kernels.hints import each
from bipedjax.lipm.gait import Gait
from bipedjax.robots.body import BodyState, RobotBody
from bipedjax.robots.digit.collisions import clearances
from bipedjax.robots.digit.dynamics import dynamics
from bipedjax.robots.digit.kinematics import Robot, forward_kinematics
from bipedjax.robots.digit.model import digit_model, digit_spec, mirrored
from bipedjax.robots.digit.parameters import HEAD, SIDES, TRUNK, UPPER_LIMBS
from bipedjax.robots.digit.posture import standing_posture
from bipedjax.robots.signals import Observation, Readout, Stance
from bipedjax.robots.skeleton import Skeleton
from bipedjax.robots.symptoms import MotorLimits
from bipedjax.sim.plant import Conditions
from bipedjax.terrain.ground import Ground

_CHECK_EVERY = 4  # control periods between the poses in which the lower legs are tested


class DigitBody(RobotBody):
    robot: Robot

    def stand(self, gait: Gait, ground: Ground, conditions: Conditions) -> Stance:
        heading = conditions.heading
        qpos, soles = standing_posture(self.robot, gait, ground, conditions.position, heading)
        return Stance(gait, qpos, soles, heading)

    def standing_height(self, gait: Gait) -> Float[Array, ""]:
        return gait.height

    def heading(self, qpos: Float[Array, "29"]) -> Float[Array, ""]:
        axes = quaternion_matrix(qpos[3:7])
        return jnp.arctan2(axes[1, 0], axes[0, 0])

    def read(
        self, readout: Readout, conditions: Conditions, time: Float[Array, ""]
    ) -> tuple[Observation, BodyState]:
        qpos, qvel, touch = readout.qpos, readout.qvel, length(readout.sensordata.reshape(2, 3))
        true = dynamics(self._as_built(conditions), qpos, qvel)
        momentum, velocity = jnp.split(true.momentum / true.mass, 2)
        feet, up = (true.com + true.soles, true.sole_axes[..., 2], touch), true.torso_axes[2]
        state = BodyState(true.com, velocity, momentum, *feet, self.heading(qpos), up[2], 0 * time)
        return Observation(qpos, qvel, touch, -up, touch, time), state

    def sole_poses(self, qpos: Float[Array, "29"]) -> tuple[Float[Array, "2 3"], Array]:
        pose = forward_kinematics(self.robot, quaternion_matrix(qpos[3:7]), qpos[7:].reshape(2, -1))
        return qpos[None, :3] + pose.soles, pose.sole_axes[..., 2]

    def _as_built(self, conditions: Conditions) -> Robot:
        if (errors := conditions.body) is None:  # a common factor moves no centre of mass
            return self.robot
        torso = self.robot.torso.scaled(errors.link_masses[1])
        links = self.robot.links.scaled(errors.link_masses[2:].reshape(2, -1))
        return replace(
            self.robot, torso=replace(torso, centre=torso.centre + errors.com), links=links
        )

    def clearances(self, ground: Ground, poses: Array, period: float) -> dict[str, Array | None]:
        measure = each(functools.partial(clearances, self.robot, ground))
        shins, legs = jax.lax.stop_gradient(measure(poses[::_CHECK_EVERY]).min(0))
        lower = {"shin_clearance": shins, "leg_clearance": legs}
        # The upper body moves slowly, so half as many poses serve.
        return super().clearances(ground, poses[1::2], period) | lower


def digit_body() -> DigitBody:
    mass, motors = floats(digit_model().body_mass.sum()), MotorLimits.of(digit_model())
    return DigitBody(jax.tree.map(floats, _upper_body()), mass, motors, Robot.digit())


@functools.cache
def _upper_body() -> Skeleton | None:
    """The shapes of its torso, thighs and arms, in NumPy."""
    spec, kinds = digit_spec(), mujoco.mjtGeom
    spec.body("torso").add_geom(type=kinds.mjGEOM_BOX, pos=TRUNK[0], size=TRUNK[1])
    spec.body("torso").add_geom(type=kinds.mjGEOM_CYLINDER, fromto=HEAD[0], size=(HEAD[1], 0, 0))
    for side, sign in SIDES.items():
        for link, first, last, radius in UPPER_LIMBS:
            ends = (*mirrored(first, sign), *mirrored(last, sign))
            shape = {"type": kinds.mjGEOM_CYLINDER, "fromto": ends, "size": (radius, 0, 0)}
            spec.body(f"{side}-{link}").add_geom(**shape)
    model = spec.compile()
    return Skeleton.of(model, np.flatnonzero(model.geom_contype == 0))
