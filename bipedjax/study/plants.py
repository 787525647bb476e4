"""The plant that a config names, and how many trials it takes at once."""

import re
from collections.abc import Callable, Iterable
from dataclasses import asdict, replace
from functools import lru_cache
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from bipedjax.config import Config
from bipedjax.engines import ENGINES
from bipedjax.errors import InputError
from bipedjax.io.plugins import Reference, load_object
from bipedjax.navigation.limits import Limits, within_limits
from bipedjax.navigation.setup import Setup
from bipedjax.robots.digit.parameters import LEG, SIDES
from bipedjax.runtime.arrays import Arrays
from bipedjax.runtime.cache import METHOD, digest, source_digest, versions
from bipedjax.runtime.fingerprint import code_digest
from bipedjax.sim.records import Ending
from bipedjax.terrain.ground import Ground
from bipedjax.terrain.map import TerrainMap

if TYPE_CHECKING:
    from bipedjax.robots.walker import Walker

Robot = str | Callable[..., "Walker"] | None  # FILE.py:FUNCTION, or the function itself
_INCLUDE = re.compile(r"""<include\s+file\s*=\s*["']([^"']+)""")


def make_plant(config: Config, terrain_map: TerrainMap, ground: Ground, robot: Robot = None) -> Any:
    if config.sim == "lipm":
        from bipedjax.sim.pendulum import PendulumPlant

        return PendulumPlant(terrain_map.mean)
    walker = find_walker(config, robot)
    if config.sim == "warp":
        from bipedjax.robots.digit.warp_plant import DigitInWarp, warp_simulator

        return DigitInWarp(walker.controller, walker.rig(), warp_simulator(ground), walker.takes)
    return _plant(walker, config.sim)


def find_walker(config: Config, robot: Robot = None) -> "Walker":
    """Digit, or what the user's function makes. Only `robot` can name code, and no config can."""
    if not ENGINES[config.sim].has_body:
        raise InputError("A robot needs a physics engine. Use --sim mujoco or --sim mjx.")
    if robot is not None and config.sim == "warp":
        raise InputError("--sim warp walks only Digit. Use --sim mujoco or --sim mjx.")
    if robot is None and config.policy is not None:
        raise InputError("--policy is for your own robot. Name its function with --robot.")
    if robot is None and config.model is not None and not ENGINES[config.sim].on_host:
        raise InputError("--model needs MuJoCo's C engine. Add --sim mujoco.")
    if robot is not None and config.controller != Config.controller:
        raise InputError("--controller is Digit's. Drop it or --robot.")
    contents = [code_digest(robot), *map(_content, (config.model, config.policy))]
    return _walker(robot, config.model, config.policy, config.controller, digest(contents))


def adapt_setup(config: Config, setup: Setup, robot: Robot = None) -> Setup:
    """With the robot's kind of command, and its limits or those of the config."""
    given = {name: value for name, value in asdict(config.limits).items() if value is not None}
    if robot is None:
        return within_limits(setup, Limits(**given))
    walker = find_walker(config, robot)
    return replace(walker, limits=replace(walker.limits, **given)).adapt(setup)


def for_workers(code: Any, workers: int | None, scheduler: str | None) -> tuple[Any, int | None]:
    """A robot or a planner as any worker can load it, and the workers that may then be used."""
    if code is None or isinstance(code, str):
        return code and str(Reference.parse(code)), workers
    if workers or scheduler:
        raise InputError("Workers load your code from its file. Give it as FILE.py:NAME.")
    return code, 0


def robot_digest(config: Config, robot: Robot = None) -> str:
    """Changes whenever the simulated robot does. Refuses one that cannot be used."""
    if config.sim == "warp":
        if find_spec("warp") is None:
            raise InputError("--sim warp needs NVIDIA's Warp. Install the extra `warp`.")
        from bipedjax.robots.digit.warp_plant import require_warp

        require_warp()
    if config.sim == "lipm" and (robot, config.model, config.policy) == (None, None, None):
        return source_digest("sim/pendulum.py")
    if (robot, config.model, config.policy) == (None, None, None):
        return digest(source_digest("robots"), versions()["mujoco"])
    walker = find_walker(config, robot)
    _plant(walker, config.sim)
    if robot is not None:
        return digest(code_digest(robot), walker.fingerprint, versions()["mujoco"])
    from bipedjax.robots.digit.mjcf import load_spec

    return digest(load_spec(config.model).to_xml(), versions()["mujoco"])  # with its includes


def warp_notes(config: Config, parts: Iterable[Arrays]) -> list[str]:
    """Why trials diverged in Warp. `DigitInWarp.step` says how their records tell the causes."""
    crowded = other = 0
    for records in parts if config.sim == "warp" else ():
        diverged = np.flatnonzero(records["ending"] == Ending.DIVERGED)
        placed = np.isfinite(records["com"][diverged, records["steps"][diverged] - 1]).all(-1)
        crowded, other = crowded + int(placed.sum()), other + int((~placed).sum())
    causes = {
        "a sole touched more of the ground's triangles than Warp has room for. Use a ground with "
        "cells of 2 cm or more, or --sim mjx or mujoco.": crowded,
        "Warp gave a NaN, or ran out of working space in its solver or collision test. Check them "
        "with --sim mujoco.": other,
    }
    return [f"{n:,} of the trials ended as diverged: {why}" for why, n in causes.items() if n]


def describe_robot(config: Config, robot: Robot) -> dict[str, str] | None:
    """For the summary. None stands for Digit or the pendulum."""
    if robot is None:
        return None
    name = Reference.parse(robot).path.stem if isinstance(robot, str) else "Your robot"
    return {"name": name, "takes": find_walker(config, robot).takes}


def controller_digest(config: Config) -> str:
    """Changes with any code that decides how a trial is drawn, walked or scored."""
    body = () if config.sim == "lipm" else ("robots",)
    trials = (f"study/{name}.py" for name in ("calibration", "draws", "risk", "sites", "success"))
    return source_digest(*METHOD, *trials, *body)


def pose_joints(config: Config) -> list[str]:
    """The joints whose angles follow the torso's position and attitude in a trace's `pose`."""
    return [f"{side}-{name}" for side in SIDES for name in LEG if ENGINES[config.sim].has_body]


def _content(path: str | None) -> list[str]:
    """Of a file with its MJCF includes, or of a folder. A missing one is left for its reader."""
    if not path:
        return []
    files, found = [Path(path), *sorted(Path(path).rglob("*"))], []
    for file in files:
        if file.is_file():
            found.append(digest(content := file.read_bytes()))
            names = (
                _INCLUDE.findall(content.decode(errors="replace")) if file.suffix == ".xml" else []
            )
            included = (
                (base / n).resolve() for n in names for base in (files[0].parent, file.parent)
            )
            files.extend(new for new in included if new not in files)
    return found


@lru_cache(8)
def _walker(
    robot: Robot, model: str | None, policy: str | None, controller: str, _contents: str
) -> "Walker":
    from bipedjax.robots.digit.walker import digit_walker
    from bipedjax.robots.walker import build_walker

    if robot is None:
        return digit_walker(model, controller)
    return build_walker(load_object(robot) if isinstance(robot, str) else robot, model, policy)


@lru_cache(8)
def _plant(walker: "Walker", sim: str) -> Any:
    return walker.plant(sim)
