"""How fast this process's devices walk batches of several sizes."""

import time
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

from bipedjax.engines import ENGINES
from bipedjax.errors import is_out_of_memory
from bipedjax.runtime.progress import Observer
from bipedjax.study.batch import Job, batch_size, compile_job, walk_chunk
from bipedjax.study.sizing import LEAST_BATCH, Sizing, device_memory


class Throughput(NamedTuple):
    batch: int
    compile_s: float
    walk_s: float  # with drawing the trials, solving their routes and fetching their records
    steps: int  # of all trials; each counts only while it runs


def usual_batches(job: Job) -> list[int]:
    """Around a CPU's own size, or from an accelerator's least to the most that a run would take."""
    most = batch_size(replace(job, sizing=Sizing(trials=2**30)))
    if device_memory() is None or ENGINES[job.config.sim].on_host:
        return sorted({max(1, most // 4), most, 4 * most})
    return [size for power in range(6) if (size := LEAST_BATCH * 4**power) < most] + [most]


def measure_throughput(
    job: Job, batches: Sequence[int], observer: Observer
) -> Iterator[Throughput]:
    """One batch of each size, smallest first, until one does not fit in memory."""
    for size in sorted(set(batches)):
        sized, began = replace(job, sizing=Sizing(asked=size)), time.perf_counter()
        try:
            with observer.stage(f"Compiling for {size:,}"):
                batch = compile_job(sized, lambda done: None)
            compiled = time.perf_counter()
            with observer.stage(f"Walking {batch:,}", batch) as advance:
                steps = int(walk_chunk(sized, 0, batch, advance)["steps"].sum())
                walk_s = time.perf_counter() - compiled
        except Exception as error:
            if not is_out_of_memory(error) or size == min(batches):
                raise
            observer.notice(f"A batch of {size:,} does not fit in memory.")
            return
        yield Throughput(batch, compiled - began, walk_s, steps)
