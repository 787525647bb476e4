from dataclasses import replace

import jax
import numpy as np
import pytest

from bipedjax.config import Config, VariationConfig
from bipedjax.io.sites import site_from_heights
from bipedjax.study.draws import Stream, draw_trials, population
from bipedjax.study.scene import make_scene
from bipedjax.terrain.map import map_from_heights
from bipedjax.terrain.survey import survey


def source(heights, config):
    site = site_from_heights(heights, 20.0)
    terrain_map = map_from_heights(np.zeros((9, 9)), site.extent)
    return population(make_scene(site, survey(site), terrain_map), config)


@pytest.fixture(scope="module")
def rough():
    return source(np.random.default_rng(0).random((41, 41)), Config())


def test_draws_depend_only_on_seed_stream_and_index(rough):
    many, one = (draw_trials(rough, 1, Stream.RUN, indices) for indices in (range(9), [7]))
    assert jax.tree.all(jax.tree.map(lambda a, b: np.array_equal(a[7], b[0]), many, one))
    keys = [
        tuple(key)
        for seed in range(3)
        for stream in Stream
        for key in draw_trials(rough, seed, stream, range(5)).conditions.key
    ]
    assert len(set(keys)) == len(keys)


def test_routes_cross_all_four_diagonals(rough):
    draws = draw_trials(rough, 0, Stream.RUN, range(100))
    routes = draws.goal - draws.conditions.position
    assert len({tuple(signs) for signs in np.sign(routes)}) == 4
    assert (np.linalg.norm(routes, axis=1) > 24).all()
    assert (np.abs(np.concatenate([draws.goal, draws.conditions.position]) - 10) <= 9.3).all()


def test_each_trial_has_its_own_calibration_sample_without_repeats(rough):
    first, second = draw_trials(rough, 0, Stream.RUN, range(2)).residuals
    assert len(set(first)) == len(set(second)) == 210
    assert len(set(first) & set(second)) < 60


def test_variations_leave_the_rest_of_a_trial_as_it_was(rough):
    varied = replace(rough, vary=VariationConfig(mass=0.1))
    plain, heavy = (draw_trials(one, 0, Stream.RUN, range(50)) for one in (rough, varied))
    assert np.array_equal(plain.goal, heavy.goal)
    assert (plain.conditions.mass_scale == 1).all()
    assert 0.08 < np.abs(heavy.conditions.mass_scale - 1).max() <= 0.1


def test_drawn_ends_keep_clear_of_holes():
    x, y = np.meshgrid(*[np.linspace(-10, 10, 101)] * 2)
    disc = source(np.where(np.hypot(x, y) <= 10, 0.0, np.nan), Config())
    draws = draw_trials(disc, 0, Stream.RUN, range(40))
    radii = np.linalg.norm(np.concatenate([draws.goal, draws.conditions.position]) - 10, axis=1)
    assert ((radii > 8) & (radii < 9.5)).all()
