"""Tables as CSV files that a spreadsheet opens safely, and as DataFrames."""

import csv
import io
import math
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from bipedjax.errors import InputError
from bipedjax.io.storage import atomic

if TYPE_CHECKING:
    import pandas

Columns = Mapping[str, Any]  # sequences of one length
_FORMULA = ("=", "+", "-", "@", "\t", "\r")  # a spreadsheet would evaluate text that begins so


def write_csv(path: Path, parts: Iterable[Columns]) -> None:
    """One table from blocks of rows, of which only one is in memory at a time."""
    with atomic(path) as file:
        for number, columns in enumerate(parts):
            text = io.StringIO()
            writer = csv.writer(text)
            if number == 0:
                writer.writerow(columns)
            writer.writerows(map(_cell, row) for row in zip(*columns.values(), strict=True))
            # A file's name need not be valid Unicode.
            file.write(text.getvalue().encode(errors="backslashreplace"))


def data_frame(columns: Columns) -> "pandas.DataFrame":
    try:
        import pandas
    except ImportError:
        raise InputError("A DataFrame needs pandas: pip install 'bipedjax[tables]'") from None
    return pandas.DataFrame(dict(columns))


def _cell(value: Any) -> str:
    if value is None or (isinstance(value, float | np.floating) and math.isnan(value)):
        return ""
    return f"'{value}" if isinstance(value, str) and value.startswith(_FORMULA) else str(value)
