"""Nominal steps, each following exactly from the one before."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from bipedjax.lipm.gait import Gait, Step, flow, in_frame, rotation


def sway_speed(gait: Gait) -> Float[Array, ""]:
    """Lateral speed at touchdown of the periodic gait whose feet are `gait.width` apart."""
    return gait.omega * gait.width / 2 * jnp.tanh(gait.omega * gait.duration / 2)


def step_length(gait: Gait, speed: Float[Array, ""]) -> Float[Array, ""]:
    """Of a steady walk with this velocity at touchdown."""
    return 2 * speed * jnp.tanh(gait.omega * gait.duration / 2) / gait.omega


def top_speed(gait: Gait) -> Float[Array, ""]:
    """Of a steady walk, within the gait's limits on speed and on reach."""
    return jnp.minimum(gait.max_speed, 2 * gait.max_reach / step_length(gait, jnp.ones(())))


def least_walking_speed(gait: Gait, margins: Float[Array, "2"]) -> Float[Array, ""]:
    """The slowest steady walk that keeps v ± ωx above a tube's margins."""
    return jnp.max(margins) / (1 - jnp.tanh(gait.omega * gait.duration / 2))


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
    return gait.timed(Step(jnp.asarray(heading, dtype), side, start, jnp.asarray(standing, bool)))


def next_step(
    gait: Gait, step: Step, speed: Float[Array, ""] | float, turn: Float[Array, ""] | float
) -> Step:
    """The step map: the step on the other foot that turns by `turn` and ends at `speed`.

    The velocity v carries over the change of feet. The new foot is placed so that the CoM starts
    at x = (speed − v cosh ωT) / (ω sinh ωT) from it. `turn` is in rad and `speed` in m/s.
    """
    omega, side = gait.omega, -step.side
    turn = jnp.asarray(turn, omega.dtype)
    velocity = _rotate(-turn, flow(omega, step.start, gait.duration_of(step))[:, 1])
    final = jnp.stack([jnp.asarray(speed, omega.dtype), -side * sway_speed(gait)])
    phase = omega * gait.duration
    offset = (final - jnp.cosh(phase) * velocity) / (omega * jnp.sinh(phase))
    start = jnp.stack([offset, velocity], -1)
    return gait.timed(Step(step.heading + turn, side, start, jnp.zeros((), bool)))


def step_end(gait: Gait, step: Step, foot: Float[Array, "2"]) -> tuple[Array, Array]:
    """The CoM's nominal position and velocity in the world, when `step` on `foot` ends."""
    end, to_world = flow(gait.omega, step.start, gait.duration_of(step)), rotation(step.heading).T
    return foot + in_frame(to_world, end[:, 0]), in_frame(to_world, end[:, 1])


def next_foothold(
    gait: Gait, foot: Float[Array, "2"], step: Step, following: Step
) -> Float[Array, "2"]:
    """Where `following` stands, when `step` stands on `foot`. Both are world (x, y), m."""
    return step_end(gait, step, foot)[0] - _rotate(following.heading, following.start[:, 0])


def _rotate(angle: Float[Array, ""], vector: Float[Array, "2"]) -> Float[Array, "2"]:
    return in_frame(rotation(angle).T, vector)
