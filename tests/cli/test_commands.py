import csv
import errno
import io
import json
import os
import subprocess
import sys
from contextlib import nullcontext
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

import bipedjax as bj
from bipedjax.cli import COMMANDS, main
from bipedjax.cli.display import say
from bipedjax.errors import ignoring_broken_pipe

EAST, NORTH = 500_000.0, 4_100_000.0  # float32 holds these only to a quarter of a metre
ENDS = ["--start", f"{EAST + 1}", f"{NORTH + 1}", "--goal", f"{EAST + 5}", f"{NORTH + 4}"]
QUICK = ["--mapping.kernel", "rbf", "--mapping.seed", "0"]


def height(x, y):
    return 120 + 0.1 * np.sin(x - EAST) * np.cos(y - NORTH)


@pytest.fixture(scope="module")
def survey_file(tmp_path_factory):
    random = np.random.default_rng(0)
    grid = np.stack(np.meshgrid(np.linspace(0, 6, 28), np.linspace(0, 6, 25)), -1).reshape(-1, 2)
    x, y = (grid + np.array([EAST, NORTH])).T
    table = np.column_stack([x, y, height(x, y) + random.normal(0, 0.005, len(x))])
    path = tmp_path_factory.mktemp("survey") / "[red]site.csv"
    np.savetxt(path, table, "%.4f", ",", header="x,y,z", comments="")
    return str(path)


def test_help_imports_no_jax():
    script = (
        "import contextlib, sys\n"
        "from bipedjax.cli import COMMANDS, main\n"
        "main(['--help'])\n"
        "for name in COMMANDS:\n"
        "    with contextlib.suppress(SystemExit):\n"
        "        main([name, '--help'])\n"
        "assert 'jax' not in sys.modules"
    )
    printed = subprocess.check_output([sys.executable, "-c", script], text=True)
    assert all(f"bipedjax {name}" in printed for name in COMMANDS)


def test_flags_override_the_config_file_and_a_report_is_written(small, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    bj.save_config(replace(small, delta=0.2), "c.toml")
    earlier = tmp_path / "results/run-T4-lipm"
    earlier.mkdir(parents=True)
    (earlier / "summary.json").write_text("earlier")
    assert main(["run", "--trials", "2", "--config", "c.toml"]) == 0
    result = bj.load_result("results/run-T4-lipm-2")
    assert result.config == replace(small, delta=0.2, trials=2)
    assert (result.directory / "report.html").exists()
    assert (earlier / "summary.json").read_text() == "earlier"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["walk"], "Unknown command"),
        (["run", "--delta", "1.5"], "between 0 and 1"),
        (["run", "--config", "absent.toml"], "absent.toml"),
        (["certify", "--confidence", "95"], "use 0.95"),
        (["certify", "site.csv"], "as --survey"),
        (["inspect", "[/b].csv"], "[/b].csv"),
        (["plan", "T4"], "--start X Y"),
    ],
)
def test_bad_input_gets_one_line(arguments, message, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(arguments) == 2
    [line] = capsys.readouterr().err.splitlines()
    assert message in line
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("error", "status", "message"),
    [
        (KeyboardInterrupt(), 130, "resumes"),
        (OSError(errno.ENOSPC, "No space", "x"), 1, "No space"),
        (RuntimeError("Failed to allocate 4096 bytes on device 'cuda:0'"), 1, "smaller --batch"),
    ],
)
def test_interruptions_end_without_a_traceback(error, status, message, capsys, monkeypatch):
    def fail(*arguments, **options):
        raise error

    monkeypatch.setattr("bipedjax.study.run.execute", fail)
    assert main(["run"]) == status
    assert message in capsys.readouterr().err


@pytest.mark.parametrize(("chosen", "written"), [("", "δ".encode()), ("cp1252", rb"\u03b4")])
def test_greek_letters_reach_output_that_windows_redirects(chosen, written, monkeypatch):
    monkeypatch.setenv("PYTHONIOENCODING", chosen)
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(file := io.BytesIO(), "cp1252"))
    monkeypatch.setattr("bipedjax.cli.run.main", lambda _: say("δ"))
    assert main(["run"]) == 0 and file.getvalue().strip() == written


@pytest.mark.parametrize(
    ("platform", "file", "quiet"),
    [("win32", None, True), ("win32", "a?.csv", False), ("linux", None, False)],
)
def test_a_closed_pipe_on_windows_is_no_error_but_a_bad_name_is(
    platform, file, quiet, capsys, monkeypatch
):
    def fail(_):
        raise OSError(errno.EINVAL, "Invalid argument", file)

    monkeypatch.setattr("bipedjax.errors.sys", SimpleNamespace(platform=platform))
    monkeypatch.setattr("bipedjax.cli.run.main", fail)
    assert main(["run"]) == 1 and (capsys.readouterr().err == "") == quiet
    with nullcontext() if quiet else pytest.raises(OSError), ignoring_broken_pipe():
        fail(None)


def test_the_command_stops_jax_from_taking_the_gpus_memory_unless_told_to(monkeypatch):
    name, seen = "XLA_PYTHON_CLIENT_PREALLOCATE", []
    monkeypatch.setattr("bipedjax.cli.run.main", lambda _: seen.append(os.environ.get(name)))
    monkeypatch.setenv(name, "true")
    main(["run"])
    monkeypatch.delenv(name)
    script = f"import os, bipedjax.cli; assert {name!r} not in os.environ"
    subprocess.run([sys.executable, "-c", script], check=True)
    main(["run"])
    assert seen == ["true", "false"]


def test_inspect_gives_the_files_points_and_bounds(survey_file, capsys):
    assert main(["inspect", survey_file, "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["points"] == 700
    assert found["bounds"][:2] == [[EAST, EAST + 6], [NORTH, NORTH + 6]]
    assert main(["inspect", survey_file]) == 0
    assert "[red]site.csv" in capsys.readouterr().out


def test_a_plan_comes_back_in_the_files_own_coordinates(survey_file, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(["map", survey_file, "--out", "site.npz", *QUICK]) == 0
    assert main(["map", survey_file, "--out", "site.npz", *QUICK]) == 2
    assert main(["plan", "site.npz", *ENDS]) == 0
    assert main(["plan", "site.npz", *ENDS]) == 2
    with open("plan/footsteps.csv", newline="") as file:
        rows = list(csv.DictReader(file))
    steps = json.loads((tmp_path / "plan/footsteps.json").read_text())["footsteps"]
    assert rows == [{key: str(value) for key, value in step.items()} for step in steps]
    x, y, low, high = (np.array([s[key] for s in steps]) for key in ("x", "y", "z_low", "z_high"))
    assert np.hypot(x[-1] - EAST - 5, y[-1] - NORTH - 4) < 0.5
    assert np.mean((low <= height(x, y)) & (height(x, y) <= high)) > 0.85
    assert (high - low).max() < 0.05
    assert min(step["margin_m"] for step in steps) > 0


def test_a_survey_is_walked_on_a_different_ground_in_each_trial(small, survey_file):
    ends = {"start": (EAST + 1, NORTH + 1), "goal": (EAST + 5, NORTH + 4)}
    result = bj.run(replace(small, terrain="T3", survey=survey_file, trials=3, **ends))
    assert result.summary["ground"] == "posterior" and result.summary["reached"] == 3
    assert any("drawn from the survey" in note for note in result.summary["notes"])
    grounds = [bj.rerun(result, index)[1] for index in (0, 1)]
    assert 0.001 < np.std(grounds[0].heights - grounds[1].heights) < 0.03
    foot = result.records["foothold"][1, 10]
    assert grounds[1].height(foot[:2]) == pytest.approx(result.records["true_height"][1, 10], 1e-4)
    x, y, z = result.records["footholds"][1, 10]
    assert z == pytest.approx(height(x, y), abs=0.03)
