"""Inverse dynamics, from the wanted motion to motor torques, in NumPy."""

import math
from typing import Any, NamedTuple

import numpy as np

from benchmarks.peer.body import Body, apply, skew
from benchmarks.peer.constants import (
    EASING,
    FRICTION_GAMBLE,
    FRICTION_LIMIT,
    GRAVITY,
    LEAST_WEIGHT,
    MOST_WEIGHT,
    PRELOAD,
    PRESSURE_LIMITS,
    SLIDING,
    TWIST_ARM,
)
from benchmarks.peer.world import clip
from bipedjax.robots.digit.parameters import HINGES, MOTORS

KNEE = MOTORS.index("knee")
PEAK_TORQUES = np.array([HINGES[name].peak_torque for name in MOTORS])
_DAMPING, _ROWS = 1e-5 * np.eye(6), np.eye(3, 6)
_ALONG, _ACROSS = PRESSURE_LIMITS


class Targets(NamedTuple):
    planted: list[bool]
    load: np.ndarray
    feet: np.ndarray
    slopes: np.ndarray
    height: tuple[float, float, float]
    ankle_moment: np.ndarray
    external_moment: np.ndarray
    pitch_axis: np.ndarray
    pitch_momentum: float
    standing: bool


def motor_torques(gains: Any, body: Body, targets: Targets) -> np.ndarray:
    """`gains` has the fields of `Gains`, as floats and lists."""
    arms, transposed = skew(body.soles), body.jacobian.mT
    wanted, guide = _foot_tasks(gains, body, targets, arms)
    inverse = np.linalg.solve(transposed @ body.jacobian + _DAMPING, transposed)
    free_motion = apply(inverse, wanted - body.foot_bias)
    matrix = body.inertia - np.add(*body.coupling @ inverse)
    offset = body.bias + np.add(*apply(body.coupling, free_motion))
    base = _base_acceleration(gains, body, targets, matrix, offset)
    wrenches = _foot_wrenches(body, targets, arms, matrix @ base + offset)
    wrenches[:, :2] -= guide
    torques = (
        base @ body.coupling
        + apply(body.motor_inertia, free_motion - inverse @ base)
        + body.motor_bias
        - apply(transposed, wrenches)
    )
    for foot, planted in enumerate(targets.planted):
        if planted:
            ringing = inverse[foot, KNEE] @ body.spring_twists[foot]
            torques[foot, KNEE] += gains.spring_damping * ringing
    return np.minimum(np.maximum(torques, -PEAK_TORQUES), PEAK_TORQUES)


def _foot_tasks(
    gains: Any, body: Body, targets: Targets, arms: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each foot's wanted acceleration, and the moment that levels it while it is free."""
    wanted, guide = np.empty((2, 6)), np.zeros((2, 2))
    stiffness, damping = gains.swing
    for foot, arm in enumerate(arms):
        twist = (body.measured_twists if targets.planted[foot] else body.foot_twists)[foot]
        spin, level = twist[:3], body.sole_axes[foot, :2, :2]
        velocity = twist[3:] - arm @ spin
        if targets.planted[foot]:
            holding = gains.standing_damping if targets.standing else gains.planted_damping
            angular, linear = -holding * spin, -holding * velocity
            guide[foot] = -level @ (spin[:2] @ level * gains.rocking_damping)
        else:
            value, rate, acceleration = targets.feet[:, foot]
            turn = _attitude_error(value[3], targets.slopes[foot].tolist(), body.sole_axes[foot])
            angular = stiffness * turn - damping * spin
            angular[2] += acceleration[3] + damping * rate[3]
            linear = acceleration[:3] + stiffness * (value[:3] - body.com - body.soles[foot])
            linear += damping * (rate[:3] - velocity)
            spring, damper = gains.swing_attitude
            guide[foot] = level @ (turn[:2] @ level * spring - spin[:2] @ level * damper)
        wanted[foot, :3], wanted[foot, 3:] = angular, linear + arm @ angular - skew(spin) @ velocity
    return wanted, guide


def _base_acceleration(
    gains: Any, body: Body, targets: Targets, matrix: np.ndarray, offset: np.ndarray
) -> np.ndarray:
    yaw, yaw_rate = ((left + right) / 2 for left, right in targets.feet[:2, :, 3].tolist())
    error = _attitude_error(yaw, [0.0, 0.0], body.torso_axes)
    upright = gains.torso[0] * error - gains.torso[1] * body.torso_spin
    upright[2] += gains.torso[1] * yaw_rate
    axis, (share, rate) = targets.pitch_axis, gains.counter_swing
    counter = share * (rate * targets.pitch_momentum - axis @ offset[:3])

    height, climb, lift = targets.height
    lift += gains.height[0] * (height - body.com[2])
    lift += gains.height[1] * (climb - body.momentum[5] / body.mass)
    weight = body.mass * GRAVITY * clip(1 + lift / GRAVITY, LEAST_WEIGHT, MOST_WEIGHT)
    x, y, z = (targets.load @ body.soles).tolist()
    about_soles = np.array([[1, 0, 0, 0, z, -y], [0, 1, 0, -z, 0, x], [0, 0, 0, 0, 0, 1]])

    rows, goal = np.empty((6, 6)), np.empty(6)
    rows[:3], rows[3:] = _ROWS + share * axis[:, None] * (axis @ matrix[:3]), about_soles @ matrix
    goal[:3] = upright + axis * (counter - axis @ upright / 2)
    goal[3:5] = targets.external_moment + _under_sole(body, targets, targets.ankle_moment, weight)
    goal[5] = weight
    goal[3:] -= about_soles @ offset
    return np.linalg.solve(rows, goal)


def _foot_wrenches(body: Body, targets: Targets, arms: np.ndarray, net: np.ndarray) -> np.ndarray:
    load = targets.load
    normal = load @ body.sole_axes[..., 2]
    normal /= math.sqrt(normal @ normal)
    pressing = float(net[3:] @ normal)
    shear = net[3:] - pressing * normal
    shear_size = math.sqrt(shear @ shear + 1e-6)
    friction = FRICTION_LIMIT + FRICTION_GAMBLE * (1 - body.torso_axes[2, 2])
    twists = body.measured_twists
    sliding = -load @ (twists[:, 3:] - apply(arms, twists[:, :3])) @ shear
    friction -= EASING * (clip(sliding / shear_size, *SLIDING) - SLIDING[0])
    grip = friction * max(pressing, 1)
    force = pressing * normal + shear * min(grip / shear_size, 1)

    moment = net[:3] - load @ (arms @ force)
    twist = TWIST_ARM * math.sqrt(max(grip**2 - shear_size**2, (0.2 * grip) ** 2))
    moment[:2] = _under_sole(body, targets, moment[:2] - targets.external_moment, net[5])
    moment[2] = clip(moment[2], -twist, twist)
    forces = load[:, None] * force
    for foot, planted in enumerate(targets.planted):
        if planted and load[foot] == 0:
            forces[foot, 2] += PRELOAD
    return np.concatenate([load[:, None] * moment + apply(arms, forces), forces], 1)


def _under_sole(
    body: Body, targets: Targets, moment: np.ndarray, weight: float
) -> tuple[float, float]:
    (x, y), (about_x, about_y) = (targets.load @ body.sole_axes[:, :2, 0]).tolist(), moment.tolist()
    size = math.hypot(x, y)
    x, y = x / size, y / size
    pitch = min(max(x * about_y - y * about_x, -weight * _ALONG), weight * _ALONG)
    roll = min(max(x * about_x + y * about_y, -weight * _ACROSS), weight * _ACROSS)
    return x * roll - y * pitch, y * roll + x * pitch


def _attitude_error(yaw: float, slope: list[float], actual: np.ndarray) -> np.ndarray:
    """From `actual` to the frame that faces `yaw` and lies on a plane of this gradient."""
    cos, sin, (east, north) = math.cos(yaw), math.sin(yaw), slope
    rise = east * cos + north * sin
    run, tilt = math.hypot(1, rise), math.hypot(1, east, north)
    a, b, c, u, v, w = cos / run, sin / run, rise / run, -east / tilt, -north / tilt, 1 / tilt
    wanted = np.array([[a, b, c], [v * c - w * b, w * a - u * c, u * b - v * a], [u, v, w]])
    (_, xy, xz), (yx, _, yz), (zx, zy, _) = (actual @ wanted).tolist()
    return np.array([(yz - zy) / 2, (zx - xz) / 2, (xy - yx) / 2])
