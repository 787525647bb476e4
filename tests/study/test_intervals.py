import numpy as np
import pytest
from scipy import stats

from bipedjax.study.intervals import lower_bound, mean, step_rate, trial_rate


@pytest.mark.parametrize(("count", "total"), [(0, 16), (15, 16), (16, 16), (900, 1024)])
def test_trial_rates_match_scipy(count, total):
    expected = stats.binomtest(count, total).proportion_ci(0.95, "exact")
    estimate = trial_rate(count, total)
    assert (estimate.low, estimate.high) == pytest.approx(tuple(expected))


def test_59_successes_are_the_fewest_that_certify_95_percent():
    assert lower_bound(58, 58, 0.95) < 0.95 < lower_bound(59, 59, 0.95)


def test_step_intervals_cover_where_independent_steps_would_not():
    random = np.random.default_rng(0)
    clustered = naive = 0
    for _ in range(1000):
        steps = random.integers(100, 160, 16)
        hits = random.binomial(steps, random.beta(17, 3, 16))
        estimate, pooled = step_rate(hits, steps), trial_rate(hits.sum(), steps.sum())
        clustered += estimate.low <= 0.85 <= estimate.high
        naive += pooled.low <= 0.85 <= pooled.high
    assert 925 <= clustered <= 985
    assert naive < 700


def test_no_misses_still_leave_doubt():
    steps = np.full(16, 140)
    estimate = step_rate(steps, steps)
    assert (estimate.value, estimate.high) == (1, 1)
    assert estimate.low == pytest.approx(0.025 ** (1 / 16))


def test_a_mean_over_equal_trials_has_students_interval():
    values = np.random.default_rng(1).normal(3, 1, 12)
    estimate = mean(values * 50, np.full(12, 50))
    expected = stats.ttest_1samp(values, 0).confidence_interval()
    assert (estimate.low, estimate.high) == pytest.approx(tuple(expected))


def test_nothing_measured_gives_no_figure():
    assert np.isnan(step_rate(np.zeros(3), np.zeros(3)).value)
    assert np.isnan(mean(np.zeros(3), np.zeros(3)).value)
