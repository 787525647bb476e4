"""Where chunks run: in this process, on one pinned process per core, or on a dask cluster."""

import atexit
import os
import pickle
import queue
import subprocess
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, Protocol

from bipedjax.runtime.worker import receive, send

# function(*arguments, report) runs on a worker, and calls report(news) as it goes.
Call = tuple[Callable[..., Any], tuple[Any, ...]]
Listener = Callable[[int, Any], None]


class Executor(Protocol):
    @property
    def size(self) -> int:
        """Tasks that can run at once."""
        ...

    def map(self, tasks: Iterable[Call], listener: Listener) -> Iterator[tuple[int, Any]]:
        """(position, result) of each task, as they finish. `tasks` is consumed lazily."""
        ...


class InProcess:
    size = 1

    def map(self, tasks: Iterable[Call], listener: Listener) -> Iterator[tuple[int, Any]]:
        for position, (function, arguments) in enumerate(tasks):
            yield position, function(*arguments, partial(listener, position))


def cores() -> list[int]:
    if hasattr(os, "sched_getaffinity"):
        return sorted(os.sched_getaffinity(0))
    return list(range(os.cpu_count() or 1))


class Pool:
    """Workers that start when first needed, and keep their compiled code from run to run.

    They are fresh interpreters, so a script needs no `__main__` guard and a notebook works.
    """

    def __init__(self, size: int) -> None:
        self.size = size
        self.processes: dict[int, subprocess.Popen[bytes]] = {}
        self._messages: queue.SimpleQueue[tuple[int, str, Any]] = queue.SimpleQueue()
        self._lock = threading.Lock()

    def map(self, tasks: Iterable[Call], listener: Listener) -> Iterator[tuple[int, Any]]:
        waiting = enumerate(tasks)
        running: dict[int, int] = {}

        def assign(slot: int) -> None:
            if (entry := next(waiting, None)) is not None:
                running[slot], task = entry
                pipe = self._process(slot).stdin
                assert pipe is not None
                with suppress(BrokenPipeError):  # its reader thread reports the death
                    send(pipe, task)

        with self._lock:
            if any(process.poll() is not None for process in self.processes.values()):
                self.close()
            try:
                for slot in range(self.size):
                    assign(slot)
                while running:
                    slot, kind, content = self._messages.get()
                    if kind == "progress":
                        listener(running[slot], content)
                    elif kind == "result":
                        position = running.pop(slot)
                        assign(slot)
                        yield position, content
                    elif slot in running:
                        raise content
            finally:
                if running:  # replies to abandoned tasks must not reach the next run
                    self.close()

    def start(self, count: int, module: str) -> None:
        """Have the first workers import `module` while the caller is still preparing."""
        with self._lock:
            for slot in range(min(count, self.size)):
                self._process(slot, module)

    def close(self) -> None:
        for process in self.processes.values():
            process.kill()
            process.wait()
            with suppress(OSError):
                assert process.stdin is not None
                process.stdin.close()
        self.processes, self._messages = {}, queue.SimpleQueue()

    def _process(self, slot: int, *modules: str) -> subprocess.Popen[bytes]:
        if slot not in self.processes:
            core = cores()[slot % len(cores())]
            root = str(Path(__file__).parents[2])
            path = os.pathsep.join(filter(None, [os.environ.get("PYTHONPATH"), root]))
            self.processes[slot] = process = subprocess.Popen(
                [sys.executable, "-P", "-m", "bipedjax.runtime.worker", str(core), *modules],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                env=os.environ | {"JAX_PLATFORMS": "cpu", "PYTHONPATH": path},
                process_group=0,  # Ctrl-C at the terminal goes to the parent alone
            )
            arguments = (slot, process, self._messages)
            threading.Thread(target=_forward, args=arguments, daemon=True).start()
        return self.processes[slot]


def _forward(slot: int, process: subprocess.Popen[bytes], messages: queue.SimpleQueue) -> None:
    assert process.stdout is not None
    try:
        with process.stdout as pipe:
            while True:
                messages.put((slot, *pickle.loads(receive(pipe))))
    except EOFError:
        reason = f"A worker ended with status {process.wait()}, perhaps for lack of memory"
        messages.put((slot, "error", ChildProcessError(f"{reason}. Try fewer --workers.")))
    except Exception as error:
        messages.put((slot, "error", error))


_pools: dict[int, Pool] = {}


def shared_pool(size: int) -> Pool:
    """The process's one pool. Asking for another size replaces it."""
    if size not in _pools:
        close_workers()
        _pools[size] = Pool(size)
    return _pools[size]


@atexit.register
def close_workers() -> None:
    """Stop the worker processes and free their memory. The next run starts new ones."""
    while _pools:
        _pools.popitem()[1].close()
