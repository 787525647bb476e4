"""Meshes, sampled on their upper surfaces."""

import numpy as np
import pytest
import trimesh

from bipedjax.errors import InputError
from bipedjax.io.elevation.read import read_elevation
from bipedjax.io.sites import load_site
from bipedjax.terrain.gridding import is_known

Y_UP = trimesh.transformations.rotation_matrix(-np.pi / 2, (1, 0, 0))


def box(*corners):
    return trimesh.creation.box(bounds=np.reshape(corners, (2, 3)))


def ramp():
    """A solid whose top rises by 0.1 m for each metre of x, and by 0.02 m for each of y."""
    solid = box(0, 1, -0.1, 4, 3, 0)
    top = solid.vertices[:, 2] == 0
    solid.vertices[top, 2] = solid.vertices[top, :2] @ (0.1, 0.02)
    return solid


def sheet(z, x=5, y=4):
    return trimesh.Trimesh([(0, 0, z), (x, 0, z), (x, y, z), (0, y, z)], [(0, 1, 2), (0, 2, 3)])


def write(path, *parts, **options):
    trimesh.util.concatenate(parts).export(path, **options)
    return path


def assert_is_ramp(points):
    np.testing.assert_allclose(points[:, 2], points[:, :2] @ (0.1, 0.02), atol=1e-6)
    corners = [points[:, :2].min(axis=0), points[:, :2].max(axis=0)]
    np.testing.assert_allclose(corners, [(0, 1), (4, 3)], atol=1e-6)


FORMS = [
    ("a.ply", {}),
    ("a.ply", {"encoding": "ascii"}),
    ("a.stl", {}),
    ("a.stl", {"file_type": "stl_ascii"}),
    ("a.obj", {}),
]


@pytest.mark.parametrize(("name", "options"), FORMS)
def test_a_solid_gives_its_top_and_no_holes(tmp_path, name, options):
    path = write(tmp_path / name, ramp(), **options)
    assert_is_ramp(read_elevation(path).points)
    assert load_site(path).known.all()


@pytest.mark.parametrize(("name", "options"), [*FORMS[:4], ("a.glb", {})])
def test_a_truncated_mesh_is_refused(tmp_path, name, options):
    path = write(tmp_path / name, ramp(), **options)
    path.write_bytes(path.read_bytes()[: int(0.9 * path.stat().st_size)])
    with pytest.raises(InputError, match="truncated"):
        read_elevation(path)


def test_a_glb_file_has_y_up_and_places_its_parts(tmp_path):
    scene = trimesh.Scene()
    scene.add_geometry(ramp(), transform=Y_UP)
    scene.export(tmp_path / "a.glb")
    assert_is_ramp(read_elevation(tmp_path / "a.glb").points)


def test_a_mesh_in_millimetres_with_y_up_asks_for_each(tmp_path):
    path = write(tmp_path / "a.stl", ramp().apply_transform(Y_UP).apply_scale(1000))
    with pytest.raises(InputError, match="--up y"):
        read_elevation(path)
    with pytest.raises(InputError, match="--units mm"):
        read_elevation(path, up="y")
    assert_is_ramp(read_elevation(path, units="mm", up="y").points)
    window = read_elevation(path, (1000, 0, 2000, 2000), units="mm", up="y").points
    np.testing.assert_allclose(np.ptp(window[:, :2], axis=0), 1)


@pytest.mark.parametrize("flipped", [[], [0], [0, 1]])
def test_a_surface_is_ground_whichever_way_its_faces_point(tmp_path, flipped):
    floor = sheet(0.3)
    floor.faces[flipped] = floor.faces[flipped, ::-1]
    site = load_site(write(tmp_path / "a.obj", floor))
    assert site.known.all()
    assert site.extent.tolist() == [5, 4]


def test_solids_on_a_floor_are_stairs_or_obstacles_and_the_roof_is_neither(tmp_path):
    stairs = [box(3 + 0.3 * i, 0, 0, 5, 1.5, 0.15 * (i + 1)) for i in range(4)]
    pane, table = box(1.01, 0, 0, 1.012, 2, 2.5), box(2, 2.5, 0.7, 3, 3.5, 0.75)
    beam, roof = box(4, 2.5, 1.5, 4.3, 4, 2.9), box(0, 0, 2.9, 5, 4, 3)
    site = load_site(write(tmp_path / "a.stl", sheet(0), *stairs, pane, table, beam, roof))
    x, _, z = site.points[site.points[:, 1] < 1.4].T
    clear = np.abs((x - 3 + 0.15) % 0.3 - 0.15) > 1e-3  # of the risers
    expected = 0.15 * np.clip(np.ceil((x - 3) / 0.3), 0, 4)
    np.testing.assert_allclose(z[clear], expected[clear], atol=1e-6)
    assert site.points[:, 2].max() == pytest.approx(0.6)
    barred = np.array([(1.01, 1), (2.5, 3), (4.15, 3.2)])
    free = np.array([(2, 1), (3.45, 0.7), (4.5, 0.7), (1, 3)])
    assert not is_known(site.known, site.extent, barred).any()
    assert is_known(site.known, site.extent, free).all()
    assert all(site.ground.height(place) > 0.7 for place in barred)


def test_an_obj_file_states_its_unit_in_a_comment_and_may_have_quads(tmp_path):
    corners = "v 0 0 10\nv 300 0 10\nv 300 200 10\nv 0 200 10\nvt 0 0\n"
    text = f"# File units = centimeters\nmtllib absent.mtl\n{corners}usemtl a\nf 1/1 2/1 3/1 4/1\n"
    (tmp_path / "a.obj").write_text(text)
    points = read_elevation(tmp_path / "a.obj").points
    np.testing.assert_allclose(points.max(axis=0), (3, 2, 0.1))


SQUARE = "v 0 0 0\nv 1 0 0\nv 1 1 0\nv 0 1 0\n"


@pytest.mark.parametrize(
    "text",
    [
        SQUARE + "v 2 0",
        SQUARE + "vt 0 0\n",
        SQUARE + "f 1 2 3\nf 1 3",
        SQUARE + "f 1/1 2/1 3/1\nf 1/1 3/1 4",
        SQUARE + "f 1 2 3",
        "# Faces: 2\n" + SQUARE + "f 1 2 3\n",
    ],
)
def test_an_obj_file_that_shows_its_cut_is_refused(tmp_path, text):
    (tmp_path / "a.obj").write_text(text)
    with pytest.raises(InputError, match="truncated"):
        read_elevation(tmp_path / "a.obj")


@pytest.mark.parametrize(("faces", "doubt"), [("f 1 2 3\n", True), ("f 1 2 3\nf 1 3 4", False)])
def test_an_obj_file_is_doubted_for_unused_vertices_and_not_for_its_last_newline(
    tmp_path, faces, doubt
):
    (tmp_path / "a.obj").write_text(SQUARE + faces)
    assert ("may be truncated" in " ".join(read_elevation(tmp_path / "a.obj").notes)) == doubt
