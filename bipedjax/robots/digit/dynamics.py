"""Digit's equations of motion over its base and twelve leg motors, with the springs held.

Twists and wrenches are (angular, linear), in world axes, about the centre of mass.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from bipedjax.algebra import apply, floats, product, quaternion_matrix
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
    spring_twists: Float[Array, "2 6"]  # the part of them that comes from the springs bending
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
    joint_twists = screws * rates[..., None]
    twists = base_twist + _chain_sums(MOVES, joint_twists)
    drift = _chain_sums(MOVES, _cross_twist(twists, joint_twists))

    torso_inertia, link_inertia = _spatial(torso, com), _spatial(links, com)
    torso_momentum, link_momenta = apply(torso_inertia, base_twist), apply(link_inertia, twists)
    falling = jnp.array([0, 0, 0, 0, 0, GRAVITY])
    torso_bias = apply(torso_inertia, falling) + _cross_wrench(base_twist, torso_momentum)
    link_bias = apply(link_inertia, drift + falling) + _cross_wrench(twists, link_momenta)

    # Each joint carries the composite body of everything beyond it.
    composite = product(MOVES.T, link_inertia.reshape(2, -1, 36)).reshape(link_inertia.shape)
    carried, carried_bias = apply(composite, screws), _chain_sums(MOVES.T, link_bias)
    lower = product(carried, screws.mT) * (MOVES - np.eye(len(LINKS)) / 2)
    joint_inertia = lower + lower.mT + np.diag(ARMATURE)
    joint_bias = jnp.sum(screws * carried_bias, -1) + floats(DAMPING) * rates

    gearing = _gearing(pose, screws, com)
    jacobian = product(screws.mT * MOVES[FOOT_LINK], gearing)
    return Dynamics(
        com=qpos[:3] + com,
        mass=mass,
        momentum=torso_momentum + link_momenta.sum((0, 1)),
        torso_axes=torso_axes,
        torso_spin=spin,
        soles=pose.soles - com,
        sole_axes=pose.sole_axes,
        foot_twists=twists[:, FOOT_LINK],
        spring_twists=twists[:, FOOT_LINK] - base_twist - apply(jacobian, rates[:, MOTOR_LINKS]),
        foot_bias=drift[:, FOOT_LINK],
        jacobian=jacobian,
        inertia=torso_inertia + composite[:, 0].sum(0),
        coupling=product(carried.mT, gearing),
        bias=torso_bias + carried_bias[:, 0].sum(0),
        motor_inertia=product(gearing.mT, product(joint_inertia, gearing)),
        motor_bias=apply(gearing.mT, joint_bias),
    )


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
