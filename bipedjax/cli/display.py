"""Progress bars and tables for the terminal."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager

from rich import box
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn
from rich.table import Table

from bipedjax.runtime.progress import Observer


def console(stderr: bool = False) -> Console:
    # Without markup, a file named [red].csv is shown as it is.
    return Console(stderr=stderr, markup=False, highlight=False, emoji=False)


def say(message: str) -> None:
    console().print(message, soft_wrap=True)


class Terminal(Observer):
    """Notices and progress bars on standard error."""

    def __init__(self) -> None:
        self.console = console(stderr=True)

    def notice(self, message: str) -> None:
        self.console.print(f"Note: {message}", style="yellow", soft_wrap=True)

    @contextmanager
    def stage(self, name: str, total: float | None = None) -> Iterator[Callable[[float], None]]:
        label = TextColumn("{task.description:<28}", markup=False)
        columns = (label, BarColumn(), TaskProgressColumn(), TimeElapsedColumn())
        with Progress(*columns, console=self.console, refresh_per_second=4) as bars:
            task = bars.add_task(name, total=total)
            yield lambda done: bars.update(task, completed=done)
            bars.update(task, total=1, completed=1)


def show_table(title: str, header: tuple[str, ...], rows: Iterable[tuple[str, ...]]) -> None:
    table = Table(*header, title=title, title_justify="left", box=box.SIMPLE_HEAD)
    for row in rows:
        table.add_row(*row)
    console().print(table)
