"""A walker from a model, an exported network and its description, with no code of the user's."""

from pathlib import Path

import equinox as eqx
import mujoco
import numpy as np
from scipy.spatial.transform import Rotation

from bipedjax.algebra import floats
from bipedjax.errors import InputError
from bipedjax.navigation.limits import Limits
from bipedjax.robots.anatomy import read_spec
from bipedjax.robots.importing import complete, infer_feet, motor_joints, root_body
from bipedjax.robots.isolation import Copier
from bipedjax.robots.policies.controller import Input, PolicyController, RuntimeController, Wiring
from bipedjax.robots.policies.description import CONVENTIONS, UNBOUNDED, Description, PerJoint, Term
from bipedjax.robots.policies.exports import read_description
from bipedjax.robots.policies.joints import per_joint, policy_joints, select
from bipedjax.robots.policies.network import Graph, Network
from bipedjax.robots.policies.onnx_file import RuntimeNetwork, read_onnx
from bipedjax.robots.policies.torch_runtime import TorchNetwork
from bipedjax.robots.policies.torchscript import is_torch_archive, read_torchscript
from bipedjax.robots.sensing.scan import HeightScan
from bipedjax.robots.walker import Walker

_SPEED = 0.5  # m/s, of a route, if the policy's range allows


def make_walker(model: str | Path, policy: Path, config: Path | None) -> Walker:
    if not policy.is_file():
        raise InputError(f"The policy {policy} is not a file. Give its ONNX or TorchScript export.")
    if policy.stat().st_size < 1000 and b"git-lfs" in policy.read_bytes():
        raise InputError(f"{policy} is only a pointer of Git LFS. Fetch it with `git lfs pull`.")
    network, metadata = (None, {}) if is_torch_archive(policy) else read_onnx(policy)
    description = read_description(config, metadata, policy)
    spec = read_spec(model)
    notes = complete(spec)
    description, inferred = _resolved(description, spec.compile())
    notes += inferred + _fit_model(spec, description)
    compiled, scan = spec.compile(), _scan(description)
    wiring = _wiring(description, compiled, scan)
    sizes = [(term.name, term.history * len(term.scale)) for term in wiring.inputs]
    network = network or read_torchscript(policy, sum(size for _, size in sizes))
    _require_sizes(policy, network, sizes, len(wiring.motors))
    if isinstance(network, RuntimeNetwork | TorchNetwork):
        notes.append(
            f"{policy.name} cannot become a JAX function, as {network.reason}. It runs in "
            f"{network.runtime}, one robot at a time, and only with --sim mujoco."
        )
    kind = PolicyController if isinstance(network, Graph) else RuntimeController
    commands, names = description.commands, _names(description)
    reach = [min(-low, high) or max(-low, high) for low, high in (commands.left, commands.turn)]
    assert description.torso and description.feet and commands.speed
    return Walker(
        spec,
        kind(wiring, network, description.period),
        description.torso,
        description.feet,
        pose=dict(zip(names, _listed(description.pose), strict=True)),
        limits=Limits(commands.speed, min(abs(reach[0]), Limits.sideways), abs(reach[1])),
        servo=tuple(_by_motor(description, compiled, key) for key in ("stiffness", "damping")),
        files=(policy,),
        sensors=[scan] if scan else [],
        notes=tuple(notes),
        description=description.to_toml(),
    )


def _listed(values: PerJoint) -> list[float]:
    assert isinstance(values, list)  # once resolved
    return values


def _names(description: Description) -> list[str]:
    return list(map(str, description.joints))


def _resolved(given: Description, model: mujoco.MjModel) -> tuple[Description, list[str]]:
    """With every name given and a value for each joint, and what was inferred for that."""
    joints, order = policy_joints(given, model)
    torso, feet = given.torso or model.body(root_body(model)).name, given.feet or infer_feet(model)
    driven = select(given.actions.joints, joints, "actions")
    pose = per_joint(given.pose, joints, "pose", 0)
    offset = given.actions.offset
    offset = [pose[joints.index(name)] for name in driven] if offset is None else offset
    actions = given.actions.changed(
        scale=per_joint(given.actions.scale, driven, "action scale"),
        offset=per_joint(offset, driven, "action offset", 0),
        joints=None if driven == joints else driven,
    )
    low, high = given.commands.forward
    speed = given.commands.speed or min(max(_SPEED, low), high)
    if speed <= 0:
        raise InputError("The policy's commands never go forward. Give it a range that does.")
    changes = {key: per_joint(getattr(given, key), joints, key) for key in ("stiffness", "damping")}
    if given.armature is not None:
        own = [model.joint(name).armature[0] for name in joints]
        changes["armature"] = per_joint(given.armature, joints, "armature", own)
    terms = [t.changed(joints=t.joints and select(t.joints, joints, t.name)) for t in given.terms]
    scan = given.scan and given.scan.changed(body=given.scan.body or torso)
    imu = given.imu
    if imu is None and (sensor := _id(model, "SENSOR", "imu_lin_vel")) >= 0:  # as mjlab names it
        imu = model.site(model.sensor_objid[sensor]).name
    inferred = {
        f"the torso is {torso}": not given.torso,
        "the feet are {} and {}".format(*feet): not given.feet,
        f"velocities are those of the site {imu}": imu != given.imu,
        f"a scan's centre is on {torso}": given.scan and not given.scan.body,
    }
    facts = "; ".join(fact for fact in inferred if inferred[fact])
    notes = [f"Inferred from the model: {facts}." if facts else "", order]
    if "forward" not in given.commands.model_fields_set:
        notes.append(
            f"The policy's ranges of command are not given, so it is asked for {speed:g} m/s."
        )
    commands = given.commands.changed(speed=speed)
    parts = dict(actions=actions, commands=commands, terms=terms, scan=scan, imu=imu)
    resolved = given.changed(joints=joints, torso=torso, feet=feet, pose=pose, **changes, **parts)
    return resolved, list(filter(None, notes))


def _fit_model(spec: mujoco.MjSpec, description: Description) -> list[str]:
    """Leave the robot alone in it, with a plain motor on each of the policy's joints."""
    model, notes, joints = spec.compile(), [], _names(description)
    for unused in (*spec.keys, *spec.sensors):
        spec.delete(unused)
    trees = set(model.body_rootid[model.jnt_bodyid].tolist()) - {root_body(model)}
    if others := [spec.bodies[root] for root in sorted(trees)]:
        names = ", ".join(body.name or "one with no name" for body in others)
        notes.append(f"Bodies that are not part of the robot were removed: {names}.")
        for body in others:
            spec.delete(body)
    model = spec.compile()
    driven = [model.joint(joint).name if joint >= 0 else "" for joint in motor_joints(model)]
    if "" in driven:
        raise InputError(
            "An actuator of the model is on no joint, so no policy drives it. Drop it."
        )
    for name in joints:
        if (count := driven.count(name)) != 1:
            raise InputError(f"The joint {name} has {count} actuators in the model. Give it one.")
    for motor in spec.actuators:
        if motor.biastype != mujoco.mjtBias.mjBIAS_NONE:  # a servo, whose gains give way
            motor.biastype, motor.gainprm[0] = mujoco.mjtBias.mjBIAS_NONE, 1
            motor.ctrllimited, motor.inheritrange = mujoco.mjtLimited.mjLIMITED_FALSE, 0
    if held := [name for name in driven if name not in joints]:
        notes.append(f"The policy has no {', '.join(held)}. They are held with its median gains.")
    if description.armature is not None:
        for name, armature in zip(joints, _listed(description.armature), strict=True):
            spec.joint(name).armature = armature
    steps = description.period / spec.option.timestep
    if not np.isclose(steps, round(steps)):
        spec.option.timestep = description.period / np.ceil(steps)
        notes.append(
            f"The time step was cut to {spec.option.timestep:.3g} s, to divide the period."
        )
    return notes


def _by_motor(description: Description, model: mujoco.MjModel, key: str) -> np.ndarray:
    values = dict(zip(_names(description), getattr(description, key), strict=True))
    usual, joints = np.median(getattr(description, key)), map(model.joint, motor_joints(model))
    return np.array([values.get(j.name, j.qpos0[0] if key == "pose" else usual) for j in joints])


def _scan(description: Description) -> HeightScan | None:
    if (scan := description.scan) is None or all(
        t.name != "height_scan" for t in description.terms
    ):
        return None
    fastest = scan.fastest or CONVENTIONS[scan.convention].fastest
    return HeightScan(scan.body or "", scan.size, scan.resolution, fastest, scan.centre)


def _wiring(description: Description, model: mujoco.MjModel, scan: HeightScan | None) -> Wiring:
    actions, commands = description.actions, description.commands
    driven = [model.joint(name).id for name in actions.joints or _names(description)]
    motors = tuple(map(motor_joints(model).index, driven))
    sizes = {"last_action": len(driven), "gait_phase": 2, "height_scan": scan and len(scan.points)}
    return Wiring(
        inputs=tuple(
            _input(t, description, model, sizes.get(t.name, 3)) for t in description.terms
        ),
        by_time=description.history == "by-time",
        imu=floats(_imu(description, model)),
        ranges=floats(np.transpose([commands.forward, commands.left, commands.turn])),
        dead_zone=commands.dead_zone,
        held=floats(_by_motor(description, model, "pose")),
        motors=motors,
        offset=floats(np.array(actions.offset)),
        scale=floats(np.array(actions.scale)),
        output_clip=actions.output_clip or UNBOUNDED,
        target_clip=actions.clip or UNBOUNDED,
    )


def _input(term: Term, description: Description, model: mujoco.MjModel, size: int) -> Input:
    offset, clip, scale, addresses = 0.0, UNBOUNDED, 1.0, ()
    if term.name.startswith("joint_"):
        pose = dict(zip(_names(description), _listed(description.pose), strict=True))
        joints = [model.joint(name) for name in term.joints or pose]
        addresses = tuple(int(j.dofadr[0] if "vel" in term.name else j.qposadr[0]) for j in joints)
        offset, size = [pose[j.name] * (term.name == "joint_pos_rel") for j in joints], len(joints)
    if term.name == "height_scan" and (scan := description.scan):
        _, offset, clip, scale = CONVENTIONS[scan.convention]
        offset = offset if scan.offset is None else scan.offset
    scale = scale if term.scale is None else term.scale
    if np.size(scale) not in (1, size):
        raise InputError(
            f"The term {term.name} has {size} values and {np.size(scale)} scales. Give one each."
        )
    offset, scale = (floats(np.broadcast_to(each, size).astype(float)) for each in (offset, scale))
    rest = term.clip or clip, term.period, term.still_below
    return Input(term.name, term.history, addresses, offset, scale, *rest)


def _imu(description: Description, model: mujoco.MjModel) -> np.ndarray:
    torso = root_body(model)
    if description.imu in (None, "com"):
        return np.vstack([model.body_ipos[torso] * bool(description.imu), np.eye(3)])
    site = _id(model, "SITE", description.imu)
    if site < 0 or model.site_bodyid[site] != torso:
        raise InputError(f'imu must be "com" or a site of the torso, not {description.imu}.')
    axes = Rotation.from_quat(model.site_quat[site], scalar_first=True).as_matrix().T
    return np.vstack([model.site_pos[site], axes])


def _id(model: mujoco.MjModel, kind: str, name: str) -> int:
    return mujoco.mj_name2id(model, getattr(mujoco.mjtObj, f"mjOBJ_{kind}"), name)


def _require_sizes(path: Path, network: Network, terms: list[tuple[str, int]], driven: int) -> None:
    ports, total = network.ports, sum(size for _, size in terms)
    if ports.size != total:
        parts = ", ".join(f"{name} {size}" for name, size in terms)
        raise InputError(
            f"{path} takes {ports.size} inputs, and its description gives {total}: {parts}. Give "
            "the config and the model that it was trained with."
        )
    given = ports.first_state(), np.zeros(total, np.float32)
    is_jax = isinstance(network, Graph)
    _, output = eqx.filter_eval_shape(network, *given) if is_jax else Copier(network)()(*given)
    if output.size != driven:
        raise InputError(
            f"{path} gives {output.size} actions, and its description has {driven} joints to "
            "drive. Give the config and the model that it was trained with."
        )
