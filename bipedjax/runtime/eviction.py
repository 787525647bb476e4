"""Keep the cache within its size, by deleting what was used longest ago."""

import math
import os
import re
import shutil
import time
from contextlib import suppress
from pathlib import Path

from bipedjax.errors import InputError

DEFAULT_LIMIT = 2.0  # GB
ABANDONED = 24 * 3600  # s, after which unfinished work belongs to no running process

_KINDS = ("calibrations", "drawings", "maps", "programs", "xla")
# The cache may be a folder that holds other things too, so only names like ours are touched.
_FINISHED = r"([0-9a-f]{20}\.(npz|json)|.+-[0-9a-f]{64}-cache)"
_UNFINISHED = rf"[0-9a-f]{{20}}|\.{_FINISHED}\.[0-9a-f]{{8}}\.part"  # rollouts, and cut writes


def size_limit() -> float:
    """In bytes."""
    text = os.environ.get("BIPEDJAX_CACHE_GB") or DEFAULT_LIMIT
    try:
        limit = float(text)
    except ValueError:
        limit = math.nan
    if not limit > 0:
        raise InputError(
            f"BIPEDJAX_CACHE_GB is {text!r}. Set it to a positive number of gigabytes, or to inf."
        )
    return 1e9 * limit


def mark_used(path: Path) -> None:
    """Many file systems do not record reading."""
    with suppress(OSError):
        os.utime(path)


def trim(root: Path, limit: float) -> None:
    """Delete entries, oldest first, until those under `root` take at most `limit` bytes.

    A reader takes a missing entry for one never made, so other runs may go on meanwhile.
    """
    entries = []
    for path in (path for kind in _KINDS for path in (root / kind).glob("*")):
        with suppress(OSError):  # another process is trimming too
            if re.fullmatch(_FINISHED, path.name):
                status = path.stat()
                entries.append((max(status.st_atime, status.st_mtime), status.st_size, path))
            elif re.fullmatch(_UNFINISHED, path.name):
                _discard_if_abandoned(path)
    excess = sum(size for _, size, _ in entries) - limit
    for _, size, path in sorted(entries):
        if excess <= 0:
            break
        with suppress(OSError):
            path.unlink(missing_ok=True)
            excess -= size


def _discard_if_abandoned(path: Path) -> None:
    written = max(each.stat().st_mtime for each in (path, *path.rglob("*")))
    if time.time() - written > ABANDONED:
        shutil.rmtree(path) if path.is_dir() else path.unlink()
