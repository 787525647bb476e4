"""What a map's errors say about their own local size, and about how far they correlate."""

import numpy as np
from scipy import ndimage, spatial

from bipedjax.terrain.gridding import point_spacing

SMALLEST_SCALE = 1e-4  # m
GAIN = 0.01  # log-likelihood per point that a narrower average must add


def local_size(
    points: np.ndarray, errors: np.ndarray, extent: np.ndarray, shape: tuple[int, ...]
) -> np.ndarray:
    """Mean absolute error around each node of a grid, m.

    The width of the average is the one that best predicts each error from the others, so even
    ground gets a constant size, and patchy ground a sharp one.
    """
    sizes = np.maximum(np.abs(errors), SMALLEST_SCALE)
    cell = extent[::-1] / (np.array(shape) - 1)
    index = tuple(np.clip(np.rint(points[:, 1::-1] / cell).astype(int), 0, np.array(shape) - 1).T)
    total, count = np.zeros(shape), np.zeros(shape)
    np.add.at(total, index, sizes)
    np.add.at(count, index, 1)
    spacing = point_spacing(points)
    # Neighbours' leave-one-out errors mirror each other, which would flatter narrow widths.
    tree = spatial.KDTree(np.column_stack(index) * cell)
    close = tree.sparse_distance_matrix(tree, spacing, output_type="ndarray")

    def sums(width: float) -> tuple[np.ndarray, np.ndarray]:
        """Weighted total and count: on the grid, and at each point without its neighbours."""
        grids = np.stack([_blur(total, width / cell), _blur(count, width / cell)])
        weight = np.exp(-(close["v"] ** 2) / (2 * width**2))
        own = [np.bincount(close["i"], weight * part) for part in (sizes[close["j"]], 1)]
        return grids, np.maximum(grids[:, index[0], index[1]] - np.stack(own), 0)

    def average(near: np.ndarray, wide: np.ndarray) -> np.ndarray:
        # The overall mean is a poor guess on patchy ground, so pull towards a wider average.
        return (near[0] + (wide[0] + sizes.mean()) / (wide[1] + 1)) / (near[1] + 1)

    best, best_loss = np.full(shape, sizes.mean()), np.log(sizes.mean()) + 1
    for width in spacing * np.array([5, 3, 2, 1.4, 1]):
        on_grid, others = map(average, sums(width), sums(3 * width))
        loss = np.mean(np.log(others * np.mean(sizes / others))) + 1  # of a Laplace distribution
        if loss < best_loss - GAIN:
            best, best_loss = on_grid, loss
    return best


def correlation_length(points: np.ndarray, scores: np.ndarray, spacing: float) -> float:
    """The ℓ for which held-out errors d apart correlate as exp(−d² / 2ℓ²), m.

    Few held-out points lie close together, so the estimate leans on a prior: errors come from
    relief that the training points, `spacing` apart, cannot resolve.
    """
    lengths = spacing * np.geomspace(0.05, 2, 60)
    belief = -(np.log(lengths / (0.35 * spacing)) ** 2) / (2 * 0.4**2)
    if len(points) > 1 and scores.any():
        found = spatial.KDTree(points[:, :2]).query(points[:, :2], 2)
        distance, nearest = (np.asarray(part)[:, 1:] for part in found)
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
