"""The augmented pendulum on the true ground. Its inner loop is in floats, which beat arrays."""

import math

import numpy as np

from benchmarks.peer.constants import FRICTION, GRAVITY, MASS, SETTLING, TICK, TRIP
from benchmarks.peer.loop import Outcome
from benchmarks.peer.navigator import Course, Navigator, Trial
from benchmarks.peer.world import Step, rotation, transition


class Pendulum:
    def __init__(self, course: Course, trial: Trial) -> None:
        self.course, self.gait = course, course.gait
        self.com, self.velocity = trial.position, trial.velocity
        left = rotation(trial.heading)[:, 1] * self.gait.width / 2
        self.soles = np.array([self._on(trial.position + side * left) for side in (1, -1)])

    def step(self, navigator: Navigator, following: Step) -> Outcome:
        gait, step, foot = self.gait, navigator.step, navigator.foot
        frame = rotation(step.heading)
        start = (np.array([self.com - foot[:2], self.velocity]) @ frame).T
        if step.standing:
            states, end = self._stand(start, (navigator.other - foot)[:2] @ frame, following)
        else:
            height = max(gait.height - foot[2] + self.course.mean(foot)[0], 0.2 * gait.height)
            states, end = self._swing(start, step, math.sqrt(GRAVITY / height))
        self.com, self.velocity = foot[:2] + frame @ end[:, 0], frame @ end[:, 1]

        landing, frame = navigator.other, rotation(following.heading)
        if not step.standing:
            landing = self._on(self.com - frame @ gait.place_foot(following, self.velocity @ frame))
        lean = max(math.hypot(*end[:, 0]), math.dist(self.com, landing[:2])) / gait.height
        fell = lean > FRICTION or abs(landing[2] - foot[2]) > TRIP * gait.max_step_height
        return Outcome(states, landing, self.com, math.hypot(*self.velocity), fell)

    def _swing(self, start: np.ndarray, step: Step, omega: float) -> tuple[np.ndarray, ...]:
        (stiffness, damping), limit = self.course.gain, self.course.torque_limit
        (cosh, times), (over, _) = transition(omega, TICK).tolist()
        (x, v), states, per_torque = start[0].tolist(), [], 1 / (MASS * GRAVITY)
        for wanted in (step.start[0] @ self.gait.flows[:-1] @ self.course.gain).tolist():
            states += x, v
            torque = stiffness * x + damping * v - wanted
            rest = per_torque * (limit if torque > limit else -limit if torque < -limit else torque)
            x, v = rest + cosh * (x - rest) + over * v, times * (x - rest) + cosh * v
        lateral = start[1] @ transition(omega, self.gait.duration)
        return np.array(states).reshape(-1, 2), np.array([(x, v), lateral])

    def _stand(
        self, start: np.ndarray, other: np.ndarray, following: Step
    ) -> tuple[np.ndarray, ...]:
        target = np.outer(other, (1, 0))
        target = target / 2 if following.standing else target + following.start
        decay = np.exp(-SETTLING * TICK * np.arange(self.gait.ticks + 1))
        forward = target[0] + np.outer(decay, start[0] - target[0])
        return forward[:-1], np.array([forward[-1], target[1]])

    def _on(self, point: np.ndarray) -> np.ndarray:
        return np.array([*point, self.course.floor(point)])
