"""The test of a body against the ground, judged by MuJoCo's own kinematics and distances."""

import equinox as eqx
import mujoco
import numpy as np
import pytest

from bipedjax.robots import digit_walker
from bipedjax.robots.digit.model import digit_model
from bipedjax.robots.engines.mujoco import build_scene
from bipedjax.robots.skeleton import SPACING, Skeleton
from bipedjax.study.success import GRAZING
from bipedjax.terrain.ground import Ground

MODEL = """
<mujoco><worldbody><geom type="plane" size="0 0 1"/>
  <body pos="0 0 1"><freejoint/><geom type="box" size=".1 .2 .05" euler="10 20 30"/>
    <body pos=".3 0 0" euler="0 40 0">
      <joint type="ball" pos="0 .1 0"/><geom type="capsule" size=".04 .2" pos=".1 0 .1"/>
      <body pos="0 .3 .1">
        <joint axis="1 1 0" pos=".1 0 0" ref="20"/><joint type="slide" axis="0 1 1" ref=".1"/>
        <geom type="cylinder" size=".06 .1"/><geom size=".05" pos="0 .2 0"/>
</body></body></body></worldbody></mujoco>"""
LEVEL = Ground(np.zeros((2, 2), np.float32), np.ones(2, np.float32))


def lowest(model, qpos, geoms):
    data = mujoco.MjData(model)
    data.qpos = qpos
    mujoco.mj_kinematics(model, data)
    return min(mujoco.mj_geomDistance(model, data, 0, geom, 10, None) for geom in geoms)


def test_every_kind_of_joint_and_shape_is_as_near_the_ground_as_mujoco_finds():
    model, random = mujoco.MjModel.from_xml_string(MODEL), np.random.default_rng(0)
    clearance, gaps = eqx.filter_jit(Skeleton.of(model, range(1, 5)).clearance), []
    for qpos in random.normal(size=(100, model.nq)):
        mujoco.mj_normalizeQuat(model, qpos)
        gaps.append(clearance(LEVEL, np.float32(qpos)) - lowest(model, qpos, range(1, 5)))
    assert min(gaps) > -1e-4 and np.median(gaps) < GRAZING and max(gaps) < SPACING / 2


def test_digits_upper_body_is_that_of_the_published_model(reference_path):
    published = digit_walker(reference_path)
    model = build_scene(published.anatomy, LEVEL)
    model.geom_type[0], model.geom_pos[0] = mujoco.mjtGeom.mjGEOM_PLANE, 0
    names = [model.body(body).name for body in model.geom_bodyid]
    upper = [g for g, n in enumerate(names) if any(k in n for k in ("base", "hip-pitch", "arm/"))]
    upper = [geom for geom in upper if model.geom_contype[geom] or model.geom_conaffinity[geom]]
    clearance, random = (
        eqx.filter_jit(published.rig.body.skeleton.clearance),
        np.random.default_rng(0),
    )
    for turn in random.normal(size=(40, 4)):
        qpos = digit_model().qpos0.copy()
        qpos[2:7] = 1, *turn / np.linalg.norm(turn)
        theirs = lowest(model, published.adapter.pose(qpos), upper)
        assert clearance(LEVEL, np.float32(qpos)) == pytest.approx(theirs, abs=0.025)
