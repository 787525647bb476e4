"""Simulators' scenes as terrain: MJCF against MuJoCo's own rays, and USD against known shapes."""

import mujoco
import numpy as np
import pytest
from pxr import Usd, UsdUtils

from bipedjax.errors import InputError
from bipedjax.io.elevation.read import read_elevation

ROBOT = """<body pos="1 1 0.8"><freejoint/><geom size="0.2" group="3"/>
  <body pos="0 0 -0.4"><joint/><geom size="0.2" group="3"/></body></body>"""
SHAPES = """<geom type="plane" size="2 1.5 1" pos="2 1.5 0"/>
  <body pos="1 0.6 0" euler="0 0 30"><geom type="box" size=".4 .2 .1" euler="0 8 0"/></body>
  <geom type="sphere" size=".3" pos="2 .5 -.15"/>
  <geom type="ellipsoid" size=".4 .2 .1" pos="3 .5 0"/>
  <geom type="capsule" size=".12" fromto=".5 1.5 0 1.2 1.6 0"/>
  <geom type="cylinder" size=".3 .1" pos="2 1.4 0"/>
  <geom type="mesh" mesh="wedge" pos="3 1.2 0" euler="0 0 20"/>
  <geom type="hfield" hfield="bumps" pos="1.5 2.4 -.02"/>
  <body pos="3.3 2.4 .05"><freejoint/><geom type="box" size=".2 .2 .05"/></body>
  <geom type="box" size="1 1 1" contype="0" conaffinity="0" group="3"/>"""
ASSETS = """<mesh name="wedge" vertex="0 0 0  .6 0 0  0 .4 0  .6 .4 0  .6 0 .15  .6 .4 .15"/>
  <hfield name="bumps" nrow="3" ncol="3" size=".9 .4 .15 .1" elevation="0 1 0 5 9 1 0 3 7"/>"""


def mjcf(path, world, assets=""):
    path.write_text(f"<mujoco><asset>{assets}</asset><worldbody>{world}</worldbody></mujoco>")
    return path


def top(elevation, *places):
    """The height of the sample nearest to each place, or None in a hole."""
    points = np.vstack([elevation.points, elevation.obstacles])
    near = [points[np.hypot(*(points[:, :2] - place).T) < 0.04, 2] for place in places]
    return [round(each.max(), 3) if len(each) else None for each in near]


def test_an_mjcf_scene_has_the_heights_that_mujocos_rays_find(tmp_path):
    path = mjcf(tmp_path / "a.xml", ROBOT + SHAPES, ASSETS)
    found, model = read_elevation(path), mujoco.MjModel.from_xml_path(str(path))
    mujoco.mj_forward(model, data := mujoco.MjData(model))
    points, groups = found.points[::5], np.array([1, 0, 0, 0, 0, 0], np.uint8)
    starts = points * (0.99999, 0.99999, 0) + (1e-5, 1e-5, 2)
    rays = [2 - mujoco.mj_ray(model, data, at, (0, 0, -1), groups, 1, -1, None) for at in starts]
    assert np.quantile(np.abs(points[:, 2] - rays), 0.995) < 0.005
    assert np.ptp(found.points, axis=0)[:2].tolist() == [4, 3] and not len(found.obstacles)
    assert top(found, (3.3, 2.4)) == [0.1]  # a loose crate is no robot
    assert "a robot's 2 geoms" in " ".join(found.notes)


def test_an_endless_plane_is_cut_around_what_an_included_file_puts_on_it(tmp_path):
    mjcf(tmp_path / "step.xml", '<geom type="box" size=".5 .5 .1" pos="7 8 0"/>')
    plane = '<worldbody><geom type="plane" size="0 0 1"/></worldbody>'
    (tmp_path / "a.xml").write_text(f'<mujoco><include file="step.xml"/>{plane}</mujoco>')
    points = read_elevation(tmp_path / "a.xml").points
    np.testing.assert_allclose([points.min(0), points.max(0)], [(4.5, 5.5, 0), (9.5, 10.5, 0.1)])


def test_an_xml_file_that_holds_no_scene_is_refused_with_its_cause(tmp_path):
    (tmp_path / "a.xml").write_text("<LandXML/>")
    mjcf(tmp_path / "b.xml", ROBOT)
    mjcf(tmp_path / "c.xml", "", '<mesh file="absent.stl"/>')
    for name, cause in zip("abc", ("not a MuJoCo", "no ground.*robot", "absent.stl"), strict=True):
        with pytest.raises(InputError, match=cause):
            read_elevation(tmp_path / f"{name}.xml")


def usda(path, body, header='metersPerUnit = 1\nupAxis = "Z"'):
    path.write_text(f"#usda 1.0\n(\n{header}\n)\n{body}\n")
    return path


def prim(kind, name, at=(0, 0, 0), *lines, meta=""):
    moved = (
        f"double3 xformOp:translate = {at}",
        'uniform token[] xformOpOrder = ["xformOp:translate"]',
    )
    return "\n".join([f'def {kind} "{name}" ({meta}) {{', *moved, *lines, "}\n"])


def polygon(name, corners, at=(0, 0, 0)):
    faces = f"int[] faceVertexCounts = [{len(corners)}]"
    indices = f"int[] faceVertexIndices = {list(range(len(corners)))}"
    return prim("Mesh", name, at, faces, indices, f"point3f[] points = {corners}")


FLOOR = polygon("floor", [(0, 0, 0), (4, 0, 0), (4, 3, 0), (0, 3, 0)])


@pytest.mark.parametrize("suffix", ["usda", "usdc", "usdz"])
def test_a_stage_gives_its_unit_its_up_axis_and_its_parents_transforms(tmp_path, suffix):
    slope = polygon("slope", [(0, 0, 0), (200, 20, 0), (200, 20, -100), (0, 0, -100)])
    header = 'metersPerUnit = 0.01\nupAxis = "Y"'
    path = usda(tmp_path / "a.usda", prim("Xform", "world", (100, 50, -200), slope), header)
    if suffix == "usdc":
        Usd.Stage.Open(str(path)).Export(str(tmp_path / "a.usdc"))
    elif suffix == "usdz":
        UsdUtils.CreateNewUsdzPackage(str(path), str(tmp_path / "a.usdz"))
    points = read_elevation(path.with_suffix(f".{suffix}")).points
    np.testing.assert_allclose([points.min(0), points.max(0)], [(1, 2, 0.5), (3, 3, 0.7)])
    np.testing.assert_allclose(points[:, 2], 0.4 + 0.1 * points[:, 0])


def test_shapes_instances_and_hidden_colliders_count_and_a_robot_does_not(tmp_path):
    size, hidden = "double size = 0.3", 'token visibility = "invisible"'
    log = "double radius = 0.1", "double height = 1", 'uniform token axis = "Y"'
    links = [prim("Cube", name, (0, 0, z), size) for name, z in (("a", 0.2), ("b", 0.6))]
    joint = "rel physics:body0 = </robot/a>\nrel physics:body1 = </robot/b>"
    links.append(f'def PhysicsRevoluteJoint "knee" {{\n{joint}\n}}')
    stones = "rel prototypes = [</stones/one>]", "int[] protoIndices = [0, 0]"
    stones += (
        "point3f[] positions = [(0, 0, 0), (1, 0, 0)]",
        prim("Cube", "one", (0, 0, -0.1), size),
    )
    parts = [
        FLOOR,
        prim("Cylinder", "log", (0.5, 1, 0), *log),
        prim("Cube", "ghost", (1.5, 0.5, 0), size, hidden),
        prim(
            "Cube", "kerb", (2.5, 0.5, 0), size, hidden, meta='apiSchemas = ["PhysicsCollisionAPI"]'
        ),
        prim("Xform", "copy", (1, 0, 0), meta="instanceable = true\nreferences = </step>"),
        prim("Xform", "step", (2, 2, 0), prim("Cube", "box", (0, 0.5, -0.03), size)),
        prim("PointInstancer", "stones", (2, 1.5, 0), *stones),
        prim(
            "Xform",
            "robot",
            (3.5, 0.5, 0),
            *links,
            meta='apiSchemas = ["PhysicsArticulationRootAPI"]',
        ),
    ]
    found = read_elevation(usda(tmp_path / "a.usda", "".join(parts)))
    heights = {(0.5, 1.4): 0.1, (0.8, 1): 0, (1.5, 0.5): 0, (2.5, 0.5): 0.15, (1, 0.5): 0.12}
    heights |= {(2, 2.5): 0.12, (2, 1.5): 0.05, (3, 1.5): 0.05, (3.5, 0.5): 0}
    assert top(found, *heights) == [*heights.values()]


def test_the_notch_of_a_concave_face_is_not_ground(tmp_path):
    corners = [(2, 1, 0), (1, 1, 0), (1, 2, 0), (0, 2, 0), (0, 0, 0), (2, 0, 0)]
    found = read_elevation(usda(tmp_path / "a.usda", polygon("floor", corners)))
    assert top(found, (1.3, 1.3), (0.5, 1.8), (1.8, 0.5), (0.5, 0.5)) == [None, 0, 0, 0]


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        (FLOOR + prim("Xform", "rock", meta="references = @absent.usd@"), "missing.*absent.usd"),
        (FLOOR + prim("NurbsPatch", "ramp"), "/ramp is of the type NurbsPatch"),
        (FLOOR[:-20], "truncated"),
    ],
    ids=["reference", "type", "cut"],
)
def test_a_stage_that_cannot_be_read_whole_is_refused(tmp_path, capfd, body, cause):
    with pytest.raises(InputError, match=cause):
        read_elevation(usda(tmp_path / "a.usda", body))
    assert not capfd.readouterr().err
