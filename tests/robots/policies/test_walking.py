"""Exported policies on the ground: the scan, the check, and a whole run."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import bipedjax as bj
from bipedjax.cli import main
from bipedjax.robots import HeightScan, diagnosis, policy_walker
from bipedjax.robots.checks import nominal_conditions
from bipedjax.terrain.ground import Ground
from bipedjax.terrain.spline import Spline
from tests.robots import tiny
from tests.robots.policies import exported


@pytest.fixture(autouse=True)
def brief(monkeypatch):
    monkeypatch.setattr(diagnosis, "DURATION", 2.4)


def test_a_scan_reads_the_map_at_the_estimated_pose_and_the_truth_only_if_asked(tiny_model):
    walker = tiny.make(tiny_model, sensors=[HeightScan("torso", (0.2, 0.2), 0.2)])
    x, y = np.meshgrid(*[np.linspace(0, 4, 9)] * 2)
    mapped, ground = Spline.through(0.1 * x, (4, 4)), Ground(jnp.asarray(0.2 * y), jnp.full(2, 4.0))
    _, rest, _ = jax.jit(walker.standing.inputs)()
    facing_y = np.float32([2, 1, 1, 0.5**0.5, 0, 0, 0.5**0.5, 0, 0, 0, 0])
    truth = replace(rest, qpos=facing_y)
    seen = replace(rest, qpos=facing_y + np.float32([0.5, 0, 0.02] + [0] * 8))
    conditions = replace(nominal_conditions(), offset=np.float32([0.2, 0]))

    def read(source, noise=0):
        scan = walker.scanning(mapped, source, noise).rig.sensors[-1]
        state, key = scan.start(None, conditions, truth), conditions.key
        return jax.jit(lambda: scan(state, key, truth, ground, seen))()[1].heights

    np.testing.assert_allclose(read("map"), 1.02 - 0.1 * np.array([2.4, 2.4, 2.2, 2.2]), atol=1e-5)
    np.testing.assert_allclose(read("truth"), 1 - 0.2 * np.array([0.9, 1.1, 0.9, 1.1]), atol=1e-5)
    np.testing.assert_allclose(read("level"), 0.2, atol=1e-5)
    assert 0.001 < np.std(read("level", 0.01)) < 0.03


def test_a_policy_with_a_scan_and_a_history_runs_in_a_kernel_as_in_xla(tiny_model, tmp_path):
    terms = [{"name": "height_scan"}, {"name": "joint_vel", "history": 3}, *exported.TERMS]
    described = exported.toml(tmp_path / "p.toml", terms=terms, scan={"convention": "isaac_lab"})
    random = np.random.default_rng(0)
    policy = exported.linear(tmp_path / "p.onnx", random.normal(size=(207, 4)))
    walker = policy_walker(tiny_model, policy, described)
    walker = walker.scanning(Spline.through(random.random((5, 5)), (2, 2)), noise=0.01)
    stance, rest, _ = jax.jit(walker.standing.inputs)()

    def act(controller, scan, seen, qpos, key):
        seen = replace(seen, qpos=qpos, qvel=qpos[1:])
        seen, memory = scan(jnp.zeros(2), key, seen, None, seen)[1], controller.start(stance)
        for _ in range(2):
            memory, ctrl = controller.act(memory, seen, qpos[:3])
        return ctrl

    lanes = random.random((3, 11), np.float32), random.integers(9, size=(3, 2), dtype=np.uint32)
    given, axes = (walker.controller, walker.scans[0], rest, *lanes), (None, None, None, 0, 0)
    expected = jax.jit(jax.vmap(act, axes))(*given)
    np.testing.assert_allclose(bj.vectorize(act, in_axes=axes)(*given), expected, atol=1e-4)


@pytest.mark.parametrize(
    ("network", "changes", "cause"),
    [
        ({"gravity": 1}, {}, "sign of gravity"),
        ({}, {"stiffness": 200, "damping": 4}, "gains are 10 times higher"),
        (
            {},
            {"joints": sorted(exported.JOINTS), "pose": {".*-lift": -0.15}},
            "model's order of joints, and not in alphabetical",
        ),
    ],
)
def test_check_names_a_planted_fault(network, changes, cause, tiny_model, tmp_path, capsys):
    files = ["--policy", exported.shuffle(tmp_path / "p.onnx", **network), "--model", tiny_model]
    assert main(["check", *files, "--policy-config", exported.toml(tmp_path / "p.toml", **changes)])
    assert cause in capsys.readouterr().out


def test_a_policy_in_onnx_runtime_says_so_and_tracks_its_commands(tiny_model, tmp_path):
    policy = exported.shuffle(tmp_path / "p.onnx", last="Atan")
    walker = policy_walker(tiny_model, policy, exported.toml(tmp_path / "p.toml"))
    assert "the operator Atan" in walker.notes[-1] and not walker.in_jax
    found = diagnosis.diagnose(walker)
    speeds = {each.name: each.velocity[0] for each in found.tracking}
    assert found.walks and abs(speeds["stand"]) < 0.01 and 0.2 < speeds["forward"] < 0.4


def test_a_run_needs_only_the_files_and_says_what_the_scan_read_and_why_none_arrived(
    tiny_model, tmp_path
):
    scan = {"convention": "mjlab", "size": [0.1, 0.1]}
    described = {"terms": [*exported.TERMS, {"name": "height_scan"}], "scan": scan}
    config = bj.Config(
        "T4",
        relief=0.01,
        sim="mujoco",
        trials=2,
        start=(2, 3),
        goal=(2.6, 3),
        mapping=bj.SurveyConfig(kernel="rbf"),
        calibrate=bj.CalibrationConfig(pilot=2, trials=6),
        model=tiny_model,
        policy=exported.shuffle(tmp_path / "p.onnx", inputs=12),
        policy_config=exported.toml(tmp_path / "p.toml", **described),
    )
    plain = replace(config, without=("intervals",))
    result = bj.certify(plain, tmp_path / "good", workers=0, batch=2)
    assert result.certificate["successes"] == 2 and "its own map" in result.certificate["covers"]
    assert 'torso = "torso"' in (tmp_path / "good/used-policy.toml").read_text()
    assert bj.load_result(tmp_path / "good").setup.planner.gives == "velocity"
    exported.shuffle(tmp_path / "p.onnx", inputs=12, gravity=1)
    notes = " ".join(bj.run(config, workers=0, batch=2).summary["notes"])
    assert "sign of gravity" in notes and "not calibrated" in notes
