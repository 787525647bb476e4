"""Dense scans as they come: noisy, shadowed, long, and stored by an older release."""

import json
from dataclasses import replace

import numpy as np
import pytest

import bipedjax as bj
from bipedjax.io.maps import StoredMap
from bipedjax.io.sites import load_about_route
from bipedjax.terrain.facets import fit_facets
from bipedjax.terrain.gridding import require_area
from bipedjax.terrain.survey import Survey

RISE, TREAD, FIRST = 0.16, 0.32, 1.3


def stairs(x):
    return RISE * np.clip(np.ceil((x - FIRST) / TREAD), 0, 3)


def scan(heights, noise, extent=(3.6, 2.0), spacing=0.04):
    random = np.random.default_rng(3)
    places = random.uniform(0, extent, (round(np.prod(extent) / spacing**2), 2))
    return np.c_[places, heights(*places.T) + random.normal(0, noise, len(places))]


def written(points, folder):
    np.savetxt(folder / "scan.csv", points, "%.4f", ",", header="x,y,z", comments="")
    return str(folder / "scan.csv")


def facets_along(heights, noise):
    """Given a GP whose errors are just the noise."""
    points, line = scan(heights, noise), np.c_[np.linspace(0.5, 3, 500), np.ones(500)]
    found = fit_facets(points, points[:, 2] - heights(*points[:, :2].T)).at(line, 0.02)
    return line[:, 0], found[0] - heights(*line.T), found[2]


@pytest.mark.parametrize("noise", [0.01, 0.02])
def test_facets_average_the_noise_away_and_keep_edges_sharp(noise):
    x, errors, weights = facets_along(lambda x, y: stairs(x), noise)
    on_treads = np.abs(x[:, None] - FIRST - TREAD * np.arange(3)).min(1) > 0.03
    assert np.mean(weights == 1) > 0.8
    assert np.sqrt(np.mean(errors[on_treads & (weights == 1)] ** 2)) < 0.3 * noise


def test_facets_do_not_flatten_a_stone():
    def stone(x, y):
        return 0.06 * np.exp(-((x - 2) ** 2 + (y - 1) ** 2) / 0.07**2)

    x, _, weights = facets_along(stone, 0.005)
    assert not weights[np.abs(x - 2) < 0.04].any() and weights[np.abs(x - 2) > 0.4].mean() > 0.9


@pytest.mark.slow
def test_noisy_stairs_seen_only_from_the_top_are_descended_on_their_treads(tmp_path):
    points, eye = scan(lambda x, y: stairs(x), 0.01), np.array([3.5, 3 * RISE + 1.5])
    hidden = np.zeros(len(points), bool)
    for step in range(3):
        edge, top = FIRST + step * TREAD, (step + 1) * RISE
        reach = RISE * (eye[0] - edge) / (eye[1] - top)
        hidden |= (points[:, 0] < edge) & (points[:, 0] > edge - 0.8 * reach)
    stored = bj.map_file(written(points[~hidden], tmp_path))
    steps = bj.plan(stored, (3, 1), (0.5, 1))
    assert set(steps["fault"]) == {""} and steps["x"][-1] < 0.9
    assert np.abs(steps["y"] - 1).max() < 0.6
    np.testing.assert_allclose(steps["z"], stairs(steps["x"]), atol=0.02)
    under = stairs(steps["x"][:, None] + np.linspace(-0.1175, 0.1175, 24))
    assert np.mean(under == stairs(steps["x"])[:, None], 1).min() > 0.6


def test_a_long_scan_is_read_only_about_its_route(tmp_path):
    path = written(scan(lambda x, y: 0.01 * x, 0.003, (60, 1.5), 0.06), tmp_path)
    config = bj.Config(survey=path, start=(30, 0.7), goal=(33, 0.7))
    site = load_about_route(path, config)
    corners = site.frame.to_user(np.array([(0, 0), site.extent]))
    np.testing.assert_allclose(corners[:, 0], [26, 37], atol=0.1)
    assert any("--crop" in note for note in site.notes)
    assert load_about_route(path, replace(config, start=(1, 0.7), goal=(59, 0.7))).extent[0] > 59


def test_a_very_long_strip_is_an_area_and_a_wobbly_line_is_not():
    require_area(scan(lambda x, y: 0 * x, 0, (600, 3), 0.05))
    with pytest.raises(bj.InputError, match="along a line"):
        require_area(scan(lambda x, y: 0 * x, 0, (600, 0.1), 0.2))


def test_an_older_map_gains_the_drain_that_it_took_for_floor(tmp_path):
    points, path = scan(lambda x, y: 0 * x, 0.003), tmp_path / "map.npz"
    points, level = points[np.abs(points[:, 0] - 2) > 0.075], np.zeros((101, 181))
    extent, known = np.array([3.6, 2.0]), np.ones(level.shape, bool)
    survey = Survey(points[500:], points[:500], points[:0], extent, known)
    bj.save_map(path, StoredMap(bj.map_from_heights(level, extent, 0.003), survey))
    drain, floor = np.array([[2.0, 1], [1.5, 1]])
    assert not bj.load_map(path).terrain_map.in_hole(drain)
    arrays = dict(np.load(path))
    arrays["header"] = json.dumps(json.loads(str(arrays["header"])) | {"version": 2})
    np.savez(path, **arrays)
    older = bj.load_map(path)
    assert older.terrain_map.in_hole(drain) and not older.terrain_map.in_hole(floor)
    assert "gave no returns" in older.notes[-1]
