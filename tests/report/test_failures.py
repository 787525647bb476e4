"""Where and why trials failed: in the terminal, on the page, and in its player."""

import base64
import json
import re
import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pytest

from bipedjax.cli.summary import show_failures
from bipedjax.report import html, onsets, playback, style
from bipedjax.report.failures import REMEDIES, Failure, failures, worst_places
from bipedjax.report.maps import MARKS
from bipedjax.sim.records import Ending
from bipedjax.terrain.site import Frame

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")


@pytest.fixture(scope="module")
def fallen(variant, end):
    """Trials 1 and 2 step into one hole and fall, and trial 3 is pushed over."""

    def spoil(records):
        for trial in (1, 2, 3):
            end(records, trial, 9, Ending.FELL)
            records["fell"][trial, 8] = True
        records["true_height"][1:3, 7] = records["centre"][1:3, 7] - 0.25
        records["foothold"][1:3, 7, :2] = 2.5, 1.25
        records["push"][3, 7] = 0.9

    return variant([0, 1, 1, 2], spoil)


@pytest.fixture(scope="module")
def page(fallen):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(style, "DPI", 30)
        return html.page(replace(fallen, summary=fallen.summary | {"notes": ["</script><b>"]}))


def test_a_place_gathers_the_failures_of_one_cause_that_began_near_it():
    onsets = [("trip", 9), ("trip", 0.8), ("slip", 0.4), ("trip", 0.4), ("trip", 0), ("slip", 0.5)]
    found = [
        Failure(trial, Ending.FELL, cause, 3, np.array([x, 0]), "")
        for trial, (cause, x) in enumerate(onsets)
    ]
    places = [(each.name, each.trials, each.example.trial) for each in worst_places(found, 4)]
    assert places == [("Trip", 3, 3), ("Slip", 2, 2), ("Trip", 1, 0)]
    assert MARKS.keys() == REMEDIES.keys()


def test_the_terminal_gives_the_worst_places_in_the_users_coordinates(fallen, small_run, capsys):
    scene = replace(fallen.scene, frame=Frame((512000.0, 5123000.0, 0.0)))
    show_failures(replace(fallen, scene=scene))
    printed = " ".join(capsys.readouterr().out.split())
    assert "Failures: 2 hole, 1 push. 1. Hole at (512002.50, 5123001.25), in 2 trials." in printed
    assert "25 cm lower than expected; one step later it fell. Cover the hole" in printed


def test_the_page_plots_and_plays_the_trials_that_failed(fallen, page):
    assert re.findall(r'alt="(Trial \d): (\w+)', page) == [("Trial 1", "hole"), ("Trial 3", "push")]
    data = json.loads(re.findall(r'application/json">(.*?)</script>', page)[0])
    assert [clip["trial"] for clip in data["clips"]] == [1, 3, 2]
    clip, records = data["clips"][0], fallen.records
    poses = np.frombuffer(base64.b64decode(clip["poses"]), "<i2").reshape(-1, 3, 7) / 1000
    from_the_onset = poses[-1, 0, :2] - clip["onset"][:2]
    np.testing.assert_allclose(from_the_onset, records["com"][1, 8] - (2.5, 1.25), atol=2e-3)
    assert clip["start"] + len(poses) * clip["period"] == pytest.approx(9 * 0.4)


def test_falls_that_do_not_fit_are_left_out(fallen, monkeypatch):
    found, grounds = failures(fallen), onsets.trial_grounds(fallen)
    first = playback.playback(fallen, found[:1], grounds)["clips"]
    monkeypatch.setattr(playback, "MOST_BYTES", len(str(first)) + 100)
    assert playback.playback(fallen, found, grounds)["clips"] == first


@pytest.mark.slow
@pytest.mark.long
@pytest.mark.skipif(not shutil.which("chromium"), reason="needs Chromium")
def test_chromium_runs_the_player_with_no_console_error(page, tmp_path):
    (path := tmp_path / "report.html").write_text(page, encoding="utf-8")
    options = ["headless", "no-sandbox", "disable-gpu", "enable-logging=stderr", "dump-dom"]
    options += ["host-resolver-rules=MAP * ~NOTFOUND", f"user-data-dir={tmp_path / 'profile'}"]
    command = ["chromium", *(f"--{option}" for option in options), path.as_uri()]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True)
    assert "after the onset's step began</span>" in done.stdout and "CONSOLE" not in done.stderr
