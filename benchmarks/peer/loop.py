"""One trial from start to end, around either walker."""

import math
from typing import NamedTuple, Protocol

import numpy as np

from benchmarks.peer.constants import AT_REST, GOAL_RADIUS, MOST_REST_STEPS, PATIENCE, REST_STEPS
from benchmarks.peer.navigator import Course, Navigator, Trial
from benchmarks.peer.world import Step
from bipedjax.navigation.phases import Phase
from bipedjax.sim.records import Ending


class Outcome(NamedTuple):
    states: np.ndarray  # (ticks, 2): forward CoM - foot, and momentum velocity
    foothold: np.ndarray
    com: np.ndarray
    speed: float
    fell: bool


class Walker(Protocol):
    soles: np.ndarray  # (left, right), where the trial begins

    def step(self, navigator: Navigator, following: Step) -> Outcome: ...


class Walk(NamedTuple):
    """Arrays run over the steps, and mean what they do in `Record`."""

    ending: Ending
    standing: np.ndarray
    error_momentum: np.ndarray
    tube_peak: np.ndarray
    foothold: np.ndarray


def walk(course: Course, trial: Trial, walker: Walker, steps: int) -> Walk:
    navigator, records, rested = Navigator(course, trial, walker.soles), [], 0
    ending = Ending.TIMED_OUT
    for _ in range(steps):
        step, rested = navigator.step, rested + (navigator.phase == Phase.REST)
        following, phase = navigator.decide()
        outcome = walker.step(navigator, following)
        navigator.land(following, phase, outcome.foothold)

        errors = outcome.states - step.start[0] @ course.gait.flows[:-1]
        ratios = np.sqrt((errors @ course.metric * errors).sum(1)) / trial.tube_sizes
        error = np.hypot(*errors.T).mean()
        records.append((step.standing, error, ratios.max(), outcome.foothold))

        arrived = math.dist(outcome.com, trial.goal) <= GOAL_RADIUS and outcome.speed < AT_REST
        if outcome.fell:
            ending = Ending.FELL
        elif not course.floor.holds(outcome.foothold):
            ending = Ending.LEFT_MAP
        elif rested >= REST_STEPS and arrived:
            ending = Ending.REACHED
        elif navigator.idle > PATIENCE or rested >= MOST_REST_STEPS:
            ending = Ending.STUCK
        if ending != Ending.TIMED_OUT:
            break
    return Walk(ending, *map(np.array, zip(*records, strict=True)))
