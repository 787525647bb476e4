"""The one exception that users are meant to see."""


class InputError(ValueError):
    """Bad input. The message names the cause and the remedy, and needs no traceback."""


def first_line(error: BaseException) -> str:
    """An exception from users' code, short enough to quote in a message."""
    lines = str(error).strip().splitlines()
    return type(error).__name__ + (f": {lines[0].rstrip('.')}" if lines else "")
