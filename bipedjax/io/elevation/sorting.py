"""Sort a cloud in metres into ground, obstacles and the rest, and say what became of each."""

from dataclasses import dataclass, field

import numpy as np

from bipedjax.errors import InputError
from bipedjax.io.elevation import floors, strays
from bipedjax.io.elevation.elevation import Doubt, Floats, Mask
from bipedjax.io.elevation.ground import Part, find_ground, in_the_way
from bipedjax.io.elevation.patches import HEADROOM, STEP, nearest, point_spacing
from bipedjax.io.elevation.plausible import FEWEST, SPARSE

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
    spacing: float = 0.0
    obstacles: Floats = field(default_factory=lambda: np.empty((0, 3)))
    dropped: dict[str, Floats] = field(default_factory=dict)
    doubts: list[Doubt] = field(default_factory=list)

    def drop(self, which: Mask, reason: str, description: str) -> None:
        if which.any():
            self.dropped[reason] = self.ground[which]
            self.notes.append(f"Dropped {which.sum():,} points {description}.")
            self.ground = self.ground[~which]


def drop_spikes(cloud: Cloud, gauge: float) -> Mask:
    """Which points stay. `gauge` scales them to the size at which they will be walked on."""
    distinct, back = _distinct(cloud.ground)
    spikes = np.zeros(len(distinct), bool)
    if len(distinct) >= FEWEST:
        spikes = strays.spikes(gauge * distinct)
    if spikes.any():
        low, high = distinct[spikes, 2].min(), distinct[spikes, 2].max()
        where = f"as isolated spikes, at heights from {low:.6g} to {high:.6g} m"
        cloud.drop(spikes[back], "spikes", where)
    cloud.spacing = point_spacing(distinct[~spikes])
    return ~spikes[back]


def choose_deck(cloud: Cloud, deck: Mask, floor: int | None) -> None:
    """Where a bridge crosses classified ground, its deck is walked on unless `floor` is 1."""
    if not deck.any() or deck.all():
        floors.require_one_floor(floor)
        return
    above = cloud.ground[deck]
    distance, index = nearest(above[:, :2], cloud.ground[:, :2], 1)
    under = ~deck & (above[index[:, 0], 2] - cloud.ground[:, 2] > 2 * STEP)
    under &= distance[:, 0] <= 1.5 * point_spacing(above)
    if not under.any():
        floors.require_one_floor(floor)
    elif floor == 1:
        cloud.others = np.concatenate([cloud.others, above])
        cloud.drop(deck, "other floors", "of bridge decks, to walk under them")
    elif floor in (None, 2):
        cloud.drop(under, "other floors", "under bridge decks; --floor 1 walks there instead")
    else:
        raise InputError(f"there is no floor {floor}, only 1, the ground, and 2, a bridge's deck.")


def separate(cloud: Cloud, floor: int | None, gauge: float) -> None:
    """Find the ground among points that nobody has classified."""
    if len(cloud.ground) < FEWEST or gauge * cloud.spacing > SPARSE:
        floors.require_one_floor(floor)
        distance, index = nearest(cloud.ground[:, :2], cloud.ground[:2000, :2], 2)
        apart = np.ptp(cloud.ground[index, 2], axis=1)
        if np.mean((distance[:, -1] < STEP / 2) & (apart > HEADROOM)) > 0.25:
            message = "points lie above one another, too sparse to find the ground among them."
            cloud.doubts.append(Doubt(f"{message} Check --units, or keep only the ground."))
        return
    parts = find_ground(gauge * cloud.ground, gauge * cloud.spacing, floor, cloud.notes)
    if parts is None:
        message = "the points fill a volume, and no surface was found. Classify the ground first."
        cloud.doubts.append(Doubt(message, "relief"))
        return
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


def add_obstacles(cloud: Cloud, gauge: float) -> None:
    """Add those of the other points that are in the way."""
    if len(cloud.ground) >= FEWEST and gauge * cloud.spacing <= SPARSE:
        blocks = in_the_way(gauge * cloud.ground, gauge * cloud.others, gauge * cloud.spacing)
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
