"""How a study tells its caller what it is doing. The default says nothing."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager


class Observer:
    """Receives notices and progress. They go to the `bipedjax` logger unless you subclass it."""

    def notice(self, message: str) -> None:
        """Something that the user should know. It is also kept in the summary's notes."""
        logging.getLogger("bipedjax").info(message)

    @contextmanager
    def stage(self, name: str, total: float | None = None) -> Iterator[Callable[[float], None]]:
        """A stretch of work. It is given a function to call with how much of `total` is done."""
        yield lambda done: None
