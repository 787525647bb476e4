"""What a replay needs of a walker, so that it can be drawn with none of its files or its code."""

import mujoco
import numpy as np

from bipedjax.robots.walker import Walker

_SHOWN_GROUPS = 3  # MuJoCo's viewer hides the others, where models keep their collision shapes
_DIRECTIONS = np.indices((4, 4, 4)).reshape(3, -1).T - 1.5  # in which a rough hull is exact


def drawing_xml(walker: Walker, rough: bool = False) -> str:
    """An MJCF of its bodies, joints and shapes alone, whose `qpos` is a trace's `pose`.

    Meshes are written into it, or if `rough` their hulls. A body with no visible shape shows those
    that collide.
    """
    model, spec = walker.anatomy.model, mujoco.MjSpec()
    spec.compiler.inertiafromgeom = mujoco.mjtInertiaFromGeom.mjINERTIAFROMGEOM_FALSE
    spec.compiler.degree = False
    bodies = [spec.worldbody]
    for index in range(1, model.nbody):
        body = model.body(index)
        copy = bodies[body.parentid[0]].add_body(name=body.name, pos=body.pos, quat=body.quat)
        copy.explicitinertial, copy.mass, copy.inertia, copy.ipos = True, 1, (1, 1, 1), (0, 0, 0)
        bodies.append(copy)
    for joint in map(model.joint, range(model.njnt)):
        kind = mujoco.mjtJoint(joint.type[0])
        copy = bodies[joint.bodyid[0]].add_joint(name=joint.name, type=kind)
        if kind != mujoco.mjtJoint.mjJNT_FREE:
            copy.pos, copy.axis = joint.pos, joint.axis
            copy.ref = 0 if kind == mujoco.mjtJoint.mjJNT_BALL else joint.qpos0[0]
    shown = model.geom_group < _SHOWN_GROUPS
    shown |= ~np.isin(model.geom_bodyid, model.geom_bodyid[shown])
    for geom in map(model.geom, np.flatnonzero(shown)):
        colour = geom.rgba if geom.matid[0] < 0 else model.mat_rgba[geom.matid[0]]
        copy = bodies[geom.bodyid[0]].add_geom(pos=geom.pos, quat=geom.quat, rgba=colour)
        copy.type, copy.size = mujoco.mjtGeom(geom.type[0]), geom.size
        copy.contype = copy.conaffinity = 0
        if geom.dataid[0] >= 0:
            mesh = model.mesh(geom.dataid[0])
            copy.meshname = f"mesh-{mesh.id}"
            if spec.mesh(copy.meshname) is None:
                vertices = model.mesh_vert[mesh.vertadr[0] :][: mesh.vertnum[0]]
                faces = model.mesh_face[mesh.faceadr[0] :][: mesh.facenum[0]]
                if rough and len(vertices) > len(_DIRECTIONS):  # MuJoCo then makes the faces
                    outermost = vertices[np.unique((vertices @ _DIRECTIONS.T).argmax(0))]
                    if np.linalg.matrix_rank(outermost - outermost[0], 1e-4) == 3:
                        vertices, faces = outermost, faces[:0]
                spec.add_mesh(
                    name=copy.meshname,
                    uservert=vertices.ravel(),
                    userface=faces.ravel(),
                    inertia=mujoco.mjtMeshInertia.mjMESH_INERTIA_SHELL,
                )
    spec.compile()
    return spec.to_xml()
