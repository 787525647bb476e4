"""No edit, other function or other argument passes for the code that a run began with."""

import functools
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import bipedjax as bj
from bipedjax.cli import main
from bipedjax.io.plugins import load_object, with_arguments
from bipedjax.runtime.fingerprint import code_digest
from bipedjax.study import runner
from bipedjax.study.plants import robot_digest
from tests.compatibility.walks import BASE
from tests.robots import tiny

ROBOT = """
from tests.robots import tiny

def make(model, delay=0):
    from fingerprinted_helper import SPEED
    return tiny.make(model, limits=tiny.Limits(speed=SPEED))

def other(model):
    return make(model)
"""


@pytest.fixture
def robot(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "fingerprinted_helper.py").write_text("SPEED = 0.3")
    (tmp_path / "robot.py").write_text(ROBOT)
    yield f"{tmp_path}/robot.py"
    sys.modules.pop("fingerprinted_helper", None)


@pytest.fixture
def config(tmp_path):
    ends = {"relief": 0.01, "start": (2, 3), "goal": (3, 3), "model": tiny.write_model(tmp_path)}
    return bj.Config(**vars(BASE) | ends | {"sim": "mujoco"})


def test_an_edited_helper_is_loaded_anew_and_is_another_robot(robot, config):
    before = robot_digest(config, f"{robot}:make")
    assert robot_digest(config, f"{robot}:make") == before
    Path(robot).with_name("fingerprinted_helper.py").write_text("SPEED = 0.2")
    assert load_object(f"{robot}:make")(config.model).limits.speed == 0.2
    assert robot_digest(config, f"{robot}:make") != before


def test_a_run_resumes_with_no_other_helper_function_or_argument(robot, config, monkeypatch):
    def interrupted(self, job, trials, chunks, *rest):
        chunks.save(range(1), {"ending": np.ones(1)})
        raise KeyboardInterrupt

    monkeypatch.setattr(runner.Runner, "walk", interrupted)
    start = functools.partial(bj.run, config, Path(robot).with_name("out"), workers=0)
    for _ in range(2):  # the same code does resume
        with pytest.raises(KeyboardInterrupt):
            start(robot=f"{robot}:make")
    for changed in ("other", "make(delay=10)", "make"):
        with pytest.raises(bj.InputError, match="the robot changed"):
            if changed == "make":
                Path(robot).with_name("fingerprinted_helper.py").write_text("SPEED = 0.3  # m/s")
            start(robot=f"{robot}:{changed}")


def test_a_calibration_serves_no_other_argument_of_a_partial(robot, config, tmp_path, monkeypatch):
    from bipedjax.study import calibration

    made, size = [], calibration.Quantile(1.0, 1.0, True, 8)
    monkeypatch.setattr(calibration, "_calibrate", lambda *_: made.append(1) or {"interval": size})
    monkeypatch.setattr(runner.Runner, "walk", lambda *_: 1 / 0)
    config, make = bj.Config(**vars(config) | {"without": ()}), load_object(f"{robot}:make")
    for delay, calibrations in ((0, 1), (0, 1), (10, 2)):
        with pytest.raises(ZeroDivisionError):
            bj.run(config, robot=functools.partial(make, delay=delay))
        assert len(made) == calibrations


def test_a_change_that_only_the_controls_show_is_another_robot(config, monkeypatch):
    def fingerprint():
        spoil = lambda ctrl, seen: ctrl * float(np.GAIN) * (1 + (seen.time > 1))  # noqa: E731
        return tiny.make(config.model, tiny.PlainShuffle(spoil)).fingerprint

    monkeypatch.setattr(np, "GAIN", 1.0, raising=False)
    before = fingerprint()
    assert fingerprint() == before
    monkeypatch.setattr(np, "GAIN", 1.01)
    assert fingerprint() != before


def test_a_function_counts_with_all_that_it_reads(monkeypatch):
    def closing_over(gain):
        return lambda: gain * tiny.shuffle(np, 0, 1)

    before = code_digest(closing_over(np.ones(2)))
    assert code_digest(closing_over(np.ones(2))) == before != code_digest(closing_over(np.ones(3)))
    monkeypatch.setattr(tiny, "LIFT", 0.1)
    assert code_digest(closing_over(np.ones(2))) != before


def test_another_process_finds_the_same_hash():
    script = (
        "from bipedjax.runtime.fingerprint import code_digest; from tests.robots import tiny; "
        "print(code_digest(tiny.make))"
    )
    printed = subprocess.check_output([sys.executable, "-c", script], cwd=Path(__file__).parents[2])
    assert printed.decode().strip() == code_digest(tiny.make)


def test_arguments_are_literals_or_else_text(robot):
    made = load_object(with_arguments(f"{robot}:make(a=1)", ["b=0.5", "c=../x, y", "d=(1, 2)"]))
    assert made.keywords == {"a": 1, "b": 0.5, "c": "../x, y", "d": (1, 2)}


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--robot-arg", "delay=1"], "Name its function with --robot"),
        (["--robot", "{}:make", "--robot-arg", "delay"], "NAME=VALUE"),
        (["--robot", "{}:make(open('x'))"], "Write the arguments"),
        (["--robot", "{}:make", "--robot-arg", "lag=1", "--sim", "mujoco"], "'lag'"),
    ],
)
def test_a_bad_argument_gets_one_line(robot, flags, message, tmp_path, capsys):
    assert main(["run", "--out", str(tmp_path / "out"), *(f.format(robot) for f in flags)]) == 2
    [line] = capsys.readouterr().err.splitlines()
    assert message in line
