"""Complete a model that has no free base or no motors, as a URDF has not, and infer its feet."""

from pathlib import Path

import mujoco
import numpy as np

from bipedjax.errors import InputError
from bipedjax.robots.feet import vertices, within

_JOINT = mujoco.mjtJoint
_BLANK = mujoco.MjSpec()
# Give this to whatever is added to a user's model, or it inherits the model's <default>.
NO_DEFAULTS = _BLANK.default
_ON_THE_FLOOR = 0.015  # m above a side's lowest point, within which a shape is part of its sole


def open_model(path: Path) -> mujoco.MjSpec:
    """A mesh of `package://NAME/` is sought in the folders above the file, whatever their names."""
    if path.suffix in (".URDF", ".XML"):  # MuJoCo knows these only in lower case
        spec = mujoco.MjSpec.from_string(path.read_text("utf-8-sig"))
        spec.modelfiledir = f"{path.parent}/"
    else:
        spec = mujoco.MjSpec.from_file(str(path))
    for mesh in spec.meshes:
        if mesh.file.startswith("package://"):
            name, _, inner = mesh.file.removeprefix("package://").partition("/")
            places = (folder / each / inner for each in (name, "") for folder in path.parents)
            if (found := next((place for place in places if place.is_file()), None)) is None:
                raise InputError(
                    f"The model's mesh {mesh.file} is in no folder above it. Keep the model within "
                    f"the package {name}, or beside it."
                )
            mesh.file = str(found)
    return spec


def complete(spec: mujoco.MjSpec) -> list[str]:
    """Change `spec` in place, and say what was changed."""
    notes = _free_the_base(spec)
    model = spec.compile()
    if not model.nu and (joints := robot_joints(model)):
        for joint in joints:
            name = spec.joints[joint].name = spec.joints[joint].name or f"bipedjax-joint-{joint}"
            motor = spec.add_actuator(NO_DEFAULTS, name=name, target=name)
            motor.trntype = mujoco.mjtTrn.mjTRN_JOINT
            if model.jnt_actfrclimited[joint]:
                motor.ctrlrange = model.jnt_actfrcrange[joint]
                motor.ctrllimited = mujoco.mjtLimited.mjLIMITED_TRUE
        notes.append(
            f"The model has no actuators, so each of its {len(joints)} joints was given a motor, "
            "in their order, within its effort limit."
        )
    return notes


def root_body(model: mujoco.MjModel) -> int:
    """Of the tree that has the most joints."""
    return int(np.bincount(model.body_rootid[model.jnt_bodyid], minlength=1).argmax())


def robot_joints(model: mujoco.MjModel) -> list[int]:
    """Its hinges and slides, in the model's order."""
    simple = np.isin(model.jnt_type, [_JOINT.mjJNT_HINGE.value, _JOINT.mjJNT_SLIDE.value])
    own = model.body_rootid[model.jnt_bodyid] == root_body(model)
    return np.flatnonzero(simple & own).tolist()


def breadth_first(model: mujoco.MjModel) -> list[int]:
    """The same as Isaac Lab orders them: by how many joints lie above each."""

    def depth(dof: int) -> int:
        return 0 if dof < 0 else 1 + depth(model.dof_parentid[dof])

    return sorted(robot_joints(model), key=lambda joint: depth(model.jnt_dofadr[joint]))


def motor_joints(model: mujoco.MjModel) -> list[int]:
    """The joint that each actuator drives, or -1."""
    direct = model.actuator_trntype == mujoco.mjtTrn.mjTRN_JOINT
    return np.where(direct, model.actuator_trnid[:, 0], -1).tolist()


def infer_feet(model: mujoco.MjModel) -> tuple[str, str]:
    """On each side, the body with the lowest shapes that collide, when all joints are zero."""
    data, torso = mujoco.MjData(model), root_body(model)
    mujoco.mj_kinematics(model, data)
    paired = np.isin(np.arange(model.ngeom), [model.pair_geom1, model.pair_geom2])
    solid = ((model.geom_contype | model.geom_conaffinity) != 0) | paired
    sides: tuple[list, list] = [], []
    for geom in np.flatnonzero(solid & (model.body_rootid[model.geom_bodyid] == torso)):
        body, up = model.geom_bodyid[geom], data.geom_xmat[geom, 6:]
        if abs(left := data.xpos[body, 1] - data.xpos[torso, 1]) > 1e-3:
            lowest = data.geom_xpos[geom, 2] + (vertices(model, int(geom)) @ up).min()
            sides[int(left < 0)].append((lowest, body))
    feet = []
    for shapes in filter(None, sides):
        low = [body for height, body in shapes if height < min(shapes)[0] + _ON_THE_FLOOR]
        foot = low[0]
        while not all(within(model, body, foot) for body in low):
            foot = model.body_parentid[foot]
        feet.append(model.body(foot).name if foot != torso else "")
    if len(feet) < 2 or not all(feet):
        raise InputError(
            "The model's feet cannot be inferred, since no named body on each side has the lowest "
            'shapes that collide. Give feet = ["LEFT", "RIGHT"] in a TOML file for --policy-config.'
        )
    return feet[0], feet[1]


def _free_the_base(spec: mujoco.MjSpec) -> list[str]:
    """A root that is fixed, or that hangs on three slides and a rotation, gets a free joint."""
    model = spec.compile()
    root = root_body(model)
    joints = np.flatnonzero(model.jnt_bodyid == root)
    slides = np.sum(model.jnt_type[joints] == _JOINT.mjJNT_SLIDE)
    if not root or (len(joints) and (slides, model.body_dofnum[root]) != (3, 6)):
        return []
    data, poses = mujoco.MjData(model), []
    first = int(model.jnt_qposadr[joints[0]]) if len(joints) else 0
    last = first + model.body_dofnum[root] + np.sum(model.jnt_type[joints] == _JOINT.mjJNT_BALL)
    for index, qpos in enumerate(model.key_qpos):
        data.qpos = qpos
        mujoco.mj_kinematics(model, data)
        pose = qpos[:first], data.xpos[root], data.xquat[root], qpos[last:]
        poses.append((model.key(index).name, np.concatenate(pose)))
    body, names = spec.bodies[root], {model.joint(joint).name for joint in joints} - {""}
    for unwanted in (*spec.keys, *(m for m in spec.actuators if m.target in names), *body.joints):
        spec.delete(unwanted)
    body.add_joint(NO_DEFAULTS, type=_JOINT.mjJNT_FREE)
    for name, qpos in poses:
        spec.add_key(name=name, qpos=qpos)
    if len(joints):
        return [f"The {len(joints)} joints of the base {body.name} were replaced by a free joint."]
    return [f"The model's base, {body.name}, was fixed. It was given a free joint."]
