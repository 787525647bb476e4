"""Where to measure next, so that the map resolves a foot along one walkable path to a goal.

This is a lazy shortest path. Unmeasured ground is taken to be fairly easy, the cheapest path is
measured coarsely, and the path is found again. One that survives is measured finely. No held-out
height is read, so those stay independent of the choice.
"""

import numpy as np
from scipy import ndimage, sparse, spatial
from scipy.sparse import csgraph

from bipedjax.terrain.gridding import grid_nodes
from bipedjax.terrain.map import TerrainMap
from bipedjax.terrain.survey import Survey

FINE = 0.07  # m between new points; the coarse look takes every other one
SCOUTED, WALKED = 0.5, 0.36  # m to either side of the path, of the coarse look and of the fine
_STANCE = 0.25  # m, about the radius that both feet need
_EASY_SLOPE, _EASY_CURVATURE = 0.35, 3.5  # and 1/m
_EASY_RISE = 0.6  # of the step height limit, across a stance
_PENALTIES = (0.3, 1, 3, 10, 30, 300)  # m of easy walking that a metre of new corridor is worth
_MOST_NODES = 600  # along a side of the search


def choose_places(
    terrain_map: TerrainMap,
    survey: Survey,
    ends: np.ndarray,
    budget: int,
    max_step_height: float,
    asked: np.ndarray | None = None,
) -> tuple[np.ndarray, int, int]:
    """Up to `budget` (n, 2) places between the two `ends`, the most useful first.

    Also how many of them make the coarse look, and how many the whole corridor needs. The rest
    widen it where the ground is hardest. Places `asked` for before are not asked for again.
    """
    first, last = _window(ends, survey.extent)
    nodes = grid_nodes((last - first) * FINE, tuple((last - first + 1)[::-1])) + first * FINE
    done = [survey.train[:, :2], survey.calibration[:, :2], *([] if asked is None else [asked])]
    clearance = np.asarray(terrain_map.clearance.at(nodes))
    wanted = (spatial.KDTree(np.concatenate(done)).query(nodes)[0] > FINE / 2) & (clearance >= 0)
    coarse = (np.rint(nodes / FINE) % 2 == 0).all(-1)
    cost = _added_cost(terrain_map, survey, nodes, max_step_height)
    cost += 1e3 * (clearance < _STANCE)
    unmeasured = _around(wanted.astype(float), WALKED)
    indices = np.clip(np.rint(ends / FINE).astype(int) - first, 0, last - first)[:, ::-1]

    # The boldest path that the budget can still finish, or else the one that needs least.
    paths = []
    for penalty in _PENALTIES:
        path = _cheapest_path(1 + cost + penalty * unmeasured, indices)
        path[*indices.T] = True
        aside = FINE * np.asarray(ndimage.distance_transform_edt(~path))
        # The robot turns, and misses its goal a little, so the ends need more room.
        to_end = np.linalg.norm(nodes[:, :, None] - ends, axis=-1).min(-1)
        aside = np.minimum(aside, np.maximum(to_end - 0.15, 0))
        scouted = wanted & coarse & (aside <= SCOUTED)
        needed = scouted | (wanted & (aside <= WALKED))
        paths.append((int(needed.sum()), aside, scouted, needed))
        if paths[-1][0] <= 0.85 * budget:
            break
    count, aside, scouted, needed = min(paths, key=lambda path: path[0])

    difficulty = ndimage.gaussian_filter(np.minimum(cost, 30) * (aside < FINE), 0.4 / FINE)
    widening = (aside - WALKED) / (0.03 + difficulty)
    order = np.where(needed, -1e3 * (1 + scouted) - difficulty, widening)
    chosen = np.argsort(order[wanted], kind="stable")[:budget]
    return nodes[wanted][chosen], int(scouted.sum()), count


def _window(ends: np.ndarray, extent: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first and last lattice node of the ground that is searched."""
    room = np.maximum((_MOST_NODES * FINE - np.ptp(ends, axis=0)) / 2, 2)
    low, high = np.maximum(ends.min(0) - room, 0), np.minimum(ends.max(0) + room, extent)
    return np.ceil(low / FINE).astype(int), np.floor(high / FINE + 1e-9).astype(int)


def _added_cost(
    terrain_map: TerrainMap, survey: Survey, nodes: np.ndarray, max_step_height: float
) -> np.ndarray:
    """The added cost of a metre, for a robot that stands around each node."""
    heights = np.asarray(terrain_map.mean.at(nodes), float)
    slope = np.hypot(*np.gradient(heights, FINE))
    curvature = np.abs(ndimage.laplace(heights, mode="nearest")) / FINE**2
    sole = np.minimum(np.maximum(slope / _EASY_SLOPE, curvature / _EASY_CURVATURE), 2.5)
    side = 2 * round(_STANCE / FINE) - 1
    rise = ndimage.morphological_gradient(heights, (side, side)) / (_EASY_RISE * max_step_height)
    mapped = _around(sole**3, _STANCE) + _around(np.minimum(rise, 4) ** 5, FINE)
    # Between sparse points, the map's error may all be bumps.
    gap = np.asarray(spatial.KDTree(survey.train[:, :2]).query(nodes)[0])
    hidden = np.asarray(terrain_map.scale.at(nodes)) / (0.2 * max_step_height)
    return mapped + np.clip(gap / FINE - 2, 0, 1) * np.minimum(hidden, 3)


def _around(grid: np.ndarray, radius: float) -> np.ndarray:
    return ndimage.gaussian_filter(grid, radius / FINE / 2, mode="nearest")


def _cheapest_path(cost: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """The nodes of the least-cost path between two (row, column)."""
    index = np.arange(cost.size).reshape(cost.shape)
    padded, edges = np.pad(index, 2, constant_values=-1), []
    for up, right in ((0, 1), (1, 0), (1, 1), (1, -1), (1, 2), (2, 1), (1, -2), (2, -1)):
        other = padded[2 + up :, 2 + right :][: len(cost), : cost.shape[1]]
        a, b = index[other >= 0], other[other >= 0]
        edges.append((np.hypot(up, right) * (cost.flat[a] + cost.flat[b]), a, b))
    weights, a, b = map(np.concatenate, zip(*edges, strict=True))
    graph = sparse.csr_array((weights, (a, b)), shape=(cost.size, cost.size))
    start, node = index[*ends.T]
    before = csgraph.dijkstra(graph, False, start, return_predecessors=True)[1]
    path = np.zeros(cost.shape, bool)
    while node >= 0:
        path.flat[node], node = True, before[node]
    return path
