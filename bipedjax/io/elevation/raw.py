"""What readers hand over, still in the file's own units, and the limits they share."""

import importlib
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bipedjax.errors import InputError, is_out_of_memory
from bipedjax.io.elevation.elevation import Floats, Mask, ReadWarning

MAX_POINTS = 10_000_000  # points or cells in memory, so that reading stays well under 4 GB
CROP_IT = "Pick a window with --crop X0 Y0 X1 Y1"


Crop = tuple[float, float, float, float]  # x0, y0, x1, y1, in the file's own coordinates


@dataclass(frozen=True)
class ReadOptions:
    """What the user says about a file that the file does not. See `read_elevation`."""

    crop: Any = None  # a Crop, once checked
    units: str | None = None
    up: str | None = None
    columns: str | None = None
    floor: int | None = None
    size: float | None = None  # m; the stretches that will follow, which replace the file's scale
    relief: float | None = None
    topic: str | None = None
    level: bool = False


@dataclass(frozen=True)
class Lattice:
    """Cell centres of a grid whose rows go up in y and whose columns go up in x."""

    origin: tuple[float, float]  # centre of the first cell
    step: tuple[float, float]
    shape: tuple[int, int]  # rows, columns

    def window(self, crop: Crop | None) -> tuple[slice, slice, "Lattice"]:
        """Rows and columns whose centres lie in `crop`. Refuses a window too large to load."""
        origin, step = np.array(self.origin), np.array(self.step)
        first, last = np.zeros(2), np.array(self.shape[::-1]) - 1.0
        span = origin, origin + last * step
        if crop is not None:
            slack = 1e-6  # of a cell: a centre on the window's edge is inside, despite rounding
            first = np.maximum(first, np.ceil((crop[:2] - origin) / step - slack))
            last = np.minimum(last, np.floor((crop[2:] - origin) / step + slack))
            if (first > last).any():
                raise empty_crop(*span)
        columns, rows = (slice(int(a), int(b) + 1) for a, b in zip(first, last, strict=True))
        shape = (rows.stop - rows.start, columns.stop - columns.start)
        require_few(shape[0] * shape[1], crop_it(*span))
        x, y = (origin + first * step).tolist()
        return rows, columns, Lattice((x, y), self.step, shape)


@dataclass
class Raw:
    """Heights on a lattice (already cropped), or (N, 3) points if there is no lattice."""

    format: str
    values: Floats  # NaN where the file says that it has no data
    lattice: Lattice | None = None
    classes: NDArray[Any] | None = None  # (N,) ASPRS classes of the points
    crs: Any = None  # a pyproj.CRS
    xy_unit: str | None = None  # a key of units.METRES or units.DEGREES, if stated outside the CRS
    z_unit: str | None = None
    scaled: bool = True  # False: x and y only count cells
    named_axes: bool = True  # False: nothing in the file says which column is x
    grey: bool = False  # heights are grey levels, so no value stands for a void
    notes: list[str] = field(default_factory=list)
    warnings: list[ReadWarning] = field(default_factory=list)
    faces: NDArray[Any] | None = None  # (F, 3) rows of `values`, which are then a mesh's vertices
    up: str = "z"  # the upward axis, by the format's rule or the file's word
    sensor: tuple[float, ...] = (0.0, 0.0, 0.0)  # where a scanner stood
    scan: bool = False  # from a scanner or CAD, which often count in millimetres
    one_surface: bool = False  # the points are the cells of a grid
    designed: bool = False  # a simulator's scene, whose gravity is exact


def _span(low: Floats, high: Floats) -> str:
    return f"x {low[0]:.10g} to {high[0]:.10g}, y {low[1]:.10g} to {high[1]:.10g}"


def crop_it(low: Floats, high: Floats) -> str:
    return f"{CROP_IT}; the file spans {_span(low, high)}"


def in_crop(points: Floats, crop: Crop) -> Mask:
    x, y = points[:, 0], points[:, 1]
    return (x >= crop[0]) & (y >= crop[1]) & (x <= crop[2]) & (y <= crop[3])


def empty_crop(low: Floats, high: Floats) -> InputError:
    span = _span(low, high)
    return InputError(
        f"the crop holds no data. Give X0 Y0 X1 Y1 in the file's own coordinates, within {span}."
    )


def require_few(count: int, remedy: str, limit: int | None = None, what: str = "points") -> None:
    if count > (limit := limit or MAX_POINTS):
        raise InputError(f"{count:,} {what} are past the limit of {limit:,}. {remedy}.")


def require_small(size: int, limit: int, remedy: str, what: str = "MB are") -> None:
    if size > limit:  # both in bytes
        found, allowed = f"{size / 1e6:,.0f} {what}", f"{limit / 1e6:.3g} MB"
        raise InputError(f"{found} past the limit of {allowed}. {remedy}.")


def require_all(found: int, promised: int) -> None:
    if found != promised:
        cause = "is truncated" if found < promised else "does not match its header"
        raise InputError(
            f"the file {cause}: it holds {found:,} values where the header promises "
            f"{promised:,}. Copy or export it again."
        )


def need(module: str, extra: str = "files") -> Any:
    """Import a library of an extra, only when a file calls for it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        if is_out_of_memory(error):
            raise MemoryError from error
        raise InputError(
            f"reading this file needs {module.partition('.')[0]}, which is not installed. "
            f'Run `pip install ".[{extra}]"` in a clone of bipedjax.'
        ) from error
