"""Points that measure nothing: missed returns, and isolated spikes."""

import numpy as np
from scipy import spatial

from bipedjax.io.elevation.elevation import Floats, Mask
from bipedjax.io.elevation.patches import STEP, groups, nearest

LARGEST_SPIKE = 4  # points; a larger group is a thing
ISOLATION = 3.0  # a spike's distance from the rest, over the usual distance within such a group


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
