"""What every reader ends in: ground heights in metres, and the way back to the file's units."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from bipedjax.errors import InputError

Floats = NDArray[np.float64]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]

NO_SCALE = "No scale: cells taken as 1 m, values as metres. See --size and --relief."


@dataclass(frozen=True)
class ReadWarning:
    """An assumption that the data makes implausible."""

    message: str  # with the remedy
    cleared_by: Literal["size", "relief"] | None = None  # a stretch that replaces the assumption


@dataclass(frozen=True)
class Elevation:
    """Heights read from a file. metres = (file coordinates - file_origin) * file_scale."""

    points: Floats  # (N, 3) m, finite, one per (x, y); UTM offsets are kept, hence float64
    grid: Floats | None = None  # (rows up in y, columns up in x) m, NaN in holes; None for clouds
    spacing: tuple[float, float] | None = None  # m between columns, and between rows
    grid_origin: tuple[float, float] | None = None  # m, centre of grid[0, 0]
    file_origin: tuple[float, float, float] = (0.0, 0.0, 0.0)  # zero unless xy was reprojected
    file_scale: tuple[float, float, float] = (1.0, 1.0, 1.0)  # m per file unit
    file_units: tuple[str, str] = ("metre", "metre")  # of xy, and of z
    crs: str | None = None
    format: str = ""
    scaled: bool = True  # False if the file gives no size (arrays, images): a cell counts as 1 m
    no_area: str | None = None  # why these points cannot be mapped, if they span no area
    notes: tuple[str, ...] = ()  # what was assumed or dropped
    obstacles: Floats = field(default_factory=lambda: np.empty((0, 3)))  # m, points on them
    obstacle_radius: float = 0.0  # m around each of those points that it stands for
    dropped: dict[str, Floats] = field(default_factory=dict)  # (n, 3) m, by the reason
    warnings: tuple[ReadWarning, ...] = ()  # why a map of this would probably be wrong

    def to_file(self, metres: ArrayLike) -> Floats:
        """(..., 2) or (..., 3) metres, in the file's own coordinates."""
        metres = np.asarray(metres, np.float64)
        axes = metres.shape[-1]
        return metres / self.file_scale[:axes] + self.file_origin[:axes]


def describe(elevation: Elevation) -> dict[str, Any]:
    """What was read, as plain JSON values. Bounds are those of the points, in metres."""
    corners = np.stack([elevation.points.min(axis=0), elevation.points.max(axis=0)])
    grid = None
    if elevation.grid is not None:
        step = np.array(elevation.spacing)
        edge = np.array(elevation.grid_origin) - step / 2
        grid = {
            "shape": list(elevation.grid.shape),
            "spacing": step.tolist(),
            # The outer edges of all cells, holes included, which is what a GIS reports.
            "extent": np.stack([edge, edge + step * elevation.grid.shape[::-1]]).T.tolist(),
            "holes": int(np.isnan(elevation.grid).sum()),
        }
    return {
        "format": elevation.format,
        "points": len(elevation.points),
        "bounds": corners.T.tolist(),
        "file_bounds": elevation.to_file(corners).T.tolist(),
        "file_units": dict(zip(("xy", "z"), elevation.file_units, strict=True)),
        "crs": elevation.crs,
        "grid": grid,
        "has_area": elevation.no_area is None,
        "obstacle_points": len(elevation.obstacles),
        "dropped": {reason: len(points) for reason, points in elevation.dropped.items()},
        "notes": [
            *elevation.notes,
            *(f"Warning: {warning.message}" for warning in elevation.warnings),
        ],
    }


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
        warnings=tuple(warning for warning in elevation.warnings if not given[warning.cleared_by]),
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
