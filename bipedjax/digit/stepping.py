"""The gait's feedback: which foot carries the robot, where the other goes, and the CoM's height.

Strides change on the clock, but weight moves to a foot only once it has touched the ground. A foot
that lands early waits, and one that finds no ground keeps reaching down.
"""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from bipedjax.digit.algebra import apply
from bipedjax.digit.dynamics import Dynamics
from bipedjax.digit.gains import Gains
from bipedjax.digit.whole_body import Targets
from bipedjax.lipm.command import Command
from bipedjax.lipm.gait import TICK, Gait, flow, place_foot, rotation

_TOUCH = 15.0  # N
_SIDES = np.array([1, -1])
_NARROWEST, _WIDEST, _LONGEST = 0.11, 0.55, 0.55  # m, from the stance foot to the next
_DEEPEST = 0.35  # m below the other foot
_SHORTEST_PLAN = 0.035  # s; a cubic over less would be stiffer than the control period allows


class Stepping(eqx.Module):
    """The controller's memory. Arrays over feet run (left, right)."""

    planted: Bool[Array, "2"]
    load: Float[Array, "2"]
    feet: Float[Array, "2 2 4"]  # wanted (value, rate) of each sole's (x, y, z, yaw)
    slopes: Float[Array, "2 2"]
    height: Float[Array, "2"]  # wanted (value, rate) of the CoM's z
    lift_off: Float[Array, ""]  # m, height at which the swing foot last stood
    scuffed: Float[Array, ""]  # m, highest ground that it has brushed since


class Sagittal(eqx.Module):
    """The pendulum's view of the robot, along the stride's heading."""

    position: Float[Array, ""]
    velocity: Float[Array, ""]
    momentum_velocity: Float[Array, ""]
    torque: Float[Array, ""]


def stand(gait: Gait, soles: Float[Array, "2 3"], heading: Float[Array, ""]) -> Stepping:
    feet = jnp.hstack([soles, jnp.full((2, 1), heading)])
    return Stepping(
        planted=jnp.ones(2, bool),
        load=jnp.full(2, 0.5, soles.dtype),
        feet=jnp.stack([feet, jnp.zeros_like(feet)]),
        slopes=jnp.zeros((2, 2)),
        height=jnp.array([soles[:, 2].mean() + gait.height, 0]),
        lift_off=soles[0, 2],
        scuffed=soles[0, 2] - 1,
    )


def advance(
    gains: Gains,
    gait: Gait,
    memory: Stepping,
    body: Dynamics,
    touch: Float[Array, "2"],
    command: Command,
    tick: Int[Array, ""],
) -> tuple[Stepping, Targets, Sagittal]:
    """One control period, `tick` periods into `command.stride`."""
    stride, time = command.stride, tick * TICK
    remaining = gait.duration - time
    stance = stride.side == _SIDES
    soles = body.com + body.soles
    foot = jnp.where(stance[0], soles[0], soles[1])
    frame = rotation(stride.heading)

    velocity = momentum_velocity(gait, body, foot - body.com)
    state = apply(frame.T, jnp.stack([body.com[:2] - foot[:2], velocity])).T
    error = state - flow(gait.omega, stride.start, time)
    limit = jnp.where(stride.standing, 0, command.torque_limit)
    torque = jnp.clip(jnp.sum(command.gain * error[0]), -limit, limit)
    com_velocity = body.momentum[3:] / body.mass
    forward_velocity = jnp.sum(frame[:, 0] * com_velocity[:2])

    # Contacts and load.
    rising = ~stance & ~stride.standing & (time < gains.apex * gait.duration)
    landing = _landing_point(gains, gait, body, command, foot, state, error, remaining)
    on_the_way = jnp.sum((soles[:, :2] - landing) ** 2, -1) > gains.scuff[0] ** 2
    on_the_way &= ~stance & ~stride.standing & (time < gains.scuff[1] * gait.duration)
    touching = (touch > _TOUCH) & ~memory.planted
    scuffing = touching & (rising | on_the_way) & (time > 0.15 * gait.duration)
    planted = memory.planted | (touching & ~rising & ~on_the_way)
    balance_load, balance_shift = _balance(gait, body, command, stance, remaining)
    early = remaining < gains.transfer / 2 + TICK / 2
    wanted_load = jnp.where(stride.standing, balance_load, stance ^ early)
    change = jnp.clip(wanted_load - memory.load, -TICK / gains.transfer, TICK / gains.transfer)
    load = jnp.where(planted.all(), memory.load + change, planted)
    load = jnp.where(load < 1e-3, 0, load)
    planted &= ~(rising & (load == 0))
    lift_off = jnp.where(planted.all(), jnp.sum(soles[:, 2] * ~stance), memory.lift_off)

    # Feet.
    scuffed = jnp.max(jnp.where(scuffing, soles[:, 2], memory.scuffed))
    scuffed = jnp.where(planted.all(), lift_off - 1, scuffed)
    ground = command.foothold[2] + jnp.sum(command.slope * (landing - command.foothold[:2]))
    apex = jnp.maximum(jnp.maximum(lift_off, ground), command.crest) + gains.clearance
    apex = jnp.maximum(apex, scuffed + gains.clearance / 2)
    aim = jnp.where(rising.any() | on_the_way.any(), jnp.maximum(ground, scuffed), ground)
    swing = _swing(gains, gait, memory.feet, command, jnp.append(landing, aim), apex, time)
    swing = swing.at[:, 2].set(jnp.where(scuffing, jnp.maximum(swing[:, 2], (gains.scuff[2] - memory.feet[1, :, 2]) / 0.01), swing[:, 2]))
    deepest = jnp.sum(soles[:, 2] * planted) - _DEEPEST
    reaching = jnp.where(soles[:, 2:] > deepest, gains.reach_speed, 0) * np.array([0, 0, -1, 0])
    late = (reaching - memory.feet[1]) / 0.02
    acceleration = jnp.where((stance | stride.standing)[:, None], late, swing)
    resting = memory.feet.at[0, :, :3].set(soles).at[1].set(0)
    feet = jnp.where(planted[:, None], resting, _integrate(memory.feet, acceleration))
    slopes = memory.slopes + ~stance[:, None] * (command.slope - memory.slopes) * TICK / 0.08
    slopes = jnp.where(planted[:, None], body.sole_slopes, slopes)

    # CoM height: at each change of feet, one pendulum above the middle of the two, and moving
    # along the line between them, which carries the momentum about the foot across unchanged.
    other = jnp.sum(soles[:, 2] * ~stance)
    landed = jnp.any(planted & ~stance & ~rising)
    following = jnp.where(landed, other, ground)
    climb = jnp.where(stride.standing, 0, gains.follow * (following - foot[2]) / gait.duration)
    span = jnp.maximum(remaining, 0.2)
    end = (foot[2] + following) / 2 + gait.height + climb * (span - remaining)
    lift = _cubic(memory.height, end, climb, span)
    height = _integrate(memory.height, lift)

    weight = body.mass * gait.omega**2 * gait.height
    pitch = -torque * frame[:, 1]
    sideways = jnp.clip(gains.roll[0] * (error[1, 0] + error[1, 1] / gait.omega), -gains.roll[1], gains.roll[1])
    ankle = jnp.where(command.external, 0, pitch) + weight * sideways * frame[:, 0]
    shift_moment = weight * jnp.stack([balance_shift[1], -balance_shift[0]])
    pitch_axis = jnp.append(frame[:, 1], 0)
    surplus = body.mass * gait.height * (forward_velocity - state[0, 1])
    targets = Targets(
        planted=planted,
        load=load,
        feet=jnp.concatenate([feet, acceleration[None]]),
        slopes=slopes,
        height=jnp.append(height, lift),
        ankle_moment=jnp.where(stride.standing, shift_moment, ankle),
        external_moment=jnp.where(command.external, pitch, 0),
        pitch_axis=pitch_axis,
        pitch_momentum=jnp.sum(pitch_axis * body.momentum[:3]) + surplus,
    )
    sagittal = Sagittal(state[0, 0], forward_velocity, state[0, 1], torque)
    return Stepping(planted, load, feet, slopes, height, lift_off, scuffed), targets, sagittal


def momentum_velocity(gait: Gait, body: Dynamics, point: Float[Array, "3"]) -> Float[Array, "2"]:
    """Angular momentum about `point` (from the CoM), as the velocity of the nominal pendulum."""
    angular = body.momentum[:3] - jnp.cross(point, body.momentum[3:])
    return jnp.stack([angular[1], -angular[0]]) / (body.mass * gait.height)


def _landing_point(
    gains: Gains,
    gait: Gait,
    body: Dynamics,
    command: Command,
    foot: Float[Array, "3"],
    state: Float[Array, "2 2"],
    error: Float[Array, "2 2"],
    remaining: Float[Array, ""],
) -> Float[Array, "2"]:
    """ALIP foot placement, from the state predicted for the end of the stride."""
    frame, next_frame = rotation(command.stride.heading), rotation(command.following.heading)
    end = flow(gait.omega, state, remaining)
    # The torque law takes most of the forward error away before then.
    corrected = jnp.any(command.gain != 0) * gains.predict[0]
    end = end.at[0].add(corrected * (error[0] - flow(gait.omega, error[0], remaining)))
    com, velocity = apply(frame, end.T)

    rise = command.foothold[2] - foot[2]
    climb = gains.follow * rise / gait.duration
    step = command.foothold[:2] - foot[:2]
    velocity += gains.predict[1] * (step * climb - rise * velocity) / gait.height
    offset = place_foot(gait, command.following, apply(next_frame.T, velocity))

    forward, across = apply(next_frame.T, com) - offset
    side = command.following.side
    across = side * jnp.clip(side * across, gains.gap[0], gains.gap[1])
    return foot[:2] + apply(next_frame, jnp.stack([jnp.clip(forward, -_LONGEST, _LONGEST), across]))


def _swing(
    gains: Gains,
    gait: Gait,
    feet: Float[Array, "2 2 4"],
    command: Command,
    landing: Float[Array, "3"],
    apex: Float[Array, ""],
    time: Float[Array, ""],
) -> Float[Array, "2 4"]:
    """Acceleration along cubics that are planned afresh in each period, as their ends move."""
    to_apex = gains.apex * gait.duration - time
    to_ground = gains.landing_time * gait.duration - time
    to_arrival = gains.arrive * gait.duration - time
    rising = to_apex > _SHORTEST_PLAN / 2
    spans = jnp.stack([to_arrival, to_arrival, jnp.where(rising, to_apex, to_ground), to_arrival])
    spans = jnp.maximum(spans, _SHORTEST_PLAN)
    ground = landing[2] - gains.landing_speed * (spans[2] - to_ground)
    end = jnp.array([*landing[:2], jnp.where(rising, apex, ground), command.following.heading])
    end_rate = jnp.where(rising, 0, -gains.landing_speed) * np.array([0, 0, 1, 0])
    return _cubic(feet, end, end_rate, spans)


def _balance(
    gait: Gait,
    body: Dynamics,
    command: Command,
    stance: Bool[Array, "2"],
    remaining: Float[Array, ""],
) -> tuple[Float[Array, "2"], Float[Array, "2"]]:
    """Load shares and pressure shift that steer the capture point while both feet are down."""
    following, soles = command.following, body.soles[:, :2]
    capture = momentum_velocity(gait, body, body.soles.mean(0)) / gait.omega
    ready = apply(rotation(following.heading), following.start[:, 0] + following.start[:, 1] / gait.omega)
    goal = jnp.where(following.standing, soles.mean(0), jnp.sum(soles * ~stance[:, None], 0) + ready)
    span = jnp.where(following.standing, 0.2, jnp.maximum(remaining, 0.1))
    pressure = capture + (capture - goal) / jnp.expm1(gait.omega * span)
    across = soles[0] - soles[1]
    left = jnp.sum((pressure - soles[1]) * across) / jnp.sum(across**2)
    left = jnp.clip(left, 0.05, 0.95)
    return jnp.stack([left, 1 - left]), pressure - soles[1] - left * across


def _cubic(state: Array, end: Array, end_rate: Array, span: Array) -> Array:
    """First acceleration of the cubic from (value, rate) that arrives after `span`."""
    return 6 * (end - state[0]) / span**2 - (4 * state[1] + 2 * end_rate) / span


def _integrate(state: Array, acceleration: Array) -> Array:
    rate = state[1] + TICK * acceleration
    return jnp.stack([state[0] + TICK * (state[1] + rate) / 2, rate])
