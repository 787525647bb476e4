"""The sensor that shows a controller only what the robot's instruments and estimator give."""

import abc
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from bipedjax.algebra import quaternion_matrix
from bipedjax.kernels.hints import sparse
from bipedjax.lipm.gait import GRAVITY
from bipedjax.robots.body import RobotBody
from bipedjax.robots.hardware import Sensor
from bipedjax.robots.sensing import instruments
from bipedjax.robots.sensing.estimator import Estimate, correct, first_estimate, predict
from bipedjax.robots.sensing.instruments import Datasheet, Readings
from bipedjax.robots.signals import Observation, SensorTable
from bipedjax.sim.plant import Conditions
from bipedjax.terrain.ground import Ground


class ContactDetector(eqx.Module):
    """Tells from the estimate which feet are on the ground."""

    def init(self, sheet: Datasheet, estimate: Estimate) -> Any:
        """Its first state."""

    @abc.abstractmethod
    def __call__(
        self, sheet: Datasheet, state: Any, estimate: Estimate
    ) -> tuple[Any, Float[Array, "2"]]:
        """Its next state, and the force on each foot, N, which is zero for one in the air."""


class StillFeet(ContactDetector):
    """For any robot: the feet that do not move share its weight."""

    mass: Float[Array, ""]  # kg

    def __call__(self, sheet: Datasheet, state: None, estimate: Estimate) -> tuple[None, Array]:
        down = estimate.still > 0.5
        return None, self.mass * GRAVITY * down / jnp.maximum(down.sum(), 1)


class Onboard(Sensor):
    sheet: Datasheet
    body: RobotBody  # as modelled
    contact: ContactDetector
    # The model's own sensors that follow from a state, and their values at a (qpos, qvel).
    table: SensorTable = eqx.field(static=True, default=())
    derive: Callable[[Array, Array], Array] | None = eqx.field(static=True, default=None)

    def start(self, key: PRNGKeyArray, conditions: Conditions, truth: Observation) -> tuple:
        assert conditions.sensors is not None
        hidden, readings = instruments.switch_on(self.sheet, key, conditions.sensors, truth)
        estimate = first_estimate(self.sheet, readings)
        return hidden, (estimate, self.contact.init(self.sheet, estimate))

    def draw(self, key: PRNGKeyArray, conditions: Conditions, ticks: int) -> Array:
        assert conditions.sensors is not None
        return instruments.draw_noise(key, len(conditions.sensors.joints), ticks)

    def __call__(
        self, state: tuple, noise: Array, truth: Observation, ground: Ground, seen: Observation
    ) -> tuple[tuple, Observation]:
        hidden, readings = instruments.read(self.sheet, state[0], noise, truth)
        belief, seen = self.perceive(state[1], readings, len(truth.sensordata))
        return (hidden, belief), replace(seen, time=truth.time)

    @sparse()
    def perceive(self, belief: tuple, readings: Readings, values: int) -> tuple[tuple, Observation]:
        """What the robot's computer does. `values` is the length of the model's `sensordata`."""
        estimate = predict(self.sheet, self.body, belief[0], readings)
        contact, touch = self.contact(self.sheet, belief[1], estimate)
        estimate = correct(self.sheet, estimate, readings, touch > 0)
        qpos, qvel = estimate.qpos, estimate.qvel
        sensed = jnp.zeros(values) if self.derive is None else self.derive(qpos, qvel)[:values]
        gravity, time = -quaternion_matrix(qpos[3:7])[2], jnp.zeros(())
        seen = Observation(
            qpos, qvel, sensed, gravity, touch, time, self.table, estimate.deviations
        )
        return (estimate, contact), seen
