"""One entry point for every elevation file, alone or inside a .zip or a .gz."""

import errno
import gzip
import re
import shutil
import tempfile
import zipfile
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import Any

from bipedjax.errors import InputError, is_out_of_memory
from bipedjax.io.elevation import recordings, text, usd
from bipedjax.io.elevation.arrays import read_hfield, read_hgt, read_npy, read_npz
from bipedjax.io.elevation.clouds import read_las, read_pcd, read_ply
from bipedjax.io.elevation.convert import TURNS, from_cloud, from_grid, from_mesh
from bipedjax.io.elevation.e57 import read_e57
from bipedjax.io.elevation.elevation import Elevation
from bipedjax.io.elevation.meshes import read_glb, read_obj, read_stl
from bipedjax.io.elevation.mjcf import read_mjcf
from bipedjax.io.elevation.rasters import is_ascii_grid, read_ascii_grid, read_geotiff, read_png
from bipedjax.io.elevation.raw import Crop, Raw, ReadOptions
from bipedjax.io.elevation.stated import read_prj
from bipedjax.io.elevation.table import read_table
from bipedjax.io.elevation.units import parse_units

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
    ".e57": read_e57,
    **dict.fromkeys(usd.SUFFIXES, usd.read_usd),
    **dict.fromkeys((".xml", ".mjcf"), read_mjcf),
}
ARCHIVES = ".zip", ".gz"
MAX_UNPACKED_BYTES = 500_000_000
_MAX_SIDECAR_BYTES = 1_000_000
_PICKLED = re.compile("Python objects|allow_pickle")  # in NumPy's refusals
_SIDECARS = ".prj", ".tfw"
_NOT_DATA = re.compile(r"(^|/)(__MACOSX/|\.[^/]+$|(read_?me|licen[sc]e|metadata)[^/]*$)", re.I)


def read_elevation(
    path: str | Path,
    crop: Sequence[float] | None = None,
    units: str | None = None,
    up: str | None = None,
    columns: str | None = None,
    floor: int | None = None,
    topic: str | None = None,
    level: bool = False,
) -> Elevation:
    """Read the ground, and the obstacles on it, in metres, from any supported file.

    `crop` is a window X0 Y0 X1 Y1 in the file's own coordinates, edges included. The others say
    what the file does not: its `units`, such as "mm" or "m,ft"; which axis is `up`; a table's
    `columns`, such as "PNEZD" or "3,2,4"; which `floor` to walk on, counted from 1; and which
    `topic` of a ROS recording to read. `level` turns a tilted scan until its walls are plumb.
    """
    options = ReadOptions(crop, units, up, columns, floor, topic=topic, level=level)
    return read_with(Path(path), options)


def read_with(path: Path, options: ReadOptions) -> Elevation:
    options = _checked(options)
    try:
        # A reader crops along the file's axes, and the window is given along the turned ones.
        turned = options.level or options.up not in (None, "z")
        raw = _load(path, replace(options, crop=None) if turned else options)
        if options.topic is not None and not raw.format.startswith("ROS"):
            raise InputError(f"--topic is for ROS recordings, not {raw.format}. Leave it out.")
        if options.columns is not None and raw.format != "text table":
            raise InputError(f"--columns is for tables of points, not {raw.format}. Leave it out.")
        if raw.lattice is not None:
            return from_grid(raw, options)
        return (from_cloud if raw.faces is None else from_mesh)(raw, options)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error


def _checked(options: ReadOptions) -> ReadOptions:
    crop, up = None if options.crop is None else tuple(options.crop), options.up
    if up is not None and up.lower() not in TURNS:
        raise InputError(f"up must be one of {', '.join(TURNS)}, not {up!r}.")
    if options.floor is not None and options.floor < 1:
        raise InputError(f"floor counts from 1, the lowest, and cannot be {options.floor}.")
    parse_units(options.units)
    if crop is not None and not (len(crop) == 4 and crop[0] < crop[2] and crop[1] < crop[3]):
        raise InputError(f"crop must be X0 Y0 X1 Y1 with X0 < X1 and Y0 < Y1, not {crop}.")
    return replace(options, crop=crop and tuple(map(float, crop)), up=up and up.lower())


def _load(path: Path, options: ReadOptions) -> Raw:
    _require_data(path)
    try:
        return _parse(path, options)
    except InputError:
        raise
    except Exception as error:  # each library has exceptions of its own for a damaged file
        if is_out_of_memory(error):
            raise MemoryError(f"Out of memory while reading {path}.") from error
        if isinstance(error, OSError) and error.errno == errno.ENOSPC:
            raise InputError("no room to unpack it. Set TMPDIR to a disk with space.") from error
        if path.suffix.lower() in (".npy", ".npz") and _PICKLED.search(str(error)):
            raise InputError(
                "it holds Python objects, which are not safe to load. Save an array of numbers."
            ) from error
        kind = "recording" if path.is_dir() else f"{path.suffix} file"
        detail = " ".join(str(error.__cause__ or error).split())[:160] or type(error).__name__
        raise InputError(
            f"not a valid {kind}, or truncated ({detail}). Copy or export it again."
        ) from error


def _require_data(path: Path) -> None:
    try:
        if path.is_dir() and recordings.is_recording(path):
            return
        if not path.is_file():
            raise InputError("not a regular file." if path.exists() else "no such file.")
        if path.suffix.lower() not in (known := (*READERS, *recordings.SUFFIXES, *TEXT, *ARCHIVES)):
            raise InputError(f"unknown kind of file. Convert it to one of {' '.join(known)}.")
        with path.open("rb") as file:
            start = file.read(32)
    except OSError as error:
        raise InputError(f"cannot be opened ({error.strerror}).") from error
    if not start:
        raise InputError("the file is empty.")
    if start.startswith(b"version https://git-lfs"):
        raise InputError("this is a Git LFS pointer, not the data. Run `git lfs pull`.")


def _parse(path: Path, options: ReadOptions) -> Raw:
    suffix = path.suffix.lower()
    if recordings.is_recording(path):
        return recordings.read_recording(path, options.crop, options.topic)
    if suffix in ARCHIVES:
        # Bytes, for each known suffix. An .xml file in an archive is another file's metadata.
        limits = dict.fromkeys({*READERS, *recordings.SUFFIXES} - {".xml"}, MAX_UNPACKED_BYTES)
        limits |= dict.fromkeys((*TEXT, ".obj"), text.MAX_TEXT_BYTES)
        with tempfile.TemporaryDirectory(prefix="bipedjax-") as folder:
            inner = (_unzip if suffix == ".zip" else _gunzip)(path, Path(folder), limits)
            raw = _load(inner, options)
            raw.values = raw.values.copy()  # it may be mapped from the file that is about to go
        raw.notes.insert(0, f"Unpacked {inner.name}.")
        return raw
    if suffix in READERS:
        raw = READERS[suffix](path, options.crop)
    elif is_ascii_grid(lines := text.read_lines(path)):  # which goes by .txt as well as .asc
        raw = read_ascii_grid(lines, options.crop)
    else:
        raw = read_table(lines, suffix in (".xyz", ".pts"), options)
    if raw.scaled and raw.crs is None:
        read_prj(raw, path)
    return raw


def _gunzip(path: Path, folder: Path, limits: Mapping[str, int]) -> Path:
    target = folder / path.stem
    if target.suffix.lower() not in limits:
        raise InputError("the name does not say what it holds, as in site.csv.gz. Unpack it.")
    with gzip.open(path) as source:
        _copy(source, target, limits[target.suffix.lower()])
    for suffix in _SIDECARS:
        if (sidecar := path.with_name(target.stem + suffix)).is_file():
            shutil.copyfile(sidecar, folder / sidecar.name)
    return target


def _unzip(path: Path, folder: Path, limits: Mapping[str, int]) -> Path:
    with zipfile.ZipFile(path) as archive:
        members = {
            PurePosixPath(member.filename.replace("\\", "/")): member
            for member in archive.infolist()
            if not member.is_dir() and not _NOT_DATA.search(member.filename)
        }
        data = [name for name in members if name.suffix.lower() in limits]
        if len(data) != 1:
            names = ", ".join(name.name for name in (data or list(members))[:6]) or "nothing"
            raise InputError(
                f"the archive holds {len(data)} elevation files ({names}), and must hold one. "
                "Unpack it, and name the file to read."
            )
        if members[data[0]].flag_bits & 1:
            raise InputError("the archive needs a password. Unpack it first.")
        # Only base names are used, so that no member can be written outside the folder.
        for name, member in members.items():
            suffix = name.suffix.lower()
            if name == data[0] or (suffix in _SIDECARS and name.stem == data[0].stem):
                with archive.open(member) as source:
                    _copy(source, folder / name.name, limits.get(suffix, _MAX_SIDECAR_BYTES))
    return folder / data[0].name


def _copy(source: Any, target: Path, limit: int) -> None:
    """Counts what arrives, since an archive's own account of its size may be false."""
    with target.open("wb") as file:
        while block := source.read(1 << 20):
            if file.tell() + len(block) > limit:
                raise InputError(
                    f"{target.name} unpacks past the limit of {limit / 1e6:g} MB. Unpack it "
                    "yourself, and see what `bipedjax inspect` says of it."
                )
            file.write(block)
