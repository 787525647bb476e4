"""Grounds drawn from a survey, against the real ground that it was taken from."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from scipy import interpolate, ndimage, stats

import bipedjax as bj
from bipedjax.io.elevation.elevation import Elevation
from bipedjax.io.sites import site_from_elevation
from bipedjax.study import batch
from bipedjax.terrain import sampling
from bipedjax.terrain.gridding import grid_nodes
from bipedjax.terrain.outliers import find_strips
from bipedjax.terrain.sampling import BUMP, SampledGrounds, _spectrum, sampled_grounds
from bipedjax.terrain.spectrum import error_spectrum
from bipedjax.terrain.survey import split_survey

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


def test_smooth_draws_are_as_steep_as_bumps_between_the_points_and_rough_ones_steeper():
    site, survey, terrain_map = mapped(0.02 * np.sin(25 * X) * np.sin(21 * Y), 200, 50)

    def steepness(heights):
        return np.quantile(np.abs(np.diff(heights, axis=-1)) / 0.03, 0.99)

    smooth, rough = (steepness(draws(site, survey, terrain_map, kind)) for kind in (False, True))
    real = steepness(np.asarray(site.ground.heights))
    assert smooth == pytest.approx(real, rel=0.3) and max(smooth, real) < rough


def test_the_fitted_spectrum_is_rougher_where_the_ground_is():
    """Two grounds have the same swell and the same error, but only one has detail."""
    random = np.random.default_rng(0)
    swell, detail = (
        ndimage.gaussian_filter(random.normal(size=X.shape), cells, mode="wrap")
        for cells in (10, 2)
    )
    waves = np.add.outer(*[(2 * np.pi * np.fft.fftfreq(201, 0.03)) ** 2] * 2)
    chosen, steepness = random.choice(X.size, 500, replace=False), []
    for share in (0, 0.3):
        heights = 0.1 * (swell / swell.std() + share * detail / detail.std())
        points = np.c_[X.ravel(), Y.ravel(), heights.ravel()][chosen]
        power = error_spectrum(points, 6 / 500**0.5, 0.03, BUMP, waves) ** 2
        assert power.sum() == pytest.approx(1)
        steepness.append(np.sqrt(np.sum(waves * power)))
    assert steepness[1] > 1.5 * steepness[0]


def test_a_dense_survey_keeps_its_treads_level_and_leaves_only_the_edge_in_doubt():
    site, survey, terrain_map = mapped(0.15 * (X > 3), 22_500, 150)
    assert terrain_map.resolves(grid_nodes(survey.extent, (5, 5))).all()
    errors = np.abs(draws(site, survey, terrain_map, count=5) - np.asarray(site.ground.heights))
    assert errors[:, np.abs(X - 3) > 0.25].max() < 0.002
    assert errors[:, np.abs(X - 3) < 0.05].max() > 0.05


def scanned(heights_at, count, keep=lambda x, y: x > -1):
    x, y = np.random.default_rng(0).uniform(0, 6, (2, count))
    site = site_from_elevation(Elevation(np.column_stack([x, y, heights_at(x, y)])[keep(x, y)]))
    survey = split_survey(site)
    level = np.median(survey.train[:, 2])
    terrain_map = bj.calibrate_map(
        lambda places: 0 * places[:, 0] + level, survey.calibration, survey.extent, survey.known
    )
    return site, survey, terrain_map, level


def test_rough_draws_pass_through_the_surveyed_heights_and_differ_between_them():
    site, survey, terrain_map, _ = scanned(lambda x, y: 0.05 * np.sin(9 * x) * np.sin(7 * y), 200)
    drawn = draws(site, survey, terrain_map, count=8)
    index = (site.points[:, :2] / site.extent * 200).T[::-1]
    errors = [ndimage.map_coordinates(one, index, order=1) - site.points[:, 2] for one in drawn]
    assert np.std(errors) < 0.005 and drawn.std(0).mean() > 0.018  # the relief's is 0.025


@pytest.mark.parametrize(("offset", "word"), [(-0.3, "trench"), (0.15, "kerb")])
def test_outliers_in_a_line_are_drawn_as_one_feature(offset, word):
    site, survey, terrain_map, level = scanned(lambda x, y: offset * (abs(x - 3) < 0.09), 700)
    assert word in survey.notes[0]
    line = draws(site, survey, terrain_map, count=3)[:, :, 100] - level
    assert np.mean(np.abs(line - offset) < 0.01) > 0.95


def test_scattered_outliers_are_not_joined_up():
    random = np.random.default_rng(0)
    for share in (0.02, 0.05, 0.15):
        points = np.c_[random.uniform(0, 6, (700, 2)), -0.3 * (random.random(700) < share)]
        assert find_strips(points) == []


def test_unseen_ground_is_drawn_as_a_pit():
    site, survey, terrain_map, _ = scanned(
        lambda x, y: 0 * x, 12_000, lambda x, y: abs(x - 3) > 0.08
    )
    drawn = draws(site, survey, terrain_map, count=2)
    assert (
        drawn[:, 5:-5, drawn.shape[2] // 2].max() < -0.3
        and np.abs(drawn[:, 5:-5, 5:85]).max() < 0.01
    )


def level_source(rough, length=0.3, scores=None):
    """Cells are 3 cm along x and 6 cm along y. By default a height is a unit Gaussian."""
    zero = np.zeros_like(X)
    scores = stats.norm.ppf(np.arange(1, 211) / 211) if scores is None else scores
    bounds = zero - np.inf, zero + np.inf
    spectrum = None if rough else np.outer(*(_spectrum(201, length / x) for x in (0.06, 0.03)))
    return SampledGrounds(zero, zero + 1, *bounds, scores, np.array([6.0, 12]), length, spectrum)


def many(source, count=40):
    return source.draw_heights(np.column_stack([np.ones(count, int), np.arange(count)]))


def correlation(heights, cells, axis):
    return np.mean(heights * np.roll(heights, cells, axis)) / np.mean(heights**2)


@pytest.mark.parametrize("rough", [False, True])
def test_errors_are_distributed_as_the_scores_and_go_beyond_them(rough):
    scores = stats.expon.ppf(np.arange(1, 211) / 211) - 1
    heights = many(level_source(rough, 0.1, scores))
    for index in (1, 20, 104, 189, 209):
        share = (index + 1) / 211
        error = 4 * np.sqrt(share * (1 - share) / 20_000)  # at least so many patches are drawn
        assert np.mean(heights < scores[index]) == pytest.approx(share, abs=error)
    assert heights.max() > 1.2 * scores[-1]


def test_a_smooth_ground_correlates_over_its_length_in_metres_along_both_axes():
    heights = many(level_source(rough=False))
    for axis, cell in ((1, 0.06), (2, 0.03)):
        for cells in (2, 5, 10, 20):
            expected = np.exp(-((cells * cell / 0.3) ** 2) / 2)
            assert correlation(heights, cells, axis) == pytest.approx(expected, abs=0.04)
    assert abs(np.mean(heights * heights[:, ::-1, ::-1])) < 0.1  # the transform leaves no mirror
    assert abs(correlation(heights, 1, 0)) < 0.05


def test_a_rough_ground_is_half_bumps_and_half_terraces():
    bumps = many(level_source(rough=False, length=BUMP))  # one key gives both kinds this field
    terraces = np.sqrt(2) * many(level_source(rough=True)) - bumps
    assert terraces.var() == pytest.approx(1, abs=0.08) and abs(np.mean(terraces * bumps)) < 0.03
    ledges = np.abs(np.diff(terraces, axis=2)) > 1e-3
    # By Rice's formula, a line crosses in each length 0.40 ledges that run across it, and 0.16
    # that run along it and wind.
    assert ledges.mean() * 0.3 / 0.03 == pytest.approx(0.56, rel=0.1)


def test_draws_reach_their_bounds_and_keep_within_them():
    source = replace(level_source(rough=True), lowest=X - 4, highest=X - 3)
    heights = many(source, 2)
    for margin in (heights - np.float32(source.lowest), np.float32(source.highest) - heights):
        assert margin.min() == 0 and margin.max() > 0.9


def test_one_program_draws_both_kinds_and_any_number_of_grounds():
    many(level_source(rough=True), 1)
    programs = sampling._program()._cache_size()
    many(level_source(rough=False, length=0.7), 3)
    level_source(rough=True).draw(jax.random.PRNGKey(1))
    assert sampling._program()._cache_size() == programs


@pytest.mark.parametrize("memory", [None, 2**34], ids=["cpu", "accelerator"])
def test_a_trial_has_the_same_ground_in_any_batch(monkeypatch, memory):
    monkeypatch.setattr(batch, "device_memory", lambda: memory)
    monkeypatch.setattr(sampling, "_PIECE_GROUNDS", 3)
    job = batch.Job(bj.Config(sim="mjx"), None, level_source(rough=True), None, 0, 0)
    alone = np.array([batch.trial_ground(job, index).heights for index in range(7)])
    assert np.abs(np.diff(alone, axis=0)).mean((1, 2)).min() > 0.5
    for indices, lanes in ((range(7), 7), (range(4, 6), 3)):
        heights = batch._grounds(job, indices, lanes, copies=False).heights
        assert isinstance(heights, jax.Array) == bool(memory)
        expected = alone[np.minimum(indices.start + np.arange(lanes), indices[-1])]
        # Another program may round a node to the other side of a ledge.
        assert np.mean(np.abs(heights - expected) > (1e-4 if memory else 0)) <= 1e-4 * bool(memory)
