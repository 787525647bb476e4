"""Certify against a target: how many trials it takes, and when to give up. Imports no JAX.

The trials are fixed beforehand, and a run stops only once it has too many failures to pass. So it
passes just when the whole run would have. The Clopper–Pearson bound of the trials walked also keeps
its confidence: to stop later, or there with fewer failures, a run needs no more failures among
those trials, which is the very chance that the bound is made from.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

from bipedjax.config import Config
from bipedjax.errors import InputError
from bipedjax.study.intervals import lower_bound

FIRST_LOOK = 64  # trials; every look but the last is after a multiple of it
# A sparse survey's trials give a mean over many grounds, and the real one may be worse than that.
# By Markov's inequality, at most half of them fail this many times as often as the mean.
WORSE = 2


def for_one_ground(mean: float) -> float:
    """The bound for a sparsely surveyed site, from that on the mean over its drawn grounds."""
    return max(0.0, 1 - WORSE * (1 - mean))


def mean_needed(target: float) -> float:
    """Its inverse."""
    return 1 - (1 - target) / WORSE


def planned(config: Config, confidence: float, target: float | None) -> Config:
    """With enough trials to show the target if all succeed, or with its own if those are more."""
    for name, share in (("confidence", confidence), ("target", target)):
        if share is not None and not 0 < share < 1:
            raise InputError(f"{name} must lie between 0 and 1, not {share}. For 95%, use 0.95.")
    if target is None:
        return config
    if config.survey is not None and config.truth is None:  # it may turn out to be sparse
        target = mean_needed(target)
    least = math.ceil(math.log1p(-confidence) / math.log(target))
    least += lower_bound(least, least, confidence) < target  # by rounding
    return replace(config, trials=max(config.trials, least))


def walk_towards(
    target: float, confidence: float, trials: int, failures: Callable[[int], int], done: int = 0
) -> int:
    """Ask for the `failures` among ever more of the first trials, and return how many that was.

    A resumed run, which has walked up to trial `done`, has passed the looks before that.
    """
    for look in (look for look in _looks(trials) if look >= done):
        if lower_bound(trials - failures(look), trials, confidence) < target:
            return look
    return trials


def _looks(trials: int) -> Iterator[int]:
    """They depend on no worker or clock. Each leaves workers idle, so they grow further apart."""
    look = FIRST_LOOK
    while look < trials:
        yield look
        look += FIRST_LOOK * math.ceil(look / 2 / FIRST_LOOK)
    yield trials
