import json
from dataclasses import replace

import jax
import numpy as np
import pytest

from bipedjax.config import SurveyConfig
from bipedjax.errors import InputError
from bipedjax.io.maps import StoredMap, is_stored_map, load_map, save_map
from bipedjax.io.sites import load_site, site_from_heights
from bipedjax.terrain import gp
from bipedjax.terrain.conformal import conformal_bound
from bipedjax.terrain.fit import fit_map
from bipedjax.terrain.posterior import fit_posterior
from bipedjax.terrain.site import Frame
from bipedjax.terrain.survey import survey

RBF = SurveyConfig(kernel="rbf")


def calibration_pool(terrain_map, sample):
    """Residuals and scales at every point that the fit did not see."""
    points = np.concatenate([sample.calibration, sample.spare])
    mean, scale = (np.asarray(s.at(points[:, :2])) for s in (terrain_map.mean, terrain_map.scale))
    return (points[:, 2] - mean).astype(mean.dtype), scale


@pytest.fixture(scope="module")
def patchy():
    site = load_site("patchy")
    sample = survey(site)
    return site, sample, fit_map(sample)


@pytest.fixture(scope="module")
def large():
    config = SurveyConfig(points=1200, kernel="rbf")
    sample = survey(load_site("T4"), config)
    return config, sample, fit_map(sample, config)


def bounds(scores, delta, splits=300):
    """The bound from each of many random calibration samples, and the points each left out."""
    order = np.random.default_rng(0).random((splits, len(scores))).argsort(axis=1)
    found = jax.jit(jax.vmap(conformal_bound, (0, None)))(scores[order[:, :210]], delta)
    return np.asarray(found), order[:, 210:]


def errors(site, terrain_map, points):
    return np.asarray(jax.jit(jax.vmap(site.ground.height))(points) - terrain_map.mean.at(points))


def spread(ground_of, nodes, count=100):
    """Mean and standard deviation of many draws, at some (row, column) nodes."""
    draw = jax.jit(lambda seed: ground_of(jax.random.key(seed)).heights[nodes])
    heights = np.array([draw(seed) for seed in range(count)])
    return heights.mean(axis=0), heights.std(axis=0, ddof=1)


@pytest.mark.parametrize(
    ("names", "delta", "paper"), [(("T1", "T2", "T3"), 0.15, 0.078), (("T4", "T5"), 0.005, 0.060)]
)
def test_the_benchmark_terrains_are_as_hard_as_the_papers(names, delta, paper):
    samples = [survey(load_site(name)) for name in names]
    pools = [calibration_pool(fit_map(sample), sample)[0] for sample in samples]
    found = np.mean([bounds(np.abs(pool), delta)[0] for pool in pools])
    assert found == pytest.approx(paper, abs=0.010)


def test_the_bound_covers_unseen_ground_over_many_splits(patchy):
    _, sample, terrain_map = patchy
    scores = np.abs(calibration_pool(terrain_map, sample)[0])
    found, unseen = bounds(scores, 0.15)
    assert np.mean(scores[unseen] <= found[:, None]) == pytest.approx(180 / 211, abs=0.005)
    assert terrain_map.threshold(0.15) == np.sort(scores[:210])[179]


def test_local_intervals_cover_each_half_more_narrowly_than_one_bound(patchy):
    site, sample, terrain_map = patchy
    residuals, scales = calibration_pool(terrain_map, sample)
    points = np.random.default_rng(1).uniform(0, 20, (6000, 2))
    missed, rough = np.abs(errors(site, terrain_map, points)), points[:, 0] > 10
    widths = bounds(np.abs(residuals) / scales, 0.15)[0][:, None] * terrain_map.scale.at(points)
    covered = np.asarray(missed <= widths)
    assert min(covered[:, rough].mean(), covered[:, ~rough].mean()) > 0.84
    assert widths.mean() < 0.75 * np.quantile(missed[rough], 0.85)
    assert np.mean(missed[rough] <= bounds(np.abs(residuals), 0.15)[0][:, None]) < 0.82


def test_the_correlation_length_is_that_of_the_true_errors(patchy):
    site, _, terrain_map = patchy
    points = np.random.default_rng(1).uniform(1, 19, (6000, 2))
    here, there = (errors(site, terrain_map, points + step) for step in (0, np.array([0.3, 0.3])))
    true = np.sqrt(-0.18 / (2 * np.log(np.corrcoef(here, there)[0, 1])))
    assert terrain_map.correlation_length == pytest.approx(true, rel=0.25)


def test_the_spline_is_the_gp_and_neither_saw_the_calibration_points(patchy):
    _, sample, terrain_map = patchy
    shifted = replace(sample, calibration=sample.calibration + np.array([0, 0, 1]))
    other = fit_map(shifted)
    np.testing.assert_array_equal(other.mean.coefficients, terrain_map.mean.coefficients)
    np.testing.assert_array_equal(other.scale.coefficients, terrain_map.scale.coefficients)
    points = np.random.default_rng(1).uniform(0, 20, (6000, 2))
    process = gp.fit_process(sample)
    with jax.enable_x64():
        exact = gp.predict(process, points).mean
    assert np.abs(terrain_map.mean.at(points) - exact).max() < 0.003
    assert {leaf.dtype.name for leaf in jax.tree.leaves(terrain_map)} == {"float32", "bool"}


def test_tiles_predict_as_well_as_the_exact_gp(large):
    config, sample, terrain_map = large
    process = gp.fit_process(sample, config)
    assert len(process.tiles) > 1
    whole = gp.Tile(np.arange(len(sample.train)), np.array([[0, 0], [6, 6]]), np.inf)
    with jax.enable_x64():
        exact = gp.predict(process._replace(tiles=[whole]), sample.spare[:, :2]).mean
    tiled = terrain_map.mean.at(sample.spare[:, :2])
    assert np.std(tiled - exact) < 0.1 * np.std(sample.spare[:, 2] - exact)


def test_level_ground_with_a_hole_maps_to_level_ground_with_negative_clearance():
    heights = np.zeros((41, 41))
    heights[15:26, 15:26] = np.nan
    terrain_map = fit_map(survey(site_from_heights(heights, 10), RBF), RBF)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(terrain_map))
    assert terrain_map.threshold(0.15) == 0
    np.testing.assert_allclose(terrain_map.clearance.at([[5, 5], [2, 5]]), [-1.5, 1.5], atol=0.1)


def test_posterior_draws_have_the_mean_and_spread_of_the_gp(patchy, large):
    nodes = tuple(np.random.default_rng(0).integers(0, 201, (2, 500)))
    for config, sample, terrain_map in ((None, *patchy[1:]), large):
        points = np.column_stack(nodes[::-1]) * sample.extent / 200
        mean, std = spread(fit_posterior(terrain_map, sample, config), nodes)
        scores = np.abs(terrain_map.residuals) / terrain_map.std.at(sample.calibration[:, :2])
        std /= max(float(scores.mean()) / np.sqrt(2 / np.pi), 1)  # a half-normal's mean
        ratio = std / terrain_map.std.at(points)
        assert ratio.mean() == pytest.approx(1, abs=0.07)
        assert ratio.std() < 0.12  # 100 draws alone give 0.07
        assert np.std((mean - terrain_map.mean.at(points)) / std) < 0.16  # likewise 0.1


def test_a_stored_map_comes_back_whole_and_is_not_overwritten(patchy, tmp_path):
    _, sample, terrain_map = patchy
    path = tmp_path / "map.npz"
    stored = StoredMap(terrain_map, sample, Frame((5e5, 4e6 + 0.001, 9)), ("é",), {"seed": 3})
    save_map(path, stored)
    with pytest.raises(InputError, match="exists"):
        save_map(path, replace(stored, notes=()))
    back = load_map(path)
    jax.tree.map(np.testing.assert_array_equal, back.terrain_map, terrain_map)
    np.testing.assert_equal(vars(back.survey), vars(sample))
    assert (back.frame, back.notes, back.provenance) == (stored.frame, ("é",), {"seed": 3})
    assert is_stored_map(path)
    assert list(tmp_path.iterdir()) == [path]


def test_newer_damaged_and_foreign_files_are_refused(patchy, tmp_path):
    save_map(tmp_path / "map.npz", StoredMap(patchy[2], patchy[1]))
    with np.load(tmp_path / "map.npz") as data:
        header = json.dumps(json.loads(str(data["header"])) | {"version": 99})
        np.savez(tmp_path / "newer.npz", **(dict(data) | {"header": header}))
    (tmp_path / "cut.npz").write_bytes((tmp_path / "map.npz").read_bytes()[:5000])
    np.savez(tmp_path / "grid.npz", heights=np.eye(3))
    np.save(tmp_path / "grid.npy", np.eye(3))
    assert not is_stored_map(tmp_path / "grid.npz")
    for name, message in {
        "newer.npz": "Upgrade",
        "cut.npz": "damaged",
        "grid.npz": "not a stored map",
        "grid.npy": "not a stored map",
        "missing.npz": "Cannot read",
    }.items():
        with pytest.raises(InputError, match=message):
            load_map(tmp_path / name)
