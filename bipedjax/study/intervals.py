"""Confidence intervals. Trials are independent; the steps of one trial are not."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

LEVEL = 0.95


class Estimate(NamedTuple):
    """A figure with its two-sided interval. NaN where there was nothing to measure."""

    value: float
    low: float
    high: float
    total: int  # trials or steps that the figure is over
    # Of those, how many count towards a rate.
    count: int | None = None  # pyright: ignore[reportIncompatibleMethodOverride]


def lower_bound(count: float, total: float, confidence: float) -> float:
    """Clopper and Pearson's exact one-sided bound on a probability."""
    if count <= 0:
        return 0.0
    return float(special.betaincinv(count, total - count + 1, 1 - confidence))


def _both_bounds(count: float, total: float) -> tuple[float, float]:
    confidence = (1 + LEVEL) / 2
    return lower_bound(count, total, confidence), 1 - lower_bound(total - count, total, confidence)


def trial_rate(count: int, total: int) -> Estimate:
    value = count / total if total else math.nan
    return Estimate(value, *_both_bounds(count, total), total, count)


def step_rate(counts: np.ndarray, totals: np.ndarray) -> Estimate:
    """A share of steps, from each trial's count and total.

    Korn and Graubard's interval: the binomial one, at the number of independent steps that
    would scatter as these trials do. When all steps agree, nothing shows how misses would
    cluster, so each trial counts as a single observation.
    """
    value, error, trials = _ratio(counts, totals)
    count, total = int(counts.sum()), int(totals.sum())
    if trials < 2:
        return Estimate(value, 0.0, 1.0, total, count)
    if count in (0, total):
        effective = trials
    else:
        effective = min(total, value * (1 - value) / max(error**2, 1e-300))
        effective *= (_student(total) / _student(trials)) ** 2
    return Estimate(value, *_both_bounds(value * effective, effective), total, count)


def mean(sums: np.ndarray, totals: np.ndarray) -> Estimate:
    """A mean over steps, from each trial's sum and number of steps."""
    value, error, trials = _ratio(sums, totals)
    half = _student(trials) * error if trials > 1 else math.nan
    return Estimate(value, value - half, value + half, int(totals.sum()))


def _ratio(sums: np.ndarray, totals: np.ndarray) -> tuple[float, float, int]:
    """The ratio estimator, its standard error over trials, and the trials that had any steps."""
    used = totals > 0
    sums, totals, trials = sums[used].astype(float), totals[used].astype(float), int(used.sum())
    if trials == 0:
        return math.nan, math.nan, 0
    value = float(sums.sum() / totals.sum())
    if trials == 1:
        return value, math.nan, 1
    scatter = np.sum((sums - value * totals) ** 2) * trials / (trials - 1)
    return value, float(np.sqrt(scatter) / totals.sum()), trials


def _student(observations: int) -> float:
    return float(special.stdtrit(observations - 1, (1 + LEVEL) / 2))
