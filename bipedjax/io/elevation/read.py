"""One entry point for every elevation file."""

import errno
from collections.abc import Callable, Sequence
from pathlib import Path

from bipedjax.errors import InputError, is_out_of_memory
from bipedjax.io.elevation import archives, text
from bipedjax.io.elevation.arrays import read_npy, read_npz
from bipedjax.io.elevation.ascii_grid import is_ascii_grid, read_ascii_grid
from bipedjax.io.elevation.clouds import read_pcd, read_ply
from bipedjax.io.elevation.convert import from_cloud, from_grid, from_mesh
from bipedjax.io.elevation.elevation import Elevation
from bipedjax.io.elevation.height_fields import read_hfield, read_hgt
from bipedjax.io.elevation.hints import Hints, parse_hints
from bipedjax.io.elevation.las import read_las
from bipedjax.io.elevation.meshes import read_glb, read_obj, read_stl
from bipedjax.io.elevation.rasters import read_geotiff, read_png
from bipedjax.io.elevation.raw import Crop, Raw
from bipedjax.io.elevation.stated import read_prj
from bipedjax.io.elevation.table import read_table

TEXT = ".asc", ".csv", ".tsv", ".txt", ".xyz", ".pts", ".dat"
READERS: dict[str, Callable[[Path, Crop | None], Raw]] = {
    **dict.fromkeys((".tif", ".tiff"), read_geotiff),
    **dict.fromkeys((".las", ".laz"), read_las),
    ".ply": read_ply,
    ".pcd": read_pcd,
    ".stl": read_stl,
    ".obj": read_obj,
    ".glb": read_glb,
    ".png": read_png,
    ".npy": read_npy,
    ".npz": read_npz,
    ".bin": read_hfield,
    ".hgt": read_hgt,
}


def read_elevation(
    path: str | Path,
    crop: Sequence[float] | None = None,
    units: str | None = None,
    up: str | None = None,
    columns: str | None = None,
    floor: int | None = None,
) -> Elevation:
    """Read the ground, and the obstacles on it, in metres, from any supported file.

    `crop` is a window X0 Y0 X1 Y1 in the file's own coordinates, edges included. The others say
    what the file does not: its `units`, such as "mm" or "m,ft"; which axis is `up`; a table's
    `columns`, such as "PNEZD" or "3,2,4"; and which `floor` to walk on, counted from 1.
    """
    return read_with(Path(path), crop, parse_hints(units, up, columns, floor))


def read_with(path: Path, crop: Sequence[float] | None, hints: Hints) -> Elevation:
    window = _window(crop)
    try:
        # A reader crops along the file's axes, and the window is given along the turned ones.
        raw = _load(path, window if hints.up in (None, "z") else None, hints)
        if hints.columns is not None and raw.format != "text table":
            raise InputError(f"--columns is for tables of points, not {raw.format}. Leave it out.")
        if raw.lattice is not None:
            return from_grid(raw, hints)
        return (from_cloud if raw.faces is None else from_mesh)(raw, window, hints)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error


def _window(crop: Sequence[float] | None) -> Crop | None:
    if crop is None:
        return None
    if len(crop) != 4 or not (crop[0] < crop[2] and crop[1] < crop[3]):
        raise InputError(f"crop must be X0 Y0 X1 Y1 with X0 < X1 and Y0 < Y1, not {tuple(crop)}.")
    return float(crop[0]), float(crop[1]), float(crop[2]), float(crop[3])


def _load(path: Path, crop: Crop | None, hints: Hints) -> Raw:
    _require_data(path)
    try:
        return _parse(path, crop, hints)
    except InputError:
        raise
    except Exception as error:  # each library has exceptions of its own for a damaged file
        if is_out_of_memory(error):
            raise MemoryError(f"Out of memory while reading {path}.") from error
        if isinstance(error, OSError) and error.errno == errno.ENOSPC:
            raise InputError("no room to unpack it. Set TMPDIR to a disk with space.") from error
        detail = " ".join(str(error.__cause__ or error).split())[:160] or type(error).__name__
        raise InputError(
            f"not a valid {path.suffix} file, or truncated ({detail}). Copy or export it again."
        ) from error


def _require_data(path: Path) -> None:
    try:
        if not path.is_file():
            raise InputError("not a regular file." if path.exists() else "no such file.")
        if path.suffix.lower() not in (known := (*READERS, *TEXT, *archives.SUFFIXES)):
            raise InputError(f"unknown kind of file. Convert it to one of {' '.join(known)}.")
        with path.open("rb") as file:
            start = file.read(32)
    except OSError as error:
        raise InputError(f"cannot be opened ({error.strerror}).") from error
    if not start:
        raise InputError("the file is empty.")
    if start.startswith(b"version https://git-lfs"):
        raise InputError("this is a Git LFS pointer, not the data. Run `git lfs pull`.")


def _parse(path: Path, crop: Crop | None, hints: Hints) -> Raw:
    suffix = path.suffix.lower()
    if suffix in archives.SUFFIXES:
        limits = dict.fromkeys(READERS, archives.MAX_UNPACKED_BYTES)
        limits |= dict.fromkeys((*TEXT, ".obj"), text.MAX_TEXT_BYTES)
        with archives.unpacked(path, limits) as inner:
            raw = _load(inner, crop, hints)
            raw.values = raw.values.copy()  # it may be mapped from the file that is about to go
        raw.notes.insert(0, f"Unpacked {inner.name}.")
        return raw
    if suffix in READERS:
        raw = READERS[suffix](path, crop)
    elif is_ascii_grid(lines := text.read_lines(path)):  # which goes by .txt as well as .asc
        raw = read_ascii_grid(lines, crop)
    else:
        raw = read_table(lines, suffix in (".xyz", ".pts"), crop, hints)
    if raw.scaled and raw.crs is None:
        read_prj(raw, path)
    return raw
