"""Units, axes and columns: what the file states, what the user adds, and what is implausible."""

import gzip
import json
import zipfile

import numpy as np
import pyproj
import pytest
from PIL import Image

from bipedjax.cli import main
from bipedjax.config import Config
from bipedjax.errors import InputError
from bipedjax.io.configs import load_config, save_config
from bipedjax.io.elevation import read, text
from bipedjax.io.elevation.read import read_elevation
from bipedjax.io.sites import load_site

US_FOOT = 1200 / 3937
XY = np.random.default_rng(0).uniform((0, 0), (8, 6), (300, 2)).round(3)
FIELD = np.column_stack([XY, (0.1 + 0.02 * XY[:, 0] + 0.05 * np.sin(XY[:, 1])).round(3)])
PLOT = FIELD + np.array([482850, 4394480, 1700])
GRID = (np.add.outer(np.sin(np.arange(21) / 4), np.arange(31) / 20) / 10 + 0.2).round(4)


def lines(rows, form="{},{},{}"):
    return "".join(
        form.format(*row, i=i + 1) + "\n" for i, row in enumerate(np.asarray(rows).tolist())
    )


def ply(points, comment="made by a scanner"):
    axes = "".join(f"property double {axis}\n" for axis in "xyz")
    header = f"ply\nformat ascii 1.0\ncomment {comment}\nelement vertex {len(points)}\n{axes}"
    return f"{header}end_header\n{lines(points, '{} {} {}')}"


@pytest.fixture
def write(tmp_path):
    def write(name, content):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return write


def assert_reads(path, expected, **options):
    np.testing.assert_allclose(read_elevation(path, **options).points, expected, rtol=0, atol=1e-6)


@pytest.mark.parametrize(
    ("up", "in_file"),
    [
        ("y", FIELD[:, [0, 2, 1]] * (1, 1, -1)),
        ("-y", FIELD[:, [0, 2, 1]] * (1, -1, 1)),
        ("x", FIELD[:, [2, 0, 1]]),
    ],
)
def test_a_scan_on_its_side_asks_for_the_upward_axis(write, up, in_file):
    path = write("a.ply", ply(in_file))
    with pytest.raises(InputError, match=f"pass --up {up[-1]}"):
        read_elevation(path)
    assert_reads(path, FIELD, up=up)


def test_a_scan_in_millimetres_asks_for_its_unit(write):
    path = write("a.ply", ply(1000 * FIELD))
    with pytest.raises(InputError, match="--units mm"):
        read_elevation(path)
    assert_reads(path, FIELD, units="mm")
    assert_reads(path, 1000 * FIELD, units="m")


@pytest.mark.parametrize(
    ("scale", "remedy", "stretch"),
    [(1000, "--units mm", "size"), (100, "--units mm", "size"), ((1, 1, 1000), "m,mm", "relief")],
)
def test_a_table_in_an_implausible_unit_is_shown_but_not_mapped(write, scale, remedy, stretch):
    path = write("a.csv", lines(FIELD * scale))
    assert remedy in read_elevation(path).warnings[0].message
    with pytest.raises(InputError, match=remedy):
        load_site(path)
    assert load_site(path, **{stretch: 8}).extent[0] == pytest.approx(8, abs=0.1)


@pytest.mark.parametrize(
    ("comment", "scale"),
    [
        ("CAD export,length unit = millimeters", 0.001),
        ("Units: US survey feet", US_FOOT),
        ("coordinates are in cm", 0.01),
        ("horizontal units: m, vertical units: ft", (1, 1, 0.3048)),
        ("unit normals, made in Inches County", 1),
        ("angle units: degrees", 1),
    ],
)
def test_a_comment_gives_the_unit(write, comment, scale):
    assert_reads(write("a.ply", ply(FIELD / scale, comment)), FIELD)
    assert_reads(write("a.xyz", f"# {comment}\n{lines(FIELD / scale)}"), FIELD)


def test_one_given_unit_fills_in_and_only_a_pair_overrules(write):
    assert_reads(
        write("a.csv", "x (m),y (m),z\n" + lines(FIELD)), FIELD * (1, 1, 0.3048), units="ft"
    )
    path = write("a.csv", "x (m),y (m),z (m)\n" + lines(FIELD))
    with pytest.raises(InputError, match="ft,ft"):
        read_elevation(path, units="ft")
    assert_reads(path, FIELD * 0.3048, units="ft,ft")


def test_a_prj_file_serves_a_table_too(write):
    feet = (FIELD + np.array([940100, 510200, 1700])) / US_FOOT
    write("a.prj", pyproj.CRS(6428).to_wkt("WKT1_ESRI"))
    assert_reads(write("a.csv", lines(feet)), feet * US_FOOT)


def rover(grid, system, elevation=True):
    header = (
        "Name,Easting,Northing,Elevation,Longitude,Latitude,Ellipsoidal height,Easting RMS,CS name"
    )
    lon, lat = pyproj.Proj(26913)(*PLOT[:, :2].T, inverse=True)
    cells = np.column_stack([PLOT if grid is None else grid, lon, lat, PLOT[:, 2] - 17])
    form = ",," if grid is None else "{0},{1},{2}" if elevation else "{0},{1},"
    return f"{header}\n" + lines(cells, f"{{i}},{form},{{3}},{{4}},{{5}},0.01,{system}")


def test_a_rover_s_export_gives_its_grid_columns_and_says_so(write):
    path = write("a.csv", rover(PLOT, "NAD83 / UTM zone 13N"))
    assert_reads(path, PLOT)
    assert "'Easting', 'Northing', 'Elevation'" in read_elevation(path).notes[0]
    assert_reads(path, PLOT - (0, 0, 17), columns="Northing,Easting,Ellipsoidal height")
    assert_reads(write("a.csv", rover(PLOT, "Local", elevation=False)), PLOT - (0, 0, 17))


@pytest.mark.parametrize("grid", [None, 0 * PLOT], ids=["empty", "zeros"])
def test_a_rover_s_export_without_grid_values_gives_its_degrees(write, grid):
    points = read_elevation(write("a.csv", rover(grid, "WGS 84"))).points
    np.testing.assert_allclose(points[:, 2], PLOT[:, 2] - 17)
    np.testing.assert_allclose(np.ptp(points, axis=0), np.ptp(PLOT, axis=0), atol=0.03)


@pytest.mark.parametrize(
    "system",
    ["NAD83(2011) / Colorado Central (ftUS) + NAVD88 height (ftUS)", "EPSG:6428", "Quarry (ftUS)"],
)
def test_a_column_that_names_a_system_in_feet_is_used(write, system):
    metres = FIELD + np.array([940100, 510200, 1700])
    assert_reads(write("a.csv", rover(metres / US_FOOT, system)), metres)


def test_degrees_beside_a_grid_in_unnamed_feet_give_it_away(write):
    with pytest.raises(InputError, match=r"one unit of x and y is 0.305 m.*--units"):
        read_elevation(write("a.csv", rover(PLOT / US_FOOT, "Local")))


@pytest.mark.parametrize("columns", ["PNEZD", "3,2,4", "name,y,x,z,code", "north,east,z"])
@pytest.mark.parametrize("points", [PLOT, FIELD], ids=["utm", "local"])
def test_named_points_ask_for_their_order(write, points, columns):
    path = write("a.txt", lines(points, "A{i},{1},{0},{2},GND,,"))
    with pytest.raises(InputError, match="--columns 3,2,4"):
        read_elevation(path)
    assert_reads(path, points, columns=columns)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"units": "cubits"}, "units must be"),
        ({"units": "m,deg"}, "units must be"),
        ({"up": "w"}, "up must be"),
        ({"floor": 0}, "counts from 1"),
        ({"floor": 2}, "only one was found"),
        ({"columns": "1,2,9"}, "does not fit"),
        ({"columns": "PNEZD"}, "does not fit"),
    ],
)
def test_a_hint_that_cannot_apply_is_refused(write, options, cause):
    with pytest.raises(InputError, match=cause):
        read_elevation(write("a.csv", lines(FIELD)), **options)


def matrix(grid, separator=","):
    return lines(grid, separator.join(["{}"] * grid.shape[1]))


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.csv", matrix(GRID)),
        ("a.txt", "# heights\n" + matrix(GRID, " ")),
        ("a.csv", matrix(GRID, ";").replace(".", ",")),
        ("a.csv", "," + matrix(np.arange(31)[None]) + matrix(np.column_stack([range(21), GRID]))),
        ("a.bin", np.int32(GRID.shape).tobytes() + np.float32(GRID).tobytes()),
    ],
    ids=["csv", "spaces", "decimal comma", "pandas", "mujoco"],
)
def test_a_bare_grid_takes_its_size_and_has_row_0_at_the_least_y(write, name, content):
    site = load_site(write(name, content), size=6)
    np.testing.assert_allclose(site.extent, (6, 4))
    np.testing.assert_allclose(site.frame.to_user(site.points)[:, 2], GRID.ravel(), atol=1e-6)
    np.testing.assert_allclose(site.points[31, :2], (0, 0.2))
    assert "No scale" not in " ".join(load_site(write(name, content), size=6, relief=1).notes)
    assert "No scale" in " ".join(load_site(write(name, content)).notes)


def test_points_with_many_attributes_are_no_matrix(write):
    with pytest.raises(InputError, match="--columns"):
        read_elevation(write("a.csv", lines(FIELD, "{},{},{},200,180,90,0.0,0.0,1.0")))


def test_an_srtm_tile_is_placed_by_its_name_with_north_first(write):
    heights = np.repeat(np.arange(1201, dtype=">i2"), 1201).reshape(1201, 1201)
    heights[0, 0] = -32768
    tile = read_elevation(write("S34W071.hgt", heights.tobytes()), (-71, -33.01, -70.99, -33))
    np.testing.assert_array_equal(tile.grid[:, 1], np.arange(13)[::-1])
    assert np.argwhere(np.isnan(tile.grid)).tolist() == [[12, 0]]
    assert tile.spacing == pytest.approx((77.9, 92.4), abs=0.1)
    with pytest.raises(InputError, match="by its name"):
        read_elevation(write("tile.hgt", heights.tobytes()))


def pack(path, members):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return path


def test_an_archive_gives_its_one_file_with_the_prj_beside_it(write, tmp_path):
    assert_reads(write("a.xyz.gz", gzip.compress(lines(PLOT).encode())), PLOT)
    members = {"../t/a.txt": lines(PLOT), "../t/a.prj": "Units 3.28084", "README.txt": "Hello"}
    assert_reads(pack(tmp_path / "a.zip", members | {"__MACOSX/._a.txt": "?"}), PLOT * 0.3048)
    with pytest.raises(InputError, match=r"2 elevation files \(a.txt, b.csv\)"):
        read_elevation(pack(tmp_path / "a.zip", members | {"b.csv": lines(PLOT)}))


def test_limits_apply_to_what_an_archive_unpacks_to(write, tmp_path, monkeypatch):
    monkeypatch.setattr(text, "MAX_TEXT_BYTES", 10_000)
    monkeypatch.setattr(read, "MAX_UNPACKED_BYTES", 20_000)
    zipped = pack(tmp_path / "a.zip", {"a.las": bytes(20_001)})
    for path in (zipped, write("a.csv.gz", gzip.compress(b"1,2,3\n" * 2000))):
        assert path.stat().st_size < 1000
        with pytest.raises(InputError, match="unpacks past the limit"):
            read_elevation(path)


@pytest.mark.parametrize("error", [MemoryError(), OSError(12, "Cannot allocate memory")])
def test_running_out_of_memory_is_not_called_truncation(write, monkeypatch, capsys, error):
    def fail(path, crop):
        raise ValueError("cannot read") from error

    monkeypatch.setitem(read.READERS, ".ply", fail)
    assert main(["inspect", str(write("a.ply", ply(FIELD)))]) == 1
    assert capsys.readouterr().err.startswith("bipedjax: Out of memory.")


def test_inspect_takes_the_hints_and_draws_what_it_dropped(write, tmp_path, capsys):
    room = np.vstack([FIELD, FIELD + np.array([0, 0, 2.6])])[:, [0, 2, 1]] * (1000, 1000, -1000)
    plot = tmp_path / "a.png"
    command = ["inspect", str(write("a.ply", ply(room))), "--units", "mm", "--up", "y", "--json"]
    assert main([*command, "--plot", str(plot)]) == 0
    found = json.loads(capsys.readouterr().out)
    assert (found["points"], found["dropped"]) == (300, {"overhead": 300})
    blue = np.abs(np.asarray(Image.open(plot))[..., :3] - np.array([23, 99, 182])).max(axis=-1) < 30
    assert blue.sum() > 300
    assert main([*command, "--plot", str(plot)]) == 2


def test_a_config_keeps_the_hints(tmp_path):
    config = Config(units="m,ft", up="-y", columns="PNEZD", floor=2)
    save_config(config, tmp_path / "c.toml")
    assert load_config(tmp_path / "c.toml") == config
