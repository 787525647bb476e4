"""Rasters: GeoTIFF, PNG height maps and ESRI ASCII grids."""

import bisect
import itertools
import math
import re
import struct
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bipedjax.errors import InputError
from bipedjax.io.elevation.clean import undeclared_voids
from bipedjax.io.elevation.elevation import Floats
from bipedjax.io.elevation.raw import CROP_IT, Crop, Lattice, Raw, need, require_all, require_few
from bipedjax.io.elevation.text import parse_numbers
from bipedjax.io.elevation.units import split_unit

_TOP_ROW = "An image: row 0 is the top, and the bottom-left pixel is at (0, 0)."
_NOT_HEIGHTS = "this is a colour picture, not a height map. Export the heights as one grey band."
_KEY = re.compile(
    r"\s*(ncols|nrows|[xy]ll(?:corner|center|centre)|cellsize|dx|dy|nodata(?:_value)?)\s+(\S+)\s*",
    re.IGNORECASE,
)


def read_geotiff(path: Path, crop: Crop | None) -> Raw:
    with _open(path, "GTiff") as source:
        kinds = [kind.name for kind in source.colorinterp]
        bands = source.count - kinds.count("alpha")
        if "red" in kinds or "palette" in kinds:
            raise InputError(_NOT_HEIGHTS)
        if bands != 1:
            raise InputError(f"cannot tell which of {bands} bands holds heights. Export it alone.")
        rotated = source.transform.b or source.transform.d
        raw = _rotated(source, crop) if rotated else _upright(source, crop)
        if source.crs and raw.scaled:
            raw.crs = need("pyproj").CRS.from_wkt(source.crs.to_wkt(version="WKT2_2019"))
        if unit := source.units[0]:
            raw.z_unit = split_unit(unit)[0]
            if raw.z_unit is None:
                raw.notes.append(f"The band's unit {unit!r} is not known, and is ignored.")
    return raw


@contextmanager
def _open(path: Path, driver: str) -> Iterator[Any]:
    rasterio = need("rasterio")
    with warnings.catch_warnings(), rasterio.Env(GTIFF_REPORT_COMPD_CS=True):
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        # One driver only: other formats under this extension could point to further files.
        with rasterio.open(path.resolve(), driver=driver) as source:
            yield source


def _band(source: Any, rows: slice, columns: slice, notes: list[str]) -> Floats:
    window = ((rows.start, rows.stop), (columns.start, columns.stop))
    heights = source.read(1, window=window, masked=True).astype(np.float64).filled(np.nan)
    if source.count == 2:  # GDAL itself applies an alpha band only to integer data
        heights[source.read(2, window=window) == 0] = np.nan
    if (source.scales[0], source.offsets[0]) != (1, 0):  # which would disguise the usual marks
        heights[undeclared_voids(heights, notes)] = np.nan
    return heights * source.scales[0] + source.offsets[0]


def _upright(source: Any, crop: Crop | None) -> Raw:
    height, width = source.shape
    placed = not source.transform.is_identity
    dx, _, left, _, dy, top = source.transform[:6] if placed else (1, 0, -0.5, 0, -1, height - 0.5)
    x = min(left + dx / 2, left + dx * (width - 0.5))
    y = min(top + dy / 2, top + dy * (height - 0.5))
    rows, columns, lattice = Lattice((x, y), (abs(dx), abs(dy)), source.shape).window(crop)
    if dy < 0:
        rows = slice(height - rows.stop, height - rows.start)
    if dx < 0:
        columns = slice(width - columns.stop, width - columns.start)
    notes = [] if placed else [_TOP_ROW]
    heights = _band(source, rows, columns, notes)[:: int(np.sign(dy)), :: int(np.sign(dx))]
    return Raw("GeoTIFF" if placed else "TIFF", heights, lattice, scaled=placed, notes=notes)


def _rotated(source: Any, crop: Crop | None) -> Raw:
    """A grid at an angle to the axes becomes a cloud of its cell centres."""
    matrix = np.reshape(source.transform[:9], (3, 3))
    first, last = np.zeros(2), np.array(source.shape[::-1], float)
    if crop is not None:
        corners = [(x, y, 1) for x in crop[::2] for y in crop[1::2]]
        corners = np.linalg.solve(matrix, np.transpose(corners))[:2].T
        first, last = np.clip([corners.min(axis=0) - 1, corners.max(axis=0) + 1], first, last)
        if (last - first < 1).any():
            first, last = np.zeros(2), np.ones(2)  # any cell: the crop is then reported as empty
    columns, rows = (slice(int(a), int(b)) for a, b in zip(first, last, strict=True))
    require_few(int(np.prod(last - first)), CROP_IT)
    row, column = np.mgrid[rows, columns] + 0.5
    x, y = matrix[:2] @ [column.ravel(), row.ravel(), np.ones(row.size)]
    notes = ["A rotated grid: read as the points at its cell centres."]
    points = np.column_stack([x, y, _band(source, rows, columns, notes).ravel()])
    return Raw("GeoTIFF", points, notes=notes, one_surface=True)


def read_png(path: Path, crop: Crop | None) -> Raw:
    with path.open("rb") as file:
        signature, width, height, depth, colour = struct.unpack(">8s8xIIBB", file.read(26))
    if signature != b"\x89PNG\r\n\x1a\n":
        raise ValueError("it lacks the PNG signature")
    require_few(width * height, "Shrink it, or convert it to GeoTIFF, which --crop reads in part")
    rows, columns, lattice = Lattice((0, 0), (1, 1), (height, width)).window(crop)
    levels, alpha = (layer[::-1][rows, columns] for layer in _pixels(path, depth, colour))
    full = 65535 if depth == 16 else 255
    # Editors leave grey channels a level or two apart; a colour scale differs by far more.
    if np.ptp(levels[alpha > 0], axis=-1).max(initial=0) > 0.02 * full:
        raise InputError(_NOT_HEIGHTS)
    notes = [_TOP_ROW, f"Heights are grey levels from 0 to {full}."]
    if faint := ((alpha > 0) & (alpha < alpha.max())).sum():
        notes.append(f"{faint:,} partly transparent pixels were kept as ground.")
    heights = np.where(alpha > 0, levels.mean(axis=-1), np.nan)
    return Raw("PNG", heights, lattice, scaled=False, grey=True, notes=notes)


def _pixels(path: Path, depth: int, colour: int) -> tuple[NDArray[Any], NDArray[Any]]:
    """Levels (rows, columns, channels) and alpha (rows, columns), at the file's full depth."""
    if depth == 16 and colour != 0:  # Pillow would cut these to 8 bits
        with _open(path, "PNG") as source:
            channels = np.moveaxis(source.read(), 0, -1)
            if source.count in (2, 4):
                return channels[..., :-1], channels[..., -1]
            return channels, source.dataset_mask()
    from PIL import Image

    with Image.open(path, formats=["PNG"]) as image:
        if depth == 16:
            levels = np.asarray(image)
            return levels[..., None], (levels != image.info.get("transparency", -1)).astype("u1")
        channels = np.asarray(image.convert("RGBA"))
    return channels[..., :3], channels[..., 3]


def is_ascii_grid(lines: list[str]) -> bool:
    return any(re.match(r"\s*n(cols|rows)\s", line, re.IGNORECASE) for line in lines[:50])


def read_ascii_grid(lines: list[str], crop: Crop | None) -> Raw:
    """Parsed here and not by GDAL, so that a short row or a stray word is an error, not a zero."""
    entries = {i: m for i, line in enumerate(lines[:60], 1) if (m := _KEY.fullmatch(line))}
    keys = [match[1].lower().replace("centre", "center") for match in entries.values()]
    sides = [m[2] for m in entries.values() if m[1].lower() in ("ncols", "nrows")]
    require_few(
        math.prod(int(side) for side in sides if side.isdecimal()),
        "Convert it to GeoTIFF, which --crop can read in part",
    )
    end = max(entries, default=0)
    rows = [[] if line.lstrip().startswith("#") else line.split() for line in lines[end:]]
    starts = list(itertools.accumulate(map(len, rows), initial=len(keys)))

    def line_of(index: int) -> int:
        return list(entries)[index] if index < len(keys) else end + bisect.bisect(starts, index)

    notes: list[str] = []
    cells = [match[2] for match in entries.values()] + [cell for row in rows for cell in row]
    # The format has no thousands separators, so a comma can only be a decimal mark.
    if any("," in cell for cell in cells):
        cells = [re.sub(r"^([+-]?\d*),(?=\d)", r"\1.", cell) for cell in cells]
        notes.append("Commas read as decimal marks.")
    numbers = parse_numbers(cells, line_of, True, notes)
    header = dict(zip(keys, numbers.tolist(), strict=False))
    if len(header) < len(keys):
        raise InputError("the header gives a value twice. Remove one of the two lines.")
    whole = _lattice(header)
    require_all(len(numbers) - len(keys), whole.shape[0] * whole.shape[1])
    if {len(row) for row in rows if row} == {whole.shape[0]} != {whole.shape[1]}:
        raise InputError("each line holds nrows values instead of ncols. Swap them in the header.")
    heights = numbers[len(keys) :].reshape(whole.shape)[::-1]  # the first line is the top
    window_rows, window_columns, lattice = whole.window(crop)
    heights = heights[window_rows, window_columns]
    nodata = header.get("nodata_value", header.get("nodata"))
    if nodata is not None:
        # Writers round the header's value and the cells' to different numbers of digits.
        heights = np.where(np.isclose(heights, nodata, rtol=1e-7, atol=0), np.nan, heights)
    return Raw("ESRI ASCII grid", heights, lattice, notes=notes)


def _lattice(header: dict[str, float]) -> Lattice:
    def value(*keys: str) -> float:
        found = next((header[key] for key in keys if key in header), np.nan)
        if not np.isfinite(found):
            raise InputError(f"the grid's header has no number for {keys[0]}. Add that line.")
        return found

    rows, columns = value("nrows"), value("ncols")
    dx, dy = value("cellsize", "dx"), value("cellsize", "dy")
    if min(rows, columns, dx, dy) <= 0 or rows % 1 or columns % 1:
        raise InputError("nrows and ncols must be positive whole numbers, and cellsize positive.")
    x = value("xllcorner", "xllcenter") + (dx / 2 if "xllcorner" in header else 0)
    y = value("yllcorner", "yllcenter") + (dy / 2 if "yllcorner" in header else 0)
    return Lattice((x, y), (dx, dy), (int(rows), int(columns)))
