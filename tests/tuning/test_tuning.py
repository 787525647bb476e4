"""Tuning, in float64. All tests share one loss and one set of shapes, and so one compilation."""

import copy
import json
import shutil
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from bipedjax import mpc, run
from bipedjax.cli import main
from bipedjax.config import Config, GaitConfig, SurveyConfig
from bipedjax.errors import InputError
from bipedjax.io.configs import load_config
from bipedjax.lipm.gait import Gait
from bipedjax.mpc.export import export_terms
from bipedjax.navigation.assembly import make_setup
from bipedjax.runtime.progress import Observer
from bipedjax.study.scene import prepare_scene
from bipedjax.tube.metric import synthesise_metric
from bipedjax.tuning import objective
from bipedjax.tuning import tune as entry
from bipedjax.tuning.evaluator import open_evaluator
from bipedjax.tuning.objective import BatchElement, TimeAndEffort
from bipedjax.tuning.options import TuningConfig
from bipedjax.tuning.pendulum import PendulumProblem, Split
from bipedjax.tuning.problem import TuningProblem
from bipedjax.tuning.search import Found
from bipedjax.tuning.space import Space
from bipedjax.tuning.tunables import NAMES, to_config, with_delta
from bipedjax.tuning.tune import make_problem, tune
from bipedjax.tuning.verdict import conclude

pytestmark = [pytest.mark.timeout(900), pytest.mark.slow]

EASY = Config(terrain="T4", sim="lipm", mapping=SurveyConfig(kernel="rbf", seed=0))
TIGHT = replace(EASY, gait=GaitConfig(max_step_height=0.08))  # the height constraint binds
OPTIONS = {"curve": (0.5,), "batch": 4, "iterations": 6, "validation": 8, "report": 8}
HELD = OPTIONS | {"fixed": ("delta",)}  # which needs no sweep


class OwnLoss(eqx.Module):
    """The built-in loss, and a term that has no value once the goal weight passes `cap`."""

    cap: jax.Array

    def __call__(self, walks):
        return TimeAndEffort(0.05)(walks) + 1e-6 * jnp.sqrt(self.cap - walks.tunables.weights.goal)


def loss(cap=1e3):
    return OwnLoss(jnp.asarray(np.float64(cap)))


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64():
        yield


@pytest.fixture(scope="module")
def tuned(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tuned")
    with jax.enable_x64():
        return tune(EASY, folder, loss=loss(), **OPTIONS), folder


def pendulum(config, **parts):
    return PendulumProblem(make_problem(config, TuningConfig(**OPTIONS), loss(), **parts))


def lagrangian(problem, program, vectors, memory=1.0, change=lambda element: element):
    terrain = problem.terrains[0]
    drawn = terrain.draw(Split.DESCENT, 0, 4)
    elements = [change(BatchElement(vector, 1.0, *drawn)) for vector in vectors]
    return problem.call(program, terrain, elements, 1.0, False, memory)


@pytest.mark.parametrize("config", [EASY, TIGHT, replace(TIGHT, method="paper")])
def test_the_gradient_for_every_tunable_matches_finite_differences(config):
    problem = pendulum(config)
    start, step = problem.start, 1e-6
    gradient = lagrangian(problem, objective.gradients, [start, start])[1][0]
    shifts = step * np.eye(len(start))
    pairs = np.array(
        [lagrangian(problem, objective.values, [start + s, start - s])[0] for s in shifts]
    )
    differences = (pairs[:, 0] - pairs[:, 1]) / (2 * step)
    assert np.abs(differences).min() > 1e-5
    np.testing.assert_allclose(gradient, differences, rtol=1e-3)


def test_gradients_are_finite_at_rest_at_the_goal_and_on_flat_ground():
    problem = pendulum(EASY)
    terrain = problem.terrains[0]
    terrain.env = eqx.tree_at(
        lambda c: (c.ground.heights, c.setup.terrain_map.mean.coefficients),
        terrain.env,
        replace_fn=jnp.zeros_like,
    )

    def still(element):
        conditions, goals = element.trials.conditions, element.trials.goal.copy()
        goals[:2] = conditions.position[:2]
        conditions = replace(conditions, velocity=0 * conditions.velocity)
        return element._replace(trials=replace(element.trials, conditions=conditions, goal=goals))

    (_, terms), gradient = lagrangian(problem, objective.gradients, [problem.start] * 2, 0.8, still)
    assert np.all(terms.failed == 0)
    assert np.isfinite(gradient).all() and gradient[0, 1] < 0  # a keener goal weight saves time


def test_the_smooth_time_counts_a_detour():
    problem = pendulum(TIGHT)
    terrain, vectors = problem.terrains[0], [with_delta(problem.start, d) for d in (0.04, 0.4)]
    elements = [BatchElement(vector, 1.0, *terrain.draw(Split.DESCENT, 0, 4)) for vector in vectors]
    smooth, exact = (
        problem.call(objective.values, terrain, elements, 1.0, each, 1.0)[1].time
        for each in (False, True)
    )
    assert exact[0] > 1.08 * exact[1]
    np.testing.assert_allclose(smooth, exact, rtol=0.04)


def test_tuning_lowers_the_exact_objective_and_writes_a_config_that_certifies(tuned):
    result, folder = tuned
    assert result.met and result.stopped is None and result.gain > 0.1
    assert load_config(folder / "tuned.toml") == result.config
    with jax.enable_x64(False):
        setup = make_setup(result.config, prepare_scene(result.config).terrain_map)
    assert float(setup.metric.rate) == pytest.approx(result.config.tube.rate)
    stored = json.loads((folder / "tuning.json").read_text())
    assert [point["level"] for point in stored["curve"]] == [0.1, 0.5]
    assert stored["change"]["high"] < 0 and stored["sweep"]["chosen"] == result.config.delta
    # Exact times are whole steps of 0.4 s, which the stand-in's are not.
    steps = result.after.time * result.after.trials / 0.4
    assert steps == pytest.approx(round(steps), abs=1e-6)


def test_the_report_shares_no_calibration_point_with_the_descent():
    terrain = pendulum(EASY).terrains[0]
    seen, fresh = (terrain.draw(split, 0, 20)[0] for split in (Split.DESCENT, Split.REPORT))
    assert np.isin(fresh.residuals, seen.residuals).mean() < 0.01


def test_delta_cannot_go_below_what_the_survey_certifies():
    problem = pendulum(EASY)
    assert 1 / 211 < np.exp(problem.bounds[0][0]) < 1 / 210


class Interrupter(Observer):
    @contextmanager
    def stage(self, name, total=None):
        def progress(done):
            if done == 3 and "descending" in name:
                raise KeyboardInterrupt

        yield progress


def test_an_interrupted_tuning_resumes_to_the_same_result(tuned, tmp_path):
    with pytest.raises(KeyboardInterrupt):
        tune(EASY, tmp_path, loss=loss(), observer=Interrupter(), **OPTIONS)
    with pytest.raises(InputError, match=r"risk was 0\.1 and is now 0\.2"):
        tune(EASY, tmp_path, loss=loss(), risk=0.2, **OPTIONS)
    with pytest.raises(InputError, match="the loss changed"):
        tune(EASY, tmp_path, loss=loss(999), **OPTIONS)
    # It would be interrupted again if it repeated the third iteration.
    assert tune(EASY, tmp_path, loss=loss(), observer=Interrupter(), **OPTIONS) == tuned[0]
    with pytest.raises(InputError, match="--overwrite"):
        tune(EASY, tmp_path, loss=loss(), **OPTIONS)


@pytest.mark.parametrize("release", ["832fe00", "804d2af"])
def test_a_releases_checkpoint_resumes(release, tuned, tmp_path):
    path = tmp_path / "checkpoint.json"
    shutil.copy(Path(__file__).parents[1] / f"compatibility/{release}-checkpoint.json", path)
    walked = json.loads(path.read_text())["state"]["history"]
    result = tune(EASY, tmp_path, loss=loss(), observer=Interrupter(), **OPTIONS)
    assert result.history[:3] == walked and len(result.history) == 6
    assert result.gain == pytest.approx(tuned[0].gain, abs=0.05)
    # Our own descent takes the steps that that release took.
    np.testing.assert_allclose(tuned[0].history[2]["vector"], walked[2]["vector"], atol=0.01)


def test_a_loss_that_turns_nan_stops_tuning_and_keeps_the_best_so_far(tmp_path):
    result = tune(EASY, tmp_path, loss=loss(cap=1.7), **HELD)
    assert "The loss is nan at iteration" in result.stopped
    assert 1 < load_config(tmp_path / "tuned.toml").mpc.goal_weight < 1.7
    assert result.gain > 0 and result.config.delta == EASY.delta


def test_a_gradient_that_is_not_finite_is_named():
    result = tune(EASY, loss=loss(cap=1.0), **HELD)
    assert "gradient for goal_weight is not finite" in result.stopped
    assert result.config == EASY


@pytest.fixture(scope="module")
def plant(tmp_path_factory):
    with jax.enable_x64():
        problem = make_problem(EASY, TuningConfig(**OPTIONS), loss())
        with open_evaluator(problem, (), tmp_path_factory.mktemp("walks"), Observer()) as evaluator:
            yield problem, evaluator


def test_candidates_walk_as_run_walks_them(plant):
    """The second reuses the setup of the first."""
    problem, evaluator = plant
    space = Space(problem)
    moved = space.vector(space.point(problem.start) - space.spread * (np.arange(10) > 0))
    _, job = evaluator.prepare([problem.start, moved], problem.terrains[0], "")
    assert job.config.mpc != EASY.mpc and job.setup.metric.gain[1] < 500
    with jax.enable_x64(False):
        setup = run(replace(job.config, trials=4)).setup
    assert job.setup.planning.interval > 0
    ours, theirs = (replace(each, reported=None) for each in (job.setup, setup))
    for pair in zip(jax.tree.leaves(ours), jax.tree.leaves(theirs), strict=True):
        np.testing.assert_allclose(*pair, rtol=1e-6)


def test_borrowed_pilot_trials_give_about_the_sizes_of_a_probes_own(plant):
    """At a far smaller δ, whose unscaled tube is much wider."""
    problem, evaluator = plant
    vectors, terrain = [problem.start, problem.at_delta(problem.start, 0.03)], problem.terrains[0]
    first, own = (job.setup.planning for job in evaluator.prepare(vectors, terrain, ""))
    before = evaluator.rollouts
    borrowed = evaluator.prepare(vectors, terrain, "", borrow=True)[1].setup.planning
    assert evaluator.rollouts == before and own.interval > 1.3 * first.interval
    for part in ("tube", "interval", "lateral"):
        assert getattr(borrowed, part) == pytest.approx(getattr(own, part), rel=0.25)


def test_every_probe_has_a_tube_even_at_the_given_delta(plant):
    problem, _ = plant
    space, random = Space(problem), np.random.default_rng(0)
    start, error = space.point(problem.start), problem.height_error(EASY.delta)
    for offset in random.normal(0, 2, (12, 10)):
        vector = space.vector(start + np.r_[1, offset[1:]] * space.spread)
        with jax.enable_x64(False):
            synthesise_metric(Gait.from_config(EASY.gait), to_config(EASY, vector).tube, error)


def test_a_smaller_delta_gets_a_metric_that_holds_there_unless_that_is_fixed(plant):
    problem, evaluator = plant
    stiff, terrain = problem.start + 2 * (np.array(NAMES) == "metric[1]"), problem.terrains[0]
    moved = problem.at_delta(stiff, 0.05)
    refusal, job = evaluator.prepare([with_delta(stiff, 0.05), moved], terrain, "")
    assert "No tube" in refusal and job.config.delta == pytest.approx(0.05)
    np.testing.assert_array_equal(moved[1:6], stiff[1:6])
    np.testing.assert_array_equal(problem.at_delta(problem.start, 0.3)[1:], problem.start[1:])
    held = TuningProblem(problem.terrains, TuningConfig(fixed=("metric",)), problem.loss)
    np.testing.assert_array_equal(held.at_delta(held.start, 0.005)[7:], held.start[7:])


def test_a_refined_map_is_tuned_by_probing_and_resumes(tmp_path):
    config = replace(EASY, refine=2000, start=(1, 1), goal=(3, 2))
    options = HELD | {"curve": (), "rounds": 2, "iterations": 8}

    class AfterOneRound(Observer):
        def notice(self, message):
            if message.startswith("Round 1"):
                raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        tune(config, tmp_path, observer=AfterOneRound(), **options)
    result = tune(config, tmp_path, observer=AfterOneRound(), **options)
    assert len(result.history) == 2 and result.gain > 0.05
    assert result.config.mpc.speed_weight < config.mpc.speed_weight  # its effort is negligible


def test_a_search_that_finds_a_worse_config_writes_the_given_one(plant):
    problem, evaluator = plant
    problem = copy.copy(problem)
    problem.options = TuningConfig(**HELD | {"curve": ()})
    slower = problem.start + (np.array(NAMES) == "speed_weight")
    result = conclude(problem, evaluator, Found([slower], [], None), [])
    assert result.config == EASY and result.gain == 0 and result.change is None
    assert result.rejected.time > 1.1 * result.before.time


def lowered_gradients(*arguments):
    return objective.gradients.lower(*arguments).as_text()


@pytest.mark.long
def test_tuning_walks_under_users_terms_and_on_their_map(tmp_path):
    """Only the forward program is compiled. The solver's tests differentiate through terms."""
    slow = [mpc.Constraint(lambda step: 0.35 - step.speed)]
    parts = {"terms": export_terms(slow), "map_model": lambda p: lambda at: 0 * at[:, 0] + 0.1}
    free, held = (pendulum(EASY, **p) for p in ({}, parts))
    before, after = (each.evaluate([each.start], Split.REPORT, 4)[0] for each in (free, held))
    assert after.time > 1.3 * before.time and after.failures == 0
    assert np.ptp(held.terrains[0].env.setup.terrain_map.mean.coefficients) < 1e-5

    # Lowering takes every derivative that a descent needs.
    assert "stablehlo.while" in lagrangian(held, lowered_gradients, [held.start] * 2)
    with pytest.raises(KeyboardInterrupt):
        tune(EASY, tmp_path, loss=loss(), observer=Interrupter(), **OPTIONS)
    with pytest.raises(InputError, match="the terms changed"):
        tune(EASY, tmp_path, loss=loss(), terms=slow, **OPTIONS)


def test_the_command_reports_an_unreachable_risk(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(entry, "tune", lambda *args, **kwargs: tune(*args, loss=loss(), **kwargs))
    flags = "--sim lipm --terrain T4 --mapping.kernel rbf --mapping.seed 0 --vary.push 5000 "
    flags += "--curve 0.5 --fixed delta --batch 4 --iterations 2 --validation 8 --report 8"
    with pytest.raises(SystemExit, match="1"):
        main(["tune", *flags.split(), "--out", str(tmp_path)])
    assert "risk target of 0.1 was not reached" in capsys.readouterr().out
    assert not json.loads((tmp_path / "tuning.json").read_text())["met"]
    assert {path.name for path in tmp_path.glob("*.png")} == {"convergence.png", "tradeoff.png"}
