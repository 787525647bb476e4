"""A walking gait on the pendulum: its constants, and the reference for one step."""

from dataclasses import fields
from typing import Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from bipedjax.config import GaitConfig

GRAVITY = 9.80665  # m/s²
TICK = 0.005  # s, the control period
TRAILING = 0.33  # m that the lower leg reaches behind the foot: turned out, it swings inwards


class Gait(eqx.Module):
    """A pendulum that changes feet on the clock, with the limits of one step."""

    height: Float[Array, ""]  # m, CoM above the stance foot
    width: Float[Array, ""]  # m, between the feet
    max_step_height: Float[Array, ""]  # m
    max_speed: Float[Array, ""]  # m/s, at touchdown
    max_turn: Float[Array, ""]  # rad per step
    min_reach: Float[Array, ""]  # m, lower limit of the foot's lead over the CoM
    max_reach: Float[Array, ""]  # m, upper limit of |CoM - foot| along the heading
    mass: Float[Array, ""]  # kg
    sole_length: Float[Array, ""]  # m
    sole_width: Float[Array, ""]  # m
    max_step_length: Float[Array, ""]  # m, between chosen footholds
    ticks: int = eqx.field(static=True)  # control periods in a step

    @classmethod
    def from_config(cls, config: GaitConfig | None = None) -> Self:
        config = config or GaitConfig()
        given = vars(config) | {"height": config.com_height, "width": config.step_width}
        given["max_turn"] = config.max_turn * jnp.pi / 180
        values = jnp.array([given[field.name] for field in fields(cls) if field.name != "ticks"])
        return cls(*values, ticks=round(config.step_time / TICK))

    @property
    def duration(self) -> float:
        return self.ticks * TICK

    @property
    def weight(self) -> Float[Array, ""]:
        """mg, N."""
        return self.mass * GRAVITY

    @property
    def omega(self) -> Float[Array, ""]:
        """ω = sqrt(g / height), 1/s."""
        return jnp.sqrt(GRAVITY / self.height)

    @property
    def placement_gain(self) -> Float[Array, ""]:
        """Change of the CoM's offset at touchdown that cancels a velocity error in one step."""
        return -1 / (self.omega * jnp.tanh(self.omega * self.duration))


class Step(eqx.Module):
    """The nominal motion of one step, fixed before the step begins."""

    heading: Float[Array, ""]  # rad, in the world
    side: Float[Array, ""]  # +1 on the left foot, -1 on the right
    start: Float[Array, "2 2"]  # (forward, left) by (CoM - foot, velocity), at touchdown
    standing: Bool[Array, ""]  # both feet stay down


def rotation(angle: Float[Array, ""]) -> Float[Array, "2 2"]:
    """Maps (forward, left) at this heading to world axes."""
    cos, sin = jnp.cos(angle), jnp.sin(angle)
    return jnp.array([[cos, -sin], [sin, cos]])


def in_frame(frame: Float[Array, "2 2"], vector: Float[Array, "2"]) -> Float[Array, "2"]:
    """frameᵀ · vector, written out: it then fuses, and GPUs do not round it to TF32."""
    return frame[0] * vector[0] + frame[1] * vector[1]


def flow(
    omega: Float[Array, ""], state: Float[Array, "*axes 2"], time: Float[Array, ""] | float
) -> Float[Array, "*axes 2"]:
    """The pendulum's state after `time` seconds of ẍ = ω²x, in closed form.

    `state` is (x, v): the CoM's position from the stance foot, m, and its velocity, m/s.
    """
    cosh, sinh = jnp.cosh(omega * time), jnp.sinh(omega * time)
    position, velocity = state[..., 0], state[..., 1]
    return jnp.stack(
        [cosh * position + sinh / omega * velocity, omega * sinh * position + cosh * velocity], -1
    )


def orbital_energy(
    omega: Float[Array, ""], state: Float[Array, "*axes 2"]
) -> Float[Array, " *axes"]:
    """(v² − ω²x²) / 2, J/kg. `flow` conserves it. It is positive if the CoM passes the foot."""
    return (state[..., 1] ** 2 - (omega * state[..., 0]) ** 2) / 2


def place_foot(gait: Gait, step: Step, velocity: Float[Array, "2"]) -> Float[Array, "2"]:
    """CoM minus foot with which to begin `step`, so that it ends at its nominal velocity.

    `velocity` is the true one at touchdown. Both vectors are in the step's frame.
    """
    return step.start[:, 0] + gait.placement_gain * (velocity - step.start[:, 1])


def clock_saltation(gait: Gait) -> Float[Array, "2 2"]:
    """The saltation matrix of a gait that changes feet on the clock and steps by `place_foot`.

    An error cannot move the instant of the change, so this is the Jacobian of the reset.
    """
    return jnp.array([[0, gait.placement_gain], [0, 1]])
