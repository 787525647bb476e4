"""A user's Digit v3 MJCF, which the C engine reads and writes as if it were our own model."""

import re
from collections.abc import Iterable
from dataclasses import replace

import mujoco
import numpy as np
from jaxtyping import Float

from bipedjax.errors import InputError
from bipedjax.robots.adapter import Adapter, Fields, Lanes
from bipedjax.robots.anatomy import Anatomy, find_anatomy
from bipedjax.robots.digit.parameters import ARM, FOOT, LEG, MOTORS, SIDES

_FREE, _BALL, _SLIDE = (getattr(mujoco.mjtJoint, f"mjJNT_{n}") for n in ("FREE", "BALL", "SLIDE"))
_ARM_STIFFNESS, _ARM_DAMPING = 400.0, 8.0  # N m/rad and N m s/rad, holding free arms at zero


def digit_anatomy(spec: mujoco.MjSpec) -> Anatomy:
    """`spec` is changed in place. Three slides and a ball under its torso become a free joint."""
    model = spec.compile()
    ends = model.jnt_bodyid[_joints(model, [FOOT], LEG)]
    bodies = [spec.bodies[index] for index in (model.body_rootid[ends[0]], *ends)]
    for body, name in zip(bodies, ("torso", "left-foot", "right-foot"), strict=True):
        body.name = body.name or name
    base = bodies[0].joints
    if (kinds := [joint.type for joint in base]) not in ([_FREE], [_SLIDE] * 3 + [_BALL]):
        raise InputError("The model's torso does not float. Give it a <freejoint/>.")
    for unused in (*spec.sensors, *spec.keys, *(base if kinds != [_FREE] else ())):
        spec.delete(unused)
    if kinds != [_FREE]:
        bodies[0].add_freejoint()
    anatomy = find_anatomy(spec, bodies[0].name, (bodies[1].name, bodies[2].name), sensed=False)
    # Our model's bodies are the world, the torso and the legs' links. Any other is as its parent.
    model, links = anatomy.model, [0]
    ours = [anatomy.torso, *model.jnt_bodyid[_joints(model, LEG)]]
    for body, parent in enumerate(model.body_parentid[1:], 1):
        links.append(1 + ours.index(body) if body in ours else links[parent])
    return replace(anatomy, links=tuple(links))


class DigitAdapter(Adapter):
    """Joints are found by name: `left-leg/toe-a`, `left-toe-A` and `left_toe_a` are the same."""

    def __init__(self, anatomy: Anatomy) -> None:
        self.anatomy, self.sizes, model = anatomy, (29, 28, 6), anatomy.model
        legs, driven, arms = (_joints(model, names) for names in (LEG, MOTORS, ARM))
        is_motor = (model.actuator_trntype == mujoco.mjtTrn.mjTRN_JOINT) & (
            model.actuator_biastype == mujoco.mjtBias.mjBIAS_NONE
        )
        motor_of = {int(model.actuator_trnid[i, 0]): i for i in np.flatnonzero(is_motor)}
        if missing := [model.joint(j).name for j in driven + arms if j not in motor_of]:
            raise InputError(
                f"The model has no motor on {', '.join(missing)}. Add a <motor> for each."
            )
        self.qpos = np.r_[:7, model.jnt_qposadr[legs]]
        self.qvel = np.r_[:6, model.jnt_dofadr[legs]]
        self.motors, self.arm_motors = ([motor_of[j] for j in some] for some in (driven, arms))
        self.arm_qpos, self.arm_qvel = model.jnt_qposadr[arms], model.jnt_dofadr[arms]
        self.gears = model.actuator_gear[:, 0] * model.actuator_gainprm[:, 0]

    def pose(self, qpos: Float[np.ndarray, "29"]) -> Float[np.ndarray, " nq"]:
        """With the arms at zero, and each rod pointing at its anchor."""
        data = mujoco.MjData(model := self.anatomy.model)
        data.qpos[self.qpos] = qpos
        mujoco.mj_kinematics(model, data)
        for loop in np.flatnonzero(model.eq_type == mujoco.mjtEq.mjEQ_CONNECT):
            ends = np.array([model.eq_obj1id[loop], model.eq_obj2id[loop]])
            anchors = model.eq_data[loop, :6].reshape(2, 3)
            if model.eq_objtype[loop] == mujoco.mjtObj.mjOBJ_SITE:
                ends, anchors = model.site_bodyid[ends], model.site_pos[ends]
            for rod, other in ((0, 1), (1, 0)):
                joint = model.body_jntadr[ends[rod]]
                if joint >= 0 and model.jnt_type[joint] == _BALL:
                    axes = data.xmat[ends].reshape(2, 3, 3)
                    anchor = data.xpos[ends[other]] + axes[other] @ anchors[other]
                    wanted = axes[rod].T @ (anchor - data.xpos[ends[rod]])
                    halfway = sum(way / np.linalg.norm(way) for way in (wanted, anchors[rod]))
                    turn = np.append(anchors[rod] @ halfway, np.cross(anchors[rod], halfway))
                    data.qpos[model.jnt_qposadr[joint] :][:4] = turn / np.linalg.norm(turn)
        return data.qpos

    def read(self, engine: Fields, origins: Lanes) -> Lanes:
        nq, nv, _ = self.anatomy.sizes
        return super().read(engine, origins)[
            :, np.r_[self.qpos, nq + self.qvel, nq + nv + np.r_[:6]]
        ]

    def write(self, engine: Fields, ctrl: Lanes) -> None:
        spring = _ARM_STIFFNESS * engine.qpos[:, self.arm_qpos]
        damper = _ARM_DAMPING * engine.qvel[:, self.arm_qvel]
        engine.ctrl[:, self.motors], engine.ctrl[:, self.arm_motors] = ctrl, -spring - damper
        engine.ctrl[:] /= self.gears


def _joints(model: mujoco.MjModel, names: Iterable[str], needed: Iterable[str] = ()) -> list[int]:
    """Those of both sides that the model has. It must have the `needed`."""
    joints = {_plain(model.joint(index).name): index for index in range(model.njnt)}
    wanted, needed = ([f"{side}-{n}" for side in SIDES for n in some] for some in (names, needed))
    if missing := [name for name in needed if name not in joints]:
        raise InputError(
            f"The model has no joint named {', '.join(missing)}. Name its joints as Digit v3's."
        )
    return [joints[name] for name in wanted if name in joints]


def _plain(name: str) -> str:
    return re.sub(r"[-_/ ]+((leg|arm)[-_/ ]+)?", "-", name.lower())
