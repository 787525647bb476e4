"""The plant that a config names, and how many trials it takes at once."""

import re
from collections.abc import Callable, Iterable
from dataclasses import asdict, replace
from functools import lru_cache
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from bipedjax.config import Config, GainsConfig, VariationConfig
from bipedjax.engines import ENGINES
from bipedjax.errors import InputError
from bipedjax.io.plugins import Reference, load_object
from bipedjax.navigation.limits import Limits, within_limits
from bipedjax.navigation.setup import Setup
from bipedjax.presets import estimates, hardware, is_ideal, scan_noise
from bipedjax.robots.digit.parameters import LEG, SIDES
from bipedjax.runtime.arrays import Arrays
from bipedjax.runtime.cache import METHOD, digest, source_digest, versions
from bipedjax.runtime.fingerprint import code_digest
from bipedjax.sim.pendulum import PendulumPlant
from bipedjax.study.hardware import Fleet
from bipedjax.terrain.ground import Ground
from bipedjax.terrain.map import TerrainMap

if TYPE_CHECKING:
    from bipedjax.robots.walker import Walker

Robot = str | Callable[..., "Walker"] | None  # FILE.py:FUNCTION, or the function itself
EXPORTED = "exported"  # the `Robot` that a config's model and policy make, with no code
_INCLUDE = re.compile(r"""(?:<include\s+file|\bextends)\s*=\s*["']([^"']+)""")


def make_plant(config: Config, terrain_map: TerrainMap, ground: Ground, robot: Robot = None) -> Any:
    if not ENGINES[config.sim].has_body:
        return PendulumPlant(terrain_map.mean)
    walker = _equipped(find_walker(config, robot), config.hardware, config.vary, config.gains)
    scanning = walker.scanning(terrain_map.mean, config.scan, scan_noise(config))
    return scanning.plant(config.sim, ground)


def find_robot(config: Config, robot: Robot) -> Robot:
    """In a form that holds in any working folder. A policy with no `robot` is an exported one."""
    if robot is None:
        return None if config.policy is None else EXPORTED
    return str(Reference.parse(robot)) if isinstance(robot, str) and robot != EXPORTED else robot


def find_fleet(config: Config, robot: Robot = None) -> Fleet | None:
    """What its trials' hardware is drawn from, unless that is ideal."""
    if is_ideal(config):
        return None
    walker = _equipped(find_walker(config, robot), config.hardware, config.vary, config.gains)
    sizes = 1 + max(walker.anatomy.links), walker.adapter.sizes[1] - 6
    return Fleet(hardware(config), estimates(config), *sizes)


def find_walker(config: Config, robot: Robot = None) -> "Walker":
    """Digit, or what the user's function makes. Only `robot` can name code, and no config can."""
    if not ENGINES[config.sim].has_body:
        raise InputError("A robot needs a physics engine. Use --sim mujoco or --sim mjx.")
    robot = find_robot(config, robot)
    if robot == EXPORTED and not (config.model and config.policy):
        raise InputError("--policy needs the robot's --model, or a function of yours as --robot.")
    if robot != EXPORTED and config.policy_config is not None:
        raise InputError("--policy-config describes --policy. Give that, and no --robot.")
    if robot is None and config.model is not None and not ENGINES[config.sim].on_host:
        raise InputError("--model needs MuJoCo's C engine. Add --sim mujoco.")
    if robot is not None and config.controller != Config.controller:
        raise InputError("--controller is Digit's. Drop it or --robot.")
    if robot is not None and config.gains != GainsConfig():
        raise InputError("--gains are Digit's. Drop them or --robot.")
    files = config.model, config.policy, config.policy_config
    contents = [_code_digest(robot), *map(_content, files)]
    return _walker(robot, *files, config.controller, digest(contents))


def adapt_setup(config: Config, setup: Setup, robot: Robot = None) -> Setup:
    """With the robot's kind of command, and its limits or those of the config."""
    given = {name: value for name, value in asdict(config.limits).items() if value is not None}
    if robot is None:
        return within_limits(setup, Limits(**given))
    walker = find_walker(config, robot)
    return replace(walker, limits=replace(walker.limits, **given)).adapt(setup)


def robot_digest(config: Config, robot: Robot = None) -> str:
    """Changes whenever the simulated robot does. Refuses one that cannot be used."""
    _engine_hook(config, "require")()
    sets_scan = config.scan != Config.scan or config.vary.scan_noise is not None
    if sets_scan and not (robot and find_walker(config, robot).scans):
        raise InputError("This robot has no height scan. Drop --scan and --vary.scan-noise.")
    if not (robot or config.model or config.policy or config.policy_config):
        has_body = ENGINES[config.sim].has_body
        return digest(
            source_digest("robots" if has_body else "sim/pendulum.py"), versions()["mujoco"]
        )
    walker = find_walker(config, robot)
    level = Ground(np.zeros((2, 2)), np.ones(2))  # pyright: ignore[reportArgumentType]
    walker.scanning(None, "level").plant(config.sim, level)
    own = walker.fingerprint if robot else walker.anatomy.spec.to_xml()  # with its includes
    return digest(_code_digest(robot), own, versions()["mujoco"])


def engine_notes(config: Config, parts: Iterable[Arrays]) -> list[str]:
    """What the engine has to say of these records."""
    return _engine_hook(config, "notes")(parts) or []


def describe_robot(config: Config, robot: Robot) -> dict[str, Any] | None:
    """For the summary. None stands for Digit or the pendulum."""
    if robot is None:
        return None
    walker, name = find_walker(config, robot), "Your robot"
    if isinstance(robot, str):
        name = (Path(str(config.model)) if robot == EXPORTED else Reference.parse(robot).path).stem
    parts = len(walker.sensors) - len(walker.scans) + len(walker.actuators)
    more = {"own_hardware": parts > 0, "scan": config.scan if walker.scans else None}
    return {"name": name, "takes": walker.takes} | {key: x for key, x in more.items() if x}


def controller_digest(config: Config) -> str:
    """Changes with any code that decides how a trial is drawn, walked or scored."""
    body = ("robots",) if ENGINES[config.sim].has_body else ()
    trials = (
        f"study/{name}.py"
        for name in ("calibration", "draws", "hardware", "risk", "sites", "success")
    )
    return source_digest(*METHOD, *trials, *body)


def pose_joints(config: Config) -> list[str]:
    """The joints whose angles follow the torso's position and attitude in a trace's `pose`."""
    return [f"{side}-{name}" for side in SIDES for name in LEG if ENGINES[config.sim].has_body]


def _engine_hook(config: Config, name: str) -> Callable:
    """One of the functions that an engine's module may have.

    One of pure XLA needs none, and importing it would hold up a run's start by a second.
    """
    foreign = not ENGINES[config.sim].pure_xla
    module = import_module(f"bipedjax.robots.engines.{config.sim}") if foreign else None
    return getattr(module, name, lambda *_: None)


def _code_digest(robot: Robot) -> str:
    return EXPORTED if robot == EXPORTED else code_digest(robot)


def _content(path: str | None) -> list[str]:
    """Of a file with those that it names, or of a folder. A missing one is left for its reader."""
    if not path:
        return []
    files, found = [Path(path), *sorted(Path(path).rglob("*"))], []
    for file in files:
        if file.is_file():
            found.append(digest(content := file.read_bytes()))
            is_text = file.suffix in (".xml", ".toml")
            names = _INCLUDE.findall(content.decode(errors="replace")) if is_text else []
            included = (
                (base / n).resolve() for n in names for base in (files[0].parent, file.parent)
            )
            files.extend(new for new in included if new not in files)
    return found


@lru_cache(8)
def _equipped(walker: "Walker", preset: Any, vary: VariationConfig, gains: GainsConfig) -> "Walker":
    if gains != GainsConfig():
        ours: Any = walker.controller
        scaled = {name: x * getattr(ours.gains, name) for name, x in asdict(gains).items()}
        walker = replace(walker, controller=replace(ours, gains=replace(ours.gains, **scaled)))
    return walker.equipped(Config(hardware=preset, vary=vary))


@lru_cache(8)
def _walker(
    robot: Robot, model: Any, policy: Any, described: str | None, controller: str, _contents: str
) -> "Walker":
    from bipedjax.robots.digit.walker import digit_walker
    from bipedjax.robots.policies import policy_walker
    from bipedjax.robots.walker import build_walker

    if robot == EXPORTED:
        return policy_walker(model, policy, described)
    if robot is None:
        return digit_walker(model, controller)
    return build_walker(load_object(robot) if isinstance(robot, str) else robot, model, policy)
