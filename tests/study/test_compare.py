"""Comparisons, on simulated trials whose rates are known."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import bipedjax as bj
from bipedjax.cli import main
from bipedjax.study.compare import ERROR, paired_differences
from bipedjax.study.differences import MANY, mean_difference, rate_difference
from experiments.claims import simulate


@pytest.mark.parametrize(("pairs", "rate"), [(16, 0.9), (48, 0.6)])
def test_equal_runs_are_said_to_differ_in_at_most_one_comparison_in_twenty(pairs, rate):
    random = np.random.default_rng(0)
    found = [paired_differences(*simulate(random, pairs, (rate, rate))) for _ in range(600)]
    claims = np.mean([any(each.better for each in figures.values()) for figures in found])
    assert 0.01 < claims <= 0.05


def test_real_differences_are_found_and_their_signs_are_right():
    found = paired_differences(*simulate(np.random.default_rng(0), 300, (0.7, 0.9), slower=1.0))
    assert [each.better for each in found.values()] == ["B", "A", None, None]
    assert found["succeeded"].low < 0.2 < found["succeeded"].high
    assert found["time_s"].low < found["time_s"].b - found["time_s"].a < found["time_s"].high
    assert bj.Comparison(found, True, ()).verdict == (
        "B is better: it succeeds more often. Where both succeed, A is quicker."
    )


@pytest.mark.parametrize(("gain", "loss"), [(0.02, 0.02), (0.3, 0.3), (0.2, 0.01), (0.05, 0.6)])
def test_the_interval_of_a_rate_covers_over_every_outcome(gain, loss):
    outcomes = [(g, n, 40 - g - n) for g in range(41) for n in range(41 - g)]
    chances = stats.multinomial.pmf(outcomes, 40, [gain, loss, 1 - gain - loss])
    found = [rate_difference(g, n, 40, ERROR) for g, n, _ in outcomes]
    assert chances @ [each.low <= gain - loss <= each.high for each in found] >= 1 - ERROR


def test_a_difference_in_success_is_mcnemars():
    for gained, lost in [(7, 0), (8, 0), (10, 1), (11, 1), (40, 20), (40, 19)]:
        rejects = stats.binomtest(gained, gained + lost).pvalue < 0.01
        assert (rate_difference(gained, lost, 100, ERROR).low > 0) == rejects


@pytest.mark.parametrize("pairs", [200, MANY + 1])
def test_the_interval_of_a_mean_is_students_for_normal_differences(pairs):
    differences = np.random.default_rng(0).normal(1, 1, pairs)
    expected = stats.ttest_1samp(differences, 0).confidence_interval(1 - ERROR)
    assert mean_difference(differences, ERROR)[1:3] == pytest.approx(expected, abs=0.2 / pairs**0.5)


@pytest.mark.parametrize("pairs", [0, 1, 6])
def test_too_few_pairs_bound_nothing(pairs):
    assert mean_difference(np.ones(pairs), ERROR)[1:3] == (-np.inf, np.inf)


def test_the_command_warns_only_of_runs_that_are_not_paired(small, walked, tmp_path, capsys):
    configs = small, replace(small, method="no-torque"), replace(small, seed=1, trials=5)
    a, b, c = (str(bj.run(each, tmp_path / str(i)).directory) for i, each in enumerate(configs))
    assert main(["compare", a, b]) == 0
    printed = capsys.readouterr()
    assert "cannot tell which succeeds more often" in printed.out and not printed.err
    assert main(["compare", a, c]) == 0
    printed = capsys.readouterr()
    assert "not paired: their seeds are 0 and 1" in printed.err and "first 5" in printed.err
    assert "too few pairs" in printed.out
    assert main(["compare", a, str(tmp_path)]) == 2
