"""Slope, ledges and roughness: one definition for the map and for the courses that test a robot."""

import numpy as np
from jaxtyping import Float
from scipy import ndimage

from bipedjax.terrain.gridding import grid_nodes
from bipedjax.terrain.map import TerrainMap

FEATURES = "slope", "ledge", "roughness"
WINDOW = 1.0  # m, the side of the square to which a plane is fitted
EDGE = 0.1  # m, within which a change of height is sudden
_SPACING, _MOST_NODES = 0.05, 1200  # of the grid on which a map is sampled

Grid = Float[np.ndarray, "rows columns"]


def relief(heights: Grid, spacing: Float[np.ndarray, "2"]) -> Float[np.ndarray, "3 rows columns"]:
    """Each of FEATURES at each node of a grid, whose nodes are `spacing` (x, y) apart.

    The slope is the gradient of the plane that best fits the WINDOW around the node, and the
    roughness is the root mean square about that plane. A ledge is the change of height over EDGE,
    less the mean of the changes just before and after it, so that a ramp has none.
    """
    offsets = [_offsets(step) for step in spacing[::-1]]
    margin = [len(offset) for offset in offsets]
    # The ground goes on beyond the edge as it came, so that a slope does not end in a crease.
    heights = np.pad(heights - heights.mean(), np.c_[margin, margin], "reflect", reflect_type="odd")

    def window(values: Grid, axis: int = -1) -> Grid:
        """The mean over the window, or the first moment along one axis."""
        for along, offset in enumerate(offsets):
            weights = offset if along == axis else np.ones_like(offset)
            values = np.asarray(ndimage.correlate1d(values, weights / len(offset), along))
        return values

    spreads = np.array([offset.var() for offset in offsets])[:, None, None]
    gradient = np.stack([window(heights, axis) for axis in (0, 1)]) / spreads
    variance = window(heights**2) - window(heights) ** 2 - np.sum(gradient**2 * spreads, 0)
    ledges = []
    for axis, step in enumerate(spacing[::-1]):
        half = max(round(EDGE / 2 / step), 1)
        weights = np.zeros(6 * half + 1)
        weights[:: 2 * half] = 0.5, -1.5, 1.5, -0.5
        ledges.append(np.abs(ndimage.correlate1d(heights, weights, axis)))
    found = np.hypot(*gradient), np.max(ledges, 0), np.sqrt(np.maximum(variance, 0))
    return np.stack(found)[:, margin[0] : -margin[0], margin[1] : -margin[1]]


def map_relief(
    terrain_map: TerrainMap, delta: float, shape: tuple[int, ...]
) -> Float[np.ndarray, "3 rows columns"]:
    """The worst around each node of a coarser grid of `shape`, allowing for the map's error.

    That error correlates as the map says, which splits it into a slope and a roughness. The slope
    gains its share of the interval's half-width, and the roughness its share of the variance.
    """
    extent, coarse = np.asarray(terrain_map.extent, float), np.array(shape) - 1
    wanted = np.minimum(extent[::-1] / _SPACING, _MOST_NODES)
    finer = np.ceil(wanted / coarse).astype(int)
    nodes = grid_nodes(extent, tuple(finer * coarse + 1))
    heights, scale = (np.asarray(s.at(nodes), float) for s in (terrain_map.mean, terrain_map.scale))
    slope, ledge, roughness = relief(heights, extent / (finer * coarse)[::-1])

    tilt, rest = _error_shares(float(terrain_map.correlation_length))
    scores = np.asarray(terrain_map.residuals) / np.asarray(terrain_map.residual_scales)
    slope = slope + tilt * float(terrain_map.multiplier(delta)) * scale
    roughness = np.hypot(roughness, rest * np.sqrt(np.mean(scores**2)) * scale)
    worst = ndimage.maximum_filter(np.stack([slope, ledge, roughness]), (1, *(finer // 2 * 2 + 1)))
    return np.asarray(worst)[:, :: finer[0], :: finer[1]]


def _offsets(step: float) -> Float[np.ndarray, " n"]:
    half = max(round(WINDOW / 2 / step), 1)
    return step * np.arange(-half, half + 1)


def _error_shares(length: float) -> tuple[float, float]:
    """Standard deviations of the slope along one axis and of the roughness, for a unit error."""
    x = _offsets(_SPACING)
    covariance = np.exp(-((x[:, None] - x) ** 2) / (2 * length**2))
    level, tilt = covariance.mean(), x @ covariance @ x / (x @ x) ** 2
    rest = 1 - level**2 - 2 * level * tilt * x.var()
    return np.sqrt(level * tilt), np.sqrt(max(rest, 0))
