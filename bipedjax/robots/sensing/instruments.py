"""Encoders, an IMU, and a fix of the position against the map. Only these read the true state."""

import math
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from bipedjax.algebra import apply, floats, quaternion_matrix, turn_quaternion
from bipedjax.lipm.gait import GRAVITY
from bipedjax.robots.signals import Observation
from bipedjax.sim.plant import SensorErrors

_AT_REST = 1.0  # s for which the IMU is averaged before a trial


class Datasheet(eqx.Module):
    """What is known of the instruments: the standard deviations of their errors, in SI units."""

    joint_bias: Float[Array, ""]
    joint_noise: Float[Array, ""]
    joint_rate_noise: Float[Array, ""]
    tilt_bias: Float[Array, ""]
    gyro_bias: Float[Array, ""]
    gyro_noise: Float[Array, ""]
    accelerometer_noise: Float[Array, ""]
    fix_error: Float[Array, "4"]  # of (x, y, z, yaw)
    fix_memory: Float[Array, ""]  # the share of that error which is left after a period
    fix_share: Float[Array, ""]  # fixes in a period
    # The weight of the newer of two rates in their mean over the period. A rate is that of the last
    # time step, and so half of one old.
    newer: Float[Array, ""]
    period: float = eqx.field(static=True)  # s, between readings
    fix_age: int = eqx.field(static=True)  # periods

    @classmethod
    def of(cls, vary: Any, period: float, timestep: float) -> Self:
        """From `presets.hardware`. A bias is uniform within its bound."""
        joint, tilt, gyro = np.array([vary.joint_bias, vary.tilt_bias, vary.gyro_bias]) / 3**0.5
        fix = vary.fix_across, vary.fix_across, vary.fix_height, np.radians(vary.fix_yaw)
        values = (
            *(joint, vary.joint_noise, vary.joint_rate_noise),
            *(np.radians(tilt), gyro, vary.gyro_noise, vary.accelerometer_noise),
            *(np.array(fix), math.exp(-period / vary.fix_wander), vary.fix_rate * period),
            (1 + timestep / period) / 2,
        )
        age = math.ceil(vary.fix_delay / period - 1e-6)
        return cls(*(floats(np.array(value)) for value in values), period, age)  # pyright: ignore

    def mean_rate(self, last: Array, now: Array) -> Array:
        return last + self.newer * (now - last)


class Readings(eqx.Module):
    """All that the robot is told in one period."""

    angles: Float[Array, " joints"]
    rates: Float[Array, " joints"]
    gyro: Float[Array, "3"]  # rad/s, in the IMU's axes
    acceleration: Float[Array, "3"]  # m/s², the mean specific force since the last reading
    fix: Float[Array, "4"]  # (x, y, z, yaw), `fix_age` periods ago; zero if there is none
    has_fix: Bool[Array, ""]


class Instruments(eqx.Module):
    """Their hidden state."""

    errors: SensorErrors  # whose `fix` wanders
    velocity: Float[Array, "3"]  # m/s, at the last reading
    poses: Float[Array, "ages 4"]  # the newest first
    count: Int[Array, ""]  # readings so far


def switch_on(
    sheet: Datasheet, key: PRNGKeyArray, errors: SensorErrors, truth: Observation
) -> tuple[Instruments, Readings]:
    """With the readings of the robot at rest, and its first fix."""
    poses = jnp.tile(pose_of(truth.qpos), (sheet.fix_age + 1, 1))
    state = Instruments(errors, truth.qvel[:3], poses, jnp.int32(0))
    noise = draw_noise(key, len(errors.joints), 1)[0]
    _, readings = read(sheet, state, noise.at[3:6].mul((sheet.period / _AT_REST) ** 0.5), truth)
    return state, eqx.tree_at(lambda r: r.fix, readings, poses[0] + errors.fix)


def draw_noise(key: PRNGKeyArray, joints: int, ticks: int) -> Float[Array, "ticks values"]:
    return jax.random.normal(key, (ticks, 10 + 2 * joints))


def read(
    sheet: Datasheet, state: Instruments, noise: Float[Array, " values"], truth: Observation
) -> tuple[Instruments, Readings]:
    errors, velocity, count = state.errors, truth.qvel[:3], state.count + 1
    gyro, acceleration, wander, angles, rates = jnp.split(noise, [3, 6, 10, 3 + len(truth.qpos)])
    to_imu = quaternion_matrix(turn_quaternion(jnp.append(errors.tilt, 0)))
    force = (velocity - state.velocity) / sheet.period + jnp.array([0, 0, GRAVITY])
    force = apply(to_imu, apply(quaternion_matrix(truth.qpos[3:7]).T, force))
    # The fix's error is a Gauss-Markov process.
    wander *= sheet.fix_error * jnp.sqrt(1 - sheet.fix_memory**2)
    errors = eqx.tree_at(lambda e: e.fix, errors, sheet.fix_memory * errors.fix + wander)
    poses = jnp.concatenate([pose_of(truth.qpos)[None], state.poses[:-1]])
    has_fix = jnp.floor(count * sheet.fix_share) > jnp.floor(state.count * sheet.fix_share)
    return Instruments(errors, velocity, poses, count), Readings(
        angles=truth.qpos[7:] + errors.joints + sheet.joint_noise * angles,
        rates=truth.qvel[6:] + sheet.joint_rate_noise * rates,
        gyro=apply(to_imu, truth.qvel[3:6]) + errors.gyro + sheet.gyro_noise * gyro,
        acceleration=force + sheet.accelerometer_noise * acceleration,
        fix=jnp.where(has_fix, poses[-1] + errors.fix, 0),
        has_fix=has_fix,
    )


def pose_of(qpos: Float[Array, " nq"]) -> Float[Array, "4"]:
    """(x, y, z, yaw). The yaw is the twist about the vertical, so any upright axis serves."""
    return jnp.append(qpos[:3], 2 * jnp.arctan2(qpos[6], qpos[3]))


def wrapped(difference: Float[Array, "4"]) -> Float[Array, "4"]:
    """Of two poses, with its yaw within ±π."""
    return difference.at[3].add(-2 * jnp.pi * jnp.round(difference[3] / (2 * jnp.pi)))
