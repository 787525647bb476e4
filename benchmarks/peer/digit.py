"""One Digit in MuJoCo's C engine, under the NumPy controller."""

import math

import mujoco
import numpy as np

from benchmarks.peer.body import Body
from benchmarks.peer.constants import (
    FALLEN_HEIGHT,
    FALLEN_TILT,
    GAINS,
    HEIGHT_NOISE,
    SETTLE,
    SLOPE_NOISE,
    SOLES,
    TICK,
    UNMEASURED,
)
from benchmarks.peer.loop import Outcome
from benchmarks.peer.navigator import Course, Navigator, Trial
from benchmarks.peer.stepping import Stepping
from benchmarks.peer.whole_body import motor_torques
from benchmarks.peer.world import Aim, Gait, Step, rotation


class Digit:
    """`model` is from `build_scene`, and `qpos` stands on `soles`."""

    def __init__(
        self,
        course: Course,
        trial: Trial,
        model: mujoco.MjModel,
        qpos: np.ndarray,
        soles: np.ndarray,
    ) -> None:
        self.course, self.model, self.data = course, model, mujoco.MjData(model)
        self.data.qpos, self.data.qvel[:2] = qpos, trial.velocity
        self.soles, self.body = soles, Body(model, self.data)
        self.stepping = Stepping(course, GAINS, soles, trial.heading)
        self.proprioception = Proprioception(course)
        for sole in soles[::-1]:
            self.proprioception.add(sole, None)
        self.begun = np.zeros((SETTLE, 2))
        self.substeps = round(TICK / model.opt.timestep)

    def step(self, navigator: Navigator, following: Step) -> Outcome:
        """The rest of this step and the start of the next, as in our own plants."""
        gait, body = self.course.gait, self.body
        command = navigator.step, following, self._aim(navigator, following)
        rest = [self.tick(*command, tick) for tick in range(SETTLE, gait.ticks)]
        states = np.concatenate([self.begun, rest])
        command = _provisional(gait, *command[1:])
        self.begun[0] = self.tick(*command, 0)
        com, speed = body.com[:2], math.hypot(*body.momentum[3:5]) / body.mass
        self.begun[1:] = [self.tick(*command, tick) for tick in range(1, SETTLE)]

        side = 0 if following.side > 0 else 1
        foothold = body.com + body.soles[side]
        self.proprioception.add(foothold, body.sole_slope(side))
        low = body.com[2] - self.course.floor(body.com) < FALLEN_HEIGHT * gait.height
        return Outcome(states, foothold, com, speed, low or body.torso_axes[2, 2] < FALLEN_TILT)

    def tick(self, step: Step, following: Step, aim: Aim, tick: int) -> np.ndarray:
        model, data, body = self.model, self.data, self.body
        touch = [math.hypot(*force) for force in data.sensordata.reshape(2, 3)]
        # The controller reads the first half of the engine's step, so its dynamics cost little.
        mujoco.mj_step1(model, data)
        body.read()
        targets, state = self.stepping.advance(body, touch, step, following, aim, tick)
        data.ctrl = motor_torques(GAINS, body, targets).ravel()
        data.xfrc_applied[1, 3:5] = targets.external_moment
        mujoco.mj_step2(model, data)
        mujoco.mj_step(model, data, self.substeps - 1)
        return state

    def _aim(self, navigator: Navigator, following: Step) -> Aim:
        step, other = navigator.step, navigator.other
        point = self.course.gait.next_foothold(navigator.foot[:2], step, following)
        point = other[:2] if step.standing else point
        expected = self.proprioception.predict(np.linspace(other[:2], point, 5)[1:])
        foothold = np.append(point, other[2] if step.standing else expected[-1, 0])
        return Aim(foothold, expected[-1, 1:], max(*expected[:, 0], other[2]))


class Proprioception:
    """Kriging of the map's error on the heights and gradients under the last few soles."""

    def __init__(self, course: Course) -> None:
        self.mean, self.length = course.mean, course.correlation_length
        self.soles: list[tuple] = []

    def add(self, sole: np.ndarray, slope: np.ndarray | None) -> None:
        height, gradient = self.mean(sole)
        tilt = (0, 0) if slope is None else (slope - gradient) * self.length
        noise = UNMEASURED if slope is None else SLOPE_NOISE
        newest = (
            sole[:2],
            (sole[2] - height, *tilt),
            (HEIGHT_NOISE, noise, noise),
        )
        self.soles = [newest, *self.soles][:SOLES]

    def predict(self, points: np.ndarray) -> np.ndarray:
        """A row of (height, gradient) for each point."""
        known, errors, noise = map(np.array, zip(*self.soles, strict=True))
        gram = self._covariance(known, known) + np.diag(noise.ravel())
        error = self._covariance(points, known) @ np.linalg.solve(gram, errors.ravel())
        mapped = [(height, *gradient) for height, gradient in map(self.mean, points)]
        return mapped + error.reshape(-1, 3) / (1, self.length, self.length)

    def _covariance(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        gaps = (first[:, None] - second) / self.length
        right = np.insert(gaps, 0, 1, -1)
        blocks = np.diag((0, 1, 1)) + (right * (1, -1, -1))[..., None] * right[..., None, :]
        blocks *= np.exp(-(gaps**2).sum(-1) / 2)[..., None, None]
        return blocks.swapaxes(1, 2).reshape(3 * len(first), -1)


def _provisional(gait: Gait, step: Step, aim: Aim) -> tuple[Step, Step, Aim]:
    following = step._replace(side=-step.side, start=step.start * [[1], [-1]])
    travel = step.start[0, 1] * gait.duration, following.side * gait.width
    travel = rotation(step.heading) @ travel
    foothold = aim.foothold + np.append(travel, aim.slope @ travel)
    return step, following, Aim(foothold, aim.slope, foothold[2])
