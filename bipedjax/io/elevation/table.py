"""Tables of points or heights: CSV, XYZ and their kin, as programs and people write them."""

import re

import numpy as np

from bipedjax.errors import InputError
from bipedjax.io.elevation.arrays import unplaced_grid
from bipedjax.io.elevation.columns import Columns, find_columns, names_axes, pick_columns
from bipedjax.io.elevation.elevation import Floats
from bipedjax.io.elevation.layout import COMMENT, Layout, Line, find_header, find_layout, records
from bipedjax.io.elevation.raw import Crop, Raw, ReadOptions, require_few
from bipedjax.io.elevation.stated import SYSTEM, read_comments, read_system
from bipedjax.io.elevation.text import MISSING, is_number, parse_numbers, trimmed
from bipedjax.io.elevation.units import degree_lengths, split_unit

_BLANK = re.compile(r"[\s,;|\"=+-]*")  # rules drawn under a header count as blank
_SUMMARY = re.compile(r"(grand |sub)?totals?:?|sum:?|mean:?|average:?", re.IGNORECASE)
NARROWEST_MATRIX, WIDEST_POINTS = 8, 19  # columns; in between, the values decide

Rows = list[list[str]]


def read_table(text: list[str], xyz_first: bool, options: ReadOptions) -> Raw:
    """`xyz_first`: the format puts x, y, z ahead of any other unnamed columns."""
    lines = [line for line in records(text) if not _BLANK.fullmatch(line[1])]
    body = [line for line in lines if not COMMENT.match(line[1])]
    layout = find_layout(body)
    notes: list[str] = []
    start, header = find_header(lines, layout)
    above = [line for _, line in lines[:start] if not names_axes(re.split(r"[,;|\t]", line))]
    body = [line for line in body if line[0] >= lines[start][0]]
    sample = [layout.split(line) for _, line in body[:: 1 + len(body) // 2000]]
    if header is None and options.columns is None and _is_matrix(sample, layout, xyz_first):
        return _read_matrix(body, layout, options.crop)
    if options.columns is not None:
        columns = pick_columns(options.columns, header, layout.numeric, layout.width, notes)
    elif header is None:
        columns = _unnamed_columns(sample, layout, xyz_first, notes)
    else:
        columns = find_columns(header, notes, lambda index: _filled(sample, index))
    if start > (header is not None):
        notes.append(f"Data starts on line {body[0][0]}; titles above it were skipped.")
    if comments := len(lines) - start - len(body):
        notes.append(f"Skipped {comments:,} comment line(s) among the data.")

    numbers, rows = _data_rows(body, layout, header, columns, notes)
    cells = [row[i] for row in rows for i in columns.xyz]
    values = parse_numbers(cells, lambda i: numbers[i // 3], layout.separator == ";", notes)
    classes = None
    if columns.classes is not None:
        cells = [row[columns.classes] for row in rows]
        cells = ["2" if cell.lower() == "ground" else cell for cell in cells]
        classes = parse_numbers(cells, numbers.__getitem__, False, [])
    raw = Raw(
        "text table",
        values.reshape(-1, 3),
        classes=classes,
        xy_unit=columns.xy_unit,
        z_unit=columns.z_unit,
        named_axes=header is not None or options.columns is not None,
        notes=notes,
    )
    _read_system_column(raw, header or [], rows)
    read_comments(raw, above)
    if options.units is None and raw.crs is None:
        _refuse_unread_units(raw, above, header or [], rows)
        _check_against_degrees(raw, columns, rows)
    return raw


def _filled(rows: Rows, index: int) -> float:
    """The share of rows with a value here. Some rovers fill a column that they lack with zeros."""
    cells = [row[index] for row in rows if index < len(row)]
    cells = [cell for cell in cells if cell.lower() not in MISSING]
    return len(cells) / len(rows) if any(re.search("[1-9]", cell) for cell in cells) else 0.0


def _data_rows(
    body: list[Line], layout: Layout, header: list[str] | None, columns: Columns, notes: list[str]
) -> tuple[list[int], Rows]:
    """Line numbers and cells. A row with cells too many or too few would shift its columns."""
    width = layout.width if header is None else len(header)
    least = max(*columns.xyz, columns.classes or 0, *(i for i in layout.numeric if i < width)) + 1
    # A closing remark may hold the separator, and nothing that matters comes after it.
    remark = least < width or header is None
    numbers, rows, skipped = [], [], []
    data = (n for n, line in reversed(body) if layout.is_row(layout.split(line)))
    last = next(data, body[0][0])
    for number, line in body:
        cells = layout.split(line)
        if len(cells) > width:
            cells = trimmed(cells)
            cells += [""] * (width - len(cells))
        if cells[0][:1].isalpha() or number > last:
            footer = number > last and not is_number(cells[0]) and len(trimmed(cells)) != width
            if (
                footer
                or _SUMMARY.fullmatch(cells[0])
                or (header and cells[: len(header)] == header)
            ):
                skipped.append(number)
                continue
        if len(cells) < least or (len(cells) > width and (not remark or is_number(cells[least]))):
            hint = " If commas are also the decimal mark, separate with semicolons."
            raise InputError(
                f"line {number} has {len(cells)} values where {width} were expected: "
                f"{line[:60]!r}. Correct or remove it."
                + (hint if layout.separator == "," and len(cells) > width else "")
            )
        numbers.append(number)
        rows.append(cells)
    if skipped:
        notes.append(
            f"Skipped {len(skipped)} repeated header(s), total(s) or footer(s), the first on "
            f"line {skipped[0]}."
        )
    return numbers, rows


def _read_system_column(raw: Raw, header: list[str], rows: Rows) -> None:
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


def _refuse_unread_units(raw: Raw, titles: list[str], header: list[str], rows: Rows) -> None:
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


def _check_against_degrees(raw: Raw, columns: Columns, rows: Rows) -> None:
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


def _unnamed_columns(rows: Rows, layout: Layout, xyz_first: bool, notes: list[str]) -> Columns:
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


def _is_matrix(rows: Rows, layout: Layout, xyz_first: bool) -> bool:
    """Wide, and with neighbouring columns alike, as coordinates and colours are not."""
    if len(layout.numeric) > WIDEST_POINTS:
        return True
    if xyz_first or len(layout.numeric) < NARROWEST_MATRIX or len(rows) < 2:
        return False
    values = _values(rows, list(layout.numeric))
    values = values[np.isfinite(values).all(axis=1)]
    jumps = np.abs(np.diff(values, axis=1))
    return len(values) > 1 and bool(np.median(jumps, axis=0).max() <= np.ptp(values) / 3)


def _read_matrix(body: list[Line], layout: Layout, crop: Crop | None) -> Raw:
    require_few(len(body) * layout.width, "Save it as .npy, which --crop can read in part")
    rows = [layout.split(line) for _, line in body]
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
