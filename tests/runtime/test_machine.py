"""How many workers a machine gets, on made-up machines."""

import tempfile
from types import SimpleNamespace

import pytest

from bipedjax.config import Config
from bipedjax.runtime import machine, pool
from bipedjax.study import runner

GB = 10**9


@pytest.fixture
def host(tmp_path, monkeypatch):
    """64 cores and 256 GB, within the cgroups that the test describes."""
    monkeypatch.setattr(machine, "cores", lambda: list(range(64)))
    monkeypatch.setattr(runner, "cores", machine.cores)
    memory = SimpleNamespace(available=256 * GB)
    monkeypatch.setattr(machine.psutil, "virtual_memory", lambda: memory)
    monkeypatch.setattr(machine, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(machine, "_CGROUPS", tmp_path)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.setattr(pool, "_shared", pool.Pool(1))
    monkeypatch.setattr(pool.Pool, "start", lambda *_: None)

    def describe(files, available=256):
        memory.available = available * GB
        for name, content in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{content}\n")

    return describe


def workers(asked=None, trials=4096):
    """The size of a run's pool, and what its user is told."""
    notices = []
    with runner.open_executor(Config(sim="mjx", trials=trials), asked, None) as executor:
        runner.Runner(executor, SimpleNamespace(notice=notices.append))
        return executor.size, notices


V2 = {"membership": "0::/job/step"}
V1 = {"membership": "4:memory:/docker/abc\n2:cpu,cpuacct:/docker/abc\n0::/"}


@pytest.mark.parametrize(
    ("files", "expected"),
    [
        ({}, 64),
        (V2 | {"job/step/cpu.max": "max 100000", "job/step/memory.max": "max"}, 64),
        (V2 | {"job/step/cpu.max": "800000 100000", "job/cpu.max": "250000 100000"}, 3),
        (V1 | {"cpu/cpu.cfs_quota_us": -1, "cpu/cpu.cfs_period_us": 100000}, 64),
        (V1 | {"cpu/cpu.cfs_quota_us": 50000, "cpu/cpu.cfs_period_us": 100000}, 1),
    ],
)
def test_workers_follow_the_tightest_cpu_quota(host, files, expected):
    host(files)
    assert workers() == (expected, [])


@pytest.mark.parametrize(
    "files",
    [
        V2
        | {"job/memory.max": 8 * GB, "job/memory.current": 5 * GB}
        | {"job/memory.stat": f"anon 1\ninactive_file {4 * GB}"},
        V1 | {"memory/memory.limit_in_bytes": 8 * GB, "memory/memory.usage_in_bytes": GB},
    ],
)
def test_workers_and_one_compilation_fit_in_a_cgroups_memory(host, files):
    host(files)
    size, [notice] = workers()
    spare = 7 * GB - machine.COMPILE_MEMORY - size * machine.WORKER_MEMORY
    assert 0 <= spare < machine.WORKER_MEMORY
    assert f"{size} of 64 cores" in notice and "7.0 GB" in notice


def test_a_full_machine_gets_one_worker_unless_more_are_asked_for(host):
    host({}, available=1)
    assert workers()[0] == 1
    assert workers(trials=1) == (1, [])
    assert workers(asked=5) == (5, [])


def test_running_workers_are_not_charged_for_their_memory_twice(host):
    host({}, available=17)
    first = machine.workers_that_fit()
    host({}, available=17 - first * machine.WORKER_MEMORY / GB)
    assert machine.workers_that_fit(running=first) == first > 1


@pytest.mark.skipif(not hasattr(machine.os, "sched_setaffinity"), reason="pinning needs Linux")
def test_claims_never_share_a_core_and_a_released_one_is_claimed_again(host):
    claims = [machine.claim_core() for _ in range(64)]
    assert [core for core, _ in claims] == list(range(64))
    assert machine.claim_core() is None
    claims[17][1].release()
    assert machine.claim_core()[0] == 17
