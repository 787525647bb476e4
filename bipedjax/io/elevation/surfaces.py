"""A cloud as a multi-level surface map: square cells, each with one patch for each surface in it.

A patch is a vertical run of points without a gap. Thin patches that continue one another from
cell to cell form a sheet, such as a floor with its stairs, a table top or a ceiling. Broad sheets
above one another are the levels of a building.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse, spatial

from bipedjax.errors import InputError
from bipedjax.io.elevation.elevation import Floats, Indices, Mask

STEP = 0.2  # m; anything lower is relief of the ground
HEADROOM = 1.8  # m; the robot passes under anything higher
SMALLEST_CELL = 0.1  # m
SPARSE = 2.0  # m between points
FEWEST = 100  # points, below which a cloud has no shape to judge
SMALLEST_FLOOR = 4.0  # m²
SMALLEST_SHARE = 0.1  # of the cloud's footprint
UNEVENNESS = 1.0  # m that a floor may lie above or below its usual height


@dataclass(frozen=True)
class Patches:
    """Ordered by cell, and upwards within each."""

    size: float  # m, side of a cell
    of_point: Indices  # (N,) the patch of each point
    cell: Indices
    foot: Floats  # (P, 3) m, the lowest point
    top: Floats  # m, height of the highest point
    bottom: Indices  # the lowest patch of the same cell
    links: Indices  # (2, L) neighbours in a sheet, in both directions
    inner: Mask  # the sheet continues on all sides
    sheet: Indices

    @property
    def lowest(self) -> Mask:
        return self.bottom == np.arange(len(self.bottom))

    def sheet_sum(self, values: Any = 1.0) -> Floats:
        """For each patch, the sum over its sheet."""
        values = np.broadcast_to(np.asarray(values, float), self.sheet.shape)
        return np.asarray(np.bincount(self.sheet, values), float)[self.sheet]

    def sheet_mean(self, values: Any) -> Floats:
        return self.sheet_sum(values) / self.sheet_sum()

    def neighbour_mean(self, of_links: Any) -> Floats:
        """For each patch, the mean over its links; zero if it has none."""
        count = np.bincount(self.links[0], minlength=len(self.top))
        return np.bincount(self.links[0], of_links, len(self.top)) / np.maximum(count, 1)


def find_patches(points: Floats, spacing: float) -> Patches:
    size = max(SMALLEST_CELL, 2 * spacing)
    order, new_cell = _by_cell(points, size)
    heights = points[order, 2]
    starts = new_cell | (np.diff(heights, prepend=heights[0]) > max(1.25 * STEP, size))
    first = np.flatnonzero(starts)
    of_point = np.empty(len(points), np.intp)
    of_point[order] = np.cumsum(starts) - 1
    foot, top = points[order[first]], np.maximum.reduceat(heights, first)
    cell = np.cumsum(new_cell[first]) - 1
    bottom = np.flatnonzero(new_cell[first])[cell]
    thin = top - foot[:, 2] <= STEP + size
    places = np.floor((foot[:, :2] - points[:, :2].min(axis=0)) / size)
    links, inner = _link(places, foot[:, 2], thin, new_cell[first], size)
    return Patches(size, of_point, cell, foot, top, bottom, links, inner, groups(links, len(top)))


def lowest_points(points: Floats, size: float) -> Floats:
    """The lowest point of each cell."""
    order, new_cell = _by_cell(points, size)
    return points[order[new_cell]]


def nearest(among: Floats, places: Floats, count: int) -> tuple[Floats, Indices]:
    """Distances to the `count` nearest of `among`, or to all of them if fewer, and their rows."""
    ranks = list(range(1, min(count, len(among)) + 1))
    found: Any = spatial.KDTree(among, balanced_tree=False).query(places, ranks)  # pyright: ignore[reportArgumentType]
    return found


def point_spacing(points: Floats) -> float:
    """Side of the square of surface that a typical point has to itself."""
    sample = points[np.random.default_rng(0).integers(len(points), size=2000)]
    return float(np.median(nearest(points, sample, 9)[0][:, -1]) * np.sqrt(np.pi / 8))


def groups(links: Indices, count: int) -> Indices:
    """A label for each of `count` things, shared by those that a chain of links joins."""
    graph = sparse.coo_array((np.ones(links.shape[1], bool), tuple(links)), (count, count))
    return sparse.csgraph.connected_components(graph, directed=False)[1]


def clusters(points: Floats, size: float) -> Indices:
    """A label for each point, shared by those whose cubes of side `size` touch."""
    cubes, back = np.unique(np.floor(points / size), axis=0, return_inverse=True)
    pairs = spatial.KDTree(cubes).query_pairs(1, np.inf, output_type="ndarray")
    return groups(pairs.T, len(cubes))[back.ravel()]


def _by_cell(points: Floats, size: float) -> tuple[Indices, Mask]:
    """The order by cell and then by height, and where in it each cell begins."""
    x, y = np.floor((points[:, :2] - points[:, :2].min(axis=0)) / size).T
    label = x * (y.max() + 1) + y
    order = np.lexsort((points[:, 2], label))
    return order, np.diff(label[order], prepend=-1) > 0


def _link(
    places: Floats, heights: Floats, thin: Mask, lowest: Mask, size: float
) -> tuple[Indices, Mask]:
    """Join thin patches that are at most two cells and one step apart."""
    members = np.flatnonzero(thin)
    # In these units both limits are 1, and a link can bridge a cell that chance left empty.
    scaled = np.column_stack([places / 2.1, heights / (STEP + size)])[members]
    pairs: NDArray[Any] = spatial.KDTree(scaled).query_pairs(1, np.inf, output_type="ndarray")
    pairs = members[pairs].astype(np.int32).T
    # Scraps of a cupboard's side would otherwise make a ladder from the floor to its top.
    climbs = np.abs(heights[pairs[0]] - heights[pairs[1]]) > STEP
    pairs = pairs[:, ~climbs | (lowest[pairs[0]] == lowest[pairs[1]])]
    apart = np.maximum(*(np.abs(axis[pairs[0]] - axis[pairs[1]]) for axis in places.T))
    adjacent = np.bincount(pairs[:, apart == 1].ravel(), minlength=len(thin))
    pairs = pairs[:, apart > 0]
    return np.concatenate([pairs, pairs[::-1]], axis=1), adjacent >= 7


@dataclass(frozen=True)
class Level:
    """A broad surface above the lowest one, with room to stand on it."""

    height: float  # m
    surface: Floats  # (n, 3) m, one point in each of its cells
    may_be_floor: bool  # False if it has nothing above it and ground under most of it: a ceiling


def upper_levels(patches: Patches) -> list[Level]:
    """From the lowest to the highest."""
    top, area = patches.top, patches.size**2
    roofed = np.append(patches.cell[1:] == patches.cell[:-1], False)
    room = np.where(roofed, np.roll(patches.foot[:, 2], -1) - top, np.inf)
    broad = patches.sheet_sum(patches.inner) * area >= SMALLEST_FLOOR / 2
    standable = broad & (room >= HEADROOM)
    upper = standable & patches.inner & (top - top[patches.bottom] >= HEADROOM)
    least = max(SMALLEST_FLOOR / area, SMALLEST_SHARE * patches.lowest.sum())
    levels = []
    while upper.sum() >= least:
        heights = np.sort(top[upper])
        counts = np.searchsorted(heights, heights + UNEVENNESS) - np.arange(len(heights))
        if counts.max() < least:
            break
        height = float(heights[counts.argmax() + counts.max() // 2])
        near = np.abs(top - height) <= UNEVENNESS
        members = standable & near & np.isin(patches.sheet, patches.sheet[upper & near])
        members = _without_undersides(patches, members)
        may_be_floor = roofed[members].mean() > 0.25 or patches.lowest[members].mean() > 0.5
        surface = np.column_stack([patches.foot[members, :2], top[members]])
        levels.append(Level(height, surface, bool(may_be_floor)))
        upper &= np.abs(top - height) > HEADROOM
    return sorted(levels, key=lambda level: level.height)


def _without_undersides(patches: Patches, members: Mask) -> Mask:
    """Where a floor was not scanned, the ceiling under it must not take its place."""
    foot, top = patches.foot, patches.top
    on_another = ~patches.lowest & (top - np.roll(top, 1) < UNEVENNESS)
    underside = np.where(on_another, np.roll(foot[:, 2], 1), foot[:, 2])
    slab = members & (top - underside > 0.75 * STEP)
    if slab.sum() < 0.2 * members.sum():
        return members
    single = members & ~slab
    index = nearest(foot[slab, :2], foot[single, :2], 9)[1]
    middle = np.median(((top + underside) / 2)[slab][index], axis=1)
    slab[single] = top[single] > middle
    return slab


def check_choice(
    patches: Patches, levels: list[Level], floor: int | None, notes: list[str]
) -> None:
    """Refuse to choose between floors, and say which one a choice means."""
    if not levels:
        require_one_floor(floor)
        return
    under = patches.top[patches.lowest & (patches.top < levels[0].height - UNEVENNESS)]
    heights = [np.median(under) if under.size else patches.top.min(), *(v.height for v in levels)]
    listed = ", ".join(f"{n} at {height:.2f} m" for n, height in enumerate(heights, 1))
    if floor is None and any(level.may_be_floor for level in levels):
        raise InputError(
            f"there are several floors: {listed} (the highest may be a ceiling). "
            "Choose one with --floor N."
        )
    if floor is not None and floor > len(heights):
        raise InputError(f"there is no floor {floor}, only {listed}. Choose one with --floor N.")
    notes.append(
        f"Levels: {listed}. Level {floor or 1} is taken as the floor; --floor N chooses another."
    )


def require_one_floor(floor: int | None) -> None:
    if floor is not None and floor > 1:
        raise InputError(f"there is no floor {floor}: only one was found. Leave --floor out.")


def beneath(level: Level, points: Floats) -> Mask:
    """Points of lower floors, and of the underside of this one."""
    index = nearest(level.surface[:, :2], points[:, :2], 5)[1]
    return points[:, 2] < np.median(level.surface[index, 2], axis=1) - 0.6 * STEP
