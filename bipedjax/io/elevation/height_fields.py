"""Bare binary grids: MuJoCo's height field, and SRTM's tiles."""

import math
import re
from pathlib import Path

import numpy as np

from bipedjax.errors import InputError
from bipedjax.io.elevation.arrays import unplaced_grid
from bipedjax.io.elevation.raw import Crop, Lattice, Raw

_SRTM_SIDES = 1201, 3601  # samples along a degree, at 3 and at 1 arc-second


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
