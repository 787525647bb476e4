"""The gait's feedback, in NumPy. It computes only the branch taken."""

import math
from typing import Any

import numpy as np

from benchmarks.peer.body import Body
from benchmarks.peer.constants import (
    APEX,
    ARRIVAL,
    CLEARANCE,
    DEEPEST,
    EARLIEST,
    EARLY_FROM,
    EARLY_RATE,
    EARLY_UNTIL,
    FEELING_DEPTH,
    FEELING_MISSES,
    FEELING_SLOPES,
    FEELING_SPEED,
    FIRST_MISS,
    GRAVITY,
    LANDING_SPEED,
    LONGEST,
    MISS_WEIGHT,
    NARROWEST,
    REACH_SPEED,
    ROLL_SHIFT,
    SCUFF_DISTANCE,
    SCUFF_FROM,
    SCUFF_SPEED,
    SCUFF_UNTIL,
    SHORTEST_PLAN,
    TICK,
    TOUCH,
    TOUCHDOWN,
    TRANSFER,
    WIDEST,
)
from benchmarks.peer.navigator import Course
from benchmarks.peer.whole_body import Targets
from benchmarks.peer.world import Aim, Gait, Step, clip, rotation


class Stepping:
    """The controller's memory, changed in place. The torque is the paper's, on a flywheel."""

    def __init__(self, course: Course, gains: Any, soles: np.ndarray, heading: float) -> None:
        self.course, self.gait, self.gains = course, course.gait, gains
        self.planted, self.load, self.slopes = [True, True], [0.5, 0.5], np.zeros((2, 2))
        self.feet = np.zeros((3, 2, 4))  # (value, rate, acceleration) of each (x, y, z, yaw)
        self.feet[0, :, :3], self.feet[0, :, 3] = soles, heading
        self.height, self.climb = float(soles[:, 2].mean()) + self.gait.height, 0.0
        self.lift_off, self.scuffed = soles[0, 2], soles[0, 2] - 1
        self.aimed, self.miss = soles[:, 2].tolist(), FIRST_MISS
        self.early = 0.0

    def advance(
        self, body: Body, touch: list[float], step: Step, following: Step, aim: Aim, tick: int
    ) -> tuple[Targets, np.ndarray]:
        """The targets of one control period, and the forward state of the pendulum."""
        gait, frame = self.gait, rotation(step.heading)
        time, remaining = tick * TICK, gait.duration - tick * TICK
        stance, free = (0, 1) if step.side > 0 else (1, 0)
        soles, weight = body.com + body.soles, body.mass * GRAVITY
        foot, other = soles[stance], soles[free]
        velocity = _momentum_velocity(gait, body, body.soles[stance])
        state = (np.array([-body.soles[stance, :2], velocity]) @ frame).T
        error = state - step.start @ gait.flows[tick]
        capture_error = error[1, 0] + error[1, 1] / gait.omega
        if tick == 0 or step.standing:
            self.early = 0.0
        elif time < EARLY_UNTIL * gait.duration:
            overrun = -step.side * capture_error * math.exp(gait.omega * remaining)
            early = min(EARLY_RATE * (overrun - EARLY_FROM), EARLIEST)
            self.early = max(self.early, early)
        duration = gait.duration - self.early
        phase, to_go = time / duration, duration - time
        times = max(to_go, 0), self.early
        landing = _landing_point(gait, step, following, aim, foot, state, error[0], *times)

        if step.standing:
            wanted_load, shift = _balance(gait, body, following, free, remaining)
            ankle, pitch = weight * np.array([shift[1], -shift[0]]), np.zeros(2)
        else:
            handing_over = to_go < (TRANSFER + TICK) / 2
            wanted_load = [float((side == stance) != handing_over) for side in (0, 1)]
            roll = self.gains.ankle_roll * capture_error
            ankle = weight * clip(roll, -ROLL_SHIFT, ROLL_SHIFT) * frame[:, 0]
            limit = self.course.torque_limit
            pitch = -clip(error[0] @ self.course.gain, -limit, limit) * frame[:, 1]

        rising = not step.standing and phase < APEX
        far = not step.standing and math.dist(other[:2], landing[:2]) > SCUFF_DISTANCE
        passing = rising or (far and phase < SCUFF_UNTIL)
        touching = [touch[side] > TOUCH and not self.planted[side] for side in (0, 1)]
        scuffing = touching[free] and passing and phase > SCUFF_FROM
        touching[free] = touching[free] and not passing
        feeling = _share(self.miss, *FEELING_MISSES)
        feeling *= 1 - _share(math.hypot(*aim.slope), *FEELING_SLOPES)
        if not (step.standing or self.planted[free]):
            self.aimed[free] = landing[2]
        misses = [abs(self.aimed[side] - soles[side, 2]) for side in (0, 1) if touching[side]]
        self.miss += MISS_WEIGHT * sum(miss - self.miss for miss in misses)
        self._share_weight(touching, wanted_load)
        if rising and self.load[free] == 0:
            self.planted[free] = False
        if all(self.planted):
            self.lift_off, self.scuffed = other[2], other[2] - 1
        elif scuffing:
            self.scuffed = other[2]

        for side, motion in enumerate(self.feet.swapaxes(0, 1)):
            if self.planted[side]:
                motion[0, :3], motion[1:] = soles[side], 0
                self.slopes[side] = body.sole_slope(side)
                continue
            if side == free and not step.standing:
                low = landing[2] - feeling * FEELING_DEPTH
                height = max(low, self.scuffed if passing else -math.inf)
                speed = LANDING_SPEED + feeling * (FEELING_SPEED - LANDING_SPEED)
                top = max(
                    self.lift_off,
                    landing[2],
                    aim.clearance_height,
                    self.scuffed - CLEARANCE / 2,
                )
                end = landing[0], landing[1], height, following.heading
                motion[2] = _swing(duration, motion, end, top + CLEARANCE, time, speed)
                if scuffing:
                    recoil = (SCUFF_SPEED - motion[1, 2]) / (2 * TICK)
                    motion[2, 2] = max(motion[2, 2], recoil)
                self.slopes[side] += (aim.slope - self.slopes[side]) / 16
            else:
                reaching = soles[side, 2] > soles[:, 2] @ self.planted - DEEPEST
                motion[2] = ((0, 0, -REACH_SPEED * reaching, 0) - motion[1]) / (4 * TICK)
            motion[0] += TICK * motion[1] + TICK**2 / 2 * motion[2]
            motion[1] += TICK * motion[2]

        rise = (other[2] if self.planted[free] and not rising else landing[2]) - foot[2]
        climb, span = 0 if step.standing else rise / gait.duration, max(remaining, 0.2)
        level = foot[2] + rise / 2 + gait.height + climb * (span - remaining)
        lift = _cubic(self.height, self.climb, level, climb, span)
        self.height += TICK * self.climb + TICK**2 / 2 * lift
        self.climb += TICK * lift

        targets = Targets(
            planted=self.planted,
            load=np.array(self.load),
            feet=self.feet,
            slopes=self.slopes,
            height=(self.height, self.climb, lift),
            ankle_moment=ankle,
            external_moment=pitch,
            pitch_axis=np.array([frame[0, 1], frame[1, 1], 0]),
            pitch_momentum=gait.height
            * (body.momentum[3:5] @ frame[:, 0] - body.mass * state[0, 1]),
            standing=step.standing,
        )
        return targets, state[0]

    def _share_weight(self, touching: list[bool], wanted: list[float]) -> None:
        self.planted = [was or now for was, now in zip(self.planted, touching, strict=True)]
        most, both = TICK / TRANSFER, all(self.planted)
        for side, load in enumerate(self.load):
            load = load + clip(wanted[side] - load, -most, most) if both else self.planted[side]
            self.load[side] = 0.0 if load < 1e-3 else float(load)


def _momentum_velocity(gait: Gait, body: Body, point: np.ndarray) -> tuple[float, float]:
    (roll, pitch, _, east, north, up), (x, y, z) = body.momentum.tolist(), point.tolist()
    scale = body.mass * gait.height
    return (pitch - z * east + x * up) / scale, (y * up - z * north - roll) / scale


def _landing_point(
    gait: Gait,
    step: Step,
    following: Step,
    aim: Aim,
    foot: np.ndarray,
    state: np.ndarray,
    forward_error: np.ndarray,
    to_go: float,
    early: float,
) -> tuple[float, float, float]:
    cosh, sinh = math.cosh(gait.omega * to_go), math.sinh(gait.omega * to_go)
    flow = np.array([[cosh, gait.omega * sinh], [sinh / gait.omega, cosh]])
    frame = rotation(following.heading)
    end = state @ flow
    end[0] -= forward_error @ flow - forward_error
    com, velocity = (rotation(step.heading) @ end).T
    travel = aim.foothold - foot
    velocity += travel[2] / gait.height * (travel[:2] / gait.duration - velocity)
    phase, final = gait.omega * (gait.duration + early), following.start @ gait.flows[-1][:, 1]
    offset = (final - math.cosh(phase) * velocity @ frame) / (gait.omega * math.sinh(phase))
    forward, across = (com @ frame - offset).tolist()
    across = following.side * clip(following.side * across, NARROWEST, WIDEST)
    point = foot[:2] + frame @ (clip(forward, -LONGEST, LONGEST), across)
    return *point.tolist(), float(aim.foothold[2] + aim.slope @ (point - aim.foothold[:2]))


def _balance(
    gait: Gait, body: Body, following: Step, free: int, remaining: float
) -> tuple[list[float], np.ndarray]:
    soles, middle = body.soles[:, :2], np.add(*body.soles) / 2
    capture = np.array(_momentum_velocity(gait, body, middle)) / gait.omega
    goal, span = middle[:2], 0.2
    if not following.standing:
        goal = soles[free] + rotation(following.heading) @ following.start @ (1, 1 / gait.omega)
        span = max(remaining, 0.1)
    pressure = capture + (capture - goal) / math.expm1(gait.omega * span) - soles[1]
    across = soles[0] - soles[1]
    left = clip(pressure @ across / (across @ across), 0.05, 0.95)
    return [left, 1 - left], pressure - left * across


def _share(value: float, low: float, high: float) -> float:
    return clip((value - low) / (high - low), 0, 1)


def _swing(
    duration: float, motion: np.ndarray, end: tuple, apex: float, time: float, speed: float
) -> list[float]:
    to_apex, to_arrival, to_ground = (
        share * duration - time for share in (APEX, ARRIVAL, TOUCHDOWN)
    )
    (values, rates, _), least = motion.tolist(), SHORTEST_PLAN
    goals = [(value, 0.0, max(to_arrival, least)) for value in end]
    if to_apex > least / 2:
        goals[2] = apex, 0.0, max(to_apex, least)
    else:
        span = max(to_ground, least)
        goals[2] = end[2] - speed * (span - to_ground), -speed, span
    return [_cubic(x, rate, *goal) for x, rate, goal in zip(values, rates, goals, strict=True)]


def _cubic(value: float, rate: float, end: float, end_rate: float, span: float) -> float:
    return 6 * (end - value) / span**2 - (4 * rate + 2 * end_rate) / span
