"""What a map's errors say about their own local size, and about how far they correlate."""

import numpy as np
from scipy import ndimage, spatial

from bipedjax.terrain.gridding import point_spacing

SMALLEST_SCALE = 1e-4  # m
PULL = 1.0  # the overall mean counts as this many points in each local mean


def local_size(
    points: np.ndarray, errors: np.ndarray, extent: np.ndarray, shape: tuple[int, ...]
) -> np.ndarray:
    """Mean absolute error around each node of a grid, m.

    The width of the average is the one that best predicts each error from the others, so even
    ground gets an almost constant size and patchy ground a sharp one.
    """
    sizes = np.maximum(np.abs(errors), SMALLEST_SCALE)
    cell = extent[::-1] / (np.array(shape) - 1)
    index = tuple(np.clip(np.rint(points[:, 1::-1] / cell).astype(int), 0, np.array(shape) - 1).T)
    total, count = np.zeros(shape), np.zeros(shape)
    np.add.at(total, index, sizes)
    np.add.at(count, index, 1)
    best, best_loss = np.full(shape, sizes.mean()), np.log(sizes.mean()) + 1
    for width in point_spacing(points) * np.array([0.7, 1, 1.4, 2, 3, 5]):
        near_total, near_count = (_blur(grid, width / cell) for grid in (total, count))
        # The overall mean is a poor guess on patchy ground, so pull towards a wider average.
        wide_total = _blur(total, 3 * width / cell) + PULL * sizes.mean()
        wide_count = _blur(count, 3 * width / cell) + PULL
        guess = (wide_total[index] - sizes) / (wide_count[index] - 1)
        others = (near_total[index] - sizes + PULL * guess) / (near_count[index] - 1 + PULL)
        loss = np.mean(np.log(others) + sizes / others)  # of a Laplace distribution
        if loss < best_loss:
            best = (near_total + PULL * wide_total / wide_count) / (near_count + PULL)
            best_loss = loss
    return best


def correlation_length(points: np.ndarray, scores: np.ndarray, spacing: float) -> float:
    """The ℓ for which held-out errors d apart correlate as exp(−d² / 2ℓ²), m.

    Few held-out points lie close together, so the estimate leans on a prior: errors come from
    relief that the training points, `spacing` apart, cannot resolve.
    """
    lengths = spacing * np.geomspace(0.05, 2, 60)
    belief = -(np.log(lengths / (0.35 * spacing)) ** 2) / (2 * 0.4**2)
    if len(points) > 1 and scores.any():
        distance, nearest = spatial.KDTree(points[:, :2]).query(points[:, :2], [2])
        a = np.clip(scores / np.sqrt(np.mean(scores**2)), -3, 3)[:, None]
        b = a[nearest[:, 0]]
        rho = 0.98 * np.exp(-(distance**2) / (2 * lengths**2))
        pairs = np.log(1 - rho**2) + (a * a - 2 * rho * a * b + b * b) / (1 - rho**2)
        belief -= pairs.sum(axis=0) / 4  # a half for the density, a half for pairs seen twice
    weights = np.exp(belief - belief.max())
    return float(np.exp(weights @ np.log(lengths) / weights.sum()))


def _blur(grid: np.ndarray, width: np.ndarray) -> np.ndarray:
    """Gaussian-weighted sums, with a weight of one at the centre."""
    for axis, sigma in enumerate(width):
        reach = min(int(4 * sigma) + 1, grid.shape[axis])
        weights = np.exp(-(np.arange(-reach, reach + 1) ** 2) / (2 * sigma**2))
        grid = ndimage.correlate1d(grid, weights, axis, mode="constant")
    return grid
