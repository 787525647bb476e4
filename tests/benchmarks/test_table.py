import pytest

import benchmarks.__main__ as command
from bipedjax.io.storage import read_json


def result(ratio, backend="cpu"):
    figures = {"ours": 10.0 * ratio, "peer_figure": 10.0, "ratio": ratio, "target": 3}
    row = {"work": "Walking", "peer": "a loop", "unit": "steps/s", "quality": {"fell": [0, 1]}}
    hardware = {"processor": "a chip", "cores": 1, "backend": backend, "device": "a card"}
    return {"rows": [row | figures], "lines": [], "hardware": hardware}


@pytest.mark.parametrize(("ratio", "verdict"), [(2.9, "3 MISSED"), (3.1, "3 met")])
def test_table_judges_each_ratio_against_its_target(ratio, verdict, capsys):
    command.show({"lipm": result(ratio)})
    assert verdict in capsys.readouterr().out


@pytest.mark.parametrize("backend", ["cpu", "gpu"])
def test_only_a_cpu_run_says_that_there_is_no_gpu_figure(backend, capsys):
    command.show({"lipm": result(4.0, backend)})
    assert ("no GPU figure" in capsys.readouterr().out) == (backend == "cpu")


def test_interrupted_run_keeps_its_rows_and_its_failures(tmp_path, monkeypatch, capsys):
    finished = {"trials": {"failed": "exit status 1"}, "mpc": result(4.0)}

    def run_apart(name, quick, core):
        if name not in finished:
            raise KeyboardInterrupt
        return finished[name]

    monkeypatch.setattr(command, "run_apart", run_apart)
    assert command.main(["--out", str(tmp_path)]) == 1
    table, saved = sorted(tmp_path.iterdir())
    assert table.read_text().splitlines()[1:] == ["mpc,Walking,a loop,40,10,steps/s,4,fell 0 / 1"]
    assert read_json(saved)["benchmarks"] == finished
    assert "trials failed" in capsys.readouterr().out


def test_unknown_name_is_refused_with_the_choices(capsys):
    with pytest.raises(SystemExit):
        command.main(["lipn"])
    assert "Choose from trials, mpc" in capsys.readouterr().err
