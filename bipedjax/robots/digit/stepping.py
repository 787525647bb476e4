"""The gait's feedback: which foot carries the robot, where the other goes, and the CoM's height.

Steps change when planned, but weight moves to a foot only once it has touched the ground. A foot
that lands early waits, one that finds no ground keeps reaching down, and one that brushes the
ground on its way lifts over it. When the body falls sideways towards it, the swing foot hurries.
"""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from bipedjax.algebra import apply
from bipedjax.lipm.command import Command
from bipedjax.lipm.gait import GRAVITY, TICK, Gait, Step, flow, rotation
from bipedjax.robots.digit.dynamics import Dynamics
from bipedjax.robots.digit.gains import Gains
from bipedjax.robots.digit.placement import balance, landing_point, landing_yaw, momentum_velocity
from bipedjax.robots.digit.swing import (
    APEX,
    ARRIVAL,
    CLEARANCE,
    LANDING_SPEED,
    cubic,
    descent,
    integrate,
    swing_acceleration,
)
from bipedjax.robots.digit.whole_body import Targets
from bipedjax.tube.contraction import torque as torque_law

TOUCH = 15.0  # N
# s, to move the weight from foot to foot. A ramp as long as the springs' period leaves them still.
TRANSFER = 0.035
REACH_SPEED, DEEPEST = 1.0, 0.35  # m/s downwards of a late foot; m below the other
# A touch is a scuff between these shares of the step, if the foothold is this many m away.
SCUFF_FROM, SCUFF_UNTIL, SCUFF_DISTANCE = 0.15, 0.8, 0.05
SCUFF_SPEED = 0.5  # m/s, upwards
ROLL_SHIFT = 0.025  # m, the most that the ankle's roll moves the centre of pressure
# A step hurries when the capture point will overrun sideways by this many m: by this many s per m
# beyond, at most by this many s, and only while this share of the step has not gone.
EARLY_FROM, EARLY_RATE, EARLIEST, EARLY_UNTIL = 0.08, 0.6, 0.12, 0.62
FIRST_MISS, FORGETTING = 0.012, 0.15  # m, assumed at the start; the weight of each new one
_SIDES = np.array([1, -1], np.int32)


class Stepping(eqx.Module):
    """The controller's memory. Arrays over feet run (left, right)."""

    planted: Bool[Array, "2"]
    load: Float[Array, "2"]
    feet: Float[Array, "2 2 4"]  # wanted (value, rate) of each sole's (x, y, z, yaw)
    slopes: Float[Array, "2 2"]
    height: Float[Array, "2"]  # wanted (value, rate) of the CoM's z
    lift_off: Float[Array, ""]  # m, height at which the swing foot last stood
    scuffed: Float[Array, ""]  # m, highest ground that it has brushed since
    early: Float[Array, ""]  # s, by which it is to land and take the weight before the clock
    aimed: Float[Array, "2"]  # m, height at which each foot last expected the ground
    miss: Float[Array, ""]  # m, running mean of how far from that the feet found it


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
        early=jnp.zeros_like(heading),
        aimed=soles[:, 2],
        miss=jnp.full_like(heading, FIRST_MISS),
    )


def advance(
    gains: Gains,
    gait: Gait,
    memory: Stepping,
    body: Dynamics,
    touch: Float[Array, "2"],
    command: Command,
    tick: Int[Array, ""],
) -> tuple[Stepping, Targets, Float[Array, ""], Float[Array, "2"]]:
    """One control period, `tick` periods into `command.step`.

    Last are the torque law's torque and the capture point's error, as an `Action` has them.
    """
    step, time = command.step, tick * TICK
    duration = gait.duration_of(step)
    remaining = duration - time
    stance = step.side == _SIDES
    swinging = ~stance & ~step.standing
    soles = body.com + body.soles
    foot, other = jnp.where(stance[0], soles, soles[::-1])
    frame = rotation(step.heading)

    velocity = momentum_velocity(gait, body, foot - body.com)
    state = apply(frame.T, jnp.stack([body.com[:2] - foot[:2], velocity])).T
    error = state - flow(gait.omega, step.start, time)
    torque = jnp.where(step.standing, 0, torque_law(command.gain, error[0], command.torque_limit))
    capture_error = error[:, 0] + error[:, 1] / gait.omega
    overrun = -step.side * capture_error[1] * jnp.exp(gait.omega * remaining)
    early = jnp.clip(EARLY_RATE * (overrun - EARLY_FROM), 0, EARLIEST)
    early = jnp.maximum(early * (time < EARLY_UNTIL * duration), memory.early)
    early = jnp.where((tick == 0) | step.standing, 0, early)
    phase, to_go = time / (duration - early), remaining - early
    landing = landing_point(gait, command, foot, state, error[0], jnp.maximum(to_go, 0), early)

    # Contacts, and the share of the weight on each foot.
    planned = command.swing
    timing = (planned.departure, planned.summit, planned.arrival) if planned else (0, APEX, ARRIVAL)
    rising = swinging & (phase < timing[1])
    far = jnp.sum((other[:2] - landing[:2]) ** 2) > SCUFF_DISTANCE**2
    passing = rising | (swinging & far & (phase < SCUFF_UNTIL))
    touching = (touch > TOUCH) & ~memory.planted
    scuffing = touching & passing & (phase > SCUFF_FROM)
    planted = memory.planted | (touching & ~passing)
    standing_load, standing_shift = balance(gait, body, command, stance, remaining)
    handing_over = to_go < (TRANSFER + TICK) / 2
    wanted_load = jnp.where(step.standing, standing_load, stance ^ handing_over)
    change = jnp.clip(wanted_load - memory.load, -TICK / TRANSFER, TICK / TRANSFER)
    load = jnp.where(planted.all(), memory.load + change, planted)
    load = jnp.where(load < 1e-3, 0, load)
    planted &= ~(rising & (load == 0))

    # The feet in the air.
    lift_off = jnp.where(planted.all(), other[2], memory.lift_off)
    scuffed = jnp.max(jnp.where(scuffing, soles[:, 2], memory.scuffed))
    scuffed = jnp.where(planted.all(), lift_off - 1, scuffed)
    highest = jnp.max(jnp.stack([lift_off, landing[2], command.clearance_height]))
    apex = jnp.maximum(planned.apex if planned else highest + CLEARANCE, scuffed + CLEARANCE / 2)
    aimed = jnp.where(swinging & ~memory.planted, landing[2], memory.aimed)
    misses = jnp.abs(aimed - soles[:, 2]) - memory.miss
    miss = memory.miss + FORGETTING * jnp.sum((touching & ~passing) * misses)
    speed, depth = (LANDING_SPEED, 0) if planned else descent(memory.miss, command.slope)
    aim = jnp.where(passing.any(), jnp.maximum(landing[2] - depth, scuffed), landing[2] - depth)
    # As it is, and not as it was put down: on a bump the stance foot pivots, heel inwards.
    along, across = apply(frame.T, jnp.where(stance[0], *body.sole_axes[:, :2, 0]))
    yaw = landing_yaw(command, (landing - foot)[:2], step.heading + jnp.arctan2(across, along))
    end = jnp.stack([landing[0], landing[1], aim, yaw])
    swing = swing_acceleration(
        duration - early, memory.feet, end, apex, jnp.array(timing), time, speed
    )
    recoil = jnp.where(scuffing, (SCUFF_SPEED - memory.feet[1, :, 2]) / (2 * TICK), -jnp.inf)
    swing = swing.at[:, 2].set(jnp.maximum(swing[:, 2], recoil))
    sinking = jnp.where(soles[:, 2] > jnp.sum(soles[:, 2] * planted) - DEEPEST, -REACH_SPEED, 0)
    reach = (jnp.zeros_like(swing).at[:, 2].set(sinking) - memory.feet[1]) / (4 * TICK)
    acceleration = jnp.where(swinging[:, None], swing, reach)
    resting = memory.feet.at[0, :, :3].set(soles).at[1].set(0)
    feet = jnp.where(planted[:, None], resting, integrate(memory.feet, acceleration))
    slopes = memory.slopes + swinging[:, None] * (command.slope - memory.slopes) / 16
    slopes = jnp.where(planted[:, None], body.sole_slopes, slopes)

    landed = jnp.any(planted & ~stance & ~rising)
    rise = jnp.where(landed, other[2], landing[2]) - foot[2]
    base = foot[2] + (planned.stretch if planned else 0)
    lift = _lift(gait, memory.height, base, rise, step, remaining)
    height = integrate(memory.height, lift)

    weight, pitch = body.mass * GRAVITY, -torque * frame[:, 1]
    roll = jnp.clip(gains.ankle_roll * capture_error[1], -ROLL_SHIFT, ROLL_SHIFT)
    walking_moment = jnp.where(command.external, 0, pitch) + weight * roll * frame[:, 0]
    standing_moment = weight * jnp.stack([standing_shift[1], -standing_shift[0]])
    com_velocity = jnp.sum(frame[:, 0] * body.momentum[3:5]) / body.mass
    targets = Targets(
        planted=planted,
        load=load,
        feet=jnp.concatenate([feet, acceleration[None]]),
        slopes=slopes,
        height=jnp.append(height, lift),
        ankle_moment=jnp.where(step.standing, standing_moment, walking_moment),
        external_moment=jnp.where(command.external, pitch, 0),
        pitch_axis=jnp.append(frame[:, 1], 0),
        pitch_momentum=body.mass * gait.height * (com_velocity - state[0, 1]),
        standing=step.standing,
    )
    memory = Stepping(planted, load, feet, slopes, height, lift_off, scuffed, early, aimed, miss)
    return memory, targets, torque, capture_error


def _lift(
    gait: Gait,
    height: Float[Array, "2"],
    foot: Float[Array, ""],
    rise: Float[Array, ""],
    step: Step,
    remaining: Float[Array, ""],
) -> Float[Array, ""]:
    """Upward acceleration of the CoM, when the next foothold is `rise` above the stance `foot`.

    At the change of feet the CoM is one pendulum above the middle of the two, and moves along
    the line between them, which carries the forward momentum about the foot across unchanged.
    """
    climb = jnp.where(step.standing, 0, rise / gait.duration_of(step))
    span = jnp.maximum(remaining, 0.2)
    return cubic(height, foot + rise / 2 + gait.height + climb * (span - remaining), climb, span)
