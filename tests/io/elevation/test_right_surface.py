"""Scans that show the wrong surface: upside down, tilted, mirrored, or with floating splats."""

import json
import re

import numpy as np
import plyfile
import pytest
import trimesh
from scipy.spatial.transform import Rotation

from bipedjax.cli import main
from bipedjax.errors import InputError
from bipedjax.io.elevation.read import read_elevation
from bipedjax.io.sites import load_site


def face(low, high):
    """Points 0.1 m apart on a rectangle along the axes, with 4 mm of noise."""
    random = np.random.default_rng(np.abs(np.multiply([*low, *high], 100)).astype(int))
    count = int(np.sort(np.subtract(high, low))[1:].prod() / 0.1**2)
    return random.uniform(low, high, (count, 3)) + random.normal(0, 0.004, (count, 3))


def level(z, x0=0, y0=0, x1=6, y1=5):
    return face((x0, y0, z), (x1, y1, z))


def walls(z0, z1, x0=0, y0=0, x1=6, y1=5):
    along_y = [face((x, y0, z0), (x, y1, z1)) for x in (x0, x1)]
    return np.vstack(along_y + [face((x0, y, z0), (x1, y, z1)) for y in (y0, y1)])


def within(points, x0, y0, x1, y1):
    return ((points[:, :2] > (x0, y0)) & (points[:, :2] < (x1, y1))).all(axis=1)


def tilted(points, x, y):
    return Rotation.from_rotvec((x, y, 0), degrees=True).apply(points)


def said(elevation):
    return " ".join([*elevation.notes, *(warning.message for warning in elevation.warnings)])


FLOOR, CEILING, WALLS = level(0), level(2.6), walls(0, 2.6)
ROOM = np.vstack([FLOOR, CEILING, WALLS])
TABLE = level(0.75, 2, 2, 3.6, 2.9)


@pytest.fixture
def save(tmp_path):
    def save(*parts):
        np.save(tmp_path / "scan.npy", np.vstack(parts))
        return tmp_path / "scan.npy"

    return save


@pytest.mark.parametrize("parts", [(ROOM, TABLE), (FLOOR, WALLS)], ids=["room", "no ceiling"])
def test_an_upside_down_scan_is_not_mapped_until_it_is_turned(save, parts):
    path = save(np.vstack(parts) * (1, -1, -1))
    with pytest.raises(InputError, match=r"upside down.*--up=-z"):
        load_site(path)
    turned = read_elevation(path, up="-z")
    assert not turned.warnings and np.abs(turned.points[:, 2]).max() < 0.03
    assert not read_elevation(path, up="z").warnings


def test_a_scan_in_millimetres_that_is_tilted_too_is_seen_to_be_upside_down(save):
    path = save(1000 * tilted(np.vstack([ROOM, TABLE]), 184, 0))
    assert "--up=-z" in said(read_elevation(path, units="mm"))


@pytest.mark.parametrize(
    "parts",
    [
        (ROOM, level(2.1, 0, 2, 6, 2.6)),
        (ROOM, TABLE, level(2.0, 2, 2, 3.2, 2.8)),
        (level(0, 0, 0, 6, 3), face((0, 3, -2), (6, 3, 0)), level(-2, 0, 3, 6, 3.6)),
    ],
    ids=["duct", "lamp over a table", "quay"],
)
def test_things_that_hang_in_an_upright_scan_raise_no_doubt(save, parts):
    assert "Warning" not in said(found := read_elevation(save(*parts))) and not found.warnings


@pytest.mark.parametrize(("x", "y", "angle"), [(0, 2, 2), (-6, 8, 10), (25, 0, 25)])
def test_walls_betray_a_tilt_and_level_removes_it(save, x, y, angle):
    path = save(tilted(ROOM - (1, 2, 1.1), x, y))
    told = re.search(r"lean by (\S+)°", said(read_elevation(path, up="z", floor=1)))
    assert float(told[1]) == pytest.approx(angle, abs=0.15)
    floor = read_elevation(path, crop=(0, -1, 4, 2), level=True).points
    np.testing.assert_allclose(floor[:, 2], -1.1, atol=0.02)
    np.testing.assert_allclose(floor[:, :2].min(axis=0), (0, -1), atol=0.05)


def test_level_keeps_a_true_slope_and_the_place_of_a_distant_scan(save):
    ramp, far = FLOOR + np.outer(FLOOR[:, 0], (0, 0, 0.1)), np.array([5e5, 4e6, 300])
    assert "lean" not in said(read_elevation(save(ramp, WALLS)))
    points = read_elevation(save(tilted(np.vstack([ramp, WALLS]), 3, -4) + far), level=True).points
    slopes = np.linalg.lstsq(np.insert(points[:, :2] - far[:2], 2, 1, 1), points[:, 2])[0]
    np.testing.assert_allclose(slopes[:2], (0.1, 0), atol=0.004)
    np.testing.assert_allclose(points.mean(axis=0), far + ramp.mean(axis=0), atol=0.5)


def test_a_leaning_wall_or_a_bare_slope_is_no_tilt(save):
    for parts in [(FLOOR, tilted(face((0, 0, 0), (0, 5, 2)), 0, -10)), (tilted(FLOOR, 0, 7),)]:
        path = save(*parts)
        assert "lean" not in said(read_elevation(path))
        with pytest.raises(InputError, match="--level needs walls"):
            read_elevation(path, level=True)


def test_level_says_what_a_corridor_cannot_show(save, capsys):
    sides = [face((0, y, 0), (6, y, 2.5)) for y in (0, 2)]
    path = save(tilted(np.vstack([level(0, y1=2), *sides]), 5, 0))
    assert main(["inspect", str(path), "--up=z", "--level", "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert np.abs(found["bounds"][2]).max() < 0.03 and "parallel" in " ".join(found["notes"])


def test_a_scanned_mesh_is_levelled_too(tmp_path):
    room = trimesh.creation.box(bounds=[(0, 0, 0), (4, 3, 2.6)])
    room.vertices = tilted(room.vertices, 4, 3)
    room.invert()
    room.export(path := tmp_path / "a.stl")
    assert np.abs(read_elevation(path, level=True).points[:, 2]).max() < 0.01


@pytest.mark.parametrize("case", ["ceiling", "no floor there", "ceiling unseen", "wall", "table"])
def test_reflections_under_a_floor_are_dropped_and_counted(save, case):
    patch = 2, 1, 3.8, 2.8
    real = {"wall": WALLS[within(WALLS, 1, -1, 3, 1) & (WALLS[:, 2] > 0.3)], "table": TABLE}
    image = real.get(case, CEILING[within(CEILING, *patch)]) * (1, 1, -1)
    floor = FLOOR[~within(FLOOR, *patch)] if case == "no floor there" else FLOOR
    above = [WALLS] if case == "ceiling unseen" else [WALLS, CEILING, TABLE]
    found = read_elevation(save(floor, *above, image))
    assert np.abs(found.points[:, 2]).max() < 0.03 and len(found.points) > 0.6 * len(floor)
    assert len(found.dropped["reflections"]) == pytest.approx(len(image), rel=0.02)
    assert "as reflections" in said(found)


@pytest.mark.parametrize(
    ("pit", "depth"), [((2, 2, 3.5, 3.5), 1.5), ((0, 1, 0.2, 4), 0.4)], ids=["pit", "by a wall"]
)
def test_a_real_pit_is_no_reflection(save, pit, depth):
    parts = ROOM[~within(ROOM, *pit) | (ROOM[:, 2] > 0.02)], level(-depth, *pit)
    assert "reflections" not in read_elevation(save(*parts, walls(-depth, 0, *pit))).dropped


def test_the_foot_of_a_wall_beside_low_furniture_is_no_reflection(save):
    bed = 0.1, 1, 2, 3
    parts = ROOM[~within(ROOM, *bed) | (ROOM[:, 2] > 0.02)], level(0.35, *bed), walls(0, 0.35, *bed)
    assert "reflections" not in read_elevation(save(*parts)).dropped


@pytest.mark.parametrize(("faint", "solid"), [(-4, 3), (0.02, 0.95)], ids=["logits", "shares"])
def test_faint_splats_are_dropped_and_solid_ones_stay(tmp_path, faint, solid):
    floaters = np.random.default_rng(0).normal((4, 4, 0), 0.3, (300, 3))
    points = np.vstack([floaters, FLOOR, TABLE])
    opacity = np.where(np.arange(len(points)) < 300, faint, solid).astype(float)
    records = np.rec.fromarrays([*points.T, opacity, 0 * opacity], names="x,y,z,opacity,scale_0")
    plyfile.PlyData([plyfile.PlyElement.describe(records, "vertex")]).write(tmp_path / "a.ply")
    found = read_elevation(tmp_path / "a.ply")
    assert np.abs(found.points[:, 2]).max() < 0.03 and "Dropped 300 with" in said(found)
    assert len(found.obstacles) == len(TABLE)


def fine(z, x0, y0, x1, y1):
    """The same, 0.04 m apart."""
    return level(z, *np.multiply((x0, y0, x1, y1), 2.5)) / (2.5, 2.5, 1)


@pytest.mark.parametrize(
    ("first", "run", "climbed"),
    [(1, 0.3, True), (1, 0, False), (3, 0.3, False)],
    ids=["stairs", "shelves", "no first steps"],
)
def test_open_treads_are_ground_only_if_they_climb_from_the_floor(save, first, run, climbed):
    treads = [fine(0.17 * (first + i), 1 + run * i, 0.5, 1.3 + run * i, 1.5) for i in range(4)]
    found = read_elevation(save(fine(0, 0, 0, 3, 2), *treads))
    assert bool(len(found.obstacles)) != climbed
    if climbed:
        for i in range(4):
            on_it = found.points[within(found.points, 1.04 + run * i, 0.55, 1.26 + run * i, 1.45)]
            assert len(on_it) > 90 and np.abs(on_it[:, 2] - 0.17 * (i + 1)).max() < 0.02


def test_a_doubled_floor_is_named_with_its_gap_and_place_and_a_step_is_not(save):
    found = read_elevation(save(level(0, x1=4), level(0.06, x0=2)))
    told = re.search(r"two layers (\S+) cm apart in x (\S+) to (\S+) m", said(found))
    assert [float(each) for each in told.groups()] == pytest.approx([6, 2, 4], abs=0.15)
    assert "layers" not in said(read_elevation(save(level(0, x1=3), level(0.06, x0=3))))
