"""What the readers of simulators' scenes share: shapes as triangles, joined into one mesh."""

from dataclasses import dataclass, field

import numpy as np

from bipedjax.errors import InputError
from bipedjax.io.elevation.elevation import Floats, Indices
from bipedjax.io.elevation.meshes import Part, join_parts
from bipedjax.io.elevation.raw import Raw, need

MARGIN, BARE_PLANE = 2.0, 10.0  # m of an endless plane around the rest, and its side if alone


@dataclass
class Scene:
    parts: list[Part] = field(default_factory=list)
    endless: list[Floats] = field(default_factory=list)  # (4, 4) poses of planes whose normal is z
    notes: list[str] = field(default_factory=list)

    def mesh(self, format: str, metres: float = 1.0) -> Raw:
        """One unit of the scene is `metres` long."""
        if not self.parts and not self.endless:
            left_out = "".join(f" {note}" for note in self.notes)
            raise InputError(f"it holds no ground.{left_out} Name the scene's own file.")
        planes = [self._bounded(pose, metres) for pose in self.endless]
        if planes:
            reach = f"{MARGIN:g} m around the rest" if self.parts else f"{BARE_PLANE:g} m square"
            self.notes.append(f"An endless plane was cut to {reach}.")
        raw = join_parts(format, self.parts + planes)
        raw.notes, raw.designed = self.notes, True
        return raw

    def _bounded(self, pose: Floats, metres: float) -> Part:
        if not self.parts:
            return pose, *rectangle(np.full(2, BARE_PLANE / metres / 2))
        local = [(np.linalg.solve(pose, matrix)[:2], corners) for matrix, corners, _ in self.parts]
        plan = np.concatenate([corners @ m[:, :3].T + m[:, 3] for m, corners in local])
        vertices, faces = rectangle(np.ptp(plan, axis=0) / 2 + MARGIN / metres)
        vertices[:, :2] += (plan.min(axis=0) + plan.max(axis=0)) / 2
        return pose, vertices, faces


def rectangle(half_sides: Floats) -> tuple[Floats, Indices]:
    corners = np.array([(-1, -1, 0), (1, -1, 0), (1, 1, 0), (-1, 1, 0)]) * (*half_sides[:2], 0.0)
    return corners, np.array([(0, 1, 2), (0, 2, 3)])


def solid(shape: str, half_sides: Floats) -> tuple[Floats, Indices]:
    """A box, ellipsoid, cylinder, cone or capsule about the origin, along z.

    A capsule's last half side is that of its straight part.
    """
    make, half_sides = need("trimesh").creation, np.asarray(half_sides, float)
    if shape == "capsule":
        mesh = make.capsule(2 * half_sides[2], half_sides[0], count=(32, 32))
        return mesh.vertices - mesh.bounds.mean(axis=0), mesh.faces
    mesh = {
        "box": lambda: make.box((2, 2, 2)),
        "ellipsoid": lambda: make.icosphere(3),
        "cylinder": lambda: make.cylinder(1, 2, 64),
        "cone": lambda: make.cone(1, 2, 64).apply_translation((0, 0, -1)),
    }[shape]()
    return mesh.vertices * half_sides, mesh.faces


def triangulate(vertices: Floats, counts: Indices, corners: Indices) -> tuple[Indices, Indices]:
    """The triangles of polygons with `counts` corners each, and the polygon of each."""
    starts, triangles, owners = np.cumsum(counts) - counts, [], []
    for count in np.unique(counts[counts >= 3]):
        which = np.flatnonzero(counts == count)
        polygons = corners[starts[which, None] + np.arange(count)]
        fans = polygons[:, [(0, i, i + 1) for i in range(1, count - 1)]]
        edges = vertices[fans[..., 1:]] - vertices[fans[..., :1]]
        normals = np.cross(edges[:, :, 0], edges[:, :, 1])
        whole = normals.sum(axis=1, keepdims=True)
        # A fan that folds back would cover the polygon's notch with ground that is not there.
        folds = (normals * whole).sum(axis=2) < -1e-9 * (whole**2).sum(axis=2)
        for row in np.flatnonzero(folds.any(axis=1)):
            fans[row] = _clip_ears(vertices, polygons[row].tolist(), whole[row, 0])
        triangles.append(fans.reshape(-1, 3))
        owners.append(np.repeat(which, count - 2))
    if not triangles:
        return np.empty((0, 3), int), np.empty(0, int)
    return np.concatenate(triangles), np.concatenate(owners)


def _clip_ears(vertices: Floats, polygon: list[int], normal: Floats) -> list[list[int]]:
    triangles = []
    while len(polygon) > 3:
        for i in range(len(polygon)):
            ear = [polygon[i - 2], polygon[i - 1], polygon[i]]
            tips, others = vertices[ear], vertices[polygon]
            others = others[~(others[:, None] == tips).all(axis=2).any(axis=1)]
            edges = np.roll(tips, -1, axis=0) - tips
            inside = (np.cross(edges, others[:, None] - tips) @ normal >= 0).all(axis=1)
            if np.cross(edges[0], edges[1]) @ normal >= 0 and not inside.any():
                triangles.append(ear)
                del polygon[i - 1]
                break
        else:
            raise InputError("a face crosses itself. Export the mesh as triangles.")
    return [*triangles, polygon]
