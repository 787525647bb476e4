"""Tables of points: CSV, XYZ and their kin, as programs, spreadsheets and people write them."""

import re

from bipedjax.errors import InputError
from bipedjax.io.elevation.columns import Columns, find_columns, names_axes, pick_columns
from bipedjax.io.elevation.hints import Hints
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
from bipedjax.io.elevation.raw import Crop, Raw
from bipedjax.io.elevation.stated import read_comments
from bipedjax.io.elevation.table_units import (
    check_against_degrees,
    read_system_column,
    refuse_unread_units,
)
from bipedjax.io.elevation.text import MISSING, is_number, parse_numbers
from bipedjax.io.elevation.unnamed import is_matrix, read_matrix, unnamed_columns

_BLANK = re.compile(r"[\s,;|\"=+-]*")  # rules drawn under a header count as blank
_SUMMARY = re.compile(r"(grand |sub)?totals?:?|sum:?|mean:?|average:?", re.IGNORECASE)


def read_table(text: list[str], xyz_first: bool, crop: Crop | None, hints: Hints) -> Raw:
    """`xyz_first`: the format puts x, y, z ahead of any other unnamed columns."""
    lines = [line for line in records(text) if not _BLANK.fullmatch(line[1])]
    body = [line for line in lines if not COMMENT.match(line[1])]
    layout = find_layout(body)
    notes: list[str] = []
    start, header = find_header(lines, layout)
    above = [line for _, line in lines[:start] if not names_axes(re.split(r"[,;|\t]", line))]
    body = [line for line in body if line[0] >= lines[start][0]]
    sample = [split(line, layout.separator) for _, line in body[:: 1 + len(body) // 2000]]
    if header is None and hints.columns is None and is_matrix(sample, layout, xyz_first):
        return read_matrix(body, layout, crop)
    if hints.columns is not None:
        columns = pick_columns(hints.columns, header, layout.numeric, layout.width, notes)
    elif header is None:
        columns = unnamed_columns(sample, layout, xyz_first, notes)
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
        named_axes=header is not None or hints.columns is not None,
        notes=notes,
    )
    read_system_column(raw, header or [], rows)
    read_comments(raw, above)
    if not hints.units and raw.crs is None:
        refuse_unread_units(raw, above, header or [], rows)
        check_against_degrees(raw, columns, rows)
    return raw


def _filled(rows: list[list[str]], index: int) -> float:
    """The share of rows with a value here. Some rovers fill a column that they lack with zeros."""
    cells = [row[index] for row in rows if index < len(row)]
    cells = [cell for cell in cells if cell.lower() not in MISSING]
    return len(cells) / len(rows) if any(re.search("[1-9]", cell) for cell in cells) else 0.0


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
