"""Where Digit's links are. Arrays run over (left, right), then over the links of a leg."""

from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.spatial.transform import Rotation

from bipedjax.algebra import apply, floats, product
from bipedjax.robots.digit.model import digit_model, mirrored, sole_frame
from bipedjax.robots.digit.parameters import FOOT, HINGES, LEG, MOTORS, RODS, SIDES

LINKS = tuple(LEG)
FOOT_LINK = LINKS.index(FOOT)
# Indices are int32, which is the same at either precision: see `floats`.
MOTOR_LINKS = np.array([LINKS.index(name) for name in MOTORS], np.int32)
# The joint that each rod drives.
DRIVEN_LINKS = np.array(
    [LINKS.index(name) for name in ("tarsus", "toe-pitch", "toe-roll")], np.int32
)
ROD_LINKS = np.array(
    [[LINKS.index(r.top[0]), LINKS.index(r.bottom[0])] for r in RODS.values()], np.int32
)
DIRECTIONS = np.array([HINGES[name].direction for name in LINKS])


def _lineage(name: str) -> set[str]:
    return {name} | _lineage(LEG[name].parent) if name in LEG else set()


# MOVES[link, joint] is 1 where the joint moves the link.
MOVES = np.array([[float(joint in _lineage(link)) for joint in LINKS] for link in LINKS])


class Inertia(eqx.Module):
    mass: Float[Array, "*links"]  # kg
    centre: Float[Array, "*links 3"]  # m
    tensor: Float[Array, "*links 3 3"]  # kg m², about the centre

    def moved(
        self, origin: Float[Array, "*links 3"], axes: Float[Array, "*links 3 3"]
    ) -> "Inertia":
        tensor = product(product(axes, self.tensor), axes.mT)
        return Inertia(self.mass, origin + apply(axes, self.centre), tensor)

    def scaled(self, factor: Float[Array, "*links"]) -> "Inertia":
        return Inertia(factor * self.mass, self.centre, factor[..., None, None] * self.tensor)


class Robot(eqx.Module):
    """The nominal robot, as its controller knows it."""

    torso: Inertia  # with the locked arms
    links: Inertia
    offsets: Float[Array, "2 11 3"]  # of each link in its parent's frame
    mounts: Float[Array, "2 11 3 3"]  # attitude in its parent's frame, at zero angle
    rod_ends: Float[Array, "2 3 2 3"]  # (top, bottom), each in its own link's frame
    rod_lengths: Float[Array, "2 3"]
    sole_offsets: Float[Array, "2 3"]
    sole_mounts: Float[Array, "2 3 3"]

    @classmethod
    def digit(cls) -> Self:
        model = digit_model()
        ids = np.array([[model.body(f"{side}-{name}").id for name in LINKS] for side in SIDES])
        mounts = Rotation.from_quat(model.body_quat, scalar_first=True).as_matrix()
        principal = Rotation.from_quat(model.body_iquat, scalar_first=True).as_matrix()
        tensors = principal * model.body_inertia[:, None] @ principal.mT

        def inertia(index: np.ndarray | int) -> Inertia:
            parts = model.body_mass, model.body_ipos, tensors
            return Inertia(*(jnp.asarray(part[index]) for part in parts))

        rod_ends = [
            [[mirrored(rod.top[1], sign), mirrored(rod.bottom[1], sign)] for rod in RODS.values()]
            for sign in SIDES.values()
        ]
        soles = [sole_frame(sign) for sign in SIDES.values()]
        return cls(
            torso=inertia(model.body("torso").id),
            links=inertia(ids),
            offsets=jnp.asarray(model.body_pos[ids]),
            mounts=jnp.asarray(mounts[ids]),
            rod_ends=jnp.asarray(np.array(rod_ends)),
            rod_lengths=jnp.asarray(model.tendon_length0.reshape(2, 3)),
            sole_offsets=jnp.asarray(np.array([centre for centre, _ in soles])),
            sole_mounts=jnp.asarray(np.array([axes.as_matrix() for _, axes in soles])),
        )


class Pose(eqx.Module):
    """Frames in world axes, with positions taken from the torso's origin."""

    origins: Float[Array, "2 11 3"]
    axes: Float[Array, "2 11 3 3"]
    soles: Float[Array, "2 3"]
    sole_axes: Float[Array, "2 3 3"]
    rod_ends: Float[Array, "2 3 2 3"]


def forward_kinematics(
    robot: Robot, torso_axes: Float[Array, "3 3"], angles: Float[Array, "2 11"]
) -> Pose:
    cos, sin = jnp.cos(angles)[..., None], jnp.sin(angles * floats(DIRECTIONS))[..., None]
    x, y, z = jnp.unstack(robot.mounts, axis=-1)
    turned = jnp.stack([cos * x + sin * y, cos * y - sin * x, z], -1)

    origin_of = {"torso": jnp.zeros((2, 3))}
    axes_of = {"torso": jnp.stack([torso_axes] * 2)}
    for index, (name, link) in enumerate(LEG.items()):
        parent_axes = axes_of[link.parent]
        origin_of[name] = origin_of[link.parent] + apply(parent_axes, robot.offsets[:, index])
        axes_of[name] = product(parent_axes, turned[:, index])

    origins = jnp.stack([origin_of[name] for name in LINKS], 1)
    axes = jnp.stack([axes_of[name] for name in LINKS], 1)
    return Pose(
        origins=origins,
        axes=axes,
        soles=origin_of[FOOT] + apply(axes_of[FOOT], robot.sole_offsets),
        sole_axes=product(axes_of[FOOT], robot.sole_mounts),
        rod_ends=origins[:, ROD_LINKS] + apply(axes[:, ROD_LINKS], robot.rod_ends),
    )
