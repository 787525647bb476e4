"""Digit's equations of motion over its base and twelve leg motors, with the springs held.

Twists and wrenches are (angular, linear), in world axes, about the centre of mass.

Velocities are those of the rigid robot that has the real one's momenta. The leaf springs'
vibrations are orthogonal to every rigid motion in the mass matrix. So they do not show in these
velocities, and no feedback on them can feed a vibration, however late it acts.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from bipedjax.algebra import apply, eliminate, floats, product, quaternion_matrix
from bipedjax.kernels.hints import sparse
from bipedjax.lipm.gait import GRAVITY
from bipedjax.robots.digit.kinematics import (
    DIRECTIONS,
    DRIVEN_LINKS,
    FOOT_LINK,
    LINKS,
    MOTOR_LINKS,
    MOVES,
    ROD_LINKS,
    Inertia,
    Pose,
    Robot,
    forward_kinematics,
)
from bipedjax.robots.digit.parameters import HINGES

ARMATURE = np.array([HINGES[name].armature for name in LINKS])
DAMPING = np.array([HINGES[name].damping for name in LINKS])


class Dynamics(eqx.Module):
    """With base acceleration a, and motor accelerations b and foot wrench w for each leg:

    inertia a + Σ coupling b + bias = Σ w
    couplingᵀ a + motor_inertia b + motor_bias = torque + jacobianᵀ w
    """

    com: Float[Array, "3"]  # m, in the world
    mass: Float[Array, ""]
    momentum: Float[Array, "6"]
    torso_axes: Float[Array, "3 3"]
    torso_spin: Float[Array, "3"]  # rad/s
    soles: Float[Array, "2 3"]  # m, from the CoM
    sole_axes: Float[Array, "2 3 3"]
    foot_twists: Float[Array, "2 6"]
    measured_twists: Float[Array, "2 6"]  # of the feet, with the springs' vibration
    spring_twists: Float[Array, "2 6"]  # the part of those that comes from the springs bending
    foot_bias: Float[Array, "2 6"]  # the foot's acceleration is a + jacobian b + foot_bias
    jacobian: Float[Array, "2 6 6"]
    inertia: Float[Array, "6 6"]
    coupling: Float[Array, "2 6 6"]
    bias: Float[Array, "6"]
    motor_inertia: Float[Array, "2 6 6"]
    motor_bias: Float[Array, "2 6"]

    @property
    def sole_slopes(self) -> Float[Array, "2 2"]:
        up = self.sole_axes[..., 2]
        return -up[:, :2] / jnp.maximum(up[:, 2:], 0.5)


@jax.jit  # so that the body and the controller share one trace
@sparse()
def dynamics(robot: Robot, qpos: Float[Array, "29"], qvel: Float[Array, "28"]) -> Dynamics:
    angles, rates = qpos[7:].reshape(2, -1), qvel[6:].reshape(2, -1)
    torso_axes = quaternion_matrix(qpos[3:7])
    pose = forward_kinematics(robot, torso_axes, angles)
    torso = robot.torso.moved(jnp.zeros(3), torso_axes)
    links = robot.links.moved(pose.origins, pose.axes)
    mass = torso.mass + links.mass.sum()
    com = (torso.mass * torso.centre + (links.mass[..., None] * links.centre).sum((0, 1))) / mass

    hinges = pose.axes[..., 2] * floats(DIRECTIONS)[:, None]
    screws = _join(hinges, jnp.cross(pose.origins - com, hinges))
    spin = apply(torso_axes, qvel[3:6])
    base_twist = _join(spin, qvel[:3] + jnp.cross(spin, com))
    torso_inertia, link_inertia = _spatial(torso, com), _spatial(links, com)

    # Each joint carries the composite body of everything beyond it.
    composite = product(MOVES.T, link_inertia.reshape(2, -1, 36)).reshape(link_inertia.shape)
    carried, inertia = apply(composite, screws), torso_inertia + composite[:, 0].sum(0)
    lower = product(carried, screws.mT) * (MOVES - np.eye(len(LINKS)) / 2)
    gearing, to_foot = _gearing(pose, screws, com), screws.mT * MOVES[FOOT_LINK]
    to_motors = product(gearing.mT, lower + lower.mT + np.diag(ARMATURE))
    coupling, motor_inertia = product(carried.mT, gearing), product(to_motors, gearing)
    momentum = apply(inertia, base_twist) + apply(carried.mT, rates).sum(0)

    measured_twists = base_twist + apply(to_foot, rates)
    bending = rates - apply(gearing, rates[:, MOTOR_LINKS])
    momenta = apply(carried.mT, bending).sum(0), apply(to_motors, bending)
    base_share, motor_share = _rigid_motion(inertia, coupling, motor_inertia, *momenta)
    base_twist, rates = base_twist + base_share, rates - bending + apply(gearing, motor_share)

    joint_twists = screws * rates[..., None]
    twists = base_twist + _chain_sums(MOVES, joint_twists)
    drift = _chain_sums(MOVES, _cross_twist(twists, joint_twists))
    torso_momentum, link_momenta = apply(torso_inertia, base_twist), apply(link_inertia, twists)
    falling = jnp.array([0, 0, 0, 0, 0, GRAVITY])
    torso_bias = apply(torso_inertia, falling) + _cross_wrench(base_twist, torso_momentum)
    link_bias = apply(link_inertia, drift + falling) + _cross_wrench(twists, link_momenta)
    carried_bias = _chain_sums(MOVES.T, link_bias)
    return Dynamics(
        com=qpos[:3] + com,
        mass=mass,
        momentum=momentum,
        torso_axes=torso_axes,
        torso_spin=base_twist[:3],
        soles=pose.soles - com,
        sole_axes=pose.sole_axes,
        foot_twists=twists[:, FOOT_LINK],
        measured_twists=measured_twists,
        spring_twists=apply(to_foot, bending),
        foot_bias=drift[:, FOOT_LINK],
        jacobian=product(to_foot, gearing),
        inertia=inertia,
        coupling=coupling,
        bias=torso_bias + carried_bias[:, 0].sum(0),
        motor_inertia=motor_inertia,
        motor_bias=apply(gearing.mT, jnp.sum(screws * carried_bias, -1) + floats(DAMPING) * rates),
    )


def _rigid_motion(
    inertia: Array, coupling: Array, motor_inertia: Array, base: Array, motors: Array
) -> tuple[Float[Array, "6"], Float[Array, "2 6"]]:
    """The twist of the base and the rates of the motors that have these momenta."""
    solved = eliminate(motor_inertia, jnp.concatenate([coupling.mT, motors[..., None]], -1))
    reduced = jnp.column_stack([inertia, base]) - product(coupling, solved).sum(0)
    twist = eliminate(reduced[:, :6], reduced[:, 6:])[:, 0]
    return twist, solved[..., 6] - apply(solved[..., :6], twist)


def _chain_sums(chains: np.ndarray, values: Float[Array, "2 11 6"]) -> Float[Array, "2 11 6"]:
    """A true `dot`: fused into a `product`, the values would be worked out anew for every link."""
    return jnp.einsum("lj,sjk->slk", floats(chains), values, precision="highest")


def _gearing(
    pose: Pose, screws: Float[Array, "2 11 6"], com: Float[Array, "3"]
) -> Float[Array, "2 11 6"]:
    """Joint rates per motor rate that keep every rod's length."""
    top, bottom = pose.rod_ends[:, :, 0] - com, pose.rod_ends[:, :, 1] - com
    lines = _join(jnp.cross(top, bottom), bottom - top)
    stretch = product(lines, screws.mT) * (MOVES[ROD_LINKS[:, 1]] - MOVES[ROD_LINKS[:, 0]])
    rows = stretch[..., DRIVEN_LINKS]
    adjugate = jnp.cross(jnp.roll(rows, -1, 1), jnp.roll(rows, -2, 1)).mT
    determinant = jnp.sum(rows[:, 0] * adjugate[..., 0], -1)
    driven = -product(adjugate, stretch[..., MOTOR_LINKS]) / determinant[:, None, None]
    select = np.eye(len(LINKS))
    return product(select[:, DRIVEN_LINKS], driven) + select[:, MOTOR_LINKS]


def _spatial(body: Inertia, point: Float[Array, "3"]) -> Float[Array, "*links 6 6"]:
    mass, arm = body.mass[..., None, None], body.centre - point
    skew = jnp.cross(jnp.eye(3), arm[..., None, :])
    upper = _join(body.tensor - mass * product(skew, skew), mass * skew)
    return jnp.concatenate([upper, _join(-mass * skew, mass * jnp.eye(3))], -2)


def _join(angular: Array, linear: Array) -> Float[Array, "*batch 6"]:
    return jnp.concatenate([angular, linear], -1)


def _cross_twist(twist: Array, other: Array) -> Float[Array, "*batch 6"]:
    spin, velocity = twist[..., :3], twist[..., 3:]
    angular, linear = other[..., :3], other[..., 3:]
    return _join(jnp.cross(spin, angular), jnp.cross(spin, linear) + jnp.cross(velocity, angular))


def _cross_wrench(twist: Array, wrench: Array) -> Float[Array, "*batch 6"]:
    spin, velocity = twist[..., :3], twist[..., 3:]
    moment, force = wrench[..., :3], wrench[..., 3:]
    return _join(jnp.cross(spin, moment) + jnp.cross(velocity, force), jnp.cross(spin, force))
