"""From a measured stance foot to the next command. It sees the map, and never the true ground.

The nominal steps follow one from another and are never reset to the measured state, which
would hide the tracking error. Only their place in the world is anchored, at the stance foot.
"""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from bipedjax.algebra import length, select, unit
from bipedjax.lipm.command import Command
from bipedjax.lipm.gait import Step, rotation
from bipedjax.lipm.steps import next_foothold, next_step, step_in_place
from bipedjax.mpc.problem import LOOKAHEAD, TOLERANCE, Problem
from bipedjax.mpc.solver import cold_start, solve
from bipedjax.navigation.manoeuvres import (
    SHORT_STEP_SPEED,
    SPEED_CHANGE,
    braked,
    careful_step,
    least_walking_speed,
    must_brake,
    step_end,
    step_length,
)
from bipedjax.navigation.phases import Fallback, Phase
from bipedjax.navigation.setup import Setup, Task, interval_multiplier, scaled_tube
from bipedjax.navigation.slip_recovery import go_round, no_slip, note_landing
from bipedjax.navigation.slope_avoidance import slope_avoidance
from bipedjax.navigation.state import ARRIVED, Decision, Memory, Navigator
from bipedjax.navigation.treading import choose_foothold
from bipedjax.terrain.online import estimate, no_contacts, touch
from bipedjax.terrain.proprioception import no_soles

# Heading errors, rad, that begin a turn on the spot when walking and when marching, and end it.
TURN_WALKING, TURN_MARCHING, TURN_DONE = 1.2, 0.5, 0.35
PATIENCE = 60  # steps without progress that count as stuck
_PROGRESS = 0.1  # m


def start_navigator(
    setup: Setup, soles: Float[Array, "2 3"], heading: Float[Array, ""]
) -> Navigator:
    """Standing on the (left, right) `soles`, each (x, y, z) in m, and facing `heading`, rad."""
    contacts, proprioception = no_contacts(setup.terrain_map), no_soles(soles.dtype)
    for sole in (soles[1], soles[0]):
        contacts = touch(setup.terrain_map, contacts, sole)
        proprioception = proprioception.add(setup.terrain_map, sole, None)
    zero, count = jnp.zeros_like(heading), jnp.int32(0)
    return Navigator(
        step=step_in_place(setup.gait, heading, zero - 1, jnp.array(True)),
        phase=jnp.int32(Phase.STAND),
        foot=soles[1],
        other=soles[0],
        contacts=contacts,
        proprioception=proprioception,
        slip=None if setup.slope_avoidance is None else no_slip(soles.dtype),
        memory=Memory(
            cold_start(setup.horizon, setup.terms), jnp.stack([zero, zero]), count, zero + 1
        ),
        nearest=zero + jnp.inf,
        idle=count,
    )


def decide(setup: Setup, task: Task, navigator: Navigator) -> Decision:
    """Choose the next foothold, and the step that will begin on it."""
    if setup.footholds is not None:
        return choose_foothold(setup, setup.footholds, task, navigator)
    gait, step, memory = setup.gait, navigator.step, navigator.memory
    com, speed = step_end(gait, step, navigator.foot[:2])
    to_goal = task.goal - com
    routed = task.route.direction(com, task.goal)
    if navigator.slip is not None:
        routed = go_round(navigator.slip, com, routed, task.goal)
    way = jnp.where(setup.method.route, routed, unit(to_goal))
    bearing = _bearing(step.heading, way)
    phase = _next_phase(setup, navigator, speed, to_goal, bearing)

    if setup.slope_avoidance is not None:
        proprioception, foot = navigator.proprioception, navigator.foot[:2]
        angle = slope_avoidance(
            gait, setup.terrain_map, proprioception, step, foot, bearing, setup.slope_avoidance
        )
        # The last metre goes straight, or the robot would circle a goal on a slope.
        angle *= jnp.clip(2 * length(to_goal) - 1.5, 0, 1)
        way = jnp.sum(rotation(angle) * way[None], -1)

    # The waypoint stays far ahead, so the pace holds until it is time to brake.
    waypoint = navigator.foot[:2] + LOOKAHEAD * way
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
    slower = braked(speed)
    short_speed = jnp.maximum(slower, jnp.minimum(SHORT_STEP_SPEED, gait.max_speed))
    # Straight behind, the bearing's sign flickers as the body sways.
    towards = jnp.where(jnp.abs(bearing) > 2.5, spin, bearing)
    wish = jnp.where(failed, spin, jnp.where(phase == Phase.TURN, towards, 0))
    feet = jnp.stack([navigator.foot[:2], navigator.other[:2]])
    # Steps on the spot land on ground already touched, which needs no interval.
    half_widths = problem.first_half_width * jnp.array([True, speed > 0.1]).astype(speed.dtype)
    speeds = jnp.stack([short_speed, slower])
    careful = jax.vmap(
        functools.partial(careful_step, gait, setup.terrain_map, setup.terms, step, feet)
    )(half_widths, speeds, jnp.stack([bearing, wish]))
    shortening = failed & careful.allowed[0]
    plan = jnp.stack([solution.speeds, solution.turns], -1)
    choice = jnp.where(shortening, *jnp.stack([speeds, careful.turn], -1))
    choice = jnp.where(solved, plan[0], choice)

    resting, first = phase == Phase.REST, navigator.phase == Phase.STAND
    following = select(
        resting | first,
        step_in_place(gait, step.heading, -step.side, resting),
        next_step(gait, step, choice[0], choice[1]),
    )
    ramp = jnp.floor(jnp.maximum(choice[0], 0) / SPEED_CHANGE + 0.01).astype(jnp.int32)
    memory = Memory(
        warm=select(solved, solution.warm, cold_start(setup.horizon, setup.terms)),
        guess=jnp.where(solved, plan[1], choice),
        ramp=jnp.where(solved, memory.ramp + 1, ramp),
        spin=spin,
    )
    phase = jnp.where(first, Phase.START, phase)
    phase = jnp.where(failed, Phase.FALLBACK, jnp.where(solved & walking, Phase.WALK, phase))
    fallback = jnp.where(shortening, Fallback.SHORT_STEP, Fallback.STEP_IN_PLACE)
    return Decision(
        command=_command(setup, navigator, following),
        phase=phase.astype(jnp.int32),
        status=jnp.where(asked, solution.status, -1).astype(jnp.int32),
        fallback=jnp.where(failed, fallback, Fallback.NONE).astype(jnp.int32),
        memory=memory,
    )


def land(
    setup: Setup,
    task: Task,
    navigator: Navigator,
    decision: Decision,
    foot: Float[Array, "3"],
    slope: Float[Array, "2"] | None = None,
) -> Navigator:
    """Begin the following step, on the foot as it was measured, with its sole's gradient."""
    contacts = touch(setup.terrain_map, navigator.contacts, foot)
    remaining = jnp.where(
        setup.method.route, task.route.cost_to_go(foot[:2]), length(task.goal - foot[:2])
    )
    progressed = remaining < navigator.nearest - _PROGRESS
    return Navigator(
        step=decision.command.following,
        phase=decision.phase,
        foot=foot,
        other=navigator.foot,
        contacts=select(navigator.step.standing, navigator.contacts, contacts),
        proprioception=navigator.proprioception.add(setup.terrain_map, foot, slope),
        slip=navigator.slip and note_landing(navigator.slip, decision.command, foot),
        memory=decision.memory,
        nearest=jnp.where(progressed, remaining, navigator.nearest),
        idle=jnp.where(progressed, 0, navigator.idle + 1),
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
    stop = ((phase == Phase.STOP) & ~marching) | must_brake(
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


def _command(setup: Setup, navigator: Navigator, following: Step) -> Command:
    """Every method aims its foot by what the soles have felt: they share one low level."""
    step, other = navigator.step, navigator.other
    point = next_foothold(setup.gait, navigator.foot[:2], step, following)
    point = jnp.where(step.standing, other[:2], point)
    swing = jnp.linspace(other[:2], point, 5)[1:]
    heights, slopes = navigator.proprioception.predict(setup.terrain_map, swing)
    height = jnp.where(step.standing, other[2], heights[-1])
    return Command(
        step=step,
        following=following,
        foothold=jnp.append(point, height),
        slope=slopes[-1],
        clearance_height=jnp.maximum(jnp.max(heights), other[2]),
        gain=jnp.where(setup.method.torque, setup.metric.gain, 0),
        torque_limit=setup.torque_limit,
        external=setup.method.external,
    )


def _bearing(heading: Float[Array, ""], way: Float[Array, "2"]) -> Float[Array, ""]:
    """Angle from the heading to a direction, with a finite gradient when there is none."""
    frame = rotation(heading)
    forward, left = frame[0] * way[0] + frame[1] * way[1]
    return jnp.arctan2(left, jnp.where(length(way) < 1e-3, 1, forward))
