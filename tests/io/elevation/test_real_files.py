"""Public files beside the checkout, against the figures published with them."""

import json
from pathlib import Path

import numpy as np
import pytest

from bipedjax.errors import InputError
from bipedjax.io.elevation.elevation import describe, stretched
from bipedjax.io.elevation.read import read_elevation

FOLDER = Path(__file__).parents[4] / "shared" / "data" / "terrain"
pytestmark = pytest.mark.skipif(not FOLDER.is_dir(), reason="the reference data is absent")

# Points; x and y in the file's units (outer cell edges for placed grids), and their rounding.
PLANS = {
    "ak_N17E073.npy": (360 * 360, (0, 359, 0, 359), 0),
    "ak_N45W123.npy": (360 * 360, (0, 359, 0, 359), 0),
    "ak_helens.npy": (100 * 100, (0, 99, 0, 99), 0),
    "anymal_stairs.pcd": (18323, (1.29, 5.23, -0.45, 2.17), 0.005),
    "autzen_bmx_2010.las": (829, (194473, 194507, 259222, 259264), 0.5),
    "gprpy_GPS.xyz": (103, (267826.95, 267924.06, 4178496.40, 4178786.93), 0.0051),
    "gridmap_terrain.png": (500 * 500 - 7335, (0, 499, 0, 499), 0),
    "gz_dem_unfinished.tif": (33 * 33 - 282, (-13, -12, -38, -37), 0.005),
    "kootenai_1m.asc": (37 * 50, (556440, 556490, 5394932, 5394969), 0),
    "lidar_dem_1m.tif": (400 * 400, (429252, 429652, 5150485, 5150885), 0.5),
    "otira_gravel_thinned.ply": (33590, (19.18, 27.60, 13.21, 19.77), 0.005),
    "srtm_colorado_deg.asc": (144 * 144, (-105.56, -105.44, 40.09, 40.21), 0.005),
    "west_bijou_gully.asc": (89 * 43 - 2739, (559705, 559834, 4380220, 4380487), 0),
}
HEIGHTS = {  # metres, or the file's own values where it has no scale; and their rounding
    "ak_helens.npy": (2740, 8247, 0.5),
    "anymal_stairs.pcd": (0.41, 1.84, 0.005),
    "autzen_bmx_2010.las": (422.9 * 1200 / 3937, 434.5 * 1200 / 3937, 0.016),
    "gprpy_GPS.xyz": (1206.46, 1224.33, 0.005),
    "gridmap_terrain.png": (0, 255, 0),
    "gz_dem_unfinished.tif": (-10, 1909, 0),
    "kootenai_1m.asc": (537.36, 543.81, 0.005),
    "lidar_dem_1m.tif": (379.66, 410.76, 0.005),
    "otira_gravel_thinned.ply": (-11.93, -10.68, 0.005),
    "srtm_colorado_deg.asc": (2186, 3345, 0),
    "west_bijou_gully.asc": (1680.8, 1725.4, 0.05),
}


@pytest.mark.parametrize("name", PLANS)
def test_a_real_file_has_its_published_count_and_bounds(name):
    elevation = read_elevation(FOLDER / name)
    summary = json.loads(json.dumps(describe(elevation), allow_nan=False))
    count, plan, rounding = PLANS[name]
    assert summary["points"] == count
    placed_grid = summary["grid"] and elevation.scaled
    corners = np.transpose(summary["grid"]["extent"] if placed_grid else summary["bounds"][:2])
    np.testing.assert_allclose(elevation.to_file(corners).T.ravel(), plan, rtol=0, atol=rounding)
    if name in HEIGHTS:
        *heights, rounding = HEIGHTS[name]
        np.testing.assert_allclose(summary["bounds"][2], heights, rtol=0, atol=rounding)
    else:
        np.testing.assert_array_equal(elevation.grid, np.load(FOLDER / name))
    assert summary["has_area"] == (name != "gprpy_GPS.xyz")


def test_three_arc_seconds_in_colorado_are_71_by_93_metres():
    spacing = read_elevation(FOLDER / "srtm_colorado_deg.asc").spacing
    assert spacing == pytest.approx((71.0, 92.5), abs=0.1)


FIELD = (0, 8, 0, 6, 0.045, 0.283)
PLOT = (482850, 482880, 4394480, 4394500, 1700.070, 1700.627)
INPUTS = {  # bounds in metres, and the option without which the file is refused
    "room_voxels.pcd": (FIELD, {}),
    "y_up_scan.ply": (FIELD, {"up": "y"}),
    "millimetres.ply": (FIELD, {"units": "mm"}),
    "millimetres_stated.ply": (FIELD, {}),
    "low_spikes.las": ((500000, 500008, 5200000, 5200006, 35.045, 35.283), {}),
    "cad_ramp.ply": ((-2, 7, -2, 2, 0, 0.4), {}),
    "rover_metres.csv": (PLOT, {}),
    "rover_degrees_only.csv": ((0, 30, 0, 20, 1683.070, 1683.627), {}),
    "rover_feet.csv": ((940100, 940130, 510200, 510220, *PLOT[4:]), {}),
    "pnezd_lettered.txt": (PLOT, {"columns": "PNEZD"}),
    "height_matrix.csv": (FIELD, {}),
    "hfield.bin": (FIELD, {}),
    "tile_xyz.zip": (PLOT, {}),
}


@pytest.mark.parametrize("name", INPUTS)
def test_an_awkward_file_has_its_published_bounds(name):
    path, (bounds, options) = FOLDER.with_name("inputs") / name, INPUTS[name]
    for option in options:
        with pytest.raises(InputError, match=f"--{option}"):
            read_elevation(path)
    elevation = read_elevation(path, **options)
    elevation = stretched(elevation, None if elevation.scaled else 8, None)
    np.testing.assert_allclose(np.ravel(describe(elevation)["bounds"]), bounds, rtol=0, atol=0.004)
