"""A user's robot through the commands: workers, the certificate, the report and the replay."""

import base64
from functools import partial
from pathlib import Path

import numpy as np
import pytest

import bipedjax as bj
from bipedjax.cli import main
from bipedjax.report.failures import Failure
from bipedjax.report.onsets import trial_grounds
from bipedjax.report.playback import playback
from bipedjax.report.replay import prepare
from bipedjax.sim.records import Ending
from bipedjax.study import capability
from bipedjax.study.plants import find_walker
from tests.robots import tiny

ROBOT = f"{Path(tiny.__file__)}:make"


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    return tiny.write_model(tmp_path_factory.mktemp("tiny"))


@pytest.fixture(scope="module")
def folder(model, tmp_path_factory):
    out = tmp_path_factory.mktemp("walk")
    options = "--terrain T4 --relief 0.01 --mapping.kernel rbf --sim mujoco --start 2 3 --goal 3 3"
    options += " --trials 3 --traces 0 --calibrate.trials 8 --workers 1"
    assert (
        main(["certify", *options.split(), "--robot", ROBOT, "--model", model, "--out", str(out)])
        == 0
    )
    return out


def test_it_is_certified_with_no_claim_about_a_tube(folder):
    summary = bj.load_result(folder).summary
    assert summary["certificate"]["successes"] == 3 and summary["coverage"] > 0
    assert summary["calibration"]["interval"] and summary["calibration"]["tube"] is None
    assert not {"tube_invariance", "ane", "certified"} & (
        summary.keys() | summary["intervals"].keys()
    )
    covers, records = summary["certificate"]["covers"], bj.load_result(folder).records
    assert "no other shape" in covers and "shin" not in covers and "legs" not in covers
    assert records["succeeded"].all()
    page = (folder / "report.html").read_text("utf-8")
    assert "tiny in MuJoCo" in page and "inside the tube" not in page


def test_a_traced_trial_replays_with_no_code_and_another_asks_for_it(folder):
    stage, take = prepare(bj.load_result(folder), 0, None, 1, 60, bj.Observer())
    assert take["poses"].shape[1] == stage.nq == 11 and take["poses"][-1, 0] > 2.5
    with pytest.raises(bj.InputError, match="--robot again"):
        bj.rerun(bj.load_result(folder), 1)
    trace, _ = bj.rerun(bj.load_result(folder, robot=ROBOT), 1)
    assert np.isfinite(trace["pose"]).all()


def test_the_report_can_play_its_last_steps_with_no_code(folder):
    result = bj.load_result(folder)
    ending = Failure(1, Ending.FELL, "unsure", 0, np.array([3.0, 3.0]), "")
    [clip] = playback(result, [ending], trial_grounds(result))["clips"]
    poses = np.frombuffer(base64.b64decode(clip["poses"]), "<i2") / 1000
    frames = round((0.4 * result.records["steps"][1] - clip["start"]) / clip["period"])
    torso = poses.reshape(frames, -1, 7)[-1, 0, :2] - clip["onset"][:2]
    assert np.hypot(*torso) < 0.3  # it ended at its goal


def test_a_config_alone_loads_no_code(folder, tmp_path, capsys):
    assert main(["run", "--config", str(folder / "run.toml"), "--out", str(tmp_path)]) == 2
    assert "no joint named" in capsys.readouterr().err


def test_a_route_beyond_the_limits_is_refused_with_the_reason(model):
    ends = {"start": (1, 1), "goal": (5, 5), "limits": bj.LimitsConfig(roughness=0.001)}
    config = bj.Config(
        "T4", sim="mujoco", model=model, mapping=bj.SurveyConfig(kernel="rbf"), **ends
    )
    with pytest.raises(bj.InputError, match=r"walker's limits.*roughness"):
        bj.run(config, robot=tiny.make)


def test_the_limits_command_walks_the_robot_that_its_arguments_make(model, tmp_path, monkeypatch):
    """The measurement itself is tested in tests/robots, on batches of this size."""
    brief = partial(capability.measure_limits, features=["ledge"], trials=2, rounds=1)
    monkeypatch.setitem(capability.HARDEST, "ledge", 0.06)
    monkeypatch.setattr(capability, "measure_limits", brief)
    command = ["limits", "--robot", ROBOT, "--model", model, "--backend", "xla", "--overwrite"]
    command += ["--out", str(out := tmp_path / "limits.toml")]
    assert main(command) == 0
    assert bj.load_config(out).limits == bj.LimitsConfig(ledge=0.03)  # its feet lift 0.09 m
    assert main([*command, "--robot-arg", "servo=(1, 0)"]) == 0  # too weak to stand
    assert bj.load_config(out).limits == bj.LimitsConfig(ledge=0)


@pytest.mark.parametrize(
    "command", ["run", "certify", "throughput", "limits", "tune", "calibrate T1 T2 T3 T4"]
)
def test_every_command_that_walks_passes_its_arguments_to_the_robot(
    command, model, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    flags = ["--sim", "mujoco", "--delta", "0.3", "--model", model, "--robot", ROBOT]
    assert main([*command.split(), *flags, "--robot-arg", "torso=thorax"]) == 2
    [line] = capsys.readouterr().err.splitlines()
    assert "thorax" in line


def test_a_robot_that_takes_velocities_has_nothing_to_tune(model):
    with pytest.raises(bj.InputError, match="takes velocities"):
        bj.tune(bj.Config(sim="mujoco", model=model), robot=ROBOT)


def test_an_edit_to_an_included_file_is_another_robot(tmp_path):
    config = bj.Config(sim="mujoco", model=tiny.write_model(tmp_path))
    before, body = find_walker(config, tiny.make), tmp_path / "body.xml"
    assert find_walker(config, tiny.make) is before
    hashed = before.fingerprint
    body.write_text(body.read_text().replace('mass="', 'mass="1', 1))
    assert find_walker(config, tiny.make).fingerprint != hashed
