"""Certifying against a target, on trials whose rate of success is known."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import bipedjax as bj
from bipedjax.cli import main
from bipedjax.sim.records import Ending
from bipedjax.study import runner
from bipedjax.study.intervals import lower_bound
from bipedjax.study.target import planned, walk_towards


@pytest.mark.parametrize(("target", "trials"), [(0.5, 16), (0.95, 59), (0.99, 299), (0.999, 2995)])
def test_the_trials_are_the_fewest_that_can_show_the_target(target, trials):
    assert planned(bj.Config(), 0.95, target).trials == trials


def test_a_survey_alone_gets_the_trials_that_its_doubled_rate_of_failure_needs():
    trials = planned(bj.Config(survey="site.csv"), 0.95, 0.99).trials
    assert 1 - 2 * (1 - 0.05 ** (1 / (trials - 1))) < 0.99 <= 1 - 2 * (1 - 0.05 ** (1 / trials))


@pytest.mark.parametrize(("rate", "trials"), [(0.99, 299), (0.99, 700), (0.97, 700), (0.8, 700)])
def test_stopping_changes_no_decision_and_the_bound_keeps_its_confidence(rate, trials):
    """At a rate of 0.99 a pass is as likely as a false one can be."""
    failed = np.random.default_rng(0).random((4000, trials)) > rate
    bounds, stops = [], []
    for so_far in np.pad(failed.cumsum(axis=1), ((0, 0), (1, 0))):
        stops.append(stop := walk_towards(0.99, 0.95, trials, so_far.item))
        bounds.append(lower_bound(stop - so_far[stop], stop, 0.95))
    whole = stats.binom.cdf(failed.sum(axis=1), trials, 0.01) <= 0.05
    assert np.array_equal(np.array(bounds) >= 0.99, whole) and np.mean(stops) < 0.7 * trials
    assert np.mean(np.array(bounds) > rate) <= 0.05 + 2 * (0.05 * 0.95 / 4000) ** 0.5


@pytest.fixture
def stuck(walked, monkeypatch):
    """The trials that are to fail."""
    walk, trials = runner.walk_chunk, []

    def walk_chunk(*arguments):
        records = walk(*arguments)
        records["ending"][np.isin(records["index"], trials)] = Ending.STUCK
        return records

    monkeypatch.setattr(runner, "walk_chunk", walk_chunk)
    return trials


def test_the_command_exits_with_3_unless_it_shows_the_target(
    small, walked, stuck, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("bipedjax.report.html.write_report", lambda *_: None)
    bj.save_config(small, "c.toml")
    command = ["certify", "--config", "c.toml", "--target", "0.98"]
    assert main([*command, "--out", "good"]) == 0
    printed = capsys.readouterr()
    assert "98% was shown" in printed.out and "149 of 149" in printed.out
    assert "Resuming" not in printed.err
    stuck.append(70)
    walked.clear()
    assert main([*command, "--out", "bad"]) == 3 and walked[-1][1].stop == 128
    printed = capsys.readouterr()
    assert "98% was not shown" in printed.out and "stopped after 128 of 149" in printed.err
    with pytest.raises(bj.InputError, match="B stopped"):
        bj.compare("good", "bad")
    assert main([*command[:-1], "99"]) == 2 and "target must lie" in capsys.readouterr().err


def test_a_resumed_run_stops_where_it_would_have(small, walked, stuck, tmp_path):
    config = replace(small, trials=200)
    stuck.extend([3, 130])  # these trials allow one failure
    with pytest.MonkeyPatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr("bipedjax.study.execute.write_outputs", lambda *_: 1 / 0)
        bj.certify(config, tmp_path, target=0.975)
    walked.clear()
    proof = bj.certify(config, tmp_path, target=0.975).certificate
    assert (proof["successes"], proof["trials"], proof["shown"], walked) == (190, 192, False, [])
