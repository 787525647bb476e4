"""The same chunks on a dask.distributed cluster."""

import logging
import os
import pickle
import queue
import time
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from typing import Any, NamedTuple

from bipedjax.errors import InputError
from bipedjax.runtime.cache import source_digest, versions
from bipedjax.runtime.devices import Hardware, local_hardware
from bipedjax.runtime.machine import COMPILE_MEMORY, WORKER_MEMORY, cores
from bipedjax.runtime.pool import Call
from bipedjax.runtime.progress import Observer

CONNECT_TIMEOUT = 10  # s
WORKER_TIMEOUT = 1800  # s with no worker at all; a batch queue may take a while to start one
FETCH_TIMEOUT = 15.0  # s for a finished chunk to arrive, doubled at each further try
LOOK_EVERY = 3.0  # s, at which workers the cluster has
MOST_DEATHS = 3  # of workers that held one task, before the task is blamed; as in dask
PAUSE_SHARE = 0.8  # of its memory limit, at which dask pauses a worker
# Another version of any of these may walk a trial differently, or fail to read a job.
MATCHED = ("jax", "jaxlib", "mujoco", "mujoco-mjx", "equinox", "numpy")
_LOGGERS = ("distributed.client", "distributed.batched")
_DEADLY = "A chunk killed several dask workers. Give each worker more memory."


class Order(NamedTuple):
    worker: str  # the only one that may run it
    task: Call
    label: Hashable  # the same when the same work is ordered again
    walks: bool = True  # whether its worker is thereby among the run's hardware


# From the threads of each worker that is present, to the orders that are now due.
Plan = Callable[[dict[str, int]], Iterable[Order]]


class WorkerLostError(Exception):
    """The outcome of an order whose worker has gone."""


class Cluster:
    """A client of a scheduler that the user started."""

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
        self.address, self.observer = address, Observer()
        self._hardware: dict[str, Hardware] = {}  # by worker, of those that have answered
        self._warned = False
        for name in _LOGGERS:
            logging.getLogger(name).addFilter(self._worth_logging)

    def report_to(self, observer: Observer) -> None:
        self.observer = observer

    def hardware(self) -> list[Hardware]:
        return list(self._hardware.values())

    def dispatch(self, plan: Plan) -> Iterator[tuple[Order, Any]]:
        """Each order with its result, or with its exception, until `plan` has no more.

        `plan` is asked again after every outcome, and whenever the workers may have changed.
        """
        from distributed import KilledWorker

        running: dict[Any, Order] = {}
        finished, deaths = queue.SimpleQueue(), Counter[Hashable]()
        patience, threads, next_look = FETCH_TIMEOUT, {}, 0.0
        while True:
            if time.monotonic() >= next_look:
                self._await_workers()
                threads, next_look = self._threads(), time.monotonic() + LOOK_EVERY
                lost = self._take_back(running, threads)
                deaths.update({order.label for order in lost})
                if any(deaths[order.label] > MOST_DEATHS for order in lost):
                    raise ChildProcessError(_DEADLY)
                yield from ((order, WorkerLostError()) for order in lost)
            for order in plan(threads):
                parcel = _Parcel(order.task)
                with self._connected():
                    future = self.client.submit(
                        _execute, source_digest(), parcel, pure=False, workers=[order.worker]
                    )
                running[future] = order
                future.add_done_callback(finished.put)
            if not running:
                return
            try:
                future = finished.get(timeout=LOOK_EVERY)
            except queue.Empty:
                continue
            if future not in running:  # it was taken back
                continue
            try:
                with self._connected():
                    wait = patience if future.done() else LOOK_EVERY
                    worker, hardware, outcome = future.result(timeout=wait)
            except KilledWorker:
                raise ChildProcessError(_DEADLY) from None
            except Exception as error:
                if future.status == "error":
                    yield running.pop(future), error
                elif isinstance(error, TimeoutError):  # a slow network, or its worker has died
                    patience *= 2 if future.done() else 1
                    future.add_done_callback(finished.put)
                else:
                    raise
                continue
            if (order := running.pop(future)).walks:
                self._hardware[worker] = hardware
            del deaths[order.label]
            yield order, outcome

    def close(self) -> None:
        try:
            self.client.close()
        finally:
            for name in _LOGGERS:
                logging.getLogger(name).removeFilter(self._worth_logging)

    def _await_workers(self) -> None:
        began, told = time.monotonic(), False
        while not (limits := self._memory_limits()):
            if time.monotonic() - began > WORKER_TIMEOUT:
                raise ConnectionError(
                    f"The dask scheduler had no worker for {WORKER_TIMEOUT / 60:g} minutes. Start "
                    f"one with `dask worker {self.address}`, and repeat the command."
                )
            if not told:
                self.observer.notice(
                    f"The dask scheduler has no workers. Waiting up to {WORKER_TIMEOUT / 60:g} "
                    f"minutes for `dask worker {self.address}`."
                )
                told = True
            time.sleep(LOOK_EVERY)
        least, needed = min(limits), (WORKER_MEMORY + COMPILE_MEMORY) / PAUSE_SHARE
        if least < needed and not self._warned:
            self.observer.notice(
                f"A dask worker is limited to {least / 1e9:.1f} GB, and compiling Digit can take "
                f"{needed:.1f} GB. If workers restart, start them with --memory-limit 4GB."
            )
            self._warned = True

    def _memory_limits(self) -> list[float]:
        return [worker["memory_limit"] or float("inf") for worker in self._workers().values()]

    def _threads(self) -> dict[str, int]:
        """By worker. One that dask has paused for its memory may never start another task."""
        workers = self._workers()
        working = [
            address
            for address, worker in workers.items()
            if worker["status"] != "paused"
            or worker["metrics"].get("task_counts", {}).get("executing")
        ]
        return {address: workers[address]["nthreads"] for address in working or workers}

    def _workers(self) -> dict[str, Any]:
        with self._connected():
            return self.client.sync(self.client.scheduler.identity)["workers"]

    def _take_back(self, running: dict[Any, Order], threads: dict[str, int]) -> list[Order]:
        """Remove the orders whose workers have gone. Dask would keep them waiting for ever."""
        lost = [key for key, order in running.items() if order.worker not in threads]
        if lost:
            with self._connected():
                self.client.cancel(lost)
        return [running.pop(future) for future in lost]

    @contextmanager
    def _connected(self) -> Iterator[None]:
        """Dask shows a lost scheduler by many kinds of error, according to when it notices."""
        from distributed.comm.core import CommClosedError

        lost = ConnectionError(
            f"Lost the dask scheduler at {self.address}. Start it again and repeat the command, "
            "which resumes from the chunks saved in its --out."
        )
        if self.client.status != "running":
            raise lost
        try:
            yield
        except Exception as error:
            if self.client.status != "running" or isinstance(
                error, CancelledError | CommClosedError
            ):
                raise lost from None
            raise

    def _worth_logging(self, record: logging.LogRecord) -> bool:
        """Dask logs a traceback for each attempt to reach a scheduler that has gone."""
        closed = record.exc_info is not None and isinstance(record.exc_info[1], OSError)
        return self.client.status == "running" and not closed


class _Parcel:
    """A task that dask cannot mistake for a graph, and that is unpacked only by matching code."""

    def __init__(self, task: Call) -> None:
        self.versions = {name: found for name, found in versions().items() if name in MATCHED}
        self.task = pickle.dumps(task, pickle.HIGHEST_PROTOCOL)


def _execute(source: str, parcel: _Parcel) -> tuple[str, Hardware, Any]:
    from distributed import get_worker

    if source != source_digest():
        raise InputError("A dask worker has another version of bipedjax. Install the same on all.")
    worker = get_worker().address
    for name, wanted in parcel.versions.items():
        if (found := versions()[name]) != wanted:
            raise InputError(
                f"The dask worker at {worker} has {name} {found}, and this machine has {wanted}. "
                "Install the same on all."
            )
    # These workers are not pinned, and XLA's batched factorisations can deadlock on few threads.
    os.environ.setdefault("PJRT_NPROC", str(max(8, len(cores()))))
    function, arguments = pickle.loads(parcel.task)
    return worker, local_hardware(), function(*arguments, lambda news: None)
