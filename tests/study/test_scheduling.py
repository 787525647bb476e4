"""Who walks which trials. The workers here are make-believe, and so is their clock."""

from collections import Counter

import numpy as np
import pytest

import bipedjax as bj
from bipedjax.engines import ENGINES
from bipedjax.runtime.chunks import Chunks
from bipedjax.runtime.cluster import Cluster, WorkerLostError
from bipedjax.runtime.devices import HOST, Hardware
from bipedjax.runtime.pool import InProcess, Pool
from bipedjax.study import batch, runner, scheduling
from bipedjax.study.sizing import Footprint, choose_batch_size

GPUS, CPUS = ([f"{kind}{index}" for index in range(4)] for kind in ("gpu", "cpu"))
MEMORY = {"gpu": 2**36, "old": 2**28, "duo": 2**36}  # bytes of each device, by a name's start
CPU_LANES = 8


class FakeCluster(Cluster):
    """A worker is named for its kind, and takes one tick for each order."""

    def __init__(self, workers, present=lambda name, tick: True, fits=None, elastic=False):
        self.workers, self.present, self.elastic = workers, present, elastic
        self.fits, self.tick = fits or {}, 0
        self.compiled, self.walked = [], []  # (worker, lanes), and (worker, lanes, trials)

    def dispatch(self, plan):
        held = []
        while True:
            threads = {name: 1 for name in self.workers if self.present(name, self.tick)}
            lost = [order for order in held if order.worker not in threads]
            held = [order for order in held if order.worker in threads]
            yield from ((order, WorkerLostError()) for order in lost)
            if not (held := held + list(plan(threads))):
                return
            self.tick += 1
            for name in threads:
                if order := next((order for order in held if order.worker == name), None):
                    held = [other for other in held if other is not order]
                    yield order, self.run(name, order.task[0], *order.task[1])

    def run(self, name, function, job, *ends):
        kind, sizing = name[:3], job.sizing
        hardware, lanes = HOST, min(sizing.asked or CPU_LANES, sizing.most or 2**20)
        if kind in MEMORY:
            hardware, engine = Hardware("gpu", kind, 1 + (kind == "duo")), ENGINES[job.config.sim]
            lanes = choose_batch_size(engine, sizing, Footprint(), MEMORY[kind], hardware.devices)
        if function is scheduling.probe:
            return scheduling.Capacity(hardware, lanes, self.elastic)
        if lanes > self.fits.get(kind, lanes):
            return MemoryError()
        if function is batch.compile_job:
            self.compiled.append((name, lanes))
            return lanes
        self.walked.append((name, lanes, len(range(*ends))))
        return {"index": np.arange(*ends)}

    def shares(self):
        return sum((Counter({name: trials}) for name, _, trials in self.walked), Counter())


@pytest.fixture
def walk(tmp_path):
    """Checks that each trial is stored once, and returns the runner and its notices."""

    def walk(executor, trials, saved=(), size=None, sim="mjx"):
        chunks, observer, notices = Chunks(tmp_path), bj.Observer(), []
        observer.notice = notices.append
        for span in saved:
            chunks.save(span, {"index": np.array(span)})
        job = batch.Job(bj.Config(sim=sim, trials=trials), None, None, None, 0, 0)
        walker = runner.Runner(executor, observer, size)
        walker.walk(job, trials, chunks, "Walking", lambda arrays: arrays)
        assert chunks.column("index").tolist() == list(range(trials))
        return walker, notices

    return walk


def test_four_gpus_each_walk_a_quarter_in_one_batch_and_the_cpus_compile_nothing(walk):
    walker, _ = walk(cluster := FakeCluster(CPUS + GPUS), 4096)
    assert cluster.walked == [(name, 1024, 1024) for name in GPUS]
    assert cluster.compiled == [(name, 1024) for name in GPUS] and walker.batch_size == 1024


def test_rounding_a_batch_up_leaves_no_gpu_without_a_share(walk):
    walk(cluster := FakeCluster([f"gpu{index}" for index in range(8)]), 520)
    assert list(cluster.shares().values()) == [65] * 8


def test_a_small_stage_compiles_on_one_gpu(walk):
    walk(cluster := FakeCluster(GPUS), 32)
    assert cluster.compiled == [("gpu0", 64)] and cluster.shares() == {"gpu0": 32}


def test_a_worker_with_two_gpus_takes_two_shares(walk):
    walk(cluster := FakeCluster(["gpu0", "duo0"]), 3072)
    assert cluster.shares() == {"gpu0": 1024, "duo0": 2048}


def test_each_kind_of_worker_gets_chunks_of_its_own_batch(walk):
    walk(cluster := FakeCluster(["cpu0", "old0", "gpu0"]), 40_000)
    largest = {name: trials for name, _, trials in sorted(cluster.walked)}
    assert largest["cpu0"] == CPU_LANES < largest["old0"] <= 256 and largest["gpu0"] > 4096
    assert all(trials <= lanes for _, lanes, trials in cluster.walked)


def test_a_gpu_is_one_more_cpu_to_the_c_engine(walk):
    walk(cluster := FakeCluster(["cpu0", "gpu0"]), 32, size=16, sim="mujoco")
    assert cluster.shares() == {"cpu0": 16, "gpu0": 16}


def test_a_resumed_run_shares_out_only_what_is_missing(walk):
    walk(cluster := FakeCluster(GPUS), 4096, saved=[range(1024), range(2048, 4096)])
    assert cluster.walked == [(name, 256, 256) for name in GPUS]


def test_a_lost_gpus_trials_reach_the_cpus_in_chunks_of_their_size(walk):
    cluster = FakeCluster(["gpu0", *CPUS], lambda name, tick: name != "gpu0" or tick < 3)
    run = cluster.run
    cluster.run = lambda name, *task: (
        WorkerLostError() if name == "gpu0" and task[0] is batch.walk_chunk else run(name, *task)
    )
    walk(cluster, 256)
    assert cluster.compiled == [("gpu0", 256)] and cluster.shares() == dict.fromkeys(CPUS, 64)
    assert {trials for *_, trials in cluster.walked} == {CPU_LANES}


def test_the_chunks_that_lost_workers_held_are_walked_by_another(walk):
    walk(cluster := FakeCluster(CPUS, lambda name, tick: name == "cpu3" or tick < 4), 200)
    assert cluster.shares()["cpu3"] == 200 - 3 * 2 * CPU_LANES


def test_gpus_that_join_late_share_what_is_left(walk):
    walk(cluster := FakeCluster(CPUS + GPUS, lambda name, tick: name in CPUS or tick > 4), 4096)
    assert all(cluster.shares()[name] > 0 for name in CPUS)
    assert all(900 < cluster.shares()[name] < 1024 for name in GPUS)


@pytest.mark.parametrize(
    ("fits", "halvings", "expected"),
    [({"old": 100}, 2, {"old": 64, "cpu": 8}), ({"cpu": 4}, 1, {"old": 256, "cpu": 4})],
)
def test_only_the_kind_that_runs_out_of_memory_halves_its_batch(walk, fits, halvings, expected):
    _, notices = walk(cluster := FakeCluster(["old0", "old1", "cpu0", "cpu1"], fits=fits), 2048)
    assert {(name[:3], lanes) for name, lanes, _ in cluster.walked} == set(expected.items())
    assert len(notices) == halvings


def test_a_late_worker_that_runs_out_of_memory_gives_its_chunks_back(walk):
    cluster = FakeCluster(["cpu0", "gpu0"], lambda name, tick: name == "cpu0" or tick > 3)
    cluster.fits = {"gpu": 300}
    _, notices = walk(cluster, 1024)
    assert len(notices) == 2 and cluster.shares()["gpu0"] > 800


def test_memory_that_never_suffices_ends_the_run(walk):
    with pytest.raises(MemoryError):
        walk(FakeCluster(GPUS, fits={"gpu": 0}), 4096)


def test_another_error_ends_the_run_at_once(walk):
    cluster = FakeCluster(GPUS)
    run = cluster.run
    cluster.run = lambda name, *task: KeyError() if len(task) > 2 else run(name, *task)
    with pytest.raises(KeyError):
        walk(cluster, 4096)


def test_elastic_cpus_of_a_cluster_split_one_batch(walk):
    walk(cluster := FakeCluster(CPUS, elastic=True), 64, size=64)
    assert cluster.shares() == dict.fromkeys(CPUS, 16)


@pytest.mark.parametrize(
    ("elastic", "workers", "trials", "saved", "expected"),
    [
        (True, 2, 8, 0, [8]),
        (True, 2, 32, 0, [16, 16]),
        (True, 8, 32, 0, [16, 16]),
        (True, 2, 100, 0, [64, 36]),
        (True, 4, 100, 0, [32, 32, 32, 4]),
        (True, 2, 192, 0, [48] * 4),
        (True, 2, 640, 0, [64] * 10),
        (True, 2, 128, 64, [32, 32]),
        (True, 1, 80, 0, [64, 16]),
        (False, 2, 32, 0, [32]),
    ],
)
def test_elastic_batches_are_split_evenly_over_a_pool(
    walk, monkeypatch, elastic, workers, trials, saved, expected
):
    def walk_chunk(job, first, stop, report):
        sizes.append(stop - first)
        return {"index": np.arange(first, stop)}

    pool, sizes, compiled = InProcess(), [], []
    pool.size = workers
    monkeypatch.setattr(runner, "elastic", lambda _: elastic)
    monkeypatch.setattr(runner, "batch_size", lambda _: 64)
    monkeypatch.setattr(runner, "compile_job", lambda *_: compiled.append(1) or 64)
    monkeypatch.setattr(runner, "walk_chunk", walk_chunk)
    walk(pool, trials, [range(saved)] if saved else [])
    assert sizes == expected and len(compiled) == min(workers, len(expected))


def test_a_pool_starts_a_worker_for_each_part_of_a_wide_batch(monkeypatch):
    started = []
    monkeypatch.setitem(ENGINES, "mjx", ENGINES["mjx"]._replace(cpu_lanes=64))
    monkeypatch.setattr(runner, "shared_pool", lambda *_: Pool(4))
    monkeypatch.setattr(Pool, "start", lambda _, count, module: started.append(count))
    with runner.open_executor(bj.Config(sim="mjx", trials=32), None, None):
        assert started == [2]
