"""A run's output folder: when it may be written, resumed or replaced. Imports no JAX."""

import json
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from bipedjax.errors import InputError, OccupiedError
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
    "used-policy.toml",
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
    if "summary.json" in taken or (taken and changes is None and not lost_manifest(out)):
        raise OccupiedError(
            f"{out} already holds {taken[0]}. Choose another --out, or pass --overwrite."
        )
    if changes and (any(out.glob(f"chunks/{_CHUNK}")) or taken != ["chunks"]):
        raise OccupiedError(
            f"{out} holds an unfinished run that differs from this one: {'; '.join(changes)}. "
            "Repeat its command to resume it, choose another --out, or pass --overwrite."
        )


def require_same(out: Path, manifest: dict[str, Any]) -> None:
    """Refuse a finished run that differs from `manifest`, on the keys that it has."""
    summary = read_json(out / "summary.json")
    stored = summary | summary.get("config", {}) | summary.get("asked", {})
    changes = differences({key: stored.get(key) for key in manifest}, plain(manifest))
    if changes := [EARLIER_RELEASE] if summary["format"] < FORMAT else changes:
        raise OccupiedError(
            f"{out} already holds a run that differs from this one: {'; '.join(changes)}. "
            "Choose another --out, or pass --overwrite."
        )


def awaits_report(out: Path) -> bool:
    """Its trials are all stored, but it was not drawn."""
    return (out / "summary.json").is_file() and not (out / "report.html").exists()


def lost_manifest(out: Path) -> bool:
    """Whether an unfinished run's record of its config is damaged or gone."""
    try:
        json.loads((out / "chunks" / "run.json").read_bytes())
    except ValueError:
        return True
    except OSError:
        return any(out.glob("chunks/{0}-{0}.npz".format("[0-9]" * 9)))
    return False


@contextmanager
def locked(out: Path) -> Iterator[None]:
    """Make the folder, and keep other runs out of it."""
    out.mkdir(parents=True, exist_ok=True)
    lock = FileLock(out / ".lock")
    try:
        lock.acquire(timeout=0)
    except Timeout:
        raise OccupiedError(f"Another run is writing to {out}. Choose another --out.") from None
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
        if _changes(out, manifest) != [] and (overwrite or not lost_manifest(out)):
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
    """The first of stem, stem-2, ... that is free or holds this run, unfinished or undrawn."""
    for number in count(1):
        out = stem if number == 1 else stem.with_name(f"{stem.name}-{number}")
        with suppress(InputError):
            if awaits_report(out):
                require_same(out, manifest)
            else:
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
