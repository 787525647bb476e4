"""A run's output folder: when it may be written, resumed or replaced. Imports no JAX."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from bipedjax.errors import InputError
from bipedjax.io.configs import differences
from bipedjax.io.storage import EARLIER_RELEASE, FORMAT, plain, read_json, write_json

# summary.json marks a finished run, so it is the first to go and the last to be written.
OUTPUTS = (
    "summary.json",
    "trials.npz",
    "trials.csv",
    "traces.npz",
    "map.npz",
    "ground.npz",
    "calibration.json",
    "run.toml",
    "overview.png",
    "report.html",
)
_CHUNK = "[0-9]*-[0-9]*.npz"


def require_free(out: Path, manifest: dict[str, Any], overwrite: bool) -> None:
    """Refuse a folder that holds results, or an unfinished run that differs from `manifest`."""
    if out.exists() and not out.is_dir():
        raise InputError(f"{out} is a file. Give --out a folder.")
    if overwrite:
        return
    changes = _changes(out, manifest)
    taken = [name for name in (*OUTPUTS, "chunks") if _holds(out / name)]
    if taken and (changes is None or "summary.json" in taken):
        raise InputError(
            f"{out} already holds {taken[0]}. Choose another --out, or pass --overwrite."
        )
    if changes and (any(out.glob(f"chunks/{_CHUNK}")) or taken != ["chunks"]):
        raise InputError(
            f"{out} holds an unfinished run that differs from this one: {'; '.join(changes)}. "
            "Repeat its command to resume it, choose another --out, or pass --overwrite."
        )


@contextmanager
def locked(out: Path) -> Iterator[None]:
    """Make the folder, and keep other runs out of it."""
    out.mkdir(parents=True, exist_ok=True)
    lock = FileLock(out / ".lock")
    try:
        lock.acquire(timeout=0)
    except Timeout:
        raise InputError(f"Another run is writing to {out}. Choose another --out.") from None
    try:
        yield
    finally:
        lock.release()
    (out / ".lock").unlink(missing_ok=True)


@contextmanager
def claim(out: Path, manifest: dict[str, Any], overwrite: bool) -> Iterator[Path]:
    """Lock the folder, and give the place for its chunks. They are removed on success."""
    chunks = out / "chunks"
    with locked(out):
        require_free(out, manifest, overwrite)
        if _changes(out, manifest) != []:
            _remove_chunks(chunks)
            chunks.mkdir(exist_ok=True)
            write_json(chunks / "run.json", manifest)
        for leftover in (path for name in OUTPUTS for path in out.glob(f".{name}.*.part")):
            leftover.unlink()
        yield chunks
        _remove_chunks(chunks)


def clear_outputs(out: Path) -> None:
    for name in OUTPUTS:
        (out / name).unlink(missing_ok=True)


def fresh_folder(stem: Path, manifest: dict[str, Any]) -> Path:
    """The first of stem, stem-2, ... that is free or holds this same run, unfinished."""
    for number in count(1):
        out = stem if number == 1 else stem.with_name(f"{stem.name}-{number}")
        with suppress(InputError):
            require_free(out, manifest, overwrite=False)
            return out
    raise AssertionError


def _holds(path: Path) -> bool:
    return any(path.glob("[!.]*")) if path.is_dir() else path.exists()


def _remove_chunks(chunks: Path) -> None:
    # By pattern: a folder of the user's that happens to have this name keeps its own files.
    for pattern in (_CHUNK, ".*.part", "run.json", "calibration.json"):
        for path in chunks.glob(pattern):
            path.unlink()
    with suppress(OSError):
        chunks.rmdir()


def _changes(out: Path, manifest: dict[str, Any]) -> list[str] | None:
    """How an unfinished run differs, on the keys that `manifest` has; None if there is none."""
    try:
        stored = read_json(out / "chunks" / "run.json")
    except (InputError, OSError):
        return None
    if stored["format"] < FORMAT:
        return [EARLIER_RELEASE]
    return differences({key: stored.get(key) for key in manifest}, plain(manifest))
