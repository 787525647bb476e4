"""Each format gives the network the inputs, and the motors the targets, that it states."""

from dataclasses import replace

import jax
import numpy as np
import pytest

from bipedjax import InputError
from bipedjax.robots import policy_walker
from tests.robots.policies import exported

QPOS = np.float32([0, 0, 1, 0.5**0.5, 0, 0, 0.5**0.5, 0.1, 0.2, 0.3, 0.4])  # it faces along y
QVEL = np.float32([0, 0.5, 0, 0.3, 0, 4, 1, 2, 3, 4])


def written(path, text):
    path.write_text(text)
    return path


def acted(walker, command, moves=(0.0,), heights=None):
    """The network's last input, and the controls, as the joints move by each amount in turn."""
    controller, (stance, seen, _) = walker.controller, jax.jit(walker.standing.inputs)()
    memory = controller.start(stance)
    act = jax.jit(lambda *x: (controller.wiring.observe(*x)[1], *controller.act(*x)))
    for move in moves:
        qpos = QPOS + np.float32(move) * (np.arange(11) > 6)
        now = replace(seen, qpos=qpos, qvel=QVEL, heights=heights)
        inputs, memory, ctrl = act(memory, now, np.float32(command))
    return np.asarray(inputs), np.asarray(ctrl)


def test_unitree_has_gains_in_the_motors_order_and_histories_oldest_first(tiny_model, tmp_path):
    weights = np.zeros((22, 4))
    weights[10:14] = np.eye(4)  # the newest joint angles
    policy = exported.linear(tmp_path / "p.onnx", weights)
    walker = policy_walker(tiny_model, policy, written(tmp_path / "deploy.yaml", exported.DEPLOY))
    inputs, ctrl = acted(walker, (0, 0, 0), moves=(0, 1))
    first, second = [0.09, 0.28, 0.17, 0.72], [1.09, 1.28, 1.17, 2.72]
    expected = [0.06, 0, 0.2] * 2 + first + second + [0] * 4 + first
    np.testing.assert_allclose(inputs, expected, atol=1e-6)
    np.testing.assert_allclose(ctrl, [0.2825, 0.3225, 0.66, 0.72], atol=1e-6)
    np.testing.assert_allclose(acted(walker, (0, 0, 0))[0][6:14], first * 2, atol=1e-6)
    assert walker.servo[0].tolist() == [100, 200, 300, 400] and walker.limits.speed == 0.4
    assert walker.anatomy.pose[7:].tolist() == [0.01, 0.03, 0.02, 0.04]
    assert "torso is torso; the feet are left and right" in walker.notes[0]
    again = policy_walker(tiny_model, policy, written(tmp_path / "a.toml", walker.description))
    assert again.description == walker.description and not again.notes


def test_isaac_lab_has_patterns_within_groups_and_a_scan(tiny_model, tmp_path):
    policy = exported.linear(tmp_path / "p.onnx", np.zeros((14, 4)))
    walker = policy_walker(tiny_model, policy, written(tmp_path / "env.yaml", exported.ENV))
    inputs, ctrl = acted(walker, (2, 1, -0.5), heights=np.float32([0, 0.5, 1, 2, -2, 0.6]))
    expected = [1, 0, 0, 1, 0, -0.5, 1, 4, -0.5, 0, 0.5, 1, -1, 0.1]
    np.testing.assert_allclose(inputs, expected, atol=1e-6)
    np.testing.assert_allclose(ctrl, [0, 0.03, 0, 0.03])
    assert np.array_equal(walker.servo, [[100, 200, 100, 200], [1, 2, 1, 4]])
    assert walker.anatomy.model.dof_armature[6:].tolist() == [0.5, 0.7, 0.5, 0.7]
    assert '"left-swing",\n    "right-swing",\n    "left-lift"' in walker.description
    grid = [(x, y) for y in (-0.05, 0.05) for x in (0, 0.1, 0.2)]
    np.testing.assert_allclose(walker.sensors[0].points, grid, atol=1e-9)


def test_mjlab_asks_for_the_period_that_its_metadata_lacks(tiny_model, tmp_path):
    policy = exported.linear(tmp_path / "p.onnx", np.ones((7, 4)), exported.MJLAB)
    with pytest.raises(InputError, match="does not give the policy's period"):
        policy_walker(tiny_model, policy)
    extra = written(tmp_path / "p.toml", "period = 0.04\n[commands]\ndead_zone = 0.5")
    walker = policy_walker(tiny_model, policy, extra)
    inputs, ctrl = acted(walker, (0.1, 0, 0.1), moves=(-0.25,))
    np.testing.assert_allclose(inputs, [0.2, 0.04, -0.14, -0.2, 0.5, 0, 0.3], atol=1e-6)
    np.testing.assert_allclose(ctrl, np.array([0.01, 0.02, 0.03, 0.04]) + 0.35, atol=1e-6)
    assert walker.servo[1].tolist() == [1, 2, 3, 4]


@pytest.mark.parametrize(
    ("convention", "second", "expected"),
    [
        ("isaac_lab", (-0.7, -0.5), (0.3, 1)),
        ("legged_gym", (-0.8, -0.4), (1.5, 5)),
        ("mjlab", (-0.7, -0.5), (0.16, 0.6)),
    ],
)
def test_each_convention_orders_and_scales_its_scan(
    convention, second, expected, tiny_model, tmp_path
):
    policy = exported.linear(tmp_path / "p.onnx", np.zeros((187, 4)))
    given = {"terms": [{"name": "height_scan"}], "scan": {"convention": convention}}
    walker = policy_walker(tiny_model, policy, exported.toml(tmp_path / "p.toml", **given))
    inputs, _ = acted(walker, (0, 0, 0), heights=np.resize(np.float32([0.8, 3]), 187))
    np.testing.assert_allclose(inputs[:2], expected, atol=1e-6)
    np.testing.assert_allclose(walker.sensors[0].points[1], second)


def test_a_yaml_tag_is_never_run(tiny_model, tmp_path):
    made = tmp_path / "made"
    text = f"{exported.DEPLOY}extra: !!python/object/apply:os.mkdir ['{made}']"
    policy = exported.linear(tmp_path / "p.onnx", np.zeros((22, 4)))
    written(tmp_path / "deploy.yaml", text)
    over = written(tmp_path / "p.toml", 'extends = "deploy.yaml"\n[commands]\nspeed = 0.25')
    limits = policy_walker(tiny_model, policy, over).limits
    assert (limits.speed, limits.turn_rate) == (0.25, 0.2) and not made.exists()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"terms": [{"name": "depth_image"}]}, "term depth_image is unknown"),
        ({"terms": exported.TERMS[:2]}, "takes 8 inputs.* gives 6: projected_gravity 3, velocity"),
        ({"terms": [{"name": "height_scan"}]}, "scan's geometry"),
        ({"joints": ["knee"]}, "name knee, which is none"),
        ({"joints": exported.JOINTS[:3]}, "gives 4 actions.* 3 joints"),
        ({"stiffness": [1, 2]}, "2 values for 4 joints"),
        ({"damping": {"left.*": 1}}, "no damping for right-swing"),
        ({"period": -1}, "period is -1"),
        ({"commands": {"forward": [1, 0]}}, "least must come first"),
        ({"stifness": 1}, "key stifness is unknown"),
    ],
)
def test_a_description_that_does_not_fit_is_refused(changes, message, tiny_model, tmp_path):
    policy = exported.shuffle(tmp_path / "p.onnx")
    with pytest.raises(InputError, match=message):
        policy_walker(tiny_model, policy, exported.toml(tmp_path / "p.toml", **changes))
