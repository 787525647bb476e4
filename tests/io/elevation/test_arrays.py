"""Pictures and NumPy files, from small ones written here."""

import numpy as np
import pytest
from PIL import Image

from bipedjax.errors import InputError
from bipedjax.io.elevation.read import read_elevation
from tests.io.elevation.test_formats import TOP_DOWN, write_raster

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")


@pytest.mark.parametrize(("kind", "gain"), [("u1", 10), ("u2", 3001)])
@pytest.mark.parametrize("channels", [1, 2, 4])
def test_png_keeps_every_bit_and_transparent_pixels_are_holes(tmp_path, kind, gain, channels):
    levels = TOP_DOWN * gain
    alpha = np.where(TOP_DOWN == 2, 0, np.iinfo(kind).max)
    bands = np.array([levels] if channels == 1 else [levels] * (channels - 1) + [alpha], kind)
    elevation = read_elevation(write_raster(tmp_path / "a.png", bands, None, None))
    expected = levels if channels == 1 else np.where(alpha == 0, np.nan, levels)
    np.testing.assert_array_equal(elevation.grid, expected[::-1])
    assert not elevation.scaled


@pytest.mark.parametrize("name", ["a.png", "a.tif"])
def test_a_colour_picture_is_not_taken_for_heights(tmp_path, name):
    Image.new("RGB", (4, 4), (200, 30, 30)).save(tmp_path / name)
    with pytest.raises(InputError, match="colour picture"):
        read_elevation(tmp_path / name)


def test_array_rows_go_up_in_y_from_the_origin(tmp_path):
    np.save(tmp_path / "a.npy", TOP_DOWN)
    points = read_elevation(tmp_path / "a.npy", (3, 0, 4, 1)).points
    np.testing.assert_array_equal(points, [[3, 0, 4], [4, 0, 5], [3, 1, 9], [4, 1, 10]])


@pytest.mark.parametrize("layout", ["vectors", "xy", "ij"])
def test_npz_axes_place_the_grid(tmp_path, layout):
    x, y = 10 + 0.5 * np.arange(5), 50.0 - 2 * np.arange(4)
    if layout != "vectors":
        x, y = np.meshgrid(x, y, indexing=layout)
    np.savez(tmp_path / "a.npz", x=x, y=y, z=TOP_DOWN.T if layout == "ij" else TOP_DOWN)
    elevation = read_elevation(tmp_path / "a.npz")
    np.testing.assert_array_equal(elevation.grid, TOP_DOWN[::-1])
    assert (elevation.spacing, elevation.grid_origin) == ((0.5, 2), (10, 44))


@pytest.mark.parametrize("save", [np.save, np.savez])
@pytest.mark.parametrize(
    ("array", "cause"),
    [
        (np.array([{}], object), "Python objects"),
        (np.zeros(9), "neither a grid"),
        (np.zeros((3, 200)), "ambiguous"),
        (np.zeros((4, 4), complex), "not real numbers"),
        (np.full((4, 4), np.nan), "no valid height"),
    ],
)
def test_an_array_that_is_not_ground_is_refused(tmp_path, save, array, cause):
    path = tmp_path / ("a.npy" if save is np.save else "a.npz")
    save(path, array)
    with pytest.raises(InputError, match=cause):
        read_elevation(path)
