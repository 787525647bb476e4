"""Obstacles on a site's grid: solid in the ground, and closed to the planner."""

import numpy as np
from scipy import ndimage

THINNEST = 0.15  # m, half-width; a thinner wall could slip between the samples of a route's grid
MAP_KNOTS = 128  # along a side of the coarsest map, between which it must not slip either


def obstacle_grids(
    points: np.ndarray, radius: float, extent: np.ndarray, shape: tuple[int, int]
) -> tuple[np.ndarray, np.ndarray]:
    """The height of each node's obstacle, -inf where it has none, and the nodes that are barred."""
    cell = extent / (np.array(shape[::-1]) - 1)
    columns, rows = np.rint(points[:, :2] / cell).astype(int).T
    tops = np.full(shape, -np.inf)
    np.maximum.at(tops, (rows, columns), points[:, 2])
    distance = np.asarray(ndimage.distance_transform_edt(np.isinf(tops), cell[::-1]))
    window = 2 * np.ceil(radius / cell[::-1]).astype(int) + 1
    solid = np.where(distance <= radius, ndimage.maximum_filter(tops, tuple(window)), -np.inf)
    margin = max(radius, THINNEST, 0.75 * extent.max() / MAP_KNOTS) + cell.max() / 2
    return solid, distance <= margin
