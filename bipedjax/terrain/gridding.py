"""Turn measured heights into a height field."""

import math

import numpy as np
import scipy  # it loads `interpolate`, which is slow to import, only when that is used
from scipy import ndimage, spatial

from bipedjax.errors import InputError

MAX_NODES = 1001  # along a side of a square: cells are 0.1 m up to 100 m, and grow beyond that
WHOLE_SITE = 25.0  # m, the longest side up to which a dense scan is mapped whole for any route
FINEST = 0.02  # m; finer cells show nothing more to a sole, and slow the C engine


def ground_shape(extent: np.ndarray, spacing: float = math.inf) -> tuple[int, int]:
    """Rows and columns of a site's ground, for data `spacing` apart.

    There are few shapes, since each one compiles the simulator.
    """
    cell = max(spacing, FINEST, math.sqrt(extent[0] * extent[1]) / (MAX_NODES - 1))

    def nodes(side: float) -> int:
        coarse = min(200 * max(math.ceil(side / 20 - 1e-6), 1), MAX_NODES - 1)
        return max(coarse, 50 * math.ceil(side / cell / 50 - 0.02)) + 1

    return nodes(extent[1]), nodes(extent[0])


def grid_nodes(extent: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """(rows, columns, 2) positions of a grid from (0, 0) to `extent`."""
    axes = np.linspace(0, extent[0], shape[1]), np.linspace(0, extent[1], shape[0])
    return np.stack(np.meshgrid(*axes), axis=-1)


def is_known(known: np.ndarray, extent: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Whether every node around each of the (..., 2) points is known."""
    index = (points / extent)[..., ::-1] * (np.array(known.shape) - 1)
    share = ndimage.map_coordinates(
        known.astype(np.float32), np.moveaxis(index, -1, 0), order=1, mode="nearest"
    )
    return share > 1 - 1e-4


def resample_grid(grid: np.ndarray, shape: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
    """Heights and known nodes from a grid with NaN holes, which take the nearest height."""
    valid = np.isfinite(grid)
    heights = grid
    if not valid.all():
        nearest = ndimage.distance_transform_edt(
            ~valid, return_distances=False, return_indices=True
        )
        heights = grid[tuple(np.asarray(nearest))]
    known = valid
    for axis, count in enumerate(shape):
        size = grid.shape[axis]
        wanted = np.linspace(0, size - 1, count)
        # Monotone cubics are smooth, and add no ripples beside a step.
        heights = scipy.interpolate.PchipInterpolator(np.arange(size), heights, axis=axis)(wanted)
        below, above = np.floor(wanted + 1e-6).astype(int), np.ceil(wanted - 1e-6).astype(int)
        # A hole between two nodes of a coarser ground must not vanish.
        known = ndimage.minimum_filter1d(known, math.ceil(size / count) | 1, axis)
        known = known.take(below, axis) & known.take(above, axis)
    return heights, known


def grid_cloud(points: np.ndarray, extent: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """Heights from scattered points: the median point of each cell, joined by triangles."""
    cell = np.rint(points[:, :2] / extent * (np.array(shape[::-1]) - 1)).astype(int)
    label = cell[:, 1] * shape[1] + cell[:, 0]
    order = np.lexsort((points[:, 2], label))
    _, first, count = np.unique(label[order], return_index=True, return_counts=True)
    medians = points[order[first + (count - 1) // 2]]
    require_area(medians)
    nodes = grid_nodes(extent, shape)
    heights = scipy.interpolate.LinearNDInterpolator(medians[:, :2], medians[:, 2])(nodes)
    outside = np.isnan(heights)
    heights[outside] = medians[spatial.KDTree(medians[:, :2]).query(nodes[outside])[1], 2]
    return heights


def point_spacing(points: np.ndarray) -> float:
    """Side of the square that a typical point has to itself, m."""
    return float(np.median(eighth_neighbour(points)) * math.sqrt(math.pi / 8))


def require_area(points: np.ndarray) -> None:
    """Refuse points that lie along a line, or are too few to span an area."""
    if len(points) >= 3:
        spreads = np.linalg.svd(points[:, :2] - points[:, :2].mean(axis=0), compute_uv=False)
        if spreads[1] > 0.01 * spreads[0]:
            return
        if spreads[1] > 10 * point_spacing(points) * math.sqrt(len(points)):  # a long strip
            return
    raise InputError(
        "The points lie along a line and say nothing of the ground beside it. Survey an area."
    )


def eighth_neighbour(points: np.ndarray) -> np.ndarray:
    """How far that is, m, for a sample of the points."""
    sample = points[:: max(1, len(points) // 5000), :2]
    return np.asarray(spatial.KDTree(points[:, :2]).query(sample, min(9, len(points)))[0])[:, -1]
