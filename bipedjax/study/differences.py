"""Intervals for the mean of paired differences. Pairs are independent of each other."""

import math

import numpy as np
from scipy import special

from bipedjax.study.intervals import Estimate, lower_bound

FLIPS = 3999  # random changes of sign
MANY = 2000  # pairs, beyond which Student's interval is the same and far cheaper
_FOR_THE_SIGN = 0.8  # share of a rate's error


def rate_difference(gained: int, lost: int, pairs: int, error: float) -> Estimate:
    """(gained − lost) / pairs, with an interval that misses with probability `error` at most.

    The difference is ψ(2θ − 1), where ψ is the chance that a pair disagrees and θ the chance that
    it is then a gain. Each has a Clopper–Pearson interval, so this one is exact, and it leaves
    out zero just when McNemar's exact test rejects.
    """
    shares = _exact(gained + lost, pairs, (1 - _FOR_THE_SIGN) * error)
    gains = _exact(gained, gained + lost, _FOR_THE_SIGN * error)
    corners = [share * (2 * gain - 1) for share in shares for gain in gains]
    return Estimate((gained - lost) / pairs, min(corners), max(corners), pairs)


def mean_difference(differences: np.ndarray, error: float) -> Estimate:
    """The mean, with the shifts that a sign-flip permutation test does not reject.

    It is exact at any size if the differences are symmetric, as they are between two runs that
    do not differ, and otherwise holds as the pairs grow many. With too few it is infinite.
    """
    pairs = len(differences)
    if pairs == 0:
        return Estimate(math.nan, -math.inf, math.inf, 0)
    mean = float(differences.mean())
    if pairs > MANY:
        half = special.stdtrit(pairs - 1, 1 - error / 2) * differences.std(ddof=1) / pairs**0.5
        return Estimate(mean, mean - float(half), mean + float(half), pairs)
    # Flipping a subset's signs about a shift raises the sum just if its mean is below that shift.
    subsets = np.random.default_rng(0).integers(2, size=(FLIPS, pairs), dtype=bool)
    sizes, rank = subsets.sum(axis=1), int(error / 2 * (FLIPS + 1)) - 1
    means = subsets @ differences.astype(float) / np.maximum(sizes, 1)
    low, high = (np.sort(np.where(sizes > 0, side * means, -np.inf))[rank] for side in (1, -1))
    return Estimate(mean, float(low), float(-high), pairs)


def _exact(count: int, total: int, error: float) -> tuple[float, float]:
    confidence = 1 - error / 2
    return lower_bound(count, total, confidence), 1 - lower_bound(total - count, total, confidence)
