"""Have new workers compile or load the loop while the run is still being prepared.

A program depends on the shapes of a map and not on its heights, so a level map stands in for one
that is still being fitted.
"""

from dataclasses import dataclass, replace

import jax
import numpy as np

from bipedjax.config import Config
from bipedjax.engines import Backend
from bipedjax.mpc.terms import Terms
from bipedjax.runtime.cache import keep_compiled_code
from bipedjax.runtime.machine import usable_cores
from bipedjax.runtime.pool import Executor, Pool
from bipedjax.study.batch import Job, Report, compile_body, compile_job
from bipedjax.study.checks import unchecked_job
from bipedjax.study.lanes import Sizing
from bipedjax.study.planners import OwnPlanner
from bipedjax.study.plants import Robot
from bipedjax.study.scene import make_scene
from bipedjax.terrain import gridding
from bipedjax.terrain.calibrate import knot_shape, score_grids
from bipedjax.terrain.map import FOOT_SCALE
from bipedjax.terrain.site import Site
from bipedjax.terrain.survey import Survey
from bipedjax.tube.contraction import Metric

_ERROR = 0.02  # m, of the stand-in map


@dataclass(frozen=True)
class Precompilation:
    executor: Executor
    config: Config
    terms: Terms
    robot: Robot
    batch: int | None
    backend: Backend = "auto"
    planner: OwnPlanner = None

    def before_fitting(self, site: Site, points: Survey) -> None:
        """A dense or refined map's numbers decide its program, and a truth has its own shape."""
        dense = gridding.point_spacing(points.train) <= FOOT_SCALE
        unknown = dense or self.config.refine or self.config.truth or self.planner
        if (pool := self._pool()) and not unknown:
            site = replace(site, ground=jax.device_get(site.ground))
            given = self.config, site, points, self.terms, self.robot, self.batch, self.backend
            pool.send_ahead((compile_stand_in, given), 1)

    def before_checking(self, job: Job) -> None:
        if pool := self._pool():
            sized = replace(job, sizing=Sizing(asked=self.batch))
            pool.send_ahead((compile_job, (sized,)), pool.size)

    def _pool(self) -> Pool | None:
        return self.executor if isinstance(self.executor, Pool) and usable_cores() > 1 else None


def stand_in(config: Config, site: Site, points: Survey, terms: Terms, robot: Robot) -> Job:
    """A job that runs the same programs as the one on the fitted map."""
    spacing = gridding.point_spacing(points.train)
    level = np.zeros(knot_shape(points.extent, spacing, len(points.train)))
    errors = _ERROR * np.resize([1, -1], (len(points.calibration), 1))
    held_out = np.hstack([points.calibration[:, :2], errors])
    grids = level, level + _ERROR, level + _ERROR
    terrain_map = score_grids(*grids, held_out, points.extent, points.known, spacing)
    scene = make_scene(site, points, terrain_map, config.survey is not None)
    metric = Metric(*jax.device_put([np.eye(2), np.zeros(2), np.ones(())]))
    return unchecked_job(config, scene, metric, terms, robot)


def compile_stand_in(
    config: Config,
    site: Site,
    points: Survey,
    terms: Terms,
    robot: Robot,
    batch: int | None,
    backend: Backend,
    report: Report,
) -> None:
    keep_compiled_code()
    with jax.enable_x64(False):
        job = stand_in(config, site, points, terms, robot)
    job = replace(job, sizing=Sizing(asked=batch), backend=backend)
    compile_body(job)
    compile_job(job, report)
