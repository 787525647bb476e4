"""Users' models as they come: what is completed, what is removed, and what is refused."""

import mujoco
import numpy as np
import pytest

from bipedjax import InputError
from bipedjax.robots.anatomy import read_spec
from bipedjax.robots.engines.mujoco import build_scene
from bipedjax.runtime.cache import cache_dir
from bipedjax.study import drawings
from bipedjax.terrain.ground import Ground
from tests.robots import tiny

LINK = """<link name="{}"><inertial><mass value="1"/>
<inertia ixx="0.01" iyy="0.01" izz="0.01" ixy="0" ixz="0" iyz="0"/></inertial>
<collision><geometry><box size="0.2 0.1 0.02"/></geometry></collision></link>"""
JOINT = """<joint name="{0}-lift" type="prismatic"><origin xyz="0 {1} -0.3"/><parent link="torso"/>
<child link="{0}"/><axis xyz="0 0 1"/>
<limit lower="-1" upper="1" effort="{2}" velocity="9"/></joint>"""
SLIDES = "".join(f'<joint type="slide" axis="{axis}"/>' for axis in ("1 0 0", "0 1 0", "0 0 1"))


@pytest.fixture
def changed(tmp_path):
    def walker(*replacements, **facts):
        path, body = tiny.write_model(tmp_path), tiny.BODY
        for old, new in zip(replacements[::2], replacements[1::2], strict=True):
            assert old in body
            body = body.replace(old, new, 1)
        (tmp_path / "body.xml").write_text(body)
        return tiny.make(path, **facts)

    return walker


def test_a_urdf_gets_a_free_base_and_motors_within_its_effort_limits(tmp_path):
    parts = *map(LINK.format, ("torso", "left", "right")), JOINT.format("left", 0.1, 30)
    path = tmp_path / "robot.urdf"
    path.write_text(f'<robot name="r">{"".join(parts)}{JOINT.format("right", -0.1, 40)}</robot>')
    anatomy = tiny.make(path).anatomy
    assert anatomy.model.nq == 9 and anatomy.pose[2] == pytest.approx(0.31)
    assert anatomy.model.actuator_forcerange.tolist() == [[-30, 30], [-40, 40]]
    assert "free joint" in anatomy.notes[0] and "given a motor" in anatomy.notes[1]


def test_a_urdfs_meshes_are_found_in_its_package(tmp_path):
    tiny.write_model(tmp_path)
    (path := tmp_path / "urdf/ROBOT.URDF").parent.mkdir()
    link = LINK.replace('box size="0.2 0.1 0.02"', 'mesh filename="package://legs/plate.obj"')
    path.write_text(f'<robot name="r">{link.format("torso")}</robot>')
    assert read_spec(path).compile().nmeshvert == len(tiny.PLATE)
    (tmp_path / "plate.obj").unlink()
    with pytest.raises(InputError, match="within the package legs"):
        read_spec(path)


def test_a_base_on_slides_becomes_free_and_keeps_its_keyframes(changed):
    key = '<keyframe><key name="k" qpos="0 0 0 0 0.1 0 0.01 0.02 0.03 0.04"/></keyframe></mujoco>'
    hinges = SLIDES.replace("slide", "hinge")
    anatomy = changed("<freejoint/>", SLIDES + hinges, "</mujoco>", key, pose="k").anatomy
    expected = np.cos(0.05), 0, np.sin(0.05), 0, 0.01, 0.02, 0.03, 0.04
    np.testing.assert_allclose(anatomy.pose[3:], expected, atol=1e-9)
    assert not anatomy.model.dof_armature[:6].any()


def test_nothing_that_we_add_inherits_the_models_defaults(changed):
    defaults = '<default><site euler="90 0 0"/><pair margin="0.2"/><geom euler="0 0 180"/>'
    ground = Ground(np.zeros((3, 3)), np.ones(2))
    model = build_scene(changed("<default>", defaults).anatomy, ground)
    assert model.geom("bipedjax-ground").quat.tolist() == [1, 0, 0, 0]
    assert model.site("bipedjax-sole-2").quat.tolist() == [1, 0, 0, 0]
    assert model.npair == 3 and not model.pair_margin.any()


def test_scenery_is_removed_with_a_note_and_an_exclusion_holds(changed):
    mocap = '<body mocap="true"><geom size="0.1"/></body></worldbody>'
    exclude = '<contact><exclude body1="world" body2="torso"/></contact></mujoco>'
    sleep = '<option timestep="0.004"><flag sleep="enable"/></option>'
    edits = "</worldbody>", mocap, "</mujoco>", exclude, '<option timestep="0.004"/>', sleep
    anatomy = changed(*edits).anatomy
    assert anatomy.model.ngeom == 4 and anatomy.grounded == ("left-sole", "right-sole")
    assert "1 geom was removed" in anatomy.notes[0] and not anatomy.model.opt.enableflags


def test_servos_that_euler_cannot_integrate_get_an_implicit_integrator(changed, tiny_model):
    anatomy = changed('armature="0.5"', "", "<freejoint/>", '<freejoint name="base"/>').anatomy
    assert anatomy.model.opt.integrator == mujoco.mjtIntegrator.mjINT_IMPLICITFAST
    assert "armature" in " ".join(anatomy.notes) and not tiny.make(tiny_model).anatomy.notes


def test_motors_out_of_the_joints_order_are_remarked_on(changed):
    motors = (
        '<motor joint="left-swing"/>',
        "",
        "</actuator>",
        '<motor joint="left-swing"/></actuator>',
    )
    assert "another order than its joints" in changed(*motors).anatomy.notes[0]


def test_a_keyframes_activation_is_refused(changed):
    filtered = '<general joint="left-swing" dyntype="filter"/>'
    key = '<keyframe><key name="k" act="1"/></keyframe></mujoco>'
    with pytest.raises(InputError, match="sets act"):
        changed('<motor joint="left-swing"/>', filtered, "</mujoco>", key, pose="k").check()


@pytest.mark.parametrize(
    ("setting", "name"),
    [
        ('delay="0.01" nsample="4"', "delay"),
        ('damping="1"', "damping"),
        ('armature="1"', "armature"),
    ],
)
def test_what_mjx_would_ignore_is_refused(setting, name, changed):
    with pytest.raises(InputError, match=f"ignore an actuator's {name}. Use the sim mujoco"):
        changed('<motor joint="left-swing"', f'<motor joint="left-swing" {setting}').plant("mjx")


def test_large_meshes_are_stored_once_and_a_run_keeps_their_hulls(changed, monkeypatch):
    ball = '<mesh name="ball" builtin="sphere" params="3" scale="0.1 0.1 0.1"/></asset>'
    walker = changed("</asset>", ball, 'size="0.3"', 'type="mesh" mesh="ball"')
    monkeypatch.setattr(drawings, "LARGE", 100)
    stored = drawings.store_drawing(walker)
    full = drawings.load_drawing(stored)
    (cache_dir("drawings") / str(stored["drawing_file"])).unlink()
    rough, whole = map(mujoco.MjModel.from_xml_string, (drawings.load_drawing(stored), full))
    assert rough.nmeshvert < 80 < whole.nmeshvert == walker.anatomy.model.nmeshvert
