"""What happens to every file, whatever its format."""

import subprocess
import sys

import numpy as np
import pytest

from bipedjax.errors import InputError
from bipedjax.io.elevation import text
from bipedjax.io.elevation.read import read_elevation


@pytest.fixture
def read(tmp_path):
    def read(array):
        np.save(tmp_path / "a.npy", array)
        return read_elevation(tmp_path / "a.npy")

    return read


@pytest.mark.parametrize("mark", [-32768, -9999, -999.9, 32767, -3.4e38, np.inf, 0])
def test_undeclared_voids_become_holes_and_are_reported(read, mark):
    grid = np.linspace(1680, 1725, 20, dtype=np.float32).reshape(4, 5)
    grid[1, 2] = mark
    elevation = read(grid)
    assert np.argwhere(np.isnan(elevation.grid)).tolist() == [[1, 2]]
    assert elevation.points[:, 2].min() == 1680
    assert "taken as voids" in " ".join(elevation.notes)


@pytest.mark.parametrize(("low", "high"), [(0, 19), (-999, -980), (0, 65535), (-1008, -989)])
def test_real_heights_that_equal_a_void_mark_are_kept(read, low, high):
    assert len(read(np.linspace(low, high, 20).reshape(4, 5)).points) == 20


def test_a_floor_at_zero_under_a_box_is_not_a_void(read):
    assert len(read(np.pad(np.full((2, 2), 255), 1)).points) == 16


def test_of_repeated_places_only_the_highest_point_stays(read):
    elevation = read(np.array([[0, 0, 1], [5, 0, 2], [0, 0, 1.5], [0, 5, 3], [5, 0, 2]]))
    np.testing.assert_array_equal(elevation.points, [[5, 0, 2], [0, 0, 1.5], [0, 5, 3]])
    assert "2 repeated points. Their heights differ by up to 0.5 m" in " ".join(elevation.notes)


ALONG = np.linspace(0, 100, 400)
SCATTER = np.random.default_rng(0).uniform(size=(2, 2000))


@pytest.mark.parametrize(
    ("x", "y", "has_area"),
    [
        (ALONG, 2 * ALONG, False),
        (ALONG, 10 * np.sin(ALONG / 15) + 0.1 * SCATTER[0, :400], False),
        (np.minimum(ALONG, 50), np.maximum(ALONG, 50), False),
        (np.tile(ALONG, 8), np.repeat(10.0 * np.arange(8), 400), True),
        (100 * SCATTER[0], 2 * SCATTER[1], True),
        (10 * SCATTER[0, :15], 10 * SCATTER[1, :15], True),
    ],
    ids=["straight", "winding", "corner", "transects", "corridor", "sparse"],
)
def test_lines_are_read_but_flagged_as_having_no_area(read, x, y, has_area):
    elevation = read(np.column_stack([x, y, np.ones_like(x)]))
    assert len(elevation.points) == len(x)
    assert (elevation.no_area is None) == has_area


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("a.csv", None, "no such file"),
        ("a.csv", b"", "empty"),
        ("a.csv", b"PK\x03\x04\0\0abc", "binary data"),
        ("a.xlsx", b"PK", "unknown kind of file"),
        ("a.tif", b"version https://git-lfs.github.com/spec/v1", "Git LFS"),
    ],
)
def test_a_file_that_holds_no_data_is_refused_with_its_cause(tmp_path, name, content, cause):
    if content is not None:
        (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=cause):
        read_elevation(tmp_path / name)


def test_a_crop_with_its_corners_swapped_is_refused():
    with pytest.raises(InputError, match="X0 < X1"):
        read_elevation("a.npy", (5, 0, 1, 9))


def test_too_much_text_is_refused_by_its_size(tmp_path):
    with (tmp_path / "a.csv").open("wb") as file:
        file.truncate(text.MAX_TEXT_BYTES + 1)
    with pytest.raises(InputError, match="MB of text is past the limit"):
        read_elevation(tmp_path / "a.csv")
    (tmp_path / "a.csv").write_text("1,2,3\n" * (text.MAX_LINES + 1))
    with pytest.raises(InputError, match="lines are past the limit"):
        read_elevation(tmp_path / "a.csv")


@pytest.mark.parametrize(
    ("suffix", "module", "extra"),
    [
        ("tif", "rasterio", "files"),
        ("las", "laspy", "files"),
        ("ply", "plyfile", "files"),
        ("pcd", "pypcd4", "files"),
        ("mcap", "rosbags.highlevel", "ros"),
        ("e57", "pye57", "e57"),
        ("usdz", "pxr.Usd", "usd"),
    ],
)
def test_a_missing_extra_says_what_to_install(tmp_path, monkeypatch, suffix, module, extra):
    monkeypatch.setitem(sys.modules, module, None)
    (tmp_path / f"a.{suffix}").write_bytes(b"data")
    with pytest.raises(InputError, match=rf'needs {module[:3]}.*pip install "\.\[{extra}\]"'):
        read_elevation(tmp_path / f"a.{suffix}")


def test_importing_the_readers_loads_neither_jax_nor_an_extra(pytestconfig):
    code = "import sys, bipedjax.io.elevation.read; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], cwd=pytestconfig.rootpath)
    heavy = {"jax", "rasterio", "pyproj", "laspy", "rosbags", "pye57", "pxr", "mujoco"}
    assert not heavy & set(loaded.decode().split())
