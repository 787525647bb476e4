"""Binary arrays: NumPy files, MuJoCo height fields and SRTM tiles. Nothing is ever unpickled."""

import math
import re
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bipedjax.errors import InputError
from bipedjax.io.elevation.clouds import from_records
from bipedjax.io.elevation.columns import find_columns, names_axes, role_of
from bipedjax.io.elevation.elevation import Floats
from bipedjax.io.elevation.raw import MAX_POINTS, Crop, Lattice, Raw, require_few, require_small

_SPACING_NAMES = ("spacing", "resolution", "cellsize", "cell_size")
_SRTM_SIDES = 1201, 3601  # samples along a degree, at 3 and at 1 arc-second


def read_npy(path: Path, crop: Crop | None) -> Raw:
    # Mapped, so that a crop reads only its window.
    return _from_array("NPY", np.lib.format.open_memmap(path, mode="r"), crop)


def read_npz(path: Path, crop: Crop | None) -> Raw:
    with zipfile.ZipFile(path) as archive:
        size = sum(member.file_size for member in archive.infolist())
    remedy = "Save the grid as .npy, which --crop can read in part"
    require_small(size, 24 * MAX_POINTS + 4096, remedy, "MB of arrays are")
    with np.load(path, allow_pickle=False) as archive:
        return _from_archive(archive, crop)


def _from_archive(archive: Any, crop: Crop | None) -> Raw:
    names: list[str] = archive.files
    if names_axes(names):
        notes: list[str] = []
        columns = find_columns(names, notes)
        used = [names[i] for i in columns.xyz]
        x, y, z = (_numbers(archive[name]) for name in used)
        raw = _from_axes(x, y, z, crop)
        raw.xy_unit, raw.z_unit, raw.notes = columns.xy_unit, columns.z_unit, notes + raw.notes
        if columns.classes is not None and raw.lattice is None:
            used.append(names[columns.classes])
            raw.classes = archive[used[-1]].ravel()
    else:
        spacing = [name for name in names if name.lower() in _SPACING_NAMES][:1]
        others = [name for name in names if name not in spacing]
        named = [n for n in others if role_of(n)[0] == "z" or n.lower() in ("points", "xyz")]
        if len(named or others) != 1:
            raise InputError(
                f"cannot tell which of the arrays {names[:12]} holds the ground. Name it z (a "
                "grid) or points (N x 3), or save x, y and z."
            )
        used = (named or others) + spacing
        raw = _from_array("NPZ", archive[used[0]], crop, archive[spacing[0]] if spacing else None)
        raw.z_unit = raw.z_unit or role_of(used[0])[1]
    if unused := [name for name in names if name not in used]:
        raw.notes.append(f"Ignored the arrays {unused}.")
    return raw


def _numbers(array: NDArray[Any]) -> Floats:
    if array.dtype.kind not in "fiu":
        raise InputError(f"the array holds {array.dtype}, not real numbers. Save it as floats.")
    return np.asarray(array, np.float64)


def _from_array(
    format: str, array: NDArray[Any], crop: Crop | None, spacing: NDArray[Any] | None = None
) -> Raw:
    if array.dtype.names:
        require_few(array.size, "Thin the points")
        return from_records(format, array.ravel())
    if array.ndim == 3 and 1 in array.shape:
        array = array.squeeze(axis=array.shape.index(1))
    if array.ndim != 2 or array.size == 0:
        raise InputError(
            f"an array of shape {array.shape} is neither a grid of heights (rows x columns) nor "
            "points (N x 3). Reshape it."
        )
    rows, columns = array.shape
    if spacing is None and columns == 3 and rows != 3:
        require_few(rows, "Thin the points, or save them as LAS, which --crop can read in part")
        note = "An N x 3 array: read as points x, y, z."
        return Raw(format, _numbers(array), named_axes=False, notes=[note])
    narrow = 1 < min(rows, columns) <= 7 and max(rows, columns) >= 10 * min(rows, columns)
    if spacing is None and (narrow or array.shape == (3, 3)):
        raise InputError(
            f"an array of shape {array.shape} is ambiguous: it may be points or a narrow grid. "
            "Save points as N x 3, or either kind as .npz with arrays x, y and z."
        )
    dx, dy = (1.0, 1.0) if spacing is None else np.broadcast_to(spacing.ravel(), 2).tolist()
    if not (0 < dx < np.inf and 0 < dy < np.inf):
        raise InputError(f"the spacing must be positive, not {spacing}.")
    return unplaced_grid(format, array, crop, None if spacing is None else (dx, dy))


def unplaced_grid(
    format: str, array: NDArray[Any], crop: Crop | None, step: tuple[float, float] | None = None
) -> Raw:
    rows, columns, lattice = Lattice((0, 0), step or (1.0, 1.0), array.shape).window(crop)
    note = "A grid without coordinates: rows go up in y, and the first cell is at (0, 0)."
    return Raw(format, _numbers(array[rows, columns]), lattice, scaled=bool(step), notes=[note])


def _from_axes(x: NDArray[Any], y: NDArray[Any], z: NDArray[Any], crop: Crop | None) -> Raw:
    require_few(z.size, "Thin the points")
    notes = []
    if z.ndim == 2 and x.ndim == y.ndim == 1:
        if z.shape != (y.size, x.size):
            z = z.T
        elif x.size == y.size:
            notes.append("z is square: its rows taken to follow y, and its columns x.")
        x, y = np.meshgrid(x, y)
    if not x.shape == y.shape == z.shape:
        raise InputError("x, y and z do not match. Give one x and y per point, or per grid line.")
    if z.ndim == 2 and min(z.shape) > 1:
        if x[0, 0] == x[0, 1]:  # from meshgrid(indexing="ij")
            x, y, z = x.T, y.T, z.T
        order = np.ix_(np.argsort(y[:, 0]), np.argsort(x[0]))
        dx, dy = np.ptp(x) / (z.shape[1] - 1), np.ptp(y) / (z.shape[0] - 1)
        row, column = np.indices(z.shape)
        off_x, off_y = x[order] - x.min() - dx * column, y[order] - y.min() - dy * row
        if np.abs(off_x).max() < 1e-3 * dx and np.abs(off_y).max() < 1e-3 * dy:
            whole = Lattice((x.min(), y.min()), (float(dx), float(dy)), z.shape)
            rows, columns, lattice = whole.window(crop)
            return Raw("NPZ", z[order][rows, columns], lattice, notes=notes)
    return Raw("NPZ", np.column_stack([x.ravel(), y.ravel(), z.ravel()]), notes=notes)


def read_hfield(path: Path, crop: Crop | None) -> Raw:
    """int32 rows and columns, then float32 heights, with row 0 at the least y."""
    rows, columns = np.fromfile(path, "<i4", 2).tolist()
    if min(rows, columns) < 1 or path.stat().st_size != 8 + 4 * rows * columns:
        raise InputError(
            f"not a MuJoCo height field, or truncated: its size does not fit the {rows:,} by "
            f"{columns:,} heights that it begins by naming. Save a cloud as PLY, PCD or NPY."
        )
    heights = np.memmap(path, "<f4", "r", offset=8, shape=(rows, columns))
    return unplaced_grid("MuJoCo height field", heights, crop)


def read_hgt(path: Path, crop: Crop | None) -> Raw:
    """A square of big-endian int16 metres, north first. Only its name says where it lies."""
    side = math.isqrt(path.stat().st_size // 2)
    if side < 2 or path.stat().st_size != 2 * side**2:
        raise InputError(
            f"not an SRTM tile, or truncated: a tile is {' or '.join(map(str, _SRTM_SIDES))} "
            "heights square. Copy it again."
        )
    name = re.search(r"([NS])(\d\d)([EW])(\d{3})", path.name.upper())
    if name is None:
        raise InputError("an SRTM tile is placed by its name. Restore that, such as N45W123.hgt.")
    south, west = (int(name[i + 1]) * (-1 if name[i] in "SW" else 1) for i in (1, 3))
    step = 1 / (side - 1)
    rows, columns, lattice = Lattice((west, south), (step, step), (side, side)).window(crop)
    window = np.memmap(path, ">i2", "r", shape=(side, side))[::-1][rows, columns]
    heights = np.where(window == -32768, np.nan, window.astype(np.float64))
    return Raw("SRTM", heights, lattice, xy_unit="degree", z_unit="metre")
