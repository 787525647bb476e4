"""Refuse a study that cannot walk before any trial begins, and explain refused trials."""

from contextlib import suppress
from dataclasses import asdict, fields

import jax
import numpy as np

from bipedjax.config import Config
from bipedjax.errors import InputError, RefusalError
from bipedjax.io.sites import require_on_map
from bipedjax.io.storage import read_arrays, write_arrays
from bipedjax.lipm.gait import Gait
from bipedjax.mpc.terms import Terms
from bipedjax.navigation.assembly import make_setup
from bipedjax.navigation.refusal import require_route, why_no_step, why_refused
from bipedjax.navigation.setup import Setup, make_task
from bipedjax.runtime.cache import cache_dir, digest, source_digest, versions
from bipedjax.runtime.chunks import Chunks
from bipedjax.sim.records import Ending
from bipedjax.study.batch import Job, make_job
from bipedjax.study.calibration import calibrated_parts, pilot_trials
from bipedjax.study.draws import Population, Stream, draw_trials
from bipedjax.study.planners import OwnPlanner, check_planner, find_planner
from bipedjax.study.plants import Robot, adapt_setup
from bipedjax.study.scene import Scene, map_seed
from bipedjax.terrain.conformal import require_enough
from bipedjax.terrain.frame import Frame
from bipedjax.terrain.map import TerrainMap
from bipedjax.tube.contraction import Metric
from bipedjax.tube.metric import synthesise_metric


def checked_job(
    config: Config, scene: Scene, metric: Metric | None, terms: Terms, robot: Robot = None
) -> Job:
    job = unchecked_job(config, scene, metric, terms, robot)
    check_job(job, scene)
    return job


def unchecked_job(
    config: Config,
    scene: Scene,
    metric: Metric | None,
    terms: Terms,
    robot: Robot = None,
    planner: OwnPlanner = None,
) -> Job:
    require_on_map(config, scene.frame, scene.survey.extent)
    metric = cached_metric(config, scene.terrain_map) if metric is None else metric
    setup = make_setup(
        config, scene.terrain_map, metric, terms=terms, planner=find_planner(planner)
    )
    adapted = adapt_setup(config, setup, robot)
    if planner is not None:
        if adapted.planner is not setup.planner:
            raise InputError(
                "This robot takes velocities, not a planner's footholds. Drop --planner."
            )
        check_planner(setup)
    return make_job(config, scene, adapted, robot, planner)


def cached_metric(config: Config, terrain_map: TerrainMap) -> Metric:
    """What `make_setup` would synthesise. Tracing that search takes seconds."""
    require_enough(terrain_map.calibration_points, config.delta)
    error = float(terrain_map.threshold(config.delta))
    inputs = asdict(config.gait), asdict(config.tube), error
    code = source_digest("algebra.py", "lipm", "tube"), versions()
    path, names = (
        cache_dir("maps") / f"{digest(inputs, code)}.npz",
        [f.name for f in fields(Metric)],
    )
    with suppress(InputError, KeyError):  # absent or damaged
        stored = read_arrays(path)
        return Metric(*(jax.device_put(stored[name]) for name in names))
    metric = synthesise_metric(Gait.from_config(config.gait), config.tube, error)
    write_arrays(path, {name: getattr(metric, name) for name in names})
    return metric


def check_job(job: Job, scene: Scene) -> None:
    config, robot, source, setup = job.config, job.robot, job.population, jax.device_put(job.setup)
    require_walkable(setup, source, scene.frame)
    pilot = range(pilot_trials(config) if calibrated_parts(config, robot) else 0)
    reasons = (_reason(setup, source, scene, map_seed(config), Stream.PILOT, i) for i in pilot)
    if (first := next(reasons, None)) and all(reasons):
        raise RefusalError(
            f"None of the {len(pilot)} pilot trials has a route. The first is {first}"
        )


def require_walkable(setup: Setup, source: Population, frame: Frame | None = None) -> None:
    """Refuse what would stop every trial. A drawn end without a route refuses only its trial."""
    setup, ends = jax.device_put(setup), [source.start, source.goal]
    if source.suggested is not None:
        ends = [source.suggested[i] if end is None else end for i, end in enumerate(ends)]
    if given := [end for end in ends if end is not None]:
        require_route(setup, given[0], given[-1], frame)
    elif reason := why_no_step(setup, make_task(setup, setup.terrain_map.extent / 2)):
        raise RefusalError(reason)


def refusal_notes(job: Job, scene: Scene, chunks: Chunks) -> list[str]:
    refused = np.flatnonzero(chunks.column("ending") == Ending.REFUSED).tolist()
    if not refused:
        return []
    setup = jax.device_put(job.setup)
    reason = _reason(setup, job.population, scene, job.seed, job.stream, refused[0])
    example = f" Trial {refused[0]} is {reason}" if reason else ""
    return [f"{len(refused):,} of {job.config.trials:,} trials were refused.{example}"]


def _reason(
    setup: Setup, source: Population, scene: Scene, seed: int, stream: Stream, index: int
) -> str | None:
    draws = jax.tree.map(lambda leaf: leaf[0], draw_trials(source, seed, stream, [index]))
    start = draws.conditions.position
    task = make_task(setup, draws.goal, draws.residuals, draws.residual_scales)
    if reason := why_refused(setup, task, start, scene.frame):
        ends = scene.frame.to_user(np.array([start, draws.goal], float).round(2))
        return "from ({:.10g}, {:.10g}) to ({:.10g}, {:.10g}). ".format(*ends.ravel()) + reason
    return None
