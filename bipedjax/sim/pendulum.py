"""The augmented pendulum as a plant: the model that the tube is proved for, on the true ground."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from bipedjax.algebra import length, select
from bipedjax.lipm.command import Command, Departure, Outcome, Symptoms
from bipedjax.lipm.gait import (
    GRAVITY,
    TICK,
    Gait,
    in_frame,
    place_foot,
    reference_states,
    rotation,
    sample_times,
    under_way,
)
from bipedjax.sim.plant import Conditions
from bipedjax.terrain.ground import Ground
from bipedjax.terrain.spline import Spline

TRIP = 1.5  # a height change this many times the limit is a fall
FRICTION = 0.7  # the leg slips when it leans further than this
SETTLING = 6.0  # 1/s, at which two feet bring the CoM to where it should be
PUSH_CHANCE, PUSH_TICKS = 0.1, 20
NOISE_TICKS = 10  # the velocity estimate's error holds for this long


class PendulumState(eqx.Module):
    com: Float[Array, "2"]  # m
    velocity: Float[Array, "2"]  # m/s, in world axes
    foot: Float[Array, "3"]  # m, the stance foot
    other: Float[Array, "3"]  # m, the other foot, where it last stood
    key: PRNGKeyArray


class PendulumPlant(eqx.Module):
    """The pendulum as a plant, given the map's `mean`.

    The CoM keeps its height above that mean, so the map's error changes the true ω.
    """

    mean: Spline  # m, of the map

    def reset(
        self, gait: Gait, ground: Ground, conditions: Conditions
    ) -> tuple[PendulumState, Float[Array, "2 3"]]:
        left = rotation(conditions.heading)[:, 1] * gait.width / 2
        soles = jnp.stack([_on(ground, conditions.position + side * left) for side in (1, -1)])
        state = PendulumState(
            conditions.position, conditions.velocity, soles[1], soles[0], conditions.key
        )
        return state, soles

    def step(
        self,
        gait: Gait,
        ground: Ground,
        conditions: Conditions,
        state: PendulumState,
        command: Command,
    ) -> tuple[PendulumState, Outcome]:
        step, foot = command.step, state.foot
        key, noise, push = _disturbances(gait, conditions, state.key)
        frame = rotation(step.heading)
        start = jnp.stack(
            [in_frame(frame, state.com - foot[:2]), in_frame(frame, state.velocity)], -1
        )
        height = gait.height - (foot[2] - self.mean(foot[:2]))
        omega = jnp.sqrt(GRAVITY / jnp.maximum(height, 0.2 * gait.height))

        swung = _swing(gait, conditions, command, omega, start, noise[:-1, 0], push)
        stood = _stand(gait, command, start, in_frame(frame, state.other[:2] - foot[:2]))
        end, position, velocity, torque, lateral = jax.tree.map(
            lambda a, b: jnp.where(step.standing, a, b), stood, swung
        )
        com, com_velocity = foot[:2] + in_frame(frame.T, end[:, 0]), in_frame(frame.T, end[:, 1])

        following = rotation(command.following.heading)
        offset = place_foot(gait, command.following, in_frame(following, com_velocity) + noise[-1])
        point = com - in_frame(following.T, offset)
        landing = _on(ground, command.swing.confine(command, point) if command.swing else point)
        landing = jnp.where(step.standing, state.other, landing)

        lean = jnp.maximum(length(end[:, 0]), length(com - landing[:2])) / gait.height
        slipped = lean > FRICTION * conditions.friction_scale
        tripped = jnp.abs(landing[2] - foot[2]) > TRIP * gait.max_step_height
        pushing = jnp.where(step.standing, 0, min(PUSH_TICKS, gait.ticks) * TICK)
        at_limit = (jnp.abs(torque) >= command.torque_limit) & (torque != 0)
        live = under_way(gait, step)
        begun = [in_frame(following, x) for x in (com - landing[:2], com_velocity)]
        begun[1] += noise[-1]
        error = jnp.stack(begun, -1) - command.following.start
        impulse = length(push) * pushing / gait.mass
        outcome = Outcome(
            position=position,
            velocity=velocity,
            momentum_velocity=velocity,
            torque=torque,
            foothold=landing,
            com=com,
            speed=length(com_velocity),
            fell=slipped | tripped,
            symptoms=Symptoms(impulse, jnp.mean(at_limit.astype(torque.dtype), where=live)),
            lateral=lateral,
            departure=Departure(error[:, 0] + error[:, 1] / gait.omega, jnp.zeros_like(omega)),
        )
        return PendulumState(com, com_velocity, landing, foot, key), outcome


def _swing(
    gait: Gait,
    conditions: Conditions,
    command: Command,
    omega: Float[Array, ""],
    start: Float[Array, "2 2"],
    noise: Float[Array, " ticks"],
    push: Float[Array, "2"],
) -> tuple[Array, ...]:
    """One step on one foot. A held torque or push moves the pendulum's equilibrium."""
    mass = gait.mass * conditions.mass_scale
    per_torque = 1 / (mass * GRAVITY)
    per_force = 1 / (mass * omega**2)
    cosh, sinh = jnp.cosh(omega * TICK), jnp.sinh(omega * TICK)
    over, times = sinh / omega, sinh * omega
    reference = reference_states(gait, command.step)
    pushed = (jnp.arange(gait.most_ticks) < PUSH_TICKS).astype(omega.dtype)
    (stiffness, damping), limit = command.gain, command.torque_limit
    wanted = stiffness * reference[:, 0] + damping * (reference[:, 1] - noise)

    def moved(x: Array, v: Array, rest: Array) -> tuple[Array, Array]:
        return rest + cosh * (x - rest) + over * v, times * (x - rest) + cosh * v

    def tick(state: tuple, inputs: tuple[Array, ...]) -> tuple[tuple, tuple]:
        ((x, v), aside), (wanted, shift, live) = state, inputs
        torque = jnp.clip(stiffness * x + damping * v - wanted, -limit, limit)
        forward = moved(x, v, per_torque * torque - shift * push[0])
        after = forward, moved(aside[0], aside[1], -shift * push[1])
        return select(live, after, state) if gait.span else after, (x, v, torque, *aside)

    first = tuple(tuple(axis) for axis in start)
    live = under_way(gait, command.step)
    end, series = jax.lax.scan(tick, first, (wanted, pushed * per_force, live))
    *ahead, y, sway = (jnp.where(live, x, x[live.sum() - 1]) if gait.span else x for x in series)
    return jnp.array(end), *ahead, jnp.stack([y, sway], -1)


def _stand(
    gait: Gait, command: Command, start: Float[Array, "2 2"], other: Float[Array, "2"]
) -> tuple[Array, ...]:
    """On two feet the CoM is fully actuated: it comes to rest, or to the next step's start."""
    rest = jnp.stack([other / 2, jnp.zeros_like(other)], -1)
    ready = command.following.start.at[:, 0].add(other)
    target = jnp.where(command.following.standing, rest, ready)
    times = jnp.append(sample_times(gait, command.step), gait.duration_of(command.step))
    decay = jnp.exp(-SETTLING * times)
    # Only forward errors outlive the weight shift.
    forward = target[0][None] + decay[:, None] * (start[0] - target[0])[None]
    end = jnp.stack([forward[-1], target[1]])
    return (
        end,
        forward[:-1, 0],
        forward[:-1, 1],
        jnp.zeros_like(decay[1:]),
        jnp.tile(target[1], (gait.most_ticks, 1)),
    )


def _disturbances(
    gait: Gait, conditions: Conditions, key: PRNGKeyArray
) -> tuple[PRNGKeyArray, Float[Array, "samples 2"], Float[Array, "2"]]:
    """The next key, velocity noise for each tick and for touchdown, and this step's push."""
    key, draw = jax.random.split(key)
    held = gait.most_ticks // NOISE_TICKS + 1
    uniform = jax.random.uniform(draw, (2 * held + 3,), jnp.float32, 1e-6).astype(float)
    normal = jax.scipy.special.ndtri(uniform[3:]).reshape(held, 2)
    noise = conditions.noise * jnp.repeat(normal, NOISE_TICKS, 0)[: gait.most_ticks + 1]
    force = jnp.where(uniform[0] < PUSH_CHANCE, conditions.push * uniform[1], 0)
    return key, noise, force * rotation(2 * jnp.pi * uniform[2])[:, 0]


def _on(ground: Ground, point: Float[Array, "2"]) -> Float[Array, "3"]:
    return jnp.append(point, ground.height(point))
