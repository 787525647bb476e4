"""The coordinates in which the plant is probed.

They are the tunables' logarithms, but for the metric. Most random metrics break a limit, and a
robot feels little of one but its torque law. So one coordinate is that law's velocity gain, and
the metric is the narrowest that has it.
"""

from dataclasses import replace

import jax
import numpy as np

from bipedjax.lipm.gait import Gait
from bipedjax.tube.metric import metric_parameters
from bipedjax.tuning.problem import TuningProblem
from bipedjax.tuning.tunables import NAMES, TUBE

RATE, GAIN, METRIC = TUBE.start, TUBE.start + 1, slice(TUBE.start + 1, TUBE.stop)
# Standard deviations of the probes.
SPREADS = 0.5, 0.35, 1.0, 1.0, 0.35, 1.0, 0.4, 0.25, 0.0, 0.0  # in the order of NAMES
CONTROLLER_SPREAD = 0.2


class Space:
    def __init__(self, problem: TuningProblem) -> None:
        self.problem, (low, high) = problem, map(np.copy, problem.bounds)
        free, extra = low < high, len(low) - len(NAMES)
        # Only the weights' ratios matter, and the goal's to the speed's sets the pace.
        free[NAMES.index("goal_weight")] &= not free[NAMES.index("speed_weight")]
        self.spread = np.r_[SPREADS, np.full(extra, CONTROLLER_SPREAD)] * free
        low[METRIC], high[METRIC] = -3, 0
        self.bounds = low, high

    def point(self, vector: np.ndarray) -> np.ndarray:
        """Its gain is a share of the limit."""
        point = vector.copy()
        point[METRIC] = np.log(self.problem.usage(vector, self._delta(vector))[2]), 0, 0
        return point

    def vector(self, point: np.ndarray) -> np.ndarray:
        """The nearest that is within the bounds and the tube's limits."""
        problem, vector = self.problem, np.clip(point, *self.bounds)
        tube, delta = problem.config.tube, self._delta(vector)
        if self.spread[GAIN]:
            rate, share = np.exp(vector[[RATE, GAIN]]).tolist()
            tube = replace(tube, rate=rate, gain_limit=share * tube.gain_limit, metric=None)
            with jax.enable_x64(False):
                gait = Gait.from_config(problem.config.gait)
                vector[METRIC] = metric_parameters(gait, tube, problem.height_error(delta))
        else:
            vector[METRIC] = problem.start[METRIC]
        return problem.with_tube(vector, delta)

    def _delta(self, vector: np.ndarray) -> float:
        """The limits hold at the user's δ too, or δ would rise only to make room for the metric."""
        return min(float(np.exp(vector[0])), self.problem.config.delta)
