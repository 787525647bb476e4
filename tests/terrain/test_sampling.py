"""Grounds drawn from a survey, against the real ground that it was taken from."""

import numpy as np
import pytest
from scipy import interpolate, stats

import bipedjax as bj
from bipedjax.terrain.gridding import grid_nodes
from bipedjax.terrain.sampling import sampled_grounds

X, Y = np.meshgrid(*[np.linspace(0, 6, 201)] * 2)


def mapped(heights, points, grid):
    site = bj.site_from_heights(heights, 6)
    survey = bj.survey(site, bj.SurveyConfig(points=points, grid=grid))
    surface = interpolate.NearestNDInterpolator(survey.train[:, :2], survey.train[:, 2])
    return site, survey, bj.calibrate_map(surface, survey.calibration, survey.extent)


def draws(site, survey, terrain_map, rough=True, count=20):
    source = sampled_grounds(terrain_map, survey, site.ground, rough)
    return np.array([source.draw(np.array([0, seed])).heights for seed in range(count)])


@pytest.fixture(scope="module")
def rocky():
    centres = np.random.default_rng(0).uniform(0, 6, (25, 2))
    rocks = sum(0.2 * np.exp(-((X - x) ** 2 + (Y - y) ** 2) / 0.01) for x, y in centres)
    return mapped(rocks, 700, 50)


@pytest.mark.parametrize("rough", [False, True])
def test_drawn_errors_have_the_size_and_the_tails_of_the_real_ones(rocky, rough):
    mean = np.asarray(rocky[2].mean.at(np.dstack([X, Y])))
    real, drawn = (np.ravel(z - mean) for z in (rocky[0].ground.heights, draws(*rocky, rough)))
    assert 0.7 < drawn.std() / real.std() < 1.5
    assert stats.kurtosis(real) > 10 and stats.kurtosis(drawn) > 0.5 * stats.kurtosis(real)


def test_rough_draws_cover_the_rocks_that_a_sparse_survey_cannot_tell_from_a_swell():
    site, survey, terrain_map = mapped(0.02 * np.sin(25 * X) * np.sin(21 * Y), 200, 50)

    def steepness(heights):
        return np.quantile(np.abs(np.diff(heights, axis=-1)) / 0.03, 0.99)

    smooth, rough = (steepness(draws(site, survey, terrain_map, kind)) for kind in (False, True))
    assert smooth < steepness(np.asarray(site.ground.heights)) < rough


def test_a_dense_survey_keeps_its_treads_level_and_leaves_only_the_edge_in_doubt():
    site, survey, terrain_map = mapped(0.15 * (X > 3), 22_500, 150)
    assert terrain_map.resolves(grid_nodes(survey.extent, (5, 5))).all()
    errors = np.abs(draws(site, survey, terrain_map, count=5) - np.asarray(site.ground.heights))
    assert errors[:, np.abs(X - 3) > 0.25].max() < 0.002
    assert errors[:, np.abs(X - 3) < 0.05].max() > 0.05
