"""The exceptions that users are meant to see."""

import errno
import sys
from collections.abc import Iterator
from contextlib import contextmanager

_NO_MEMORY = ("out of memory", "cannot allocate", "failed to allocate", "bad_alloc",
              "failed to map segment")  # fmt: skip


class InputError(ValueError):
    """Bad input. The message names the cause and the remedy, and needs no traceback."""


class RefusalError(InputError):
    """The input is sound, but no safe walk exists on it."""


class OccupiedError(InputError):
    """The output folder holds other work, which would be lost or mixed with this."""


def is_out_of_memory(error: BaseException | None) -> bool:
    """Libraries in C report it in words of their own, often wrapped in another exception."""
    while error is not None:
        if isinstance(error, MemoryError) or any(sign in str(error).lower() for sign in _NO_MEMORY):
            return True
        error = error.__cause__ or error.__context__
    return False


def is_broken_pipe(error: BaseException) -> bool:
    """Windows reports a write to a closed pipe as an invalid argument, and names no file."""
    if sys.platform == "win32" and isinstance(error, OSError) and error.errno == errno.EINVAL:
        return error.filename is None
    return isinstance(error, BrokenPipeError)


@contextmanager
def ignoring_broken_pipe() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if not is_broken_pipe(error):
            raise


def first_line(error: BaseException) -> str:
    """An exception from users' code, short enough to quote in a message."""
    lines = str(error).strip().splitlines()
    return type(error).__name__ + (f": {lines[0].rstrip('.')}" if lines else "")
