"""Where chunks run on this machine: in this process, or on one process per core."""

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
from itertools import islice
from pathlib import Path
from typing import Any

from bipedjax.errors import ignoring_broken_pipe
from bipedjax.runtime.devices import HOST, Hardware, installed_gpus, local_hardware
from bipedjax.runtime.machine import claim_core, free_memory, usable_cores, workers_that_fit
from bipedjax.runtime.progress import Observer
from bipedjax.runtime.worker import receive, send

# function(*arguments, report) runs on a worker, and calls report(news) as it goes.
Call = tuple[Callable[..., Any], tuple[Any, ...]]
Listener = Callable[[int, Any], None]


class InProcess:
    size = 1

    def map(self, tasks: Iterable[Call], listener: Listener) -> Iterator[tuple[int, Any]]:
        for position, (function, arguments) in enumerate(tasks):
            yield position, function(*arguments, partial(listener, position))

    def report_to(self, observer: Observer) -> None:
        """Nothing holds this process back."""

    def hardware(self) -> list[Hardware]:
        return [local_hardware()]


class Worker(subprocess.Popen[bytes]):
    """A fresh interpreter, so a script needs no `__main__` guard and a notebook works.

    It is pinned to a core that no other run has claimed, or else left to the system's scheduler.
    What it says goes into `messages`, as (worker, kind, content).
    """

    used = ahead = False  # whether it was given a task by `map`, and by `send_ahead`

    def __init__(self, messages: queue.SimpleQueue, *modules: str) -> None:
        core, self._claim = claim_core() or ("any", None)
        root = str(Path(__file__).parents[2])
        path = os.pathsep.join(filter(None, [os.environ.get("PYTHONPATH"), root]))
        super().__init__(
            [sys.executable, "-P", "-m", "bipedjax.runtime.worker", str(core), *modules],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | {"JAX_PLATFORMS": "cpu", "PYTHONPATH": path},
            process_group=0,  # Ctrl-C at the terminal goes to the parent alone
        )
        threading.Thread(target=self._forward, args=[messages], daemon=True).start()

    def give(self, task: Call, answer: bool) -> None:
        assert self.stdin is not None
        with ignoring_broken_pipe():  # `_forward` reports the death
            send(self.stdin, (*task, answer))

    def stop(self) -> None:
        assert self.stdin is not None
        self.kill()
        self.wait()
        with suppress(OSError):
            self.stdin.close()
        if self._claim:
            self._claim.release()

    def _forward(self, messages: queue.SimpleQueue) -> None:
        assert self.stdout is not None
        try:
            with self.stdout as pipe:
                while True:
                    messages.put((self, *pickle.loads(receive(pipe))))
        except EOFError:
            reason = f"A worker ended with status {self.wait()}, perhaps for lack of memory"
            messages.put((self, "error", ChildProcessError(f"{reason}. Try fewer --workers.")))
        except Exception as error:
            messages.put((self, "error", error))


class Pool:
    """Workers that start when first needed, and keep their compiled code from run to run."""

    def __init__(self, size: int) -> None:
        self.size = size
        self.processes: list[Worker] = []
        self.shortage: str | None = None  # why there are fewer workers than the run could use
        self._messages: queue.SimpleQueue[tuple[Worker, str, Any]] = queue.SimpleQueue()
        self._lock = threading.Lock()

    def map(self, tasks: Iterable[Call], listener: Listener) -> Iterator[tuple[int, Any]]:
        """(position, result) of each task, as they finish. `tasks` is consumed lazily."""
        waiting = enumerate(tasks)
        running: dict[Worker, int] = {}

        def assign(worker: Worker, position: int, task: Call) -> None:
            running[worker], worker.used = position, True
            worker.give(task, answer=True)

        with self._lock:
            self._stop(lambda worker: worker.poll() is not None)
            try:
                for position, task in islice(waiting, self.size):
                    if position == len(self.processes):
                        self.processes.append(Worker(self._messages))
                    assign(self.processes[position], position, task)
                while running:
                    worker, kind, content = self._messages.get()
                    if worker not in running:  # it was stopped, or died while it was idle
                        continue
                    if kind == "error":
                        raise content
                    if kind == "progress":
                        listener(running[worker], content)
                        continue
                    position = running.pop(worker)
                    if following := next(waiting, None):
                        assign(worker, *following)
                    yield position, content
            finally:
                if running:  # replies to abandoned tasks must not reach the next run
                    self.close()

    def report_to(self, observer: Observer) -> None:
        """Tell `observer` of whatever holds the work back."""
        if self.shortage:
            observer.notice(self.shortage)

    def hardware(self) -> list[Hardware]:
        return [HOST] * max(1, len(self.processes))

    def resize(self, size: int) -> None:
        """Stop the workers beyond `size`, and keep the others with their compiled code."""
        with self._lock:
            self.size, spare = size, self.processes[size:]
            self._stop(lambda worker: worker in spare)

    def start(self, count: int, module: str) -> None:
        """Have the first workers import `module` while the caller is still preparing."""
        with self._lock:
            while len(self.processes) < min(count, self.size):
                self.processes.append(Worker(self._messages, module))

    def send_ahead(self, task: Call, count: int) -> None:
        """Have the first workers that are still new run `task`, and wait for nothing.

        What it returns, reports or raises is dropped, so it can only fill caches.
        """
        with self._lock:
            for worker in [each for each in self.processes if not each.used][:count]:
                worker.ahead = True
                worker.give(task, answer=False)

    def call_off(self) -> None:
        """Stop the workers that were sent ahead for a run that never needed them."""
        with self._lock:
            self._stop(lambda worker: worker.ahead and not worker.used)

    def close(self) -> None:
        self._stop(lambda worker: True)
        self._messages = queue.SimpleQueue()

    def _stop(self, chosen: Callable[[Worker], bool]) -> None:
        for worker in list(filter(chosen, self.processes)):
            self.processes.remove(worker)
            worker.stop()


Local = InProcess | Pool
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


def start_first_worker(module: str) -> None:
    """Have it import `module` on a spare core, while this process is importing JAX too."""
    if usable_cores() > 1 and not installed_gpus():
        _shared.start(1, module)


@atexit.register
def close_workers() -> None:
    """Stop the worker processes and free their memory. The next run starts new ones."""
    _shared.close()
