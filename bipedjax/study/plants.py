"""The plant that a config names, and how many trials it takes at once."""

from functools import cache
from pathlib import Path
from typing import Any

import jax

from bipedjax.config import Config
from bipedjax.engines import ENGINES
from bipedjax.errors import InputError
from bipedjax.robots.digit.parameters import LEG, SIDES
from bipedjax.runtime.cache import METHOD, digest, source_digest, versions
from bipedjax.terrain.map import TerrainMap


def make_plant(config: Config, terrain_map: TerrainMap) -> Any:
    if config.sim == "lipm":
        from bipedjax.sim.pendulum import PendulumPlant

        return PendulumPlant(terrain_map.mean)
    return _digit(config.sim, config.model, _model_digest(config.model))


def robot_digest(config: Config) -> str:
    """Changes whenever the simulated robot does. Refuses a model that cannot be used."""
    if config.sim == "lipm":
        return source_digest("sim/pendulum.py")
    if config.model is None:
        return digest(source_digest("robots"), versions()["mujoco"])
    plant = _digit(config.sim, config.model, _model_digest(config.model))
    return digest(plant.spec.to_xml(), versions()["mujoco"])


def controller_digest(config: Config) -> str:
    """Changes with any code that decides how a trial is drawn, walked or scored."""
    body = () if config.sim == "lipm" else ("robots",)
    trials = (f"study/{name}.py" for name in ("calibration", "draws", "risk"))
    return source_digest(*METHOD, *trials, *body)


def pose_joints(config: Config) -> list[str]:
    """The joints whose angles follow the torso's position and attitude in a trace's `pose`."""
    return [f"{side}-{name}" for side in SIDES for name in LEG if ENGINES[config.sim].has_body]


def devices(config: Config) -> list[Any]:
    """The devices that share a batch. The C engine's physics is on the host, so it takes one."""
    return jax.local_devices()[: 1 if ENGINES[config.sim].on_host else None]


def batch_lanes(config: Config) -> int:
    engine = ENGINES[config.sim]
    lanes = engine.cpu_lanes if jax.default_backend() == "cpu" else engine.accelerator_lanes
    return lanes * len(devices(config))


def _model_digest(model: str | None) -> str | None:
    try:
        return None if model is None else digest(Path(model).read_bytes())
    except OSError as error:
        raise InputError(f"Cannot read the model {model}: {error.strerror}.") from None


@cache
def _digit(sim: str, model: str | None, _content: str | None) -> Any:
    if sim == "mjx":
        from bipedjax.robots.digit.mjx_plant import MjxPlant

        return MjxPlant()
    from bipedjax.robots.digit.mujoco_plant import MujocoPlant

    return MujocoPlant(model)
