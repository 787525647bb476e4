"""The exceptions that users are meant to see."""


class InputError(ValueError):
    """Bad input. The message names the cause and the remedy, and needs no traceback."""


class RefusalError(InputError):
    """The input is sound, but no safe walk exists on it."""


def is_out_of_memory(error: BaseException | None) -> bool:
    """Libraries in C report it in words of their own, often wrapped in another exception."""
    signs = "out of memory", "cannot allocate", "bad_alloc", "failed to map segment"
    while error is not None:
        if isinstance(error, MemoryError) or any(sign in str(error).lower() for sign in signs):
            return True
        error = error.__cause__ or error.__context__
    return False


def first_line(error: BaseException) -> str:
    """An exception from users' code, short enough to quote in a message."""
    lines = str(error).strip().splitlines()
    return type(error).__name__ + (f": {lines[0].rstrip('.')}" if lines else "")
