"""Programs written for a release keep working, and what it stored still opens."""

import json
import tarfile
from dataclasses import replace
from pathlib import Path

import mujoco
import numpy as np
import pytest

import bipedjax as bj
from bipedjax.cli import main
from bipedjax.io.storage import plain
from bipedjax.report import stage
from bipedjax.report.replay import prepare
from bipedjax.validate import flatten
from tests.compatibility.surface import surface

RELEASES = sorted(Path(__file__).parent.glob("*.tar.xz"))


@pytest.fixture(params=RELEASES, ids=lambda path: path.name.split(".")[0])
def old(request, tmp_path):
    with tarfile.open(request.param) as archive:
        archive.extraction_filter = getattr(tarfile, "data_filter", None)  # new in Python 3.11.4
        archive.extractall(tmp_path / "old")
    return tmp_path / "old"


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def require_same_calls(was, now, name):
    """Every call that was valid, by position or by keyword, still is."""
    by_position = [[each[0] for each in side if "POSITIONAL" in each[1]] for side in (was, now)]
    assert by_position[1][: len(by_position[0])] == by_position[0], name
    assert {each[0] for each in was} <= {each[0] for each in now}, name
    assert {each[0] for each in now if each[2]} <= {each[0] for each in was if each[2]}, name


def test_names_arguments_flags_and_config_keys_remain(old):
    was, now = json.loads((old / "surface.json").read_text()), plain(surface())
    assert len(was["names"]) >= 43 and len(was["flags"]["run"]) >= 48
    for name, before in was["names"].items():
        after = now["names"][name]
        if "arguments" in before:
            require_same_calls(before["arguments"], after.get("arguments", []), name)
        assert set(before.get("attributes", [])) <= set(after.get("attributes", [])), name
        assert before.get("members", {}).items() <= after.get("members", {}).items(), name
        for method, arguments in before.get("methods", {}).items():
            require_same_calls(arguments, after["methods"][method], f"{name}.{method}")
    for command, flags in was["flags"].items():
        assert set(flags) <= set(now["flags"][command]), command
    assert flatten(was["config"]).keys() <= flatten(now["config"]).keys()


def test_what_the_manual_showed_of_a_planner_remains():
    terrain_map = bj.map_from_heights(np.zeros((51, 51)), extent=(10, 10), error=0.02)
    setup = bj.make_setup(bj.Config(), terrain_map)
    planner = bj.Planner(setup, goal=(5, 6), soles=[[2, 5.11, 0], [2, 4.89, 0]], heading=0.0)
    plan = planner.step(planner.plan.command.foothold)
    assert plan.command.stride.heading == 0 and plan.command.gain.shape == (2,)
    assert plan.command.crest == 0 and plan.interval[0] < 0 < plan.interval[1]
    assert (plan.phase.name, plan.fallback.name, plan.stuck) == ("START", "NONE", False)
    assert [type(plan.fallback)(value).name for value in (1, 2)] == ["CREEP", "MARK_TIME"]
    assert plan.tube.radius(0.0) > 0 and plan.tube.peak_torque > 0 and plan.tube.certified
    assert planner.track(0.0, (2, 5), (0, 0)).inside


@pytest.mark.parametrize("name", ["pendulum", "digit"])
def test_a_run_loads_summarises_and_reports(old, name, tmp_path):
    before = contents(old)
    stored, result = json.loads(before[old / name / "summary.json"]), bj.load_result(old / name)
    recomputed = plain(bj.summarise(result.records))
    for figure, estimate in stored["intervals"].items():
        assert recomputed["intervals"][figure] == pytest.approx(estimate), figure
    assert result.config == bj.load_config(old / name / "run.toml")
    assert result.setup.metric.rate == stored["metric"]["rate"]
    bj.write_report(result, tmp_path / "report")
    page = (tmp_path / "report/report.html").read_text(encoding="utf-8")
    assert f"All {stored['trials']} routes succeeded" in page
    # That run's map came from `map_from_heights`.
    assert ("carry no guarantee" in page) == (name == "digit")
    assert contents(old) == before


def test_a_traced_trial_replays_on_a_robot_that_has_changed(old, monkeypatch):
    dressed = stage.dressed_digit

    def with_a_neck():
        spec = dressed()
        torso = spec.body("torso")
        torso.add_body(name="head").add_geom(size=(0.1, 0, 0), mass=1)
        spec.body("head").add_joint(name="neck")
        spec.body("left-shoulder-roll").add_joint(name="left-shoulder-roll")
        return spec

    monkeypatch.setattr(stage, "dressed_digit", with_a_neck)
    result = bj.load_result(old / "digit")
    model, take = prepare(result, 0, None, 1, 60, bj.Observer())
    data = mujoco.MjData(model)
    data.qpos = take["poses"][-1]
    mujoco.mj_kinematics(model, data)
    last = result.records["foothold"][0][result.records["landed"][0]][-2:]
    ankles = np.array([data.body(f"{side}-toe-roll").xpos for side in ("left", "right")])
    assert np.linalg.norm(ankles[:, None] - last, axis=-1).min(1).max() < 0.08


@pytest.mark.parametrize(
    "old", [Path(__file__).with_name("832fe00.tar.xz")], ids=["832fe00"], indirect=True
)
def test_a_trial_on_a_drawn_ground_replays_on_the_ground_that_the_release_drew(old):
    """The three heights are from 832fe00's own `rerun`, given the same."""
    result = bj.load_result(old / "pendulum")
    _, ground = bj.rerun(replace(result, scene=replace(result.scene, sampled=True)), 0)
    np.testing.assert_allclose(ground.heights[::67, 50], [0.0827, 0.13983, 0.11242], atol=2e-4)


def test_a_config_keeps_its_values(old):
    config = bj.load_config(old / "config.toml")
    assert (config.mpc.swerve_weight, config.mapping.points, config.goal) == (20, 200, (3, 2))


def test_a_map_still_gives_its_plan(old, tmp_path):
    ends = ["--start", "1", "1", "--goal", "3", "2"]
    assert main(["plan", str(old / "pendulum/map.npz"), *ends, "--out", str(tmp_path)]) == 0
    was, now = (
        json.loads((folder / "footsteps.json").read_text())["footsteps"]
        for folder in (old / "plan", tmp_path)
    )
    assert list(now[0])[: len(was[0])] == list(was[0])
    places = ([[step[axis] for axis in "xyz"] for step in steps] for steps in (was, now))
    np.testing.assert_allclose(*places, atol=0.02)
    assert bj.load_map(old / "pendulum/map.npz").terrain_map.conformal


def test_what_cannot_be_reused_says_why_and_is_left_whole(old):
    before, config = contents(old), bj.load_result(old / "pendulum").config
    with pytest.raises(bj.InputError, match=r"earlier release.*calibrate anew"):
        bj.run(config, calibration=old / "pendulum/calibration.json")
    with pytest.raises(bj.InputError, match=r"unfinished run.*earlier release.*another --out"):
        bj.run(config, old / "unfinished", traces=[])
    result = bj.load_result(old / "pendulum")
    if result.summary["format"] == 1:
        with pytest.raises(bj.InputError, match=r"earlier release.*--traces 1"):
            bj.rerun(result, 1)
    else:  # it still walks as its record says
        assert len(bj.rerun(result, 1)[0]["torque"]) == result.records["steps"][1]
    assert contents(old) == before
