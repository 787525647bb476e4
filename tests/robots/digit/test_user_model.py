"""A user's own MJCF."""

import mujoco
import numpy as np
import pytest

from bipedjax import InputError
from bipedjax.robots import digit_walker
from bipedjax.robots.digit.model import digit_spec
from bipedjax.robots.engines.mujoco import build_scene
from bipedjax.terrain.ground import Ground


def written(tmp_path, spec):
    path = tmp_path / "digit.xml"
    path.write_text(spec.to_xml())
    return str(path)


def test_a_missing_joint_is_named(tmp_path):
    spec = digit_spec(full=True)
    spec.joint("right-tarsus").name = "ankle"
    with pytest.raises(InputError, match="no joint named right-tarsus"):
        digit_walker(written(tmp_path, spec)).plant()


def test_a_missing_motor_is_named(tmp_path):
    spec = digit_spec(full=True)
    spec.delete(spec.actuator("left-knee"))
    with pytest.raises(InputError, match="no motor on left-knee"):
        digit_walker(written(tmp_path, spec)).plant()


def test_a_time_step_that_does_not_divide_the_control_period_is_refused(tmp_path):
    spec = digit_spec(full=True)
    spec.option.timestep = 0.002
    with pytest.raises(InputError, match="does not divide"):
        digit_walker(written(tmp_path, spec)).plant()


def test_a_missing_or_malformed_file_is_refused(tmp_path):
    with pytest.raises(InputError, match="does not exist"):
        digit_walker(str(tmp_path / "digit.xml")).plant()
    (tmp_path / "digit.xml").write_text("<mujoco><worldbody>")
    with pytest.raises(InputError, match="cannot load"):
        digit_walker(str(tmp_path / "digit.xml")).plant()


def test_the_c_engines_height_field_is_our_ground():
    random = np.random.default_rng(0)
    ground = Ground(random.uniform(0.2, 0.9, (7, 11)), np.array([5.0, 2.0]))
    model = build_scene(digit_walker().anatomy, ground)
    data = mujoco.MjData(model)
    mujoco.mj_forward(model, data)
    for point in random.uniform(0.01, 0.99, (40, 2)) * ground.extent:
        depth = mujoco.mj_rayHfield(model, data, 0, np.append(point, 2.0), np.array([0, 0, -1.0]))
        assert 2 - depth == pytest.approx(float(ground.height(point)), abs=1e-5)
