"""Dropping what is not ground: voids, vegetation, repeats, missed returns and spikes."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import spatial

from bipedjax.errors import InputError
from bipedjax.io.elevation.elevation import Floats, Mask
from bipedjax.io.elevation.surfaces import STEP, groups, nearest

GROUND_CLASSES = (2, 8, 11)  # ASPRS: ground, model key point, road surface
BRIDGE_DECK = 17
WALKABLE_CLASSES = (*GROUND_CLASSES, BRIDGE_DECK)
HARMLESS_CLASSES = (3, 7, 9, 18)  # low vegetation, noise and water: none stands in the way
_UNCLASSIFIED = (0, 1, 12, BRIDGE_DECK)  # 12 marks the overlap of flight lines
_VOID_MARKS = (-999, -999.9, -999.25, -999.99, -9999, -9999.9, -9999.99, -32767, -32768, -99999)
_VOID_MARKS += (-999999, -2147483647, -2147483648, 9999, 32767, 65535, 99999, 999999, 4294967295)
LARGEST_SPIKE = 4  # points; a larger group is a thing
ISOLATION = 3.0  # a spike's distance from the rest, over the usual distance within such a group


def undeclared_voids(heights: Floats, notes: list[str]) -> Mask:
    """Heights that hold a customary no-data mark and stand far apart from all the others."""
    voids = np.abs(heights) > 1e30  # the ends of the float range, which includes infinity
    if voids.any():
        notes.append(f"{voids.sum():,} heights beyond ±1e30 taken as voids.")
    marks = np.unique(np.concatenate([_VOID_MARKS, np.array(_VOID_MARKS, np.float32)]))
    marked = np.isin(heights, marks)
    others = heights[~(marked | voids | np.isnan(heights))]
    low, high = (others.min(), others.max()) if others.size else (0.0, 0.0)
    # A real seabed passes through -999 and a grey scale ends at 65535, but neither jumps there.
    found = [
        mark
        for mark in np.unique(heights[marked])
        if mark < low - 0.1 * abs(mark) or mark > high + max(high - low, 0.1 * mark)
    ]
    nonzero = others[others != 0]
    far_below = 0 < nonzero.size < others.size and nonzero.min() > max(100, 2 * np.ptp(nonzero))
    if far_below and np.unique(nonzero).size >= 10:  # a few levels are boxes on a floor at zero
        found.append(0.0)
    for mark in found:
        hit = heights == mark
        voids |= hit
        notes.append(
            f"{hit.sum():,} heights of {mark:.7g} taken as voids, though the file does not "
            "declare that value."
        )
    return voids


def ground_returns(classes: NDArray[Any], notes: list[str]) -> Mask:
    """The ground classes if there are any, or else the points that nobody has classified."""
    if np.isin(classes, GROUND_CLASSES).any():
        keep = np.isin(classes, WALKABLE_CLASSES)
        notes.append(f"Kept {keep.sum():,} ground returns; dropped {(~keep).sum():,} others.")
        return keep
    keep = np.isin(classes, _UNCLASSIFIED)
    if not keep.any():
        raise InputError(
            "the points are classified, and none of them as ground (class 2). "
            "Classify the ground, or remove the classification."
        )
    notes.append(
        f"No point is classified as ground: kept {keep.sum():,} unclassified points to find "
        f"it among; dropped {(~keep).sum():,} others."
    )
    return keep


def without_repeats(points: Floats, notes: list[str]) -> Floats:
    """One point per (x, y), in the file's order: a repeat could both train and calibrate a map.

    Of several heights at one place the highest stays, since that is the one a foot would meet.
    """
    order = np.lexsort((-points[:, 2], points[:, 1], points[:, 0]))
    ordered = points[order]
    first = np.concatenate([[True], (ordered[1:, :2] != ordered[:-1, :2]).any(axis=1)])
    if first.all():
        return points
    spread = (ordered[first, 2][np.cumsum(first) - 1] - ordered[:, 2]).max()
    note = f"Dropped {(~first).sum():,} repeated points."
    if spread > 0:
        note += f" Their heights differ by up to {spread:.3g} m; the highest was kept."
    notes.append(note)
    return points[np.sort(order[first])]


def why_no_area(xy: Floats, gridded: bool) -> str | None:
    """The reason why a map cannot be made of these points, if they span no area."""
    if len(xy) < 3:
        return f"The file holds only {len(xy)} point(s), which span no area. Survey an area."
    xy = xy - xy.mean(axis=0)
    if _roundness(xy) < 1e-4 or (not gridded and _follows_a_path(xy)):
        return (
            "The points lie along a line (a profile) and cover no area, so the ground to either "
            "side is unknown. Survey an area, for instance with several lines side by side."
        )
    return None


def _roundness(xy: Floats) -> float:
    """Width over length of a set of points: 0 on a straight line, 1 on a disc."""
    small, large = np.linalg.eigvalsh(np.cov(xy.T))
    return float(np.sqrt(max(small, 0.0) / large))


def _follows_a_path(xy: Floats) -> bool:
    """Whether neighbourhoods are thin at every scale, as on a winding line.

    Parallel transects are thin only at small scales, and a surveyed corridor only at large ones.
    """
    neighbours, probes = 12, 60
    # Sorting first makes the answer independent of the order of the file's rows.
    xy = xy[np.argsort(xy[:, 0] + np.e * xy[:, 1])]
    xy = xy[np.random.default_rng(0).permutation(len(xy))[:50_000]]
    count = probes
    while True:
        sample = xy[:count]
        shapes = [
            _roundness(sample[np.argsort(((sample - probe) ** 2).sum(axis=1))[:neighbours]])
            for probe in sample[:probes]
        ]
        if np.median(shapes) > 0.25:
            return False
        if count >= len(xy):
            return True
        count *= 3


def missed_returns(points: Floats, sensor: tuple[float, ...]) -> Mask:
    """A beam that hits nothing is written as (0, 0, 0), or as the position of the sensor."""
    missed = np.zeros(len(points), bool)
    for origin in {(0.0, 0.0, 0.0), sensor}:
        there = (points == origin).all(axis=1)
        if not there.any() or (~there).sum() < 9:
            continue
        rest = points[~there]
        near = rest[np.argsort(np.abs(rest - origin).max(axis=1))[:200]]
        # The ground itself may pass through the origin, and every point may be repeated.
        repeats = (near == near[0]).all(axis=1).sum()
        apart = np.linalg.norm(near[0] - origin) > np.linalg.norm(np.ptp(near, axis=0))
        if there.sum() > max(repeats, 2) or apart:
            missed |= there
    return missed


def spikes(points: Floats) -> Mask:
    """Small groups far above or below everything else. `points` are distinct, and in metres.

    A wire or a pole is a chain of points, and a remote survey point has no neighbours in plan,
    so neither is a spike.
    """
    tree, reach = spatial.KDTree(points, balanced_tree=False), np.empty(len(points))
    # In the tree's own order, which keeps the search within the processor's cache.
    reach[tree.indices] = np.asarray(tree.query(points[tree.indices], LARGEST_SPIKE + 1)[0])[:, -1]
    least = max(ISOLATION * float(np.median(reach)), STEP)
    lonely = np.flatnonzero(reach > least)
    found = np.zeros(len(points), bool)
    if not lonely.size:
        return found
    in_plan = nearest(points[:, :2], points[lonely, :2], 2 * LARGEST_SPIKE + 1)[0][:, -1]
    distance, index = map(np.asarray, tree.query(points[lonely], LARGEST_SPIKE + 1))
    rows, ranks = np.nonzero(distance <= np.maximum(least, ISOLATION * in_plan)[:, None])
    group = groups(np.stack([lonely[rows], index[rows, ranks]]), len(points))
    found[lonely] = True
    return (np.bincount(group)[group] <= LARGEST_SPIKE) & ~np.isin(group, group[~found])
