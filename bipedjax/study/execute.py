"""From a config to a stored result. No check waits for the loop to be compiled."""

import functools
import tempfile
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, TypedDict, cast, get_args

import jax
from numpy.lib.npyio import NpzFile

from bipedjax.config import Config
from bipedjax.engines import ENGINES, NO_KERNELS, Backend
from bipedjax.errors import InputError
from bipedjax.io.folder import claim, require_free
from bipedjax.mpc.export import describe_terms, export_terms
from bipedjax.mpc.terms import Constraint, Cost
from bipedjax.runtime.cache import digest, keep_compiled_code, versions
from bipedjax.runtime.chunks import Chunks
from bipedjax.runtime.progress import Observer
from bipedjax.study import calibration as calibrating
from bipedjax.study.batch import Job
from bipedjax.study.checks import check_job, refusal_notes, require_walkable, unchecked_job
from bipedjax.study.draws import Stream
from bipedjax.study.guarantees import tube_notes
from bipedjax.study.outlook import outlook_note, walk_outlook
from bipedjax.study.outputs import for_user, write_outputs
from bipedjax.study.planners import OwnPlanner, planner_hash, planner_name
from bipedjax.study.plants import (
    Robot,
    controller_digest,
    describe_robot,
    engine_notes,
    for_workers,
    robot_digest,
)
from bipedjax.study.precompilation import Precompilation
from bipedjax.study.result import Result, load_result, terms_hash
from bipedjax.study.runner import Runner, open_executor
from bipedjax.study.scene import Scene, prepare_scene
from bipedjax.study.shift import shift_notes
from bipedjax.terrain.calibrate import MapModel
from bipedjax.terrain.map import COARSE, NO_GUARANTEE
from bipedjax.tube.contraction import Metric
from bipedjax.validate import validate

DEFAULT_TRACES = 4  # the first trials
SAMPLED = (
    "There is no ground truth, so each trial walks on a ground drawn from the survey, "
    "with errors as large as the held-out ones and as rough as the survey allows."
)
OWN_PARTS = "This run used your own terms, planner or map model. Its config does not hold them."

Conclude = Callable[[dict[str, Any]], dict[str, Any]]


class Options(TypedDict, total=False):
    """How a run is carried out and kept."""

    overwrite: bool  # replace what the output folder holds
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


def execute(
    config: Config,
    out: str | Path | None,
    stream: Stream,
    scene: Scene | None = None,
    metric: Metric | None = None,
    conclude: Conclude = lambda summary: {},
    *,
    overwrite: bool = False,
    calibration: str | Path | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    batch: int | None = None,
    traces: Iterable[int] | None = None,
    observer: Observer | None = None,
    terms: Sequence[Cost | Constraint] = (),
    map_model: MapModel | None = None,
    robot: Robot = None,
    planner: OwnPlanner = None,
    backend: Backend = "auto",
) -> Result:
    """`conclude` returns what to add to the summary."""
    began, config, observer = time.perf_counter(), validate(config), observer or Observer()
    traced, has_body = _traced(config, traces), ENGINES[config.sim].has_body
    manifest = asdict(config) | {"stream": stream.name.lower(), "traces": sorted(traced)}
    if backend not in get_args(Backend):
        raise InputError(f"backend must be {' or '.join(get_args(Backend))}, not {backend!r}.")
    if out is not None:
        require_free(Path(out), manifest, overwrite)
    if calibration is not None and not calibrating.calibrated_parts(config, robot):
        raise InputError("This method uses no calibration. Leave --calibration out.")
    sizes = None if calibration is None else calibrating.load_calibration(Path(calibration))
    robot, workers = for_workers(robot, workers, scheduler)
    planner, workers = for_workers(planner, workers, scheduler)
    with jax.enable_x64(False):
        hashes = {"robot": robot_digest(config, robot), "controller": controller_digest(config)}
    if scene is not None and map_model is not None:
        raise InputError("This call has its map already. Make that with calibrate_map.")
    with jax.enable_x64(False):
        terms = export_terms(terms)
    hashes |= terms_hash(terms) | planner_hash(planner)
    keep_compiled_code()
    with (
        jax.enable_x64(False),
        open_executor(config, workers, scheduler, batch) as executor,
        tempfile.TemporaryDirectory(prefix="bipedjax-") as scratch,
    ):
        ahead = Precompilation(executor, config, terms, robot, batch, backend, planner)
        scene = scene or prepare_scene(config, observer, map_model, ahead.before_fitting)
        notes = [*scene.notes, *([SAMPLED] if scene.sampled else [])]
        notes += [] if scene.terrain_map.resolves_a_foot or not has_body else [COARSE]
        notes += [] if scene.terrain_map.conformal else [NO_GUARANTEE]
        notes += [OWN_PARTS] if terms or scene.own_map or planner else []
        for note in notes:
            observer.notice(note)
        job = unchecked_job(config, scene, metric, terms, robot, planner)
        job = replace(job, stream=stream, traces=traced, backend=backend)
        ahead.before_checking(job)
        check_job(job, scene)
        hashes |= _scene_hashes(scene, job) | ({"metric": digest(metric)} if metric else {})
        fingerprint = calibrating.fingerprint(config, hashes)
        if sizes and calibration:
            current = calibrating.portable(config, hashes) if sizes.sites else fingerprint
            calibrating.require_fresh(sizes, current, Path(calibration))
        hashes |= {"truth": digest(scene.ground, scene.truth_known)} if config.truth else {}
        folder, runner = Path(scratch if out is None else out), Runner(executor, observer, batch)
        with claim(folder, manifest | {"hashes": hashes}, overwrite) as place:
            prepared = time.perf_counter()
            if calibrating.calibrated_parts(config, robot):
                pilot = functools.partial(calibrating.pilot_job, job, scene)
                sizes = calibrating.run_calibration(
                    config, pilot, fingerprint, runner, sizes, place
                )
                scales = (sizes.scales(use, job.setup) for use in ("planning", "reported"))
                job = calibrating.with_scales(job, *scales)
                require_walkable(job.setup, job.population, scene.frame)
            calibrate_s = time.perf_counter() - prepared - runner.compile_s
            chunks = Chunks(place)
            run_s = runner.walk(job, config.trials, chunks, "Walking", for_user(scene, job))
            outlook, lanes = None, runner.lanes
            if scene.sampled and not scene.terrain_map.resolves_a_foot:
                identity = manifest, hashes, sizes and sizes.to_json()
                outlook = walk_outlook(job, scene, runner, identity)
            warnings = _calibration_notes(sizes, job) + refusal_notes(job, scene, chunks)
            warnings += engine_notes(config, chunks)
            device = runner.device(config)
            warnings += [device.warning] if device.warning else []
            warnings += [NO_KERNELS.format(each) for each in chunks.texts("backend/obstacle")]
            for warning in warnings:
                observer.notice(warning)
            header = {
                "prepare_s": prepared - began,
                "compile_s": runner.compile_s,
                "calibrate_s": calibrate_s,
                "run_s": run_s,
                "notes": notes + warnings,
                "calibration": sizes and sizes.to_json(),
                "robot": describe_robot(config, robot),
                "planner": planner_name(planner),
                "outlook": outlook,
                "device": device.summary | {"name": device.text, "batch": lanes},
                "backend": " and ".join(chunks.texts("backend/name")) or "xla",
                "versions": versions(),
                "hashes": hashes,
                "terms": describe_terms(terms),
            }
            write_outputs(
                folder, job, scene, chunks, header, _findings(conclude, observer), observer
            )
        result = replace(load_result(folder), terms=terms, robot=robot, planner=planner)
        if out is None:
            # Windows cannot delete the scratch folder while a file in it is open.
            with cast(NpzFile, result.records) as records:
                return replace(result, records=dict(records), directory=None)
        return result


def _calibration_notes(sizes: calibrating.Calibration | None, job: Job) -> list[str]:
    if sizes is None:
        return []
    unlike = shift_notes(job.setup.terrain_map, sizes.sites) if sizes.sites else []
    return sizes.warnings(steers=job.setup.planner.uses_tube) + unlike


def _findings(conclude: Conclude, observer: Observer) -> Conclude:
    """`conclude`, with the notes that need the finished figures."""

    def findings(summary: dict[str, Any]) -> dict[str, Any]:
        notes = tube_notes(summary)
        if summary["outlook"]:
            notes.insert(0, outlook_note(summary["outlook"], summary["intervals"]["succeeded"]))
        for note in notes:
            observer.notice(note)
        return {"notes": summary["notes"] + notes} | conclude(summary)

    return findings


def _traced(config: Config, traces: Iterable[int] | None) -> frozenset[int]:
    traced = frozenset(range(min(DEFAULT_TRACES, config.trials)) if traces is None else traces)
    for index in traced:
        if not 0 <= index < config.trials:
            raise InputError(f"traces must be trials from 0 to {config.trials - 1}, not {index}.")
    return traced


def _scene_hashes(scene: Scene, job: Job) -> dict[str, str]:
    source = job.population
    held_out = (source.residuals, source.residual_scales)
    return {
        "terrain": digest(
            scene.measured or scene.ground, scene.survey.known, scene.sampled, scene.suggested
        ),
        "map": digest(scene.terrain_map, held_out),
    }
