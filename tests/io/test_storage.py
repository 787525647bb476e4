import numpy as np
import psutil
import pytest

from bipedjax.errors import InputError
from bipedjax.io.storage import FORMAT, open_arrays, read_arrays, write_arrays


def test_only_the_given_arrays_are_stored_by_the_savez_of_numpy_2_0(tmp_path, monkeypatch):
    savez = np.savez

    def old_savez(file, **arrays):
        savez(
            file, **{f"{name}_" * (name == "allow_pickle") or name: a for name, a in arrays.items()}
        )

    monkeypatch.setattr(np, "savez", old_savez)
    write_arrays(tmp_path / "a.npz", {"trace/0/x": np.eye(2).T, "flag": True})
    stored = read_arrays(tmp_path / "a.npz")
    assert stored.keys() == {"trace/0/x", "flag"}
    assert np.array_equal(stored["trace/0/x"], np.eye(2)) and stored["flag"].item() is True


def test_objects_are_never_pickled(tmp_path):
    with pytest.raises(ValueError, match="allow_pickle"):
        write_arrays(tmp_path / "a.npz", {"x": np.array([{}])})
    assert list(tmp_path.iterdir()) == []


def test_a_refused_archive_is_closed(tmp_path):
    np.savez(tmp_path / "a.npz", format=FORMAT + 1)
    with pytest.raises(InputError) as refusal:  # which keeps the reader's variables alive
        open_arrays(tmp_path / "a.npz")
    assert not [file for file in psutil.Process().open_files() if file.path.endswith("a.npz")]
    assert "Upgrade" in str(refusal.value)
