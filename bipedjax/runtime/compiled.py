"""The files of JAX's persistent cache, for the folder that bipedjax keeps.

JAX writes an entry in place and never replaces one, so a kill in mid-write would cost a compilation
in every later run. It has no public way to change that, so `take_over` uses its private module.
"""

import functools
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import jax
from filelock import BaseFileLock
from jax._src import compilation_cache

from bipedjax.io.storage import atomic
from bipedjax.runtime.eviction import mark_used

_folders: set[str] = set()
_turn: ContextVar[BaseFileLock | None] = ContextVar("turn", default=None)


class CompiledCode:
    """JAX's own layout, with entries that are whole or absent."""

    def __init__(self, folder: Path) -> None:
        self._path = folder  # JAX reads this attribute

    def get(self, key: str) -> bytes | None:
        found, lock = self._read(key), _turn.get()
        if found is None and lock is not None and not lock.is_locked:
            lock.acquire()
            if (found := self._read(key)) is not None:  # compiled while we waited
                lock.release()
        return found

    def put(self, key: str, value: bytes) -> None:
        """JAX calls this only after compiling, so an entry that is there could not be loaded."""
        self._path.mkdir(parents=True, exist_ok=True)
        with atomic(self._path / f"{key}-cache") as file:
            file.write(value)

    def _read(self, key: str) -> bytes | None:
        path = self._path / f"{key}-cache"
        mark_used(path)
        try:
            return path.read_bytes() or None
        except FileNotFoundError:
            return None


def take_over(folder: Path) -> None:
    """Have JAX use `CompiledCode` whenever its cache is `folder`."""
    _wrap_jax()
    _folders.add(str(folder))
    opened = compilation_cache._cache
    if not isinstance(opened, CompiledCode) or opened._path != folder:
        compilation_cache.reset_cache()  # JAX opens its cache once, at its first compilation


@contextmanager
def compiling_in_turn(lock: BaseFileLock) -> Iterator[None]:
    """Within this, a process holds `lock` while it compiles, but not while it only loads."""
    if jax.config.values["jax_compilation_cache_dir"] not in _folders:
        lock.acquire()  # the user's own cache does not tell us of a miss
    token = _turn.set(lock)
    try:
        yield
    finally:
        _turn.reset(token)
        lock.release(force=True)


@functools.cache
def _wrap_jax() -> None:
    theirs = compilation_cache.get_file_cache

    def get_file_cache(path: str) -> Any:
        return (CompiledCode(Path(path)), path) if path in _folders else theirs(path)

    compilation_cache.get_file_cache = get_file_cache
