"""The shape of a text table: its separator, its header, and where its data starts."""

import csv
import re
from collections import Counter
from dataclasses import dataclass

from bipedjax.errors import InputError
from bipedjax.io.elevation.columns import names_axes, role_of
from bipedjax.io.elevation.text import MISSING, is_number, trimmed
from bipedjax.io.elevation.units import split_unit

# In order of preference. A comma comes last because it may also be the decimal mark.
_SEPARATORS = ("\t", ";", "|", " ", ",")
# A spreadsheet's #N/A and #REF!, or a point named #12, begins a row and not a comment.
COMMENT = re.compile(r"\s*\"?(#(?!N/A|[A-Z/0]+[!?]|\d+[,;|\t\"])|//|%)+\s*")

Line = tuple[int, str]  # its number in the file, and its text


@dataclass(frozen=True)
class Layout:
    separator: str
    width: int  # cells in a usual row
    numeric: tuple[int, ...]  # columns that hold numbers

    def split(self, line: str) -> list[str]:
        return _split(line, self.separator)

    def is_row(self, cells: list[str]) -> bool:
        """Whether this looks like a row of data, though possibly a faulty one."""
        # A title such as "Surveyed 12 03 2024" has numbers too, but words first and no row's shape.
        word_first = 0 in self.numeric and not (is_number(cells[0]) or cells[0].lower() in MISSING)
        if word_first and len(trimmed(cells)) != self.width:
            return False
        usual = [cells[i] for i in self.numeric if i < len(cells)]
        found = sum(map(is_number, usual))
        return found > 0 and found + sum(c.lower() in MISSING - {""} for c in usual) >= 2


def records(text: list[str]) -> list[Line]:
    """Numbered lines, with those joined that a line break inside a quoted remark has parted."""
    joined, taken = [], 0
    for number, line in enumerate(text, 1):
        if number <= taken:
            continue
        if line.count('"') % 2 and re.search(r'(^|[,;|\t])"[^"]*$', line.replace('""', "")):
            following = text[number : number + 20]
            end = next((i for i, other in enumerate(following, 1) if other.count('"') % 2), 0)
            # Two stray quotes must not swallow the rows between them.
            if not any(len(re.findall(r"\d[.,]\d", other)) > 1 for other in following[: end - 1]):
                closing = following[end - 1].replace('""', "") if end else ""
                if re.match(r'[^"]*"($|[,;|\t])', closing) and not re.search(r'[,;|\t]"$', closing):
                    line, taken = " ".join([line, *following[:end]]), number + end
        joined.append((number, line))
    return joined


def _split(line: str, separator: str) -> list[str]:
    if '"' not in line:
        cells = line.split() if separator == " " else line.split(separator)
    else:
        line = line.replace("\t", " ").strip() if separator == " " else line
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    return [cell.strip() for cell in cells]


def find_layout(body: list[Line]) -> Layout:
    """The separator that gives most rows three numbers, and leaves least that is not a number."""
    sample = [line for _, line in body[:: max(1, len(body) // 200)]]
    best, best_score = None, (0, 0.0)
    for separator in _SEPARATORS:
        rows = [trimmed(_split(line, separator)) for line in sample]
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
            best, best_score = Layout(separator, width, numeric), score
    if best is None or len(best.numeric) < 3:
        seen = f" Line {body[-1][0]} reads {body[-1][1][:60]!r}." if body else ""
        raise InputError(
            f"found no rows of three numbers.{seen} Write x, y and z on each line, separated by "
            "commas, semicolons, tabs or spaces."
        )
    if best.separator == "\t":
        # Tabs that merely line the columns up come in runs of varying length.
        shapes = {(len(trimmed(_split(line, "\t"))), len(line.split())) for line in sample}
        tabbed, spaced = zip(*shapes, strict=True)
        if len(set(tabbed)) > 1 and len(set(spaced)) == 1 and min(tabbed) >= spaced[0]:
            return find_layout([(number, line.replace("\t", " ")) for number, line in body])
    return best


def find_header(lines: list[Line], layout: Layout) -> tuple[int, list[str] | None]:
    """The index of the first row of data, and the column names above it if there are any."""
    header, doubtful, start = None, None, len(lines)
    for index, (_, line) in enumerate(lines):
        comment = COMMENT.match(line)
        cells = layout.split(line)
        if not comment and layout.is_row(cells):
            start = index
            break
        names = _names(line, layout)
        known = sum(role_of(name)[0] is not None for name in names)
        if line.strip().isdecimal():
            continue  # the number of points, as scanners write it
        if names_axes(names) and not (comment and len(names) != layout.width):
            header = names
        elif header is not None and (units := _units_row(cells, layout)):
            units += [""] * len(header)
            header = [f"{n} ({u})" if u else n for n, u in zip(header, units, strict=False)]
        elif header and not comment and (is_number(cells[0]) or len(trimmed(cells)) >= len(header)):
            start = index  # a faulty first row, to be reported like any other
            break
        elif known >= 2 or (
            len(names) == layout.width and (known or not (comment or layout.separator == " "))
        ):
            doubtful = names
    if start == len(lines):
        raise InputError("found no rows of data. Write x, y and z on each line.")
    return start, header or doubtful


def _names(line: str, layout: Layout) -> list[str]:
    """A line's cells, read as column names."""
    comment = COMMENT.match(line)
    if comment and layout.split(line)[0] != "#":  # a lone # names the row numbers
        line = line[comment.end() :]
    names = layout.split(line)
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
    return trimmed(names)


def _units_row(cells: list[str], layout: Layout) -> list[str] | None:
    if any(map(is_number, cells)) or (layout.separator == " " and len(cells) != layout.width):
        return None
    stated = [split_unit(cell) for cell in cells if cell]
    units = sum(unit is not None and not rest.strip() for unit, rest in stated)
    return cells if len(cells) > 2 and units and 2 * units >= len(stated) else None
