"""Each format, from small files written here."""

import laspy
import numpy as np
import plyfile
import pypcd4
import pyproj
import pytest
import rasterio
from PIL import Image
from rasterio.transform import Affine

from bipedjax.errors import InputError
from bipedjax.io.elevation import raw
from bipedjax.io.elevation.read import read_elevation

pytestmark = pytest.mark.filterwarnings(
    "ignore::rasterio.errors.NotGeoreferencedWarning", "ignore:Use `@` matmul"
)

TOP_DOWN = np.arange(1.0, 21.0).reshape(4, 5)  # as rasters store it: the first row is north
UTM = Affine(2, 0, 429250, 0, -2, 5150488)
CLOUD = np.random.default_rng(0).integers(0, 640, (60, 3)) / 64  # exact in float32
ASC = "ncols 3\nnrows 2\nxllcorner 100\nyllcorner 200\ncellsize 2\nNODATA_value 0\n1 2 0\n4 5 6\n"


def write_raster(path, heights=TOP_DOWN, transform=UTM, crs="EPSG:26915", **profile):
    bands = heights.reshape(-1, *heights.shape[-2:])
    count, height, width = bands.shape
    profile |= {"count": count, "height": height, "width": width, "dtype": bands.dtype}
    with rasterio.open(path, "w", transform=transform, crs=crs, **profile) as target:
        target.write(bands)
    return path


def write_las(path, classes=2, crs=None, version="1.4", withheld=False):
    header = laspy.LasHeader(point_format=6 if version == "1.4" else 1, version=version)
    header.scales = np.full(3, 1 / 64)
    if crs:
        header.add_crs(pyproj.CRS(crs))
    data = laspy.LasData(header)
    data.x, data.y, data.z = CLOUD.T
    data.classification = np.broadcast_to(classes, len(CLOUD))
    data.withheld = np.broadcast_to(withheld, len(CLOUD))
    data.write(path)
    return path


def write_ply(path, points=CLOUD, kind="f4", **options):
    vertices = np.rec.fromarrays(points.T[::-1], dtype=[(name, kind) for name in "zyx"])
    plyfile.PlyData([plyfile.PlyElement.describe(vertices, "vertex")], **options).write(path)


def write_pcd(path, encoding):
    pypcd4.PointCloud.from_xyz_points(np.tile(CLOUD, (5, 1))).save(path, pypcd4.Encoding(encoding))


CLOUD_WRITERS = {
    "a.las": write_las,
    "a.laz": write_las,
    "little.ply": write_ply,
    "big.ply": lambda path: write_ply(path, byte_order=">"),
    "text.ply": lambda path: write_ply(path, text=True),
    "text.pcd": lambda path: write_pcd(path, "ascii"),
    "binary.pcd": lambda path: write_pcd(path, "binary"),
    "compressed.pcd": lambda path: write_pcd(path, "binary_compressed"),
    "points.npy": lambda path: np.save(path, CLOUD),
    "fields.npy": lambda path: np.save(path, np.rec.fromarrays(CLOUD.T, names="x,y,z")),
    "points.npz": lambda path: np.savez(path, points=CLOUD, other=[1]),
    "axes.npz": lambda path: np.savez(path, z=CLOUD[:, 2], x=CLOUD[:, 0], y=CLOUD[:, 1]),
}
WRITERS = CLOUD_WRITERS | {
    "a.tif": lambda path: write_raster(path, np.tile(TOP_DOWN, (10, 10))),
    "a.png": lambda path: Image.fromarray((CLOUD * 20).astype("u1")).save(path),
    "a.asc": lambda path: path.write_text(ASC),
    "grid.npy": lambda path: np.save(path, TOP_DOWN),
}


@pytest.mark.parametrize("name", CLOUD_WRITERS)
def test_clouds_come_back_exactly_whole_or_cropped(tmp_path, name):
    CLOUD_WRITERS[name](tmp_path / name)
    np.testing.assert_array_equal(read_elevation(tmp_path / name).points, CLOUD)
    inside = [p for p in CLOUD if 1 <= p[0] <= 6 and 3 <= p[1] <= 9]
    np.testing.assert_array_equal(read_elevation(tmp_path / name, (1, 3, 6, 9)).points, inside)


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("kept", [0.05, 0.6, 0.85])
def test_a_truncated_file_is_refused(tmp_path, name, kept):
    path = tmp_path / name
    WRITERS[name](path)
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    with pytest.raises(InputError, match=name):
        read_elevation(path)


@pytest.mark.parametrize("name", WRITERS)
def test_a_file_past_the_limit_is_refused(tmp_path, name, monkeypatch):
    WRITERS[name](tmp_path / name)
    monkeypatch.setattr(raw, "MAX_POINTS", 5)
    with pytest.raises(InputError, match="past the limit"):
        read_elevation(tmp_path / name)


@pytest.mark.parametrize("name", WRITERS)
def test_a_crop_beside_the_data_says_where_the_data_is(tmp_path, name):
    WRITERS[name](tmp_path / name)
    with pytest.raises(InputError, match=r"crop holds no data.*within x \d"):
        read_elevation(tmp_path / name, (-9, -9, -5, -5))


def test_geotiff_heights_stand_at_cell_centres_with_rows_going_north(tmp_path):
    elevation = read_elevation(write_raster(tmp_path / "a.tif", nodata=5))
    np.testing.assert_array_equal(elevation.grid, np.where(TOP_DOWN == 5, np.nan, TOP_DOWN)[::-1])
    assert (elevation.spacing, elevation.grid_origin) == ((2, 2), (429251, 5150481))
    assert len(elevation.points) == 19


@pytest.mark.parametrize(
    "turn", [Affine.identity(), Affine.scale(1, -1), Affine.scale(-1), Affine.rotation(30)]
)
def test_a_crop_of_any_geotiff_agrees_with_gdal(tmp_path, turn):
    transform = UTM * turn
    path = write_raster(tmp_path / "a.tif", transform=transform)
    x, y = transform * (1.4, 1.2)
    rows, columns = np.indices(TOP_DOWN.shape).reshape(2, -1)
    cells = np.column_stack([*rasterio.transform.xy(transform, rows, columns), TOP_DOWN.ravel()])
    expected = cells[(np.abs(cells[:, :2] - (x, y)) <= 3).all(axis=1)]
    points = read_elevation(path, (x - 3, y - 3, x + 3, y + 3)).points
    np.testing.assert_allclose(points[np.argsort(points[:, 2])], expected, rtol=0, atol=1e-6)


def test_a_huge_geotiff_is_refused_whole_but_can_be_cropped(tmp_path):
    size = {"width": 100_000, "height": 100_000, "blockxsize": 1024, "blockysize": 1024}
    layout = {"count": 1, "dtype": "float32", "tiled": True, "sparse_ok": True, "nodata": 0}
    with rasterio.open(tmp_path / "a.tif", "w", transform=UTM, **size, **layout) as target:
        target.write(TOP_DOWN, 1, window=((0, 4), (0, 5)))
    with pytest.raises(InputError, match=r"10,000,000,000 points.*--crop"):
        read_elevation(tmp_path / "a.tif")
    window = read_elevation(tmp_path / "a.tif", (429250, 5150480, 429260, 5150488))
    np.testing.assert_array_equal(window.grid, TOP_DOWN[::-1])


def test_geotiff_scale_offset_and_band_unit_are_applied(tmp_path):
    with rasterio.open(write_raster(tmp_path / "a.tif", TOP_DOWN.astype("i2")), "r+") as target:
        target.scales, target.offsets, target.units = [0.1], [100], ["ft"]
    expected = (TOP_DOWN[::-1] / 10 + 100) * 0.3048
    np.testing.assert_allclose(read_elevation(tmp_path / "a.tif").grid, expected)


@pytest.mark.parametrize(
    ("crs", "transform"),
    [
        ("EPSG:4326", Affine(1e-4, 0, 10, 0, -1e-4, 60)),
        ("EPSG:3857", Affine(2, 0, 1e6, 0, -2, 8.4e6)),
        ("EPSG:2992", Affine(2, 0, 636000, 0, -2, 849000)),
    ],
)
def test_degrees_mercator_and_feet_give_true_ground_distances(tmp_path, crs, transform):
    elevation = read_elevation(write_raster(tmp_path / "a.tif", transform=transform, crs=crs))
    corners = np.array([transform * (0.5, 3.5), transform * (4.5, 0.5)])
    lon, lat = pyproj.Transformer.from_crs(crs, 4326, always_xy=True).transform(*corners.T)
    true = pyproj.Geod(ellps="WGS84").line_length(lon, lat)
    ends = elevation.points[[0, -1], :2]
    assert np.linalg.norm(ends[1] - ends[0]) == pytest.approx(true, rel=5e-4)
    np.testing.assert_allclose(elevation.to_file(ends), corners, rtol=1e-12)


def test_feet_on_the_vertical_axis_alone_are_converted(tmp_path):
    raster = read_elevation(write_raster(tmp_path / "a.tif", crs="EPSG:26915+6360"))
    np.testing.assert_allclose(raster.points[0], (429251, 5150481, 16 * 1200 / 3937))
    lidar = read_elevation(write_las(tmp_path / "a.las", crs="EPSG:26915+6360"))
    np.testing.assert_allclose(lidar.points, CLOUD * (1, 1, 1200 / 3937))


def test_an_old_las_file_gives_its_vertical_unit_in_a_geotiff_key(tmp_path):
    data = laspy.read(write_las(tmp_path / "a.las", version="1.2", crs="EPSG:2991"))
    directory = data.header.vlrs.get("GeoKeyDirectoryVlr")[0]
    directory.geo_keys.append(laspy.vlrs.known.GeoKeyEntryStruct(4099, 0, 1, 9002))
    directory.geo_keys_header.number_of_keys += 1
    data.write(tmp_path / "b.las")
    np.testing.assert_allclose(read_elevation(tmp_path / "b.las").points, CLOUD * (1, 1, 0.3048))


def test_las_keeps_ground_returns_or_else_unclassified_points(tmp_path):
    path, index = tmp_path / "a.las", np.arange(len(CLOUD))
    classified = write_las(path, np.array([2, 5, 1])[index % 3], withheld=index == 0)
    np.testing.assert_array_equal(read_elevation(classified).points, CLOUD[3::3])
    noisy = write_las(path, np.array([1, 7])[index % 2])
    np.testing.assert_array_equal(read_elevation(noisy).points, CLOUD[::2])
    with pytest.raises(InputError, match="no ground returns"):
        read_elevation(write_las(path, np.where(CLOUD[:, 0] > 5, 2, 1)), (0, 0, 4, 10))
    with pytest.raises(InputError, match="none of them as ground"):
        read_elevation(write_las(path, 6))


def test_ply_keeps_utm_digits_or_says_that_float32_lost_them(tmp_path):
    path, points = tmp_path / "a.ply", CLOUD + np.array([429252, 5150485, 0])
    write_ply(path, points, "f8", text=True)
    path.write_text(path.read_text().replace("double", "float"))
    np.testing.assert_array_equal(read_elevation(path).points, points)
    write_ply(path, points, "f4")
    assert "steps of 0.5" in " ".join(read_elevation(path).notes)


@pytest.mark.parametrize(
    "text",
    [
        ASC,
        ASC.upper().replace("\n", "\r\n\r\n"),
        ASC.replace("corner 100", "center 101,0").replace("corner 200", "center 201,0"),
        ASC.replace("cellsize 2", "dx 2\ndy 2").replace("4 5", "4\n5"),
    ],
)
def test_ascii_grid_spellings_agree(tmp_path, text):
    (tmp_path / "a.txt").write_text(text)
    expected = [[101, 201, 4], [103, 201, 5], [105, 201, 6], [101, 203, 1], [103, 203, 2]]
    np.testing.assert_array_equal(read_elevation(tmp_path / "a.txt").points, expected)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (ASC.replace("5", "five"), "'five' on line 8"),
        (ASC + "7\n", "7 values where the header promises 6"),
        (ASC.replace("cellsize 2\n", ""), "cellsize"),
        (ASC.replace("ncols 3\nnrows 2", "ncols 2\nnrows 3"), "Swap them"),
    ],
)
def test_a_faulty_ascii_grid_is_refused_with_its_cause(tmp_path, text, cause):
    (tmp_path / "a.asc").write_text(text)
    with pytest.raises(InputError, match=cause):
        read_elevation(tmp_path / "a.asc")


def test_an_ascii_grid_takes_its_units_from_the_prj_file(tmp_path):
    (tmp_path / "a.asc").write_text(ASC.replace("100", "636000").replace("200", "849000"))
    (tmp_path / "a.prj").write_text(pyproj.CRS(2992).to_wkt("WKT1_ESRI"))
    assert read_elevation(tmp_path / "a.asc").spacing == pytest.approx((0.6096, 0.6096))
    (tmp_path / "a.prj").write_text("Projection UTM\nZone 10\nZunits FEET\nUnits METERS\n")
    assert read_elevation(tmp_path / "a.asc").file_scale == (1, 1, 1200 / 3937)


def write_classified(path, *parts):
    """`parts` are pairs of points and their class."""
    data = laspy.LasData(laspy.LasHeader(point_format=6, version="1.4"))
    data.x, data.y, data.z = np.vstack([points for points, _ in parts]).T
    data.classification = np.concatenate([[kind] * len(points) for points, kind in parts])
    data.write(path)
    return path


LAWN = np.mgrid[:40, :40, 4:5].reshape(3, -1).T / 4


def test_a_bridge_deck_is_walked_on_unless_the_ground_under_it_is_chosen(tmp_path):
    deck = LAWN[np.abs(LAWN[:, 0] - 5) <= 1] + (0, 0, 4)
    path = write_classified(tmp_path / "a.las", (LAWN, 2), (deck, 17))
    x, _, z = read_elevation(path).points.T
    np.testing.assert_array_equal(z, np.where(np.abs(x - 5) <= 1, 5, 1))
    np.testing.assert_array_equal(read_elevation(path, floor=1).points, LAWN)


def test_other_classes_are_obstacles_only_where_they_are_in_the_way(tmp_path):
    row = LAWN[LAWN[:, 0] == 5]
    fence, crown, noise = (row + np.array([dx, 0, dz]) for dx, dz in ((0, 1), (2, 4), (-2, 1)))
    path = write_classified(tmp_path / "a.las", (LAWN, 2), (fence, 1), (crown, 5), (noise, 7))
    np.testing.assert_array_equal(read_elevation(path).obstacles, fence)


@pytest.mark.parametrize("crs", ["EPSG:26915", "EPSG:26915+5703"])
def test_in_las_1_4_the_wkt_wins_over_stale_geotiff_keys(tmp_path, crs):
    old = laspy.read(write_las(tmp_path / "old.las", version="1.2", crs="EPSG:2992"))
    directory = old.header.vlrs.get("GeoKeyDirectoryVlr")[0]
    directory.geo_keys.append(laspy.vlrs.known.GeoKeyEntryStruct(4099, 0, 1, 9002))
    directory.geo_keys_header.number_of_keys += 1
    data = laspy.read(write_las(tmp_path / "a.las", crs=crs))
    data.header.vlrs.append(directory)
    data.write(tmp_path / "b.las")
    np.testing.assert_array_equal(read_elevation(tmp_path / "b.las").points, CLOUD)


@pytest.mark.parametrize(("unit", "spacing"), [("3.28084", 0.6096), ("DS", 61.43), ("1", 2)])
def test_arcinfo_gives_units_to_the_metre_or_arc_seconds(tmp_path, unit, spacing):
    (tmp_path / "a.asc").write_text(ASC)
    (tmp_path / "a.prj").write_text(f"Zunits NO\nUnits {unit}\n")
    assert read_elevation(tmp_path / "a.asc").spacing[1] == pytest.approx(spacing, rel=1e-4)


@pytest.mark.parametrize("radius", [1_737_400, 3_396_190], ids=["Moon", "Mars"])
def test_degrees_on_another_body_use_its_radius(tmp_path, radius):
    transform = Affine(1e-4, 0, 10, 0, -1e-4, 60.0002)
    path = write_raster(tmp_path / "a.tif", transform=transform, crs=f"+proj=longlat +R={radius}")
    expected = radius * np.radians(1e-4) * np.array([0.5, 1])
    np.testing.assert_allclose(read_elevation(path).spacing, expected, rtol=1e-6)


def test_voids_are_found_before_a_geotiff_s_scale_disguises_them(tmp_path):
    stored = np.where(TOP_DOWN == 7, -32768, TOP_DOWN).astype("i2")
    with rasterio.open(write_raster(tmp_path / "a.tif", stored), "r+") as target:
        target.scales, target.offsets = [0.01], [500]
    expected = np.where(TOP_DOWN == 7, np.nan, 500 + TOP_DOWN / 100)[::-1]
    np.testing.assert_allclose(read_elevation(tmp_path / "a.tif").grid, expected)
