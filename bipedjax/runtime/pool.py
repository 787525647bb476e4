"""Where chunks run: in this process, on one process per core, or on a dask cluster."""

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

from filelock import BaseFileLock

from bipedjax.errors import ignoring_broken_pipe
from bipedjax.runtime.devices import HOST, Hardware, local_hardware
from bipedjax.runtime.machine import claim_core, free_memory, usable_cores, workers_that_fit
from bipedjax.runtime.progress import Observer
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

    def report_to(self, observer: Observer) -> None:
        """Tell `observer` of whatever holds the work back."""
        ...

    def hardware(self) -> list[Hardware]:
        """An entry for each process that walks trials."""
        ...


class InProcess:
    size = 1

    def map(self, tasks: Iterable[Call], listener: Listener) -> Iterator[tuple[int, Any]]:
        for position, (function, arguments) in enumerate(tasks):
            yield position, function(*arguments, partial(listener, position))

    def report_to(self, observer: Observer) -> None:
        """Nothing holds this process back."""

    def hardware(self) -> list[Hardware]:
        return [local_hardware()]


class Pool:
    """Workers that start when first needed, and keep their compiled code from run to run.

    They are fresh interpreters, so a script needs no `__main__` guard and a notebook works.
    Each is pinned to a core that no other run has claimed, or else left to the system's scheduler.
    """

    def __init__(self, size: int) -> None:
        self.size = size
        self.processes: dict[int, subprocess.Popen[bytes]] = {}
        self.shortage: str | None = None  # why there are fewer workers than the run could use
        self._claims: dict[int, BaseFileLock] = {}
        self._messages: queue.SimpleQueue[tuple[int, Any, str, Any]] = queue.SimpleQueue()
        self._lock = threading.Lock()
        self._used: set[int] = set()  # workers that `map` has given a task
        self._ahead: set[int] = set()  # those that `send_ahead` has

    def map(self, tasks: Iterable[Call], listener: Listener) -> Iterator[tuple[int, Any]]:
        waiting = enumerate(tasks)
        running: dict[int, int] = {}

        def assign(slot: int) -> None:
            if (entry := next(waiting, None)) is not None:
                running[slot], task = entry
                self._send(slot, task, True)
                self._used.add(slot)

        with self._lock:
            if any(process.poll() is not None for process in self.processes.values()):
                self.close()
            try:
                for slot in range(self.size):
                    assign(slot)
                while running:
                    slot, sender, kind, content = self._messages.get()
                    if sender is not self.processes.get(slot):  # it was stopped on purpose
                        continue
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

    def report_to(self, observer: Observer) -> None:
        if self.shortage:
            observer.notice(self.shortage)

    def hardware(self) -> list[Hardware]:
        return [HOST] * max(1, len(self.processes))

    def resize(self, size: int) -> None:
        """Stop the workers beyond `size`, and keep the others with their compiled code."""
        with self._lock:
            self.size = size
            for slot in [slot for slot in self.processes if slot >= size]:
                self._stop(slot)

    def start(self, count: int, module: str) -> None:
        """Have the first workers import `module` while the caller is still preparing."""
        with self._lock:
            for slot in range(min(count, self.size)):
                self._process(slot, module)

    def send_ahead(self, task: Call, count: int) -> None:
        """Have the first workers that are still new run `task`, and wait for nothing.

        What it returns, reports or raises is dropped, so it can only fill caches.
        """
        with self._lock:
            for slot in sorted(self.processes.keys() - self._used)[:count]:
                self._send(slot, task, False)
                self._ahead.add(slot)

    def call_off(self) -> None:
        """Stop the workers that were sent ahead for a run that never needed them."""
        with self._lock:
            for slot in self._ahead - self._used:
                self._stop(slot)

    def close(self) -> None:
        for slot in list(self.processes):
            self._stop(slot)
        self._messages = queue.SimpleQueue()

    def _send(self, slot: int, task: Call, answer: bool) -> None:
        pipe = self._process(slot).stdin
        assert pipe is not None
        with ignoring_broken_pipe():  # its reader thread reports the death
            send(pipe, (*task, answer))

    def _stop(self, slot: int) -> None:
        self._used.discard(slot)
        self._ahead.discard(slot)
        process = self.processes.pop(slot)
        process.kill()
        process.wait()
        with suppress(OSError):
            assert process.stdin is not None
            process.stdin.close()
        if slot in self._claims:
            self._claims.pop(slot).release()

    def _process(self, slot: int, *modules: str) -> subprocess.Popen[bytes]:
        if slot not in self.processes:
            core = "any"
            if claim := claim_core():
                core, self._claims[slot] = claim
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
                messages.put((slot, process, *pickle.loads(receive(pipe))))
    except EOFError:
        reason = f"A worker ended with status {process.wait()}, perhaps for lack of memory"
        messages.put((slot, process, "error", ChildProcessError(f"{reason}. Try fewer --workers.")))
    except Exception as error:
        messages.put((slot, process, "error", error))


_shared = Pool(1)


def shared_pool(size: int | None, batches: int) -> Pool:
    """The process's one pool. With no `size`, as large as the cores and the memory allow."""
    _shared.shortage = None
    if size is None:
        usable = usable_cores()
        size = min(usable, workers_that_fit(len(_shared.processes)))
        if size < min(usable, batches):
            _shared.shortage = (
                f"Using {size} of {usable} cores, because only {free_memory() / 1e9:.1f} GB of "
                "memory is free. Free some, or set --workers."
            )
    _shared.resize(size)
    return _shared


@atexit.register
def close_workers() -> None:
    """Stop the worker processes and free their memory. The next run starts new ones."""
    _shared.close()
