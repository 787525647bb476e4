"""Sensors and actuators: stateful parts that stand between any engine and any controller.

Each is written for one robot in JAX, even around a controller in Python. They act in the order of
their list: sensors once in each control period, and actuators at each time step of the physics.
"""

import abc
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from bipedjax.algebra import apply, quaternion_matrix
from bipedjax.robots.signals import Observation
from bipedjax.sim.plant import Conditions
from bipedjax.terrain.ground import Ground


class Hardware(eqx.Module):
    def init(self, key: PRNGKeyArray, first: Any, /) -> Any:
        """The state with which a trial begins: any pytree of arrays.

        `first` is the true observation for a sensor, and zero controls for an actuator.
        """

    def start(self, key: PRNGKeyArray, conditions: Conditions, first: Any, /) -> Any:
        """As `init`, for a part that takes its errors from the trial's draws."""
        return self.init(key, first)

    def draw(self, key: PRNGKeyArray, conditions: Conditions, ticks: int, /) -> Any:
        """The random numbers of one step, with a row for each call. By default a key."""
        return jax.random.split(key, ticks)


class Sensor(Hardware):
    """Changes what the controller observes. The records never pass through it."""

    def at_rest(self, observation: Observation) -> Observation:
        """With any field that this sensor adds, for trying a controller with no engine."""
        return observation

    @abc.abstractmethod
    def __call__(
        self,
        state: Any,
        drawn: Any,
        truth: Observation,
        ground: Ground,
        observation: Observation,
        /,
    ) -> tuple[Any, Observation]:
        """The next state, and `observation`, which the sensors before it gave, as changed."""


class Actuator(Hardware):
    """Changes the controls on their way to the engine."""

    @abc.abstractmethod
    def __call__(self, state: Any, drawn: Any, ctrl: Float[Array, " nu"], /) -> tuple[Any, Array]:
        """The next state, and the controls as changed."""


class VelocityNoise(Sensor):
    """White noise of the trial's size on the base's linear velocity."""

    # How that noise, in world axes and then in the torso's, enters each of the model's sensors.
    gains: Float[Array, "values 6"] | None = None

    def draw(self, key: PRNGKeyArray, conditions: Conditions, ticks: int) -> Array:
        return conditions.noise * jax.random.normal(key, (ticks, 3))

    def __call__(
        self, state: None, noise: Array, truth: Observation, ground: Ground, seen: Observation
    ) -> tuple[None, Observation]:
        values = seen.sensordata
        if self.gains is not None:
            turned = apply(quaternion_matrix(truth.qpos[3:7]).T, noise)
            values += apply(self.gains, jnp.append(noise, turned))
        return None, replace(seen, qvel=seen.qvel.at[:3].add(noise), sensordata=values)
