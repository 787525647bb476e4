"""Ground segmentation: tell the surface that one walks on from what stands on it or hangs over it.

Points are only sorted, never moved or averaged, so stairs and boulders keep their shape.
"""

from dataclasses import dataclass, field
from enum import IntEnum

import numpy as np
from numpy.typing import NDArray
from scipy import spatial

from bipedjax.errors import InputError
from bipedjax.io.elevation import clean, surfaces
from bipedjax.io.elevation.elevation import Floats, Indices, Mask, ReadWarning
from bipedjax.io.elevation.layers import under_open_stairs
from bipedjax.io.elevation.reflections import find_reflections
from bipedjax.io.elevation.surfaces import FEWEST, HEADROOM, SPARSE, STEP, Patches, nearest

TALL = 1.0  # m; a sheer face higher than this is a wall, and no boulder's flank
LARGEST_FURNITURE = 8.0  # m² of level top; a larger one is a terrace
UNDERCUT = 0.45  # m that a boulder may bulge out over the ground
SHEER = 1.5  # rise over run, past which a point is over its neighbour and not up a slope


class Part(IntEnum):
    GROUND = 0
    OBSTACLE = 1
    OVERHEAD = 2
    COVERED = 3  # ground under or right beside an obstacle
    OTHER_FLOOR = 4


_DROPPED = {
    Part.OVERHEAD: ("overhead", f"of ceilings, canopies or overhangs above {HEADROOM:g} m"),
    Part.COVERED: ("under obstacles", "of ground under or right beside obstacles"),
    Part.OTHER_FLOOR: ("other floors", "of lower floors"),
}


@dataclass
class Cloud:
    """Points on their way from a file to the ground. All are (n, 3), in metres."""

    ground: Floats  # until it is sorted, all that may be ground
    others: Floats  # known not to be ground, but possibly in the way
    notes: list[str]
    warnings: list[ReadWarning]
    scale: float  # to the size at which they will be walked on: 1, unless --size replaces a unit
    spacing: float = 0.0
    obstacles: Floats = field(default_factory=lambda: np.empty((0, 3)))
    dropped: dict[str, Floats] = field(default_factory=dict)

    def drop(self, which: Mask, reason: str, description: str) -> None:
        if which.any():
            earlier = self.dropped.get(reason, np.empty((0, 3)))
            self.dropped[reason] = np.concatenate([earlier, self.ground[which]])
            self.notes.append(f"Dropped {which.sum():,} points {description}.")
            self.ground = self.ground[~which]


def drop_spikes(cloud: Cloud) -> Mask:
    """Which points stay."""
    distinct, back = _distinct(cloud.ground)
    spikes = np.zeros(len(distinct), bool)
    if len(distinct) >= FEWEST:
        spikes = clean.spikes(cloud.scale * distinct)
    if spikes.any():
        low, high = distinct[spikes, 2].min(), distinct[spikes, 2].max()
        where = f"as isolated spikes, at heights from {low:.6g} to {high:.6g} m"
        cloud.drop(spikes[back], "spikes", where)
    cloud.spacing = surfaces.point_spacing(distinct[~spikes])
    return ~spikes[back]


def choose_deck(cloud: Cloud, deck: Mask, floor: int | None) -> None:
    """Where a bridge crosses classified ground, its deck is walked on unless `floor` is 1."""
    above, under = cloud.ground[deck], ~deck & deck.any()
    if under.any():
        distance, index = nearest(above[:, :2], cloud.ground[:, :2], 1)
        under &= above[index[:, 0], 2] - cloud.ground[:, 2] > 2 * STEP
        under &= distance[:, 0] <= 1.5 * surfaces.point_spacing(above)
    if not under.any():
        surfaces.require_one_floor(floor)
    elif floor == 1:
        cloud.others = np.concatenate([cloud.others, above])
        cloud.drop(deck, "other floors", "of bridge decks, to walk under them")
    elif floor in (None, 2):
        cloud.drop(under, "other floors", "under bridge decks; --floor 1 walks there instead")
    else:
        raise InputError(f"there is no floor {floor}, only 1, the ground, and 2, a bridge's deck.")


def separate(cloud: Cloud, floor: int | None, scanned: bool = True) -> None:
    """Find the ground among points that nobody has classified."""
    if len(cloud.ground) < FEWEST or cloud.scale * cloud.spacing > SPARSE:
        surfaces.require_one_floor(floor)
        distance, index = nearest(cloud.ground[:, :2], cloud.ground[:2000, :2], 2)
        apart = np.ptp(cloud.ground[index, 2], axis=1)
        if np.mean((distance[:, -1] < STEP / 2) & (apart > HEADROOM)) > 0.25:
            message = "points lie above one another, too sparse to find the ground among them."
            cloud.warnings.append(ReadWarning(f"{message} Check --units, or keep only the ground."))
        return
    points, spacing = cloud.scale * cloud.ground, cloud.scale * cloud.spacing
    patches, extent = surfaces.find_patches(points, spacing), np.ptp(points, axis=0)
    if patches.sheet_sum(patches.inner).max() < 9 and extent[2] > extent[:2].max() / 2:
        message = "the points fill a volume, and no surface was found. Classify the ground first."
        cloud.warnings.append(ReadWarning(message, "relief"))
        return
    if scanned and (mirrored := find_reflections(points, patches, spacing)).any():
        low, high = cloud.ground[mirrored, 2].min(), cloud.ground[mirrored, 2].max()
        where = f"under the floor as reflections, at heights from {low:.2f} to {high:.2f} m"
        cloud.drop(mirrored, "reflections", where)
        points = points[~mirrored]
        patches = surfaces.find_patches(points, spacing)
    if (under := under_open_stairs(points, patches, spacing)).any():
        cloud.drop(under, "other floors", "under open stairs")
        points = points[~under]
        patches = surfaces.find_patches(points, spacing)
    levels = surfaces.upper_levels(patches)
    surfaces.check_choice(patches, levels, floor, cloud.notes)
    parts, above = np.full(len(points), Part.OTHER_FLOOR, np.int8), np.ones(len(points), bool)
    if floor is not None and floor > 1:
        above = ~surfaces.beneath(levels[floor - 2], points)
        patches, levels = surfaces.find_patches(points[above], spacing), levels[floor - 1 :]
    ceiling = np.zeros(len(patches.top), bool)
    if levels:  # also where no floor was seen under it
        ceiling = patches.foot[:, 2] > levels[0].height - surfaces.UNEVENNESS
        if floor is None:  # a hillside may rise past the height of a roof
            ceiling = patches.sheet_mean(ceiling) == 1
    parts[above] = _sort(points[above], patches, spacing, ceiling)
    if (parts == Part.GROUND).sum() < 3:
        raise InputError(
            f"no ground has {HEADROOM:g} m of room above it. Check --up and --units, or --crop to "
            "open ground."
        )
    cloud.obstacles = cloud.ground[parts == Part.OBSTACLE]
    cloud.ground, parts = cloud.ground[parts != Part.OBSTACLE], parts[parts != Part.OBSTACLE]
    for part, (reason, description) in _DROPPED.items():
        cloud.drop(parts == part, reason, description)
        parts = parts[parts != part]


def add_obstacles(cloud: Cloud) -> None:
    """Add those of the other points that are in the way."""
    if len(cloud.ground) >= FEWEST and (scale := cloud.scale) * cloud.spacing <= SPARSE:
        blocks = _in_the_way(scale * cloud.ground, scale * cloud.others, scale * cloud.spacing)
        cloud.obstacles = np.concatenate([cloud.obstacles, cloud.others[blocks]])
        cloud.others = cloud.others[~blocks]
    if len(cloud.obstacles):
        cloud.notes.append(
            f"{len(cloud.obstacles):,} points are obstacles: walls, furniture, or things lower "
            f"than {HEADROOM:g} m over the ground. No footstep is planned there."
        )


def is_height_map(points: Floats) -> bool:
    """One height for each node of a lattice, so that nothing can be over anything else."""
    (x, column), (y, row) = (np.unique(axis, return_inverse=True) for axis in points[:, :2].T)
    if len(x) * len(y) > 4 * len(points):
        return False
    node = column * len(y) + row
    heights = np.empty(len(x) * len(y))
    heights[node] = points[:, 2]
    return bool(np.abs(heights[node] - points[:, 2]).max() <= STEP)


def _distinct(points: Floats) -> tuple[Floats, np.ndarray]:
    """Each point once, and the row of each original among those. Quicker than `np.unique`."""
    order = np.lexsort(points.T)
    first = np.append(True, np.diff(points[order], axis=0).any(axis=1))
    back = np.empty(len(points), np.intp)
    back[order] = np.cumsum(first) - 1
    return points[order[first]], back


def _in_the_way(ground: Floats, others: Floats, spacing: float) -> Mask:
    """Which of `others`, known not to be ground, stand on it or hang too low over it."""
    blocks = np.zeros(len(others), bool)
    for start in range(0, len(others), 500_000):
        chunk = others[start : start + 500_000]
        distance, index = nearest(ground[:, :2], chunk[:, :2], 8)
        rise = chunk[:, 2:] - ground[index, 2]
        near = distance[:, 0] < max(4 * spacing, 0.5)
        blocks[start : start + 500_000] = near & (rise.min(1) > STEP) & (rise.min(1) < HEADROOM)
    return blocks


def _sort(points: Floats, patches: Patches, spacing: float, ceiling: Mask) -> NDArray[np.int8]:
    hanging = ceiling | _hanging(patches)
    aloft, solid = _raised(points, patches, spacing, hanging)
    base = _without_scraps(patches, patches.lowest & ~(hanging | aloft | solid))
    if not base.any():
        return np.full(len(points), Part.OVERHEAD, np.int8)
    feet, heights, patch = patches.foot[base], points[:, 2], patches.of_point
    around = feet[nearest(feet[:, :2], patches.foot[patches.lowest, :2], 9)[1], 2]
    cell = patches.cell[patch]
    # Slopes, risers and the flanks of boulders all lie below the foot of some neighbouring cell.
    off = heights > around.max(axis=1)[cell] + STEP
    unsupported = ~base[patches.bottom[patch]]
    if off.any():
        low = points[~off & ~unsupported]
        distance, index = nearest(low[:, :2], points[off, :2], 3)
        off[off] = (heights[off, None] - low[index, 2] > STEP + SHEER * distance).any(axis=1)
    if off.any():
        off[off] = ~_undercut(points[off], patches, patch[off], feet)
    wall = base & (patches.top - patches.foot[:, 2] > TALL + SHEER * patches.size)
    rise = heights - around[cell, 0]
    off |= unsupported | (hanging | solid)[patch] | (wall[patch] & (rise > STEP))
    # Beside a drop, what is far above the lower ground may be at head height on the upper.
    low_enough = heights < around.max(axis=1)[cell] + HEADROOM
    obstacle = off & (low_enough | solid[patch])
    parts = np.where(off, Part.OVERHEAD, Part.GROUND).astype(np.int8)
    covered = np.isin(cell, cell[obstacle])
    if obstacle.any():  # a wall on the border of two cells leaves scraps in both
        tree = spatial.KDTree(points[obstacle, :2], balanced_tree=False)
        covered[~off] |= np.isfinite(tree.query(points[~off, :2], distance_upper_bound=spacing)[0])
    parts[~off & covered] = Part.COVERED
    parts[obstacle] = Part.OBSTACLE
    return parts


def _without_scraps(patches: Patches, base: Mask) -> Mask:
    """A cell may hold a scrap of a wall or a chair, and by chance none of the ground under it."""
    broad = base & (patches.sheet_sum(base) >= 6)
    scraps = base & ~broad
    if not broad.any():
        return base
    feet = patches.foot[broad]
    distance, index = nearest(feet[:, :2], patches.foot[scraps, :2], 9)
    rise = patches.foot[scraps, 2:] - feet[index, 2] - np.maximum(distance - 2 * patches.size, 0)
    base = base.copy()
    base[scraps] = rise.min(axis=1) <= STEP
    return base


def _undercut(points: Floats, patches: Patches, patch: Indices, feet: Floats) -> Mask:
    """Points of things that nowhere reach far out from ground of their own height: boulders."""
    used, patch = np.unique(patch, return_inverse=True)
    places = patches.foot[used, :2]
    distance, index = nearest(feet[:, :2], places, 64)
    rim = np.where(distance <= UNDERCUT, feet[index, 2], -np.inf).max(axis=1)
    pairs = spatial.KDTree(places).query_pairs(2 * patches.size, output_type="ndarray")
    thing = surfaces.groups(pairs.T, len(used))[patch]
    return ~np.isin(thing, thing[points[:, 2] > rim[patch] + STEP])


def _hanging(patches: Patches) -> Mask:
    """Sheets with other ground under them, including the parts under which none was seen."""
    upper = ~patches.lowest
    # At the rim of a plateau, cells hold two heights as well. Inner ones prove the air between.
    over_another = upper & patches.inner & (patches.sheet != patches.sheet[patches.bottom])
    # A rail has no inner patches, and a sloping roof joins the floor's own sheet. Where no
    # ground was seen under those, only a patch's neighbours give it away.
    among_upper = ~upper & (patches.neighbour_mean(upper[patches.links[1]]) > 0.7)
    return (patches.sheet_mean(over_another) >= surfaces.SMALLEST_SHARE) | among_upper


def _raised(points: Floats, patches: Patches, spacing: float, hanging: Mask) -> tuple[Mask, Mask]:
    """Islands far above the ground around them, and those that are the tops of solid things."""
    foot, standing = patches.foot, patches.lowest & ~hanging
    if not standing.any():
        return hanging, np.zeros_like(hanging)
    island = patches.sheet != np.bincount(patches.sheet[standing]).argmax()
    lows = surfaces.lowest_points(foot[standing], max(0.5, 2 * patches.size))
    distance, index = nearest(lows[:, :2], foot[island, :2], 25)
    rise = np.zeros(len(foot))  # above a slope of 45° from the ground nearby
    rise[island] = (foot[island, 2:] - lows[index, 2] - distance).max(axis=1)
    aloft = patches.sheet_mean(rise > TALL) > 0.5

    count = patches.sheet_sum()
    steps = np.abs(patches.top[patches.links[0]] - patches.top[patches.links[1]])
    level = patches.sheet_mean(patches.neighbour_mean(steps < 0.03)) > 0.6
    smooth = patches.sheet_mean(patches.neighbour_mean(steps)) < patches.size / 3
    small = count * patches.size**2 < LARGEST_FURNITURE
    furniture = level & small & (patches.sheet_mean(rise > STEP / 2) > 0.2)
    tops = ~hanging & (count >= 6) & (furniture | (aloft & smooth))
    # A beam has ground under it, and the top of a wall that was scanned from above has none.
    below = points[(standing & ~aloft & ~tops)[patches.of_point]]
    gap = np.zeros(len(foot))
    gap[tops] = nearest(below[:, :2], foot[tops, :2], 1)[0][:, 0]
    return aloft, tops & (patches.sheet_mean(gap) > 0.8 * spacing)
