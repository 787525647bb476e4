"""NumPy files: a grid of heights, or a list of points. Nothing is ever unpickled."""

import zipfile
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bipedjax.errors import InputError
from bipedjax.io.elevation.clouds import from_records
from bipedjax.io.elevation.columns import find_columns, names_axes, role_of
from bipedjax.io.elevation.raw import MAX_POINTS, Crop, Lattice, Raw, require_few

_SPACING_NAMES = ("spacing", "resolution", "cellsize", "cell_size")
_NO_PICKLE = "it holds Python objects, which are not safe to load. Save an array of numbers."


def read_npy(path: Path, crop: Crop | None) -> Raw:
    try:
        array = np.lib.format.open_memmap(path, mode="r")  # so that a crop reads only its window
    except ValueError as error:
        if "Python objects" in str(error):
            raise InputError(_NO_PICKLE) from error
        raise
    return _from_array("NPY", array, crop)


def read_npz(path: Path, crop: Crop | None) -> Raw:
    with zipfile.ZipFile(path) as archive:
        size = sum(member.file_size for member in archive.infolist())
    if size > (limit := 24 * MAX_POINTS + 4096):
        raise InputError(
            f"{size / 1e6:,.0f} MB of arrays are past the limit of {limit / 1e6:.0f} MB. "
            "Save the grid as .npy, which --crop can read in part."
        )
    with np.load(path, allow_pickle=False) as archive:
        try:
            return _from_archive(archive, crop)
        except ValueError as error:
            if "allow_pickle" in str(error):
                raise InputError(_NO_PICKLE) from error
            raise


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


def _numbers(array: NDArray[Any]) -> NDArray[np.float64]:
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
