"""--size and --relief: ground stretched to a length and a height in metres."""

import math
from dataclasses import replace

import numpy as np

from bipedjax.errors import InputError
from bipedjax.io.elevation.elevation import Elevation, Floats
from bipedjax.io.elevation.raw import NO_SCALE


def extent_of(elevation: Elevation) -> tuple[Floats, Floats]:
    """The least corner and the span. Walls count in plan, and only the ground in height."""
    low, high = elevation.points.min(axis=0), elevation.points.max(axis=0)
    walls = elevation.obstacles[:, :2]
    low[:2] = np.minimum(low[:2], walls.min(axis=0, initial=np.inf))
    high[:2] = np.maximum(high[:2], walls.max(axis=0, initial=-np.inf))
    return low, high - low


def stretched(elevation: Elevation, size: float | None, relief: float | None) -> Elevation:
    """With its longer side `size` long and its heights from 0 to `relief`, where those are given.

    A stretched axis starts at 0. `file_origin` and `file_scale` still lead back to the file.
    """
    if size is None and relief is None:
        return elevation
    corner, span = extent_of(elevation)
    factors = _factors(span, size, relief)
    shift = np.where([size is not None, size is not None, relief is not None], corner, 0.0)

    def moved(points: Floats) -> Floats:
        return (points - shift) * factors

    if elevation.grid is not None:
        elevation = replace(
            elevation,
            grid=(elevation.grid - shift[2]) * factors[2],
            spacing=tuple((np.array(elevation.spacing) * factors[:2]).tolist()),
            grid_origin=tuple(
                ((np.array(elevation.grid_origin) - shift[:2]) * factors[:2]).tolist()
            ),
        )
    given = {"size": size is not None, "relief": relief is not None, None: False}
    notes = [note for note in elevation.notes if note != NO_SCALE]
    if not elevation.scaled and relief is None and elevation.file_units[1] == "unstated":
        notes.append("The values are taken as heights in metres. --relief stretches them.")
    return replace(
        elevation,
        points=moved(elevation.points),
        obstacles=moved(elevation.obstacles),
        obstacle_radius=elevation.obstacle_radius * factors[0],
        dropped={reason: moved(points) for reason, points in elevation.dropped.items()},
        file_origin=tuple(elevation.to_file(shift).tolist()),
        file_scale=tuple((np.where(factors > 0, factors, 1) * elevation.file_scale).tolist()),
        scaled=elevation.scaled or size is not None,
        notes=tuple(notes),
        doubts=tuple(doubt for doubt in elevation.doubts if not given[doubt.moot_with]),
    )


def _factors(span: Floats, size: float | None, relief: float | None) -> Floats:
    if size is not None and not 0 < size < math.inf:
        raise InputError(f"size must be a positive length in metres, not {size}.")
    if relief is not None and not 0 <= relief < math.inf:
        raise InputError(f"relief must be a height in metres, zero or more, not {relief}.")
    if relief and span[2] == 0:
        raise InputError("This ground is level, so relief cannot stretch it. Leave relief out.")
    across = 1.0 if size is None or not span[:2].any() else size / span[:2].max()
    return np.array([across, across, 1.0 if relief is None or not span[2] else relief / span[2]])
