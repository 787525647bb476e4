"""Conformal risk control (Angelopoulos et al., 2022), over trials or over sites."""

import math
from collections.abc import Sequence

import numpy as np


def allowed_loss(trials: int, delta: float) -> float:
    """The mean loss that the calibration trials may have, if a new trial is to expect delta."""
    return (delta * (trials + 1) - 1) / trials


def least_size(
    scores: Sequence[np.ndarray], loss: float, shares: Sequence[float] | None = None
) -> float:
    """The least size at which the mean, over trials, of the share of steps outside is <= loss.

    Each array holds one trial's steps, as the size that each needs. NaN is always outside.
    The answer is infinite if no size will do. `shares` weigh the trials, and sum to one.
    """
    if not scores or loss < -1e-12:
        return math.inf
    sizes = np.concatenate(scores).astype(float)
    sizes[np.isnan(sizes)] = math.inf
    counts = np.array([len(trial) for trial in scores])
    weights = np.repeat(np.divide(shares or 1 / len(scores), counts), counts)
    order = np.argsort(-sizes)
    spent = np.cumsum(weights[order])
    outside = int(np.searchsorted(spent, loss + 1e-12, side="right"))
    return float(sizes[order[min(outside, len(sizes) - 1)]])


def controlled_size(units: Sequence[Sequence[np.ndarray]], delta: float) -> float:
    """A size at which a new unit's expected share of steps outside is at most delta.

    The exchangeable unit is one trial, or all those of a site, whose loss is the mean of theirs.
    """
    if not (units := [unit for unit in units if unit]):
        return math.inf
    shares = [1 / len(unit) / len(units) for unit in units for _ in unit]
    trials = [trial for unit in units for trial in unit]
    return least_size(trials, allowed_loss(len(units), delta), shares)
