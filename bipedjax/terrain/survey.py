"""Heights measured on a site, split at random for fitting and for calibration."""

import math
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from bipedjax.config import SurveyConfig
from bipedjax.errors import InputError
from bipedjax.terrain import gridding
from bipedjax.terrain.coverage import covered, densely_surveyed
from bipedjax.terrain.ground import Ground
from bipedjax.terrain.map import FOOT_SCALE
from bipedjax.terrain.outliers import find_strips
from bipedjax.terrain.site import Site

MAX_POINTS = 200_000
MIN_TRAINING = 10
SPARSE = 2.0  # m between training points, past which the map says little about a footstep

_heights = jax.jit(jax.vmap(Ground.height, (None, 0)))


@dataclass(frozen=True, eq=False)
class Survey:
    """Points (x, y, z) in local metres. No two share a position."""

    train: np.ndarray  # (n, 3)
    calibration: np.ndarray  # (k, 3)
    spare: np.ndarray  # (m, 3), not sampled; trials redraw their calibration from these too
    extent: np.ndarray  # (2,) m
    known: np.ndarray  # (rows, columns) over the extent, False in holes
    notes: tuple[str, ...] = ()  # warnings, beyond the site's
    obstacles: np.ndarray | None = None  # as the site's


def survey(site: Site, config: SurveyConfig | None = None, seed: int = 0) -> Survey:
    """Sample the true ground at random nodes of a regular grid, as the paper does.

    The survey's (x, y, z) are split into `train`, `calibration` and the unused `spare`.
    A built-in course has a dense survey of its own, unless `points` or `grid` ask for another.
    """
    config = config or SurveyConfig()
    if site.scanned and (config.points, config.grid) == (SurveyConfig.points, SurveyConfig.grid):
        return split_survey(site, config, seed)
    if not 2 <= config.grid <= 1000:
        raise InputError(f"The survey grid needs 2 to 1000 nodes a side, not {config.grid}.")
    if not 0 < config.points <= min(config.grid**2, MAX_POINTS):
        raise InputError(
            f"A survey on a grid of {config.grid} x {config.grid} takes 1 to "
            f"{min(config.grid**2, MAX_POINTS)} points, not {config.points}. Change points or grid."
        )
    nodes = _generator(config, seed).permutation(_known_nodes(site, config.grid))[: config.grid**2]
    heights = np.asarray(_heights(site.ground, jnp.asarray(nodes, site.ground.extent.dtype)))
    return _split(np.column_stack([nodes, heights]), config.points, config, site, site.known)


def split_survey(site: Site, config: SurveyConfig | None = None, seed: int = 0) -> Survey:
    """Use a file's own points: up to 200,000, or more on a large site. Needs no true ground."""
    config = config or SurveyConfig()
    points = distinct(_generator(config, seed).permutation(site.points))
    notes = []
    if len(points) < len(site.points):
        notes.append(f"Dropped {len(site.points) - len(points):,} points repeated within 1 mm.")
    area = site.extent.prod() * site.known.mean()
    area *= gridding.point_spacing(points) <= FOOT_SCALE  # more sparse points would show no sole
    if len(points) > (most := round(MAX_POINTS * max(area / gridding.WHOLE_SITE**2, 1))):
        notes.append(f"Used a random {most:,} of the {len(points):,} points.")
        points = points[:most]
    known = site.known & covered(points, site.extent, site.known.shape)
    return _split(points, len(points), config, site, known, (*notes, *_doubts(points, site, known)))


def _doubts(points: np.ndarray, site: Site, known: np.ndarray) -> list[str]:
    """Warnings of what the map of these points will not show."""
    if gridding.point_spacing(points) <= FOOT_SCALE:
        nodes = gridding.grid_nodes(site.extent, known.shape)[::4, ::4][known[::4, ::4]]
        thin = ~densely_surveyed(points, nodes)
        if thin.sum() <= 0.02 * len(thin):
            return []
        return [
            f"Warning: over {thin.mean():.0%} of the surveyed area the points are too far apart to "
            "show the ground under a sole. No bound covers a hazard that lies between them."
        ]
    if not (strips := find_strips(points)):
        return []
    strip = max(strips, key=lambda strip: len(strip.points))
    ends = site.frame.rounded(strip.points[[0, -1], :2]).ravel()
    kind = "too low, as in a trench" if strip.offset < 0 else "too high, as on a kerb"
    return [
        f"Warning: {len(strip.points)} points line up {abs(strip.offset):.2f} m {kind}, from "
        + "({:.10g}, {:.10g}) to ({:.10g}, {:.10g}). ".format(*ends)
        + "The map smooths that over, so a plan may step on it. Survey it densely."
    ]


def distinct(points: np.ndarray) -> np.ndarray:
    """One point per millimetre: a repeat on both sides of the split would score as perfect."""
    millimetres = np.rint(points[:, :2] * 1000) @ np.array([1, 1j])
    return points[np.sort(np.unique(millimetres, return_index=True)[1])]


def _generator(config: SurveyConfig, seed: int) -> np.random.Generator:
    seed = seed if config.seed is None else config.seed
    if seed < 0:
        raise InputError(f"The seed must be zero or more, not {seed}.")
    return np.random.default_rng(seed)


def _known_nodes(site: Site, side: int) -> np.ndarray:
    """At least side² grid nodes outside the holes; the grid is refined to make up for those."""
    wanted = side**2
    while side <= 8000:
        nodes = gridding.grid_nodes(site.extent, (side, side))
        nodes = nodes[gridding.is_known(site.known, site.extent, nodes)]
        if len(nodes) >= wanted:
            return nodes
        side = math.ceil(side * min(2, math.sqrt(wanted / max(len(nodes), 1))))
        if len(nodes) == 0 and side > 2000:
            break
    raise InputError("The site is nearly all holes. Crop to a part that is surveyed.")


def _split(
    points: np.ndarray,
    count: int,
    config: SurveyConfig,
    site: Site,
    known: np.ndarray,
    notes: tuple[str, ...] = (),
) -> Survey:
    if not 0 < config.calibration_share < 1:
        raise InputError(
            f"calibration_share must lie between 0 and 1, not {config.calibration_share}."
        )
    training = count - round(count * config.calibration_share)
    if not MIN_TRAINING <= training < count:
        raise InputError(
            f"{count} points leave {training} to fit the map and {count - training} to calibrate "
            f"it; it needs {MIN_TRAINING} and 1. Survey more points or change calibration_share."
        )
    spacing = math.sqrt(site.extent.prod() * known.mean() / training)
    if spacing > SPARSE:
        notes += (
            f"Warning: the map's points are about {spacing:.3g} m apart, too coarse to say much "
            "about a footstep. Survey more points or crop.",
        )
    parts = points[:training], points[training:count], points[count:]
    return Survey(*parts, site.extent, known, notes, site.obstacles)
