"""Digit's controller: the gait's feedback, and then inverse dynamics."""

from typing import Self

import equinox as eqx
from jaxtyping import Array, Float

from bipedjax.lipm.gait import TICK
from bipedjax.robots.digit.dynamics import Dynamics, dynamics
from bipedjax.robots.digit.gains import Gains
from bipedjax.robots.digit.kinematics import Robot
from bipedjax.robots.digit.stepping import Stepping, advance, stand
from bipedjax.robots.digit.whole_body import Targets, motor_torques
from bipedjax.robots.signals import Action, FootholdCommand, Observation, Stance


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
        body = dynamics(self.robot, observation.qpos, observation.qvel)
        memory, targets, *reported = advance(
            self.gains, command.gait, memory, body, touch, command.plan, command.tick
        )
        return memory, Action(self.track(body, targets).ravel(), *reported)

    def track(self, body: Dynamics, targets: Targets) -> Float[Array, "2 6"]:
        """The motors' torques, N m."""
        return motor_torques(self.gains, body, targets)
