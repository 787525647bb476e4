"""Split a job's trials into chunks, and run those that are not yet on disk."""

import time
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

import jax

from bipedjax.config import Config
from bipedjax.engines import ENGINES
from bipedjax.errors import InputError, is_out_of_memory
from bipedjax.runtime.arrays import Arrays
from bipedjax.runtime.chunks import Chunks
from bipedjax.runtime.cluster import Cluster
from bipedjax.runtime.devices import DeviceReport, describe_device
from bipedjax.runtime.machine import cores
from bipedjax.runtime.pool import Executor, InProcess, shared_pool
from bipedjax.runtime.progress import Observer
from bipedjax.study.batch import Job, batch_lanes, compile_job, walk_chunk
from bipedjax.study.lanes import Sizing, devices

SMALL_LIPM_JOB = 256  # trials; these finish before a worker has started
LIPM_CHUNK = 512  # trials at most, on a CPU: a few seconds of work, and some 15 MB
LARGEST_BATCH = 2**17


@dataclass
class Runner:
    executor: Executor
    observer: Observer
    batch: int | None = None  # the user's size of a batch
    compile_s: float = 0.0  # includes starting the workers
    lanes: int = field(default=0, init=False)  # of the latest batches; on a cluster, the largest
    _most: int | None = field(default=None, init=False)  # lanes, since memory ran out
    # For each size, the workers that are ready, and the lanes that they chose.
    _ready: dict[Hashable, tuple[int, int]] = field(default_factory=dict, init=False)

    def __post_init__(self) -> None:
        self.executor.report_to(self.observer)

    def device(self, config: Config) -> DeviceReport:
        """Where the trials walk. A cluster's devices are known once it has compiled."""
        remote = isinstance(self.executor, Cluster)
        return describe_device(self.executor, ENGINES[config.sim].on_host, remote)

    def walk(
        self,
        job: Job,
        trials: int,
        chunks: Chunks,
        title: str,
        finish: Callable[[Arrays], Arrays] = lambda arrays: arrays,
    ) -> float:
        """Fill `chunks` with trials 0 up to `trials`. Returns the seconds spent walking.

        Whenever memory runs out, what is still missing is walked in batches of half the size.
        """
        chunks.discard_damaged()
        if saved := sum(map(len, chunks.finished())):
            self.observer.notice(f"Resuming: {saved:,} of {trials:,} trials were already done.")
        began = time.perf_counter() - self.compile_s
        while True:
            job = replace(job, sizing=Sizing(trials, self.batch, self._most))
            try:
                self.compile(job, trials, chunks)
                self._fill(job, trials, chunks, title, finish)
                return time.perf_counter() - self.compile_s - began
            except Exception as error:
                tried = min(self.lanes, self._most or self.lanes)
                if tried <= len(devices(job.config.sim)) or not is_out_of_memory(error):
                    raise
            self._most = tried // 2
            self.observer.notice(
                f"Out of memory with {tried:,} trials in a batch. Trying {self._most:,}; "
                "--batch sets the size."
            )

    def _fill(
        self, job: Job, trials: int, chunks: Chunks, title: str, finish: Callable[[Arrays], Arrays]
    ) -> None:
        spans = chunks.missing(trials, chunk_size(job.config, trials, self.lanes))
        saved, partly = trials - sum(map(len, spans)), {}
        with self.observer.stage(title, trials) as advance:

            def listen(position: int, done: float) -> None:
                partly[position] = done
                advance(saved + sum(partly.values()))

            tasks = ((walk_chunk, (job, span.start, span.stop)) for span in spans)
            for position, arrays in self.executor.map(tasks, listen):
                chunks.save(spans[position], finish(arrays))
                saved += len(spans[position])
                partly.pop(position, None)
                advance(saved + sum(partly.values()))

    def compile(self, job: Job, trials: int, chunks: Chunks) -> None:
        """Make ready as many workers as the missing chunks can use, and learn their batch size."""
        lanes = batch_lanes(job)
        # Only a cluster's workers know what their devices make of a job.
        size = job.sizing if isinstance(self.executor, Cluster) else lanes
        ready, self.lanes = self._ready.get(size, (0, lanes))
        missing = chunks.missing(trials, chunk_size(job.config, trials, self.lanes))
        if (wanted := min(len(missing), self.executor.size)) <= ready:
            return
        began = time.perf_counter()
        try:
            with self.observer.stage("Compiling"):
                chosen = self.executor.map([(compile_job, (job,))] * wanted, lambda *news: None)
                self.lanes = max(lanes for _, lanes in chosen)
        finally:
            self.compile_s += time.perf_counter() - began
        self._ready[size] = wanted, self.lanes


def chunk_size(config: Config, trials: int, lanes: int) -> int:
    """Whole batches: one for Digit, and for many pendulums several, to keep the files few."""
    if ENGINES[config.sim].has_body:
        return lanes
    return lanes * max(1, min(LIPM_CHUNK // lanes, trials // (32 * lanes)))


def require_batch(batch: int | None) -> None:
    if batch is not None and not (isinstance(batch, int) and 1 <= batch <= LARGEST_BATCH):
        raise InputError(f"batch must be a whole number from 1 to {LARGEST_BATCH:,}, not {batch}.")


@contextmanager
def open_executor(
    config: Config, workers: int | None, scheduler: str | None, batch: int | None = None
) -> Iterator[Executor]:
    require_batch(batch)
    if workers is not None and workers < 0:
        raise InputError(f"workers must be 0 or more, not {workers}.")
    if scheduler is not None:
        if workers is not None:
            raise InputError("A cluster brings its own workers. Drop --workers or --scheduler.")
        cluster = Cluster(scheduler)
        try:
            yield cluster
        finally:
            cluster.close()
        return
    accelerated = jax.default_backend() != "cpu" and not ENGINES[config.sim].on_host
    small = not ENGINES[config.sim].has_body and config.trials <= SMALL_LIPM_JOB
    if workers is None and (accelerated or small or len(devices(config.sim)) > 1):
        workers = 0
    elif workers and accelerated:
        raise InputError("Workers use only the CPU. Drop --workers, or set JAX_PLATFORMS=cpu.")
    if workers == 0:
        yield InProcess()
        return
    batches = -(-config.trials // (batch or ENGINES[config.sim].cpu_lanes))
    pool = shared_pool(workers and min(workers, len(cores())), batches)
    pool.start(batches, walk_chunk.__module__)
    try:
        yield pool
    finally:
        pool.call_off()
