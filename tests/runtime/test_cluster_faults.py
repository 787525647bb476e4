"""A cluster that is empty, mismatched or lost. Its workers are threads here, and walk nothing."""

import re
import subprocess
import sys
import time
from contextlib import closing
from pathlib import Path
from types import SimpleNamespace

import pytest

from bipedjax.errors import InputError
from bipedjax.runtime import cluster
from bipedjax.runtime.devices import describe_device

distributed = pytest.importorskip("distributed")
TASK = ("{}".format, ("done",))  # ignores the `report` that follows its argument
GONE = "tcp://127.0.0.1:0"  # no worker has this address
MANUAL = (Path(__file__).parents[2] / "docs/guides/scale.md").read_text("utf-8")
SCHEDULER = """
import asyncio, distributed

async def serve():
    local = {"host": "127.0.0.1", "port": 0, "dashboard_address": "127.0.0.1:0"}
    async with distributed.Scheduler(dashboard=False, **local) as scheduler:
        print(scheduler.address, flush=True)
        await scheduler.finished()

asyncio.run(serve())
"""


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    monkeypatch.setattr(cluster, "LOOK_EVERY", 0.05)
    monkeypatch.setattr(cluster, "CONNECT_TIMEOUT", 3)
    monkeypatch.setattr(cluster.os, "environ", cluster.os.environ.copy())


@pytest.fixture
def hub(tmp_path):
    with distributed.LocalCluster(
        n_workers=0,
        threads_per_worker=1,
        processes=False,
        protocol="tcp://",
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        worker_dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
        local_directory=tmp_path,
        memory_limit=0,
    ) as hub:
        yield hub


def connect(address, notice):
    executor = cluster.Cluster(address)
    executor.report_to(SimpleNamespace(notice=notice))
    return closing(executor)


def run(dask, tasks):
    """Their results, from the first worker that is present."""
    waiting = enumerate(tasks)

    def plan(threads):
        return (cluster.Order(next(iter(threads), GONE), task, label) for label, task in waiting)

    found = {order.label: outcome for order, outcome in dask.dispatch(plan)}
    for outcome in found.values():
        if isinstance(outcome, InputError):
            raise outcome
    return found


def test_an_empty_cluster_says_so_and_works_once_a_worker_joins(hub):
    notices = []
    with connect(hub.scheduler_address, lambda text: (notices.append(text), hub.scale(1))) as dask:
        assert run(dask, [TASK] * 5) == dict.fromkeys(range(5), "done")
        assert describe_device(dask, remote=True).summary["processes"] == 1
    assert len(notices) == 1 and f"dask worker {hub.scheduler_address}" in notices[0]


def test_a_cluster_that_loses_its_last_worker_gives_up_in_the_end(hub, monkeypatch):
    def tasks():
        hub.scale(0)
        while hub.scheduler.workers:
            time.sleep(0.01)
        monkeypatch.setattr(cluster, "WORKER_TIMEOUT", 0.1)
        yield TASK

    hub.scale(1)
    with (
        connect(hub.scheduler_address, print) as dask,
        pytest.raises(ConnectionError, match="had no worker"),
    ):
        run(dask, tasks())


def whereabouts(report):
    return distributed.get_worker().address


def test_an_order_runs_on_its_worker_and_only_a_walk_counts_as_hardware(hub):
    hub.scale(2)
    hub.wait_for_workers(2)
    first, second = hub.scheduler.workers
    task = (distributed.get_worker, ())  # takes no `report`, and so fails
    orders = [cluster.Order(second, (whereabouts, ()), label) for label in range(4)]
    orders += [cluster.Order(first, (whereabouts, ()), 4, False), cluster.Order(first, task, 5)]
    waiting = iter(orders)
    with connect(hub.scheduler_address, print) as dask:
        found = {order.label: outcome for order, outcome in dask.dispatch(lambda _: waiting)}
        assert len(dask.hardware()) == 1
    assert isinstance(found.pop(5), TypeError)
    assert found == dict.fromkeys(range(4), second) | {4: first}


@pytest.mark.parametrize("fate", ["closed", "paused"])
def test_an_order_comes_back_from_a_worker_that_will_never_run_it(hub, fate):
    def plan(threads):
        if not ordered:
            if fate == "closed":
                hub.sync(worker.close)
            else:
                hub.loop.add_callback(setattr, worker, "status", distributed.Status.paused)
            while len(hub.scheduler.running) > 1:
                time.sleep(0.01)
            ordered.append(worker.address)
            yield cluster.Order(worker.address, TASK, "chunk")
        elif outcomes and len(ordered) == 1:
            ordered.extend(threads)
            yield cluster.Order(ordered[-1], TASK, "chunk")

    # A worker's own watch on its memory would wake it again.
    with distributed.worker.dask.config.set({"distributed.worker.memory.pause": False}):
        hub.scale(2)
        hub.wait_for_workers(2)
    (worker, other), outcomes, ordered = hub.workers.values(), [], []
    with connect(hub.scheduler_address, print) as dask:
        outcomes.extend(outcome for _, outcome in dask.dispatch(plan))
    assert isinstance(outcomes[0], cluster.WorkerLostError) and outcomes[1:] == ["done"]
    assert ordered == [worker.address, other.address]


def test_an_order_that_outlives_several_workers_is_blamed(hub):
    hub.scale(1)
    order, outcomes = cluster.Order(GONE, TASK, "chunk"), []
    due = [order]
    with (
        connect(hub.scheduler_address, print) as dask,
        pytest.raises(ChildProcessError, match="killed several"),
    ):
        for _, outcome in dask.dispatch(lambda _: [due.pop()] if due else []):
            outcomes.append(outcome)
            due.append(order)
    assert len(outcomes) == cluster.MOST_DEATHS


@pytest.mark.parametrize("package", ["jax", "mujoco"])
def test_a_worker_with_another_version_is_refused(hub, monkeypatch, package):
    ours = cluster.versions()
    answers = [ours | {package: "0.1"}]  # the client asks first, and then the worker
    monkeypatch.setattr(cluster, "versions", lambda: answers.pop() if answers else ours)
    hub.scale(1)
    with connect(hub.scheduler_address, print) as dask, pytest.raises(InputError) as refusal:
        run(dask, [TASK])
    assert f"has {package} {ours[package]}, and this machine has 0.1" in str(refusal.value)


def test_a_worker_with_less_memory_than_the_manual_gives_is_warned_of(hub):
    commands = re.findall(r"^.*dask worker ADDRESS.*$", MANUAL, re.M)
    [limit] = {re.search(r"--memory-limit (\S+)", command)[1] for command in commands}
    # These workers share the tests' process, and must not pause for its size.
    with distributed.worker.dask.config.set({"distributed.worker.memory.pause": False}):
        for count, (memory, warned) in enumerate([(limit, 0), ("2GB", 1)], 1):
            hub.new_spec = hub.new_spec | {
                "options": hub.new_spec["options"] | {"memory_limit": memory}
            }
            hub.scale(count)
            hub.wait_for_workers(count)
            notices = []
            with connect(hub.scheduler_address, notices.append) as dask:
                run(dask, [TASK])
            assert sum("limited to 2.0 GB" in text for text in notices) == len(notices) == warned


@pytest.mark.parametrize("under_way", [False, True])
def test_a_lost_scheduler_is_one_short_error(caplog, monkeypatch, under_way):
    def tasks():
        yield TASK
        scheduler.kill()

    if under_way:  # as if a worker had the task
        monkeypatch.setattr(cluster.Cluster, "_await_workers", lambda _: None)
    command = [sys.executable, "-c", SCHEDULER]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as scheduler:
        try:
            address = scheduler.stdout.readline().decode().strip()
            cluster.logging.getLogger("distributed").addHandler(caplog.handler)
            with (
                connect(address, lambda _: scheduler.kill()) as dask,
                pytest.raises(ConnectionError, match=r"Lost the dask scheduler .* resumes"),
            ):
                run(dask, tasks())
        finally:
            cluster.logging.getLogger("distributed").removeHandler(caplog.handler)
            scheduler.kill()
    assert "Traceback" not in caplog.text
