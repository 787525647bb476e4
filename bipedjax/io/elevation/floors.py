"""The levels of a cloud that has surfaces above one another, and the choice between them."""

from dataclasses import dataclass

import numpy as np

from bipedjax.errors import InputError
from bipedjax.io.elevation.elevation import Floats, Mask
from bipedjax.io.elevation.patches import HEADROOM, STEP, Patches, nearest

SMALLEST_FLOOR = 4.0  # m²
SMALLEST_SHARE = 0.1  # of the cloud's footprint
UNEVENNESS = 1.0  # m that a floor may lie above or below its usual height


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
