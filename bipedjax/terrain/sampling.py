"""Grounds that a survey cannot tell from the real one, to walk on when that is unknown.

A draw is the map's mean plus an error. The held-out points give that error's distribution, heavy
tails and all, and the map's `scale` its size from place to place. They cannot give its shape
between the points, so there are two kinds of draw. A smooth one makes it a swell as long as the
survey allows. A rough one makes it bumps the size of a foot, and ledges.
"""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from scipy import ndimage, spatial, special

from bipedjax.terrain.gridding import grid_nodes
from bipedjax.terrain.ground import Ground
from bipedjax.terrain.map import TerrainMap
from bipedjax.terrain.survey import Survey

BUMP = 0.1  # m, correlation length of rough ground: a bump is about as long as a sole
_LEDGES = 2.5  # correlation lengths between ledges
_NEIGHBOURS = 6
_SOLID = 0.15  # m above the map, at which measured ground in a hole is an obstacle


@dataclass(frozen=True, eq=False)
class SampledGrounds:
    """Grids are on the nodes of a drawn ground. Heights are in m."""

    mean: np.ndarray
    scale: np.ndarray
    lowest: np.ndarray
    highest: np.ndarray
    scores: np.ndarray  # held-out errors over their scale, sorted
    extent: np.ndarray
    length: float  # m, over which the map's errors correlate
    rough: bool

    def draw(self, key: np.ndarray) -> Ground:
        random, shape = np.random.default_rng(np.asarray(key)), self.mean.shape
        cell = self.extent[::-1] / (np.array(shape) - 1)
        if self.rough:
            bumps = _field(random, shape, min(BUMP, self.length) / cell)
            normal = (bumps + _terraces(random, shape, self.length / cell)) / np.sqrt(2)
        else:
            normal = _field(random, shape, self.length / cell)
        heights = np.clip(self.mean + self.scale * self._score(normal), self.lowest, self.highest)
        return Ground(np.float32(heights), np.float32(self.extent))  # pyright: ignore[reportArgumentType]

    def _score(self, normal: np.ndarray) -> np.ndarray:
        """The held-out score of the same rank. Past the last, they grow as a Gaussian's would."""
        ranks = special.ndtri(np.arange(1, len(self.scores) + 1) / (len(self.scores) + 1))
        return np.interp(normal, ranks, self.scores) * np.maximum(np.abs(normal) / ranks[-1], 1)


def sampled_grounds(
    terrain_map: TerrainMap, survey: Survey, measured: Ground, rough: bool = True
) -> SampledGrounds:
    """Draws have the nodes of `measured`, which is read only for obstacles in the survey's holes.

    Where the survey resolves a foot, nothing is taken to hide between its points, so a draw stays
    within the range of the nearest ones. An edge is then ragged, and a tread stays level.
    """
    extent = np.asarray(terrain_map.extent, float)
    nodes = grid_nodes(extent, measured.heights.shape)
    mean, scale = (np.asarray(spline.at(nodes)) for spline in (terrain_map.mean, terrain_map.scale))
    lowest, highest = np.full_like(mean, -np.inf), np.full_like(mean, np.inf)
    if (seen := terrain_map.resolves(nodes)).any():
        points = np.concatenate([survey.train, survey.calibration])
        around = points[spatial.KDTree(points[:, :2]).query(nodes[seen], _NEIGHBOURS)[1], 2]
        lowest[seen] = np.minimum(around.min(1), mean[seen])
        highest[seen] = np.maximum(around.max(1), mean[seen])
    tops = np.asarray(measured.heights)
    solid = (np.asarray(terrain_map.clearance.at(nodes)) < -1e-3) & (tops > mean + _SOLID)
    lowest[solid] = highest[solid] = tops[solid]
    scores = np.asarray(jnp.sort(terrain_map.residuals / terrain_map.residual_scales))
    length = float(terrain_map.correlation_length)
    return SampledGrounds(mean, scale, lowest, highest, scores, extent, length, rough)


def _field(random: np.random.Generator, shape: tuple, length: np.ndarray) -> np.ndarray:
    """Unit Gaussians that correlate as exp(−d² / 2 length²), with both in cells."""
    field = random.standard_normal(shape, np.float32)
    for axis, width in enumerate(length / np.sqrt(2)):
        reach = np.ceil(4 * width)
        weights = np.exp(-((np.arange(-reach, reach + 1) / width) ** 2) / 2)
        field = ndimage.correlate1d(field, weights / np.linalg.norm(weights), axis, mode="wrap")
    return field


def _terraces(random: np.random.Generator, shape: tuple, length: np.ndarray) -> np.ndarray:
    """Level patches with winding borders, each at the height of a unit Gaussian."""
    nodes = np.indices(shape) / length[:, None, None]
    bent = nodes + np.stack([_field(random, shape, length) for _ in shape]) / 2
    patch = np.floor(bent / _LEDGES + random.random((2, 1, 1))).astype(int)
    return random.standard_normal(shape)[patch[0] % shape[0], patch[1] % shape[1]]
