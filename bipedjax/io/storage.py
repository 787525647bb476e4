"""Versioned files that are either whole or absent."""

import json
import math
import os
import tempfile
import uuid
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np

from bipedjax.errors import InputError

FORMAT = 3
EARLIER_RELEASE = "it was made by an earlier release of bipedjax, whose trials walked differently"


@contextmanager
def atomic(path: Path) -> Iterator[IO[bytes]]:
    """Write `path` under a temporary name, so that a crash or a full disk leaves no half file."""
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.part")
    try:
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from error
    finally:
        partial.unlink(missing_ok=True)


def check_format(found: object, path: Path | str) -> None:
    if type(found) is not int or found < 1:
        raise InputError(f"{path} has no valid format version, so bipedjax did not write it.")
    if found > FORMAT:
        raise InputError(
            f"{path} has format {found}, and this bipedjax reads up to {FORMAT}. Upgrade bipedjax."
        )


def plain(value: Any) -> Any:
    """`value` as strict JSON types. A figure that does not exist (NaN) becomes None."""
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if hasattr(value, "tolist"):
        return plain(value.tolist())
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value


def write_json(path: Path, content: dict[str, Any]) -> None:
    with atomic(path) as file:
        file.write(json.dumps(plain({"format": FORMAT} | content), indent=2).encode() + b"\n")


def read_json(path: Path) -> dict[str, Any]:
    try:
        content = json.loads(path.read_bytes())
    except FileNotFoundError:
        raise InputError(f"{path} does not exist.") from None
    except ValueError as error:
        raise InputError(f"{path} is not valid JSON: {error}.") from None
    check_format(content.get("format") if isinstance(content, dict) else None, path)
    return content


def write_arrays(path: Path, arrays: dict[str, Any]) -> None:
    # Not by `np.savez`, which before NumPy 2.2 takes `allow_pickle` for one more array.
    with atomic(path) as file, zipfile.ZipFile(file, "w") as archive:
        for name, values in ({"format": FORMAT} | arrays).items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as entry:
                np.lib.format.write_array(entry, np.asanyarray(values), allow_pickle=False)


def read_arrays(path: Path) -> dict[str, np.ndarray]:
    with open_arrays(path) as stored:
        try:
            return {name: stored[name] for name in stored.files if name != "format"}
        except (zipfile.BadZipFile, EOFError, ValueError):
            raise InputError(f"{path} is damaged.") from None


def open_arrays(path: Path) -> np.lib.npyio.NpzFile:
    """An archive whose arrays are read as they are asked for."""
    try:
        if path.is_file() and not zipfile.is_zipfile(path):  # NumPy would leave it open
            raise zipfile.BadZipFile
        stored = np.load(path, allow_pickle=False)
        with ExitStack() as refusal:  # Windows cannot replace a file that is still open
            if isinstance(stored, np.lib.npyio.NpzFile):
                refusal.callback(stored.close)
            check_format(stored["format"].item(), path)
            refusal.pop_all()
    except InputError:
        raise
    except FileNotFoundError:
        raise InputError(f"{path} does not exist.") from None
    except (zipfile.BadZipFile, EOFError, LookupError, ValueError):
        raise InputError(f"{path} is damaged, or bipedjax did not write it.") from None
    return stored


def require_writable(path: Path, flag: str = "--out") -> None:
    """Refuse, before any work is done, a file that could not be written. Nothing is left behind."""
    try:
        if path.is_dir():
            raise InputError(f"{path} is a folder. Give {flag} a file's name.")
        folder = next(parent for parent in path.absolute().parents if os.path.lexists(parent))
        if not folder.is_dir():
            raise InputError(f"{folder} is not a folder. Choose another {flag}.")
        with tempfile.TemporaryFile(dir=folder, buffering=0) as probe:
            probe.write(b"\0")  # a full disk still makes empty files
    except OSError as error:
        raise InputError(
            f"Cannot write in {path.parent} ({error.strerror}). Choose another {flag}."
        ) from error


def refuse_overwrite(path: Path, overwrite: bool) -> None:
    require_writable(path)
    if path.exists() and not overwrite:
        raise InputError(f"{path} exists. Choose another --out, or pass --overwrite to replace it.")
