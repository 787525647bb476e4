"""All that surrounds a controller: the body, the sensors, the actuators, and what is measured.

A rig sees the true ground and the true state. A controller sees only what the sensors give.

For footholds, the planner runs `SETTLE` after the clock changes feet, when even a late foot has
found the ground. So one call of a plant covers the rest of one step and the start of the next.
"""

import abc
from typing import Any

import equinox as eqx
from jaxtyping import Array, Bool, Float, Int

from bipedjax.errors import InputError
from bipedjax.lipm.command import Symptoms
from bipedjax.lipm.gait import GRAVITY, Gait
from bipedjax.robots.body import BodyState, RobotBody
from bipedjax.robots.hardware import Actuator, Sensor
from bipedjax.robots.signals import Action, Observation, Stance
from bipedjax.robots.symptoms import Feet, find_symptoms
from bipedjax.sim.plant import Conditions
from bipedjax.terrain.ground import Ground

SETTLE = 0.08  # s
FALLEN_HEIGHT = 0.6  # of the nominal CoM height, above the ground
FALLEN_TILT = 0.7  # cosine of the torso's tilt


class Rig(eqx.Module):
    """Each method is written for one robot. There is one subclass for each kind of command."""

    period: float = eqx.field(static=True)  # s, of the controller
    substeps: int = eqx.field(static=True)  # time steps of the physics in that
    body: RobotBody
    sensors: tuple[Sensor, ...]
    actuators: tuple[Actuator, ...] = ()

    @abc.abstractmethod
    def begin(self, stance: Stance, conditions: Conditions) -> Any:
        """What it carries from step to step."""

    @abc.abstractmethod
    def command(self, gait: Gait, issued: Any, seen: Observation, index: Int[Array, ""]) -> Any:
        """The controller's, `index` periods after the planner `issued` its own."""

    @abc.abstractmethod
    def sample(
        self, command: Any, truth: BodyState, action: Action
    ) -> tuple[Float[Array, "2"], BodyState]:
        """The moment of the paper's flywheel, N m about world x and y, and what to record."""

    @abc.abstractmethod
    def finish(
        self,
        gait: Gait,
        ground: Ground,
        command: Any,
        carried: Any,
        samples: BodyState,
        poses: Float[Array, "ticks nq"],
    ) -> tuple[Any, Any]:
        """Turn one call's samples into the outcome of the step that ended in it."""

    def idle(self, gait: Gait, issued: Any) -> Int[Array, ""] | None:
        """The periods at the start of a call in which time stands still, as the step is short."""

    def fell(self, gait: Gait, ground: Ground, samples: BodyState) -> Bool[Array, ""]:
        com = samples.com[-1]
        low = com[2] - ground.height(com[:2]) < FALLEN_HEIGHT * self.body.standing_height(gait)
        return low | (samples.upright.min() < FALLEN_TILT)

    def symptoms(self, before: Feet, samples: BodyState) -> tuple[Feet, Symptoms]:
        """As `find_symptoms`, for one call's samples."""
        assert samples.saturated is not None and samples.push is not None
        feet = Feet(samples.soles[..., :2], samples.touch / (self.body.mass * GRAVITY))
        motors = samples.saturated, self.body.controls
        return find_symptoms(
            before, feet, samples.normals[..., 2], *motors, samples.push, self.period
        )

    @property
    def senses(self) -> bool:
        """Whether it has more sensors than every robot's noise on the velocity."""
        return len(self.sensors) > 1

    @property
    def settle(self) -> int:
        return max(round(SETTLE / self.period), 1)

    def ticks(self, gait: Gait) -> int:
        """Control periods in one call of a plant."""
        ticks = round(gait.duration / self.period)
        if abs(ticks * self.period - gait.duration) > 1e-6 or ticks <= self.settle:
            raise InputError(
                f"A step of {gait.duration:g} s must be several whole periods of the controller, "
                f"which are {self.period:g} s. Change gait.step_time."
            )
        return ticks
