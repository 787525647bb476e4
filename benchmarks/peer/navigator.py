"""The navigator of the method `paper`. It calls CasADi, and only in the steps that need a solve."""

import math
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from benchmarks.ipopt import IpoptPlanner
from benchmarks.nlp import PeerPlanner
from benchmarks.peer.constants import (
    ARRIVED,
    EDGE_CLEARANCE,
    LOOKAHEAD,
    PROGRESS,
    RISE_PER_TURN,
    SHORT_STEP_SPEED,
    SOLE,
    SPEED_CHANGE,
    STOPPING_STEPS,
    TOLERANCE,
    TURN_DONE,
    TURN_MARCHING,
    TURN_WALKING,
)
from benchmarks.peer.world import Floor, Gait, Step, Surface, clip, rotation
from bipedjax.navigation.phases import Phase
from bipedjax.navigation.setup import Setup
from bipedjax.terrain.ground import Ground


class Trial(NamedTuple):
    """One of our trials. Its bound and its tube come ready made, off the clock."""

    position: np.ndarray
    heading: float
    velocity: np.ndarray
    goal: np.ndarray
    threshold: float
    margins: np.ndarray
    tube_sizes: np.ndarray  # at each control period


class Course:
    """What all trials share, built once."""

    def __init__(
        self, setup: Setup, ground: Ground, planner: type[PeerPlanner] = IpoptPlanner
    ) -> None:
        terrain_map = setup.terrain_map
        self.gait, self.floor = Gait(setup.gait), Floor(ground)
        self.mean, self.clearance = Surface(terrain_map.mean), Surface(terrain_map.clearance)
        self.correlation_length = float(terrain_map.correlation_length)
        self.gain = np.asarray(setup.metric.gain).tolist()
        self.metric = np.asarray(setup.metric.matrix, float)
        self.torque_limit = float(setup.torque_limit)
        self.planner = planner(setup.gait, setup.weights, terrain_map, setup.horizon)


class Navigator:
    def __init__(self, course: Course, trial: Trial, soles: np.ndarray) -> None:
        self.course, self.gait, self.trial = course, course.gait, trial
        self.step, self.phase = self.gait.marching(trial.heading, -1.0, True), Phase.STAND
        self.other, self.foot = soles
        self.warm, self.ramp, self.spin = None, 0, 1.0
        self.nearest, self.idle = math.inf, 0

    def decide(self) -> tuple[Step, Phase]:
        """The step that follows the one under way, and its phase."""
        gait, step, frame = self.gait, self.step, rotation(self.step.heading)
        end = step.start @ gait.flows[-1]
        speed, to_goal = float(end[0, 1]), self.trial.goal - self.foot[:2] - frame @ end[:, 0]
        forward, left = to_goal @ frame
        bearing = math.atan2(left, forward)
        phase = self._next_phase(speed, forward, left, bearing)
        if self.phase not in (Phase.TURN, Phase.FALLBACK):
            self.spin = -1.0 if bearing < 0 else 1.0
        warm, self.warm = self.warm, None

        if phase in (Phase.STAND, Phase.REST):
            self.ramp, resting = 0, phase == Phase.REST
            following = gait.marching(step.heading, -step.side, resting)
            return following, phase if resting else Phase.START
        if phase == Phase.START:
            problem, walking = self._pose(speed, to_goal)
            plan = self.course.planner.solve(problem, warm)
            if plan.solved:
                self.warm, self.ramp = plan.warm, self.ramp + 1
                following = gait.next_step(step, plan.speeds[0], plan.turns[0])
                return following, Phase.WALK if walking else phase
            phase = Phase.FALLBACK

        chosen, turn, shortening = (
            max(_braked(speed), min(SHORT_STEP_SPEED, gait.max_speed)),
            0.0,
            False,
        )
        if phase == Phase.FALLBACK:
            turn, shortening = self._careful(self.trial.threshold, chosen, bearing)
        if not shortening:
            towards = self.spin if abs(bearing) > 2.5 else bearing
            wish = {Phase.FALLBACK: self.spin, Phase.TURN: towards}.get(phase, 0.0)
            chosen = _braked(speed)
            turn, _ = self._careful(self.trial.threshold * (speed > 0.1), chosen, wish)
        self.ramp = int(max(chosen, 0) / SPEED_CHANGE + 0.01)
        return gait.next_step(step, chosen, turn), phase

    def land(self, following: Step, phase: Phase, foot: np.ndarray) -> None:
        self.step, self.phase, self.foot, self.other = following, phase, foot, self.foot
        remaining, self.idle = math.dist(self.trial.goal, foot[:2]), self.idle + 1
        if remaining < self.nearest - PROGRESS:
            self.nearest, self.idle = remaining, 0

    def _next_phase(self, speed: float, forward: float, left: float, bearing: float) -> Phase:
        phase, step = self.phase, self.gait.step_length(speed)
        if phase in (Phase.STAND, Phase.REST):
            return phase
        if phase == Phase.STOP:
            if max(abs(speed), abs(self.step.start[0, 1])) >= 0.01:
                return phase
            if math.hypot(forward, left) < ARRIVED:
                return Phase.REST
        short = forward - _braking_steps(speed) * step / 2
        if math.hypot(short, left) < (0.35 if short < step / 2 + 0.03 else 0.15):
            return Phase.STOP
        from_rest = self.ramp == 0 and phase != Phase.FALLBACK
        tolerance = TURN_MARCHING if from_rest else TURN_WALKING
        tolerance = TURN_DONE if phase == Phase.TURN else tolerance
        return Phase.TURN if abs(bearing) > tolerance else Phase.START

    def _pose(self, speed: float, to_goal: np.ndarray) -> tuple[Any, bool]:
        gait, trial, distance = self.gait, self.trial, math.hypot(*to_goal)
        steps = np.arange(self.course.planner.horizon)
        before_goal = steps * gait.step_length(max(speed, 2 * SPEED_CHANGE)) <= distance
        needed = max(trial.margins) / (1 - gait.half_tanh)
        walking = self.ramp + steps >= max(needed / SPEED_CHANGE + 0.1, 2)
        problem = SimpleNamespace(
            step=self.step,
            foot=self.foot,
            waypoint=self.foot[:2] + LOOKAHEAD / distance * to_goal,
            offset=0.0,
            bound=trial.threshold,
            bound_scale=0.0,
            first_half_width=trial.threshold,
            margins=trial.margins + TOLERANCE,
            speed_limit=max(speed, 0) + SPEED_CHANGE * (steps + 1),
            step_active=before_goal,
            clear_active=before_goal,
            energy_active=before_goal & walking,
        )
        return problem, bool(walking[0])

    def _careful(self, half_width: float, speed: float, wish: float) -> tuple[float, bool]:
        """The turn nearest to `wish` among those that violate least, and whether it is allowed."""
        limit, options = self.gait.max_turn, []
        wish = clip(wish, -limit, limit)
        for turn in dict.fromkeys((wish, -limit, 0.0, limit)):
            first, worst = self._excess(speed, turn)
            violation = max(first + half_width, worst, 0) / RISE_PER_TURN
            options.append((worst > 0, violation + abs(turn - wish) / limit, turn))
            if options[-1][1] == 0:
                break
        refused, _, turn = min(options)
        return turn, not refused

    def _excess(self, speed: float, turn: float) -> tuple[float, float]:
        """Over the limits, in m: of a step's height, and of anything up to the stop after it."""
        course, gait, step, foot = self.course, self.gait, self.step, self.foot[:2]
        least = min(EDGE_CLEARANCE, course.clearance(self.other)[0])
        height, excess = course.mean(foot)[0], []
        for _ in range(1 + STOPPING_STEPS):
            following = gait.next_step(step, speed, turn)
            foot = gait.next_foothold(foot, step, following)
            landing, slope = course.mean(foot)
            rise = max(abs(landing - height), SOLE * math.hypot(*slope))
            excess += [rise - gait.max_step_height, least - course.clearance(foot)[0]]
            step, height, speed, turn = following, landing, _braked(speed), 0.0
        return excess[0], max(excess)


def _braking_steps(speed: float) -> int:
    return max(math.ceil(speed / SPEED_CHANGE - 0.2), 1)


def _braked(speed: float) -> float:
    return speed * (1 - 1 / _braking_steps(speed))
