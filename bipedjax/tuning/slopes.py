"""The smoothed gradient of the plant's own walks, by regression on random probes.

By Stein's lemma, the slope of a line through Gaussian probes is the gradient of the objective
averaged over that Gaussian. It needs no derivative, so it sees a change of foothold or of route,
and a fall. Each coordinate also gets a curvature, which says how far to step.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special, stats

# Prior standard deviations of a slope and a curvature, over one spread of the probes.
LOSS_PRIOR, RISK_PRIOR = np.array([0.1, 0.02]), np.array([0.5, 0.1])
OUTLIER = 1.5  # standard deviations, beyond which a probe counts less: a fall costs much torque
LEAST_NOISE = 0.005  # share of the objective
_VAGUE, _ITERATIONS = 1e-3, 20


class Probe(NamedTuple):
    point: np.ndarray
    group: int  # probes of one group met the same trials
    loss: float
    failures: np.ndarray  # on each terrain
    trials: int


def draw_offsets(count: int, dimensions: int, seed: Sequence[int]) -> np.ndarray:
    """Standard Gaussian rows within ±2, spread evenly and nearly uncorrelated."""
    design = stats.qmc.Sobol(dimensions, rng=np.random.default_rng(seed))
    return special.ndtri(design.random_base2(math.ceil(math.log2(count)))[:count]).clip(-2, 2)


class Surface(NamedTuple):
    """The objective and each terrain's risk, near one point."""

    centre: np.ndarray
    spread: np.ndarray  # zero for a coordinate that is held
    loss: np.ndarray  # slopes and then curvatures, of the objective's logarithm
    variance: np.ndarray  # of each of those
    risk: np.ndarray  # for each terrain, the level, slopes and curvatures of the log odds

    def change(self, point: np.ndarray) -> tuple[float, float]:
        """Of the objective's logarithm from the centre, and its parts' standard errors, summed."""
        terms = _terms(point, self.centre, self.spread)
        errors = np.sqrt((terms**2 * self.variance).reshape(2, -1).sum(0) + 1e-7)
        return float(terms @ self.loss), float(errors.sum())

    def risks(self, point: np.ndarray) -> np.ndarray:
        return special.expit(self.risk @ np.r_[1, _terms(point, self.centre, self.spread)])

    @property
    def gradient(self) -> np.ndarray:
        """Of the objective's logarithm at the centre."""
        found, free = np.zeros(len(self.spread)), self.spread > 0
        found[free] = self.loss[: free.sum()] / self.spread[free]
        return found


def fit_surface(probes: Sequence[Probe], centre: np.ndarray, spread: np.ndarray) -> Surface:
    """Each group of trials has a level of its own. Probes count for less, the further they are."""
    points, groups, losses, failures, trials = map(np.array, zip(*probes, strict=True))
    terms, count = _terms(points, centre, spread), np.count_nonzero(spread)
    near = 1 / np.maximum(np.mean(terms[:, count:], 1) / 2, 1) ** 2
    levels = groups[:, None] == np.unique(groups)
    # A logarithm that also takes a loss at or below zero.
    logs = np.arcsinh(10 * losses / (np.median(abs(losses)) or 1))
    prior = np.r_[np.repeat(LOSS_PRIOR, count) ** -2, np.full(levels.shape[1], _VAGUE)]
    loss, covariance = _huber(np.c_[terms, levels], logs - logs.mean(), near, prior)
    loss = np.r_[loss[:count], loss[count : 2 * count].clip(0)]  # a hilltop says nothing of a step
    rows, prior = (
        np.c_[np.ones(len(terms)), terms],
        np.r_[_VAGUE, np.repeat(RISK_PRIOR, count) ** -2],
    )
    risk = [_logistic(rows, each / trials, near * trials, prior) for each in failures.T]
    return Surface(centre, spread, loss, covariance.diagonal()[: 2 * count], np.array(risk))


def _terms(points: np.ndarray, centre: np.ndarray, spread: np.ndarray) -> np.ndarray:
    offsets = (points - centre)[..., spread > 0] / spread[spread > 0]
    return np.concatenate([offsets, offsets**2], -1)


def _ridge(
    rows: np.ndarray, values: np.ndarray, weights: np.ndarray, prior: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    covariance = np.linalg.inv((rows.T * weights) @ rows + np.diag(prior))
    return covariance @ rows.T @ (weights * values), covariance


def _huber(
    rows: np.ndarray, values: np.ndarray, near: np.ndarray, prior: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    noise, weights = max(float(values.std()), LEAST_NOISE), near
    for _ in range(_ITERATIONS):
        found, covariance = _ridge(rows, values, weights / noise**2, prior)
        errors = abs(values - rows @ found)
        # A probe pulls the fit towards itself, and so leaves a smaller error than its noise.
        leverage = np.sum(rows @ covariance * rows, 1) * weights / noise**2
        scaled = errors * np.sqrt(near / (1 - leverage).clip(0.01))
        noise = max(float(np.median(scaled)) / special.ndtri(0.75), LEAST_NOISE)
        weights = near / np.maximum(scaled / (OUTLIER * noise), 1)
    return _ridge(rows, values, weights / noise**2, prior)


def _logistic(
    rows: np.ndarray, shares: np.ndarray, trials: np.ndarray, prior: np.ndarray
) -> np.ndarray:
    found = np.zeros(len(prior))
    found[0] = special.logit((shares @ trials + 0.5) / (trials.sum() + 1))
    for _ in range(_ITERATIONS):
        chance = special.expit(logits := rows @ found).clip(1e-6, 1 - 1e-6)
        variance = chance * (1 - chance)
        target, _ = _ridge(rows, logits + (shares - chance) / variance, trials * variance, prior)
        found += (target - found) / max(1, abs(target - found).max())
    return found
