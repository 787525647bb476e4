"""Folders and resuming. Only the killed script walks for real."""

import errno
import os
import signal
import subprocess
import sys
import time
from dataclasses import replace

import numpy as np
import pytest

import bipedjax as bj
from bipedjax.cli import main
from bipedjax.runtime.chunks import Chunks
from bipedjax.study import calibration, runner


def same_walks(first, second):
    return all(
        np.array_equal(first.records[name], second.records[name], equal_nan=True)
        for name in ("index", "ending", "footholds", "error")
    )


@pytest.fixture
def whole(small, walked):
    """The run, with no interruption."""
    return bj.run(small)


def fail_in_last_chunk(config, out, error, **options):
    """The error strikes when that chunk's file is written but not yet in place."""
    sync = os.fsync

    def failing(descriptor):
        if list(out.glob("chunks/.*70.npz.*.part")):
            raise error
        sync(descriptor)

    with pytest.MonkeyPatch.context() as patch, pytest.raises(type(error)):
        patch.setattr(os, "fsync", failing)
        bj.run(config, out, **options)


@pytest.mark.parametrize("error", [KeyboardInterrupt(), OSError(errno.ENOSPC, "No space left")])
def test_an_interrupted_run_walks_only_what_is_missing(small, whole, tmp_path, walked, error):
    fail_in_last_chunk(small, tmp_path, error)
    with pytest.raises(bj.InputError, match="Repeat its command"):
        bj.load_result(tmp_path)
    with pytest.raises(bj.InputError, match=r"delta was 0\.15 and is now 0\.2"):
        bj.run(replace(small, delta=0.2), tmp_path)
    last = walked[-1]
    walked.clear()
    assert same_walks(bj.run(small, tmp_path), whole)
    assert walked == [last] and last[1].start > 0
    assert not (tmp_path / "chunks").exists()


def test_a_damaged_chunk_is_walked_again(small, whole, tmp_path, walked):
    fail_in_last_chunk(small, tmp_path, KeyboardInterrupt())
    chunk = min(tmp_path.glob("chunks/*.npz"))
    chunk.write_bytes(chunk.read_bytes()[:1000])
    walked.clear()
    assert same_walks(bj.run(small, tmp_path), whole) and walked[0][1].start == 0


def test_resuming_on_an_edited_terrain_file_is_refused(small, tmp_path, walked):
    heights = np.array(bj.load_site(small.terrain).ground.heights)
    np.save(tmp_path / "ground.npy", heights)
    config = replace(small, terrain=str(tmp_path / "ground.npy"), size=6)
    fail_in_last_chunk(config, tmp_path, KeyboardInterrupt())
    heights[1, 1] += 0.01
    np.save(tmp_path / "ground.npy", heights)
    with pytest.raises(bj.InputError, match="the terrain changed"):
        bj.run(config, tmp_path)


def test_results_are_replaced_only_when_asked(small, tmp_path, walked):
    bj.run(replace(small, trials=2), tmp_path)
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(bj.InputError, match="--overwrite"):
        bj.run(replace(small, trials=3), tmp_path)
    with pytest.raises(bj.InputError, match="off the map"):
        bj.run(replace(small, goal=(9, 9)), tmp_path, overwrite=True)
    assert bj.load_result(tmp_path).summary["trials"] == 2
    assert bj.run(replace(small, trials=3), tmp_path, overwrite=True).summary["trials"] == 3
    assert (tmp_path / "notes.txt").read_text() == "mine"


def test_gaps_between_chunks_are_filled_at_any_chunk_size(tmp_path):
    chunks = Chunks(tmp_path)
    for span in (range(8, 16), range(24, 32)):
        chunks.save(span, {})
    assert chunks.missing(45, 6) == [
        range(*ends) for ends in [(0, 6), (6, 8), (16, 22), (22, 24), (32, 38), (38, 44), (44, 45)]
    ]


def test_a_killed_script_with_workers_resumes(small, small_run, tmp_path):
    config = replace(small, trials=640)
    bj.save_config(config, tmp_path / "config.toml")
    script = "import bipedjax as bj\n"
    script += "bj.run(bj.load_config('config.toml'), 'out', workers=2, batch=64)\n"
    (tmp_path / "unguarded.py").write_text(script)
    with subprocess.Popen([sys.executable, "unguarded.py"], cwd=tmp_path) as process:
        while not list(tmp_path.glob("out/chunks/*.npz")):
            assert process.poll() is None
            time.sleep(0.01)
        process.kill()
    assert process.returncode == -signal.SIGKILL
    resumed = bj.run(config, tmp_path / "out", workers=0)
    assert resumed.records["index"].tolist() == list(range(640))
    steps = small_run.records["footholds"].shape[1]
    assert np.array_equal(
        resumed.records["footholds"][:70, :steps], small_run.records["footholds"], equal_nan=True
    )


@pytest.mark.long
def test_a_sweep_is_the_same_after_it_was_killed(small, tmp_path):
    over = {"delta": (0.1, 0.15, 0.2), "vary.push": (5, 100, 200, 300)}
    bj.save_config(small, tmp_path / "config.toml")
    script = (
        f"import bipedjax as bj; bj.sweep(bj.load_config('config.toml'), {over}, 'a', workers=0)"
    )
    with subprocess.Popen([sys.executable, "-c", script], cwd=tmp_path) as process:
        while len(list(tmp_path.glob("a/cells/*/summary.json"))) < 5:
            assert process.poll() is None
            time.sleep(0.01)
        process.kill()
    assert len(list(tmp_path.glob("a/cells/*/summary.json"))) < 12
    for name in "ab":
        bj.sweep(small, over, tmp_path / name, workers=0)
    assert (tmp_path / "a/sweep.csv").read_bytes() == (tmp_path / "b/sweep.csv").read_bytes()


def test_a_run_that_saved_no_trial_does_not_hold_its_folder(small, tmp_path, walked):
    with pytest.MonkeyPatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(runner, "walk_chunk", lambda *_: 1 / 0)
        bj.run(small, tmp_path)
    assert bj.run(replace(small, trials=1), tmp_path).summary["trials"] == 1


def test_a_resumed_run_keeps_its_calibration(small, tmp_path, walked, monkeypatch):
    config = replace(small, method="calibrated")
    fail_in_last_chunk(config, tmp_path, KeyboardInterrupt())
    monkeypatch.setattr(calibration, "_cached", lambda *_: pytest.fail("looked for another"))
    assert bj.run(config, tmp_path).summary["calibration"]["tube"]["trials"] == 32


@pytest.mark.parametrize(("name", "content"), [("run.json", b"{"), ("calibration.json", None)])
def test_a_damaged_file_is_named_and_only_the_same_run_keeps_the_trials(
    small, tmp_path, walked, caplog, name, content
):
    config, path = replace(small, method="calibrated"), tmp_path / "chunks" / name
    fail_in_last_chunk(config, tmp_path, KeyboardInterrupt())
    path.write_bytes(content) if content else path.unlink()
    last = walked[-1]
    with pytest.raises(bj.InputError, match=f"{name}.*not this run's" if content else "seed was"):
        bj.run(replace(config, seed=1), tmp_path)
    walked.clear()
    with caplog.at_level("INFO", "bipedjax"):
        assert bj.run(config, tmp_path).summary["trials"] == 70
    assert walked == [last] and f"{path} cannot be read" in caplog.text


def test_a_run_killed_while_drawing_only_draws(small, tmp_path, walked, monkeypatch, capsys):
    def killed(result, out):
        raise KeyboardInterrupt

    monkeypatch.chdir(tmp_path)
    bj.save_config(small, "c.toml")
    command, out = ["run", "--config", "c.toml"], "results/run-T4-lipm"
    monkeypatch.setattr("bipedjax.report.html.write_report", killed)
    assert main(command) == 130
    walked.clear()
    monkeypatch.setattr(
        "bipedjax.report.html.write_report", lambda _, out: (out / "report.html").touch()
    )
    assert main([*command, "--out", out, "--seed", "1"]) == 2
    assert "seed was 0 and is now 1" in capsys.readouterr().err
    assert main(command) == 0 and not walked and (tmp_path / out / "report.html").exists()
    assert main([*command, "--out", out]) == 2
