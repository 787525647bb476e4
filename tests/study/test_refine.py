"""Choosing where to measure, and a map that takes the heights."""

import csv
from dataclasses import replace

import numpy as np
import pytest

import bipedjax as bj
from bipedjax.cli import main
from bipedjax.io.maps import StoredMap
from bipedjax.study.refine import refine_in_rounds
from bipedjax.terrain.site import Frame

ORIGIN = np.array([500_000.0, 4_100_000.0, 120.0])
ENDS = np.array([(1.0, 3.0), (5.0, 3.0)])


def height(x, y):
    """A swell, and a boulder on the straight way."""
    return 0.05 + 0.04 * np.sin(x + y) + 0.4 * np.exp(-((x - 3) ** 2 + (y - 3) ** 2) / 0.08)


def measure(places):
    return np.column_stack([places, height(*places.T)])


@pytest.fixture(scope="module")
def stored():
    """A map that knows nothing of the ground's shape."""
    site = bj.site_from_heights(height(*np.meshgrid(*[np.linspace(0, 6, 201)] * 2)), 6)
    survey = bj.survey(site, bj.SurveyConfig(points=100))
    survey = replace(survey, train=measure(survey.train[:, :2]))
    survey = replace(survey, calibration=measure(survey.calibration[:, :2]))
    level = bj.calibrate_map(lambda at: np.full(len(at), 0.05), survey.calibration, survey.extent)
    return StoredMap(level, survey, Frame(tuple(ORIGIN)))


@pytest.fixture(scope="module")
def refined(stored):
    config = bj.Config(refine=1100)
    return refine_in_rounds(stored.terrain_map, stored.survey, ENDS, config, measure, bj.Observer())


def test_rounds_resolve_a_way_round_the_boulder_within_the_budget(stored, refined):
    terrain_map, survey = refined
    assert len(survey.train) + len(survey.calibration) == 100 + 1100
    assert terrain_map.resolves_a_foot and not stored.terrain_map.resolves_a_foot
    places = np.stack(np.meshgrid(np.linspace(1, 5, 41), np.linspace(0, 6, 121)), -1)
    easy = terrain_map.resolves(places) & (height(*places.T).T < 0.11)
    assert easy.sum(0).min() * 0.05 > 0.5  # m of width, all the way
    assert not terrain_map.resolves(np.array([(0.5, 5.5), (5.5, 0.5)])).any()
    errors = np.abs(terrain_map.mean.at(places) - height(*places.T).T)
    assert np.quantile(errors[easy], 0.95) < 0.002


def test_bounds_hold_on_the_whole_site_and_among_the_chosen_places(stored):
    """The chosen points are many and well mapped. Pooled with the rest, they would shrink C."""
    random, covered = np.random.default_rng(0), []
    for seed in range(12):
        held_out = measure(random.uniform(0, 6, (30, 2)))
        first = replace(stored, survey=replace(stored.survey, calibration=held_out))
        new = measure(random.uniform((0.5, 0.5), (2, 2), (900, 2)))
        terrain_map = bj.add_heights(first, new + ORIGIN, seed).terrain_map
        anywhere, chosen = random.uniform(0, 6, (500, 2)), random.uniform(0.5, 2, (500, 2))
        errors = [np.abs(terrain_map.mean.at(at) - height(*at.T)) for at in (anywhere, chosen)]
        local = terrain_map.multiplier(0.15) * terrain_map.scale.at(chosen)
        pooled = bj.terrain.conformal_bound(abs(terrain_map.residuals), 0.15)
        bounds = (errors[0], terrain_map.threshold(0.15)), (errors[1], local), (errors[0], pooled)
        covered.append([np.mean(error <= bound) for error, bound in bounds])
    anywhere, chosen, pooled = np.mean(covered, 0)
    assert anywhere > 0.82 and chosen > 0.82 and pooled < 0.6


def test_the_commands_go_from_a_map_to_places_and_back_in_the_files_coordinates(stored, tmp_path):
    first, places, heights, second = (
        str(tmp_path / n) for n in ("a.npz", "p.csv", "h.csv", "b.npz")
    )
    bj.save_map(first, stored)
    start, goal = ([f"{value}" for value in end] for end in ENDS + ORIGIN[:2])
    ask = ["refine", first, "--start", *start, "--goal", *goal, "--points", "900", "--out", places]
    assert main(ask) == 0 and main(ask) == 2
    with open(places, encoding="utf-8") as file:
        local = np.array([(row["x"], row["y"]) for row in csv.DictReader(file)], float) - ORIGIN[:2]
    assert len(local) == 900 and np.abs(local[:, 1] - 3).max() < 1.5
    found = measure(local)
    found[np.argmax(np.hypot(*(local - 3).T) * (np.abs(local[:, 0] - 3) < 1)), 2] += 0.6  # a post
    np.savetxt(heights, found + ORIGIN, "%.4f", ",", header="x,y,z", comments="")
    assert main(["map", first, "--add", heights, "--out", second]) == 0
    again = bj.load_map(second)
    assert again.terrain_map.added == 135 and len(again.survey.train) == 70 + 765
    assert again.terrain_map.resolves(ENDS).all()
    assert float(again.terrain_map.mean.at([3.0, 3.0])) == pytest.approx(height(3, 3), abs=0.03)
    assert main(["map", second, "--add", heights, "--out", str(tmp_path / "c.npz")]) == 2


@pytest.mark.parametrize(("wall", "cause"), [(5, "goal is in a hole"), (3, "part the start from")])
def test_ends_that_no_measurement_can_join_are_refused(stored, wall, cause):
    known = np.tile(np.abs(np.linspace(0, 6, 61) - wall) > 0.4, (61, 1))
    survey = replace(stored.survey, known=known)
    level = bj.calibrate_map(lambda at: at[:, 0] * 0, survey.calibration, survey.extent, known)
    with pytest.raises(bj.InputError, match=cause):
        bj.refine(StoredMap(level, survey, Frame()), *ENDS, 100)


def test_a_cliff_that_is_measured_already_is_refused_as_in_a_plan(stored):
    def cliff(at):
        return 1.0 * (at[:, 0] > 3)

    places = np.mgrid[:6:0.04, :6:0.04].reshape(2, -1).T
    points = np.column_stack([places, cliff(places)])
    survey = replace(stored.survey, train=points, calibration=points[::750])
    level = bj.calibrate_map(cliff, survey.calibration, survey.extent)
    with pytest.raises(bj.InputError, match="No safe route exists"):
        bj.refine(StoredMap(level, survey, Frame()), *ENDS, 100)


def test_bad_requests_are_refused_with_a_remedy(stored):
    with pytest.raises(bj.InputError, match="off the map"):
        bj.add_heights(stored, measure(ENDS))
    with pytest.raises(bj.InputError, match="off the map"):
        bj.refine(stored, *ENDS, 10)
    with pytest.raises(bj.InputError, match="Without one, use"):
        bj.run(bj.Config(survey="a.csv", refine=10))
    with pytest.raises(bj.InputError, match="Give --start"):
        bj.run(bj.Config(terrain="T4", sim="lipm", refine=10))
