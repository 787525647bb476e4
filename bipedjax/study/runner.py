"""Split a job's trials into chunks, and run those that are not yet on disk."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import jax

from bipedjax.config import Config
from bipedjax.engines import ENGINES
from bipedjax.errors import InputError, is_out_of_memory
from bipedjax.runtime.arrays import Arrays
from bipedjax.runtime.chunks import Chunks
from bipedjax.runtime.cluster import Cluster
from bipedjax.runtime.devices import DeviceReport, Hardware, describe_device
from bipedjax.runtime.machine import cores
from bipedjax.runtime.pool import InProcess, Local, shared_pool
from bipedjax.runtime.progress import Observer
from bipedjax.study.batch import Job, batch_size, compile_job, elastic, walk_chunk
from bipedjax.study.scheduling import VECTOR, Schedule, chunk_size, even_size, out_of_memory_notice
from bipedjax.study.sizing import Sizing, devices

SMALL_LIPM_JOB = 256  # trials; these finish before a worker has started
LARGEST_BATCH = 2**17

Finish = Callable[[Arrays], Arrays]


@dataclass
class Runner:
    executor: Local | Cluster
    observer: Observer
    batch: int | None = None  # the user's size of a batch
    compile_s: float = 0.0  # includes starting the workers
    batch_size: int = field(default=0, init=False)  # the latest; on a cluster, the largest
    _most: int | None = field(default=None, init=False)  # in a batch, since memory ran out
    # For each size, the workers that are ready, and the size that they chose.
    _ready: dict[int, tuple[int, int]] = field(default_factory=dict, init=False)
    # On a cluster: the same as `_most` for each kind of worker, and who has compiled which size.
    _most_on: dict[Hardware, int] = field(default_factory=dict, init=False)
    _compiled: set[tuple[str, int]] = field(default_factory=set, init=False)
    _begun: set[Path] = field(default_factory=set, init=False)  # folders that it has walked into

    def __post_init__(self) -> None:
        self.executor.report_to(self.observer)

    def device(self, config: Config) -> DeviceReport:
        """Where the trials walk. A cluster's devices are known once it has compiled."""
        remote = isinstance(self.executor, Cluster)
        return describe_device(self.executor, ENGINES[config.sim].on_host, remote)

    def clock(self) -> float:
        """Seconds, on a clock that stops for compiling."""
        return time.perf_counter() - self.compile_s

    def walk(self, job: Job, trials: int, chunks: Chunks, title: str, finish: Finish) -> None:
        """Fill `chunks` with trials 0 up to `trials`.

        Whenever memory runs out, what is still missing is walked in batches of half the size.
        """
        if (saved := sum(map(len, chunks.finished()))) and chunks.folder not in self._begun:
            self.observer.notice(f"Resuming: {saved:,} of {trials:,} trials were already done.")
        self._begun.add(chunks.folder)
        if isinstance(self.executor, Cluster):
            job = replace(job, sizing=Sizing(trials, self.batch))
            return self._fill_on(self.executor, job, trials, chunks, title, finish)
        while True:
            job = replace(job, sizing=Sizing(trials, self.batch, self._most))
            try:
                self._compile(self.executor, job, trials, chunks)
                return self._fill(self.executor, job, trials, chunks, title, finish)
            except Exception as error:
                tried = min(self.batch_size, self._most or self.batch_size)
                if tried <= len(devices(job.config.sim)) or not is_out_of_memory(error):
                    raise
            self._most = tried // 2
            self.observer.notice(out_of_memory_notice(tried))

    def walk_each(self, work: list[tuple[Job, Chunks, Finish]], trials: int, title: str) -> None:
        """As `walk`, for several small jobs of one kind, which share the local workers."""
        assert not isinstance(self.executor, Cluster)
        sizing = Sizing(trials, self.batch, self._most)
        parts = [
            (job, span, chunks, finish)
            for given, chunks, finish in work
            for job in [replace(given, sizing=sizing)]
            for span in chunks.missing(trials, batch_size(job))
        ]
        if not parts:
            return
        tasks = ((walk_chunk, (job, span.start, span.stop)) for job, span, *_ in parts)
        with self.observer.stage(title, len(parts)) as advance:
            for done, (position, arrays) in enumerate(self.executor.map(tasks, lambda *_: None)):
                _, span, chunks, finish = parts[position]
                chunks.save(span, finish(arrays))
                advance(done + 1)

    def _fill(
        self, local: Local, job: Job, trials: int, chunks: Chunks, title: str, finish: Finish
    ) -> None:
        spans = self._spans(local, job, trials, chunks)
        saved, partly = trials - sum(map(len, spans)), {}
        with self.observer.stage(title, trials) as advance:

            def listen(position: int, done: float) -> None:
                partly[position] = done
                advance(saved + sum(partly.values()))

            tasks = ((walk_chunk, (job, span.start, span.stop)) for span in spans)
            for position, arrays in local.map(tasks, listen):
                chunks.save(spans[position], finish(arrays))
                saved += len(spans[position])
                partly.pop(position, None)
                advance(saved + sum(partly.values()))

    def _fill_on(
        self, cluster: Cluster, job: Job, trials: int, chunks: Chunks, title: str, finish: Finish
    ) -> None:
        gaps = chunks.missing(trials, trials)
        schedule = Schedule(job, gaps, self._most_on, self.observer.notice)
        saved = trials - schedule.left
        if schedule.left:
            with self._compiling():
                for plan in (schedule.probes, partial(schedule.compiles, done=self._compiled)):
                    for order, outcome in cluster.dispatch(plan):
                        schedule.settle(order, outcome)
        with self.observer.stage(title, trials) as advance:
            while schedule.left:  # again only if the last worker left as the trials were dealt
                for order, outcome in cluster.dispatch(schedule.walks):
                    if schedule.settle(order, outcome):
                        assert isinstance(order.label, range)
                        chunks.save(order.label, finish(outcome))
                        advance(saved := saved + len(order.label))
        self.batch_size = schedule.batch or batch_size(job)

    def _compile(self, local: Local, job: Job, trials: int, chunks: Chunks) -> None:
        """Make ready as many local workers as the missing chunks can use, and learn their size."""
        size = batch_size(job)
        ready, self.batch_size = self._ready.get(size, (0, size))
        if (wanted := min(len(self._spans(local, job, trials, chunks)), local.size)) <= ready:
            return
        with self._compiling():
            chosen = local.map([(compile_job, (job,))] * wanted, lambda *news: None)
            self.batch_size = max(size for _, size in chosen)
        self._ready[size] = wanted, self.batch_size

    def _spans(self, local: Local, job: Job, trials: int, chunks: Chunks) -> list[range]:
        size = chunk_size(job.config, trials, self.batch_size)
        left = sum(map(len, chunks.missing(trials, trials)))
        if left and local.size > 1 and elastic(job):
            size = even_size(left / local.size, size, VECTOR)
        return chunks.missing(trials, size)

    @contextmanager
    def _compiling(self) -> Iterator[None]:
        began = time.perf_counter()
        try:
            with self.observer.stage("Compiling"):
                yield
        finally:
            self.compile_s += time.perf_counter() - began


def require_batch(batch: int | None) -> None:
    if batch is not None and not (isinstance(batch, int) and 1 <= batch <= LARGEST_BATCH):
        raise InputError(f"batch must be a whole number from 1 to {LARGEST_BATCH:,}, not {batch}.")


@contextmanager
def open_executor(
    config: Config, workers: int | None, scheduler: str | None, batch: int | None = None
) -> Iterator[Local | Cluster]:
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
    else:
        with open_local(config, workers, batch) as local:
            yield local


@contextmanager
def open_local(config: Config, workers: int | None, batch: int | None = None) -> Iterator[Local]:
    accelerated = jax.default_backend() != "cpu" and not ENGINES[config.sim].on_host
    small = not ENGINES[config.sim].has_body and config.trials <= SMALL_LIPM_JOB
    if workers is None and (accelerated or small or len(devices(config.sim)) > 1):
        workers = 0
    elif workers and accelerated:
        raise InputError("Workers use only the CPU. Drop --workers, or set JAX_PLATFORMS=cpu.")
    if workers == 0:
        yield InProcess()
        return
    engine = ENGINES[config.sim]
    least = min(engine.cpu_lanes, VECTOR) if engine.has_body else engine.cpu_lanes  # in a chunk
    batches = -(-config.trials // (batch or least))
    pool = shared_pool(workers and min(workers, len(cores())), batches)
    pool.start(batches, walk_chunk.__module__)
    try:
        yield pool
    finally:
        pool.call_off()
