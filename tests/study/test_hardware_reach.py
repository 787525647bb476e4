"""A run's hardware reaches all that walks, and bad hardware is refused at once."""

import numpy as np
import pytest

import bipedjax as bj
from bipedjax.cli import main
from bipedjax.study import batch, runner

pytestmark = pytest.mark.timeout(300)


@pytest.mark.parametrize(
    "command", ["run", "certify", "throughput", "limits", "tune", "calibrate --delta 0.5 T4 T5"]
)
@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--vary.delay 0 0.0001", "cannot resolve"),
        ("--vary.delay 0.01 0.005", "MIN and then MAX"),
        ("--hardware typical --sim lipm", "The pendulum has no hardware"),
    ],
)
def test_bad_hardware_gets_one_line_before_any_survey(
    command, flags, message, capsys, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("bipedjax.study.scene.Scene.__init__", lambda *_, **__: pytest.fail("late"))
    monkeypatch.setattr("bipedjax.cli.session.start_first_worker", lambda _: None)
    assert main([*command.split(), *flags.split()]) == 2
    [line] = capsys.readouterr().err.splitlines()
    assert message in line and not list(tmp_path.iterdir())


def test_the_courses_of_limits_are_walked_with_the_hardware_and_the_push(walked, monkeypatch):
    fake, seen = runner.walk_chunk, []

    def walk(job, first, stop, report):
        seen.append(batch._trials(job, range(first, stop)).conditions)
        return fake(job, first, stop, report)

    monkeypatch.setattr(runner, "walk_chunk", walk)
    vary = bj.VariationConfig(push=40, push_time=2, push_direction=90, delay=(0.005, 0.01))
    config = bj.Config(sim="mujoco", hardware="typical", vary=vary)
    bj.measure_limits(None, config, features=["ledge"], trials=4, rounds=1)
    [conditions] = seen
    delays = conditions.body.delay
    assert len(set(delays)) == 4 and delays.min() >= 0.005 and delays.max() <= 0.01
    assert conditions.sensors.tilt.all() and (conditions.push_time == 2).all()
    np.testing.assert_allclose(conditions.push_direction - conditions.heading, np.pi / 2, 1e-5)
