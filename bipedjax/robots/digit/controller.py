"""Digit's controller: the gait's feedback, and then inverse dynamics."""

from typing import Self

import equinox as eqx
from jaxtyping import Array, Float

from bipedjax.lipm.gait import TICK
from bipedjax.robots.control import POSE_PERIOD
from bipedjax.robots.digit.dynamics import Dynamics, Reading, dynamics
from bipedjax.robots.digit.gains import Gains
from bipedjax.robots.digit.kinematics import Robot
from bipedjax.robots.digit.stepping import Stepping, advance, stand
from bipedjax.robots.digit.whole_body import Targets, motor_torques
from bipedjax.robots.signals import Action, FootholdCommand, Observation, Stance

POSE_EVERY = round(POSE_PERIOD / TICK)  # control periods between the poses kept for replays


class Actuation(eqx.Module):
    torques: Float[Array, "12"]  # N m
    wrench: Float[Array, "6"]  # (force, moment) on the torso: a push, and the paper's flywheel


class Controller(eqx.Module):
    """A `Policy` that takes footholds."""

    robot: Robot
    gains: Gains

    @classmethod
    def digit(cls) -> Self:
        return cls(Robot.digit(), Gains())

    @property
    def period(self) -> float:
        return TICK

    def start(self, stance: Stance) -> Stepping:
        return stand(stance.gait, stance.soles, stance.heading)

    def act(
        self, memory: Stepping, observation: Observation, command: FootholdCommand
    ) -> tuple[Stepping, Action]:
        touch = observation.touch
        body = dynamics(self.robot, Reading(observation.qpos, observation.qvel, touch))
        memory, targets, torque = advance(
            self.gains, command.gait, memory, body, touch, command.plan, command.tick
        )
        return memory, Action(self.track(body, targets).ravel(), torque)

    def track(self, body: Dynamics, targets: Targets) -> Float[Array, "2 6"]:
        """The motors' torques, N m."""
        return motor_torques(self.gains, body, targets)
