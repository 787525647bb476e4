"""A walker: a model, its controller, and the few facts that a trial needs of them."""

import copy
import hashlib
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from importlib import import_module
from pathlib import Path
from typing import Any, Literal, Self

import equinox as eqx
import jax
import mujoco
import numpy as np

from bipedjax.config import Config
from bipedjax.engines import ENGINES
from bipedjax.errors import InputError
from bipedjax.navigation.limits import Limits, within_limits
from bipedjax.navigation.setup import Setup
from bipedjax.navigation.stairs import with_stairs
from bipedjax.navigation.velocity import velocity_setup
from bipedjax.presets import estimates, hardware, is_ideal
from bipedjax.robots.adapter import Adapter
from bipedjax.robots.anatomy import REORDERED, Anatomy, find_anatomy, read_spec
from bipedjax.robots.body import RobotBody, SensedBody, velocity_noise
from bipedjax.robots.checks import (
    Standing,
    as_input_error,
    check_controller,
    check_hardware,
    require_independent,
    response,
)
from bipedjax.robots.hardware import Actuator, Sensor
from bipedjax.robots.isolation import Copier
from bipedjax.robots.metrics import RIGS
from bipedjax.robots.motors import Motors
from bipedjax.robots.rig import Rig
from bipedjax.robots.sensing.instruments import Datasheet
from bipedjax.robots.sensing.onboard import Onboard, StillFeet
from bipedjax.robots.sensing.scan import HeightScan, Source
from bipedjax.robots.signals import Policy
from bipedjax.terrain.ground import Ground
from bipedjax.terrain.spline import Spline

_KINEMATIC = re.compile("mjSENS_(JOINT(POS|VEL)|GYRO|VELOCI|MAGNETO|SUBTREE|FRAME(?!.*ACC))")
_PLACES = re.compile("^_|path|nbuffer|signature")  # of a model: these depend on where it lies


@dataclass(frozen=True, eq=False)
class Walker:
    """A biped and its controller."""

    model: str | Path | mujoco.MjSpec
    """An MJCF or a URDF. The terrain replaces all that is fixed to its world."""
    controller: Policy
    torso: str
    """The body that has the free joint."""
    feet: tuple[str, str]
    """The bodies that carry the left sole and the right."""
    pose: Any = None
    """Standing: a keyframe's name, all joint angles, or a dict of some. By default `qpos0`."""
    takes: Literal["velocity", "footholds"] = "velocity"
    """The kind of command that the controller follows."""
    limits: Limits = field(default_factory=Limits)
    servo: Any = None
    """(kp, kd) of a PD loop at the rate of the physics, which makes `ctrl` each motor's angle."""
    files: tuple[str | Path, ...] = ()
    """Code and weights whose contents belong in the `fingerprint`."""
    sensors: Sequence[Sensor] = ()
    """What the observation passes through, in order, after the trial's `noise`."""
    actuators: Sequence[Actuator] = ()
    """What the controls pass through, in order."""
    onboard: Sensor | None = None
    """Instruments and an estimator, which replace the true state. `equipped` sets them."""
    motors: Actuator | None = None
    """The last of the actuators. `equipped` sets it too."""
    notes: tuple[str, ...] = ()
    """What its maker inferred or changed, for a run to say."""
    description: str | None = None
    """Of an exported policy, in TOML."""

    def plant(self, sim: str = "mujoco", ground: Ground | None = None) -> Any:
        """The walker in an engine. Its faults are found here. Only "warp" needs the `ground`."""
        bodied = [name for name, engine in ENGINES.items() if engine.has_body]
        if sim not in bodied:
            raise InputError(f"A robot cannot walk in {sim!r}. Use the sim {' or '.join(bodied)}.")
        if not (self.in_jax or ENGINES[sim].on_host):
            raise InputError(
                f"A controller in plain Python cannot run in {ENGINES[sim].name}. Give --sim "
                "mujoco, or write it in JAX as an equinox.Module."
            )
        self.check(sim)
        if any(scan.source == "map" and scan.map is None for scan in self.scans):
            raise InputError("Its scan needs a map. Use walker.scanning(terrain_map.mean).plant().")
        return import_module(f"bipedjax.robots.engines.{sim}").plant(self, ground)

    def equipped(self, config: Config) -> Self:
        """With the config's hardware. Its trials must then be drawn for that hardware."""
        if is_ideal(config):
            return self
        vary, onboard, timestep = hardware(config), None, self.anatomy.model.opt.timestep
        if estimates(config):
            onboard = self._onboard(Datasheet.of(vary, float(self.controller.period), timestep))
        motors = Motors.of(timestep, vary.delay[1])
        return replace(self, onboard=onboard, motors=motors)

    def scanning(self, heights: Spline | None, source: Source = "map", noise: float = 0) -> Self:
        """With height scans that read these `heights`, or another `source`, with `noise` in m."""
        if not self.scans:
            return self
        self.check()
        size = np.array(noise, np.float32) if noise else None
        changes = {"map": heights if source == "map" else None, "source": source, "noise": size}
        sensors = (
            replace(s, **changes) if isinstance(s, HeightScan) else s for s in self.rig.sensors
        )
        walker = copy.copy(self)  # it keeps its anatomy, and so its compiled programs
        vars(walker)["rig"] = replace(self.rig, sensors=tuple(sensors))
        return walker

    @property
    def all_notes(self) -> list[str]:
        """With those on its model. A description has settled the order of the motors."""
        ours = (note for note in self.anatomy.notes if note != REORDERED or not self.description)
        return [*self.notes, *ours]

    @property
    def scans(self) -> list[HeightScan]:
        return [sensor for sensor in self.rig.sensors if isinstance(sensor, HeightScan)]

    def own_controllers(self, count: int) -> list[Policy]:
        """One for each trial of a batch. Those in Python are copies, which share no state."""
        if self.in_jax:
            return [self.controller] * count
        if count > 1:
            _ = self._independent
        return [self._copier.logging() for _ in range(count)]

    def _own_controller(self) -> Policy:
        return self.controller if self.in_jax else self._copier()

    @cached_property
    def _copier(self) -> Copier:
        return Copier(self.controller)

    @cached_property
    def _independent(self) -> None:
        require_independent(self._own_controller, self.standing)

    def adapt(self, setup: Setup) -> Setup:
        """A setup that gives this walker its kind of command, on routes within its limits."""
        if self.takes == "velocity":
            setup = velocity_setup(setup, self.limits)
        setup = within_limits(setup, self.limits)
        return with_stairs(setup, self.limits) if self.scans else setup

    @property
    def in_jax(self) -> bool:
        return isinstance(self.controller, eqx.Module)

    @cached_property
    def fingerprint(self) -> str:
        """A hash of the compiled model, the facts, `files`, and the controller's response."""
        model, kind = read_spec(self.model).compile(), type(self.controller).__qualname__
        parts: list[Any] = [kind, self.controller.period, self.torso, self.feet, self.takes]
        parts += [self.limits, list(self.pose) if isinstance(self.pose, dict) else None]
        parts += [type(part).__qualname__ for part in (*self.sensors, *self.actuators)]
        parts += [self.description, *((scan.body, scan.points.tolist()) for scan in self.scans)]
        parts.append(response(self._own_controller, self.in_jax, self.standing))
        numbers = self.pose, self.servo, self.controller if self.in_jax else None
        numbers += tuple(self.sensors), tuple(self.actuators)
        for leaf in jax.tree.leaves(numbers):
            parts.append(np.asarray(leaf).tobytes() if eqx.is_array_like(leaf) else _name(leaf))
        hashed = hashlib.sha256(repr(parts).encode() + model.names)
        for holder in (model, model.opt):
            for name in dir(holder):  # but not the paths, so that the files may be moved
                value = getattr(holder, name)
                if isinstance(value, np.ndarray | float | int) and not _PLACES.search(name):
                    hashed.update(np.asarray(value).tobytes())
        for file in self.files:
            hashed.update(Path(file).read_bytes())
        return hashed.hexdigest()[:20]

    @cached_property
    def anatomy(self) -> Anatomy:
        return find_anatomy(read_spec(self.model), self.torso, self.feet, self.pose, self.servo)

    def check(self, sim: str | None = None) -> None:
        """Raise an `InputError` if the parts do not fit. It compiles no walk."""
        _ = self._checked

    @cached_property
    def _checked(self) -> None:
        if self.takes not in ("velocity", "footholds"):
            raise InputError(f'takes must be "velocity" or "footholds", not {self.takes!r}.')
        for name in ("period", "start", "act"):
            if not hasattr(self.controller, name):
                raise InputError(f"The controller has no {name}. It needs period, start and act.")
        _ = self.substeps
        check_hardware(self.rig, self.own_sensors, self.actuators, self.adapter.sizes)
        check_controller(self._own_controller(), self.in_jax, self.standing)

    @property
    def own_sensors(self) -> tuple[Sensor, ...]:
        """Its `sensors`, as they are mounted in the rig."""
        return self.rig.sensors[len(self.rig.sensors) - len(self.sensors) :]

    @cached_property
    def rig(self) -> Rig:
        """What sets it down, feeds its controller and measures its steps."""
        body, noise = self._body()
        own = (
            sensor.mounted(self.anatomy.model, body) if isinstance(sensor, HeightScan) else sensor
            for sensor in self.sensors
        )
        sensors = *filter(None, (self.onboard, noise)), *own
        actuators, period = (*self.actuators, self.motors), float(self.controller.period)
        return RIGS[self.takes](
            period, self.substeps, body, sensors, tuple(filter(None, actuators))
        )

    @cached_property
    def adapter(self) -> Adapter:
        return Adapter(self.anatomy)

    def _body(self) -> tuple[RobotBody, Sensor]:
        return SensedBody.of(self.anatomy), velocity_noise(self.anatomy)

    def _onboard(self, sheet: Datasheet) -> Onboard:
        model, body = self.anatomy.model, self.rig.body
        if model.nq - model.nv != 1:
            raise InputError(
                "The estimator takes only hinges and slides below the torso, and the model has a "
                "ball or a second free joint. Remove it, or use --hardware ideal."
            )
        table = tuple(
            (sensor.name, int(sensor.adr[0]), int(sensor.adr[0] + sensor.dim[0]))
            for sensor in map(model.sensor, range(model.nsensor))
            if sensor.name and _KINEMATIC.match(mujoco.mjtSensor(sensor.type[0]).name)
        )
        engine = import_module("bipedjax.robots.engines.mjx") if table else None
        derive = engine and engine.simulator(self.anatomy, self.substeps).sense
        return Onboard(sheet, body, StillFeet(body.mass), table, derive)

    @property
    def standing(self) -> Standing:
        anatomy, footholds = self.anatomy, self.takes == "footholds"
        return Standing(self.rig, anatomy.sizes, anatomy.pose, anatomy.soles, footholds)

    @property
    def substeps(self) -> int:
        """Time steps of the physics in a control period."""
        period, timestep = float(self.controller.period), self.anatomy.model.opt.timestep
        substeps = round(period / timestep)
        if substeps < 1 or not np.isclose(substeps * timestep, period):
            raise InputError(
                f"The model's time step of {timestep:g} s does not divide the controller's period "
                f"of {period:g} s. Change one of them."
            )
        return substeps


def build_walker(make: Callable[..., Walker], model: str | None, policy: str | None) -> Walker:
    """Call a user's `make(model=, policy=)` with those that are given, and check what it returns.

    The policy's files become part of the walker's fingerprint.
    """
    given = {name: path for name, path in (("model", model), ("policy", policy)) if path}
    for name, path in given.items():
        if not Path(path).exists():
            raise InputError(f"The {name} {path} does not exist. Check the path.")
    name = getattr(getattr(make, "func", make), "__name__", "The robot's function")
    with as_input_error(name):
        walker = make(**given)
    if not isinstance(walker, Walker):
        raise InputError(f"{name} returned a {type(walker).__name__}. It must return a Walker.")
    weights = [Path(policy), *sorted(Path(policy).rglob("*"))] if policy else []
    files = [file for file in weights if file.is_file()]
    walker = replace(walker, files=(*walker.files, *files))
    walker.check()
    return walker


def _name(leaf: Any) -> str:
    return leaf if isinstance(leaf, str) else getattr(leaf, "__name__", type(leaf).__name__)
