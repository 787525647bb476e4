"""ESRI ASCII grids. Parsed here, so that a short row or a stray word is an error, not a zero."""

import bisect
import itertools
import math
import re

import numpy as np

from bipedjax.errors import InputError
from bipedjax.io.elevation.raw import Crop, Lattice, Raw, require_all, require_few
from bipedjax.io.elevation.text import parse_numbers

_KEY = re.compile(
    r"\s*(ncols|nrows|[xy]ll(?:corner|center|centre)|cellsize|dx|dy|nodata(?:_value)?)\s+(\S+)\s*",
    re.IGNORECASE,
)


def is_ascii_grid(lines: list[str]) -> bool:
    return any(re.match(r"\s*n(cols|rows)\s", line, re.IGNORECASE) for line in lines[:50])


def read_ascii_grid(lines: list[str], crop: Crop | None) -> Raw:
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
