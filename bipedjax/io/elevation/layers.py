"""Ground in two layers: open stairs with the floor seen under them, and a floor scanned twice."""

import numpy as np
from scipy import spatial

from bipedjax.io.elevation.elevation import Floats, Mask
from bipedjax.io.elevation.raw import in_crop
from bipedjax.io.elevation.surfaces import HEADROOM, STEP, Patches, clusters, nearest

_RISE = 0.08, STEP + 0.02  # m
_TREAD = 0.2, 0.5  # m, the least depth and width
_LARGEST_LANDING = 8.0  # m²
_FEWEST_TREADS = 3
_LEVEL = 0.03  # m; heights this close belong to one tread
_PROBES, _NEIGHBOURS = 2000, 20


def under_open_stairs(points: Floats, patches: Patches, spacing: float) -> Mask:
    """Points beneath a flight of level treads that climbs from the ground, a step at a time."""
    under, foot = np.zeros(len(points), bool), patches.foot[:, 2]
    thin = patches.top - foot <= STEP + patches.size
    if not (thin & ~patches.lowest & (foot - foot[patches.bottom] < HEADROOM)).any():
        return under
    lift = points[:, 2] - foot[patches.bottom[patches.of_point]]
    # Walls are tall patches. The first treads may share a patch with the floor.
    low = (patches.top - foot < 3 * STEP)[patches.of_point]
    lifted = np.flatnonzero(low & (lift > _RISE[0]) & (lift < HEADROOM))
    if not len(lifted):
        return under
    reach = max(1.5 * spacing, 0.05)
    labels = clusters(points[lifted] / (reach, reach, _LEVEL), 1)
    plates = np.split(lifted[np.argsort(labels)], np.cumsum(np.bincount(labels))[:-1])
    treads = sorted((p for p in plates if _is_tread(points[p])), key=lambda p: points[p[0], 2])

    flights: list[list[Floats]] = []
    for tread in treads:
        below = [each for each in flights if _leads_to(each[-1], points[tread], reach)]
        if below:
            below[0].append(points[tread])
        elif np.median(lift[tread]) < _RISE[1] + _LEVEL:
            flights.append([points[tread]])
    for tread in (tread for each in flights if len(each) >= _FEWEST_TREADS for tread in each):
        corner = tread[0, :2]
        sides = spatial.ConvexHull(tread[:, :2] - corner).equations
        near = np.abs(points[:, :2] - corner) <= np.ptp(tread[:, :2], axis=0) + reach
        near = np.flatnonzero(near.all(axis=1) & (points[:, 2] < tread[:, 2].mean() - _RISE[0]))
        # A tread reaches a little past its points, but must not take much of the one before it.
        margin = np.where(points[near, 2] < tread[0, 2] - _RISE[1] - _LEVEL, spacing, spacing / 4)
        inside = ((points[near, :2] - corner) @ sides[:, :2].T + sides[:, 2]).max(1) < margin
        inside &= nearest(tread[:, :2], points[near, :2], 1)[0][:, 0] < 2 * reach
        under[near[inside]] = True
    return under


def _is_tread(plate: Floats) -> bool:
    if len(plate) < 12:
        return False
    # The sides of an evenly covered rectangle.
    sides = np.sqrt(12 * np.abs(np.linalg.eigvalsh(np.cov(plate[:, :2].T))))
    fits = (sides > _TREAD).all() and sides.prod() < _LARGEST_LANDING
    return bool(fits and plate[:, 2].std() < _LEVEL / 2)


def _leads_to(lower: Floats, upper: Floats, reach: float) -> bool:
    """One step up, and beside it. Shelves lie over one another."""
    if not _RISE[0] < upper[:, 2].mean() - lower[:, 2].mean() < _RISE[1]:
        return False
    apart = nearest(upper[:, :2], lower[:, :2], 1)[0][:, 0]
    return bool(apart.min() < reach and np.median(apart) > _TREAD[0] / 3)


def doubled_floor(ground: Floats) -> str | None:
    """A note of where two layers are mixed in plan, as when two passes disagree in height."""
    if len(ground) < 10 * _NEIGHBOURS:
        return None
    probes = ground[:: 1 + len(ground) // _PROBES]
    distance, index = nearest(ground[:, :2], probes[:, :2], _NEIGHBOURS)
    near = np.take_along_axis(ground[index], np.argsort(ground[index, 2])[..., None], axis=1)
    jumps = np.diff(near[..., 2])
    count = 4 + jumps[:, 3:-3].argmax(axis=1)  # of the lower layer; each has at least four
    lower = (np.arange(_NEIGHBOURS) < count[:, None])[..., None]
    offset = near.mean(axis=1, where=~lower) - near.mean(axis=1, where=lower)
    parted = jumps[:, 3:-3].max(axis=1) > np.maximum(0.4 * np.ptp(near[..., 2], axis=1), 0.01)
    # At the edge of a step, the two heights lie side by side.
    mixed = np.hypot(*offset[:, :2].T) < 0.4 * distance[:, -1]
    found = parted & mixed
    if found.sum() < max(20, 0.02 * len(probes)):
        return None
    gap = np.median(offset[found, 2])
    found &= np.abs(offset[:, 2] - gap) < 0.25 * gap
    if found.sum() < 20 or gap > STEP:
        return None
    (x0, y0), (x1, y1) = np.quantile(probes[found, :2], [0.01, 0.99], axis=0)
    if found[in_crop(probes, (x0, y0, x1, y1))].mean() < 0.2:  # scattered, as among stones
        return None
    return (
        f"Warning: the ground is two layers {100 * gap:.1f} cm apart in x {x0:.1f} to {x1:.1f} m, "
        f"y {y0:.1f} to {y1:.1f} m, as where two passes disagree. Register them again."
    )
