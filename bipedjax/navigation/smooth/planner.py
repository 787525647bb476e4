"""Each step from the MPC, or else from a manoeuvre: braking, turning or the fallback."""

from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from bipedjax.algebra import length, select
from bipedjax.lipm.command import Measurement
from bipedjax.lipm.gait import flow, rotation
from bipedjax.lipm.steps import least_walking_speed, next_foothold, next_step, step_length
from bipedjax.mpc.problem import LOOKAHEAD, TOLERANCE, Problem, Warm
from bipedjax.mpc.solver import cold_start, solve
from bipedjax.navigation.local import (
    ARRIVED,
    Decision,
    LocalPlanner,
    Navigator,
    desired_direction,
    take_step,
)
from bipedjax.navigation.phases import Fallback, Phase
from bipedjax.navigation.setup import Setup, Task, interval_multiplier, scaled_tube
from bipedjax.navigation.smooth import manoeuvres, slopes
from bipedjax.navigation.smooth.manoeuvres import SHORT_STEP_SPEED, SPEED_CHANGE
from bipedjax.terrain.online import estimate

# Heading errors, rad, that begin a turn on the spot when walking and when marching, and end it.
TURN_WALKING, TURN_MARCHING, TURN_DONE = 1.2, 0.5, 0.35


class Memory(eqx.Module):
    """What one decision leaves for the next."""

    warm: Warm
    guess: Float[Array, "2"]  # the speed and turn that the next solve will probably choose
    ramp: Int[Array, ""]  # steps of acceleration since the robot last marched
    spin: Float[Array, ""]  # ±1, the way it turns while it stays on the spot
    slip: slopes.SlipRecovery | None


class SmoothPlanner(LocalPlanner):
    slope_avoidance: Float[Array, ""] | None  # weight; None for a walker with no soles to slip

    uses_tube: ClassVar[bool] = True

    def first_memory(self, setup: Setup) -> Memory:
        zero = jnp.zeros(())
        slip = None if self.slope_avoidance is None else slopes.no_slip(zero.dtype)
        warm = cold_start(setup.horizon, setup.terms)
        return Memory(warm, jnp.stack([zero, zero]), jnp.int32(0), zero + 1, slip)

    def plan(self, setup: Setup, task: Task, navigator: Navigator) -> Decision:
        return _decide(setup, task, navigator, self.slope_avoidance)

    def update(
        self, setup: Setup, task: Task, navigator: Any, decision: Decision, measured: Measurement
    ) -> Navigator:
        memory = decision.memory
        slip = memory.slip and slopes.note_landing(memory.slip, decision.command, measured.foot)
        decision = replace(decision, memory=replace(memory, slip=slip))
        return super().update(setup, task, navigator, decision, measured)


def _decide(setup: Setup, task: Task, navigator: Navigator, avoidance: Array | None) -> Decision:
    gait, step, memory = setup.gait, navigator.step, navigator.memory
    end, frame = flow(gait.omega, step.start, gait.duration), rotation(step.heading)
    com, speed = navigator.foot[:2] + frame[:, 0] * end[0, 0] + frame[:, 1] * end[1, 0], end[0, 1]
    to_goal = task.goal - com
    desired = desired_direction(setup, task, com)
    if memory.slip is not None:
        detour = slopes.go_round(memory.slip, com, desired, task.goal)
        desired = jnp.where(setup.method.route, detour, desired)
    bearing = _bearing(step.heading, desired)
    phase = _next_phase(setup, navigator, speed, to_goal, bearing)

    if avoidance is not None:
        proprioception, foot = navigator.proprioception, navigator.foot[:2]
        angle = slopes.slope_avoidance(
            gait, setup.terrain_map, proprioception, step, foot, bearing, avoidance
        )
        # The last metre goes straight, or the robot would circle a goal on a slope.
        angle *= jnp.clip(2 * length(to_goal) - 1.5, 0, 1)
        desired = jnp.sum(rotation(angle) * desired[None], -1)

    # The waypoint stays far ahead, so the pace holds until it is time to brake.
    waypoint = navigator.foot[:2] + LOOKAHEAD * desired
    problem, walking = _pose(setup, task, navigator, speed, waypoint, length(to_goal))
    solution = solve(
        gait,
        setup.weights,
        setup.terrain_map,
        problem,
        memory.warm,
        terms=setup.terms,
        solver=setup.solver,
    )
    asked = phase == Phase.START
    solved, failed = asked & solution.feasible, asked & ~solution.feasible

    on_the_spot = (navigator.phase == Phase.TURN) | (navigator.phase == Phase.FALLBACK)
    spin = jnp.where(on_the_spot, memory.spin, jnp.where(bearing < 0, -1, 1))
    slower = manoeuvres.braked(speed)
    short_speed = jnp.maximum(slower, jnp.minimum(SHORT_STEP_SPEED, gait.max_speed))
    # Straight behind, the bearing's sign flickers as the body sways.
    towards = jnp.where(jnp.abs(bearing) > 2.5, spin, bearing)
    wish = jnp.where(failed, spin, jnp.where(phase == Phase.TURN, towards, 0))
    feet = jnp.stack([navigator.foot[:2], navigator.other[:2]])
    # Steps on the spot land on ground already touched, which needs no interval.
    half_widths = problem.first_half_width * jnp.array([True, speed > 0.1]).astype(speed.dtype)
    speeds = jnp.stack([short_speed, slower])
    fallback_step = partial(manoeuvres.fallback_step, gait, setup.terrain_map, setup.terms, step)
    wishes = jnp.stack([bearing, wish])
    fallbacks = jax.vmap(partial(fallback_step, feet))(half_widths, speeds, wishes)
    shortening = failed & fallbacks.allowed[0]
    plan = jnp.stack([solution.speeds, solution.turns], -1)
    choice = jnp.where(shortening, *jnp.stack([speeds, fallbacks.turn], -1))
    choice = jnp.where(solved, plan[0], choice)

    ramp = jnp.floor(jnp.maximum(choice[0], 0) / SPEED_CHANGE + 0.01).astype(jnp.int32)
    memory = Memory(
        warm=select(solved, solution.warm, cold_start(setup.horizon, setup.terms)),
        guess=jnp.where(solved, plan[1], choice),
        ramp=jnp.where(solved, memory.ramp + 1, ramp),
        spin=spin,
        slip=memory.slip,
    )
    phase = jnp.where(failed, Phase.FALLBACK, jnp.where(solved & walking, Phase.WALK, phase))
    fallback = jnp.where(shortening, Fallback.SHORT_STEP, Fallback.STEP_IN_PLACE)
    return replace(
        take_step(setup, navigator, choice[0], choice[1], phase, memory),
        status=jnp.where(asked, solution.status, -1).astype(jnp.int32),
        fallback=jnp.where(failed, fallback, Fallback.NONE).astype(jnp.int32),
    )


def _next_phase(
    setup: Setup,
    navigator: Navigator,
    speed: Float[Array, ""],
    to_goal: Float[Array, "2"],
    bearing: Float[Array, ""],
) -> Int[Array, ""]:
    """What the following step is for. START stands for all that the MPC decides."""
    phase, step = navigator.phase, navigator.step
    marching = (jnp.abs(speed) < 0.01) & (jnp.abs(step.start[0, 1]) < 0.01)
    stopped = (phase == Phase.STOP) & marching
    rest = (phase == Phase.REST) | (stopped & (length(to_goal) < ARRIVED))
    stop = ((phase == Phase.STOP) & ~marching) | manoeuvres.must_brake(
        setup.gait, step.heading, speed, to_goal
    )
    from_rest = (navigator.memory.ramp == 0) & (phase != Phase.FALLBACK)
    tolerance = jnp.where(from_rest, TURN_MARCHING, TURN_WALKING)
    turn = jnp.abs(bearing) > jnp.where(phase == Phase.TURN, TURN_DONE, tolerance)
    return jnp.select(
        [phase == Phase.STAND, rest, stop, turn],
        [int(p) for p in (Phase.STAND, Phase.REST, Phase.STOP, Phase.TURN)],
        int(Phase.START),
    )


def _pose(
    setup: Setup,
    task: Task,
    navigator: Navigator,
    speed: Float[Array, ""],
    waypoint: Float[Array, "2"],
    distance: Float[Array, ""],
) -> tuple[Problem, Bool[Array, ""]]:
    """The MPC's problem, and whether its first step is past the start."""
    gait, method, step, memory = setup.gait, setup.method, navigator.step, navigator.memory
    likely = next_step(gait, step, memory.guess[0], memory.guess[1])
    point = next_foothold(gait, navigator.foot[:2], step, likely)
    ground = estimate(setup.terrain_map, navigator.contacts, point)
    multiplier = interval_multiplier(task, setup.planning)
    margins = scaled_tube(setup, task, setup.planning).margins(gait.omega)

    steps = jnp.arange(setup.horizon, dtype=speed.dtype)
    before_goal = steps * step_length(gait, jnp.maximum(speed, 2 * SPEED_CHANGE)) <= distance
    needed = jnp.where(method.energy, least_walking_speed(gait, margins), 0)
    walking = memory.ramp.astype(speed.dtype) + steps >= jnp.maximum(needed / SPEED_CHANGE + 0.1, 2)
    problem = Problem(
        step=step,
        foot=navigator.foot,
        waypoint=waypoint,
        offset=jnp.where(method.adaptive, ground.correction, 0),
        bound=jnp.where(method.adaptive, 0, task.threshold),
        # Each later foothold will have contacts as near as the first has now.
        bound_scale=jnp.where(method.adaptive, multiplier * ground.factor, 0),
        first_half_width=jnp.where(method.adaptive, multiplier * ground.unit, task.threshold),
        margins=margins + TOLERANCE,  # a feasible plan may miss a constraint by that much
        speed_limit=jnp.minimum(jnp.maximum(speed, 0) + SPEED_CHANGE * (steps + 1), gait.max_speed),
        step_active=before_goal & method.height,
        clear_active=before_goal,
        energy_active=before_goal & walking & method.energy,
    )
    return problem, walking[0]


def _bearing(heading: Float[Array, ""], desired: Float[Array, "2"]) -> Float[Array, ""]:
    """Angle from the heading to a direction, with a finite gradient when there is none."""
    frame = rotation(heading)
    forward, left = frame[0] * desired[0] + frame[1] * desired[1]
    return jnp.arctan2(left, jnp.where(length(desired) < 1e-3, 1, forward))
