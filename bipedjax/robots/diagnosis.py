"""Walk a robot on level ground. If it fails there, find the change that makes it walk.

Each likely fault has a repair, which is tried in the C engine with perfect motors. A cause is
named only if its repair is seen to work.
"""

import copy
import itertools
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import mujoco
import numpy as np

from bipedjax.errors import InputError
from bipedjax.robots.checks import as_input_error, call_act, nominal_conditions
from bipedjax.robots.control import first_memory, next_memory
from bipedjax.robots.ground import GROUND, SURFACE, add_ground_pair
from bipedjax.robots.importing import NO_DEFAULTS, breadth_first, motor_joints, robot_joints
from bipedjax.robots.rig import FALLEN_HEIGHT, FALLEN_TILT
from bipedjax.robots.signals import Readout
from bipedjax.robots.walker import Walker
from bipedjax.terrain.ground import Ground

DURATION, _SETTLING = 4.0, 1.5  # s of each command, and of that before the velocity is measured
_STANDING = 0.4  # s before a command, as in a trial
_SLOWEST = 0.3  # m/s, the least that a route asks for
_TRACKED = 0.4, 1.6  # shares of a command, between which it counts as followed
_OTHER_SIDE = {"left": "right", "Left": "Right", "L": "R", "l": "r"}
_OTHER_SIDE |= {right: left for left, right in _OTHER_SIDE.items()}


class Tracking(NamedTuple):
    """How one command was followed."""

    name: str
    command: tuple[float, float, float]  # (forward m/s, left m/s, yaw rate rad/s)
    velocity: tuple[float, float, float]  # the mean, in the robot's frame
    fell_at: float | None  # s

    @property
    def share(self) -> float:
        """Of the command's first part that is not zero, or NaN."""
        asked = np.flatnonzero(self.command)
        return self.velocity[asked[0]] / self.command[asked[0]] if len(asked) else np.nan

    @property
    def sound(self) -> bool:
        """It stays up, and follows what every route needs."""
        needed = self.name == "forward"
        return self.fell_at is None and (not needed or _TRACKED[0] < self.share < _TRACKED[1])


class Diagnosis(NamedTuple):
    tracking: list[Tracking]
    walks: bool
    verdict: str
    remarks: list[str]


@dataclass(frozen=True)
class Repair:
    """What is changed between the controller and the model."""

    cause: str = ""
    # The joint that the controller really means, for each that it is given or that it drives.
    sensed: dict[int, int] = field(default_factory=dict)
    driven: dict[int, int] = field(default_factory=dict)
    with_gains: bool = False  # the gains and the pose move with the `driven` joints
    from_pose: bool = False  # only departures from the pose move, as if that was given by name
    mirrored: tuple[int, ...] = ()  # joints whose sign is flipped
    gravity: float = 1
    spin: float = 1
    gains: float = 1
    period: float = 1  # these two are factors
    timestep: float = 1
    armature: float = 0  # kg m², the least


def diagnose(walker: Walker) -> Diagnosis:
    if walker.takes != "velocity":
        raise InputError(
            "check is for a robot that takes velocities. For footholds, use run on level ground."
        )
    bench, limits = _Bench(walker), walker.limits
    commands = {
        "stand": (0, 0, 0),
        "forward": (limits.speed, 0, 0),
        "slow": (min(_SLOWEST, limits.speed), 0, 0),
        "creep": (min(_SLOWEST, limits.speed) / 3, 0, 0),
        "left": (0, limits.sideways, 0),
        "turn": (0, 0, limits.turn_rate),
        "curve": (limits.speed, 0, limits.turn_rate),
    }
    commands = {name: c for name, c in commands.items() if any(c) or name == "stand"}
    tracking = [bench.walk(name, command, Repair()) for name, command in commands.items()]
    if all(each.sound for each in tracking):
        return Diagnosis(tracking, True, "It walks on level ground.", _remarks(tracking))
    failed = next(each for each in tracking[1:] + tracking[:1] if not each.sound)
    symptom = f"On level ground, told to {_said(failed)}, it " + (
        f"moves at {failed.velocity[0]:.2f} m/s."
        if failed.fell_at is None
        else f"falls after {failed.fell_at:.1f} s."
    )
    cured = []
    for repair in _repairs(walker):
        walks = (bench.walk(n, commands[n], repair) for n in ("forward", *commands))
        if len(found := list(itertools.takewhile(lambda each: each.sound, walks))) > len(commands):
            errors = [np.subtract(each.velocity, each.command) for each in found]
            cured.append((float(np.linalg.norm(errors)), repair.cause))
    causes = list(dict.fromkeys(cause for _, cause in sorted(cured)))
    still = abs(failed.share) < _TRACKED[0]
    if still and bench.walk("forward", (2 * limits.speed, 0, 0), Repair()).sound:
        causes.append(f"It walks at twice the speed, so {limits.speed:g} m/s is in its dead zone.")
    unknown = (
        "No single change of the joints' order, signs, gains, period, time step or armature makes "
        "it walk. Compare the terms, their scales and the pose with those of its training."
    )
    verdict = f"{symptom} The fault is in the model or the controller. {(*causes, unknown)[0]}"
    return Diagnosis(tracking, False, verdict, [f"Less well: {cause}" for cause in causes[1:3]])


def _said(tracking: Tracking) -> str:
    forward, left, turn = tracking.command
    parts = {f"walk at {forward:g} m/s": forward, "step left": left, "turn": turn}
    return " and ".join(part for part in parts if parts[part]) or "stand"


def _remarks(tracking: list[Tracking]) -> list[str]:
    named, remarks = {each.name: each for each in tracking}, []
    if still := [named[name].command[0] for name in ("slow", "creep") if named[name].share < 0.3]:
        remarks.append(
            f"It has a dead zone: it barely moves at {still[0]:.2g} m/s. Routes slow to "
            f"{_SLOWEST:g} m/s"
            + (", so give it a dead_zone." if len(still) > 1 else " at the least.")
        )
    if (drift := np.hypot(*named["stand"].velocity[:2])) > _SLOWEST / 2:
        remarks.append(f"Told to stand, it drifts at {drift:.2g} m/s. Check its sensors for bias.")
    for name, without, axis in (("left", "stand", 1), ("curve", "forward", 2)):
        if each := named.get(name):
            response = each.velocity[axis] - named[without].velocity[axis]
            if response < -_TRACKED[0] * each.command[axis]:
                remarks.append(f"Told to {_said(each)}, it goes the other way. Flip that sign.")
    if "turn" in named and abs(named["turn"].share) < 0.3:
        remarks.append("It does not turn on the spot, so it may stall at a sharp corner.")
    return remarks


def _repairs(walker: Walker) -> Iterator[Repair]:
    model, period = walker.anatomy.model, float(walker.controller.period)
    joints, motors = robot_joints(model), motor_joints(model)
    names = {model.joint(joint).name: joint for joint in joints}
    if np.any(model.dof_armature[model.jnt_dofadr[joints]] == 0):
        cause = "It walks once its joints have an armature of 0.01 kg m². Give them their motors'."
        yield Repair(cause, armature=0.01)
    step = model.opt.timestep / 4
    yield Repair(f"It walks with a time step of {step:g} s. Set that in the model.", timestep=0.25)
    yield Repair("It walks once the sign of gravity is flipped. Upright is (0, 0, -1).", gravity=-1)
    yield Repair("It walks once the sign of its angular velocity is flipped.", spin=-1)
    for factor in (10, 0.1, 3, 1 / 3) if np.any(model.actuator_biasprm[:, 1]) else ():
        size = f"{max(factor, 1 / factor):g} times {'higher' if factor > 1 else 'lower'}"
        yield Repair(f"It walks once its gains are {size}. Check kp and kd.", gains=factor)
    for factor in (0.5, 2, 0.25, 4):
        cause = f"It walks with a period of {factor * period:g} s, not {period:g} s. Change that."
        yield Repair(cause, period=factor)
    sides = {joint: names.get(_other_side(name), joint) for name, joint in names.items()}
    legs = {j: k for j, k in sides.items() if {j, k} & _leg_joints(walker)}
    swapped = "It walks once its left and right legs are swapped. Mend the order of the joints."
    for swap in (sides, legs) if legs != sides else (sides,):
        yield Repair(swapped, swap, swap, True)
        yield Repair(swapped, driven=swap)
        if walker.description:
            yield Repair(swapped, swap, swap, from_pose=True)
    orders = {
        "the model's order of joints": joints,
        "the model's order of motors": motors,
        "breadth-first order": breadth_first(model),
        "alphabetical order": [names[name] for name in sorted(names)],
    }
    if described := re.search(r"^joints = \[(.*?)\]", walker.description or "", re.S | re.M):
        orders["the order described"] = [names[n] for n in re.findall('"(.*?)"', described[1])]
    whole = {tuple(o): name for name, o in reversed(orders.items()) if sorted(o) == joints}
    for (used, wrong), (meant, right) in itertools.permutations(whole.items(), 2):
        moved = dict(zip(used, meant, strict=True))
        is_swap = any(all(swap.get(j, j) == moved[j] for j in moved) for swap in (sides, legs))
        # An index map takes its numbers from the model's motors, and may have meant its joints.
        is_map = (list(used), list(meant)) == (motors, joints)
        if is_swap or not (is_map or list(used) == orders.get("the order described", list(used))):
            continue
        cause = f"It walks once its joints are in {right}, and not in {wrong}. Mend that order."
        yield Repair(cause, moved, moved, True)
        if walker.description:
            yield Repair(cause, moved, moved, from_pose=True)
        else:  # a controller's own code may get just a part of it wrong
            yield Repair(cause, moved, moved)
            yield Repair(cause.replace("joints are", "controls are", 1), driven=moved)
            yield Repair(cause.replace("joints are", "controls are", 1), {}, moved, True)
    for joint in sorted(_leg_joints(walker) & set(joints)):
        cause = f"It walks once the sign of {model.joint(joint).name} is flipped. Check its axis."
        yield Repair(cause, mirrored=(joint,))


def _other_side(name: str) -> str:
    pattern = "[Ll]eft|[Rr]ight|(?<![A-Za-z])[LRlr](?![A-Za-z])"
    return re.sub(pattern, lambda side: _OTHER_SIDE[side[0]], name)


def _leg_joints(walker: Walker) -> set[int]:
    model, bodies = walker.anatomy.model, list(walker.anatomy.feet)
    for body in bodies:
        if body != walker.anatomy.torso:
            bodies.append(model.body_parentid[body])
    return set(np.flatnonzero(np.isin(model.jnt_bodyid, bodies)).tolist()) - {0}


class _Bench:
    """One robot at a time on level ground, with its own sensors."""

    def __init__(self, walker: Walker) -> None:
        self.walker, self.anatomy = walker, walker.anatomy
        walker = walker.scanning(None, "truth")  # a map of this ground would be exact
        spec, conditions = self.anatomy.spec.copy(), nominal_conditions()
        floor = spec.worldbody.add_geom(NO_DEFAULTS, name=GROUND, size=(0, 0, 1), **SURFACE)
        floor.type, floor.conaffinity = mujoco.mjtGeom.mjGEOM_PLANE, 0
        for geom in self.anatomy.grounded:
            add_ground_pair(spec, GROUND, geom)
        self.scene = spec.compile()
        self.stance = jax.tree.map(np.array, jax.jit(walker.standing.inputs)()[0])
        rig, sensors = walker.rig, walker.own_sensors

        def sense(states: Any, readout: Readout, time: Any) -> tuple:
            truth, body = rig.body.read(readout, conditions, time)
            key, seen = jax.random.fold_in(conditions.key, (1000 * time).astype(int)), truth
            states = states or [sensor.start(key, conditions, truth) for sensor in sensors]
            for index, sensor in enumerate(sensors):
                drawn = jax.tree.map(lambda rows: rows[0], sensor.draw(key, conditions, 1))
                level = Ground(jnp.zeros((2, 2)), jnp.ones(2))
                states[index], seen = sensor(states[index], drawn, truth, level, seen)
            return states, seen, jnp.stack([*body.com, body.heading, body.upright])

        self.sense = jax.jit(sense)
        self.act: Callable = jax.jit(lambda *given: next_memory(walker.controller, *given))

    def walk(self, name: str, command: tuple, repair: Repair) -> Tracking:
        model, plain = self._model(repair), self.anatomy.model
        sensed, signs = self._wiring(repair)
        driven = [motor_joints(plain).index(repair.driven.get(j, j)) for j in motor_joints(plain)]
        driven = driven if repair.driven else list(range(plain.nu))
        flipped = np.where(np.isin(motor_joints(plain), repair.mirrored), -1, 1)
        shift = (self.anatomy.pose - self.anatomy.pose[sensed[0]]) * repair.from_pose
        unshift = shift[plain.jnt_qposadr[motor_joints(plain)]]
        data, period = mujoco.MjData(model), float(self.walker.controller.period) * repair.period
        self._set_down(model, data, repair)
        (controller,), states, path = self.walker.own_controllers(1), None, []
        with as_input_error("The controller's start"):
            in_jax = self.walker.in_jax
            memory = (
                first_memory(controller, self.stance) if in_jax else controller.start(self.stance)
            )
        for time in np.arange(0, DURATION, period, dtype=np.float32):
            state = signs[0] * data.qpos[sensed[0]] + shift, signs[1] * data.qvel[sensed[1]]
            readout = Readout(*(np.float32(each) for each in (*state, data.sensordata)))  # pyright: ignore
            states, seen, body = self.sense(states, readout, time)
            *place, height, heading, upright = np.asarray(body)
            if not (height > FALLEN_HEIGHT * self.anatomy.height and upright > FALLEN_TILT):
                return Tracking(name, command, (np.nan, np.nan, np.nan), float(time))
            path += [(*place, heading)] * bool(time >= _SETTLING)
            seen = jax.tree.map(np.array, seen)
            seen.gravity[:] *= repair.gravity
            given = memory, seen, np.array(command, np.float32) * (time >= _STANDING)
            if in_jax:
                memory, action = self.act(*given)
            else:
                memory, action = call_act(controller, plain.nu, *given)
            data.ctrl[driven] = flipped * np.asarray(action.ctrl) - unshift
            if not np.abs([*data.ctrl, *data.qvel]).max() < 1e4:  # MuJoCo would warn, and walk on
                return Tracking(name, command, (np.nan, np.nan, np.nan), float(time))
            mujoco.mj_step(model, data, round(period / model.opt.timestep))
        x, y, heading = np.array(path, float).T
        steps = (np.diff(x) + 1j * np.diff(y)) * np.exp(-1j * heading[1:])
        rates = steps.real, steps.imag, np.diff(np.unwrap(heading))
        forward, left, turn = (float(each.mean() / period) for each in rates)
        return Tracking(name, command, (forward, left, turn), None)

    def _model(self, repair: Repair) -> mujoco.MjModel:
        model, period = copy.copy(self.scene), self.walker.controller.period * repair.period
        steps = np.ceil(period / (model.opt.timestep * repair.timestep) - 1e-6)
        model.opt.timestep = period / steps
        model.dof_armature[6:] = np.maximum(model.dof_armature[6:], repair.armature)
        motors, gear = motor_joints(model), model.actuator_gear[:, :1]
        for gains, to_joint in ((model.actuator_gainprm, gear), (model.actuator_biasprm, gear**2)):
            if repair.with_gains:
                moved = [motors.index(repair.driven.get(joint, joint)) for joint in motors]
                gains[moved] = gains * to_joint / to_joint[moved]
            gains *= repair.gains
        if repair.gains > 1 or repair.with_gains:  # or the higher damping may be unstable
            model.opt.integrator = mujoco.mjtIntegrator.mjINT_IMPLICITFAST
        mujoco.mj_setConst(model, mujoco.MjData(model))
        return model

    def _wiring(self, repair: Repair) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """For `qpos` and `qvel`: where each value that is seen comes from, and its sign."""
        model = self.scene
        orders, signs = (
            [np.arange(model.nq), np.arange(model.nv)],
            [np.ones(model.nq), np.ones(model.nv)],
        )
        for order, sign, addresses in zip(
            orders, signs, (model.jnt_qposadr, model.jnt_dofadr), strict=True
        ):
            order[addresses[list(repair.sensed)]] = addresses[list(repair.sensed.values())]
            sign[addresses[list(repair.mirrored)]] = -1
        signs[1][3:6] = repair.spin
        return orders, signs

    def _set_down(self, model: mujoco.MjModel, data: mujoco.MjData, repair: Repair) -> None:
        """With its lowest sole on the ground."""
        anatomy, at = self.anatomy, model.jnt_qposadr
        data.qpos = anatomy.pose
        if repair.with_gains:
            data.qpos[at[list(repair.driven.values())]] = anatomy.pose[at[list(repair.driven)]]
        data.qpos[at[list(repair.mirrored)]] *= -1
        mujoco.mj_kinematics(model, data)
        soles = ((data.geom(pad.geom), pad) for pad in anatomy.pads)
        data.qpos[2] -= min((g.xpos[2] + p.local @ g.xmat[6:]).min() - p.radius for g, p in soles)
        mujoco.mj_forward(model, data)
