"""Whole runs in CPU kernels, against the same runs in XLA."""

from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
import pytest

import bipedjax as bj
from bipedjax.kernels import batches
from bipedjax.runtime import kernels, programs
from bipedjax.sim import Ending
from bipedjax.study import batch
from tests.robots import tiny


@pytest.fixture
def job(small, small_run):
    return batch.make_job(small, small_run.scene, small_run.setup)


def walk(job, first=0, stop=70):
    return batch.walk_chunk(job, first, stop, lambda _: None)


def test_xla_walks_as_the_kernels_do_and_the_summary_names_each(small, small_run):
    theirs = bj.run(small, backend="xla")
    assert theirs.summary["backend"] == "xla" and "kernels (" in small_run.summary["backend"]
    assert np.array_equal(theirs.records["steps"], small_run.records["steps"])
    for name in ("foothold", "error", "half_width"):
        np.testing.assert_allclose(theirs.records[name], small_run.records[name], atol=2e-3)


def test_a_trial_is_the_same_in_any_lane_and_a_nan_ends_no_other(job, monkeypatch):
    whole, draw = walk(job), batch.draw_trials

    def spoiled(*arguments):
        trials = draw(*arguments)
        trials.conditions.velocity[1::3] = np.nan
        return trials

    monkeypatch.setattr(batch, "draw_trials", spoiled)
    part, sound = walk(job, 5, 16), np.arange(11) % 3 != 1
    assert set(part["ending"][~sound]) == {Ending.DIVERGED} and part["steps"][~sound].max() == 1
    for name in ("foothold", "com", "tube_peak"):
        ours = part[name][sound]
        np.testing.assert_array_equal(ours, whole[name][5:16][sound, : ours.shape[1]])


def test_a_new_process_loads_its_kernels_and_makes_a_damaged_one_again(job, monkeypatch, tmp_path):
    built, build = [], kernels.build
    monkeypatch.setattr(programs, "cache_dir", lambda _: tmp_path)
    monkeypatch.setattr(kernels, "build", lambda r: built.append(r.function.__name__) or build(r))

    def as_a_new_process():
        built.clear()
        monkeypatch.setattr(batches, "_kernels", {})
        return walk(job, 0, 3)["foothold"]

    first = as_a_new_process()
    assert len(built) == len(set(built)) == len(list(tmp_path.glob("*.npz"))) > 0
    smallest = min(tmp_path.glob("*.npz"), key=lambda path: path.stat().st_size)
    for damage, expected in ((b"", 0), (b"half", 1)):
        smallest.write_bytes(damage or smallest.read_bytes())
        np.testing.assert_array_equal(as_a_new_process(), first)
        assert len(built) == expected


@pytest.mark.slow
def test_a_term_that_no_kernel_can_run_falls_back_to_xla_with_a_note(small):
    term = bj.mpc.Cost(lambda step: 1e-3 * jax.scipy.special.gammaln(2 + step.speed))
    summary = bj.run(replace(small, trials=3), terms=[term]).summary
    assert summary["backend"] == "xla" and summary["reached"] == 3
    assert any("the primitive" in note and "gamma" in note for note in summary["notes"])


@pytest.mark.slow
def test_a_users_robot_walks_in_kernels_as_in_the_c_engine(tmp_path):
    config = bj.Config(
        "T4",
        relief=0.01,
        start=(2, 3),
        goal=(3, 3),
        trials=3,
        without=("tube", "intervals"),
        mapping=bj.SurveyConfig(kernel="rbf"),
        model=tiny.write_model(tmp_path),
    )
    robot = f"{Path(tiny.__file__)}:make"
    ours, theirs = (
        bj.run(replace(config, sim=s), robot=robot, workers=0) for s in ("mjx", "mujoco")
    )
    assert "kernels" in ours.summary["backend"] and ours.summary["succeeded"] == 3
    np.testing.assert_allclose(ours.records["com"][:, :6], theirs.records["com"][:, :6], atol=0.02)
    for result in (ours, theirs):
        np.testing.assert_array_equal(
            result.records["last_poses"][1], result.traces[1]["pose"][-8:]
        )
