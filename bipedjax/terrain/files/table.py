"""Tables of points: CSV, XYZ and their kin, as programs, spreadsheets and people write them."""

import csv
import re
from collections import Counter
from dataclasses import dataclass

import numpy as np

from bipedjax.errors import InputError
from bipedjax.terrain.files.columns import Columns, find_columns, names_axes, role_of
from bipedjax.terrain.files.raw import Raw
from bipedjax.terrain.files.text import MISSING, is_number, parse_numbers
from bipedjax.terrain.files.units import split_unit

# In order of preference. A comma comes last because it may also be the decimal mark.
_SEPARATORS = ("\t", ";", "|", " ", ",")
_COMMENT = re.compile(r"\s*\"?(#(?!N/A)|//|%)+\s*")
_BLANK = re.compile(r"[\s,;|\"=+-]*")  # rules drawn under a header count as blank
_SUMMARY = re.compile(r"(grand |sub)?totals?:?|sum:?|mean:?|average:?", re.IGNORECASE)
_ADD_HEADER = "Add a header row that names every column, with x, y and z among them."

Line = tuple[int, str]  # its number in the file, and its text


@dataclass(frozen=True)
class _Layout:
    separator: str
    width: int  # cells in a usual row
    numeric: tuple[int, ...]  # columns that hold numbers

    def fits(self, cells: list[str]) -> bool:
        """Whether this looks like a row of data, though possibly a faulty one."""
        usual = [cells[i] for i in self.numeric if i < len(cells)]
        found = sum(map(is_number, usual))
        return found > 0 and found + sum(c.lower() in MISSING - {""} for c in usual) >= 2


def read_table(text: list[str], xyz_first: bool) -> Raw:
    """`xyz_first`: the format puts x, y, z ahead of any other unnamed columns."""
    lines = [(i, line) for i, line in enumerate(text, 1) if not _BLANK.fullmatch(line)]
    body = [line for line in lines if not _COMMENT.match(line[1])]
    layout = _find_layout(body)
    notes: list[str] = []
    start, header = _find_header(lines, layout)
    above = lines[:start]
    body = [line for line in body if line[0] >= lines[start][0]]
    if header is None:
        columns = _unnamed_columns(body, layout, xyz_first, notes)
    else:
        columns = find_columns(header, notes)
    if len(above) > (header is not None):
        notes.append(f"Data starts on line {body[0][0]}; titles above it were skipped.")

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


def _split(line: str, separator: str) -> list[str]:
    if '"' not in line:
        cells = line.split() if separator == " " else line.split(separator)
    else:
        line = line.replace("\t", " ").strip() if separator == " " else line
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    return [cell.strip() for cell in cells]


def _trimmed(cells: list[str]) -> list[str]:
    while cells and not cells[-1]:
        cells = cells[:-1]
    return cells


def _find_layout(body: list[Line]) -> _Layout:
    """The separator that gives most rows three numbers, and leaves least that is not a number."""
    sample = [line for _, line in body[:: max(1, len(body) // 200)]]
    best, best_score = None, (0, 0.0)
    for separator in _SEPARATORS:
        rows = [_trimmed(_split(line, separator)) for line in sample]
        rows = [row for row in rows if sum(map(is_number, row)) >= 3]
        if not rows:
            continue
        counts = Counter(i for row in rows for i, cell in enumerate(row) if is_number(cell))
        score = (len(rows), counts.total() / sum(bool(cell) for row in rows for cell in row))
        # Spaces also split a tabbed file, but lose its empty cells and break up "1 234".
        if score > best_score and not (
            separator == " " and best and best_score[0] >= len(rows) / 2
        ):
            width = Counter(map(len, rows)).most_common(1)[0][0]
            numeric = tuple(sorted(i for i, count in counts.items() if 2 * count > len(rows)))
            best, best_score = _Layout(separator, width, numeric), score
    if best is None or len(best.numeric) < 3:
        seen = f" Line {body[-1][0]} reads {body[-1][1][:60]!r}." if body else ""
        raise InputError(
            f"found no rows of three numbers.{seen} Write x, y and z on each line, separated by "
            "commas, semicolons, tabs or spaces."
        )
    return best


def _names(line: str, layout: _Layout) -> list[str]:
    """A line's cells, read as column names."""
    comment = _COMMENT.match(line)
    if comment and _split(line, layout.separator)[0] != "#":  # a lone # names the row numbers
        line = line[comment.end() :]
    names = _split(line, layout.separator)
    if comment and names[0] == "#" and layout.separator == " ":
        names = names[1:]
    if layout.separator == " " and '"' not in line:
        line = line[comment.end() :] if comment and line.lstrip().startswith("# ") else line
        wide = re.split(r"\s{2,}|\t", line.strip())
        with_units = re.findall(r"[^\s(\[]+(?:\s*[(\[][^)\]]*[)\]])?", line)
        return wide if len(wide) == layout.width else with_units or names
    if not names_axes(names):  # np.savetxt(header="x y z", delimiter=",") and the like
        loose = re.split(r"[\s,;]+", line.strip())
        if len(loose) == layout.width and names_axes(loose):
            return loose
    return _trimmed(names)


def _find_header(lines: list[Line], layout: _Layout) -> tuple[int, list[str] | None]:
    """The index of the first row of data, and the column names above it if there are any."""
    header, doubtful, start = None, None, len(lines)
    for index, (_, line) in enumerate(lines):
        comment = _COMMENT.match(line)
        cells = _split(line, layout.separator)
        if not comment and layout.fits(cells) and not _is_title(cells, layout):
            start = index
            break
        names = _names(line, layout)
        known = sum(role_of(name)[0] is not None for name in names)
        if names_axes(names) and not (comment and len(names) != layout.width):
            header = names
        elif header is not None and (units := _units_row(cells, layout)):
            units += [""] * len(header)
            header = [f"{n} ({u})" if u else n for n, u in zip(header, units, strict=False)]
        elif header is not None and not comment and len(_trimmed(cells)) >= len(header):
            start = index  # a faulty first row, to be reported like any other
            break
        elif known >= 2 or (
            len(names) == layout.width and (known or not (comment or layout.separator == " "))
        ):
            doubtful = names
    if start == len(lines):
        raise InputError("found no rows of data. Write x, y and z on each line.")
    return start, header or doubtful


def _is_title(cells: list[str], layout: _Layout) -> bool:
    """Such as "Surveyed 12 03 2024": some numbers, but words first and in no row's shape."""
    word_first = 0 in layout.numeric and not is_number(cells[0]) and cells[0].lower() not in MISSING
    return word_first and len(_trimmed(cells)) != layout.width


def _units_row(cells: list[str], layout: _Layout) -> list[str] | None:
    if any(map(is_number, cells)) or (layout.separator == " " and len(cells) != layout.width):
        return None
    stated = [split_unit(cell) for cell in cells if cell]
    units = sum(unit is not None and not rest.strip() for unit, rest in stated)
    return cells if len(cells) > 2 and units and 2 * units >= len(stated) else None


def _unnamed_columns(
    body: list[Line], layout: _Layout, xyz_first: bool, notes: list[str]
) -> Columns:
    x, y, z = layout.numeric[:3]
    if len(layout.numeric) > 3:
        rows = [_split(line, layout.separator) for _, line in body[:200]]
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
    body: list[Line], layout: _Layout, header: list[str] | None, columns: Columns, notes: list[str]
) -> tuple[list[int], list[list[str]]]:
    """Line numbers and cells. A row with cells too many or too few would shift its columns."""
    width = layout.width if header is None else len(header)
    least = max(*columns.xyz, columns.classes or 0, *(i for i in layout.numeric if i < width)) + 1
    # A closing remark may hold the separator, and nothing that matters comes after it.
    remark = least < width or header is None
    numbers, rows, skipped = [], [], []
    last = next(n for n, line in reversed(body) if n == body[0][0] or _is_row(line, layout))
    for number, line in body:
        cells = _split(line, layout.separator)
        if len(cells) > width:
            cells = _trimmed(cells)
            cells += [""] * (width - len(cells))
        if cells[0][:1].isalpha() or number > last:
            footer = number > last and not is_number(cells[0]) and len(_trimmed(cells)) != width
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


def _is_row(line: str, layout: _Layout) -> bool:
    cells = _split(line, layout.separator)
    return layout.fits(cells) and not _is_title(cells, layout)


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
