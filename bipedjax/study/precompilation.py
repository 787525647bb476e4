"""Have new workers compile or load the loop while the run is still being prepared.

A program depends on the shapes of a map and not on its heights, so a level map stands in for one
that is still being fitted.
"""

from dataclasses import replace

import jax
import numpy as np

from bipedjax.config import Config
from bipedjax.runtime.cache import keep_compiled_code
from bipedjax.runtime.machine import usable_cores
from bipedjax.runtime.pool import Call, Pool
from bipedjax.study.batch import Report, compile_body, compile_job
from bipedjax.study.experiment import Experiment, Parts, make_experiment
from bipedjax.study.runner import Runner
from bipedjax.study.scene import make_scene
from bipedjax.study.sizing import Sizing
from bipedjax.terrain import gridding
from bipedjax.terrain.calibrate import knot_shape, score_grids
from bipedjax.terrain.map import FOOT_SCALE
from bipedjax.terrain.site import Site
from bipedjax.terrain.survey import Survey
from bipedjax.tube.contraction import Metric

_ERROR = 0.02  # m, of the stand-in map


def precompile(runner: Runner, experiment: Experiment) -> None:
    job = replace(experiment.job, sizing=Sizing(asked=runner.batch))
    _send_ahead(runner, (compile_job, (job,)))


def precompile_stand_in(
    runner: Runner, config: Config, parts: Parts, site: Site, points: Survey
) -> None:
    """A dense or refined map's numbers decide its program, and a truth has its own shape."""
    dense = gridding.point_spacing(points.train) <= FOOT_SCALE
    if not (dense or config.refine or config.truth or parts.planner):
        site = replace(site, ground=jax.device_get(site.ground))
        _send_ahead(runner, (compile_stand_in, (config, parts, site, points, runner.batch)), 1)


def _send_ahead(runner: Runner, task: Call, count: int | None = None) -> None:
    if isinstance(runner.executor, Pool) and usable_cores() > 1:
        runner.executor.send_ahead(task, count or runner.executor.size)


def stand_in(config: Config, parts: Parts, site: Site, points: Survey) -> Experiment:
    """It runs the same programs as the experiment on the fitted map."""
    spacing = gridding.point_spacing(points.train)
    level = np.zeros(knot_shape(points.extent, spacing, len(points.train)))
    errors = _ERROR * np.resize([1, -1], (len(points.calibration), 1))
    held_out = np.hstack([points.calibration[:, :2], errors])
    grids = level, level + _ERROR, level + _ERROR
    terrain_map = score_grids(*grids, held_out, points.extent, points.known, spacing)
    scene = make_scene(site, points, terrain_map, config.survey is not None)
    metric = Metric(*jax.device_put([np.eye(2), np.zeros(2), np.ones(())]))
    return make_experiment(config, scene, parts, metric)


def compile_stand_in(
    config: Config, parts: Parts, site: Site, points: Survey, batch: int | None, report: Report
) -> None:
    keep_compiled_code()
    with jax.enable_x64(False):
        job = replace(stand_in(config, parts, site, points), sizing=Sizing(asked=batch))
    compile_body(job)
    compile_job(job, report)
