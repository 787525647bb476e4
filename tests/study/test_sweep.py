"""Sweeps over the fake walker."""

import csv
from dataclasses import replace

import numpy as np
import pytest

import bipedjax as bj
from bipedjax.cli import main
from bipedjax.cli.sweep import parse_over
from bipedjax.errors import RefusalError
from bipedjax.io.plugins import Reference
from bipedjax.report.sweep import latex, sweep_figure
from bipedjax.sim.records import Ending
from bipedjax.study import runner, sweep


@pytest.fixture
def few(small, walked, monkeypatch):
    """A trial fails for every 10 N of push and 10% of mass, and the hardest cell is refused."""
    walk = runner.walk_chunk

    def walk_chunk(job, *arguments):
        failures = round(job.config.vary.push / 10 + job.config.vary.mass * 10)
        if failures == 3:
            raise RefusalError("=No safe route.")
        records = walk(job, *arguments)
        records["ending"][:failures] = Ending.STUCK
        return records

    monkeypatch.setattr(runner, "walk_chunk", walk_chunk)
    return replace(small, trials=4)


def test_the_command_tabulates_each_cell_and_resumes(few, walked, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    bj.save_config(few, "c.toml")
    command = ["sweep", "--config", "c.toml", "--over", "vary.push=0,10,20", "--out", "out"]
    command += ["--over", "vary.mass=0,0.1"]

    def interrupted(config, *arguments, **options):
        if len(walked) == 2:
            raise KeyboardInterrupt
        return bj.run(config, *arguments, **options)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sweep, "run", interrupted)
        assert main(command) == 130
    assert main(command) == 0 and len(walked) == 5
    with open("out/sweep.csv", newline="") as file:
        rows = list(csv.DictReader(file))
    assert [row["successes"] for row in rows] == ["4", "3", "3", "2", "2", ""]
    assert (rows[5]["status"], rows[5]["reason"]) == ("refused", "'=No safe route.")
    assert float(rows[0]["succeeded_low"]) == pytest.approx(0.025**0.25)
    assert bj.load_result(f"out/{rows[3]['folder']}").config.vary.push == 10
    assert r"10.0 & 0.1 & 50.0\% (6.7\% to 93.3\%)" in (tmp_path / "out/sweep.tex").read_text()
    assert (tmp_path / "out/sweep.png").exists()


def test_more_values_extend_a_sweep_and_other_changes_lose_nothing(
    few, walked, tmp_path, monkeypatch
):
    bj.sweep(few, {"vary.push": [10]}, tmp_path)
    result = bj.sweep(few, {"vary.push": np.array([0.0, 10.0])}, tmp_path)
    assert len(walked) == 2 and result.table().succeeded.tolist() == [1, 0.75]
    table = (tmp_path / "sweep.csv").read_bytes()
    with pytest.raises(bj.InputError, match=r"vary\.push was swept over"):
        bj.sweep(few, {"vary.push": [0]}, tmp_path)
    with pytest.raises(bj.InputError, match="trials was 4 and is now 5"):
        bj.sweep(replace(few, trials=5), result.over, tmp_path)
    monkeypatch.setattr("bipedjax.study.experiment.controller_digest", lambda _: "edited")
    with pytest.raises(bj.InputError, match="the controller changed"):
        bj.sweep(few, result.over, tmp_path)
    assert (tmp_path / "sweep.csv").read_bytes() == table


def test_a_cell_that_cannot_run_is_a_row_and_its_text_is_escaped(few, tmp_path):
    result = bj.sweep(few, {"terrain": ["$a_b%.tif", "T4"], "vary.mass": [0, 0.1]}, tmp_path)
    assert result.columns["status"] == ["error", "error", "walked", "walked"]
    assert [run and run.config.vary.mass for run in result.results()] == [None, None, 0, 0.1]
    assert r"\$a\_b\%.tif & 0.0 & error & - & - & - \\" in latex(result)
    bars = sweep_figure(result).axes[0].containers
    assert [(each.get_label(), each[0].get_ydata()[1]) for each in bars] == [
        ("vary.mass=0.0", 1),
        ("vary.mass=0.1", 0.75),
    ]


@pytest.mark.parametrize(
    ("over", "message"),
    [
        ({}, "nothing to sweep"),
        ({"max_speed": [1]}, "Did you mean gait.max_speed"),
        ({"delta": [0.1, 2]}, "No cell with delta=2.0"),
        ({"delta": ["x"]}, "must be a number"),
        ({"delta": [0.1, 0.1]}, "twice"),
        ({"terrain": "T4"}, "a list of values"),
        ({"robot.delay": [1]}, "--robot"),
        ({"terrain": ["absent.tif"]}, "absent.tif"),
    ],
)
def test_a_bad_sweep_is_refused_before_anything_is_written(small, tmp_path, over, message):
    with pytest.raises(bj.InputError, match=message):
        bj.sweep(small, over, tmp_path / "out")
    assert not list(tmp_path.iterdir())


def test_a_robots_arguments_reach_its_function(small, tmp_path, monkeypatch):
    robots = []

    def refuse(config, out, robot, **options):
        robots.append(robot)
        raise RefusalError("No route.")

    monkeypatch.setattr(sweep, "run", refuse)
    (tmp_path / "mine.py").touch()
    over = {"robot.delay": [5, "5"]}
    bj.sweep(small, over, tmp_path, robot=f"{tmp_path / 'mine.py'}:make(gain=2)")
    bj.sweep(small, over, tmp_path, robot=dict)
    assert [Reference.parse(each).arguments for each in robots[:2]] == [
        {"gain": 2, "delay": delay} for delay in (5, "5")
    ]
    assert [each() for each in robots[2:]] == [{"delay": 5}, {"delay": "5"}]


def test_values_are_parted_by_commas_outside_brackets_and_quotes():
    pairs = "without=[],[tube,route]", "gait.max-speed=1, 0.5", "policy=a b.npz,'1,2',none"
    assert parse_over(pairs) == {
        "without": [[], ["tube", "route"]],
        "gait.max_speed": [1, 0.5],
        "policy": ["a b.npz", "1,2", None],
    }
