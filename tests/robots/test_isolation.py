"""Trials share nothing through a controller in Python, and its owner still sees its logs."""

from collections import defaultdict
from types import SimpleNamespace

from bipedjax.robots.isolation import Copier


class Summing:
    """It never resets, and its control is all that it has been shown."""

    period = 0.02

    def __init__(self, log):
        self.log, self.calls, self.gain = log, 0, 1
        self.inner = SimpleNamespace(columns=defaultdict(list))

    def start(self, stance):
        self.recent = []

    def act(self, memory, seen, command):
        self.calls += 1
        self.last = seen
        for each in (self.log, self.recent, self.inner.columns["seen"]):
            each.append(seen)
        return None, (self.gain * sum(self.log), self.calls, len(self.inner.columns["seen"]))


def batch(copier):
    trials = [copier.logging() for _ in range(2)]
    for trial in trials:
        trial.start(None)
    return [trials[i % 2].act(None, seen, None)[1] for i, seen in enumerate((1, 10, 2, 20))]


def test_the_original_logs_every_trial_and_no_trial_reads_that():
    original = Summing(log := [100])
    copier, alone = Copier(original), [(101, 1, 1), (110, 1, 1), (103, 2, 2), (130, 2, 2)]
    assert batch(copier) == alone
    assert log == [100, 1, 10, 2, 20] and (original.calls, original.last) == (4, 20)
    assert original.recent == [1, 10, 2, 20]
    assert batch(copier) == alone and len(log) == 9 and original.calls == 8


def test_what_its_owner_sets_between_two_batches_holds_in_the_second():
    copier = Copier(original := Summing([100]))
    batch(copier)
    original.gain, original.log = 2, [5]
    assert batch(copier)[0] == (12, 1, 1) and original.log == [5, 1, 10, 2, 20]
