"""Configs as TOML, and every check that needs no terrain. Imports no JAX."""

import codecs
import difflib
import tomllib
from dataclasses import asdict, is_dataclass
from numbers import Integral, Real
from os import PathLike, fspath
from pathlib import Path
from types import NoneType, UnionType
from typing import Any, Literal, Union, get_args, get_origin, get_type_hints

import tomli_w

from bipedjax.config import Config
from bipedjax.errors import InputError
from bipedjax.io.storage import FORMAT, atomic, check_format


def load_config(path: str | Path) -> Config:
    """Read a TOML file. Keys that it leaves out keep their defaults."""
    try:
        raw = Path(path).read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read the config {path}: {error.strerror}.") from None
    wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = raw.decode("utf-16" if wide else "utf-8-sig")
        table = tomllib.loads(text.replace("\r\n", "\n").replace("\r", "\n"))
    except UnicodeDecodeError:
        raise InputError(f"{path} is not UTF-8 text. Save it as UTF-8.") from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}.") from None
    version = table.pop("format", FORMAT)
    if isinstance(version, str) and version.strip().isdecimal():
        raise InputError(f"{path}: format is a number. Remove the quotes: format = {version}.")
    check_format(version, path)
    try:
        return from_dict(table)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def save_config(config: Config, path: str | Path) -> None:
    """Write a TOML file that `load_config` and `--config` take."""
    with atomic(Path(path)) as file:
        tomli_w.dump({"format": FORMAT} | _without_none(asdict(config)), file)


def from_dict(table: dict[str, Any]) -> Config:
    """A config from nested plain values, with every key and type checked."""
    return _convert(Config, table, "")


def flatten(table: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested tables as one, with keys such as `gait.max_speed`."""
    flat = {}
    for key, value in table.items():
        if isinstance(value, dict):
            flat |= flatten(value, f"{prefix}{key}.")
        else:
            flat[prefix + key] = list(value) if isinstance(value, tuple) else value
    return flat


def differences(before: dict[str, Any], now: dict[str, Any]) -> list[str]:
    """What changed between two nested tables, in words. Hashes are named but not shown."""
    old, new = flatten(before), flatten(now)
    return [
        f"the {key.removeprefix('hashes.')} changed"
        if key.startswith("hashes.")
        else f"{key} was {old.get(key)} and is now {new.get(key)}"
        for key in old | new
        if old.get(key) != new.get(key)
    ]


def _without_none(table: dict[str, Any]) -> dict[str, Any]:
    return {
        key: _without_none(value) if isinstance(value, dict) else value
        for key, value in table.items()
        if value is not None
    }


def _convert(kind: Any, value: Any, name: str) -> Any:
    origin, arguments = get_origin(kind), get_args(kind)
    if is_dataclass(kind):
        return _convert_table(kind, value, name)
    if origin in (Union, UnionType) and NoneType in arguments:
        return None if value is None else _convert(arguments[0], value, name)
    if origin is Literal:
        if isinstance(value, str) and value in arguments:
            return value
        wanted = "one of " + ", ".join(arguments)
    elif origin is tuple:
        items = value.tolist() if hasattr(value, "tolist") else value
        any_length = arguments[-1] is Ellipsis
        if isinstance(items, list | tuple) and (any_length or len(items) == len(arguments)):
            return tuple(_convert(arguments[0], item, name) for item in items)
        wanted = "a list" if any_length else f"a list of {len(arguments)} numbers"
    elif kind is str:
        if isinstance(value, str | PathLike):
            return fspath(value)
        wanted = "text in quotes"
    else:
        accepted, wanted = {
            bool: (bool, "true or false"),
            int: (Integral, "a whole number"),
            float: (Real, "a number"),
        }[kind]
        if isinstance(value, accepted) and isinstance(value, bool) == (kind is bool):
            return kind(value)
    raise InputError(f"{name} must be {wanted}, not {value!r}.")


def _convert_table(kind: Any, table: Any, name: str) -> Any:
    if not isinstance(table, dict):
        raise InputError(f"{name} must be a table, [{name}], not {table!r}.")
    hints, prefix = get_type_hints(kind), f"{name}." if name else ""
    for key in table:
        if key not in hints:
            known = list(flatten(asdict(Config())))
            close = [full for full in known if full.rpartition(".")[2] == key]
            close = close or difflib.get_close_matches(prefix + key, known, n=1)
            hint = f"Did you mean {close[0]}?" if close else f"Known keys: {', '.join(hints)}."
            raise InputError(f"unknown key {prefix}{key}. {hint}")
    return kind(**{key: _convert(hints[key], item, prefix + key) for key, item in table.items()})
