"""Tables without a header: points in some order of columns, or a matrix of heights."""

import numpy as np

from bipedjax.errors import InputError
from bipedjax.io.elevation.arrays import unplaced_grid
from bipedjax.io.elevation.columns import Columns
from bipedjax.io.elevation.elevation import Floats
from bipedjax.io.elevation.layout import Layout, Line, split, trimmed
from bipedjax.io.elevation.raw import Crop, Raw, require_few
from bipedjax.io.elevation.text import is_number, parse_numbers

Rows = list[list[str]]

NARROWEST_MATRIX, WIDEST_POINTS = 8, 19  # columns; in between, the values decide


def unnamed_columns(rows: Rows, layout: Layout, xyz_first: bool, notes: list[str]) -> Columns:
    """The first three columns of numbers, unless another order is as likely."""
    x, y, z = layout.numeric[:3]
    rows = [row for row in rows if len(row) > z]
    if len(layout.numeric) > 3:
        ids = [int(row[x]) for row in rows if row[x].isdecimal()]
        numbered = len(ids) == len(rows) and bool((np.diff(ids) > 0).all())
        split_decimals = layout.separator == "," and not any("." in "".join(row) for row in rows)
        if numbered or split_decimals or not xyz_first:
            raise InputError(
                f"the table is ambiguous: it has {len(layout.numeric)} columns of numbers and no "
                "header. Add one, or say what they hold, such as --columns name,x,y,z or "
                "--columns PNEZD. Save a narrow grid of heights as .npy."
            )
    first, second = (np.nanmedian(np.abs([0, *_values(rows, [i])[:, 0]])) for i in (x, y))
    east_first = 1e5 <= first < 1e6 <= second  # as only UTM and its kin can be
    # Surveyors name their points and often write the northing first. Read as x, it mirrors them.
    surveyed = x > 0 and (layout.width > z + 1 or max(first, second) >= 1000)
    if surveyed and not east_first:
        raise InputError(
            "the points are named and there is no header, so the northing may come first. Give "
            f"the order: --columns {y + 1},{x + 1},{z + 1} if it does (PNEZD), or --columns "
            f"{x + 1},{y + 1},{z + 1} if the easting does (PENZD)."
        )
    notes.append(f"No header: columns {x + 1}, {y + 1}, {z + 1} taken as x, y, z.")
    if (x > 0 and not east_first) or 1e5 <= second < 1e6 <= first:
        notes.append(
            "Warning: if the northing comes first, this mirrors the ground. Pass --columns "
            f"{y + 1},{x + 1},{z + 1} in that case."
        )
    return Columns((x, y, z))


def is_matrix(rows: Rows, layout: Layout, xyz_first: bool) -> bool:
    """Wide, and with neighbouring columns alike, as coordinates and colours are not."""
    if len(layout.numeric) > WIDEST_POINTS:
        return True
    if xyz_first or len(layout.numeric) < NARROWEST_MATRIX or len(rows) < 2:
        return False
    values = _values(rows, list(layout.numeric))
    values = values[np.isfinite(values).all(axis=1)]
    jumps = np.abs(np.diff(values, axis=1))
    return len(values) > 1 and bool(np.median(jumps, axis=0).max() <= np.ptp(values) / 3)


def read_matrix(body: list[Line], layout: Layout, crop: Crop | None) -> Raw:
    require_few(len(body) * layout.width, "Save it as .npy, which --crop can read in part")
    rows = [split(line, layout.separator) for _, line in body]
    while not any(map(is_number, rows[-1])) and len(rows[-1]) < layout.width:  # a footer
        body, rows = body[:-1], rows[:-1]
    width = max(len(trimmed(row)) for row in rows)
    for (number, _), row in zip(body, rows, strict=True):
        if len(row) < width:
            raise InputError(
                f"line {number} has {len(row)} values, and other lines of this matrix have "
                f"{width}. Give every row one height for each column."
            )
    notes: list[str] = []
    cells = [cell for row in rows for cell in row[:width]]
    heights = parse_numbers(cells, lambda i: body[i // width][0], layout.separator == ";", notes)
    heights = _without_labels(heights.reshape(-1, width), notes)
    if min(heights.shape) < 2:
        raise InputError("a matrix of heights needs at least two rows. Check the file.")
    raw = unplaced_grid("matrix of heights", heights, crop)
    raw.notes += notes
    return raw


def _without_labels(matrix: Floats, notes: list[str]) -> Floats:
    """Spreadsheets and pandas number the rows and the columns, and those numbers are no heights."""

    def counts(line: Floats) -> bool:
        return line[0] in (0, 1) and bool((np.diff(line) == 1).all())

    def labels(matrix: Floats) -> bool:
        numbered = counts(matrix[0]) or counts(matrix[0, 1:])
        return numbered and not np.allclose(np.diff(matrix[1, 1:]), 1, atol=0.5)

    if len(matrix) < 3:
        return matrix
    top, left = int(labels(matrix)), int(labels(matrix.T))
    if top or left:
        notes.append("The numbers of the matrix's rows or columns were skipped.")
    elif np.isnan(matrix[0, 0]) and all(
        (np.diff(axis) > 0).all() or (np.diff(axis) < 0).all()
        for axis in (matrix[0, 1:], matrix[1:, 0])
    ):
        raise InputError(
            "the first row and column seem to be coordinates, not heights. Remove them and pass "
            "--size, or write one x, y, z on each line."
        )
    return matrix[top:, left:]


def _values(rows: Rows, columns: list[int]) -> Floats:
    """Those of the rows that have a number in each of these columns."""
    rows = [row for row in rows if all(i < len(row) and is_number(row[i]) for i in columns)]
    try:
        values = parse_numbers([row[i] for row in rows for i in columns], int, True, [])
    except InputError:  # which is raised again, with its line, when the whole table is parsed
        values = np.empty(0)
    return values.reshape(-1, len(columns))
