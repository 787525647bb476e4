"""Nominal steps, each following exactly from the one before."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from bipedjax.lipm.gait import Gait, Step, flow, in_frame, rotation


def sway_speed(gait: Gait) -> Float[Array, ""]:
    """Lateral speed at touchdown of the periodic gait whose feet are `gait.width` apart."""
    return gait.omega * gait.width / 2 * jnp.tanh(gait.omega * gait.duration / 2)


def step_in_place(
    gait: Gait,
    heading: Float[Array, ""] | float,
    side: Float[Array, ""] | float,
    standing: Bool[Array, ""] | bool = False,
) -> Step:
    """A step of the periodic gait that stays in place. `side` is +1 for the left foot."""
    dtype = gait.width.dtype
    side = jnp.asarray(side, dtype)
    lateral = side * jnp.stack([-gait.width / 2, sway_speed(gait)])
    start = jnp.stack([jnp.zeros_like(lateral), lateral])
    return Step(jnp.asarray(heading, dtype), side, start, jnp.asarray(standing, bool))


def next_step(
    gait: Gait, step: Step, speed: Float[Array, ""] | float, turn: Float[Array, ""] | float
) -> Step:
    """The step map: the step on the other foot that turns by `turn` and ends at `speed`.

    The velocity v carries over the change of feet. The new foot is placed so that the CoM starts
    at x = (speed − v cosh ωT) / (ω sinh ωT) from it. `turn` is in rad and `speed` in m/s.
    """
    omega, side = gait.omega, -step.side
    turn = jnp.asarray(turn, omega.dtype)
    velocity = _rotate(-turn, flow(omega, step.start, gait.duration)[:, 1])
    final = jnp.stack([jnp.asarray(speed, omega.dtype), -side * sway_speed(gait)])
    phase = omega * gait.duration
    offset = (final - jnp.cosh(phase) * velocity) / (omega * jnp.sinh(phase))
    start = jnp.stack([offset, velocity], -1)
    return Step(step.heading + turn, side, start, jnp.zeros((), bool))


def next_foothold(
    gait: Gait, foot: Float[Array, "2"], step: Step, following: Step
) -> Float[Array, "2"]:
    """Where `following` stands, when `step` stands on `foot`. Both are world (x, y), m."""
    com = foot + _rotate(step.heading, flow(gait.omega, step.start, gait.duration)[:, 0])
    return com - _rotate(following.heading, following.start[:, 0])


def _rotate(angle: Float[Array, ""], vector: Float[Array, "2"]) -> Float[Array, "2"]:
    return in_frame(rotation(angle).T, vector)
