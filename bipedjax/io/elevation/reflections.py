"""Mirror images under a floor: a beam that glances off polish or water is recorded beneath it."""

import numpy as np

from bipedjax.io.elevation.elevation import Floats, Mask
from bipedjax.io.elevation.surfaces import (
    SMALLEST_FLOOR,
    STEP,
    Patches,
    clusters,
    lowest_points,
    nearest,
)

LARGEST_SHARE = 0.35  # of the floor's points; more is a lower storey
_GLIMPSE = 0.15  # the same, for points that mirror nothing in the scan
_DEEP = 1.0  # m; an open trench may mirror the wall beside it, but is shallower


def find_reflections(points: Floats, patches: Patches, spacing: float) -> Mask:
    """Groups of points under the lowest broad surface that mirror what is above it."""
    found = np.zeros(len(points), bool)
    areas = np.bincount(patches.sheet, patches.inner) * patches.size**2
    broad = np.flatnonzero(areas >= max(SMALLEST_FLOOR, 0.4 * areas.max()))
    if not len(broad):
        return found
    lowest = min(broad, key=lambda sheet: np.median(patches.top[patches.sheet == sheet]))
    floor = patches.foot[(patches.sheet == lowest) & patches.inner]  # without scraps of walls
    on_floor = patches.sheet[patches.of_point] == lowest
    under = np.flatnonzero(~on_floor & (points[:, 2] < floor[:, 2].max() - STEP))
    # Low furniture may have joined the floor's sheet, so it is the lowest parts around that count.
    under = under[_depths(lowest_points(floor, 1.0), points[under]).min(axis=1) > STEP]
    if not 0 < len(under) < LARGEST_SHARE * on_floor.sum():
        return found

    depth = np.median(_depths(floor, points[under]), axis=1)
    normal = np.linalg.eigh(np.cov(floor.T))[1][:, 0]
    images = points[under] + 2 * (depth * normal[2])[:, None] * normal
    mirrored = nearest(points, images, 1)[0][:, 0] < max(2 * spacing, 0.1)
    # Floor on every side, close by: the floor was seen right over this point.
    seen = points[on_floor, :2]
    offsets = seen[nearest(seen, points[under, :2], 8)[1]] - points[under, None, :2]
    gap = np.linalg.norm(offsets[:, 0], axis=1)
    covered = (gap < spacing) & (np.linalg.norm(offsets.mean(axis=1), axis=1) < spacing)

    group = clusters(points[under], max(3 * spacing, STEP))

    def share(values: Mask) -> Floats:
        return (np.bincount(group, values) / np.bincount(group))[group]

    image = (share(mirrored) > 0.8) & ((share(covered) > 0.7) | (share(depth > _DEEP) > 0.2))
    # The ceiling may be missing from the scan. What stands on a floor still tells it from a roof.
    if len(under) < min(_GLIMPSE * on_floor.sum(), (~on_floor).sum() / 3):
        image |= share(covered & (depth > _DEEP)) > 0.7
    found[under] = image & (mirrored | covered | ((gap < 2 * spacing) & (depth > _DEEP)))
    return found


def _depths(floor: Floats, points: Floats) -> Floats:
    """Of each point, under each of the nine nearest points of the floor."""
    return floor[nearest(floor[:, :2], points[:, :2], 9)[1], 2] - points[:, 2:]
