"""Configs as TOML. Imports no JAX."""

import codecs
import tomllib
from dataclasses import asdict
from pathlib import Path
from typing import Any

import tomli_w

from bipedjax.config import Config
from bipedjax.errors import InputError
from bipedjax.io.storage import FORMAT, atomic, check_format
from bipedjax.validate import flatten, from_dict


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
    table = asdict(config, dict_factory=lambda items: {k: v for k, v in items if v is not None})
    with atomic(Path(path)) as file:
        tomli_w.dump({"format": FORMAT} | table, file)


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
