"""Load an object from a user's Python file that the command line names."""

import importlib.util
import sys
from pathlib import Path
from typing import Any

from bipedjax.errors import InputError, first_line


def load_object(reference: str) -> Any:
    """`reference` is FILE.py:NAME. The file can import its neighbours, as a script can."""
    file, _, name = reference.rpartition(":")
    if not file.endswith(".py") or not name.isidentifier():
        raise InputError(f"{reference!r} does not name an object. Write it as FILE.py:NAME.")
    path = Path(file).resolve()
    if not path.is_file():
        raise InputError(f"{file} does not exist. Check the path.")
    spec = importlib.util.spec_from_file_location(f"bipedjax_user_{path.stem}", path)
    assert spec is not None and spec.loader is not None
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))
    try:
        # From the source: cached bytecode misses an edit made within the second.
        exec(compile(path.read_bytes(), path, "exec"), vars(module))
    except Exception as error:  # whatever the user's code raises
        raise InputError(f"{file} failed ({first_line(error)}). Run it to see where.") from error
    if not hasattr(module, name):
        raise InputError(f"{file} defines no {name}. Give the name of one of its objects.")
    return getattr(module, name)
