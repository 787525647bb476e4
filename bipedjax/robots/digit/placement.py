"""Where the swing foot should land, and where the weight should bear while both feet are down."""

from dataclasses import replace

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from bipedjax.algebra import apply
from bipedjax.lipm.command import Command
from bipedjax.lipm.gait import TRAILING, Gait, flow, place_foot, rotation
from bipedjax.robots.digit.dynamics import Dynamics

# From the stance foot to the next, m. At the narrowest, the two are 3 cm from touching.
NARROWEST, WIDEST, LONGEST = 0.11, 0.75, 0.55
_LEGS_APART = 0.13  # m


def momentum_velocity(gait: Gait, body: Dynamics, point: Float[Array, "3"]) -> Float[Array, "2"]:
    """Angular momentum about `point` (from the CoM), as the velocity of the nominal pendulum."""
    angular = body.momentum[:3] - jnp.cross(point, body.momentum[3:])
    return jnp.stack([angular[1], -angular[0]]) / (body.mass * gait.height)


def landing_point(
    gait: Gait,
    command: Command,
    foot: Float[Array, "3"],
    state: Float[Array, "2 2"],
    forward_error: Float[Array, "2"],
    remaining: Float[Array, ""],
    early: Float[Array, ""],
) -> Float[Array, "3"]:
    """ALIP foot placement, from the state predicted for the end of the step.

    A foot that lands `early`, s, carries the robot for that much longer.
    """
    frame, next_frame = rotation(command.step.heading), rotation(command.following.heading)
    end = flow(gait.omega, state, remaining)
    # Under the torque law the forward error does not grow as the free pendulum's would.
    growth = flow(gait.omega, forward_error, remaining) - forward_error
    end = end.at[0].add(jnp.where(jnp.any(command.gain != 0), -growth, 0))
    com, velocity = apply(frame, end.T)

    # Taken about the new foot, the momentum changes unless the CoM moves straight from one to it.
    travel = command.foothold - foot
    velocity += travel[2] * (travel[:2] / gait.duration_of(command.step) - velocity) / gait.height
    following = command.following
    start, duration = flow(gait.omega, following.start, -early), gait.duration_of(following) + early
    offset = place_foot(
        gait, replace(following, start=start, duration=duration), apply(next_frame.T, velocity)
    )

    forward, across = apply(next_frame.T, com) - offset
    side, outward = command.following.side, command.swing.outward if command.swing else 0
    across = side * jnp.clip(side * across + outward, NARROWEST, WIDEST)
    point = foot[:2] + apply(next_frame, jnp.stack([jnp.clip(forward, -LONGEST, LONGEST), across]))
    point = command.swing.confine(command, point) if command.swing else point
    rise = jnp.sum(command.slope * (point - command.foothold[:2]))
    return jnp.append(point, command.foothold[2] + rise)


def landing_yaw(
    command: Command, step: Float[Array, "2"], stance_yaw: Float[Array, ""]
) -> Float[Array, ""]:
    """The planned heading, or as near to it as keeps the lower legs apart after this `step`."""
    side, heading = command.following.side, command.following.heading
    room = side * jnp.sum(rotation(heading)[:, 1] * step) - _LEGS_APART
    return side * jnp.minimum(side * heading, side * stance_yaw + jnp.maximum(room, 0) / TRAILING)


def balance(
    gait: Gait,
    body: Dynamics,
    command: Command,
    stance: Bool[Array, "2"],
    remaining: Float[Array, ""],
) -> tuple[Float[Array, "2"], Float[Array, "2"]]:
    """Load shares and a pressure shift that bring the capture point to where it is wanted.

    That is between the feet, or, before a walk, where the first step begins.
    """
    following, soles = command.following, body.soles[:, :2]
    capture = momentum_velocity(gait, body, body.soles.mean(0)) / gait.omega
    first = following.start[:, 0] + following.start[:, 1] / gait.omega
    ready = jnp.sum(soles * ~stance[:, None], 0) + apply(rotation(following.heading), first)
    goal = jnp.where(following.standing, soles.mean(0), ready)
    span = jnp.where(following.standing, 0.2, jnp.maximum(remaining, 0.1))
    pressure = capture + (capture - goal) / jnp.expm1(gait.omega * span)
    across = soles[0] - soles[1]
    left = jnp.clip(jnp.sum((pressure - soles[1]) * across) / jnp.sum(across**2), 0.05, 0.95)
    return jnp.stack([left, 1 - left]), pressure - soles[1] - left * across
