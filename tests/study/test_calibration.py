import json
from contextlib import nullcontext
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

import bipedjax as bj
from bipedjax.sim.records import Ending
from bipedjax.study import calibration, experiment
from bipedjax.study.checks import require_an_arrival

ON_TRUTH = bj.CalibrationConfig(ground="truth")


class Notices(bj.Observer):
    def __init__(self):
        self.heard = []

    def notice(self, message):
        self.heard.append(message)


@pytest.fixture(scope="module")
def config(small):
    return replace(small, method="calibrated", trials=128, calibrate=ON_TRUTH)


@pytest.fixture(scope="module")
def calibrated(config, tmp_path_factory):
    return bj.run(config, tmp_path_factory.mktemp("calibrated"))


def test_fresh_trials_get_the_promised_rates_and_little_more(calibrated):
    for name in ("tube_invariance", "tube_invariance_lateral", "coverage"):
        assert 0.83 < calibrated.summary[f"{name}_per_trial"] < 0.95
    assert calibrated.summary["calibration"]["tube"]["guaranteed"]
    assert calibrated.summary["conditional_invariance"] == 1


def test_a_calibration_is_reused_for_other_seeds_and_counts(config, calibrated, monkeypatch):
    monkeypatch.setattr(calibration, "_calibrate", lambda *_: pytest.fail("calibrated again"))
    for path in (None, calibrated.directory / "calibration.json"):
        again = bj.run(replace(config, seed=3, trials=2), calibration=path)
        assert again.summary["calibration"] == calibrated.summary["calibration"]


def test_a_stale_file_is_refused_with_what_changed(config, calibrated):
    path = calibrated.directory / "calibration.json"
    with pytest.raises(bj.InputError, match=r"vary\.push was 0\.0 and is now 20"):
        bj.run(replace(config, vary=bj.VariationConfig(push=20)), calibration=path)
    with pytest.raises(bj.InputError, match="the terrain changed"):
        bj.run(replace(config, terrain="T5"), calibration=path)


def test_a_stale_cached_calibration_is_redone_with_a_notice(config, walked, monkeypatch):
    bj.run(replace(config, trials=2))
    monkeypatch.setattr(experiment, "controller_digest", lambda config: "edited")
    notices = Notices()
    result = bj.run(replace(config, trials=2), observer=notices)
    assert "Calibrating anew, because the controller changed." in notices.heard
    assert result.summary["calibration"]["fingerprint"]["hashes"]["controller"] == "edited"


@pytest.mark.parametrize(
    ("change", "message"), [({"format": 99}, "Upgrade"), ({"tube": 3}, "not a")]
)
def test_a_newer_or_malformed_file_is_refused(config, calibrated, tmp_path, change, message):
    content = json.loads((calibrated.directory / "calibration.json").read_text())
    (tmp_path / "c.json").write_text(json.dumps(content | change))
    with pytest.raises(bj.InputError, match=message):
        bj.run(config, calibration=tmp_path / "c.json")


def test_a_size_past_the_planners_or_without_guarantee_is_reported():
    wide, void = calibration.Quantile(1.0, 1.2, True, 32), calibration.Quantile(1.0, 1.0, False, 3)
    tube, interval = calibration.Calibration(wide, void, {}).warnings()
    assert "larger than the planner allowed for" in tube and "no promise" in interval


def test_a_certificate_is_exact_and_from_fresh_trials(small, small_run):
    tight = bj.GaitConfig(max_step_height=0.06)
    result = bj.certify(replace(small, method="baseline", gait=tight), confidence=0.9)
    records, certificate = result.records, result.certificate
    safe = (records["ending"] == 1) & ~(abs(records["height_change"]) > 0.06).any(axis=1)
    assert 0 < safe.sum() == certificate["successes"] < result.summary["reached"]
    assert stats.binom.sf(safe.sum() - 1, 70, certificate["lower_bound"]) == pytest.approx(0.1)
    assert not set(records["start"][:, 0]) & set(small_run.records["start"][:, 0])


def test_a_run_whose_pilot_trials_all_fall_is_refused(config):
    with pytest.raises(bj.InputError, match=r"none of the 8 pilot trials reached .*\(8 fell\)"):
        bj.run(replace(config, vary=bj.VariationConfig(push=1e5, noise=5)))


@pytest.mark.parametrize(
    ("steps", "ground", "sampled", "refused"),
    [
        (60, "survey", False, False),
        (10, "survey", False, True),
        (60, "truth", False, True),
        (60, "survey", True, True),
    ],
)
def test_rare_falls_on_drawn_ground_leave_the_true_ground_to_judge(steps, ground, sampled, refused):
    config = bj.Config(sim="lipm", calibrate=bj.CalibrationConfig(ground=ground))
    experiment = SimpleNamespace(config=config, scene=SimpleNamespace(sampled=sampled))
    landed = np.ones((8, steps), bool)
    pilot = {"ending": np.full(8, Ending.FELL), "landed": landed, "height_change": 0 * landed}
    with pytest.raises(bj.InputError, match="8 fell") if refused else nullcontext():
        require_an_arrival(experiment, pilot)


def test_a_tube_too_wide_to_walk_in_is_reported_but_not_planned_for(config):
    summary = bj.run(replace(config, vary=bj.VariationConfig(noise=0.1))).summary
    tube = summary["calibration"]["tube"]
    assert tube["reported"] > 1.2 * tube["planning"]
    assert summary["reached"] > 100
    assert summary["tube_invariance_per_trial"] > 0.8
    assert any("larger than the planner" in note for note in summary["notes"])


@pytest.mark.parametrize(
    ("ground", "stored"), [("truth", True), ("sites", True), ("survey", False)]
)
def test_a_size_from_drawn_grounds_is_not_stored_as_guaranteed(ground, stored):
    size = calibration.Quantile(1.0, 1.0, True, 32)
    content = calibration.Calibration(size, None, {}, ground).to_json()
    assert content["tube"]["guaranteed"] is stored
    assert calibration.parse_calibration(content | {"ground": "truth"}, "").tube == size
