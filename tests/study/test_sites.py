"""What may be promised on ground that was never walked."""

from dataclasses import replace

import numpy as np
import pytest

import bipedjax as bj
from bipedjax.cli import main
from bipedjax.navigation.setup import ScaleFactors, make_task, scaled_tube
from bipedjax.report import verdict
from bipedjax.study.calibration import conformal_quantile, load_calibration, site_unit
from bipedjax.study.certificate import certificate
from bipedjax.study.statistics import summarise_surveys


@pytest.fixture(scope="module")
def config(small):
    return replace(small, method="calibrated", trials=16, delta=0.3)


@pytest.fixture(scope="module")
def across(config, tmp_path_factory):
    path = tmp_path_factory.mktemp("sites") / "calibration.json"
    bj.calibrate([replace(config, relief=relief) for relief in np.linspace(0.1, 0.18, 5)], path)
    return path


def test_the_command_calibrates_on_files_and_keeps_what_it_wrote(config, tmp_path, capsys):
    heights, out = np.asarray(bj.load_site("T4").ground.heights), tmp_path / "c.json"
    files = [str(tmp_path / f"{turns}.npy") for turns in range(4)]
    for turns, file in enumerate(files):
        np.save(file, np.rot90(heights, turns))
    options = "--size 6 --relief 0.15 --sim lipm --delta 0.3 --mapping.kernel rbf --mapping.seed 0"
    command = ["calibrate", *files, *options.split(), "--workers", "0", "--out", str(out)]
    assert main(command) == 0
    stored = load_calibration(out)
    assert stored.ground == "sites" and len(stored.sites) == 3 and stored.tube.trials == 12
    assert main(command) == 2 and "--overwrite" in capsys.readouterr().err


def test_a_site_counts_once_however_many_trials_it_has():
    """Sites differ widely and their steps hardly do, so trials as the unit would fall short."""
    random, missed = np.random.default_rng(0), []
    for _ in range(300):
        levels = random.lognormal(size=10)
        walked = [[level * random.uniform(0.9, 1.1, 5)] * random.integers(1, 9) for level in levels]
        size = conformal_quantile(walked[1:], 1.0, 0.2)
        missed.append(np.mean(walked[0][0] > size.reported))
    assert 0.13 < np.mean(missed) < 0.24


def test_a_calibration_over_sites_serves_another_and_warns_of_an_unlike_one(config, across):
    alike, unlike = (bj.run(replace(config, relief=r), calibration=across) for r in (0.15, 0.01))
    assert not any("unlike" in note for note in alike.summary["notes"])
    assert any("unlike" in note and "RMS error" in note for note in unlike.summary["notes"])
    assert "new site" in alike.summary["calibration"]["covers"]
    assert 0.65 < alike.summary["coverage_per_trial"] < 0.97
    assert 0.6 < alike.summary["tube_invariance_per_trial"] < 0.995
    assert float(alike.setup.reported.tube) > alike.summary["calibration"]["tube"]["reported"]
    with pytest.raises(bj.InputError, match=r"vary\.push was 0"):
        bj.run(replace(config, vary=bj.VariationConfig(push=9)), calibration=across)


def test_one_size_across_sites_is_one_tube_on_all_ground_that_is_mapped_well(config, across):
    setup, radii = bj.run(config, calibration=across).setup, []
    for error in (0, 1e-4, 1e-3, 3e-3):
        residuals = np.full_like(setup.terrain_map.residuals, error)
        site = replace(setup, terrain_map=replace(setup.terrain_map, residuals=residuals))
        task = make_task(site, site.terrain_map.extent / 2)
        radii.append(scaled_tube(site, task, ScaleFactors.of(site_unit(site))).radius(0))
    np.testing.assert_allclose(radii, radii[0], rtol=0.1)


def test_too_few_repeated_or_differing_sites_are_refused(config, tmp_path):
    five = [replace(config, relief=relief) for relief in (0.1, 0.2, 0.3, 0.4, 0.5)]
    for given, message in (
        (five[:3], "at least 4 sites"),
        (five + five[:1], "given twice"),
        ([*five, replace(config, delta=0.4)], "same settings"),
    ):
        with pytest.raises(bj.InputError, match=message):
            bj.calibrate(given, tmp_path / "c.json")


def test_by_default_no_calibration_meets_the_test_ground_and_none_is_promised_there(config):
    site = bj.load_site("T4")
    survey = bj.survey(site, config.mapping)
    terrain_map = bj.fit_map(survey, config.mapping)
    other = replace(site, ground=bj.load_site("T5").ground)
    on_truth = replace(config, calibrate=bj.CalibrationConfig(ground="truth"))
    for chosen, same in ((config, True), (on_truth, False)):
        first, second = (bj.simulate(s, survey, terrain_map, None, chosen) for s in (site, other))
        sizes = [result.summary["calibration"]["interval"] for result in (first, second)]
        assert (sizes[0] == sizes[1]) == same
        assert (verdict.promised_rates(first.summary, chosen)[0].promise is None) == same


def test_a_sparse_survey_of_rough_ground_certifies_only_its_pessimistic_end(small, tmp_path):
    x, y = np.random.default_rng(0).uniform(0, 6, (2, 700))
    rough = 0.05 * np.sin(40 * x) * np.sin(37 * y) * (x > 3)
    np.savetxt(tmp_path / "s.csv", np.c_[x, y, rough], "%.4f", ",", header="x,y,z", comments="")
    ends = {"start": (1, 3), "goal": (5, 3), "gait": bj.GaitConfig(max_step_height=0.09)}
    config = replace(small, terrain="T3", survey=str(tmp_path / "s.csv"), method="baseline", **ends)
    summary = bj.certify(config).summary
    outlook = summary["outlook"]
    bound, mean = (summary["certificate"][key] for key in ("lower_bound", "mean_lower_bound"))
    assert mean < summary["succeeded"] / 70 < 0.95
    assert bound == pytest.approx(max(0, 2 * mean - 1))
    assert outlook["smooth"]["total"] == 70
    assert outlook["places"] and all(x > 2.8 for x, _ in outlook["places"])
    assert any("too sparse under" in note for note in summary["notes"])


@pytest.mark.parametrize(("smooth", "bound"), [(64, 0.954), (63, 0.928), (62, 0.905)])
def test_a_certificate_is_for_the_worse_kind_of_ground(small_run, smooth, bound):
    counts = {"succeeded": 64, "trials": 64, "outlook": {"smooth": {"count": smooth, "total": 64}}}
    found = certificate(small_run.summary | counts, small_run.config, 0.95)
    assert found["lower_bound"] == pytest.approx(bound, abs=1e-3)


@pytest.mark.parametrize("fault", ["torque", "energy"])
def test_a_useless_tube_is_never_kept_whatever_its_rate(small_run, fault):
    perfect = {"value": 1.0, "low": 0.99, "high": 1.0, "count": 999, "total": 999}
    sound = small_run.summary | {"certified": small_run.summary["trials"], "positive_energy": 1.0}
    sound["intervals"] = sound["intervals"] | {"tube_invariance": perfect}
    useless = sound | ({"certified": 0} if fault == "torque" else {"positive_energy": 0.5})
    kept, void = (verdict.promised_rates(each, small_run.config)[1] for each in (sound, useless))
    assert (kept.status, void.status) == ("kept", "no useful tube")
    assert "radius" in verdict.finding(kept)


def test_a_calibrated_tube_past_the_torque_limit_is_not_certified(config):
    summary = bj.run(replace(config, delta=0.15, vary=bj.VariationConfig(noise=0.15))).summary
    assert summary["tube_torque"] > 40 and summary["certified"] == 0
    assert any(note.startswith("No useful tube exists") for note in summary["notes"])


def test_measured_energy_is_that_of_the_traced_states(small_run):
    x, v = np.moveaxis(small_run.traces[0]["state"], -1, 0)
    energy = ((v**2 - 9.80665 / 0.95 * x**2) / 2).min(1)
    forward = (v > 0).all(1)
    recorded = small_run.records["orbital_energy"][0, : len(x)]
    np.testing.assert_allclose(recorded[forward], energy[forward], atol=1e-5)
    assert (recorded[~forward] <= 0).all() and 0.7 < small_run.summary["measured_energy"] < 1


def test_intervals_over_surveys_widen_with_their_disagreement(small_run):
    records = {name: values for name, values in small_run.records.items() if values.ndim}
    worse = records | {"tube_peak": records["tube_peak"] * 10}
    together = summarise_surveys([records, worse] * 3)
    rates = [bj.summarise(each)["tube_invariance"] for each in (records, worse)]
    interval = together["intervals"]["tube_invariance_per_trial"]
    assert together["trials"] == 6 * 70 and together["tube_invariance"] == pytest.approx(
        np.mean(rates)
    )
    assert interval["high"] - interval["low"] > 0.8 * abs(rates[0] - rates[1]) > 0.05
