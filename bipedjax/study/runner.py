"""Split a job's trials into chunks, and run those that are not yet on disk."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

import jax

from bipedjax.config import Config
from bipedjax.engines import ENGINES
from bipedjax.errors import InputError
from bipedjax.runtime.arrays import Arrays
from bipedjax.runtime.chunks import Chunks
from bipedjax.runtime.cluster import Cluster
from bipedjax.runtime.devices import DeviceReport, describe_device
from bipedjax.runtime.machine import cores
from bipedjax.runtime.pool import Executor, InProcess, shared_pool
from bipedjax.runtime.progress import Observer
from bipedjax.study.batch import Job, compile_job, walk_chunk
from bipedjax.study.plants import batch_lanes, devices

SMALL_LIPM_JOB = 256  # trials; these finish before a worker has started
LIPM_CHUNK = 512  # trials at most, on a CPU: a few seconds of work, and some 15 MB


@dataclass
class Runner:
    executor: Executor
    observer: Observer
    compile_s: float = 0.0  # includes starting the workers
    _compiled: int = field(default=0, init=False)  # workers that are ready
    _lanes: int = field(default=0, init=False)  # of their batches; a cluster's devices may differ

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
        """Fill `chunks` with trials 0 up to `trials`. Returns the seconds spent walking."""
        chunks.discard_damaged()
        size = chunk_size(job.config, trials, self._lanes or batch_lanes(job.config))
        self.compile(job, len(chunks.missing(trials, size)))
        spans = chunks.missing(trials, chunk_size(job.config, trials, self._lanes or 1))
        saved = trials - sum(map(len, spans))
        if saved:
            self.observer.notice(f"Resuming: {saved:,} of {trials:,} trials were already done.")
        began, partly = time.perf_counter(), {}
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
        return time.perf_counter() - began

    def compile(self, job: Job, tasks: int) -> None:
        """Make ready as many workers as `tasks` chunks can use."""
        wanted = min(tasks, self.executor.size)
        if wanted <= self._compiled:
            return
        began = time.perf_counter()
        with self.observer.stage("Compiling"):
            ready = self.executor.map([(compile_job, (job,))] * wanted, lambda *news: None)
            self._lanes = max(lanes for _, lanes in ready)
        self._compiled = wanted
        self.compile_s += time.perf_counter() - began


def chunk_size(config: Config, trials: int, lanes: int) -> int:
    """Whole batches: one for Digit, and for many pendulums several, to keep the files few."""
    if ENGINES[config.sim].has_body:
        return lanes
    return lanes * max(1, min(LIPM_CHUNK // lanes, trials // (32 * lanes)))


@contextmanager
def open_executor(config: Config, workers: int | None, scheduler: str | None) -> Iterator[Executor]:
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
    if workers is None and (accelerated or small or len(devices(config)) > 1):
        workers = 0
    elif workers and accelerated:
        raise InputError("Workers use only the CPU. Drop --workers, or set JAX_PLATFORMS=cpu.")
    if workers == 0:
        yield InProcess()
        return
    batches = -(-config.trials // batch_lanes(config))
    pool = shared_pool(workers and min(workers, len(cores())), batches)
    pool.start(batches, walk_chunk.__module__)
    yield pool
