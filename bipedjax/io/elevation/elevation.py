"""What every reader ends in: ground heights in metres, and the way back to the file's units."""

from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.float64]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]


@dataclass(frozen=True)
class Doubt:
    """An assumption that the data makes implausible."""

    message: str  # with the remedy
    moot_with: Literal["size", "relief"] | None = None  # a stretch that replaces the assumption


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
    doubts: tuple[Doubt, ...] = ()  # why a map of this would probably be wrong

    def to_file(self, metres: ArrayLike) -> Floats:
        """(..., 2) or (..., 3) metres, in the file's own coordinates."""
        metres = np.asarray(metres, np.float64)
        axes = metres.shape[-1]
        return metres / self.file_scale[:axes] + self.file_origin[:axes]

    def from_file(self, coordinates: ArrayLike) -> Floats:
        """(..., 2) or (..., 3) coordinates of the file, in metres."""
        coordinates = np.asarray(coordinates, np.float64)
        axes = coordinates.shape[-1]
        return (coordinates - self.file_origin[:axes]) * self.file_scale[:axes]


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
        "notes": [*elevation.notes, *(f"Warning: {doubt.message}" for doubt in elevation.doubts)],
    }
