"""A truth beside the survey, and a map that is shifted against the world."""

from dataclasses import replace

import numpy as np
import pytest

import bipedjax as bj
from bipedjax.study.scene import prepare_scene

EAST = 500_000.0


def height(x, y):
    return 120 + 0.1 * np.sin(x - EAST) * np.cos(y)


def table(path, x, y, z):
    np.savetxt(path, np.column_stack([x, y, z]), "%.4f", ",", header="x,y,z", comments="")
    return str(path)


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """The truths reach further than the survey. One has a bump that it missed, and a hole."""
    folder = tmp_path_factory.mktemp("truth")
    x, y = np.reshape(np.meshgrid(EAST + np.linspace(0, 6, 28), np.linspace(0, 6, 25)), (2, -1))
    survey = table(folder / "survey.csv", x, y, height(x, y))
    x, y = np.reshape(np.meshgrid(EAST + np.linspace(-1, 7, 161), np.linspace(-2, 6, 161)), (2, -1))
    bump, kept = 0.06 * (abs(x - EAST - 3) < 0.5), abs(x - EAST - 4.2) > 0.3
    rough = table(folder / "rough.csv", x[kept], y[kept], (height(x, y) + bump)[kept])
    return survey, table(folder / "smooth.csv", x, y, height(x, y)), rough


@pytest.fixture(scope="module")
def config(small, files):
    ends = {"start": (EAST + 1, 1), "goal": (EAST + 5, 4)}
    return replace(small, terrain="T3", survey=files[0], method="calibrated", trials=8, **ends)


def test_only_the_trials_meet_the_truth(config, files):
    smooth, rough = (bj.run(replace(config, truth=truth)) for truth in files[1:])
    assert smooth.summary["calibration"] == rough.summary["calibration"]
    assert smooth.summary["calibration"]["tube"] == bj.run(config).summary["calibration"]["tube"]
    assert smooth.summary["hashes"]["map"] == rough.summary["hashes"]["map"]
    x, y, z = rough.records["footholds"][rough.records["landed"]].T
    on_the_bump = abs(x - EAST - 3) < 0.4
    assert on_the_bump.sum() > 20
    np.testing.assert_allclose((z - height(x, y))[on_the_bump], 0.06, atol=2e-3)
    assert rough.summary["reached"] == smooth.summary["succeeded"] == 8
    assert rough.summary["succeeded"] == 0 and rough.summary["hole_landings"] > 0


def test_the_truth_is_stretched_as_its_survey_is(config, files):
    scene = prepare_scene(replace(config, truth=files[1], size=12, relief=1, start=None, goal=None))
    points = scene.survey.train[:50]
    found = [float(scene.ground.height(point[:2])) for point in points]
    np.testing.assert_allclose(found, points[:, 2], atol=0.01)


def test_a_truth_finer_than_its_survey_keeps_its_resolution_and_is_drawn(
    config, small_run, tmp_path
):
    x, y = np.reshape(np.meshgrid(EAST + np.linspace(0, 6, 301), np.linspace(0, 6, 301)), (2, -1))
    scene = prepare_scene(replace(config, truth=table(tmp_path / "fine.csv", x, y, height(x, y))))
    assert min(scene.ground.heights.shape) >= 301 > max(scene.survey.known.shape)
    assert bj.overview(replace(small_run, scene=scene)).axes[0].images


def test_a_truth_elsewhere_or_with_no_survey_is_refused(config, files, tmp_path):
    x, y = np.random.default_rng(0).uniform(0, 6, (2, 900))
    with pytest.raises(bj.InputError, match="same coordinates"):
        bj.run(replace(config, truth=table(tmp_path / "far.csv", x, y, 0.01 * x)))
    with pytest.raises(bj.InputError, match="goes with --survey"):
        bj.run(bj.Config(truth=files[1]))


def test_an_offset_moves_the_walk_in_the_world_and_the_robot_does_not_know(small):
    ends = {"start": (1, 1), "goal": (5, 4), "trials": 16}
    exact, shifted = (
        bj.run(replace(small, vary=bj.VariationConfig(offset=offset), **ends))
        for offset in (0, 0.3)
    )
    misses = [
        np.linalg.norm(each.records["com"][range(16), each.records["steps"] - 1] - (5, 4), axis=1)
        for each in (exact, shifted)
    ]
    assert misses[0].mean() < 0.15 and misses[1].mean() == pytest.approx(0.3, abs=0.06)
    assert shifted.summary["coverage"] < exact.summary["coverage"] - 0.1
