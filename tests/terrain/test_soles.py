"""How a sole rests, against closed forms, and the courses that test it."""

import jax
import numpy as np
import pytest

import bipedjax as bj
from bipedjax.terrain.builtin import course
from bipedjax.terrain.fit import within_neighbours
from bipedjax.terrain.footholds import map_footholds, rest_sole

X, Y = np.meshgrid(*[np.linspace(0, 2, 401)] * 2)
GAIT, HALF = bj.lipm.Gait.from_config(), 0.1175
FROZEN = {
    "stairs": -49.9493,
    "ramp": -141.3802,
    "blocks": -17.7148,
    "stones": 35.4664,
    "rocks": -0.6302,
}


def rest(heights, x=1.0, heading=0.0):
    terrain_map = bj.map_from_heights(heights, (2, 2), 0.002)
    return jax.jit(rest_sole)(GAIT, terrain_map, np.array([x, 1.0]), heading)


def test_on_a_plane_the_sole_takes_its_height_and_gradient():
    found = rest(0.3 * X - 0.1 * Y, heading=0.7)
    np.testing.assert_allclose(found.slope(0.7), [0.3, -0.1], atol=1e-4)
    assert found.height == pytest.approx(0.2, abs=1e-4) and found.support == 1 and found.safe


def test_a_slope_that_can_be_climbed_cannot_always_be_walked_along():
    assert rest(0.47 * X).safe and not rest(0.47 * X, heading=np.pi / 2).safe
    assert not rest(0.6 * X).safe


@pytest.mark.parametrize("overhang", [0.0, 0.03, 0.05])
def test_support_is_the_share_that_does_not_overhang(overhang):
    found = rest(0.17 * (X < 1), 1 - HALF + overhang - 0.005)
    assert found.support == pytest.approx(1 - overhang / (2 * HALF), abs=0.06) and found.safe


def test_a_sole_across_an_edge_or_on_a_ridge_is_unsafe_and_one_over_a_dip_is_not():
    assert not rest(0.17 * (X < 1)).safe
    assert rest(0.03 * (abs(X - 1) < 0.02)).support < 0.3
    assert rest(-0.03 * (abs(X - 1) < 0.07)).support == 1


def test_the_heel_needs_more_room_from_a_riser_than_the_toe():
    assert rest(0.17 * (X > 1), 1 - HALF - 0.03).safe
    assert rest(0.17 * (X > 1), 1 - HALF).obstruction > 0
    assert rest(0.17 * (X < 1), 1 + HALF + 0.03).obstruction > 0
    assert rest(0.17 * (X < 1), 1 + HALF + 0.13).safe


def test_a_margin_is_the_distance_to_the_first_unsafe_place():
    heights = 0.17 * (X > 1)
    errors = np.where(Y > 1.5, 0.05, 0.002)
    footholds = map_footholds(GAIT, bj.map_from_heights(heights, (2, 2), errors), 1.5)
    for spare in (-0.03, 0.01, 0.04):  # between the berth before the toe and the riser
        found = footholds.margin(np.array([1 - HALF - 0.01 - spare, 1.0]), 0.0)
        assert found == pytest.approx(spare, abs=0.008)
    assert footholds.margin(np.array([0.5, 1.7]), 0.0) < 0  # level, but not known to be


def test_the_map_does_not_overshoot_beside_an_edge():
    places = np.random.default_rng(0).uniform(0, 1, (4000, 2))
    points = np.column_stack([places, 0.4 * (places[:, 0] > 0.5)])
    line = np.column_stack([[0.4, 0.5, 0.51, 0.6], np.full(4, 0.5)])
    found = within_neighbours(points, line, np.array([0.02, 0.2, 0.46, 0.38]))
    np.testing.assert_allclose(found, [0, 0.2, 0.4, 0.4])


@pytest.mark.parametrize("name", FROZEN)
def test_the_courses_are_frozen_and_have_a_dense_survey(name):
    probe = np.random.RandomState(0).normal(size=(251, 251))
    assert np.sum(course(name).heights * probe) == pytest.approx(FROZEN[name], abs=1e-3)
    assert not np.array_equal(course(name).heights, course(f"{name}-1").heights)
    site = bj.load_site(f"{name}-1-back")
    assert site.start == course(f"{name}-1").goal
    train = bj.survey(site).train
    noise = train[:, 2] - jax.vmap(site.ground.height)(train[:, :2])
    assert len(train) > 28_000 and np.std(noise) == pytest.approx(0.003, rel=0.05)
    assert len(bj.survey(site, bj.SurveyConfig(points=500)).train) == 350


def test_only_a_map_that_is_both_dense_and_accurate_resolves_a_foot():
    assert bj.map_from_heights(0 * X, (2, 2), 0.005).resolves_a_foot
    assert not bj.map_from_heights(0 * X, (2, 2), 0.02).resolves_a_foot
    assert not bj.map_from_heights(0 * X, (40, 40), 0.005).resolves_a_foot
