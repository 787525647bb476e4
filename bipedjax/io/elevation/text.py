"""Lines and numbers of text files, however they were encoded and whichever locale wrote them."""

import codecs
import re
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from bipedjax.errors import InputError
from bipedjax.io.elevation.elevation import Floats
from bipedjax.io.elevation.raw import require_few, require_small

MAX_TEXT_BYTES = 100_000_000
MAX_LINES = 2_000_000  # parsing holds nearly 1 kB a line

_MARKS = (  # UTF-32 first, since its little-endian mark begins with that of UTF-16
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_UNMARKED = {"1000": "utf-32-le", "0001": "utf-32-be", "1010": "utf-16-le", "0101": "utf-16-be"}
_LOOKALIKES = {"\ufeff": "", "\u200b": "", "\x1a": "", "−": "-", "–": "-", "’": "'"}
_LOOKALIKES |= dict.fromkeys("\xa0\u202f\u2009\u3000", " ")
_LOOKALIKES |= {"．": ".", "－": "-", "，": ","}  # full width; Python reads such digits itself

MISSING = frozenset({"", "nan", "-nan", "na", "n/a", "#n/a", "null", "none", "nodata", "-", "--"})


def _pattern(mark: str, groups: str, after: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{groups}]\d{{3}})+)"
    return re.compile(rf"[+-]?(?:{whole}(?:{mark}\d{after})?|{mark}\d+)(?:[eE][+-]?\d+)?")


# "12." is a number, but "12," is a number and a separator.
_WITH_POINT, _WITH_COMMA = _pattern(r"\.", ", '", "*"), _pattern(",", ". '", "+")


def read_lines(path: Path) -> list[str]:
    remedy = "Convert it to GeoTIFF or LAS, which --crop can read in part"
    require_small(path.stat().st_size, MAX_TEXT_BYTES, remedy, "MB of text is")
    text = decode(path.read_bytes()).rstrip("\0")
    if "\0" in text or text.startswith("PK\x03\x04"):
        raise InputError("this is binary data, not text. Export it as CSV, or fix its extension.")
    for odd, plain in _LOOKALIKES.items():
        text = text.replace(odd, plain)
    remedy = "Thin the points, or convert them to LAS, which --crop can read in part"
    require_few(max(text.count("\n"), text.count("\r")), remedy, MAX_LINES, "lines")
    # Not splitlines: it also breaks at bytes that are letters in some code pages.
    return re.sub(r"\r+\n|\r", "\n", text).split("\n")


def decode(data: bytes) -> str:
    """Unicode by its mark or its zero bytes. Anything else is taken byte for byte.

    A code page cannot be told from a page of digits, and need not be: numbers are ASCII in all
    of them. Only column names depend on it, and those are tried in each (see columns.py).
    """
    zeros = "".join("1" if byte else "0" for byte in data[:4])
    marked = (name for mark, name in _MARKS if data.startswith(mark))
    encoding = next(marked, _UNMARKED.get(zeros, "utf-8"))
    try:
        return data.decode(encoding)
    except UnicodeDecodeError:
        return data.removeprefix(codecs.BOM_UTF8).decode("latin-1")


def trimmed(cells: list[str]) -> list[str]:
    while cells and not cells[-1]:
        cells = cells[:-1]
    return cells


def is_number(cell: str) -> bool:
    return bool(_WITH_POINT.fullmatch(cell) or _WITH_COMMA.fullmatch(cell))


def parse_numbers(
    cells: Sequence[str], line_of: Callable[[int], int], comma_locale: bool, notes: list[str]
) -> Floats:
    """Cells as numbers, NaN where missing, with one decimal mark for all of them.

    `comma_locale` says that something else in the file points to a decimal comma.
    """
    try:
        if not any("_" in cell for cell in cells):  # which Python would take for a digit group
            return np.array(cells, np.float64)
    except ValueError:
        pass
    present = [i for i, cell in enumerate(cells) if cell.lower() not in MISSING]

    def example(index: int) -> str:
        return f"{cells[index][:40]!r} on line {line_of(index)}"

    not_point = next((i for i in present if not _WITH_POINT.fullmatch(cells[i])), None)
    not_comma = next((i for i in present if not _WITH_COMMA.fullmatch(cells[i])), None)
    with_comma = next((i for i in present if "," in cells[i]), None)
    with_point = next((i for i in present if "." in cells[i]), None)
    if not_point is not None and not_comma is not None:
        bad = next((i for i in present if not is_number(cells[i])), None)
        if bad is not None:
            raise InputError(f"{example(bad)} is not a number. Correct or remove it.")
    if with_comma is not None and with_point is not None:
        # Only a number such as 1,234.5 proves that one of the marks groups thousands.
        proven = any(cell.count(",") + cell.count(".") > 1 for cell in cells)
        if not proven or (not_point is None) == (not_comma is None):
            first = with_comma if not_point is None else not_point
            second = with_point if not_comma is None else not_comma
            raise InputError(
                f"the decimal mark is ambiguous: {example(first)}, but {example(second)}. "
                "Use one decimal mark and no thousands separators."
            )
    comma = not_point is not None
    if with_comma is not None and not_point is None and not_comma is None:
        if not (comma_locale and all("," in cells[i] for i in present)):
            raise InputError(
                f"{example(with_comma)} is ambiguous: the comma may be a decimal mark or a "
                "thousands separator. Save with decimal points and no thousands separators."
            )
        comma = True
    if comma:
        notes.append("Commas read as decimal marks.")
    plain = str.maketrans(",", ".", ". '") if comma else str.maketrans("", "", ", '")
    numbers = np.full(len(cells), np.nan)
    numbers[present] = [float(cells[i].translate(plain)) for i in present]
    return numbers
