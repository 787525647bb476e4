import json
from dataclasses import replace

import jax
import numpy as np
import pytest

import bipedjax as bj
from bipedjax.io.storage import plain
from bipedjax.study import runner


def test_the_summary_can_be_recomputed_from_the_records(small_run):
    stored = json.loads((small_run.directory / "summary.json").read_text())
    with np.load(small_run.directory / "trials.npz") as archive:
        records = dict(archive)
    recomputed = plain(bj.summarise(records))
    assert recomputed == {key: stored[key] for key in recomputed}

    endings = ("reached", "fell", "stuck", "timed_out", "left_map", "diverged", "refused")
    assert sum(stored[key] for key in endings) == stored["trials"] == 70
    assert stored["reached"] >= 65
    assert stored["conditional_invariance"] == 1
    assert stored["compile_s"] > 0 and stored["run_s"] > 0
    assert bj.load_config(small_run.directory / "run.toml") == small_run.config


def test_coverage_agrees_with_the_stored_ground_and_map(small_run):
    footholds, scene = small_run.records["footholds"], small_run.scene
    trial, step = np.nonzero(np.isfinite(footholds[..., 0]))
    places = scene.frame.to_local(footholds[trial, step])[:, :2]
    errors = jax.vmap(scene.ground.height)(places) - scene.terrain_map.mean.at(places)
    covered = np.abs(errors) <= small_run.records["threshold"][trial]
    assert covered.mean() == pytest.approx(small_run.summary["coverage"], abs=2e-3)
    assert (step < small_run.records["steps"][trial]).all()


def test_a_trial_does_not_depend_on_how_many_others_there_are(small, small_run):
    few = bj.run(replace(small, trials=3))
    steps = few.records["footholds"].shape[1]
    assert np.array_equal(
        few.records["footholds"], small_run.records["footholds"][:3, :steps], equal_nan=True
    )


def test_new_numbers_compile_nothing(small, small_run):
    ends = {"start": (1.0, 1.0), "goal": (4.0, 4.0)}
    before = bj.run(replace(small, trials=2, **ends))
    bj.make_setup(small, small_run.scene.terrain_map)  # the run's metric may have been cached
    compiled = []

    def listen(event, seconds, **details):
        if event.endswith("backend_compile_duration"):
            compiled.append(details)

    weights = replace(small.mpc, slope_weight=2 * small.mpc.slope_weight)
    changed = replace(small, delta=0.1, seed=5, trials=9, mpc=weights, start=(1, 1), goal=(5, 2))
    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        after = bj.run(changed)
        assert compiled == []
        jax.jit(lambda x: x + 1)(np.float32(0))
        assert len(compiled) == 1  # the listener does hear a compilation
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert after.summary["threshold"] > before.summary["threshold"]


def test_a_trial_that_was_not_traced_can_be_walked_again(small_run):
    assert sorted(small_run.traces) == [0, 1, 2, 3]
    trace, _ = bj.rerun(small_run, 66)
    steps = small_run.records["steps"][66]
    peaks = np.abs(trace["torque"]).max(axis=1)
    assert peaks == pytest.approx(small_run.records["torque_peak"][66, :steps], abs=1e-3)


def test_the_stages_give_what_run_gives(small, small_run):
    site = bj.load_site("T4")
    survey = bj.survey(site, small.mapping)
    terrain_map = small_run.scene.terrain_map
    tube = bj.design_tube(terrain_map, small)
    result = bj.simulate(site, survey, terrain_map, tube, small)
    assert bj.summarise(result.records)["ane"] == small_run.summary["ane"]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"delta": 0.001}, "at least 999 calibration points"),
        ({"start": (-1, 3)}, "start .* is off the map"),
        ({"goal": (3, 6.5)}, "goal .* is off the map"),
        ({"terrain": "absent.tif"}, "absent.tif"),
        ({"gait": bj.GaitConfig(max_step_height=0.005)}, "No step is safe"),
        ({"sim": "mujoco", "model": "absent.xml"}, "does not exist"),
        ({"sim": "mjx", "model": "digit.xml"}, "--sim mujoco"),
        ({"sim": "mujoco", "policy": "weights.npz"}, "--robot"),
    ],
)
def test_bad_input_is_refused_before_the_loop_compiles(
    small, changes, message, tmp_path, monkeypatch
):
    monkeypatch.setattr(runner.Runner, "_compile", lambda *_: pytest.fail("compiled"))
    with pytest.raises(bj.InputError, match=message):
        bj.run(replace(small, **{"sim": "mjx"} | changes), tmp_path / "out", workers=0)
    assert not (tmp_path / "out").exists()


def test_every_public_name_exists():
    assert all(getattr(bj, name).__name__.split(".")[-1] == name for name in bj.__all__)


def test_no_route_refuses_given_ends_and_counts_drawn_ones(small):
    # A ring of ground that is missing cuts one corner off from the other three.
    x, y = np.meshgrid(*[np.linspace(0, 6, 61)] * 2)
    site = bj.site_from_heights(np.where(abs(np.hypot(x, y) - 2.6) < 0.5, np.nan, 0.0), 6.0)
    terrain_map = bj.map_from_heights(np.zeros((129, 129)), site.extent, known=site.known)
    config = replace(small, method="calibrated", without=("tube", "intervals"), trials=8)
    stages = (site, bj.survey(site), terrain_map, None)
    with pytest.raises(bj.InputError, match=r"No safe route.*holes"):
        bj.simulate(*stages, replace(config, start=(1, 1), goal=(5, 5)))
    summary = bj.simulate(*stages, replace(config, goal=(1, 1))).summary
    assert summary["refused"] == summary["trials"] and summary["coverage"] is None
    assert "8 of 8 trials were refused" in summary["notes"][-1] and "holes" in summary["notes"][-1]
    with pytest.raises(bj.InputError, match=r"pilot trials has a route.*holes"):
        bj.simulate(*stages, replace(config, goal=(1, 1), without=()))


@pytest.mark.slow
def test_the_first_order_solver_walks_where_newtons_does(small, small_run):
    result = bj.run(replace(small, mpc=bj.MpcConfig(solver="gradient")))
    assert result.summary["reached"] == small_run.summary["reached"]
    early = [walked.records["foothold"][:, 1:20] for walked in (result, small_run)]
    assert 0 < np.median(np.linalg.norm(early[0] - early[1], axis=-1)) < 0.01
