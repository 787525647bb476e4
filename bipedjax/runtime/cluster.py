"""The same chunks on a dask.distributed cluster."""

import os
from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from typing import Any

from bipedjax.errors import InputError
from bipedjax.runtime.cache import source_digest
from bipedjax.runtime.pool import Call, Listener, cores

CONNECT_TIMEOUT = 10  # s


class Cluster:
    """A client of a scheduler that the user started. Dask reruns the tasks of a lost worker."""

    def __init__(self, address: str) -> None:
        try:
            from distributed import Client
        except ImportError:
            raise InputError("--scheduler needs dask: pip install 'bipedjax[cluster]'") from None
        try:
            self.client: Any = Client(address, timeout=CONNECT_TIMEOUT, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(
                f"No dask scheduler answers at {address} ({error}). Start `dask scheduler`, "
                "or leave --scheduler out to run on this machine."
            ) from None

    @property
    def size(self) -> int:
        return max(1, sum(self.client.nthreads().values()))

    def map(self, tasks: Iterable[Call], listener: Listener) -> Iterator[tuple[int, Any]]:
        from distributed import KilledWorker, as_completed

        waiting, positions, finished = enumerate(tasks), {}, as_completed(loop=self.client.loop)

        def top_up() -> None:
            # Few tasks in flight bound the memory; workers that join later still get some.
            for position, task in islice(waiting, max(0, 2 * self.size - len(positions))):
                future = self.client.submit(_execute, source_digest(), _Opaque(task), pure=False)
                positions[future] = position
                finished.add(future)

        top_up()
        for future in finished:
            try:
                result = future.result()
            except KilledWorker:
                raise ChildProcessError(
                    "A chunk killed several dask workers. Give each worker more memory."
                ) from None
            position = positions.pop(future)
            top_up()
            yield position, result

    def close(self) -> None:
        self.client.close()


class _Opaque:
    """Keeps dask from reading a task's tuples and dataclasses as a graph."""

    def __init__(self, task: Call) -> None:
        self.function: Callable[..., Any] = task[0]
        self.arguments = task[1]


def _execute(source: str, task: _Opaque) -> Any:
    if source != source_digest():
        raise InputError("A dask worker has another version of bipedjax. Install the same on all.")
    # These workers are not pinned, and XLA's batched factorisations can deadlock on few threads.
    os.environ.setdefault("PJRT_NPROC", str(max(8, len(cores()))))
    return task.function(*task.arguments, lambda news: None)
