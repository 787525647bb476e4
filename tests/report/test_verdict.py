import math
from dataclasses import replace

import pytest

from bipedjax.config import VariationConfig
from bipedjax.report import verdict
from bipedjax.study.certificate import certificate
from bipedjax.study.intervals import trial_rate


@pytest.mark.parametrize(
    ("count", "total", "status"),
    [(900, 1000, "kept"), (800, 1000, "missed"), (10, 10, "undecided"), (7, 10, "undecided")],
)
def test_a_promise_is_judged_by_the_interval_and_not_the_estimate(count, total, status):
    assert verdict.judge(trial_rate(count, total)._asdict(), 0.85) == status


def test_one_exception_breaks_a_theorem():
    assert verdict.judge(trial_rate(99_999, 100_000)._asdict(), 1) == "missed"


def test_rounding_never_overstates():
    assert verdict.percent(0.99996) == "99.996%"
    assert verdict.percent(0.9996) == "99.96%"
    assert verdict.percent(0.00004) == "0.004%"
    assert verdict.percent(0.95129, math.floor, 2) == "95.12%"
    assert verdict.span({"low": 0.84999, "high": 0.90001}) == "84.9% to 90.1%"
    assert verdict.span({"low": 0.29, "high": 0.57}) == "29.0% to 57.0%"


def perfect(records):
    records["tube_peak"][:] = 0.5
    records["centre"][:] = records["true_height"]


def calibrated(result, guaranteed=True):
    size = {"guaranteed": guaranteed}
    return result.summary | {"calibration": {"tube": size, "interval": size}}, result.config


@pytest.mark.parametrize("trials", [1, 3])
def test_a_few_perfect_trials_confirm_nothing(variant, trials):
    result = variant(range(trials), perfect, method="calibrated")
    for rate in verdict.promised_rates(*calibrated(result)):
        assert rate.estimate["value"] == 1
        assert rate.status == "undecided"
        assert "too few trials" in verdict.finding(rate)


def test_many_perfect_trials_keep_the_promise_unless_there_was_none(variant):
    result = variant(range(60), perfect, method="calibrated")
    assert {rate.status for rate in verdict.promised_rates(*calibrated(result))} == {"kept"}
    unpromised = verdict.promised_rates(*calibrated(result, guaranteed=False))
    assert {rate.status for rate in unpromised} == {"not promised"}


def test_no_tube_is_promised_without_a_torque(variant):
    result = variant(range(60), perfect, method="no-torque")
    rates = verdict.promised_rates(result.summary, result.config)
    assert [rate.status for rate in rates] == ["kept", "not promised"]


def test_the_theorem_is_claimed_only_for_the_undisturbed_pendulum(variant):
    def promise(**settings):
        result = variant(edit=lambda records: records["certified"].fill(True), **settings)
        return verdict.other_rates(result.summary, result.config)[0].promise

    assert promise() == 1
    assert promise(sim="mjx") is None
    assert promise(vary=VariationConfig(push=50)) is None


def test_caveats_name_the_pendulum_the_external_torque_and_drawn_terrains(small_run):
    def caveats(ground, **settings):
        config = replace(small_run.config, **settings)
        return " ".join(verdict.caveats(small_run.summary | {"ground": ground}, config))

    for word in ("pendulum", "external", "drawn from the survey"):
        assert word in caveats("posterior")
        assert word not in caveats("true", sim="mjx", method="calibrated")
    assert "external" in caveats("true", method="calibrated", without=("ankle",))


def test_the_first_sentence_and_the_certificate_say_for_what_robot_they_hold(small_run):
    config = replace(small_run.config, sim="mjx", hardware="harsh", vary=VariationConfig(com=0.02))
    found = certificate(small_run.summary, config, 0.95)
    summary = small_run.summary | {"certificate": found}
    assert "harsh hardware" in found["holds_for"] and "up to 2 cm" in found["holds_for"]
    for first in verdict.headline(summary, config), verdict.certificate_text(summary, config)[0]:
        assert first.endswith(f"for {found['holds_for']}.")
    assert (found["variations"]["delay"], found["variations"]["com"]) == ((0, 0.02), 0.02)
