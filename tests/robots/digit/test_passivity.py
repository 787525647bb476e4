"""The joint references of the passivity-based controller."""

import jax
import jax.numpy as jnp
import numpy as np

from bipedjax.robots.digit.dynamics import dynamics
from bipedjax.robots.digit.kinematics import Robot
from bipedjax.robots.digit.passivity import motor_errors
from bipedjax.robots.digit.whole_body import Targets


def test_a_swing_leg_that_strays_from_its_target_has_those_errors_in_its_motors():
    robot, hips = Robot.digit(), np.float32([0.01, -0.02, 0.015])

    @jax.jit
    def posed(strayed):
        qpos = jnp.zeros(29).at[3].set(1).at[7:10].set(strayed * hips)
        body = dynamics(robot, qpos, jnp.zeros(28).at[6:9].set(10 * hips))
        yaws = jnp.arctan2(body.sole_axes[:, 1, 0], body.sole_axes[:, 0, 0])
        return body, jnp.column_stack([body.com + body.soles, yaws])

    (wanted, feet), (body, _) = posed(0.0), posed(1.0)
    targets = Targets(
        planted=np.array([False, True]),
        load=np.float32([0, 1]),
        feet=np.stack([feet, 0 * feet, 0 * feet]),
        slopes=wanted.sole_slopes,
        height=np.float32([body.com[2], body.momentum[5] / body.mass, 0]),
        ankle_moment=np.zeros(2),
        external_moment=np.zeros(2),
        pitch_axis=np.zeros(3),
        pitch_momentum=np.zeros(()),
    )
    error, rate_error = jax.jit(motor_errors)(body, targets)
    expected = np.pad(hips[None], ((0, 1), (0, 3)))
    np.testing.assert_allclose(error, expected, atol=0.002)
    np.testing.assert_allclose(rate_error, 10 * expected, atol=0.005)
