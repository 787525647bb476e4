"""What a risk of failure costs a search, as a share of its objective. One rule serves them all."""

from collections.abc import Sequence

import numpy as np

# For the whole of the allowed risk: while it is below the aim, up to the target, and beyond that.
# The middle one is bounded, or a risk that nothing removes would slow the walk without end.
FIRST_PRICE, FAIR_PRICE, HIGHEST_PRICE = 0.1, 0.5, 3.0
LOWEST_PRICE, PRICE_GAIN = 0.003, 0.15


def price_of(risk: np.ndarray | float, level: float, aim: float) -> np.ndarray:
    rises = np.diff([0, FIRST_PRICE, FAIR_PRICE, HIGHEST_PRICE])
    return np.maximum(np.subtract.outer(risk, [0, aim, level]), 0) @ rises / level


def costs(
    objectives: Sequence[float], risks: Sequence[np.ndarray], level: float, aim: float
) -> np.ndarray:
    """Of several configs, each with one risk for every terrain. The least is the best."""
    values, price = np.array(objectives, float), price_of(np.max(risks, 1), level, aim)
    finite = np.isfinite(values + price)
    size = abs(values[finite].min()) if finite.any() else 1
    return np.where(finite, values / (size or 1) + price, np.inf)


def next_prices(
    prices: np.ndarray, risks: np.ndarray, levels: np.ndarray, aims: np.ndarray, share: float
) -> np.ndarray:
    """A step of dual ascent, for a terrain that has this share of the iterations."""
    excess = np.clip(risks / np.where(prices < FAIR_PRICE, aims, levels) - 1, -1, 1.5)
    return np.clip(prices * np.exp(PRICE_GAIN / share * excess), LOWEST_PRICE, HIGHEST_PRICE)
