import logging
from collections import Counter
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import bipedjax as bj
from bipedjax.cli import main
from bipedjax.engines import ENGINES
from bipedjax.navigation.setup import make_task
from bipedjax.sim.trials import make_tasks, make_trials, map_distinct
from bipedjax.study import batch, runner, sizing, throughput
from bipedjax.study.sizing import Footprint, Sizing, choose_batch_size

pytestmark = pytest.mark.timeout(240)

GB = 2**30
DIGIT, SMALL_MAP = ENGINES["mjx"], Footprint(201**2, 65**2)
FULL = "RESOURCE_EXHAUSTED: Out of memory while trying to allocate 17179869184 bytes."


@pytest.fixture
def job(small, small_run):
    return batch.make_job(small, small_run.scene, small_run.setup)


def on_gpu(trials, memory=16 * GB, footprint=SMALL_MAP, count=1, **given):
    return choose_batch_size(DIGIT, Sizing(trials, **given), footprint, memory, count)


def test_an_accelerators_batch_follows_the_trials_with_little_padding():
    assert on_gpu(8) == on_gpu(32) == 64
    for trials in (65, 100, 1000, 4096, 5000, 9000, 100_000):
        size = on_gpu(trials)
        assert -(-trials // size) * size <= 1.25 * trials
        assert size >= min(trials, 4096)
    assert on_gpu(1000, count=4) == 4 * on_gpu(250)
    assert on_gpu(10**5, memory=2 * GB) < on_gpu(10**5, memory=8 * GB) / 3
    assert on_gpu(8, asked=3000) == 3000 and on_gpu(8, asked=3000, most=1500) == 1500


def test_a_cpu_widens_only_a_long_run_of_pendulums():
    def lanes(sim, trials):
        return choose_batch_size(ENGINES[sim], Sizing(trials), SMALL_MAP, None)

    assert lanes("lipm", 8) == lanes("lipm", 4095) < lanes("lipm", 4096) == lanes("lipm", 10**6)
    assert lanes("mujoco", 8) == lanes("mujoco", 10**6)


@pytest.mark.parametrize("memory", [None, 4 * GB, 80 * GB])
def test_the_drawn_grounds_of_a_large_site_are_bounded(memory):
    nodes = 2001**2
    size = choose_batch_size(ENGINES["lipm"], Sizing(10**5), Footprint(nodes, 257**2), memory)
    assert size >= 8 and 4 * nodes * size <= (2 * GB if memory else GB / 4)


def test_a_run_sizes_its_pilot_and_its_trials_apart(small, walked, monkeypatch):
    sizes, fake = {}, runner.walk_chunk

    def walk(job, *rest):
        sizes[job.stream.name] = batch.batch_size(job)
        return fake(job, *rest)

    monkeypatch.setattr(batch, "device_memory", lambda: 16 * GB)
    monkeypatch.setattr(runner, "walk_chunk", walk)
    result = bj.run(replace(small, method="calibrated", trials=150), workers=0)
    assert sizes == {"PILOT": 64, "CALIBRATION": 64, "RUN": 160}
    assert result.summary["device"]["batch"] == 160


@pytest.mark.parametrize(("backend", "size"), [("auto", 512), ("xla", 64)])
def test_only_kernels_walk_a_short_stage_in_a_wide_batch(job, backend, size):
    assert batch.batch_size(replace(job, backend=backend, sizing=Sizing(256))) == size


def test_a_batch_shrinks_until_it_fits_and_keeps_what_it_walked(small, walked, monkeypatch):
    firsts, notices, fake, whole = [], [], runner.walk_chunk, bj.run(small)

    def compile_job(job, report):
        if batch.batch_size(job) > 128:
            raise jax.errors.JaxRuntimeError(FULL)
        return batch.batch_size(job)

    def walk(job, first, stop, report):
        firsts.append(first)
        if first and batch.batch_size(job) > 64:
            raise jax.errors.JaxRuntimeError(FULL)
        return fake(job, first, stop, report)

    monkeypatch.setattr(runner, "compile_job", compile_job)
    monkeypatch.setattr(runner, "walk_chunk", walk)
    monkeypatch.setattr(bj.Observer, "notice", lambda _, message: notices.append(message))
    result = bj.run(replace(small, trials=200), batch=256)
    assert firsts == [0, 128, 128, 192] and result.summary["device"]["batch"] == 64
    assert "Trying 128" in notices[0] and "Trying 64" in notices[1]
    assert result.records["index"].tolist() == list(range(200))
    assert np.array_equal(result.records["error"][:70], whole.records["error"])


def test_memory_that_never_suffices_ends_in_a_short_error(small, tmp_path, monkeypatch, capsys):
    def compile_job(job, report):
        raise jax.errors.JaxRuntimeError(FULL)

    monkeypatch.setattr(runner, "compile_job", compile_job)
    bj.save_config(small, tmp_path / "small.toml")
    command = ["run", "--config", str(tmp_path / "small.toml"), "--out", str(tmp_path / "out")]
    assert main(command) == 1
    assert "Trying 1;" in (said := capsys.readouterr().err) and "bipedjax: Out of memory" in said
    assert main([*command, "--batch", "0"]) == 2


@pytest.mark.slow
def test_a_run_resumes_with_another_batch_to_the_same_walks(small, small_run, tmp_path):
    def stop_after_one(job, first, *rest):
        return batch.walk_chunk(job, first, *rest) if first == 0 else 1 / 0

    with pytest.MonkeyPatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(runner, "walk_chunk", stop_after_one)
        bj.run(small, tmp_path, batch=24)
    records = bj.run(small, tmp_path).records
    for name in ("index", "ending", "steps"):
        assert np.array_equal(records[name], small_run.records[name])
    np.testing.assert_allclose(records["footholds"], small_run.records["footholds"], atol=1e-3)


def test_launches_and_host_waits_do_not_grow_with_the_trials_in_a_batch(job, tmp_path):
    def counted(trials):
        with jax.profiler.trace(tmp_path / str(trials), profiler_options=options):
            batch.walk_chunk(replace(job, steps=16), 0, trials, lambda _: None)
        [path] = (tmp_path / str(trials)).rglob("*.xplane.pb")
        planes = jax.profiler.ProfileData.from_file(str(path)).planes
        names = Counter(e.name for plane in planes for line in plane.lines for e in line.events)
        kinds = {"launches": "Executable::Execute", "waits": "np.asarray(jax.Array)"}
        return {k: sum(n for name, n in names.items() if v in name) for k, v in kinds.items()}

    job, options = replace(job, backend="xla"), jax.profiler.ProfileOptions()
    options.python_tracer_level = 0
    batch.compile_job(job, lambda _: None)
    few, many = counted(2), counted(64)
    assert few == many and min(few.values()) > 0


@pytest.mark.parametrize(("together", "passes"), [(1, 5), (3, 2), (12, 1)])
def test_equal_rows_are_computed_once_and_several_in_a_pass(together, passes):
    rows, calls = jnp.array([3.0, 1, 3, 2, 1, 7, 3, 3, 9, 2, 9, 9])[:, None], []

    def square(row):
        def call(rows):
            calls.append(rows)
            return np.square(rows)

        return jax.pure_callback(call, row, row, vmap_method="expand_dims")

    found = jax.jit(lambda rows: map_distinct(square, rows, together))(rows)
    assert np.array_equal(found, np.square(rows)) and len(calls) == passes


def test_routes_solved_together_are_those_solved_alone(small_run):
    setup = small_run.setup
    setup = replace(setup, method=replace(setup.method, route=jnp.array(True)))
    goals = np.array([(1, 1), (5, 2), (1, 1), (3, 3), (5, 2)], np.float32)
    routes = jax.jit(make_tasks, static_argnums=2)(setup, make_trials((3, 1), goals), 2).route
    for goal, cost in zip(goals, routes.cost, strict=True):
        np.testing.assert_allclose(cost, make_task(setup, jnp.asarray(goal)).route.cost, rtol=1e-5)


def test_a_walk_that_drifts_from_its_record_is_given_with_a_warning(small_run, caplog):
    def rerun(first_moved, **summary):
        records = dict(small_run.records)
        records["foothold"][66, first_moved:] += 0.01
        return bj.rerun(
            replace(small_run, records=records, summary=small_run.summary | summary), 66
        )

    with caplog.at_level(logging.WARNING, "bipedjax"):
        trace, _ = rerun(10)
    assert "drifts" in caplog.text and len(trace["torque"]) == small_run.records["steps"][66]
    for changes in ({"first_moved": 0}, {"first_moved": 10, "hashes": {"controller": "other"}}):
        with pytest.raises(bj.InputError, match="no longer walks as it did"):
            rerun(**changes)


def test_throughput_is_measured_up_to_the_batch_that_fits(small, tmp_path, monkeypatch, capsys):
    def compile_job(job, report):
        if batch.batch_size(job) > 64:
            raise jax.errors.JaxRuntimeError(FULL)
        return batch.compile_job(job, report)

    monkeypatch.setattr(throughput, "compile_job", compile_job)
    bj.save_config(small, tmp_path / "small.toml")
    command = ["throughput", "--config", str(tmp_path / "small.toml"), "--batches", "4096", "64"]
    assert main(command) == 0
    printed = capsys.readouterr()
    assert "4,096 does not fit" in printed.err and "--batch 64" in printed.out
    [row] = [line.split() for line in printed.out.splitlines() if line.split()[:1] == ["64"]]
    seconds, rate = float(row[2]), float(row[3].replace(",", ""))
    assert 64 * 16 / rate == pytest.approx(seconds, rel=0.05, abs=0.01)


def test_a_gpu_is_tried_from_its_least_batch_to_its_largest(job, monkeypatch):
    for module in (batch, throughput):
        monkeypatch.setattr(module, "device_memory", lambda: 80 * GB)
    assert throughput.usual_batches(job) == [sizing.LEAST_BATCH, 256, 1024, 4096, 16384]
