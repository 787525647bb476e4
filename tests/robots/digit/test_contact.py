"""The whole sole meets the ground in both engines, and collisions of the legs are seen."""

import jax
import jax.numpy as jnp
import mujoco
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from benchmarks.digit import postures
from benchmarks.physics import converged_drop, our_drop
from bipedjax import summarise
from bipedjax.lipm.gait import Gait
from bipedjax.robots import digit_walker
from bipedjax.robots.digit.collisions import clearances
from bipedjax.robots.digit.kinematics import LINKS, Robot
from bipedjax.robots.digit.model import digit_spec
from bipedjax.robots.digit.parameters import FOOT_SIZE
from bipedjax.robots.engines.contact import pad_contact
from bipedjax.robots.engines.mujoco import build_scene
from bipedjax.robots.ground import add_ground
from bipedjax.terrain.ground import Ground

X, Y = np.meshgrid(*[np.linspace(0, 2, 101, dtype=np.float32)] * 2)
EXTENT = np.array([2, 2], np.float32)


def standing(ground):
    found = postures(Robot.digit(), Gait.from_config(), ground, np.ones((1, 2)), np.zeros(1))
    return np.array(found[0][0], float)


def sole_contacts(ground, origin, centre, axes):
    """Of Digit's left sole: the places, the normals and the distances, toe first."""
    middle, pads = centre + FOOT_SIZE[2] * axes[:, 2], digit_walker().anatomy.pads[:4]
    found = [
        pad_contact(ground, origin, middle, axes, p.local, jnp.array(p.neighbours), 0) for p in pads
    ]
    points, slopes, distances = map(np.array, zip(*found, strict=True))
    normals = np.c_[-slopes, np.ones(4)]
    return points, normals / np.linalg.norm(normals, axis=1, keepdims=True), distances


def test_a_toe_in_a_riser_is_pushed_back_and_not_up():
    ground = Ground(np.float32(0.17) * (X > 1.01), EXTENT)
    centre = np.array([1.01 - 0.1175, 1, 0.04])  # the toe is halfway into the riser's cell
    _, normals, distances = sole_contacts(ground, np.zeros(3), centre, np.eye(3))
    assert np.all(normals[:2, 0] < -0.99) and np.all(distances[2:] > 0.03)
    np.testing.assert_allclose(distances[:2], -0.045 * np.sin(np.arctan(0.02 / 0.17)), rtol=0.02)


@pytest.mark.parametrize("past", np.linspace(0.02, 0.09, 8))
def test_a_tilted_sole_meets_a_stairs_edge_wherever_that_lies_and_is_pushed_along_its_normal(past):
    ground, pitch = Ground(np.float32(0.17) * (X < 1.01), EXTENT), 0.4
    axes = Rotation.from_euler("y", pitch).as_matrix()
    centre = np.array([1, 1, 0.17]) + axes @ (past, 0, -0.002)
    points, normals, distances = sole_contacts(ground, np.zeros(3), centre, axes)
    np.testing.assert_allclose(points[2:, 0], 1, atol=0.001)
    np.testing.assert_allclose(distances[2:], -0.002, atol=1e-4)
    np.testing.assert_allclose(normals[2:], [axes[:, 2]] * 2, atol=1e-3)


@pytest.mark.slow
@pytest.mark.long
def test_both_engines_stand_on_a_ridge_that_no_corner_of_the_sole_touches():
    ground = Ground(np.float32(0.08) * (abs(X - 1) < 0.07), EXTENT)
    start, spec = standing(Ground(0.08 + 0 * X, EXTENT)), digit_spec()
    add_ground(spec, ground)
    theirs = converged_drop(spec.compile(), start)[:100]
    ours = jax.jit(our_drop(ground))(start.astype(np.float32))[:100]
    assert theirs[:, 2].min() > start[2] - 0.04
    np.testing.assert_allclose(ours, theirs, atol=0.01)


def test_collisions_are_those_of_the_published_models_shapes(reference_path):
    random, agreed = np.random.default_rng(0), []
    level, judge = standing(Ground(0 * X, EXTENT)), jax.jit(clearances)
    published = digit_walker(reference_path)
    for _ in range(40):
        # A riser somewhere behind the heels, and the hips turned and rolled at random.
        ground = Ground(np.float32(0.25) * (random.uniform(0.68, 0.84) > X), EXTENT)
        qpos = level.copy()
        qpos[2] += 0.02
        qpos[7 + np.add.outer([0, len(LINKS)], [0, 1])] += random.uniform(-1, 1, (2, 2)) * (
            0.1,
            0.4,
        )
        model = build_scene(published.anatomy, ground)
        data = mujoco.MjData(model)
        data.qpos = published.adapter.pose(qpos)
        mujoco.mj_forward(model, data)
        pairs = [[model.body(model.geom_bodyid[g]).name for g in c.geom] for c in data.contact]
        theirs = (
            any("world" in pair and not any("toe-roll" in n for n in pair) for pair in pairs),
            any("world" not in pair for pair in pairs),
        )
        ours = np.asarray(judge(Robot.digit(), ground, qpos))
        agreed += [
            (hit, gap < 0) for hit, gap in zip(theirs, ours, strict=True) if abs(gap) > 0.012
        ]
    assert sum(hit for hit, _ in agreed) > 10 and sum(not hit for hit, _ in agreed) > 10
    assert all(hit == seen for hit, seen in agreed)


def test_legs_that_cross_and_a_shin_in_a_riser_have_no_clearance():
    flat, judge = Ground(0 * X, EXTENT), jax.jit(clearances)
    qpos = standing(flat)
    assert np.all(judge(Robot.digit(), flat, qpos) > np.array([0.01, 0.08]))
    assert judge(Robot.digit(), Ground(np.float32(0.25) * (X < 0.85), EXTENT), qpos)[0] < 0
    crossed = [qpos + np.eye(29)[7] * roll for roll in (-0.22, 0.22)]
    assert min(judge(Robot.digit(), flat, each)[1] for each in crossed) < 0


@pytest.mark.parametrize(
    ("field", "value", "name"),
    [
        ("shin_clearance", -0.01, "shin_strikes"),
        ("leg_clearance", -0.01, "leg_collisions"),
        ("body_clearance", 0.001, "body_strikes"),
        ("in_hole", True, "hole_landings"),
    ],
)
def test_each_fault_fails_its_route_and_is_counted_by_name(small_run, field, value, name):
    records = dict(small_run.records)
    records |= {
        key: np.ones_like(records["error"])
        for key in (f"{part}_clearance" for part in ("shin", "leg", "body"))
    }
    records[field][np.argmax(records["ending"] == 1), 5] = value
    summary = summarise(records)
    assert summary["succeeded"] == small_run.summary["succeeded"] - 1
    assert summary["intervals"][name]["count"] == 1
