"""A walking gait on the pendulum: its constants, and the reference for one step."""

from dataclasses import fields, replace
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from bipedjax.config import GaitConfig

GRAVITY = 9.80665  # m/s²
TICK = 0.005  # s, the control period
TRAILING = 0.33  # m that the lower leg reaches behind the foot: turned out, it swings inwards


class Gait(eqx.Module):
    """A pendulum that changes feet at planned times, with the limits of one step."""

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
    ticks: int = eqx.field(static=True)  # control periods in a usual step
    # The fewest and the most, if each step has its own duration.
    span: tuple[int, int] | None = eqx.field(static=True, default=None)

    @classmethod
    def from_config(cls, config: GaitConfig | None = None) -> Self:
        config = config or GaitConfig()
        given = vars(config) | {"height": config.com_height, "width": config.step_width}
        given["max_turn"] = config.max_turn * jnp.pi / 180
        values = jnp.array([given[field.name] for field in fields(cls) if field.name in given])
        times = config.step_times
        span = times and (round(times[0] / TICK), round(times[1] / TICK))
        return cls(*values, ticks=round(config.step_time / TICK), span=span)

    @property
    def duration(self) -> float:
        return self.ticks * TICK

    @property
    def most_ticks(self) -> int:
        return self.span[1] if self.span else self.ticks

    def duration_of(self, step: "Step") -> Float[Array, ""] | float:
        return self.duration if step.duration is None else step.duration

    def timed(self, step: "Step") -> "Step":
        """With the usual duration, if this gait's steps have their own."""
        duration = jnp.full_like(step.heading, self.duration) if self.span else None
        return replace(step, duration=duration)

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
        return self.placement_gain_over(self.duration)

    def placement_gain_over(self, duration: Float[Array, ""] | float) -> Float[Array, ""]:
        return -1 / (self.omega * jnp.tanh(self.omega * duration))


class Step(eqx.Module):
    """The nominal motion of one step, fixed before the step begins."""

    heading: Float[Array, ""]  # rad, in the world
    side: Float[Array, ""]  # +1 on the left foot, -1 on the right
    start: Float[Array, "2 2"]  # (forward, left) by (CoM - foot, velocity), at touchdown
    standing: Bool[Array, ""]  # both feet stay down
    duration: Float[Array, ""] | None = None  # s, in whole ticks, if the gait has a `span`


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


def sample_times(gait: Gait, step: Step) -> Float[Array, " ticks"]:
    """The start of each control period, s. Past the end of a short step, the last is repeated."""
    times = TICK * jnp.arange(gait.most_ticks, dtype=step.start.dtype)
    return times if step.duration is None else jnp.minimum(times, step.duration - TICK)


def under_way(gait: Gait, step: Step) -> Bool[Array, " ticks"]:
    """Which of the `sample_times` are no repeats."""
    return TICK * (jnp.arange(gait.most_ticks) + 0.5) < gait.duration_of(step)


def reference_states(gait: Gait, step: Step, axis: int = 0) -> Float[Array, "ticks 2"]:
    """The nominal (position, velocity) at the `sample_times`, forward or to the left."""
    times = sample_times(gait, step)
    return jax.vmap(lambda time: flow(gait.omega, step.start[axis], time))(times)


def orbital_energy(
    omega: Float[Array, ""], state: Float[Array, "*axes 2"]
) -> Float[Array, " *axes"]:
    """(v² − ω²x²) / 2, J/kg. `flow` conserves it. It is positive if the CoM passes the foot."""
    return (state[..., 1] ** 2 - (omega * state[..., 0]) ** 2) / 2


def place_foot(gait: Gait, step: Step, velocity: Float[Array, "2"]) -> Float[Array, "2"]:
    """CoM minus foot with which to begin `step`, so that it ends at its nominal velocity.

    `velocity` is the true one at touchdown. Both vectors are in the step's frame.
    """
    gain = gait.placement_gain_over(gait.duration_of(step))
    return step.start[:, 0] + gain * (velocity - step.start[:, 1])


def clock_saltation(gait: Gait) -> Float[Array, "2 2"]:
    """The saltation matrix of a gait that changes feet on the clock and steps by `place_foot`.

    An error cannot move the instant of the change, so this is the Jacobian of the reset.
    """
    return jnp.array([[0, gait.placement_gain], [0, 1]])
