"""A contact-aided extended Kalman filter, on the readings and nothing else.

The IMU moves the estimate on. A foot on the ground stands still, which measures the base's
velocity, and the fix measures its pose. The errors of attitude and velocity are right-invariant
(Hartley et al., arXiv 1904.09251), so the legs never seem to tell the yaw. The filter also learns
the fix's wandering error, and how the IMU is tilted on the torso.
"""

from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from bipedjax.algebra import (
    apply,
    diagonal,
    product,
    quaternion_matrix,
    quaternion_product,
    turn_quaternion,
)
from bipedjax.lipm.gait import GRAVITY
from bipedjax.robots.body import RobotBody
from bipedjax.robots.sensing.instruments import Datasheet, Readings, pose_of, wrapped

# The error's parts: attitude and velocity in world axes, place, the fix's error, the IMU's tilt.
_TURN, _VELOCITY, _PLACE, _FIX, _TILT = (
    slice(*span) for span in ((0, 3), (3, 6), (6, 9), (9, 13), (13, 15))
)
_SIZE = 15
# What no datasheet gives, as standard deviations in one period.
_SLIP = 0.03  # m/s, of a foot that stands
_SHAKE = 0.02  # rad/s, of the torso between two readings of the gyro
_JERK = 0.1  # rad/s, the same of a joint
_FIX_FLOOR = 0.002  # m or rad
_FIRST_SPEED = 0.03  # m/s
_CREEP = 0.02  # m/s; soles roll and creep, and biased joints misjudge each stride
_OUTLIER = 3.0  # standard deviations at which a foot counts half as standing


class Estimate(eqx.Module):
    attitude: Float[Array, "4"]  # of the IMU
    velocity: Float[Array, "3"]  # m/s
    place: Float[Array, "3"]  # m
    fix_error: Float[Array, "4"]
    tilt: Float[Array, "2"]  # rad
    covariance: Float[Array, "15 15"]
    gyro: Float[Array, "3"]  # the last reading
    angles: Float[Array, " joints"]  # smoothed
    rates: Float[Array, " joints"]
    poses: Float[Array, "ages 4"]  # the newest first, to compare a late fix with
    sole_velocities: Float[Array, "2 3"]  # m/s
    still: Float[Array, "2"]  # from 0 to 1, how well each foot's motion agrees with standing

    @property
    def qpos(self) -> Float[Array, " nq"]:
        torso = quaternion_product(self.attitude, turn_quaternion(jnp.append(self.tilt, 0)))
        return jnp.concatenate([self.place, torso, self.angles])

    @property
    def qvel(self) -> Float[Array, " nv"]:
        spin = self.gyro - jnp.cross(jnp.append(self.tilt, 0), self.gyro)
        return jnp.concatenate([self.velocity, spin, self.rates])

    @property
    def deviations(self) -> Float[Array, "7"]:
        """Of (x, y, z, yaw), and of the velocity."""
        variances = diagonal(self.covariance)
        return jnp.sqrt(jnp.r_[variances[_PLACE], variances[2:3], variances[_VELOCITY]] + 1e-12)


def first_estimate(sheet: Datasheet, readings: Readings) -> Estimate:
    """At rest: gravity gives the tilt, and the first fix the rest."""
    x, y, z = readings.acceleration / jnp.linalg.norm(readings.acceleration)
    level = jnp.stack([1 + z, y, -x, 0 * z]) / jnp.sqrt(2 + 2 * z)
    attitude = quaternion_product(turn_quaternion(jnp.eye(3)[2] * readings.fix[3]), level)
    levelled = sheet.accelerometer_noise * sheet.period**0.5 / GRAVITY
    own = jnp.zeros(_SIZE).at[:2].set(levelled).at[_VELOCITY].set(_FIRST_SPEED)
    # The pose's error is the fix's, with the other sign.
    shared = sheet.fix_error[:, None] * (_pose_rows() - jnp.eye(_SIZE)[_FIX])
    covariance = product(shared.T, shared) + jnp.diag(own.at[_TILT].set(sheet.tilt_bias) ** 2)
    state = attitude, jnp.zeros(3), readings.fix[:3], jnp.zeros(4), jnp.zeros(2), covariance
    poses = jnp.tile(readings.fix, (sheet.fix_age + 1, 1))
    last = readings.gyro, readings.angles, readings.rates
    return Estimate(*state, *last, poses, jnp.zeros((2, 3)), jnp.ones(2))


def predict(sheet: Datasheet, body: RobotBody, estimate: Estimate, readings: Readings) -> Estimate:
    """One period on, by the IMU and the encoders."""
    period, falling = sheet.period, jnp.array([0, 0, -GRAVITY])
    turn = turn_quaternion(period * sheet.mean_rate(estimate.gyro, readings.gyro))
    attitude = quaternion_product(estimate.attitude, turn)
    change = period * (apply(quaternion_matrix(attitude), readings.acceleration) + falling)

    def carry(error: Float[Array, "15"]) -> Float[Array, "15"]:
        moving = error[_VELOCITY] + jnp.cross(error[_TURN], estimate.velocity)
        error = error.at[_VELOCITY].add(period * jnp.cross(falling, error[_TURN]))
        return error.at[_PLACE].add(period * moving).at[_FIX].mul(sheet.fix_memory)

    # A bias is no white noise, but does in a second what this does.
    spin = sheet.gyro_noise**2 + _SHAKE**2 + sheet.gyro_bias**2 / period
    each = period**2 * jnp.stack([spin, sheet.accelerometer_noise**2 + _SHAKE**2, _CREEP**2])
    wander = sheet.fix_error**2 * (1 - sheet.fix_memory**2)
    covariance = jax.vmap(carry)(jax.vmap(carry)(estimate.covariance).T)
    covariance += jnp.diag(jnp.r_[jnp.repeat(each, 3), wander, jnp.zeros(2)])
    estimate = replace(
        estimate,
        attitude=attitude,
        velocity=estimate.velocity + change,
        place=estimate.place + period * (estimate.velocity + change / 2),
        fix_error=sheet.fix_memory * estimate.fix_error,
        covariance=_symmetric(covariance),
        gyro=readings.gyro,
        angles=_smoothed_angles(sheet, estimate, readings),
        rates=readings.rates,
    )
    soles = _sole_velocities(body, estimate.qpos, estimate.qvel)
    spread = _leg_noise(sheet) + diagonal(covariance)[_VELOCITY].mean()
    still = 1 / (1 + (jnp.sum(soles**2, -1) / (_OUTLIER**2 * spread)) ** 3)
    return replace(estimate, sole_velocities=soles, still=still)


def correct(sheet: Datasheet, estimate: Estimate, readings: Readings, down: Array) -> Estimate:
    """By the fix, and by each foot that is `down` as far as it is still."""
    covariance, error = estimate.covariance, jnp.zeros(_SIZE)
    imu, noise = quaternion_matrix(estimate.attitude), _leg_noise(sheet)
    for sole, weight in zip(estimate.sole_velocities, down * estimate.still, strict=True):
        tilted = jnp.cross(imu.T[:2], (sole - estimate.velocity)[None]).T
        rows = jnp.eye(_SIZE)[_VELOCITY].at[:, _TILT].set(tilted)
        for row, missed in zip(rows, -sole, strict=True):
            covariance, error = _measure(covariance, error, row, missed, noise, weight)

    poses = jnp.concatenate([pose_of(estimate.qpos)[None], estimate.poses[:-1]])
    misses, weight = wrapped(readings.fix - poses[-1] - estimate.fix_error), readings.has_fix
    for row, missed in zip(_pose_rows() + jnp.eye(_SIZE)[_FIX], misses, strict=True):
        covariance, error = _measure(covariance, error, row, missed, _FIX_FLOOR**2, weight)

    turn = error[_TURN]
    return replace(
        estimate,
        attitude=_unit(quaternion_product(turn_quaternion(turn), estimate.attitude)),
        velocity=estimate.velocity + jnp.cross(turn, estimate.velocity) + error[_VELOCITY],
        place=estimate.place + error[_PLACE],
        fix_error=estimate.fix_error + error[_FIX],
        tilt=estimate.tilt + error[_TILT],
        covariance=covariance,
        poses=poses + apply(_pose_rows(), error)[None],
    )


def angle_gain(sheet: Datasheet) -> Float[Array, ""]:
    """The steady Kalman gain of a joint's angle, which is carried on by its rate."""
    drift = sheet.period**2 * (sheet.joint_rate_noise**2 + _JERK**2)
    prior = drift / 2 + jnp.sqrt(drift**2 / 4 + drift * sheet.joint_noise**2)
    return prior / (prior + sheet.joint_noise**2)


def _smoothed_angles(sheet: Datasheet, estimate: Estimate, readings: Readings) -> Array:
    carried = estimate.angles + sheet.period * sheet.mean_rate(estimate.rates, readings.rates)
    return carried + angle_gain(sheet) * (readings.angles - carried)


def _leg_noise(sheet: Datasheet) -> Float[Array, ""]:
    """The variance of a standing sole's velocity. The legs are levers of about a metre."""
    return _SLIP**2 + sheet.joint_rate_noise**2 + sheet.gyro_noise**2


def _sole_velocities(body: RobotBody, qpos: Array, qvel: Array) -> Float[Array, "2 3"]:
    spin = quaternion_product(qpos[3:7], jnp.append(0, qvel[3:6] / 2))
    return jax.jvp(lambda q: body.sole_poses(q)[0], (qpos,), (jnp.r_[qvel[:3], spin, qvel[6:]],))[1]


def _measure(
    covariance: Array, error: Array, row: Array, missed: Array, noise: Array | float, weight: Array
) -> tuple[Array, Array]:
    """Kalman's update for one number, row · error. At a `weight` of 0 it changes nothing."""
    shared = apply(covariance, row)
    gain = shared * (weight / (weight * jnp.sum(row * shared) + noise))
    error += gain * (missed - jnp.sum(row * error))
    return _symmetric(covariance - jnp.outer(gain, shared)), error


def _symmetric(matrix: Float[Array, "15 15"]) -> Float[Array, "15 15"]:
    return jnp.where(jnp.tri(_SIZE, dtype=bool), matrix, matrix.T)


def _pose_rows() -> Float[Array, "4 15"]:
    return jnp.eye(_SIZE)[jnp.array([6, 7, 8, 2])]


def _unit(quaternion: Float[Array, "4"]) -> Float[Array, "4"]:
    return quaternion / jnp.linalg.norm(quaternion)
