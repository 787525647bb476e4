import jax
import mujoco
import numpy as np
import pytest

from bipedjax.robots.symptoms import Feet, MotorLimits, find_symptoms

ARM = """
<mujoco>
  <worldbody>
    <body><joint name="a"/><geom size="0.1"/>
      <body><joint name="b" axis="1 0 0"/><geom size="0.1"/></body>
    </body>
  </worldbody>
  <actuator>
    <motor joint="a" gear="3" ctrlrange="-1 2"/>
    <position joint="b" gear="2" kp="10" kv="1" forcerange="-5 5"/>
    <motor joint="a"/>
  </actuator>
</mujoco>"""


def test_a_motor_is_saturated_when_mujoco_clips_its_force():
    model = mujoco.MjModel.from_xml_string(ARM)
    data, limits, found = mujoco.MjData(model), MotorLimits.of(model), set()
    saturated = jax.jit(lambda q, v, ctrl: limits.saturated(ctrl, limits.feedback(q, v)))
    for row in np.random.default_rng(0).uniform(-1, 1, (100, 7)):
        data.qpos, data.qvel, data.ctrl = 0.3 * row[:2], row[2:4], row[4:] * (3, 0.5, 1e3)
        mujoco.mj_forward(model, data)
        shares = np.abs(data.actuator_force[:2] - (0.5, 0)) / (1.5, 5)
        expected = [*np.flatnonzero(shares > 0.98), 3][0]
        assert saturated(data.qpos, data.qvel, data.ctrl) == expected
        found.add(expected)
    assert found == {0, 1, 3}


def test_a_sliding_foot_and_a_striking_one_are_measured_and_placed():
    places, loads = np.zeros((10, 2, 2)), np.tile((1.0, 0), (10, 1))
    places[:, 0] = np.outer(np.clip(np.arange(10) - 3, 0, 4), (0, 0.02)) + 1
    places[:, 1, 0], loads[6, 1] = 0.03 * np.minimum(np.arange(10), 5), 0.1
    before = Feet(places[[0, 0]], loads[[0, 0]])
    tilts, motors = np.tile((0.3, 1.0), (10, 1)), np.array([4, 4, 2, 2, 1, 4, 4, 4, 4, 4.0])
    given = before, Feet(places, loads), np.cos(tilts), motors, 4, np.full(10, 2.0), 0.02
    after, found = jax.jit(find_symptoms, static_argnums=(4, 6))(*given)
    assert found.slip == pytest.approx(np.array([0.08, 0]), abs=1e-4)
    assert found.scuff == pytest.approx(np.array([0, 1.5]), abs=1e-4)
    assert found.foot_tilt == pytest.approx(np.array([0.3, 0]), abs=1e-4)
    np.testing.assert_allclose([found.slip_place, found.scuff_place], [(1, 1), (0.15, 0)])
    np.testing.assert_allclose((found.saturation, found.push), (0.3, 0.4), rtol=1e-5)
    assert found.saturated_motor == 2
    np.testing.assert_allclose(after.places, places[-2:], rtol=1e-6)
