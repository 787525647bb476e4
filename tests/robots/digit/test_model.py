"""Our Digit against the published model, and our dynamics against MuJoCo's."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import mujoco
import numpy as np
import pytest

from bipedjax.config import GaitConfig
from bipedjax.lipm.gait import Gait
from bipedjax.robots.digit.dynamics import dynamics
from bipedjax.robots.digit.kinematics import DRIVEN_LINKS, MOTOR_LINKS, Robot
from bipedjax.robots.digit.mjcf import DigitAdapter
from bipedjax.robots.digit.model import digit_model, digit_spec
from bipedjax.robots.digit.parameters import FOOT_SIZE, SIDES
from bipedjax.robots.digit.posture import standing_posture
from bipedjax.robots.digit.whole_body import PRESSURE_LIMITS, Targets, foot_wrenches
from bipedjax.terrain.ground import Ground


@pytest.fixture(scope="module")
def postures():
    """Standing on tilted planes, with every loop closed: (qpos, soles, gradient)."""
    random = np.random.default_rng(0)
    gait, robot = Gait.from_config(GaitConfig()), Robot.digit()
    pose, found = jax.jit(standing_posture), []
    for _ in range(6):
        gradient = random.uniform(-0.25, 0.25, 2)
        heights = np.add.outer(gradient[1] * np.arange(5), gradient[0] * np.arange(5))
        ground = Ground(jnp.asarray(heights), jnp.array([4.0, 4.0]))
        qpos, soles = pose(robot, gait, ground, jnp.array([2.0, 2.0]), random.uniform(-3, 3))
        found.append((np.asarray(qpos, float), np.asarray(soles), gradient))
    return found


def adapter(model):
    return DigitAdapter(SimpleNamespace(model=model))


def posed(model, qpos, qvel=None):
    data = mujoco.MjData(model)
    data.qpos = adapter(model).pose(qpos)
    if qvel is not None:
        data.qvel = qvel
    mujoco.mj_forward(model, data)
    return data


def whole_inertia(model, data):
    arms = data.xipos - data.subtree_com[0]
    axes = data.ximat.reshape(-1, 3, 3)
    own = (axes * model.body_inertia[:, None] @ axes.mT).sum(0)
    spread = np.einsum("b,bi,bj->ij", model.body_mass, arms, arms)
    return own + np.trace(spread) * np.eye(3) - spread


def mass_matrix(model, data):
    columns = np.zeros((model.nv, model.nv))
    for column, unit in zip(columns, np.eye(model.nv), strict=True):
        mujoco.mj_mulM(model, data, column, unit)
    return columns


@pytest.mark.parametrize("full", [False, True])
def test_mass_inertia_and_feet_match_the_reference(reference_path, postures, full):
    theirs, ours = mujoco.MjModel.from_xml_path(reference_path), digit_spec(full=full).compile()
    assert ours.body_mass.sum() == pytest.approx(theirs.body_mass.sum(), abs=1e-4)
    for qpos, soles, _ in postures:
        their_data, our_data = posed(theirs, qpos), posed(ours, qpos)
        np.testing.assert_allclose(our_data.subtree_com[0], their_data.subtree_com[0], atol=1e-3)
        np.testing.assert_allclose(
            whole_inertia(ours, our_data), whole_inertia(theirs, their_data), rtol=0.01, atol=0.015
        )
        for side, sole in zip(SIDES, soles, strict=True):
            plate = their_data.geom(f"{side}-foot")
            np.testing.assert_allclose(
                plate.xpos - FOOT_SIZE[2] * plate.xmat[2::3], sole, atol=1e-4
            )
        loops = their_data.efc_type == mujoco.mjtConstraint.mjCNSTR_EQUALITY
        assert loops.sum() == 18
        assert np.abs(their_data.efc_pos[loops]).max() < 1e-4


def test_joints_and_motors_match_the_reference(reference_path):
    theirs, ours = mujoco.MjModel.from_xml_path(reference_path), digit_model()
    a, b = adapter(theirs), adapter(ours)
    np.testing.assert_allclose(
        theirs.actuator_ctrlrange[a.motors, 1] * a.gears[a.motors],
        ours.actuator_ctrlrange[b.motors, 1],
        rtol=1e-5,
    )
    joints = theirs.dof_jntid[a.qvel[6:]]
    limited = ours.jnt_limited[1:].astype(bool)
    np.testing.assert_allclose(theirs.jnt_range[joints][limited], ours.jnt_range[1:][limited])
    np.testing.assert_allclose(theirs.jnt_stiffness[joints], ours.jnt_stiffness[1:])
    rigid = ours.jnt_stiffness[1:] == 0
    for name in ("dof_armature", "dof_damping", "dof_frictionloss"):
        expected, found = getattr(theirs, name)[a.qvel[6:]], getattr(ours, name)[6:]
        np.testing.assert_allclose(found[rigid], expected[rigid], atol=1e-6)


def test_the_standing_posture_rests_on_the_ground(postures):
    model = digit_model()
    for qpos, _, gradient in postures:
        data = posed(model, qpos)
        corners = np.multiply([(1, 1, -1), (1, -1, -1), (-1, 1, -1), (-1, -1, -1)], FOOT_SIZE)
        corners = data.geom_xpos[:, None] + corners @ data.geom_xmat.reshape(2, 3, 3).mT
        np.testing.assert_allclose(corners[..., 2], corners[..., :2] @ gradient, atol=2e-4)
        np.testing.assert_allclose(data.ten_length, model.tendon_length0, atol=1e-5)


def test_reduced_dynamics_match_mujocos(postures):
    model, random, compiled = digit_model(), np.random.default_rng(1), jax.jit(dynamics)
    motors = (6 + np.add.outer([0, 11], MOTOR_LINKS)).ravel()
    driven = (6 + np.add.outer([0, 11], DRIVEN_LINKS)).ravel()
    for qpos, _, _ in postures:
        loops = posed(model, qpos).efc_J.reshape(-1, model.nv)[:6].copy()
        gearing = np.eye(28)[:, motors]
        gearing[driven] = -np.linalg.solve(loops[:, driven], loops[:, motors])
        # A rigid motion, which `dynamics` takes as it is.
        qvel = np.append(random.normal(size=6), (gearing @ random.normal(size=12))[6:])
        data = posed(model, qpos, qvel)
        body = compiled(Robot.digit(), jnp.asarray(qpos), jnp.asarray(qvel))

        inertia = gearing.T @ mass_matrix(model, data) @ gearing
        np.testing.assert_allclose(body.motor_inertia[0], inertia[:6, :6], atol=1e-4)
        np.testing.assert_allclose(body.motor_inertia[1], inertia[6:, 6:], atol=1e-4)
        mujoco.mj_subtreeVel(model, data)
        momentum = np.append(data.subtree_angmom[1], body.mass * data.subtree_linvel[1])
        np.testing.assert_allclose(body.momentum, momentum, atol=2e-3)
        # MuJoCo holds the torso origin's velocity constant; our bias holds its twist constant.
        base = np.append(np.zeros(3), -np.cross(body.torso_spin, qvel[:3]))
        bias = np.einsum("lij,i->lj", body.coupling, base) + body.motor_bias
        expected = gearing.T @ (data.qfrc_bias - data.qfrc_passive)
        np.testing.assert_allclose(bias.ravel(), expected, atol=5e-3)


def test_commanded_ground_forces_stay_within_friction_and_the_sole(postures):
    reading = jnp.asarray(postures[0][0]), jnp.zeros(28)
    body, zeros = jax.jit(dynamics)(Robot.digit(), *reading), jnp.zeros(2)
    unused = dict.fromkeys(("feet", "slopes", "height", "pitch_axis", "pitch_momentum"))
    targets = Targets(
        jnp.array([True, False]),
        jnp.array([1.0, 0]),
        ankle_moment=zeros,
        external_moment=zeros,
        **unused,
    )
    wanted = np.random.default_rng(2).normal(size=(200, 6)) * (200, 200, 200, 300, 300, 0)
    wanted[:, 5] = 470
    wrenches = np.asarray(jax.jit(jax.vmap(lambda net: foot_wrenches(body, targets, net)))(wanted))
    assert not wrenches[:, 1].any()
    force = wrenches[:, 0, 3:] @ body.sole_axes[0]
    usage = np.hypot(force[:, 0], force[:, 1]) / force[:, 2]
    assert 0.6 < usage.max() < 0.64
    moment = wrenches[:, 0, :2] - np.cross(body.soles[0], wrenches[:, 0, 3:])[:, :2]
    forward = body.sole_axes[0, :2, 0] / np.linalg.norm(body.sole_axes[0, :2, 0])
    shifts = moment @ np.array([[-forward[1], forward[0]], forward]).T / 470
    np.testing.assert_allclose(np.abs(shifts).max(0), PRESSURE_LIMITS, rtol=1e-3)
    assert np.less(PRESSURE_LIMITS, FOOT_SIZE[:2]).all()

    # A foot that slides back at 0.3 m/s pushes back less, and may still brake as hard.
    sliding = jax.jit(dynamics)(Robot.digit(), reading[0], reading[1].at[0].set(-0.3))
    pushing, braking = (
        foot_wrenches(sliding, targets, jnp.array([0, 0, 0, shear, 0, 470.0]))[0, 3:]
        @ body.sole_axes[0]
        for shear in (900, -900)
    )
    usages = [float(np.hypot(*force[:2]) / force[2]) for force in (pushing, braking)]
    assert usages[1] == pytest.approx(float(usage.max()), abs=1e-3)
    assert usages[1] - usages[0] == pytest.approx(0.125, abs=0.02)
