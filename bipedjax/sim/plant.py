"""What the closed loop needs from a simulated walker."""

from typing import Any, Protocol

import equinox as eqx
from jaxtyping import Array, Float, PRNGKeyArray

from bipedjax.lipm.command import Command, Outcome
from bipedjax.lipm.gait import Gait
from bipedjax.terrain.ground import Ground


class BodyErrors(eqx.Module):
    """How one robot's motors and links differ from its model."""

    delay: Float[Array, ""]  # s
    motor_lag: Float[Array, ""]  # s
    strength: Float[Array, ""]
    link_masses: Float[Array, " bodies"]  # factors
    com: Float[Array, "3"]  # m, of the torso


class SensorErrors(eqx.Module):
    """The biases of one robot's instruments."""

    joints: Float[Array, " joints"]  # rad
    tilt: Float[Array, "2"]  # rad
    gyro: Float[Array, "3"]  # rad/s
    fix: Float[Array, "4"]  # of (x, y, z, yaw) at the start, m and rad


class Conditions(eqx.Module):
    """One trial's start, and what its controller does not know."""

    position: Float[Array, "2"]  # m, midway between the feet
    heading: Float[Array, ""]  # rad
    velocity: Float[Array, "2"]  # m/s, a small initial error, in world axes
    mass_scale: Float[Array, ""]
    friction_scale: Float[Array, ""]
    noise: Float[Array, ""]  # m/s, standard deviation on the measured base velocity
    push: Float[Array, ""]  # N, largest horizontal push
    key: PRNGKeyArray  # raw uint32 key of the noise and the pushes
    offset: Float[Array, "2"] | None = None  # m, where the map's origin really lies
    push_time: Float[Array, ""] | None = None  # s; if given, that is the only push
    push_direction: Float[Array, ""] | None = None  # rad, in the world
    body: BodyErrors | None = None
    sensors: SensorErrors | None = None

    @property
    def sensed_heading(self) -> Float[Array, ""]:
        """As the robot's first fix has it."""
        return self.heading if self.sensors is None else self.heading + self.sensors.fix[3]


class Plant(Protocol):
    """A walker that begins standing. Its first step stands, on the right foot's side."""

    def reset(
        self, gait: Gait, ground: Ground, conditions: Conditions
    ) -> tuple[Any, Float[Array, "2 3"]]:
        """The plant's state, and where it senses the (left, right) soles to stand."""
        ...

    def step(
        self, gait: Gait, ground: Ground, conditions: Conditions, state: Any, command: Command
    ) -> tuple[Any, Outcome]:
        """Walk `command.step`, and land the foot for `command.following`."""
        ...
