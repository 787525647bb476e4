"""An MJCF scene as terrain: every geom that can be touched, without the robot."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from bipedjax.errors import InputError
from bipedjax.io.elevation.elevation import Floats, Indices, Mask
from bipedjax.io.elevation.raw import Crop, Raw, need, require_few
from bipedjax.io.elevation.scenes import Scene, rectangle, solid
from bipedjax.io.elevation.text import decode

# For each kind of geom, its shape and which of its sizes are the half sides.
_SOLIDS = {
    "box": ("box", [0, 1, 2]),
    "sphere": ("ellipsoid", [0, 0, 0]),
    "ellipsoid": ("ellipsoid", [0, 1, 2]),
    "cylinder": ("cylinder", [0, 0, 1]),
    "capsule": ("capsule", [0, 0, 1]),
}


def read_mjcf(path: Path, crop: Crop | None) -> Raw:
    mujoco = need("mujoco")
    with path.open("rb") as file:
        if not re.search(r"<mujoco[\s>]", decode(file.read(65536))):
            raise InputError("this XML file is not a MuJoCo scene. Export a mesh or points.")
    try:
        model = mujoco.MjModel.from_xml_path(str(path))
    except ValueError as error:
        cause = " ".join(str(error).split())[:240].rstrip(".")
        raise InputError(f"MuJoCo cannot load it ({cause}). Correct the scene.") from error
    data = mujoco.MjData(model)
    mujoco.mj_kinematics(model, data)

    scene, on_robot = Scene(), _robots(model)[model.geom_bodyid]
    touched = (model.geom_contype | model.geom_conaffinity) != 0
    touched[model.pair_geom1] = touched[model.pair_geom2] = True
    if on_robot.any():
        scene.notes.append(f"Left out a robot's {on_robot.sum():,} geoms.")
    if drawn := (~touched & ~on_robot).sum():
        scene.notes.append(f"Left out {drawn:,} geoms that nothing collides with.")
    kinds = set()
    for geom in np.flatnonzero(touched & ~on_robot):
        pose, size = np.eye(4), model.geom_size[geom]
        pose[:3, :3], pose[:3, 3] = data.geom_xmat[geom].reshape(3, 3), data.geom_xpos[geom]
        kinds.add(kind := mujoco.mjtGeom(model.geom_type[geom]).name.lower().partition("_")[2])
        if kind == "plane" and not size[:2].all():
            scene.endless.append(pose)
        else:
            scene.parts.append((pose, *_shape(model, kind, size, model.geom_dataid[geom])))
    if "mesh" in kinds:
        scene.notes.append("Meshes are read as drawn. MuJoCo collides with their convex hulls.")
    raw = scene.mesh("MJCF")
    raw.xy_unit = raw.z_unit = "metre"
    return raw


def _robots(model: Any) -> Mask:
    """Bodies of jointed trees that move about. A loose crate, a door or a bolted arm is none."""
    roots = model.body_rootid
    joints = np.bincount(roots, model.body_jntnum, model.nbody)
    # The first body with a joint is the base, even under a body that only holds it in place.
    base = np.full(model.nbody, model.nbody - 1)
    np.minimum.at(base, roots[model.jnt_bodyid], model.jnt_bodyid)
    return ((model.body_dofnum[base] >= 3) & (joints > model.body_jntnum[base]))[roots]


def _shape(model: Any, kind: str, size: Floats, asset: int) -> tuple[Floats, Indices]:
    if kind in _SOLIDS:
        return solid(_SOLIDS[kind][0], size[_SOLIDS[kind][1]])
    if kind == "plane":
        return rectangle(size)
    if kind == "hfield":
        return _height_field(model.hfield(asset))
    vertices = model.mesh_vert[model.mesh_vertadr[asset] :][: model.mesh_vertnum[asset]]
    return vertices, model.mesh_face[model.mesh_faceadr[asset] :][: model.mesh_facenum[asset]]


def _height_field(field: Any) -> tuple[Floats, Indices]:
    """Its top and its underside."""
    (rows, columns), (x, y, top, base) = field.data.shape, field.size
    require_few(2 * rows * columns, "Pass the height field's own file", what="triangles")
    nodes = np.meshgrid(np.linspace(-x, x, columns), np.linspace(-y, y, rows))
    vertices = np.dstack([*nodes, top * field.data]).reshape(-1, 3)
    first = np.arange(rows * columns).reshape(rows, columns)[:-1, :-1].reshape(-1, 1, 1)
    faces = (first + np.array([(0, 1, columns + 1), (0, columns + 1, columns)])).reshape(-1, 3)
    corners, underside = rectangle(field.size)
    return (
        np.concatenate([vertices, corners - (0, 0, base)]),
        np.concatenate([faces, len(vertices) + underside[:, ::-1]]),
    )
