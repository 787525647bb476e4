"""Stairs, for a walker that sees them: it takes each riser as a ledge.

A flight is steep and rough by the measures of `relief`, but no foot stands on that slope.
"""

from dataclasses import replace

import numpy as np
from jaxtyping import Float
from scipy import ndimage

from bipedjax.algebra import floats
from bipedjax.navigation.limits import LimitedTraversability, Limits
from bipedjax.navigation.relief import FEATURES, WINDOW, Grid
from bipedjax.navigation.setup import Setup
from bipedjax.terrain.gridding import grid_nodes

TREAD = 0.28  # m, the shallowest. `limits` tests flights of these.
_SPACING = 0.025  # m, at most, of the grid on which a map is sampled
_LEVEL = 0.15  # the steepest gradient of a tread
_BLUR = 0.1  # m to either side of a riser, within which a map may round it off
_RINGING = 0.25  # share of the riser by which it may overshoot there
_LOWEST = 0.04  # m; a lower riser is only roughness
_STANCE = 0.5  # m, the width of ground that a walker uses


def risers(heights: Grid, spacing: Float[np.ndarray, "2"], level: float = _LEVEL) -> Grid:
    """The height between the treads around each node, or NaN unless the ground is such treads.

    Risers that lie closer than about a TREAD count as one.
    """
    spacing = spacing[::-1]

    def disc(radius: float) -> np.ndarray:
        y, x = (step * np.arange(-(n := int(radius / step)), n + 1) for step in spacing)
        return np.hypot(y[:, None], x) <= radius

    smooth = ndimage.gaussian_filter(heights, 0.015 / spacing)
    gradient = np.linalg.norm(np.gradient(smooth, *spacing), axis=0)
    tread = np.asarray(ndimage.binary_opening(gradient <= level, disc(0.04)), bool)
    if not tread.any():
        return np.full_like(heights, np.nan)
    away, nearest = ndimage.distance_transform_edt(~tread, spacing, return_indices=True)  # pyright: ignore[reportGeneralTypeIssues]
    steps = ndimage.median_filter(heights[tuple(nearest)], 5)  # without the noise on each tread
    around = disc(0.4 * TREAD)
    low = np.asarray(ndimage.minimum_filter(steps, footprint=around))
    high = np.asarray(ndimage.maximum_filter(steps, footprint=around))
    slack = np.maximum(_RINGING * (high - low), _LOWEST / 2)
    between = (heights > low - slack) & (heights < high + slack)
    return np.where(between & (away <= _BLUR), high - low, np.nan)


def with_stairs(setup: Setup, limits: Limits) -> Setup:
    """A setup whose routes take flights with risers up to the limit of a ledge. Not for `jit`."""
    ground, terrain_map = setup.traversability, setup.terrain_map
    if ground.moves is not None or not terrain_map.resolves_a_foot:
        return setup
    extent, coarse = np.asarray(terrain_map.extent, float), np.array(ground.rise.shape) - 1
    finer = np.ceil(extent[::-1] / _SPACING / coarse).astype(int)
    nodes, spacing = grid_nodes(extent, tuple(finer * coarse + 1)), extent / (finer * coarse)[::-1]
    heights = np.asarray(terrain_map.mean.at(nodes), float)
    found = risers(heights, spacing, min(_LEVEL, limits.slope))
    found[~terrain_map.resolves(nodes)] = np.nan

    def worst(values: np.ndarray, side: float) -> np.ndarray:
        """In a square about each of the route's cells."""
        size = (np.round(side / spacing[::-1]).astype(int) + finer) // 2 * 2 + 1
        return np.asarray(ndimage.maximum_filter(values, size))[:: finer[0], :: finer[1]]

    near, far = (worst(np.nan_to_num(found), side) for side in (0, WINDOW))
    within = far <= min(limits.ledge, float(setup.gait.max_step_height))
    stairs = ~worst(np.isnan(found), _STANCE) & (far > _LOWEST) & within
    ground = replace(ground, rise=floats(np.where(stairs, near, ground.rise)))
    if isinstance(ground, LimitedTraversability):
        relief, ledge = np.where(stairs, 0, ground.relief), FEATURES.index("ledge")
        relief[ledge] = np.maximum(relief[ledge], near)
        ground = replace(ground, relief=floats(relief))
    return replace(setup, traversability=ground)
