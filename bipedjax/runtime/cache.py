"""The user's cache of maps, calibrations and compiled code. Deleting it costs only time."""

import hashlib
import json
import math
import os
import sys
import time
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax
import numpy as np
from platformdirs import user_cache_path

from bipedjax import _IMPORTED
from bipedjax.errors import InputError
from bipedjax.runtime.compiled import take_over
from bipedjax.runtime.eviction import size_limit, trim

PACKAGE = Path(__file__).parent.parent
# The code that walks a pendulum. It may not import from the layers below it.
METHOD = (
    "config.py",
    "engines.py",
    "algebra.py",
    "autodiff.py",
    "kernels",
    "lipm",
    "terrain",
    "tube",
    "mpc",
    "navigation",
    "sim",
)
TRIM_EVERY = 600  # s, in a process that lives for many runs

_trimmed: dict[Path, float] = {}


def cache_dir(kind: str) -> Path:
    """The folder for one kind of entry, under BIPEDJAX_CACHE or the platform's cache."""
    folder = _root() / kind
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"Cannot make the cache {folder}: {error.strerror}. Set BIPEDJAX_CACHE elsewhere."
        ) from None
    if time.monotonic() - _trimmed.get(folder.parent, -math.inf) > TRIM_EVERY:
        trim(folder.parent, size_limit())
        _trimmed[folder.parent] = time.monotonic()
    return folder


def keep_compiled_code() -> None:
    """Turn on JAX's persistent cache, unless the user has chosen a place for it."""
    if jax.config.values["jax_compilation_cache_dir"] is None:
        jax.config.update("jax_compilation_cache_dir", str(cache_dir("xla")))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    if jax.config.values["jax_compilation_cache_dir"] == str(_root() / "xla"):
        take_over(cache_dir("xla"))


def _root() -> Path:
    return Path(os.environ.get("BIPEDJAX_CACHE") or user_cache_path("bipedjax")).expanduser()


def digest(*parts: Any) -> str:
    """A short hash of the leaves of some pytrees: arrays, bytes and JSON values."""
    hashed = hashlib.sha256()
    for path, leaf in jax.tree.leaves_with_path(parts, is_leaf=lambda leaf: leaf is None):
        hashed.update(jax.tree_util.keystr(path).encode())
        if isinstance(leaf, np.ndarray | np.generic | jax.Array):
            hashed.update(f"{leaf.dtype}{leaf.shape}".encode() + np.asarray(leaf).tobytes())
        else:
            hashed.update(leaf if isinstance(leaf, bytes) else json.dumps(leaf).encode())
    return hashed.hexdigest()[:20]


@cache
def source_digest(*names: str) -> str:
    """A hash of the package's code in these folders and files, as this process first saw it.

    With no names it covers the whole package. Folders count with all that they hold.
    """
    files = []
    for path in [PACKAGE / name for name in names] or [PACKAGE]:
        found = [path] if path.is_file() else sorted(path.rglob("*.py"))
        if not found:  # it has moved, and its changes would go unseen
            raise FileNotFoundError(f"There is no source at {path}.")
        files += found
    # Code edited since the import is not the code that runs, so its results get a name apart.
    edited = any(_IMPORTED < file.stat().st_mtime <= time.time() for file in files)
    return digest([file.read_bytes() for file in files], _IMPORTED if edited else None)


@cache
def versions() -> dict[str, str]:
    packages = ("bipedjax", "jax", "jaxlib", "mujoco", "mujoco-mjx", "gpjax", "equinox", "numpy")
    return {"python": sys.version.split()[0]} | {name: version(name) for name in packages}
