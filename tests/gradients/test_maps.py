"""Maps as functions of what was surveyed, and the errors of what is no such function."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import bipedjax as bj
from bipedjax.navigation.limits import Limits, within_limits
from bipedjax.terrain import gp
from tests.gradients.differences import moved, slopes, zeros
from tests.gradients.grounds import EXTENT, RBF, heights_of, surveyed

pytestmark = pytest.mark.usefixtures("unoptimised")
SURVEY, SLOPE = surveyed(60, 20), Limits(slope=0.3)


def summary(terrain_map):
    """A number that each layer and each bound enters."""
    point = jnp.array([1.3, 2.1])
    layers = terrain_map.mean(point) + terrain_map.std(point) + terrain_map.correlation_length
    return layers + terrain_map.threshold(0.2) + terrain_map.half_width(point, 0.2)


@pytest.mark.parametrize(
    ("kernel", "points"),
    [("rbf", 120), pytest.param("attentive", 750, marks=[pytest.mark.slow, pytest.mark.long])],
)
def test_with_the_fitted_hyperparameters_the_traced_map_is_fit_maps(kernel, points, monkeypatch):
    survey, config = surveyed(points, 40, patchy=True), bj.SurveyConfig(kernel=kernel)
    process = gp.fit_process(survey, config)
    monkeypatch.setattr(gp, "fit_process", lambda *_: process)  # to train only once
    wanted, fitted = bj.fit_map(survey, config), bj.fit_hyperparameters(survey, config)
    assert (len(process.tiles) > 1) == (points > 700) and np.ptp(wanted.scale.coefficients) > 0.005
    with jax.enable_x64():
        found = jax.jit(lambda given: bj.map_from_survey(survey, given))(fitted)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-4, atol=1e-5), found, wanted)


@pytest.mark.parametrize(
    "kernel", ["rbf", pytest.param("attentive", marks=[pytest.mark.slow, pytest.mark.long])]
)
def test_a_map_follows_the_heights_and_the_hyperparameters(kernel):
    survey, given = surveyed(120, 20, patchy=True), RBF
    names = ["lengthscale", "amplitude", "noise"]
    if kernel == "attentive":
        with jax.enable_x64():
            given = replace(RBF, network=bj.AttentiveKernel(jax.random.key(0)).network)
        names.append("network")

    def mapped(by):
        changed = replace(given, **{name: moved(getattr(given, name), by[name]) for name in names})
        heights = [
            moved(getattr(survey, name)[:, 2], by[name]) for name in ("train", "calibration")
        ]
        terrain_map = bj.map_from_survey(survey, changed, jnp.concatenate(heights))
        return summary(terrain_map), jnp.ptp(terrain_map.scale.coefficients)

    found, patchiness = slopes(mapped, [*names, "train", "calibration"], "reverse")()
    assert not zeros(found) and (patchiness > 0.005 or kernel != "rbf")


@pytest.mark.long
def test_a_map_follows_a_users_model_and_a_grid_of_heights():
    def mapped(by):
        def predict(places):
            return (0.2 + by["model"]) * jnp.sin(1.7 * places[:, 0]) * jnp.cos(1.3 * places[:, 1])

        own = bj.calibrate_map(predict, SURVEY.calibration, EXTENT)
        grid = bj.map_from_heights(moved(np.arange(30.0).reshape(5, 6), by["grid"]), EXTENT)
        return summary(own) + summary(grid), None

    assert not zeros(slopes(mapped, ["model", "grid"], "reverse")()[0])


def scaled(factor):
    return replace(SURVEY, train=factor * SURVEY.train)


def modelled(factor):
    return bj.calibrate_map(lambda places: factor * places[:, 0], SURVEY.calibration, EXTENT)


def setup_on(heights, config, error=0.02):
    metric = bj.tube.Metric(jnp.eye(2), jnp.zeros(2), jnp.ones(()))
    return bj.make_setup(config, bj.map_from_heights(heights, (1, 1), error), metric)


@pytest.mark.parametrize(
    ("function", "remedy"),
    [
        (lambda x: bj.fit_map(scaled(x)), "differentiate map_from_survey"),
        (lambda x: bj.fit_hyperparameters(scaled(x)), "Training has no derivative"),
        (lambda x: bj.map_from_survey(scaled(x), RBF), "places are constants"),
        (lambda x: bj.map_from_survey(SURVEY, RBF, x * np.ones(3)), "Give 80"),
        (lambda x: bj.map_from_survey(surveyed(4000, 9), replace(RBF, noise=x)), "so dense"),
        (lambda x: bj.calibrate_map(len, x * SURVEY.calibration, EXTENT), "Only what `predict`"),
        (lambda x: bj.map_from_heights(np.eye(4), (1, 1), x), "Only `heights`"),
        (lambda x: setup_on(np.eye(4), bj.Config(delta=x / 5)), "tree_at"),
        (lambda x: setup_on(x * np.eye(21), bj.Config(), 0.003), "Footholds are tested outside"),
        (lambda x: bj.make_setup(bj.Config(), modelled(x)), "give a `metric`"),
        (lambda x: within_limits(setup_on(x * np.eye(4), bj.Config()), SLOPE), "Limits of slope"),
        (lambda x: bj.vectorize(jnp.sin)(x * np.ones(4)), "use jax.vmap"),
    ],
)
def test_what_has_no_derivative_says_so_and_names_the_remedy(function, remedy):
    with jax.enable_x64(), pytest.raises(bj.InputError, match=remedy):
        jax.eval_shape(jax.grad(function), 1.0)


def test_a_gp_refuses_float32_and_heights_that_are_not_finite():
    with pytest.raises(bj.InputError, match="enable_x64"):
        bj.map_from_survey(SURVEY, RBF)
    with jax.enable_x64(), pytest.raises(bj.InputError, match="not finite"):
        bj.map_from_survey(SURVEY, RBF, np.append(heights_of(SURVEY)[:-1], np.nan))
