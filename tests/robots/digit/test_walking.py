"""Digit walks. Almost every run is on T4, so that each engine is compiled once."""

import re
import subprocess
import sys
from dataclasses import replace

import jax
import numpy as np
import pytest
from scipy import ndimage

from bipedjax import (
    Config,
    MpcConfig,
    VariationConfig,
    load_result,
    load_site,
    map_from_heights,
    run,
    simulate,
    survey,
)
from bipedjax.config import GaitConfig
from bipedjax.navigation.assembly import make_setup
from bipedjax.robots.digit.model import digit_spec
from bipedjax.robots.digit.plant import MjxPlant
from bipedjax.robots.digit.whole_body import PEAK_TORQUES
from bipedjax.robots.engines.mujoco import WalkerInMujoco
from bipedjax.sim.records import Ending
from bipedjax.sim.scan import rollout
from bipedjax.study.draws import Stream, draw_trials, population
from bipedjax.study.scene import prepare_scene
from experiments import paper
from experiments.cells import quick_study

pytestmark = [pytest.mark.timeout(900), pytest.mark.slow]
CELLS = {(cell.group, cell.label): cell for cell in quick_study()}
PAPER = CELLS["mjx", "paper"].config
ANKLE = replace(PAPER, method="calibrated", without=("tube", "intervals"))
IN_C = replace(ANKLE, sim="mujoco")


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    out = tmp_path_factory.mktemp("study")
    paper.main(out, quick=True)
    return out / "quick"


def first_run(study, *key):
    return min((study / CELLS[key].folder / "cells").iterdir())


@pytest.fixture(scope="module")
def result(study):
    return lambda *key: load_result(first_run(study, *key))


def test_the_quick_study_writes_its_tables_and_figures_and_resumes(study):
    def written():
        return "".join(path.read_text("utf-8") for path in sorted(study.glob("*.csv")))

    tables = written()
    assert all(f"\nT4,{label}," in tables for _, label in CELLS if label != "0.3")
    assert (study / "terrains.png").stat().st_size > 20_000
    kept, lost = (first_run(study, "lipm", name) for name in ("paper", "baseline"))
    before = (kept / "summary.json").stat().st_mtime_ns
    lost.rename(study / "moved")
    paper.main(study.parent, quick=True)
    assert (kept / "summary.json").stat().st_mtime_ns == before
    assert written() == tables


@pytest.mark.parametrize("method", ["paper", "calibrated"])
def test_digit_walks_to_its_goals_in_mjx(result, method):
    walked = result("mjx", method)
    assert walked.summary["reached"] == walked.summary["trials"]
    assert walked.summary["steps_mean"] > 25
    assert walked.summary["ane"] < 0.031
    records = walked.records
    gap = (records["foothold"][..., 2] - records["true_height"])[records["landed"]]
    assert np.median(np.abs(gap)) < 0.01


@pytest.mark.parametrize("method", ["paper", "no-torque", "calibrated"])
def test_the_engines_agree(result, method):
    first, second = result("mjx", method), result("mujoco", method)
    assert first.summary["ane"] == pytest.approx(second.summary["ane"], rel=0.15)
    early = [walked.records["foothold"][:, 1:6] for walked in (first, second)]
    np.testing.assert_allclose(*early, atol=0.03)


def test_the_torque_law_improves_tracking(result):
    assert result("mjx", "paper").summary["ane"] < 0.85 * result("mjx", "no-torque").summary["ane"]


def test_a_trial_walks_alone_as_it_does_in_a_batch(result):
    alone, batch = run(replace(PAPER, trials=1)).records, result("mjx", "paper").records
    steps = alone["steps"][0]
    assert steps == batch["steps"][0]
    np.testing.assert_allclose(alone["foothold"][0], batch["foothold"][0, :steps], atol=5e-3)


DEADLOCK = """
import os
if hasattr(os, "sched_setaffinity"):  # each process of the tests is pinned, and one core cannot
    os.sched_setaffinity(0, range(os.cpu_count()))
import jax, numpy as np
import bipedjax as bj
from bipedjax.robots.digit.model import digit_model

simulator, ground = bj.MjxPlant().simulator, bj.terrain.Ground(np.zeros((2, 2)), np.ones(2))

def fall(conditions):
    state = simulator.start(jax.numpy.array(digit_model().qpos0).at[2].set(2), conditions.velocity)
    step = lambda _, state: simulator.step(ground, conditions, state, np.zeros(12), np.zeros(6))
    return jax.lax.fori_loop(0, 100, step, state).readout.qpos[2]

print(jax.jit(jax.vmap(fall))(bj.sim.make_trials(np.zeros((128, 2)), (1, 1)).conditions).max())
"""


@pytest.mark.long
def test_128_digits_do_not_deadlock_xlas_threads():
    height = subprocess.check_output([sys.executable, "-c", DEADLOCK], timeout=240)
    assert float(height) == pytest.approx(2 - 9.81 * 0.25**2 / 2, abs=0.05)


def test_digit_walks_on_its_estimate_at_every_delay_and_knows_how_wrong_that_is():
    late = VariationConfig(delay=(0, 0.015))
    result = run(replace(ANKLE, trials=32, hardware="typical", vary=late))
    records, active = result.records, result.records["active"]
    assert result.summary["succeeded"] >= 31 and result.summary["ane"] < 0.03
    assert np.sum(np.abs(records["drawn_delay"] - 0.005) < 0.001) >= 2
    ratios = (records["estimate_error"] / records["estimate_std"])[active]
    np.testing.assert_allclose(np.sqrt(np.mean(ratios**2, 0)), 1, atol=0.4)


def test_pushes_fell_some_trials_and_leave_the_others_alone():
    summary = run(replace(ANKLE, trials=16, vary=VariationConfig(push=450))).summary
    assert summary["fell"] > 0
    assert summary["reached"] > 0


def test_the_heels_stay_apart_when_a_sharp_first_turn_pivots_the_stance_foot():
    restless = MpcConfig(heading_weight=14, turn_weight=0.06, speed_weight=0.2)
    records = run(replace(ANKLE, trials=32, mpc=restless)).records
    assert np.sum(np.diff(records["heading"][:, 1:3]) < -0.2) >= 4
    assert np.min(records["leg_clearance"][:, 1]) > 0.02


def prepared(config):
    scene = prepare_scene(config)
    setup = make_setup(config, scene.terrain_map)
    draws = draw_trials(population(scene, config), 0, Stream.RUN, range(16))
    return setup, scene.ground, draws


@pytest.mark.parametrize("external", [False, True])
def test_only_the_papers_flywheel_acts_from_outside(monkeypatch, external):
    """The engine's own inputs, before every step of it."""
    wrenches, torques, advance = [], [], WalkerInMujoco._advance

    def watched(plant, state, steps):
        assert not state.engine.qfrc_applied.any()
        wrenches.append(state.engine.xfrc_applied.copy())
        torques.append(state.engine.ctrl.copy())
        advance(plant, state, steps)

    monkeypatch.setattr(WalkerInMujoco, "_advance", watched)
    config = replace(IN_C, method="paper", without=()) if external else IN_C
    records = run(replace(config, start=(3, 3), goal=(4, 3)), workers=0).records
    assert np.nanmax(records["torque_peak"]) > 5
    wrenches = np.array(wrenches)
    assert np.linalg.norm(wrenches[..., 1, 3:5], axis=-1).max() <= 40.01 * external
    assert wrenches[..., 1, 3:5].any() == external
    wrenches[..., 1, 3:5] = 0
    assert not wrenches.any()
    assert np.all(np.abs(torques) <= np.tile(PEAK_TORQUES, 2) + 1e-4)


def test_the_batch_loop_exports_for_cuda_with_no_host_callback_and_no_float64():
    setup, ground, trials = prepared(Config(terrain="T4", seed=PAPER.seed))
    leaves, tree = jax.tree.flatten((MjxPlant(), setup, ground, trials))
    walk = jax.jit(lambda *leaves: jax.tree.leaves(rollout(*tree.unflatten(leaves), 8)))
    text = jax.export.export(walk, platforms=["cuda"])(*leaves).mlir_module()
    targets = set(re.findall(r"custom_call @(\w+)", text))
    assert any("cusolver" in target for target in targets)
    assert not [target for target in targets if "callback" in target]
    assert not re.search(r"[<x]f64>", text)


@pytest.mark.parametrize("sim", ["mujoco", pytest.param("mjx", marks=pytest.mark.long)])
def test_timed_steps_take_their_own_time_in_the_physics(sim):
    """A lane that ran through its idle periods, or idled too long, would not track its steps."""
    gait = GaitConfig(step_times=(0.3, 0.5))
    vary = VariationConfig(push=60, push_time=2.1, push_direction=0)
    ends = {"start": (0.4, 2.5), "goal": (2.2, 2.5)}
    result = run(
        replace(ANKLE, terrain="stones-1", sim=sim, trials=2, gait=gait, vary=vary, **ends)
    )
    records = result.records
    assert result.summary["succeeded"] == 2 and result.summary["ane"] < 0.04
    for durations, pushes in zip(records["duration"], records["push"], strict=True):
        assert np.nanmax(np.abs(durations - 0.4)) > 0.02
        assert np.nansum(pushes) == pytest.approx(6 / gait.mass, rel=0.02)
        first = np.flatnonzero(pushes > 1e-3)[0]
        assert durations[:first].sum() <= 2.1 + 1e-4 < durations[: first + 1].sum()


def test_the_controller_walks_a_model_with_rods_and_free_arms(tmp_path):
    path = tmp_path / "digit.xml"
    path.write_text(digit_spec(full=True).to_xml())
    assert run(replace(IN_C, model=str(path), trials=2)).summary["reached"] == 2


def test_the_controller_walks_the_reference_model(reference_path):
    summary = run(replace(IN_C, model=reference_path, trials=2, start=(2, 2), goal=(4, 3))).summary
    assert summary["reached"] == 2
    assert summary["ane"] < 0.031


def test_digit_goes_round_a_slope_that_it_slides_back_from():
    """This survey flattens a face of gradient 0.64, which lies across the way."""
    config = replace(ANKLE, terrain="T1", seed=1000, start=(3.7, 16.9), goal=(1.5, 19.3))
    records = run(replace(config, trials=32)).records
    slid = np.nanmax(records["error"], 1) > 0.2
    assert slid.sum() >= 8
    assert np.mean(records["ending"][slid] == Ending.REACHED) > 0.8


@pytest.mark.parametrize("name", ["stairs-4", "stairs-4-back"])
def test_digit_takes_stairs_with_no_fault(name):
    site = load_site(name)
    heights = ndimage.gaussian_filter(np.asarray(site.ground.heights), 0.6)
    stages = site, survey(site), map_from_heights(heights, site.extent, 0.003), None
    result = simulate(*stages, replace(ANKLE, trials=4))
    assert result.summary["reached"] == 4 and result.summary["succeeded"] >= 3
    assert np.nanmax(np.abs(result.records["height_change"])) > 0.16


@pytest.mark.long
def test_the_passivity_controller_arrives_and_tracks_less_closely_than_ours():
    short = replace(IN_C, trials=2, start=(2, 3), goal=(3.5, 3))
    ours, theirs = (
        run(each, workers=0).summary for each in (short, replace(short, controller="passivity"))
    )
    assert theirs["succeeded"] == 2 and 1.2 * ours["ane"] < theirs["ane"] < 0.05
