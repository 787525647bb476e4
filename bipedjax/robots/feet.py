"""The undersides of a model's feet, as groups of points that each make one contact."""

import itertools
from dataclasses import dataclass, replace
from typing import Self

import mujoco
import numpy as np
from jaxtyping import Float
from scipy.spatial import ConvexHull

from bipedjax.errors import InputError

POINTS = 10  # of a pad
_GEOM = mujoco.mjtGeom
# (ends, sides, rows, points, 2) over the square from -1 to 1. Each quarter begins with its corner.
_QUARTER = np.stack(np.meshgrid(np.linspace(1, 1 / 9, 5), (1, 1 / 3)), -1)
GRID = np.reshape(list(itertools.product((1, -1), repeat=2)), (2, 2, 1, 1, 2)) * _QUARTER


@dataclass(frozen=True, eq=False)
class Pad:
    """A sphere, half of a capsule, or a quarter of any other shape's underside."""

    side: int  # 0 on the left foot
    geom: str
    local: Float[np.ndarray, "points 3"]  # m, centres of balls, in the geom's frame
    neighbours: Float[np.ndarray, "points 2 3"]  # m from each, (outwards, inwards) along the foot
    standing: Float[np.ndarray, "points 3"]  # m, the centres in the standing pose
    radius: float  # m

    @property
    def lowest(self) -> Float[np.ndarray, "points 3"]:
        return self.standing - (0, 0, self.radius)

    def moved(self, shift: Float[np.ndarray, "3"]) -> Self:
        return replace(self, standing=self.standing + shift)


def find_pads(
    model: mujoco.MjModel, data: mujoco.MjData, feet: list[int], grounded: list[int]
) -> list[Pad]:
    """Of the `grounded` geoms on the two `feet` and their toes, in the pose that `data` holds."""
    pads = []
    for side, foot in enumerate(feet):
        geoms = [geom for geom in grounded if within(model, model.geom_bodyid[geom], foot)]
        if not geoms:
            raise InputError(
                f"No geom of {model.body(foot).name} collides with the floor. Name the bodies "
                "that carry the soles, or mend their contype and conaffinity."
            )
        for geom in geoms:
            axes, name = data.geom_xmat[geom].reshape(3, 3), model.geom(geom).name
            balls, radius = _balls(model, geom, axes)
            outer = np.concatenate([balls[..., :1, :], balls[..., :-1, :]], -2)
            inner = np.concatenate([balls[..., 1:, :], balls[::-1, ..., -1:, :]], -2)
            steps = np.stack([outer - balls, inner - balls], -2).reshape(-1, POINTS, 2, 3)
            for local, near in zip(balls.reshape(-1, POINTS, 3), steps, strict=True):
                standing = data.geom_xpos[geom] + local @ axes.T
                pads.append(Pad(side, name, local, near, standing, radius))
    return pads


def within(model: mujoco.MjModel, body: int, ancestor: int) -> bool:
    return body == ancestor or (body > 0 and within(model, model.body_parentid[body], ancestor))


def _balls(model: mujoco.MjModel, geom: int, axes: np.ndarray) -> tuple[np.ndarray, float]:
    """Their centres, in rows that run inwards from each end of the foot, and their radius."""
    kind, size = _GEOM(model.geom_type[geom]), model.geom_size[geom]
    if kind == _GEOM.mjGEOM_SPHERE:
        return np.zeros((1, POINTS, 3)), size[0]
    if kind == _GEOM.mjGEOM_CAPSULE:
        half = np.outer(np.linspace(size[1], 0, POINTS, endpoint=False), (0, 0, 1))
        return np.stack([half, -half]), size[0]
    if kind == _GEOM.mjGEOM_BOX:  # its grid lies on one face, however that is tilted
        down = np.abs(axes[2]).argmax()
        along = (np.abs(axes[0]) - np.eye(3)[down]).argmax()
        x, z = np.eye(3)[[along, down]] * np.copysign(1, axes[[0, 2], [along, down]])[:, None]
        axes = np.array([x, np.cross(z, x), z])
    return _underside(vertices(model, geom) @ axes.T) @ axes, 0.0


def vertices(model: mujoco.MjModel, geom: int) -> Float[np.ndarray, "n 3"]:
    kind, size = _GEOM(model.geom_type[geom]), model.geom_size[geom]
    if kind == _GEOM.mjGEOM_BOX:
        return size * list(itertools.product((1, -1), repeat=3))
    turn, rise = (x.ravel() for x in np.meshgrid(np.arange(24), np.arange(-6, 7)))
    ring, rise = np.array([np.cos(turn * np.pi / 12), np.sin(turn * np.pi / 12)]), rise * np.pi / 12
    if kind == _GEOM.mjGEOM_CYLINDER:
        return np.column_stack([*size[0] * ring, size[1] * np.sin(rise)])
    ball = np.column_stack([*np.cos(rise) * ring, np.sin(rise)])
    if kind == _GEOM.mjGEOM_ELLIPSOID:
        return size * ball
    if kind in (_GEOM.mjGEOM_SPHERE, _GEOM.mjGEOM_CAPSULE):
        half = (0, 0, size[1] * (kind == _GEOM.mjGEOM_CAPSULE))
        return np.vstack([size[0] * ball + half, size[0] * ball - half])
    mesh = model.geom_dataid[geom]
    return model.mesh_vert[model.mesh_vertadr[mesh] :][: model.mesh_vertnum[mesh]].astype(float)


def _underside(corners: Float[np.ndarray, "n 3"]) -> Float[np.ndarray, "2 2 rows n 3"]:
    """A grid on the lower faces of the convex hull, which is what MuJoCo collides."""
    low, high = corners[:, :2].min(0), corners[:, :2].max(0)
    middle, outline = corners[:, :2].mean(0), ConvexHull(corners[:, :2]).equations
    rays = (low + high + GRID * (high - low)) / 2 - middle
    # Points beyond the outline are drawn in to it.
    beyond = (rays @ outline[:, :2].T / -(outline[:, :2] @ middle + outline[:, 2])).max(-1)
    points = middle + rays / np.maximum(beyond, 1)[..., None]
    faces = ConvexHull(corners).equations
    faces = faces[faces[:, 2] < -0.05]
    heights = ((points @ faces[:, :2].T + faces[:, 3]) / -faces[:, 2]).max(-1)
    return np.concatenate([points, heights[..., None]], -1)
