"""How near a model's shapes, other than its feet, come to the true ground."""

from collections.abc import Iterable
from typing import Self

import equinox as eqx
import jax.numpy as jnp
import mujoco
import numpy as np
from jaxtyping import Array, Float
from scipy.spatial import ConvexHull
from scipy.spatial.transform import Rotation

from bipedjax.algebra import apply, product, quaternion_matrix
from bipedjax.kernels.hints import each
from bipedjax.robots.feet import vertices
from bipedjax.terrain.ground import Ground

SPACING = 0.05  # m, about, between the points of a surface that are tested
_JOINT = mujoco.mjtJoint
_BLOCK = 32  # points of one body; a kernel loops over such blocks


class Skeleton(eqx.Module):
    """A kinematic tree under one free joint, with points on the surfaces of its bodies."""

    # Of each body but the world, in its parent's frame.
    offsets: Float[Array, "bodies 3"]
    mounts: Float[Array, "bodies 3 3"]
    anchors: Float[Array, "joints 3"]  # in the frame of the joint's body
    directions: Float[Array, "joints 3"]
    zeros: Float[Array, " nq"]  # where the joints are as the bodies are mounted
    points: Float[Array, "blocks 3 block"]  # in the frame of the block's body
    parents: tuple[int, ...] = eqx.field(static=True)
    joints: tuple[tuple[int, int, int], ...] = eqx.field(static=True)  # (body, kind, address)
    owners: tuple[int, ...] = eqx.field(static=True)  # the body of each block

    @classmethod
    def of(cls, model: mujoco.MjModel, geoms: Iterable[int]) -> Self | None:
        """In NumPy. None if there are no `geoms`."""
        surfaces: dict[int, list[np.ndarray]] = {}
        for geom in geoms:
            turn = Rotation.from_quat(model.geom_quat[geom], scalar_first=True)
            points = model.geom_pos[geom] + turn.apply(_surface(vertices(model, geom)))
            surfaces.setdefault(int(model.geom_bodyid[geom]), []).append(points)
        blocks = [
            (body, np.resize(points[first : first + _BLOCK], (_BLOCK, 3)).T)
            for body, points in ((body, np.vstack(parts)) for body, parts in surfaces.items())
            for first in range(0, len(points), _BLOCK)
        ]
        if not blocks:
            return None
        mounts = Rotation.from_quat(model.body_quat, scalar_first=True).as_matrix()
        arrays = model.body_pos, mounts, model.jnt_pos, model.jnt_axis, model.qpos0
        joints = np.stack([model.jnt_bodyid, model.jnt_type, model.jnt_qposadr], 1).tolist()
        owners, points = zip(*blocks, strict=True)
        tree = tuple(model.body_parentid.tolist()), tuple(map(tuple, joints)), owners
        return cls(*map(np.array, (*arrays, np.stack(points))), *tree)  # pyright: ignore

    def clearance(self, ground: Ground, qpos: Float[Array, " nq"]) -> Float[Array, ""]:
        """The least height of a point above the ground, m."""

        def lowest(origin: Array, axes: Array, points: Array) -> Array:
            x, y, z = origin[:, None] + product(axes, points)
            return jnp.min(z - ground.heights_at(x, y))

        frames = self.frames(qpos)
        origins, axes = zip(*(frames[body] for body in self.owners), strict=True)
        return each(lowest)(jnp.stack(origins), jnp.stack(axes), self.points).min()

    def frames(self, qpos: Float[Array, " nq"]) -> list[tuple[Array, Array]]:
        """Each body's origin and axes in the world."""
        frames = [(jnp.zeros(3), jnp.eye(3))]
        for body, parent in list(enumerate(self.parents))[1:]:
            origin, axes = frames[parent]
            origin, axes = (
                origin + apply(axes, self.offsets[body]),
                product(axes, self.mounts[body]),
            )
            for joint, (owner, kind, at) in enumerate(self.joints):
                if owner == body:
                    origin, axes = self._moved(origin, axes, joint, _JOINT(kind), qpos[at:])
            frames.append((origin, axes))
        return frames

    def _moved(
        self, origin: Array, axes: Array, joint: int, kind: mujoco.mjtJoint, values: Array
    ) -> tuple[Array, Array]:
        anchor, direction = self.anchors[joint], self.directions[joint]
        change = values[0] - self.zeros[self.joints[joint][2]]
        if kind == _JOINT.mjJNT_FREE:
            return values[:3], quaternion_matrix(values[3:7])
        if kind == _JOINT.mjJNT_SLIDE:
            return origin + change * apply(axes, direction), axes
        hinged = jnp.append(jnp.cos(change / 2), jnp.sin(change / 2) * direction)
        turned = product(
            axes, quaternion_matrix(values[:4] if kind == _JOINT.mjJNT_BALL else hinged)
        )
        return origin + apply(axes - turned, anchor), turned


def _surface(corners: Float[np.ndarray, "n 3"]) -> Float[np.ndarray, "m 3"]:
    """Points on their convex hull. They lie closer where it curves."""
    hull = ConvexHull(corners, qhull_options="QJ")
    triangles, middle = corners[hull.simplices], (corners.min(0) + corners.max(0)) / 2
    longest = np.linalg.norm(triangles - np.roll(triangles, 1, 1), axis=-1).max()
    count = int(np.ceil(2 * longest / SPACING))
    shares = [(a, b, count - a - b) for a in range(count + 1) for b in range(count + 1 - a)]
    faces = (np.array(shares) / count @ triangles).reshape(-1, 3)

    def thinned(points: np.ndarray, cell: float) -> np.ndarray:
        """In each cell of a lattice, the one furthest from the middle."""
        points = points[np.argsort(-np.linalg.norm(points - middle, axis=1), kind="stable")]
        return points[np.unique((points - middle) // cell, axis=0, return_index=True)[1]]

    parts = thinned(faces, SPACING), thinned(corners[hull.vertices], SPACING / 2)
    return np.unique(np.vstack(parts).round(6), axis=0)
