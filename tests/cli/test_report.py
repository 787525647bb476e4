"""The verdict in the terminal, and drawing a stored run again."""

import re
import shutil

from bipedjax.cli import main


def test_a_stored_run_is_drawn_again_with_the_intervals_that_are_printed(
    small_run, tmp_path, capsys, monkeypatch
):
    monkeypatch.setenv("COLUMNS", "200")
    folder = shutil.copytree(small_run.directory, tmp_path / "run")
    (folder / "report.html").write_text("stale")
    assert main(["report", str(folder), "--verbose"]) == 0
    printed, page = capsys.readouterr().out, (folder / "report.html").read_text("utf-8")
    for label in ("Footsteps inside the height interval", "Steps inside the tube", "Tube radius"):
        row = re.search(rf"^ +{label}  .*?(\S+ to \S+)", printed, re.M)[1]
        assert f'"interval">{row}<' in page
    assert not re.search(r" (\S+) to \1 ", printed)
    monkeypatch.setattr("bipedjax.report.html.write_report", lambda *_: None)
    assert main(["report", str(folder)]) == 0
    verdict, _ = capsys.readouterr().out.strip().split("\n\n")
    routes, interval, tube = verdict.splitlines()
    assert "routes succeeded" in routes and "interval" in interval and "tube" in tube
    assert printed.strip().startswith(verdict)
