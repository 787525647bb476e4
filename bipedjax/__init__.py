"""Safe biped navigation over uncertain terrain.

The public names are listed in __init__.pyi. Each is imported when it is first used.
"""

import ast
import time
from importlib import import_module
from pathlib import Path
from typing import Any

_IMPORTED = time.time()
_HOMES = {
    alias.name: str(statement.module)
    for statement in ast.parse(Path(__file__).with_suffix(".pyi").read_bytes()).body
    if isinstance(statement, ast.ImportFrom)
    for alias in statement.names
}
__all__ = sorted(_HOMES)  # pyright: ignore[reportUnsupportedDunderAll]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'bipedjax' has no attribute {name!r}")
    if _HOMES[name] == __name__:
        return import_module(f"bipedjax.{name}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return __all__
