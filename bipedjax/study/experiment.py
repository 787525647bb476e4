"""An experiment: all that decides how its trials walk, from a config, a scene and a user's code."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, field, fields, replace
from pathlib import Path
from typing import TypedDict, get_args

import jax

from bipedjax.config import Config
from bipedjax.engines import Backend
from bipedjax.errors import InputError
from bipedjax.io.plugins import Reference
from bipedjax.io.sites import require_on_map
from bipedjax.io.storage import read_arrays, write_arrays
from bipedjax.lipm.gait import Gait
from bipedjax.mpc.export import describe_terms, export_terms
from bipedjax.mpc.terms import Constraint, Cost, Terms
from bipedjax.navigation.assembly import make_setup, retuned
from bipedjax.navigation.setup import Setup
from bipedjax.runtime.cache import cache_dir, digest, source_digest, versions
from bipedjax.runtime.progress import Observer
from bipedjax.study.batch import Job, make_job
from bipedjax.study.planners import OwnPlanner, check_planner, find_planner, planner_hash
from bipedjax.study.plants import (
    Robot,
    adapt_setup,
    controller_digest,
    find_fleet,
    find_robot,
    robot_digest,
)
from bipedjax.study.scene import Scene
from bipedjax.terrain.calibrate import MapModel
from bipedjax.terrain.conformal import require_enough
from bipedjax.terrain.map import TerrainMap
from bipedjax.tube.contraction import Metric
from bipedjax.tube.metric import synthesise_metric


class Options(TypedDict, total=False):
    """What no config holds: a user's code, and how the trials are carried out and kept."""

    overwrite: bool  # replace what the output folder holds
    reuse: bool  # if the output folder holds this very run, finished, return that
    calibration: str | Path | None  # from an earlier run, or from `calibrate`
    workers: int | None  # CPU processes; 0 for this process, None to choose
    scheduler: str | None  # address of a dask.distributed scheduler
    batch: int | None  # trials that walk at once; None to choose
    traces: Iterable[int] | None  # trials to keep at the control rate
    observer: Observer | None  # is told of progress and notices
    terms: Sequence[Cost | Constraint]  # added to the MPC
    map_model: MapModel | None  # fits the map, in place of our GP
    robot: Robot  # makes a `Walker`, in place of Digit
    planner: OwnPlanner  # chooses the steps, in place of the MPC
    backend: Backend  # "xla" keeps a CPU from using our own kernels


@dataclass(frozen=True)
class Parts:
    """The code that walks the trials, in a form that any worker can load."""

    terms: Terms = ()
    robot: Robot = None
    planner: OwnPlanner = None
    backend: Backend = "auto"
    hashes: dict[str, str] = field(default_factory=dict)  # of that code, and of our own


@dataclass(frozen=True, eq=False, kw_only=True)
class Experiment(Job):
    """Vary one with `dataclasses.replace`: another seed, stream, ground or scale factors."""

    scene: Scene
    hashes: dict[str, str]  # of the parts and the scene

    @property
    def job(self) -> Job:
        """What is sent to workers, which need no survey."""
        return Job(*(getattr(self, each.name) for each in fields(Job)))

    @property
    def identity(self) -> str:
        """Experiments that share it walk the same trials."""
        ground = [getattr(self.ground, each.name) for each in fields(self.ground)]
        draws = self.seed, int(self.stream), self.given, self.steps, sorted(self.traces)
        scales = self.setup.planning, self.setup.reported
        return digest(asdict(self.config), self.hashes, ground, draws, scales)


def load_parts(config: Config, options: Options) -> Parts:
    """Refuses code and hardware that cannot be used, before any map is fitted."""
    if (backend := options.get("backend", "auto")) not in get_args(Backend):
        raise InputError(f"backend must be {' or '.join(get_args(Backend))}, not {backend!r}.")
    robot, planner = find_robot(config, options.get("robot")), options.get("planner")
    planner = str(Reference.parse(planner)) if isinstance(planner, str) else planner
    with jax.enable_x64(False):
        hashes = {"robot": robot_digest(config, robot), "controller": controller_digest(config)}
        find_fleet(config, robot)  # refuses hardware that this robot cannot have
        terms = export_terms(options.get("terms", ()))
    return Parts(terms, robot, planner, backend, hashes | terms_hash(terms) | planner_hash(planner))


def make_experiment(
    config: Config,
    scene: Scene,
    parts: Parts,
    metric: Metric | None = None,
    like: Setup | None = None,
) -> Experiment:
    """With no calibration yet, and no check that a route exists.

    `like` saves time: it is the setup of a config that differs only in its weights and its tube.
    """
    require_on_map(config, scene.frame, scene.survey.extent)
    used = metric or cached_metric(config, scene)
    setup = (
        retuned(like, config, used) if like else assemble(config, scene.terrain_map, parts, used)
    )
    job = make_job(config, scene, setup, parts.robot, parts.planner)
    surveyed = scene.measured or scene.ground, scene.survey.known, scene.sampled, scene.suggested
    held_out = job.population.residuals, job.population.residual_scales
    hashes = {"terrain": digest(*surveyed), "map": digest(scene.terrain_map, held_out)}
    hashes |= {"metric": digest(metric)} if metric else {}
    hashes |= {"truth": digest(scene.ground, scene.truth_known)} if config.truth else {}
    job = replace(job, backend=parts.backend)
    return Experiment(**vars(job), scene=scene, hashes=parts.hashes | hashes)


def assemble(config: Config, terrain_map: TerrainMap, parts: Parts, metric: Metric) -> Setup:
    planner = find_planner(parts.planner)
    setup = make_setup(config, terrain_map, metric, terms=parts.terms, planner=planner)
    adapted = adapt_setup(config, setup, parts.robot)
    if planner is not None:
        if adapted.planner is not setup.planner:
            raise InputError(
                "This robot takes velocities, not a planner's footholds. Drop --planner."
            )
        check_planner(setup)
    return adapted


def terms_hash(terms: Terms) -> dict[str, str]:
    """The entry of a run's hashes for exported terms."""
    described = [term | {"name": None} for term in describe_terms(terms)]
    return {"terms": digest(described)} if terms else {}


def cached_metric(config: Config, scene: Scene) -> Metric:
    """What `make_setup` would synthesise. Tracing that search takes seconds."""
    require_enough(scene.terrain_map.calibration_points, config.delta)
    error = float(scene.terrain_map.threshold(config.delta))
    inputs = asdict(config.gait), asdict(config.tube), error
    code = source_digest("algebra.py", "lipm", "tube"), versions()
    path = cache_dir("maps") / f"{digest(inputs, code)}.npz"
    with suppress(InputError, KeyError):  # absent or damaged
        stored = read_arrays(path)
        return Metric(*(jax.device_put(stored[each.name]) for each in fields(Metric)))
    metric = synthesise_metric(Gait.from_config(config.gait), config.tube, error)
    write_arrays(path, {each.name: getattr(metric, each.name) for each in fields(Metric)})
    return metric
