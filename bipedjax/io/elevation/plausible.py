"""Whether the shape and the size of the data agree with what was assumed about it."""

import numpy as np

from bipedjax.errors import InputError
from bipedjax.io.elevation.clean import why_no_area
from bipedjax.io.elevation.elevation import Doubt, Floats
from bipedjax.io.elevation.hints import Hints
from bipedjax.io.elevation.patches import nearest, point_spacing
from bipedjax.io.elevation.units import Units

VAST, WIDE = 1000.0, 200.0  # m; a scan beyond the first is no scan in metres
SPARSE = 2.0  # m between points
FEWEST = 100  # points, below which a cloud has no shape to judge
_PLACED = 1e5  # coordinates this large belong to a map projection


def require_upright(points: Floats, up: str, hints: Hints) -> None:
    """Refuse a cloud that is taller than wide, and whose surfaces mostly face sideways."""
    if len(points) < FEWEST or np.abs(np.median(points[:, :2], axis=0)).max() > _PLACED:
        return
    points = np.unique(points[np.random.default_rng(0).permutation(len(points))[:20_000]], axis=0)
    extent = np.ptp(np.quantile(points, [0.01, 0.99], axis=0), axis=0)
    axis = int(extent[:2].argmin())
    # Heights that will be stretched may be in any unit, so only a thin slab is suspect then.
    widest = extent[2] if hints.relief is None else 0.3 * min(extent[2], extent[1 - axis])
    if not extent[axis] < widest or extent[2] > 10 * extent[1 - axis]:
        return
    near = points[nearest(points, points[:: 1 + len(points) // 2000], 12)[1]]
    near = near - near.mean(axis=1, keepdims=True)
    normals = np.linalg.eigh(np.einsum("nki,nkj->nij", near, near))[1][:, :, 0]
    facing = (np.abs(normals) > np.cos(np.radians(30))).mean(axis=0)
    sideways = facing[axis] > max(0.3, 1.2 * facing[2])
    if sideways and why_no_area(points[:, [1 - axis, 2]], gridded=False) is None:
        likely = {"z": "xy", "y": "xz"}.get(up, "xy")[axis]
        raise InputError(
            f"with {up} up this is a wall, {extent[2]:.3g} high and {extent[axis]:.3g} deep. If "
            f"{likely} is up, pass --up {likely}. If it is right as it is, pass --up {up}."
        )


def doubtful_scale(points: Floats, units: Units) -> Doubt | None:
    """Points near the origin, with no unit, that would be very far apart as metres."""
    low, high = np.quantile(points[:, :2], [0.01, 0.99], axis=0)
    extent = (high - low).max()
    if not units.assumed[0] or extent <= WIDE or np.abs([low, high]).max() > _PLACED:
        return None
    if extent <= VAST and point_spacing(points) <= SPARSE:
        return None
    return Doubt(
        f"no unit is stated, and as metres this is {np.ptp(points[:, :2], axis=0).max():,.0f} m "
        "across. Pass --units mm (or cm, in, ft), or --units m if that is right.",
        "size",
    )


def doubtful_heights(points: Floats, units: Units, hints: Hints) -> Doubt | None:
    extent = np.ptp(points, axis=0)
    if extent[2] <= 2 * extent[:2].max() or not units.assumed[1] or hints.up:
        return None
    return Doubt(
        f"heights span {extent[2]:.4g} m over only {extent[:2].max():.4g} m of ground. Give their "
        "unit, as in --units m,mm, or the upward axis with --up.",
        "relief",
    )
