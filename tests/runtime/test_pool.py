import os
import subprocess
import sys
import time
from contextlib import suppress

import psutil
import pytest

from bipedjax.errors import InputError
from bipedjax.runtime.pool import Pool, cores

TASKS = """
import os, time
from bipedjax.errors import InputError

def whereabouts(report):
    print("a stray print")
    report("halfway")
    return os.getpid(), os.sched_getaffinity(0)

def refuse(report):
    raise InputError("bad input")

def crash(report):
    os._exit(3)

def linger(report):
    report(os.getpid())
    time.sleep(60)
"""
pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="pinning needs Linux")


@pytest.fixture
def tasks(tmp_path, monkeypatch):
    (tmp_path / "pool_tasks.py").write_text(TASKS)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    return __import__("pool_tasks")


@pytest.fixture
def pool():
    pool = Pool(len(cores()[:2]))
    yield pool
    pool.close()


def test_each_worker_keeps_its_own_core_from_run_to_run(pool, tasks):
    news = []
    work = [(tasks.whereabouts, ())] * pool.size
    first, second = (dict(pool.map(work, lambda *item: news.append(item))) for _ in range(2))
    assert first == second
    assert [first[slot][1] for slot in range(pool.size)] == [{core} for core in cores()[:2]]
    assert news.count((0, "halfway")) == 2


def test_failures_reach_the_caller_and_the_pool_recovers(pool, tasks):
    with pytest.raises(InputError, match="bad input"):
        list(pool.map([(tasks.refuse, ())], print))
    with pytest.raises(ChildProcessError, match="status 3"):
        list(pool.map([(tasks.crash, ())], print))
    assert dict(pool.map([(tasks.whereabouts, ())], print))[0][0] != os.getpid()


def test_a_busy_worker_dies_with_its_parent(tasks):
    script = (
        "import pool_tasks; from bipedjax.runtime.pool import Pool\n"
        "list(Pool(1).map([(pool_tasks.linger, ())], lambda _, pid: print(pid, flush=True)))"
    )
    with subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE) as parent:
        worker = psutil.Process(int(parent.stdout.readline()))
        parent.kill()
    deadline = time.monotonic() + 20
    with suppress(psutil.NoSuchProcess):
        while worker.status() != psutil.STATUS_ZOMBIE:
            assert time.monotonic() < deadline
            time.sleep(0.05)
