"""trials.csv and the DataFrames, on faults planted in the fake walker's records."""

import csv
import sys
from dataclasses import replace

import numpy as np
import pandas
import pytest

import bipedjax as bj
from bipedjax.io.tables import write_csv
from bipedjax.sim.records import Ending
from bipedjax.study import runner
from bipedjax.study.tables import step_columns, trial_columns
from bipedjax.terrain.site import Frame

FEET = Frame((500_000.0, 4_100_000.0, 120.0), (0.3048,) * 3, ("foot", "foot"))


@pytest.fixture
def planted(small, walked, monkeypatch, tmp_path):
    walk = runner.walk_chunk

    def with_faults(job, first, stop, report):
        records = walk(job, first, stop, report)
        records["drawn_delay"] = records["index"] / 1000
        records["drawn_com"] = records["index"][:, None] + np.array([0.25, 0.5, 0.75])
        if first == 0:
            records["in_hole"][1, 1], records["foothold"][1, 1] = True, (3.048, 6.096, 0)
            records["centre"], records["error_momentum"][:] = records["true_height"], 0
            records["height_change"][1, 2] = 0.5
            records["ending"][1:5] = Ending.FELL, Ending.FELL, Ending.DIVERGED, Ending.STUCK
            records["fell"][1:4, 3] = True
            records["com"][2, 3] = records["com"][3, 2] = 0.3048, 0.6096
            records["com"][3, 3] = np.nan
            records["active"][4, 2:] = records["landed"][4, 2:] = False
        return records

    monkeypatch.setattr(runner, "walk_chunk", with_faults)
    return bj.run(small, tmp_path)


def test_the_first_fault_is_named_and_placed_in_the_files_coordinates(planted):
    table = pandas.DataFrame(trial_columns(planted.records, FEET))[:5]
    assert table.ending.tolist() == ["reached", "fell", "fell", "diverged", "stuck"]
    assert table.first_fault.tolist() == ["", "hole_landing", "fall", "divergence", ""]
    assert table.fault_step.tolist() == [-1, 1, 3, 3, -1]
    assert table.succeeded.tolist() == [True, False, False, False, False]
    assert table.time_s.tolist() == [1.6, 1.6, 1.6, 1.6, 0.8]
    places = table[["fault_x", "fault_y"]].to_numpy() - FEET.origin[:2]
    np.testing.assert_allclose(places, [[np.nan] * 2, [10, 20], [1, 2], [1, 2], [np.nan] * 2])
    assert table.cause[[0, 1]].tolist() == ["", "hole"] and table.onset_step[0] == -1
    assert (table.onset_x[1], table.onset_y[1]) == (500_010, 4_100_020)
    steps = pandas.DataFrame(step_columns(planted.records, FEET))
    assert len(steps) == 70 * 4 - 2
    [hole] = steps[steps.hole_landing].itertuples()
    assert (hole.trial, hole.step, hole.foothold_x, hole.foothold_z) == (1, 1, 500_010, 120)


def test_the_file_holds_the_table_of_every_chunk_with_the_draws(planted):
    stored = pandas.read_csv(planted.directory / "trials.csv")
    stored = stored.fillna(dict.fromkeys(("first_fault", "cause", "evidence"), ""))
    pandas.testing.assert_frame_equal(stored, planted.trials_table(), check_dtype=False)
    assert stored.trial.tolist() == list(range(70)) and stored.succeeded.sum() == 66
    assert (stored.drawn_delay[69], stored.drawn_com_2[69]) == (0.069, 69.75)


def test_the_tables_of_real_walks_give_the_summarys_figures(small_run):
    trials, steps, summary = small_run.trials_table(), small_run.steps_table(), small_run.summary
    assert trials.succeeded.sum() == summary["succeeded"] > 0
    arrived = trials[trials.ending == "reached"]
    assert arrived.time_s.mean() == pytest.approx(summary["sim_time_mean"])
    assert np.hypot(arrived.end_x - arrived.goal_x, arrived.end_y - arrived.goal_y).max() < 0.5
    ane = steps[~steps.standing].groupby("trial").error.mean()
    np.testing.assert_allclose(trials.ane[ane.index], ane, rtol=1e-5)
    assert steps.groupby("trial").phase.first().eq("stand").all()


def test_a_robot_without_a_tube_has_no_figures_of_one(planted):
    steered = replace(planted, summary=planted.summary | {"robot": {"takes": "velocity"}})
    assert {"ane", "certified"} <= set(planted.trials_table()) - set(steered.trials_table())


def test_a_missing_pandas_is_named(planted, monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(bj.InputError, match=r"bipedjax\[tables\]"):
        planted.steps_table()


def test_text_is_no_formula_and_numbers_stay_numbers(tmp_path):
    write_csv(tmp_path / "t.csv", [{"name": ["=1+1", "-a,\nb"], "value": [-0.5, np.nan]}])
    with (tmp_path / "t.csv").open(newline="") as file:
        assert list(csv.reader(file)) == [["name", "value"], ["'=1+1", "-0.5"], ["'-a,\nb", ""]]
