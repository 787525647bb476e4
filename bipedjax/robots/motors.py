"""Motors that get their commands late, and follow them with a lag."""

import math
from typing import Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from bipedjax.errors import InputError
from bipedjax.robots.hardware import Actuator
from bipedjax.sim.plant import Conditions

_REMEMBERED = 0.02  # s; the memory is a multiple of this, so that most delays share one program


class MotorState(eqx.Module):
    commands: Float[Array, "steps nu"]  # the newest first
    output: Float[Array, " nu"]
    started: Bool[Array, ""]  # before that, the motors count as having held their first command
    weights: Float[Array, " steps"]  # of the commands, which make the trial's delay
    keeping: Float[Array, ""]  # share of the output that is left after a time step


class Motors(Actuator):
    """A delay between two time steps is exact on average: the step gets a share of each command."""

    timestep: float = eqx.field(static=True)  # s, of the physics
    steps: int = eqx.field(static=True)

    @classmethod
    def of(cls, timestep: float, longest_delay: float) -> Self:
        if 0 < longest_delay < timestep * (1 - 1e-6):
            raise InputError(
                f"vary.delay is at most {longest_delay:g} s, which the model's time step of "
                f"{timestep:g} s cannot resolve. Give 0, or at least one time step."
            )
        remembered = _REMEMBERED * max(math.ceil(longest_delay / _REMEMBERED - 1e-6), 1)
        return cls(timestep, 1 + math.ceil(remembered / timestep - 1e-6))

    def start(self, key: PRNGKeyArray, conditions: Conditions, ctrl: Array) -> MotorState:
        body = conditions.body
        assert body is not None
        weights = jnp.maximum(1 - jnp.abs(jnp.arange(self.steps) - body.delay / self.timestep), 0)
        # This makes the mean of the lag's response exactly its time constant.
        keeping = body.motor_lag / (body.motor_lag + self.timestep)
        return MotorState(jnp.tile(ctrl, (self.steps, 1)), ctrl, jnp.array(False), weights, keeping)

    def draw(self, key: PRNGKeyArray, conditions: Conditions, ticks: int) -> None:
        return None

    def __call__(self, state: MotorState, drawn: None, ctrl: Array) -> tuple[MotorState, Array]:
        earlier = jnp.where(state.started, state.commands[:-1], ctrl[None])
        commands = jnp.concatenate([ctrl[None], earlier])
        late = jnp.sum(state.weights[:, None] * commands, 0)
        output = late + state.keeping * state.started * (state.output - late)
        return MotorState(commands, output, jnp.array(True), state.weights, state.keeping), output
