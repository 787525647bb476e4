from dataclasses import replace

import jax
import numpy as np
import pytest

from bipedjax.config import SurveyConfig
from bipedjax.errors import InputError
from bipedjax.io.elevation.elevation import Elevation
from bipedjax.io.sites import NAMES, load_site, site_from_elevation, site_from_heights
from bipedjax.terrain.builtin import COURSES
from bipedjax.terrain.survey import split_survey, survey

# A random projection of the heights: any change of shape moves it, and rounding does not.
FROZEN = {"T1": -37.0859, "T2": -60.548, "T3": -58.5758, "T4": -20.3569, "T5": -24.3826}


def cloud(count=4000, side=10.0):
    xy = np.random.default_rng(0).uniform(0, side, (count, 2))
    return np.column_stack([xy, 0.1 * xy[:, 0] + 0.03 * xy[:, 1]])


def height(site, points):
    return np.asarray(jax.jit(jax.vmap(site.ground.height))(np.asarray(points, float)))


@pytest.mark.parametrize("name", FROZEN)
def test_the_benchmark_terrains_are_frozen(name):
    site = load_site(name)
    heights = np.asarray(site.ground.heights, float)
    probe = np.random.RandomState(0).normal(size=heights.shape)
    assert np.sum(heights * probe) == pytest.approx(FROZEN[name], abs=1e-3)
    side, relief = (6, 0.2) if name in ("T4", "T5") else (20, 0.7)
    found = [*site.extent, heights.min(), heights.max()]
    np.testing.assert_allclose(found, [side, side, 0, relief], atol=1e-6)


@pytest.mark.parametrize("name", NAMES)
def test_built_in_grounds_share_few_shapes_and_raise_no_warning(name):
    site = load_site(name)
    assert site.ground.heights.shape == (
        (251, 251) if name in COURSES else (451, 451) if name == "jacksboro" else (201, 201)
    )
    assert site.known.all()
    assert site.notes + survey(site).notes == ()


def test_an_array_is_stretched_with_its_rows_going_up_in_y(tmp_path):
    rows, columns = np.mgrid[:31, :41]
    np.save(tmp_path / "ramp.npy", 100.0 + 4 * rows + columns)
    site = load_site(tmp_path / "ramp.npy", size=20, relief=0.8)
    assert site.ground.heights.shape == (201, 201)
    np.testing.assert_allclose(site.extent, [20, 15])
    found = height(site, [[0, 0], [20, 0], [0, 15], [10, 7.5]])
    np.testing.assert_allclose(found, [0, 0.2, 0.6, 0.4], atol=1e-5)
    np.testing.assert_allclose(site.frame.to_user([3, 4, 0.5]), [3, 4, 0.5])


def test_utm_offsets_and_feet_survive_the_frame_to_a_micrometre():
    in_file = cloud() + np.array([559705.125, 4380220.5, 1400.0])
    metres = in_file * (1, 1, 0.3048)
    site = site_from_elevation(Elevation(metres, file_scale=(1, 1, 0.3048)))
    frame = site.frame
    np.testing.assert_allclose(frame.to_user(site.points), in_file, atol=1e-6, rtol=0)
    local = frame.to_local([559710.125, 4380225.5, 1400.65])
    assert height(site, [local[:2]]) == pytest.approx(local[2], abs=1e-4)


def test_stray_returns_above_dense_ground_do_not_become_spikes():
    level = cloud(2000, side=3.0) * (1, 1, 0)
    points = np.concatenate([level, level, level])
    points[:2000:97, 2] = 2
    assert site_from_elevation(Elevation(points)).ground.heights.max() < 0.01


def test_holes_in_a_grid_are_filled_for_physics_but_never_surveyed():
    heights = np.ones((41, 41))
    heights[10:21, 10:31] = np.nan  # 2.5 <= y <= 5 and 2.5 <= x <= 7.5
    site = site_from_heights(heights, 10)
    assert np.isfinite(site.ground.heights).all()
    assert any("unsurveyed" in note for note in site.notes)
    sample = survey(site)
    x, y, _ = np.concatenate([sample.train, sample.calibration, sample.spare]).T
    assert len(x) == 2500
    assert not np.any((x > 2.3) & (x < 7.7) & (y > 2.3) & (y < 5.2))


def test_a_gap_in_a_cloud_is_a_hole_and_chance_gaps_are_not():
    points = cloud()
    site = site_from_elevation(Elevation(points[np.hypot(*(points[:, :2] - 5).T) > 1.5]))
    axis = np.linspace(0, 10, 201)
    radius = np.hypot(*np.meshgrid(axis - 5, axis - 5))
    known = split_survey(site).known
    assert not known[radius < 1.4].any()
    assert known[radius > 1.9].mean() > 0.99


def test_a_survey_samples_the_true_ground_at_distinct_grid_nodes():
    site = load_site("T1")
    sample = survey(site, seed=3)
    assert [len(sample.train), len(sample.calibration), len(sample.spare)] == [490, 210, 1800]
    points = np.concatenate([sample.train, sample.calibration, sample.spare])
    assert len(np.unique(np.rint(points[:, :2] * 49 / 20), axis=0)) == 2500
    np.testing.assert_allclose(points[:, 2], height(site, points[:, :2]), atol=1e-5)
    np.testing.assert_array_equal(sample.train, survey(site, SurveyConfig(seed=3), 9).train)
    assert not np.array_equal(sample.train, survey(site, seed=4).train)


def test_repeated_points_do_not_leak_between_training_and_calibration():
    site = site_from_elevation(Elevation(cloud(500)))
    sample = split_survey(replace(site, points=np.tile(site.points, (6, 1))))
    assert (len(sample.train), len(sample.calibration)) == (350, 150)
    assert not set(map(tuple, sample.train)) & set(map(tuple, sample.calibration))


def test_coarse_grids_and_sparse_surveys_get_a_warning():
    site = site_from_heights(np.eye(30), 87)
    assert "3 m apart" in site.notes[0]
    assert "too coarse" in survey(site).notes[0]


def test_survey_lines_are_refused():
    t = np.linspace(0, 50, 3000)
    with pytest.raises(InputError, match="along a line"):
        site_from_elevation(Elevation(np.column_stack([t, 2 * t, np.sin(t)])))
    with pytest.raises(InputError, match="survey lines"):
        site_from_elevation(Elevation(np.column_stack([t, 20 * np.sin(t / 10), np.sin(t)])))


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: load_site("T9"), "Use one of T1"),
        (lambda: load_site("T1", size=-1), "size must"),
        (lambda: load_site("T1", relief=np.nan), "relief must"),
        (lambda: load_site("T1", crop=(0, 0, 5, 5)), "built in"),
        (lambda: site_from_heights(np.zeros(5), 3), "grid"),
        (lambda: survey(load_site("T1"), SurveyConfig(points=2501)), "1 to 2500"),
        (lambda: survey(load_site("T1"), SurveyConfig(points=8)), "Survey more"),
    ],
)
def test_bad_requests_are_refused(attempt, message):
    with pytest.raises(InputError, match=message):
        attempt()


def test_the_ground_keeps_the_datas_own_resolution():
    heights = np.zeros((601, 601))
    heights[:, 301] = 0.1  # a kerb 2 cm wide, on 12 m
    assert float(site_from_heights(heights, 12).ground.heights.max()) == pytest.approx(0.1)
