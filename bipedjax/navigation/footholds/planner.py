"""The next command, where the map resolves a foot. One search starts, turns, walks and stops."""

import functools
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from scipy import ndimage

from bipedjax.algebra import floats, length, select
from bipedjax.lipm.command import Command, Measurement
from bipedjax.lipm.gait import Gait, Step, in_frame, rotation
from bipedjax.lipm.steps import step_end, step_in_place, step_length, top_speed
from bipedjax.mpc.problem import LOOKAHEAD, Status
from bipedjax.navigation.footholds.joining import join_ends
from bipedjax.navigation.footholds.passages import Passages, follow
from bipedjax.navigation.footholds.search import Search, search
from bipedjax.navigation.footholds.steps import Foot, Rules
from bipedjax.navigation.local import (
    ARRIVED,
    Decision,
    LocalPlanner,
    Navigator,
    desired_direction,
    step_command,
)
from bipedjax.navigation.phases import Fallback, Phase
from bipedjax.navigation.setup import Setup, Task, foothold_room
from bipedjax.navigation.swing import make_swing, plan_swing
from bipedjax.terrain.footholds import AMPLE, HEADINGS, Footholds, rest_sole
from bipedjax.terrain.map import TerrainMap
from bipedjax.terrain.traversability import Traversability, stance_traversability
from bipedjax.tube.capture import ankle_reach

_FOLLOW = 0.3  # m of the route that set the direction
_NEAR, _BRAKING = 0.15, 0.4  # m from the goal at which it stops, and before that slows
_IMPATIENT = 4  # steps without progress that double the reward for it
_TESTS = 9  # places across a chosen foothold's room
_SHIFTS = np.mgrid[-25:26, -25:26].reshape(2, -1).T / 25  # m
_NEAREST_FIRST = np.array(
    sorted((s for s in _SHIFTS if np.hypot(*s) <= 1), key=lambda s: np.hypot(*s))
)


class _Memory(NamedTuple):
    steps: Int[Array, ""]  # walked so far
    runaway: Float[Array, "2"]  # m, of the capture point's error as the step under way began
    inside: Bool[Array, ""]  # its last step followed a passage
    through: Bool[Array, ""]  # it has come to that passage's end


class FootholdPlanner(LocalPlanner):
    footholds: Footholds
    passages: Passages | None = None

    def first_memory(self, setup: Setup) -> _Memory:
        return _Memory(jnp.int32(0), jnp.zeros(2), jnp.array(False), jnp.array(False))

    def update(
        self, setup: Setup, task: Task, navigator: Any, decision: Decision, measured: Measurement
    ) -> Navigator:
        landed = super().update(setup, task, navigator, decision, measured)
        reacts = setup.gait.span or self.passages is not None
        if measured.departure is None or setup.lateral is None or not reacts:
            return landed
        # The ankle holds its own share of an error, and the rest grows as the free pendulum's.
        error = measured.departure.capture
        held = ankle_reach(setup.gait, setup.torque_limit, setup.lateral)
        runaway = (error - jnp.clip(error, -held, held)) * ~landed.step.standing
        runaway *= jnp.exp(-setup.gait.omega * measured.departure.time)
        return replace(landed, memory=landed.memory._replace(runaway=runaway))

    def plan(self, setup: Setup, task: Task, navigator: Navigator) -> Decision:
        return _choose_foothold(setup, self, task, navigator)

    def capture_margin(self, setup: Setup, task: Task, command: Command) -> Float[Array, ""]:
        room = foothold_room(setup, task.threshold, setup.reported)
        heading = command.following.heading
        return self.footholds.spare_room(command.foothold[:2], heading, room, _TESTS)

    def traversability(self, gait: Gait, terrain_map: TerrainMap) -> Traversability:
        return stance_traversability(gait, terrain_map, self.footholds)

    def between(self, setup: Setup, starts: np.ndarray, goals: np.ndarray) -> Setup:
        if self.passages is not None or not setup.method.route:
            return setup
        rules = jax.device_put(Rules(setup.gait, self.footholds, setup.terms))
        ground, passages = join_ends(rules, setup.traversability, starts @ (1, 1j), goals @ (1, 1j))
        return replace(setup, traversability=ground, planner=replace(self, passages=passages))

    def standing_room(self, gait: Gait, point: np.ndarray, heading: float) -> np.ndarray:
        """The nearest place within a metre where the map has both soles safe, or else `point`."""
        margins, spacing = map(np.asarray, (self.footholds.margins, self.footholds.spacing))
        layer = margins[round(heading / (2 * np.pi) * HEADINGS) % HEADINGS]
        left = float(gait.width) / 2 * np.array([-np.sin(heading), np.cos(heading)])
        feet = (point + _NEAREST_FIRST + [[left], [-left]]) / spacing
        margins = ndimage.map_coordinates(layer, feet.T[::-1], order=1, cval=-1).min(1)
        return point + _NEAREST_FIRST[np.argmax(margins >= AMPLE / 3)]


def _choose_foothold(
    setup: Setup, planner: FootholdPlanner, task: Task, navigator: Navigator
) -> Decision:
    footholds, (steps, _, inside, through) = planner.footholds, navigator.memory
    gait, step, foot, other = setup.gait, navigator.step, navigator.foot, navigator.other
    # The step is walked and judged by its reference, and the later ones follow from `expected`.
    runaway = navigator.memory.runaway[:, None] * jnp.stack([1, gait.omega]) / 2
    expected = replace(step, start=step.start + runaway)
    capture = expected.start[:, 0] + expected.start[:, 1] / gait.omega
    distance = length(task.goal - step_end(gait, expected, foot[:2])[0])
    lingering = (distance < ARRIVED) & (navigator.idle > _IMPATIENT)
    stopping = (navigator.phase >= Phase.STOP) | (distance < _NEAR + 0.05) | lingering

    def guide(point: Float[Array, "2"]) -> Float[Array, "2"]:
        share = jnp.clip((length(task.goal - point) - _NEAR / 2) / _BRAKING, 0, 1) * ~stopping
        return share * desired_direction(setup, task, point, _FOLLOW)

    problem = Search(
        gait=gait,
        weights=setup.weights,
        footholds=footholds,
        terms=setup.terms,
        swing=Foot(other[:2], other[2], step.heading, -step.side),
        stance=Foot(foot[:2], foot[2], step.heading, step.side),
        capture=foot[:2] + in_frame(rotation(step.heading).T, capture),
        duration=floats(gait.duration_of(step)),
        free=~step.standing,
        room=foothold_room(setup, task.threshold, setup.planning),
        pace=cruising_step(setup),
        urgency=jnp.minimum(1 + navigator.idle / _IMPATIENT, 4.0),
    )
    duration, first, second = search(problem, guide, setup.horizon)
    if planner.passages is not None:
        destination = setup.traversability.destination(task.goal)
        way = follow(problem, planner.passages, jnp.maximum(destination, 0))
        # It waits for a safe way in. Once inside, the search would see too little of what is ahead.
        pressed = inside | (problem.excess(problem.swing, problem.stance, first) > 0)
        inside = way.found & (way.safe | pressed) & (destination >= 0) & ~through & ~stopping
        chosen = problem.duration, way.first, way.second
        duration, first, second = select(inside, chosen, (duration, first, second))
        through |= inside & (way.remaining == 0)
    if gait.span:
        step, expected = (replace(each, duration=duration) for each in (step, expected))

    # While both feet are down, they stay where they are.
    starting = navigator.phase == Phase.STAND
    settled = stopping & (length(second.point - foot[:2]) < 0.04) & (distance < ARRIVED)
    resting = (navigator.phase == Phase.REST) | (settled & ~starting)
    unmoved = step_in_place(gait, step.heading, -step.side, resting)
    following = select(step.standing, unmoved, _step_onto(gait, expected, foot[:2], first, resting))
    first = select(step.standing, problem.swing, first)
    second = select(step.standing | resting, problem.stance, second)
    after = _step_onto(gait, following, first.point, second, resting)

    swing_to = functools.partial(_command, setup, footholds, navigator.uncertainty)
    command, sound = swing_to(step, following, other, foot, first)
    upcoming, _ = swing_to(following, after, foot, command.foothold, second)
    unsafe = (problem.excess(problem.swing, problem.stance, first) > 0) | ~sound
    unsafe &= ~step.standing
    walking = (steps >= 2) & (distance > _NEAR + _BRAKING)
    phase = jnp.select(
        [resting, stopping & (distance < ARRIVED), unsafe, walking],
        [int(p) for p in (Phase.REST, Phase.STOP, Phase.FALLBACK, Phase.WALK)],
        int(Phase.START),
    )
    status = jnp.where(unsafe, Status.INFEASIBLE.value, Status.FEASIBLE.value)
    return Decision(
        command=replace(command, upcoming=upcoming),
        phase=phase.astype(jnp.int32),
        status=jnp.where(step.standing, -1, status).astype(jnp.int32),
        fallback=jnp.where(unsafe, Fallback.LEAST_UNSAFE, Fallback.NONE).astype(jnp.int32),
        memory=_Memory(steps + ~step.standing, navigator.memory.runaway, inside, through),
    )


def cruising_step(setup: Setup) -> Float[Array, ""]:
    """The step length, m, at which the smooth MPC cruises with these weights."""
    gait, weights = setup.gait, setup.weights
    per_speed = step_length(gait, jnp.ones(()))
    pull = weights.goal * per_speed
    speed = pull * 0.9 * LOOKAHEAD / (weights.speed + pull * per_speed * (setup.horizon - 0.5))
    return step_length(gait, jnp.minimum(speed, 0.9 * top_speed(gait)))


def _step_onto(
    gait: Gait, step: Step, foot: Array, target: Foot, standing: Bool[Array, ""]
) -> Step:
    com, velocity = step_end(gait, step, foot)
    frame = rotation(target.heading)
    start = jnp.stack([in_frame(frame, com - target.point), in_frame(frame, velocity)], -1)
    return gait.timed(Step(target.heading, target.side, start, standing))


def _command(
    setup: Setup,
    footholds: Footholds,
    uncertainty: Array,
    step: Step,
    following: Step,
    lifted: Array,
    stance: Array,
    target: Foot,
) -> tuple[Command, Bool[Array, ""]]:
    """The swing from `lifted` to the target, and whether the map itself bears the search out."""
    gait, heading = setup.gait, following.heading
    points = jnp.stack([lifted[:2], target.point])
    rests = jax.vmap(rest_sole, (None, None, 0, None))(gait, setup.terrain_map, points, heading)
    foothold = jnp.where(step.standing, lifted, jnp.append(target.point, rests.height[1]))
    ends = jnp.stack([lifted, foothold])
    timing, apex, clearance = plan_swing(gait, setup.terrain_map, ends, rests, heading)
    highest = jnp.maximum(lifted[2], foothold[2])
    command = step_command(setup, step, following, foothold, rests.slope(heading)[1], highest)
    swing = make_swing(footholds, timing, apex, stance, foothold, heading, uncertainty)
    command = replace(command, swing=swing)
    return command, rests.safe[1] & (clearance >= 0)
