"""Tables of points: CSV, XYZ and their kin, as programs, spreadsheets and people write them."""

import re

import numpy as np

from bipedjax.errors import InputError
from bipedjax.io.elevation.columns import Columns, find_columns, names_axes
from bipedjax.io.elevation.layout import (
    COMMENT,
    Layout,
    Line,
    find_header,
    find_layout,
    is_title,
    records,
    split,
    trimmed,
)
from bipedjax.io.elevation.raw import Raw
from bipedjax.io.elevation.text import is_number, parse_numbers
from bipedjax.io.elevation.units import split_unit

_BLANK = re.compile(r"[\s,;|\"=+-]*")  # rules drawn under a header count as blank
_SUMMARY = re.compile(r"(grand |sub)?totals?:?|sum:?|mean:?|average:?", re.IGNORECASE)
_ADD_HEADER = "Add a header row that names every column, with x, y and z among them."


def read_table(text: list[str], xyz_first: bool) -> Raw:
    """`xyz_first`: the format puts x, y, z ahead of any other unnamed columns."""
    lines = [line for line in records(text) if not _BLANK.fullmatch(line[1])]
    body = [line for line in lines if not COMMENT.match(line[1])]
    layout = find_layout(body)
    notes: list[str] = []
    start, header = find_header(lines, layout)
    above = lines[:start]
    body = [line for line in body if line[0] >= lines[start][0]]
    if header is None:
        columns = _unnamed_columns(body, layout, xyz_first, notes)
    else:
        columns = find_columns(header, notes)
    if len(above) > (header is not None):
        notes.append(f"Data starts on line {body[0][0]}; titles above it were skipped.")

    if comments := len(lines) - start - len(body):
        notes.append(f"Skipped {comments:,} comment line(s) among the data.")

    numbers, rows = _data_rows(body, layout, header, columns, notes)
    _refuse_unread_units(above, header, rows, columns)
    cells = [row[i] for row in rows for i in columns.xyz]
    values = parse_numbers(cells, lambda i: numbers[i // 3], layout.separator == ";", notes)
    classes = None
    if columns.classes is not None:
        cells = [row[columns.classes] for row in rows]
        cells = ["2" if cell.lower() == "ground" else cell for cell in cells]
        classes = parse_numbers(cells, numbers.__getitem__, False, [])
    return Raw(
        "text table",
        values.reshape(-1, 3),
        classes=classes,
        xy_unit=columns.xy_unit,
        z_unit=columns.z_unit,
        named_axes=header is not None,
        notes=notes,
    )


def _unnamed_columns(
    body: list[Line], layout: Layout, xyz_first: bool, notes: list[str]
) -> Columns:
    x, y, z = layout.numeric[:3]
    if len(layout.numeric) > 3:
        rows = [split(line, layout.separator) for _, line in body[:200]]
        rows = [row for row in rows if len(row) > z]
        ids = [int(row[x]) for row in rows if row[x].isdecimal()]
        numbered = len(ids) == len(rows) and bool((np.diff(ids) > 0).all())
        split_decimals = layout.separator == "," and not any("." in "".join(row) for row in rows)
        if numbered or split_decimals or not xyz_first:
            raise InputError(
                f"the table is ambiguous: it has {len(layout.numeric)} columns of numbers and no "
                f"header. {_ADD_HEADER} Save a grid of heights as .npy or as an ESRI ASCII grid."
            )
    notes.append(f"No header: columns {x + 1}, {y + 1}, {z + 1} taken as x, y, z.")
    return Columns((x, y, z))


def _data_rows(
    body: list[Line], layout: Layout, header: list[str] | None, columns: Columns, notes: list[str]
) -> tuple[list[int], list[list[str]]]:
    """Line numbers and cells. A row with cells too many or too few would shift its columns."""
    width = layout.width if header is None else len(header)
    least = max(*columns.xyz, columns.classes or 0, *(i for i in layout.numeric if i < width)) + 1
    # A closing remark may hold the separator, and nothing that matters comes after it.
    remark = least < width or header is None
    numbers, rows, skipped = [], [], []
    last = next(n for n, line in reversed(body) if n == body[0][0] or _is_row(line, layout))
    for number, line in body:
        cells = split(line, layout.separator)
        if len(cells) > width:
            cells = trimmed(cells)
            cells += [""] * (width - len(cells))
        if cells[0][:1].isalpha() or number > last:
            footer = number > last and not is_number(cells[0]) and len(trimmed(cells)) != width
            if footer or _SUMMARY.fullmatch(cells[0]) or _repeats(cells, header):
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


def _is_row(line: str, layout: Layout) -> bool:
    cells = split(line, layout.separator)
    return layout.fits(cells) and not is_title(cells, layout)


def _repeats(cells: list[str], header: list[str] | None) -> bool:
    return header is not None and cells[: len(header)] == header


def _refuse_unread_units(
    above: list[Line], header: list[str] | None, rows: list[list[str]], columns: Columns
) -> None:
    """A unit named in a title or in a column of its own does not say which axes it is for."""
    if columns.xy_unit or columns.z_unit:
        return
    pattern = r"\b(feet|ft|usft|(centi|milli)met(er|re)s)\b|\bunits?\W+(in\W+)?(mm|cm|km|foot)\b"
    stated = [line for _, line in above if _has_no_axes(line) and re.search(pattern, line, re.I)]
    for index, name in enumerate(header or ()):
        if re.search(r"(\b|_)units?\b", name, re.IGNORECASE):
            cells = {row[index] for row in rows if index < len(row)}
            stated += sorted(c for c in cells if split_unit(c)[0] not in (None, "metre"))
    if stated:
        raise InputError(
            f"the units are ambiguous: the file says {stated[0][:60]!r}, but not for which "
            "columns. Put them in the header, such as x (m), y (m), z (ft)."
        )


def _has_no_axes(line: str) -> bool:
    return not names_axes(re.split(r"[,;|\t]", line))
