"""One entry point for every elevation file."""

from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from bipedjax.errors import InputError
from bipedjax.io.elevation import clean
from bipedjax.io.elevation.arrays import read_npy, read_npz
from bipedjax.io.elevation.ascii_grid import is_ascii_grid, read_ascii_grid
from bipedjax.io.elevation.clouds import read_pcd, read_ply
from bipedjax.io.elevation.elevation import Elevation, Floats
from bipedjax.io.elevation.las import read_las
from bipedjax.io.elevation.rasters import read_geotiff, read_png
from bipedjax.io.elevation.raw import Crop, Raw, describe_span, empty_crop, in_crop
from bipedjax.io.elevation.table import read_table
from bipedjax.io.elevation.text import read_lines
from bipedjax.io.elevation.units import find_units

Reader = Callable[[Path, Crop | None], Raw]


def _read_text(path: Path, crop: Crop | None) -> Raw:
    # Both kinds go by .asc and .txt, so only the content tells them apart.
    lines = read_lines(path)
    if is_ascii_grid(lines):
        return read_ascii_grid(lines, path, crop)
    return read_table(lines, xyz_first=path.suffix.lower() in (".xyz", ".pts"))


READERS: dict[str, Reader] = {
    **dict.fromkeys((".tif", ".tiff"), read_geotiff),
    **dict.fromkeys((".las", ".laz"), read_las),
    ".ply": read_ply,
    ".pcd": read_pcd,
    ".png": read_png,
    ".npy": read_npy,
    ".npz": read_npz,
    **dict.fromkeys((".asc", ".csv", ".tsv", ".txt", ".xyz", ".pts", ".dat"), _read_text),
}


def read_elevation(path: str | Path, crop: Sequence[float] | None = None) -> Elevation:
    """Read ground heights, in metres, from any supported file.

    `crop` is a window X0 Y0 X1 Y1 in the file's own coordinates, edges included.
    """
    path, window = Path(path), _window(crop)
    try:
        raw = _load(path, window)
        return _from_cloud(raw, window) if raw.lattice is None else _from_grid(raw)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error


def _window(crop: Sequence[float] | None) -> Crop | None:
    if crop is None:
        return None
    if len(crop) != 4 or not (crop[0] < crop[2] and crop[1] < crop[3]):
        raise InputError(f"crop must be X0 Y0 X1 Y1 with X0 < X1 and Y0 < Y1, not {tuple(crop)}.")
    return float(crop[0]), float(crop[1]), float(crop[2]), float(crop[3])


def _load(path: Path, crop: Crop | None) -> Raw:
    try:
        if not path.is_file():
            raise InputError("not a regular file." if path.exists() else "no such file.")
        reader = READERS.get(path.suffix.lower())
        if reader is None:
            raise InputError(f"unknown kind of file. Convert it to one of {' '.join(READERS)}.")
        with path.open("rb") as file:
            start = file.read(32)
    except OSError as error:
        raise InputError(f"cannot be opened ({error.strerror}).") from error
    if not start:
        raise InputError("the file is empty.")
    if start.startswith(b"version https://git-lfs"):
        raise InputError("this is a Git LFS pointer, not the data. Run `git lfs pull`.")
    try:
        return reader(path, crop)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # each library has exceptions of its own for a damaged file
        detail = " ".join(str(error.__cause__ or error).split())[:160] or type(error).__name__
        raise InputError(
            f"not a valid {path.suffix} file, or truncated ({detail}). Copy or export it again."
        ) from error


def _from_grid(raw: Raw) -> Elevation:
    assert raw.lattice is not None
    grid = np.array(raw.values, np.float64, order="C")
    if holes := np.isnan(grid).sum():
        raw.notes.append(f"{holes:,} of {grid.size:,} cells have no data and are holes.")
    if not raw.grey:
        grid[clean.undeclared_voids(grid, raw.notes)] = np.nan
    rows, columns = np.nonzero(~np.isnan(grid))
    (x, y), (dx, dy) = raw.lattice.origin, raw.lattice.step
    points = np.column_stack([x + dx * columns, y + dy * rows, grid[rows, columns]])
    return _in_metres(raw, np.asarray(points, np.float64), grid)


def _from_cloud(raw: Raw, crop: Crop | None) -> Elevation:
    points = np.asarray(raw.values, np.float64)
    keep = (np.abs(points[:, :2]) < 1e30).all(axis=1) & ~np.isnan(points[:, 2])
    if not keep.all():
        raw.notes.append(f"Dropped {(~keep).sum():,} points with a missing coordinate or height.")
    if raw.classes is not None and len(points):
        keep &= clean.ground_returns(raw.classes, raw.notes)
    points = points[keep]
    points = points[~clean.undeclared_voids(points[:, 2], raw.notes)]
    if crop is not None and len(points):
        inside = in_crop(points, crop)
        if not inside.any():
            raise empty_crop(describe_span(points.min(axis=0), points.max(axis=0)))
        if not inside.all():
            raw.notes.append(f"Dropped {(~inside).sum():,} points outside the crop.")
        points = points[inside]
    return _in_metres(raw, points, None)


def _in_metres(raw: Raw, points: Floats, grid: Floats | None) -> Elevation:
    if not len(points):
        raise InputError("no valid height was found. Check the file, and the crop if any.")
    units = find_units(raw, points.min(axis=0), points.max(axis=0))
    points = (points - units.origin) * units.scale
    spacing = corner = None
    if grid is not None and raw.lattice is not None:
        (x, y), (dx, dy) = raw.lattice.origin, raw.lattice.step
        (x0, y0, _), (sx, sy, sz) = units.origin, units.scale
        grid, spacing, corner = grid * sz, (dx * sx, dy * sy), ((x - x0) * sx, (y - y0) * sy)
    else:
        points = clean.without_repeats(points, raw.notes)
    no_area = clean.why_no_area(points[:, :2], gridded=grid is not None)
    extent = np.ptp(points, axis=0)
    if no_area is not None:
        raw.notes.append(no_area)
    elif raw.scaled and extent[2] > 2 * extent[:2].max():
        raw.notes.append(
            f"Heights span {extent[2]:.4g} m over only {extent[:2].max():.4g} m of ground: "
            "check the units, and that z is the upward axis."
        )
    return Elevation(
        points=points,
        grid=grid,
        spacing=spacing,
        grid_origin=corner,
        file_origin=units.origin,
        file_scale=units.scale,
        file_units=units.names if raw.scaled else ("cell", "unstated"),
        crs=None if raw.crs is None else raw.crs.name,
        format=raw.format,
        scaled=raw.scaled,
        no_area=no_area,
        notes=tuple(raw.notes),
    )
