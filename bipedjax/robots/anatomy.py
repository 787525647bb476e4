"""A user's MJCF, made ready to walk: its floor removed, its soles found, and our sensors added."""

import itertools
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import mujoco
import numpy as np
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from bipedjax.errors import InputError
from bipedjax.robots.feet import Pad, find_pads, within
from bipedjax.robots.ground import set_solver
from bipedjax.robots.importing import NO_DEFAULTS, complete, motor_joints, open_model

_OBJECT, _SENSOR = mujoco.mjtObj, mujoco.mjtSensor
_NET_FORCE = (2, 3, 1)  # a contact sensor's (data, reduce, num)
OWN_SENSORS = 27  # values that we add to `sensordata`, of which the last 6 are forces on the feet
REORDERED = (
    "The model's actuators are in another order than its joints. Controls and gains follow the "
    "actuators, and qpos and qvel follow the joints."
)


@dataclass(frozen=True, eq=False)
class Anatomy:
    """The robot with no ground, and what its standing pose shows."""

    spec: mujoco.MjSpec
    model: mujoco.MjModel
    torso: int
    feet: tuple[int, int]
    pose: Float[np.ndarray, " nq"]  # over the origin, with its lowest point at zero height
    height: float  # m, of the CoM in that pose
    soles: Float[np.ndarray, "2 3"]  # m, their middles in that pose
    pads: tuple[Pad, ...]
    grounded: tuple[str, ...]  # the geoms that the ground stops
    shapes: tuple[str, ...]  # the geoms that must not meet it
    links: tuple[int, ...]  # for each body, which of a trial's errors of mass it takes
    name: str | None = None  # of a robot that this package's source defines
    notes: tuple[str, ...] = ()  # what was changed in the model, or is odd about it

    @property
    def sizes(self) -> tuple[int, int, int]:
        """Of `qpos`, `qvel` and `sensordata`."""
        return self.model.nq, self.model.nv, self.model.nsensordata

    @cached_property
    def places(self) -> tuple[Int[np.ndarray, "bodies 3"], Int[np.ndarray, "sensors 3"]]:
        """Where `qpos` and `sensordata` hold places in the world, which move with its origin."""
        model, kinds = self.model, [_SENSOR.mjSENS_FRAMEPOS, _SENSOR.mjSENS_SUBTREECOM]
        sensors = model.sensor_adr[np.isin(model.sensor_type, kinds) & (model.sensor_refid < 0)]
        free = model.jnt_qposadr[model.jnt_type == mujoco.mjtJoint.mjJNT_FREE]
        axes = np.arange(3, dtype=np.int32)  # the same at either precision: see `floats`
        return free[:, None] + axes, sensors[:, None] + axes


def read_spec(model: str | Path | mujoco.MjSpec) -> mujoco.MjSpec:
    """A copy of a model that compiles."""
    if not isinstance(model, mujoco.MjSpec) and not (model and Path(model).is_file()):
        raise InputError(f"The model {model} does not exist. Give the path of an MJCF or a URDF.")
    try:
        spec = open_model(Path(model).resolve()) if isinstance(model, str | Path) else model.copy()
        spec.compiler.fusestatic = spec.compiler.discardvisual = False  # or names would vanish
        spec.compile()
    except InputError:
        raise
    except ValueError as error:
        cause = " ".join(str(error).split())
        raise InputError(f"MuJoCo cannot load the model: {cause}. Mend the file.") from None
    return spec


def find_anatomy(
    spec: mujoco.MjSpec,
    torso: str,
    feet: tuple[str, str],
    pose: Any = None,
    servo: Any = None,
    sensed: bool = True,
) -> Anatomy:
    """`spec` is changed in place. If `sensed`, it gains the sensors that a `SensedBody` reads."""
    notes = complete(spec)
    for index, geom in enumerate(spec.geoms):
        geom.name = geom.name or f"bipedjax-geom-{index}"
    model = spec.compile()
    if len(feet) != 2:
        raise InputError(f"feet must name two bodies, the left and the right, not {feet!r}.")
    root, *ends = (_find(model, "body", name) for name in (torso, *feet))
    if not model.njnt or model.jnt_bodyid[0] != root or model.jnt_type[0] != 0:
        raise InputError(
            f"The model's first joint is not a free joint of {torso}. Name the body that has the "
            "<freejoint/> as the torso, and put it first."
        )
    data, grounded = mujoco.MjData(model), _grounded(model)
    data.qpos = _standing(model, pose)
    mujoco.mj_kinematics(model, data)
    mujoco.mj_comPos(model, data)
    pads = find_pads(model, data, ends, grounded)
    lows = [np.concatenate([pad.lowest for pad in pads if pad.side == side]) for side in (0, 1)]
    soles = np.array([[*(low.min(0) + low.max(0))[:2] / 2, low[:, 2].min()] for low in lows])
    if soles[0, 1] <= soles[1, 1]:
        raise InputError(
            f"{feet[0]} is not on the left of {feet[1]}. Give the left foot first, and a pose that "
            "faces along x."
        )
    origin = np.append(soles[:, :2].mean(0), soles[:, 2].min())
    for end, sole in zip(ends, soles, strict=True):
        spec.body(model.body(end).name).add_site(
            NO_DEFAULTS,
            name=f"bipedjax-sole-{end}",
            pos=data.xmat[end].reshape(3, 3).T @ (sole - data.xpos[end]),
            quat=data.xquat[end] * (1, -1, -1, -1),
            group=5,
        )
    notes += _remove_scenery(spec, model)
    if sensed:
        _add_body_sensors(spec, torso, ends)
    _add_force_sensors(spec, feet)
    if servo is not None:
        notes += _add_servos(spec, model, servo)
    if (motors := [joint for joint in motor_joints(model) if joint >= 0]) != sorted(motors):
        notes.append(REORDERED)
    set_solver(spec)
    spec.option.impratio = 1
    data.qpos[:3] -= origin
    return Anatomy(
        spec=spec,
        model=spec.compile(),
        torso=root,
        feet=(ends[0], ends[1]),
        pose=data.qpos.copy(),
        height=float(data.subtree_com[root, 2] - origin[2]),
        soles=soles - origin,
        pads=tuple(pad.moved(-origin) for pad in pads),
        grounded=tuple(model.geom(geom).name for geom in grounded),
        shapes=tuple(model.geom(geom).name for geom in _shapes(model, root, ends, grounded)),
        links=tuple(range(model.nbody)),
        notes=tuple(notes),
    )


def _find(model: mujoco.MjModel, kind: str, name: str) -> int:
    count = {"body": model.nbody, "joint": model.njnt, "key": model.nkey}[kind]
    names = [getattr(model, kind)(index).name for index in range(count)]
    if name not in names:
        known = ", ".join(filter(None, names)) or "none"
        raise InputError(f"The model has no {kind} named {name}. It has: {known}.")
    return names.index(name)


def _standing(model: mujoco.MjModel, pose: Any) -> np.ndarray:
    if isinstance(pose, str):
        key = _find(model, "key", pose)
        if model.key_act[key].any():
            raise InputError(
                f"The keyframe {pose} sets act, and trials start with none. Remove it."
            )
        return model.key_qpos[key]
    qpos = model.qpos0.copy()
    if isinstance(pose, dict):
        for name, angle in pose.items():
            qpos[model.jnt_qposadr[_find(model, "joint", name)]] = angle
    elif pose is not None:
        if np.shape(pose) != (model.nq - 7,):
            raise InputError(
                f"The pose has shape {np.shape(pose)}, and the model has {model.nq - 7} joint "
                "angles. Give them all, or a keyframe's name, or a dict by joint name."
            )
        qpos[7:] = pose
    return qpos


def _scenery(model: mujoco.MjModel) -> np.ndarray:
    """For each geom, whether no joint moves it, as on the world or a mocap body."""
    return model.body_dofnum[model.body_weldid[model.geom_bodyid]] == 0


def _grounded(model: mujoco.MjModel) -> list[int]:
    """The geoms that the model's own floor stops, or all that collide if it has no floor."""
    fixed = _scenery(model)
    kind, affinity = model.geom_contype, model.geom_conaffinity
    meets = ((kind[:, None] & affinity[fixed]) | (affinity[:, None] & kind[fixed])).any(1)
    # The signature of an exclusion from the world is the other body's number.
    excluded = np.isin(model.geom_bodyid, model.exclude_signature)
    meets &= ~excluded
    for first, second in zip(model.pair_geom1, model.pair_geom2, strict=True):
        meets[[first, second]] |= fixed[[second, first]]
    if not (meets & ~fixed).any():
        meets = ((kind | affinity) != 0) & ~excluded
    return np.flatnonzero(meets & ~fixed).tolist()


def _shapes(model: mujoco.MjModel, torso: int, feet: list[int], grounded: list[int]) -> list[int]:
    """Of every body but the feet: the geoms that the ground stops, or else all that it has."""
    shapes = []
    for body in range(model.nbody):
        if within(model, body, torso) and not any(within(model, body, foot) for foot in feet):
            own = np.flatnonzero(model.geom_bodyid == body).tolist()
            shapes += [geom for geom in own if geom in grounded] or own
    return shapes


def _remove_scenery(spec: mujoco.MjSpec, model: mujoco.MjModel) -> list[str]:
    """Delete the geoms that are fixed to the world. Contact sensors on them watch the world."""
    fixed = np.flatnonzero(_scenery(model))
    names = {model.geom(geom).name for geom in fixed}
    for sensor in spec.sensors:
        for end in ("obj", "ref"):
            is_geom = getattr(sensor, f"{end}type") == _OBJECT.mjOBJ_GEOM
            if is_geom and getattr(sensor, f"{end}name") in names:
                if sensor.type != _SENSOR.mjSENS_CONTACT:
                    raise InputError(
                        f"The sensor {sensor.name} measures from the floor, which the terrain "
                        "replaces. Remove it: only contact sensors may name the floor."
                    )
                setattr(sensor, f"{end}type", _OBJECT.mjOBJ_BODY)
                setattr(sensor, f"{end}name", "world")
    for pair in spec.pairs:
        if names & {pair.geomname1, pair.geomname2}:
            spec.delete(pair)
    for name in names:
        spec.delete(spec.geom(name))
    if not (count := np.sum(model.geom_type[fixed] != mujoco.mjtGeom.mjGEOM_PLANE)):
        return []
    removed = "1 geom was" if count == 1 else f"{count} geoms were"
    return [f"The terrain replaces the model's scenery: besides any floor, {removed} removed."]


def retarget_contact_sensors(spec: mujoco.MjSpec, kind: mujoco.mjtObj, name: str) -> None:
    """Make those that watch the world watch this instead, for an engine with its own ground."""
    for sensor, end in itertools.product(spec.sensors, ("obj", "ref")):
        if sensor.type == _SENSOR.mjSENS_CONTACT and getattr(sensor, f"{end}name") == "world":
            setattr(sensor, f"{end}type", kind)
            setattr(sensor, f"{end}name", name)


def _add_body_sensors(spec: mujoco.MjSpec, torso: str, feet: list[int]) -> None:
    """The CoM, its velocity and the angular momentum; each sole's place and normal."""
    for kind in ("COM", "LINVEL", "ANGMOM"):
        sensor = getattr(_SENSOR, f"mjSENS_SUBTREE{kind}")
        spec.add_sensor(type=sensor, objtype=_OBJECT.mjOBJ_BODY, objname=torso)
    for sensor in (_SENSOR.mjSENS_FRAMEPOS, _SENSOR.mjSENS_FRAMEZAXIS):
        for end in feet:
            spec.add_sensor(type=sensor, objtype=_OBJECT.mjOBJ_SITE, objname=f"bipedjax-sole-{end}")


def _add_force_sensors(spec: mujoco.MjSpec, feet: tuple[str, str]) -> None:
    for foot in feet:
        spec.add_sensor(
            type=_SENSOR.mjSENS_CONTACT,
            objtype=_OBJECT.mjOBJ_XBODY,
            objname=foot,
            reftype=_OBJECT.mjOBJ_BODY,
            refname="world",
            intprm=_NET_FORCE,
        )


def _add_servos(spec: mujoco.MjSpec, model: mujoco.MjModel, servo: ArrayLike) -> list[str]:
    """Make each motor give torque = kp (ctrl − q) − kd q̇, within the limits that it had."""
    try:
        stiffness, damping = (np.broadcast_to(gain, model.nu) for gain in servo)  # pyright: ignore[reportGeneralTypeIssues]
    except (TypeError, ValueError):
        raise InputError(
            f"servo must be (kp, kd), each a number or one for each of the {model.nu} actuators."
        ) from None
    for index, motor in enumerate(spec.actuators):
        if model.actuator_biastype[index] != 0 or motor.trntype != mujoco.mjtTrn.mjTRN_JOINT:
            raise InputError(f"The actuator {motor.name} is not a joint's <motor>. Drop servo.")
        gear, kp, kd = motor.gear[0], stiffness[index], damping[index]
        if model.actuator_ctrllimited[index]:
            limits = np.sort(motor.gainprm[0] * motor.ctrlrange)
            limited = model.actuator_forcelimited[index]
            motor.forcerange = np.clip(limits, *motor.forcerange) if limited else limits
            motor.forcelimited = mujoco.mjtLimited.mjLIMITED_TRUE
        motor.ctrllimited = mujoco.mjtLimited.mjLIMITED_FALSE
        motor.biastype = mujoco.mjtBias.mjBIAS_AFFINE
        motor.gainprm[0], motor.biasprm[:3] = kp / gear, (0, -kp / gear**2, -kd / gear**2)
    # Euler's method takes a servo's damping explicitly, which overshoots on a light joint.
    joints = model.actuator_trnid[:, 0]
    share = damping * model.dof_invweight0[model.jnt_dofadr[joints]] * model.opt.timestep
    if spec.option.integrator != mujoco.mjtIntegrator.mjINT_EULER or share.max() <= 1:
        return []
    spec.option.integrator = mujoco.mjtIntegrator.mjINT_IMPLICITFAST
    return [
        f"The joint {model.joint(joints[share.argmax()]).name} has too little armature for its "
        "servo's damping under Euler's method, so the integrator is implicitfast."
    ]
