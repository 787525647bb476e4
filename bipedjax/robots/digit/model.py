"""Digit as a MuJoCo model, built from its parameters."""

import functools

import mujoco
import numpy as np
from jaxtyping import Float
from scipy.spatial.transform import Rotation

from bipedjax.lipm.gait import GRAVITY
from bipedjax.robots.digit import parameters
from bipedjax.robots.digit.parameters import ARM, HINGES, LEG, RODS, SIDES, Link, Vector

TIME_STEP = 0.0025  # s
_LOOP = {"solref": (0.005, 1.0), "solimp": (0.99, 0.99, 0.001, 0.5, 2)}


def digit_spec(*, full: bool = False) -> mujoco.MjSpec:
    """Digit with no ground: 28 degrees of freedom, or 54 when `full`.

    By default the arms are locked, and each rod is a tendon of fixed length with half of its
    mass at each end. When `full`, the arms have motors and the rods are bodies on ball joints.
    """
    spec = mujoco.MjSpec()
    spec.modelname = "digit"
    spec.option.timestep = TIME_STEP
    spec.option.gravity = (0, 0, -GRAVITY)
    spec.option.iterations, spec.option.ls_iterations = 4, 4
    # A friction pyramid gives only 71% of the grip along its diagonals, too little for slopes.
    spec.option.cone = mujoco.mjtCone.mjCONE_ELLIPTIC
    # Damping that is integrated implicitly, after the constraints are solved, opens the loops.
    # Its second factorisation can also deadlock a large batch on a CPU with few cores.
    spec.option.disableflags |= mujoco.mjtDisableBit.mjDSBL_EULERDAMP.value
    spec.compiler.fusestatic = True
    spec.default.geom.contype = spec.default.geom.conaffinity = 0
    spec.default.joint.solref_limit = (0.005, 1.0)

    torso = _add_link(spec.worldbody, "torso", parameters.TORSO, 1)
    torso.add_freejoint()
    for side, sign in SIDES.items():
        bodies = {"torso": torso}
        for name, link in (LEG | ARM).items():
            bodies[name] = _add_link(bodies[link.parent], f"{side}-{name}", link, sign)
            if full or name in LEG:
                _add_hinge(spec, bodies[name], name, sign)
        _add_foot(bodies[parameters.FOOT], side, sign)
        for name, rod in RODS.items():
            (_add_rod if full else _add_tendon)(spec, bodies, f"{side}-{name}", rod, sign)
    return spec


@functools.cache
def digit_model() -> mujoco.MjModel:
    """The compiled default model. It is shared: do not change it."""
    return digit_spec().compile()


def sole_frame(sign: int) -> tuple[Float[np.ndarray, "3"], Rotation]:
    """Centre and attitude (x forward, z up) of the sole, in the foot link's frame."""
    attitude = Rotation.from_euler("XZ", (parameters.FOOT_TILT, -90), degrees=True)
    centre = parameters.FOOT_CENTRE - attitude.apply((0, 0, parameters.FOOT_SIZE[2]))
    return mirrored(tuple(centre), sign), _mirrored_rotation(attitude, sign)


def mirrored(vector: Vector, sign: int) -> Float[np.ndarray, "3"]:
    return np.multiply(vector, (1.0, sign, 1.0))


def _mirrored_rotation(rotation: Rotation, sign: int) -> Rotation:
    return Rotation.from_quat(rotation.as_quat() * (sign, 1, sign, 1))


def _attitude(link: Link, sign: int) -> Rotation:
    return _mirrored_rotation(Rotation.from_euler("XYZ", link.euler, degrees=True), sign)


def _add_link(parent: mujoco.MjsBody, name: str, link: Link, sign: int) -> mujoco.MjsBody:
    return parent.add_body(
        name=name,
        pos=mirrored(link.offset, sign),
        quat=_attitude(link, sign).as_quat(scalar_first=True),
        explicitinertial=True,
        mass=link.mass,
        ipos=mirrored(link.centre, sign),
        fullinertia=np.multiply(link.inertia, (1, 1, 1, sign, 1, sign)) / 1000,
    )


def _add_hinge(spec: mujoco.MjSpec, body: mujoco.MjsBody, name: str, sign: int) -> None:
    hinge = HINGES[name]
    body.add_joint(
        name=body.name,
        axis=(0, 0, hinge.direction),
        range=np.sort(np.multiply(hinge.limits or (0, 0), sign)),
        damping=hinge.damping,
        armature=hinge.armature,
        frictionloss=hinge.friction,
        stiffness=hinge.stiffness,
    )
    if hinge.peak_torque:
        spec.add_actuator(
            name=body.name,
            target=body.name,
            trntype=mujoco.mjtTrn.mjTRN_JOINT,
            ctrlrange=(-hinge.peak_torque, hinge.peak_torque),
        )


def _add_foot(foot: mujoco.MjsBody, side: str, sign: int) -> None:
    centre, attitude = sole_frame(sign)
    foot.add_geom(
        name=f"{side}-sole",
        type=mujoco.mjtGeom.mjGEOM_BOX,
        size=parameters.FOOT_SIZE,
        pos=centre + attitude.apply((0, 0, parameters.FOOT_SIZE[2])),
        quat=attitude.as_quat(scalar_first=True),
        contype=1,
    )


def _add_tendon(
    spec: mujoco.MjSpec,
    bodies: dict[str, mujoco.MjsBody],
    name: str,
    rod: parameters.Rod,
    sign: int,
) -> None:
    tendon = spec.add_tendon(name=name, width=0.007)
    for end, (link, point) in enumerate((rod.top, rod.bottom)):
        position = mirrored(point, sign)
        bodies[link].add_site(name=f"{name}-{end}", pos=position)
        bodies[link].add_body(
            pos=position, explicitinertial=True, mass=rod.mass / 2, inertia=(1e-9,) * 3
        )
        tendon.wrap_site(f"{name}-{end}")
    spec.add_equality(
        type=mujoco.mjtEq.mjEQ_TENDON,
        objtype=mujoco.mjtObj.mjOBJ_TENDON,
        name1=name,
        data=np.zeros(mujoco.mjNEQDATA),
        **_LOOP,
    )


def _add_rod(
    spec: mujoco.MjSpec,
    bodies: dict[str, mujoco.MjsBody],
    name: str,
    rod: parameters.Rod,
    sign: int,
) -> None:
    (top, top_point), (bottom, bottom_point) = rod.top, rod.bottom
    (top_origin, top_attitude), (origin, attitude) = _rest_pose(top, sign), _rest_pose(bottom, sign)
    anchor = mirrored(bottom_point, sign)
    span = top_attitude.inv().apply(origin + attitude.apply(anchor) - top_origin)
    span -= mirrored(top_point, sign)
    attitude_quaternion = np.zeros(4)
    mujoco.mju_quatZ2Vec(attitude_quaternion, span)
    body = bodies[top].add_body(
        name=name,
        pos=mirrored(top_point, sign),
        quat=attitude_quaternion,
        explicitinertial=True,
        mass=rod.mass,
        ipos=(0, 0, np.linalg.norm(span) / 2),
        inertia=(rod.inertia / 1000, rod.inertia / 1000, 2e-6),
    )
    body.add_joint(name=name, type=mujoco.mjtJoint.mjJNT_BALL, damping=0.01, armature=0.001)
    spec.add_equality(
        type=mujoco.mjtEq.mjEQ_CONNECT,
        objtype=mujoco.mjtObj.mjOBJ_BODY,
        name1=bodies[bottom].name,
        name2=name,
        data=np.pad(anchor, (0, mujoco.mjNEQDATA - 3)),
        **_LOOP,
    )


def _rest_pose(name: str, sign: int) -> tuple[Float[np.ndarray, "3"], Rotation]:
    """Pose of a leg link in the torso's frame, with every joint at zero."""
    if name == "torso":
        return np.zeros(3), Rotation.identity()
    link = LEG[name]
    origin, attitude = _rest_pose(link.parent, sign)
    return origin + attitude.apply(mirrored(link.offset, sign)), attitude * _attitude(link, sign)
