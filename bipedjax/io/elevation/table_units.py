"""What a table's other columns say about the units of its coordinates."""

import re

import numpy as np

from bipedjax.errors import InputError
from bipedjax.io.elevation.columns import Columns
from bipedjax.io.elevation.raw import Raw
from bipedjax.io.elevation.stated import SYSTEM, read_system
from bipedjax.io.elevation.text import MISSING, parse_numbers
from bipedjax.io.elevation.units import degree_lengths, split_unit

Rows = list[list[str]]


def read_system_column(raw: Raw, header: list[str], rows: Rows) -> None:
    """GNSS rovers name the coordinate system on every row."""
    used = np.flatnonzero(~np.isnan(raw.values).any(axis=1))
    for index, name in enumerate(header):
        if re.fullmatch(SYSTEM, name, re.IGNORECASE) and raw.crs is None:
            systems = _distinct([rows[row] for row in used], index)
            if len(systems) > 1 and raw.xy_unit != "degree":
                raise InputError(
                    f"the rows are in several coordinate systems, {systems[0]!r} and "
                    f"{systems[1]!r}. Export them all in one."
                )
            for system in systems:
                read_system(raw, system)


def refuse_unread_units(raw: Raw, titles: list[str], header: list[str], rows: Rows) -> None:
    """A unit named in a title or in a column of its own does not say which axes it is for."""
    if raw.z_unit or raw.xy_unit not in (None, "degree"):
        return
    pattern = r"\b(feet|ft|usft|(centi|milli)met(er|re)s)\b"
    stated = [line for line in titles if re.search(pattern, line, re.IGNORECASE)]
    for index, name in enumerate(header):
        if re.search(r"(\b|_)units?\b", name, re.IGNORECASE):
            stated += [c for c in _distinct(rows, index) if split_unit(c)[0] not in (None, "metre")]
    if stated:
        raise InputError(
            f"the units are ambiguous: the file says {stated[0][:60]!r}, but not for which "
            "columns. Pass --units, such as ft, or m,ft for heights alone in feet."
        )


def check_against_degrees(raw: Raw, columns: Columns, rows: Rows) -> None:
    """Longitudes and latitudes beside grid coordinates show whether those can be metres."""
    if columns.lon_lat is None or raw.xy_unit:
        return
    try:
        cells = [row[index] for row in rows for index in columns.lon_lat]
        angles = parse_numbers(cells, int, True, []).reshape(-1, 2)
    except (InputError, IndexError):
        return  # degrees, minutes and seconds, for instance
    both = np.isfinite(np.column_stack([angles, raw.values])).all(axis=1) & angles.any(axis=1)
    if both.sum() < 3:
        return
    metres = angles[both] * degree_lengths(np.radians(angles[both, 1].mean()))
    true, grid = (np.sqrt(xy.var(axis=0).sum()) for xy in (metres, raw.values[both, :2]))
    if true > 1 and 0 < 2 * true < grid:
        raise InputError(
            f"by the longitudes and latitudes, one unit of x and y is {true / grid:.3g} m, and the "
            "file names no unit. Pass --units, such as ft or us-ft."
        )


def _distinct(rows: Rows, index: int) -> list[str]:
    cells = {row[index] for row in rows if index < len(row)}
    return sorted(cell for cell in cells if cell.lower() not in MISSING)
