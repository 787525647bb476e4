import os
import subprocess
import sys
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pytest

import bipedjax as bj
from bipedjax.engines import ENGINES

# Prints the trials on each device, for the walk's state after each compiled segment.
SHARDED = """
import jax, bipedjax as bj
from bipedjax.sim import driver

def spy(*arguments):
    for stage in compiled(*arguments):
        for leaf in jax.tree.leaves(stage[1]):
            print(*(len(shard.data) for shard in leaf.addressable_shards))
        yield stage

compiled, driver._compiled = driver._compiled, spy
bj.run(bj.load_config("config.toml"), "out")
"""


def test_a_cluster_that_loses_a_worker_walks_every_trial_once(small, small_run, tmp_path):
    distributed = pytest.importorskip("distributed")
    local = {"host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(
            n_workers=0, scheduler_kwargs={"dashboard": False}, **local
        ) as hub,
        distributed.Client(hub, set_as_default=False) as client,
    ):
        command = [sys.executable, "-m", "distributed.cli.dask_worker", hub.scheduler_address]
        command += ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--no-dashboard"]
        command += ["--nthreads", "1", "--no-nanny", "--local-directory", str(tmp_path)]
        workers = [subprocess.Popen(command, stderr=subprocess.DEVNULL) for _ in range(2)]
        killed_at = []

        class Killer(bj.Observer):
            @contextmanager
            def stage(self, name, total=None):
                def advance(done):
                    if name == "Walking" and not killed_at:
                        workers[0].kill()
                        killed_at.append(done)

                yield advance

        try:
            client.wait_for_workers(2, timeout=60)
            config = replace(small, trials=400)
            result = bj.run(config, scheduler=hub.scheduler_address, batch=64, observer=Killer())
        finally:
            for worker in workers:
                worker.kill()
                worker.wait()
    assert 0 < killed_at[0] < 400
    assert result.records["index"].tolist() == list(range(400))
    expected = small_run.records["footholds"]
    assert np.array_equal(result.records["footholds"][:70, : expected.shape[1]], expected, True)


@pytest.mark.slow
@pytest.mark.long
def test_two_devices_share_a_batch_and_agree_with_one(small, small_run, tmp_path):
    bj.save_config(small, tmp_path / "config.toml")
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"}
    printed = subprocess.check_output(
        [sys.executable, "-c", SHARDED], cwd=tmp_path, env=environment
    )
    assert set(printed.decode().splitlines()) == {"{0} {0}".format(ENGINES["lipm"].cpu_lanes)}
    sharded = bj.load_result(tmp_path / "out")
    assert np.array_equal(sharded.records["ending"], small_run.records["ending"])
    early = (result.records["footholds"][:, :12] for result in (sharded, small_run))
    np.testing.assert_allclose(*early, atol=1e-3)
