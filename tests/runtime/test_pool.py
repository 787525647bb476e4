import os
import subprocess
import sys
import tempfile
import time
from contextlib import closing, suppress

import psutil
import pytest

from bipedjax.errors import InputError
from bipedjax.runtime.machine import cores
from bipedjax.runtime.pool import Pool

TASKS = """
import os, time
from bipedjax.errors import InputError

def whereabouts(report):
    print("a stray print")
    report("halfway")
    return os.getpid(), os.sched_getaffinity(0)

def standard_input(report):
    return os.path.samestat(os.fstat(0), os.stat(os.devnull))

def xla_threads(report):
    import glob, jax
    jax.devices()
    return sum("XLAEigen" in open(name).read() for name in glob.glob("/proc/self/task/*/comm"))

def cores_of_threads(report):
    threads = map(int, os.listdir("/proc/self/task"))
    return [sorted(os.sched_getaffinity(thread)) for thread in threads]

def refuse(report):
    raise InputError("bad input")

def leave(path, report):
    path.touch()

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
def pool(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))  # apart from other runs' claims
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


def test_a_second_run_is_pinned_only_to_cores_that_the_first_has_left(pool, tasks, monkeypatch):
    only = cores()[0]
    monkeypatch.setattr("bipedjax.runtime.machine.cores", lambda: [only])
    with closing(Pool(1)) as second:
        pool.start(1, "os")
        second.start(1, "os")
        assert str(only) in pool.processes[0].args and "any" in second.processes[0].args
        assert dict(second.map([(tasks.whereabouts, ())], print))[0][1] == set(cores())
        pool.close()
        second.close()
        assert dict(second.map([(tasks.whereabouts, ())], print))[0][1] == {only}
        assert str(only) in second.processes[0].args


def test_a_worker_that_is_not_pinned_gives_xla_one_thread(pool, tasks, monkeypatch):
    monkeypatch.setattr("bipedjax.runtime.pool.claim_core", lambda: None)
    monkeypatch.setenv("NPROC", "2")  # XLA takes this for the number of cores
    assert dict(pool.map([(tasks.xla_threads, ())], print)) == {0: 1}


def test_tasks_do_not_arrive_on_the_standard_input_that_libraries_probe(pool, tasks):
    assert dict(pool.map([(tasks.standard_input, ())], print)) == {0: True}


def test_resizing_keeps_the_first_workers_and_replaces_the_stopped(pool, tasks):
    def workers(size):
        pool.resize(size)
        answers = dict(pool.map([(tasks.whereabouts, ())] * size, print))
        return [answers[slot][0] for slot in range(size)]

    first, second = workers(2)
    pool.resize(1)
    assert not psutil.pid_exists(second)
    kept, new = workers(2)
    assert kept == first and new != second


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


@pytest.mark.timeout(60)
def test_a_task_sent_ahead_runs_first_and_is_never_answered(pool, tasks, tmp_path):
    pool.start(1, "pool_tasks")
    for task in ((tasks.whereabouts, ()), (tasks.refuse, ()), (tasks.leave, (tmp_path / "mark",))):
        pool.send_ahead(task, 1)
    heard = []
    assert list(pool.map([(tasks.standard_input, ())], lambda *news: heard.append(news))) == [
        (0, True)
    ]
    assert (tmp_path / "mark").exists() and not heard
    pool.call_off()
    assert len(pool.processes) == 1


@pytest.mark.timeout(60)
def test_a_worker_that_was_only_sent_ahead_is_stopped(pool, tasks):
    pool.start(1, "pool_tasks")
    [process] = pool.processes
    pool.send_ahead((tasks.linger, ()), 1)
    pool.call_off()
    assert process.poll() is not None and not pool.processes


@pytest.mark.skipif(len(cores()) < 2, reason="one core is every core")
def test_a_worker_pins_only_the_thread_that_walks(pool, tasks):
    [(_, threads)] = pool.map([(tasks.cores_of_threads, ())], lambda *news: None)
    assert len(threads[0]) == 1 and threads.count(cores()) > 2
