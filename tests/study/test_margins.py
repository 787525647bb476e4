"""Margins, with a fake walker that fails as each test says."""

import csv
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import bipedjax as bj
from bipedjax.cli import main
from bipedjax.report.margins import margin_notes, margin_remarks, margin_rows
from bipedjax.sim.records import Ending
from bipedjax.study import batch, runner
from bipedjax.study.ladders import LADDERS, choose_ladders
from bipedjax.study.margins import Margin, Margins, Rung

pytestmark = pytest.mark.timeout(300)


@pytest.fixture
def falling(walked, monkeypatch):
    """Makes the trials fall whose conditions pass a test, and lists each chunk's conditions."""

    def install(falls):
        def walk(job, first, stop, report):
            seen.append(conditions := batch._trials(job, range(first, stop)).conditions)
            ending = np.where(falls(conditions), Ending.FELL, Ending.REACHED)
            return fake(job, first, stop, report) | {"ending": ending}

        monkeypatch.setattr(runner, "walk_chunk", walk)
        return (seen := [])

    fake = runner.walk_chunk
    return install


def pushed(*counts, trials=32):
    ladder = LADDERS["push"]
    rungs = [Rung(*pair, trials) for pair in zip((None, *ladder.levels), counts, strict=False)]
    faults = {"push": Margin.of(ladder, rungs, 0.9)}
    return Margins(bj.Config(), 0.9, "a robot", False, rungs[0], faults)


@pytest.mark.parametrize(
    ("counts", "row"),
    [
        ((32, 32, 32, 3), ("100 N", "200 N (3/32)", "")),
        ((32, 32, 32), ("100 N, all that was tried", "", "")),
        ((32, 0, 32, 0, 29), ("its own", "50 N (0/32)", "Passes again at 100 N, 300 N.")),
        ((32, 32, 29, 32, 0), ("200 N", "300 N (0/32)", "Too few trials to confirm beyond 50 N.")),
        ((32, 32, 28), ("50 N", "100 N (28/32)", "Too few trials to rule out 100 N.")),
        ((10, 32), ("nothing", "its own (10/32)", "Passes again at 50 N.")),
    ],
)
def test_the_margin_ends_before_the_first_level_that_falls_short(counts, row):
    *cells, remark = row
    assert margin_rows(pushed(*counts)) == [("Push", "0 N", *cells)]
    assert margin_remarks(pushed(*counts)) == [f"Push: {remark}"] * bool(remark)


def test_the_fewest_trials_that_could_confirm_a_level_are_named():
    assert "--trials 29" in margin_notes(pushed(28, 28, trials=28))[-1]  # 0.9 ** 29 < 0.05
    assert pushed(29, 29, trials=29).faults["push"].confirmed.level == 50


def test_a_ladder_adds_one_fault_to_the_runs_hardware_and_takes_nothing_from_it():
    config = bj.Config(hardware="harsh", vary=bj.VariationConfig(fix_height=0.08))
    ladders = choose_ladders(config, timestep=0.005)
    assert ladders["com"].levels[0] > 0.03 and ladders["delay"].levels[0] == 0.005
    vary = bj.VariationConfig(fix_across=0.1, fix_height=0.08, fix_yaw=2.5)
    assert ladders["fix-error"].at(config, 0.1) == replace(config, vary=vary)
    assert choose_ladders(config, ["strength"], [0.5, 0.7])["strength"].levels == (0.7, 0.5)


def test_the_command_finds_a_collapse_at_one_delay_on_the_same_trials(
    small, falling, tmp_path, capsys
):
    seen = falling(lambda conditions: conditions.body.delay == np.float32(0.005))
    bj.save_config(replace(small, sim="mjx", hardware="typical", trials=32), tmp_path / "c.toml")
    flags = f"--workers 0 --faults delay --levels 0.0025 0.005 0.01 --out {tmp_path}"
    command = ["margins", "--config", str(tmp_path / "c.toml"), *flags.split()]
    assert main(command) == 0
    assert "for a robot with typical hardware" in capsys.readouterr().out
    rows = list(csv.DictReader((tmp_path / "margins.csv").read_text().splitlines()))
    assert [(row["level"], row["count"]) for row in rows] == [
        ("", "32"),
        ("0.0025", "32"),
        ("0.005", "0"),
        ("0.01", "32"),
    ]
    assert rows[2]["flags"] == "--vary.delay 0.005 0.005"
    assert stats.binom.cdf(0, 32, float(rows[2]["high"])) == pytest.approx(0.05, abs=1e-4)
    for other in seen[1:]:
        assert np.array_equal(other.position, seen[0].position)
        assert np.array_equal(other.body.link_masses, seen[0].body.link_masses)
    assert (tmp_path / "margins.png").exists() and main(command) == 2


def test_it_calibrates_once_and_resumes(small, falling, walked, tmp_path):
    def interrupted(conditions):
        if conditions.push[0] == 200:
            raise KeyboardInterrupt
        return conditions.push > 50

    config = replace(small, method="calibrated", trials=4)
    falling(interrupted)
    with pytest.raises(KeyboardInterrupt):
        bj.margins(config, tmp_path, faults=["push"])
    falling(lambda conditions: conditions.push > 50)
    result = bj.margins(config, tmp_path, faults=["push"])
    assert [stream for stream, _ in walked] == ["PILOT", "CALIBRATION", *["RUN"] * 6]
    assert result.calibrated and result.faults["push"].borne.level == 50
    assert sorted(path.name for path in tmp_path.iterdir()) == ["margins.csv", "margins.toml"]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--rate 90", "use 0.9"),
        ("--levels 1", "one fault"),
        ("--faults delay --levels 0.0001", "cannot resolve"),
        ("--faults link-mass --levels 2", "below 1"),
        ("--sim lipm --faults delay", "The pendulum has no hardware"),
    ],
)
def test_bad_input_gets_one_line_before_any_map(flags, message, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delattr("bipedjax.study.margins.prepare_scene")
    assert main(["margins", *flags.split()]) == 2
    [line] = capsys.readouterr().err.splitlines()
    assert message in line and not list(tmp_path.iterdir())
