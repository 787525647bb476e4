"""A hash of a user's code, which changes whenever what it computes may have."""

import functools
import inspect
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from types import CellType, CodeType
from typing import Any

import equinox as eqx
import jax
import numpy as np

from bipedjax.io.plugins import Reference, is_users, source_files
from bipedjax.runtime.cache import digest

_DEEPEST = 12  # levels of objects within objects


def code_digest(code: Any) -> str:
    """Of a function or an object, or of a `Reference` to one. Files count by their contents.

    A reference covers its name, its arguments, its file, and the user's own modules which that
    imports. An object is hashed as it stands in memory: its bytecode, its arguments, and all of the
    user's own that it holds, closes over or reads from a module.
    """
    if isinstance(code, str):
        path, name, arguments = Reference.parse(code)
        contents = [file.read_bytes() for file in source_files(path)]
        return digest(name, list(_parts(dict(sorted(arguments.items())), {}, 0)), contents)
    return digest(list(_parts(code, {}, 0)))


def _parts(value: Any, seen: dict[int, Any], depth: int) -> Iterator[Any]:
    """`seen` keeps its objects alive, so that no other takes their ids."""
    if eqx.is_array(value):
        numbers = value if isinstance(value.dtype, np.dtype) else jax.random.key_data(value)
        yield repr(value) if value.dtype == object else np.asarray(numbers)
    elif isinstance(value, int | float | complex | str | bytes | Path | None):
        yield repr(value)
    elif id(value) not in seen and depth < _DEEPEST:
        if not isinstance(
            value, tuple | frozenset | CodeType
        ):  # equal ones may or may not be shared
            seen[id(value)] = value
        yield getattr(value, "__qualname__", None) or type(value).__qualname__
        for inner in _contents(value):
            yield from _parts(inner, seen, depth + 1)


def _contents(value: Any) -> list[Any]:
    if isinstance(value, list | tuple):
        return list(value)
    if isinstance(value, set | frozenset):
        return sorted(map(repr, value))
    if isinstance(value, dict):
        return list(value.items())
    if isinstance(value, functools.partial):
        return [value.func, value.args, sorted(value.keywords.items())]
    if inspect.ismethod(value):
        return [value.__func__, value.__self__]
    if isinstance(value, CellType):
        with suppress(ValueError):  # it is still empty
            return [value.cell_contents]
    if isinstance(value, CodeType):
        return [value.co_code, value.co_consts, value.co_names]
    if inspect.ismodule(value):
        own = _is_users(value) and vars(value).items()
        return [value.__name__, [p for p in own or () if not p[0].startswith("__")]]
    home = getattr(value, "__module__", None) or "builtins"
    if home in sys.modules and not _is_users(sys.modules[home]):  # a user's may have been unloaded
        # Of a library's, only what the user put in it: a decorated function, or its fields.
        held = getattr(value, "__dataclass_fields__", ()) if not inspect.isclass(value) else ()
        return [getattr(value, "__wrapped__", None), *(getattr(value, name) for name in held)]
    if inspect.isfunction(value):
        names = sorted(_names(value.__code__) & value.__globals__.keys())
        cells = list(value.__closure__ or ())
        read = [value.__globals__[name] for name in names]
        return [value.__code__, value.__defaults__, value.__kwdefaults__, cells, read]
    members = getattr(value, "__dict__", {}).items()
    if inspect.isclass(value):
        own = [x for name, x in members if not name.startswith("__") or callable(x)]
        return [value.__bases__, [getattr(x, "fget", getattr(x, "__func__", x)) for x in own]]
    return [type(value), list(members)]


def _names(code: CodeType) -> set[str]:
    inner = (each for each in code.co_consts if isinstance(each, CodeType))
    return set(code.co_names).union(*map(_names, inner))


def _is_users(module: Any) -> bool:
    """A notebook's has no file."""
    file = getattr(module, "__file__", None)
    return is_users(Path(file).resolve()) if file else getattr(module, "__name__", "") == "__main__"
