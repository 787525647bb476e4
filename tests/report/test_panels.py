from dataclasses import replace

import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.path import Path

from bipedjax.errors import InputError
from bipedjax.report import maps, tracking
from bipedjax.report.failures import failed_trials, failures
from bipedjax.report.sample import read_rows
from bipedjax.sim.records import Ending
from bipedjax.terrain.ground import Ground
from bipedjax.terrain.site import Frame


def draw(panel, result, **options):
    ax = Figure().add_subplot()
    panel(ax, result, **options)
    return ax, {label: artist for artist in ax.get_children() if (label := artist.get_label())}


def test_rows_read_from_the_archive_are_those_of_the_whole_array(small_run):
    for name in ("foothold", "active", "ending", "starts"):
        rows = read_rows(small_run, name, [69, 0, 31, 31])
        np.testing.assert_array_equal(rows, small_run.records[name][[69, 0, 31, 31]])
    with pytest.raises(InputError, match="0 to 69, not -1"):
        read_rows(small_run, "ending", [-1])


def test_only_some_paths_are_drawn_and_the_title_says_so(small_run):
    ax, artists = draw(maps.plot_paths, small_run)
    assert "64 of 70 trials" in ax.get_title("left")
    np.testing.assert_allclose(artists["Goal"].get_offsets(), small_run.records["goal"][:64])


def test_the_image_has_its_high_ground_and_its_holes_in_the_right_places(small_run):
    scene = small_run.scene
    heights, known = np.zeros((20, 30), np.float32), np.ones((20, 30), bool)
    heights[15:, :10], known[:5, 20:] = 1, False  # north-west, south-east
    ground, survey = Ground(heights, np.array([6.0, 4.0])), replace(scene.survey, known=known)
    result = replace(small_run, scene=replace(scene, ground=ground, survey=survey))
    ax, artists = draw(maps.plot_terrain, result)

    class Pointer:
        def __init__(self, *place):
            self.x, self.y = ax.transData.transform(place)

    high, low, hole = (
        ax.images[0].get_cursor_data(Pointer(*place))[:3].mean()
        for place in ((0.5, 3.7), (0.5, 0.3), (5.5, 0.3))
    )
    assert high > low + 0.2 > hole + 0.4
    assert "Not surveyed" in artists


def test_the_profile_marks_exactly_the_footsteps_that_the_statistics_count_as_missed(variant):
    def miss(records):
        records["true_height"][0, [5, 7]] += 1

    result = variant(range(1), miss)
    coverage = result.summary["intervals"]["coverage"]
    _, artists = draw(maps.plot_profile, result)
    red = artists[f"Outside: {coverage['total'] - coverage['count']} of {coverage['total']}"]
    assert {5, 7} <= set(red.get_offsets()[:, 0])


def test_the_drawn_tube_holds_the_ellipse_and_no_more():
    matrix, reference = np.array([[40.0, 9.0], [9.0, 3.0]]), np.zeros((80, 2))
    polygons = tracking.tube_outline(reference, np.linspace(0.2, 0.1, 80), matrix)
    points = np.random.default_rng(0).uniform(-0.25, 0.25, (5000, 2))
    drawn = np.any([Path(polygon).contains_points(points) for polygon in polygons], axis=0)
    norms = np.sqrt(np.sum(points @ matrix * points, axis=1))
    assert drawn.sum() > 200
    assert drawn[norms < 0.198].all() and not drawn[norms > 0.201].any()


def test_the_portraits_tube_is_the_one_that_the_records_judge(small_run):
    trace, matrix = small_run.traces[0], np.asarray(small_run.metric.matrix)
    ratios = tracking.tube_ratio(trace["state"] - trace["reference"], matrix, trace["tube_size"])
    peaks = small_run.records["tube_peak"][0, : len(ratios)]
    np.testing.assert_allclose(ratios.max(axis=1), peaks, rtol=1e-3, atol=1e-5)


def test_asymptotes_have_no_orbital_energy_and_the_worst_step_is_shown(variant):
    def worsen(records):
        records["tube_peak"][0, 4] = 50

    result = variant(range(1), worsen)
    ax, artists = draw(tracking.plot_phase_portrait, result, around="worst", steps=1)
    assert ax.get_title("left").endswith("step 4")
    for x, v in np.concatenate(artists["Asymptotes"].get_segments()):
        assert v**2 == pytest.approx(9.80665 / 0.95 * x**2)
    [actual] = artists["Actual"].get_segments()
    np.testing.assert_allclose(actual, result.traces[0]["state"][4])


def test_the_curve_of_steps_held_passes_through_the_summarys_rate(variant):
    def spread(records):
        peaks = records["tube_peak"]
        peaks[:] = np.random.default_rng(0).uniform(0, 1.5, peaks.shape)
        records["fell"][:, 3] = True

    result = variant(range(20), spread)
    scales, shares = draw(tracking.plot_tube_use, result)[1]["Steps held throughout"].get_data()
    assert shares[scales == 1] == pytest.approx(result.summary["tube_invariance"])


def test_a_failure_has_its_place_and_its_evidence(variant, end):
    def spoil(records):
        end(records, 1, 6, Ending.FELL)
        records["true_height"][1, 4] = records["centre"][1, 4] - 0.25
        records["height_change"][2, 7] = 0.31
        end(records, 3, 0, Ending.REFUSED)

    result = variant(edit=spoil)
    failed = failed_trials(result)
    assert failed.tolist() == [1, 2, 3] and result.summary["succeeded"] == 1
    fell, high, refused = failures(result, failed)
    assert (fell.step, high.step, refused.step) == (4, 7, -1)
    assert "25 cm lower" in fell.evidence and "up by 0.310 m" in high.evidence
    _, artists = draw(maps.plot_failures, result)
    records = result.records
    for label, place in (
        ("Hole", records["foothold"][1, 4, :2]),
        ("High step", records["foothold"][2, 7, :2]),
        ("No route", records["start"][3]),
    ):
        np.testing.assert_allclose(artists[label].get_offsets(), [place])


def test_utm_offsets_keep_their_digits(small_run):
    frame = Frame((512345.25, 5123456.75, 1500.0))
    result = replace(small_run, scene=replace(small_run.scene, frame=frame))
    assert "5123456.75" in draw(maps.plot_paths, result)[0].get_ylabel()
    heights = draw(maps.plot_profile, result)[1]["Expected height"].get_ydata()
    assert np.all(np.abs(heights - 1500) < 1)


def test_an_origin_that_was_a_float32_is_labelled_without_its_noise(small_run):
    frame = Frame((float(np.float32(1.29)), 0.0, 0.0))
    ax, _ = draw(maps.plot_paths, replace(small_run, scene=replace(small_run.scene, frame=frame)))
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("metres from x = 1.29", "y (m)")
