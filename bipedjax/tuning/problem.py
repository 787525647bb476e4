"""One tuning problem: its terrains, its loss, and the vectors that have a tube."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

from bipedjax.config import Config
from bipedjax.lipm.gait import Gait
from bipedjax.lipm.steps import least_walking_speed, top_speed
from bipedjax.mpc.terms import Terms
from bipedjax.runtime.progress import Observer
from bipedjax.study.calibration import HURRY
from bipedjax.study.plants import Robot
from bipedjax.study.scene import Scene, prepare_scene
from bipedjax.terrain.calibrate import MapModel
from bipedjax.tube.contraction import metric_from_parameters
from bipedjax.tube.metric import limit_usage
from bipedjax.tube.tube import make_tube
from bipedjax.tuning.objective import Loss
from bipedjax.tuning.options import TuningConfig
from bipedjax.tuning.tunables import TUBE, bounds, to_vector, with_delta

MOST_USAGE = 0.995  # of the tube's limits, so that rounding a config cannot cross one


@dataclass(frozen=True, eq=False)
class Terrain:
    config: Config
    scene: Scene
    terms: Terms = ()
    robot: Robot = None

    @property
    def name(self) -> str:
        return self.config.survey or self.config.terrain

    def height_error(self, delta: float) -> float:
        with jax.enable_x64(False):
            return float(self.scene.terrain_map.threshold(delta))


def load_terrain(
    config: Config,
    observer: Observer | None = None,
    terms: Terms = (),
    map_model: MapModel | None = None,
    robot: Robot = None,
) -> Terrain:
    with jax.enable_x64(False):
        return Terrain(config, prepare_scene(config, observer, map_model), terms, robot)


class TuningProblem:
    def __init__(self, terrains: Sequence[Terrain], options: TuningConfig, loss: Loss) -> None:
        self.terrains, self.options, self.loss = terrains, options, loss
        self.config = config = terrains[0].config
        self.start = to_vector(config, terrains[0].height_error(config.delta), options.with_gains)
        points = min(each.scene.terrain_map.calibration_points for each in terrains)
        self.bounds = bounds(self.start, points, options.fixed)
        with jax.enable_x64():
            self._gait = Gait.from_config(config.gait)
        self._allowed = np.ones(4)
        self._allowed[3] = max(1, 1.01 * self.usage(self.start, config.delta)[3])

    def height_error(self, delta: float) -> float:
        return max(each.height_error(delta) for each in self.terrains)

    def usage(self, vector: np.ndarray, delta: float) -> np.ndarray:
        """Of the tube's limits, on the worst terrain at this δ.

        The last is the speed that a tube may force, unless the given config's forces more.
        """
        return self._usage(self.height_error(delta))(vector[TUBE])

    def with_tube(self, vector: np.ndarray, delta: float) -> np.ndarray:
        """With the nearest rate and metric that are within the limits at this δ.

        If there are none it is unchanged, and is left for `run` to refuse, with its reason.
        """
        usage, given = self._usage(self.height_error(delta)), vector[TUBE]
        low, high = np.minimum(self.bounds[0][TUBE], given), np.maximum(self.bounds[1][TUBE], given)
        if usage(given).max() < 0.9995 or np.all(low == high):  # a synthesised metric uses 0.999
            return vector
        spare: Any = {"type": "ineq", "fun": lambda x: -np.log(usage(x) / MOST_USAGE).clip(-9, 9)}
        box = list(zip(low, high, strict=True))
        found = optimize.minimize(
            lambda x: np.sum((x - given) ** 2), given, method="SLSQP", bounds=box, constraints=spare
        ).x
        moved = np.r_[vector[: TUBE.start], found, vector[TUBE.stop :]]
        return moved if usage(found).max() < 1 else vector

    def at_delta(self, vector: np.ndarray, delta: float) -> np.ndarray:
        return self.with_tube(with_delta(vector, delta), delta)

    def _usage(self, error: float) -> Callable[[np.ndarray], np.ndarray]:
        given = error, self.config.tube.torque_limit, self.config.tube.gain_limit

        def used(logs: np.ndarray) -> np.ndarray:
            with jax.enable_x64():
                return np.nan_to_num(_usage(self._gait, logs, *given), nan=np.inf) / self._allowed

        return used


@jax.jit
def _usage(gait: Gait, logs: Any, error: float, torque_limit: float, gain_limit: float) -> Any:
    metric = metric_from_parameters(gait, jnp.exp(logs[0]), logs[1:], error)
    margins = make_tube(gait, metric, torque_limit, error).margins(gait.omega)
    hurry = least_walking_speed(gait, margins) / (HURRY * top_speed(gait))
    return jnp.append(limit_usage(gait, metric, torque_limit, gain_limit, error), hurry)
