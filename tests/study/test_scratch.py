import tempfile

import psutil

import bipedjax as bj


def test_a_run_with_no_folder_closes_its_files_before_deleting_them(small, walked, monkeypatch):
    """Windows refuses to delete an open file."""
    cleanup, held = tempfile.TemporaryDirectory.cleanup, []

    def watched(folder):
        held.append([f.path for f in psutil.Process().open_files() if folder.name in f.path])
        cleanup(folder)

    monkeypatch.setattr(tempfile.TemporaryDirectory, "cleanup", watched)
    assert len(bj.run(small).records["index"]) == small.trials
    assert held and not any(held)
