"""A user's model and controller, before any walk."""

import equinox as eqx
import jax.numpy as jnp
import mujoco
import numpy as np
import pytest

from bipedjax import InputError
from bipedjax.robots.drawing import drawing_xml
from bipedjax.robots.walker import build_walker
from tests.robots import tiny


class Acting(tiny.Shuffle):
    does: object = eqx.field(static=True, default=None)

    def act(self, memory, seen, command):
        return self.does(memory, seen)


@pytest.mark.parametrize(
    ("facts", "message"),
    [
        ({"torso": "pelvis"}, "no body named pelvis. It has: world, torso, left, right"),
        ({"torso": "left"}, "not a free joint of left"),
        ({"feet": ("right", "left")}, "Give the left foot first"),
        ({"pose": {"left-knee": 0.1}}, "no joint named left-knee"),
        ({"pose": "home"}, "no key named home"),
        ({"pose": np.zeros(5)}, "has 4 joint angles"),
        ({"servo": (np.ones(3), 1)}, "each of the 4 actuators"),
        ({"takes": "torque"}, "takes must be"),
        ({"controller": tiny.Shuffle(0.01)}, "does not divide"),
        ({"controller": object()}, "has no period"),
        ({"controller": Acting(does=lambda m, s: (m, jnp.zeros(3)))}, r"shape \(3,\).* 4 act"),
        ({"controller": Acting(does=lambda m, s: (s.qvel, jnp.zeros(4)))}, "types the same"),
        ({"controller": Acting(does=lambda m, s: (m, s.sensor("gyro")))}, "no sensor named gyro"),
        ({"controller": Acting(does=lambda m, s: (m, np.array(s.qvel)))}, "use a plain class"),
        ({"controller": tiny.PlainShuffle(lambda ctrl, _: ctrl[None])}, r"shape \(1, 4\)"),
        ({"controller": tiny.PlainShuffle(lambda *_: {}["obs"])}, r"act failed \(KeyError"),
    ],
)
def test_a_fault_is_named_in_one_line_when_the_plant_is_made(tiny_model, facts, message):
    with pytest.raises(InputError, match=message) as raised:
        tiny.make(tiny_model, **facts).plant()
    assert "\n" not in str(raised.value)


def test_plain_python_is_refused_in_mjx(tiny_model):
    with pytest.raises(InputError, match="cannot run in MJX"):
        tiny.make(tiny_model, tiny.PlainShuffle()).plant("mjx")


def test_the_floors_masks_say_what_the_ground_stops_and_a_mesh_is_a_sole_as_a_box_is(tiny_model):
    anatomy = tiny.make(tiny_model).anatomy
    assert anatomy.grounded == ("trunk", "left-sole", "right-sole")
    np.testing.assert_allclose(anatomy.soles, [(0, 0.01, 0), (0, -0.01, 0)], atol=1e-6)
    box, mesh = (np.array([p.lowest for p in anatomy.pads if p.side == side]) for side in (0, 1))
    np.testing.assert_allclose(box - mesh, np.broadcast_to((0, 0.02, 0), box.shape), atol=1e-6)


def test_a_servo_gives_its_pd_torque_within_the_motors_limit(tiny_model):
    model = tiny.make(tiny_model).anatomy.model
    data = mujoco.MjData(model)
    data.qpos[8], data.qvel[7], data.ctrl = 0.01, 0.1, (0, 0.02, 0, 1)
    mujoco.mj_forward(model, data)
    assert data.qfrc_actuator[[7, 9]] == pytest.approx([4000 * 0.01 - 80 * 0.1, 2 * 50])


def test_the_fingerprint_follows_includes_weights_and_facts_but_not_the_folder(
    tiny_model, tmp_path
):
    def fingerprint(model, **facts):
        def make(model, policy):
            return tiny.make(model, **facts)

        return build_walker(make, model, str(policy)).fingerprint

    copy, policy = tiny.write_model(tmp_path), tmp_path / "policy.bin"
    policy.write_bytes(b"1")
    seen = [fingerprint(tiny_model)]
    assert fingerprint(copy) == seen[0]
    seen += [fingerprint(copy, servo=(3000, 80)), fingerprint(copy, controller=tiny.Shuffle(0.02))]
    policy.write_bytes(b"2")
    seen.append(fingerprint(copy))
    (tmp_path / "body.xml").write_text(tiny.BODY.replace('mass="4"', 'mass="5"'))
    seen.append(fingerprint(copy))
    assert len(set(seen)) == len(seen)


def test_a_function_that_makes_no_walker_is_refused(tiny_model):
    with pytest.raises(InputError, match="returned a str"):
        build_walker(lambda model: model, tiny_model, None)
    with pytest.raises(InputError, match=r"make failed .*'model'"):
        build_walker(tiny.make, None, None)
    with pytest.raises(InputError, match=r"policy none\.onnx does not exist"):
        build_walker(tiny.make, tiny_model, "none.onnx")


def test_the_drawing_needs_no_file_and_takes_the_models_poses(tiny_model):
    def corners(model):
        data = mujoco.MjData(model)
        data.qpos = 1, 2, 3, 0.5, 0.5, -0.5, 0.5, 0.1, 0.2, 0.3, 0.4
        mujoco.mj_kinematics(model, data)
        plate = data.geom_xpos[-1] + model.mesh_vert @ data.geom_xmat[-1].reshape(3, 3).T
        return np.vstack([data.geom_xpos, np.sort(plate, 0)])

    walker = tiny.make(tiny_model)
    drawn = mujoco.MjModel.from_xml_string(drawing_xml(walker))
    np.testing.assert_allclose(corners(drawn), corners(walker.anatomy.model), atol=1e-4)
