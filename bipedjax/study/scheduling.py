"""How many trials go in a chunk, and which of a cluster's workers walks it."""

import math
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

from bipedjax.config import Config
from bipedjax.engines import ENGINES
from bipedjax.errors import is_out_of_memory
from bipedjax.runtime.cluster import Order, WorkerLostError
from bipedjax.runtime.devices import Hardware, local_hardware
from bipedjax.study.batch import Job, Report, batch_size, compile_job, elastic, walk_chunk
from bipedjax.study.sizing import LEAST_BATCH, smallest_batch

LIPM_CHUNK = 512  # trials at most, on a CPU: a few seconds of work, and some 15 MB
VECTOR = 16  # trials that an elastic batch walks for the price of one


def chunk_size(config: Config, trials: int, batch: int) -> int:
    """Whole batches: one for Digit, and for many pendulums several, to keep the files few."""
    if ENGINES[config.sim].has_body:
        return batch
    return batch * max(1, min(LIPM_CHUNK // batch, trials // (32 * batch)))


def even_size(share: float, most: int, multiple: int = 1) -> int:
    """The size that takes a worker's `share` of trials in as few equal chunks as `most` allows."""
    each = share / math.ceil(share / most)
    return min(most, multiple * math.ceil(each / multiple))


def out_of_memory_notice(tried: int) -> str:
    return (
        f"Out of memory with {tried:,} trials in a batch. Trying {tried // 2:,}; "
        "--batch sets the size."
    )


class Capacity(NamedTuple):
    """What a worker would make of a job if it had it all to itself."""

    hardware: Hardware
    batch: int
    elastic: bool


def probe(job: Job, report: Report) -> Capacity:
    return Capacity(local_hardware(), batch_size(job), elastic(job))


class Portion(NamedTuple):
    accelerated: bool
    batch: int  # trials in one
    trials: int  # in a chunk


class Schedule:
    """Deals one stage's missing trials to a cluster's workers, in chunks of each one's own size.

    Accelerators divide the trials evenly and are served first. CPUs take what they have not yet
    reached. `probes`, `compiles` and `walks` are plans for `Cluster.dispatch`, and every order's
    outcome must go to `settle`.
    """

    def __init__(
        self, job: Job, gaps: list[range], most: dict[Hardware, int], notice: Callable[[str], None]
    ) -> None:
        """`most` has the batch size left to each kind of worker that has run out of memory."""
        self.job, self.gaps, self.most, self.notice = job, gaps, most, notice
        self.batch = 0  # the largest that has been walked
        self._capacities: dict[str, Capacity] = {}
        self._portions: dict[str, Portion] = {}
        self._busy = Counter[str | None]()  # orders that each worker holds

    @property
    def left(self) -> int:
        """Trials that no worker has or has had."""
        return sum(map(len, self.gaps))

    def probes(self, threads: dict[str, int]) -> Iterator[Order]:
        for worker in threads:
            if self.left and worker not in self._capacities and not self._busy[worker]:
                self._busy[worker] += 1
                yield Order(worker, (probe, (self.job,)), "probe", walks=False)

    def compiles(self, threads: dict[str, int], done: set[tuple[str, int]]) -> Iterator[Order]:
        """For the workers that will get a chunk, unless `done` has them with their batch size."""
        left = self.left
        for worker, portion in self._serving_order(threads):
            if left > 0 and not self._busy[worker] and (worker, portion.batch) not in done:
                done.add((worker, portion.batch))
                yield self._order(worker, compile_job, f"compile on {worker}")
            left -= portion.trials

    def walks(self, threads: dict[str, int]) -> Iterator[Order]:
        """Each order's label is its trials. A worker that joins late is probed first."""
        yield from self.probes(threads)
        portions = self._serving_order(threads)
        slots = {name: 1 if each.accelerated else threads[name] for name, each in portions}
        one_round = sum(slots[name] * each.trials for name, each in portions)
        # A chunk in reserve hides the network's delay, but the last ones wait for a free worker.
        for depth, needed in ((1, 1), (2, one_round)):
            for worker, portion in portions:
                while self._busy[worker] < depth * slots[worker] and self.left >= needed:
                    span = self._take(portion)
                    yield self._order(worker, walk_chunk, span, span.start, span.stop)

    def settle(self, order: Order, outcome: Any) -> bool:
        """Whether `outcome` is a chunk's records. Trials that were not walked are dealt again."""
        assert order.worker is not None
        self._busy[order.worker] -= 1
        batch, walking = order.task[1][0].sizing.most, isinstance(order.label, range)
        if not isinstance(outcome, Exception):
            if isinstance(outcome, Capacity):
                self._capacities[order.worker] = outcome
            elif walking:
                self.batch = max(self.batch, batch)
            return walking
        if not isinstance(outcome, WorkerLostError):
            if not (order.walks and is_out_of_memory(outcome)):
                raise outcome
            self._halve(self._capacities[order.worker].hardware, batch, outcome)
        if isinstance(order.label, range):
            self._put_back(order.label)
        return False

    def _serving_order(self, threads: dict[str, int]) -> list[tuple[str, Portion]]:
        """A worker keeps its first portion, since another size would compile anew."""
        present = [worker for worker in threads if worker in self._capacities]
        for worker in present:
            if worker not in self._portions and self.left:
                self._portions[worker] = self._portion(worker, present)
        portions = [(name, self._portions[name]) for name in present if name in self._portions]
        return sorted(portions, key=lambda entry: not entry[1].accelerated)

    def _portion(self, worker: str, present: list[str]) -> Portion:
        config, sizing, own = self.job.config, self.job.sizing, self._capacities[worker]
        accelerated, devices = self._accelerated(worker), own.hardware.devices
        peers = (name for name in present if self._accelerated(name) == accelerated)
        share = self.left * devices / sum(self._capacities[name].hardware.devices for name in peers)
        batch = min(own.batch, self.most.get(own.hardware, own.batch))
        trials = chunk_size(config, sizing.trials or config.trials, batch)
        if accelerated:
            trials = even_size(max(share, LEAST_BATCH), trials)
            batch = batch if sizing.asked else min(batch, smallest_batch(trials, devices))
        elif own.elastic:
            trials = even_size(share, trials, VECTOR)
        return Portion(accelerated, batch, trials)

    def _accelerated(self, worker: str) -> bool:
        on_host = ENGINES[self.job.config.sim].on_host
        return self._capacities[worker].hardware.platform != "cpu" and not on_host

    def _order(self, worker: str, function: Callable, label: str | range, *more: int) -> Order:
        self._busy[worker] += 1
        sizing = self.job.sizing._replace(most=self._portions[worker].batch)
        return Order(worker, (function, (replace(self.job, sizing=sizing), *more)), label)

    def _take(self, portion: Portion) -> range:
        """Short gaps are left to CPUs, since an accelerator pays for a whole batch."""
        gap = (max if portion.accelerated else min)(self.gaps, key=len)
        place, rest = self.gaps.index(gap), gap[portion.trials :]
        self.gaps[place : place + 1] = [rest] if rest else []
        return gap[: portion.trials]

    def _put_back(self, span: range) -> None:
        gaps, self.gaps = sorted([*self.gaps, span], key=lambda gap: gap.start), []
        for gap in gaps:
            touches = self.gaps and self.gaps[-1].stop == gap.start
            self.gaps.append(range(self.gaps.pop().start, gap.stop) if touches else gap)

    def _halve(self, hardware: Hardware, tried: int, error: Exception) -> None:
        if tried > self.most.get(hardware, tried):  # another of its kind has failed already
            return
        if tried <= hardware.devices:
            raise error
        self.most[hardware] = max(1, tried // 2 // hardware.devices) * hardware.devices
        self.notice(out_of_memory_notice(tried))
        for worker, capacity in self._capacities.items():
            if capacity.hardware == hardware:
                self._portions.pop(worker, None)
