"""From a config to a stored result. No check waits for the loop to be compiled."""

import time
from collections.abc import Iterable
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import cast

import jax
from numpy.lib.npyio import NpzFile

from bipedjax.config import Config
from bipedjax.engines import ENGINES, NO_KERNELS
from bipedjax.errors import InputError
from bipedjax.io.folder import claim, require_free, require_same
from bipedjax.io.storage import require_writable
from bipedjax.runtime.cache import digest
from bipedjax.runtime.progress import Observer
from bipedjax.study.calibration import calibrated, given_calibration, pilot_trials, require_fresh
from bipedjax.study.certificate import certificate
from bipedjax.study.checks import refusal_notes, require_routes
from bipedjax.study.draws import Stream
from bipedjax.study.evaluate import Store, evaluate, evaluate_towards, open_store
from bipedjax.study.experiment import Options, Parts, load_parts, make_experiment
from bipedjax.study.guarantees import tube_notes
from bipedjax.study.outputs import summarise_run, write_outputs
from bipedjax.study.own_robot import failure_notes, robot_notes
from bipedjax.study.plants import engine_notes
from bipedjax.study.precompilation import precompile, precompile_stand_in
from bipedjax.study.recovery import require_own_trials
from bipedjax.study.result import Result, load_result
from bipedjax.study.scene import Scene, prepare_scene
from bipedjax.study.sensitivity_run import sensitivity_notes, sensitivity_run
from bipedjax.study.target import mean_needed
from bipedjax.terrain.map import COARSE, NO_GUARANTEE
from bipedjax.tube.contraction import Metric
from bipedjax.validate import validate

DEFAULT_TRACES = 4  # the first trials
SAMPLED = (
    "There is no ground truth, so each trial walks on a ground drawn from the survey, "
    "with errors as large as the held-out ones and as rough as the survey allows."
)
STOPPED = (
    "It stopped after {:,} of {:,} trials, with too many failures to show the target. The "
    "certificate's bound allows for that. Other figures do not, and lean towards failure."
)
OWN_PARTS = "This run used your own terms, planner or map model. Its config does not hold them."


def execute(
    config: Config,
    out: str | Path | None,
    options: Options,
    scene: Scene | None = None,
    metric: Metric | None = None,
    confidence: float | None = None,
    target: float | None = None,
) -> Result:
    """With a `confidence`, the trials are a certificate's, which may stop short of a `target`."""
    if unknown := options.keys() - Options.__optional_keys__:
        raise TypeError(f"Unexpected keyword argument {min(unknown)!r}.")
    began, config = time.perf_counter(), validate(config)
    folder = None if out is None else Path(out)
    stream = Stream.RUN if confidence is None else Stream.CERTIFY
    traced, overwrite = _traced(config, options.get("traces")), options.get("overwrite", False)
    manifest = asdict(config) | {"stream": stream.name.lower(), "traces": sorted(traced)}
    asked = {"traces": sorted(traced), "confidence": confidence, "target": target}
    finished = None
    if folder and options.get("reuse") and not overwrite and (folder / "summary.json").exists():
        require_same(finished := folder, manifest | asked)
    elif folder:
        require_free(folder, manifest, overwrite)
        require_writable(folder / "summary.json")
    path, map_model = options.get("calibration"), options.get("map_model")
    given = None if path is None else given_calibration(config, options.get("robot"), path)
    asked["given_calibration"] = given and digest(given.to_json())
    parts = load_parts(config, options)
    if scene is not None and map_model is not None:
        raise InputError("This call has its map already. Make that with calibrate_map.")
    with jax.enable_x64(False), open_store(config, options, folder) as store:
        runner, observer = store.runner, store.runner.observer
        notes = _tell(observer, robot_notes(config, parts.robot))
        before_fitting = partial(precompile_stand_in, runner, config, parts)
        scene = scene or prepare_scene(config, observer, map_model, before_fitting)
        notes += _tell(observer, scene_notes(config, scene, parts))
        experiment = make_experiment(config, scene, parts, metric)
        experiment = replace(experiment, stream=stream, traces=traced)
        if finished:
            require_same(finished, asked | {"hashes": experiment.hashes})
            result = _load(finished, parts)
            _tell(observer, result.summary["notes"][len(notes) :])
            return result
        precompile(runner, experiment)
        require_routes(experiment, pilot_trials(experiment))
        if given:
            require_fresh(given, experiment, path)
        with claim(store.folder, manifest | {"hashes": experiment.hashes}, overwrite) as place:
            prepared = runner.clock()
            experiment, calibration = calibrated(experiment, runner, given, place)
            require_own_trials(experiment, place, calibration is not None, observer)
            frozen, own = runner.clock(), Store(place, runner, shared=False)
            if target and confidence:
                sparse = scene.sampled and not scene.terrain_map.resolves_a_foot
                needed = mean_needed(target) if sparse else target
                chunks = evaluate_towards(experiment, own, needed, confidence)
            else:
                chunks = evaluate(experiment, config.trials, own)
            walked, batch = runner.clock(), runner.batch_size
            outlook, device = sensitivity_run(experiment, runner), runner.device(config)
            summary = summarise_run(experiment, parts, chunks) | {
                "prepare_s": prepared - began,
                "compile_s": runner.compile_s,
                "calibrate_s": frozen - prepared,
                "run_s": walked - frozen,
                "calibration": calibration and calibration.to_json(),
                "outlook": outlook,
                "asked": asked,
                "device": device.summary | {"name": device.text, "batch": batch},
            }
            found = calibration.notes(experiment.setup) if calibration else []
            uncalibrated = calibration is None and pilot_trials(experiment) > 0
            found += failure_notes(
                config, parts.robot, chunks.column("ending"), uncalibrated, observer
            )
            found += refusal_notes(experiment, chunks) + engine_notes(config, chunks)
            found += [device.warning] if device.warning else []
            found += map(NO_KERNELS.format, chunks.texts("backend/obstacle"))
            found += sensitivity_notes(summary) + tube_notes(summary)
            if summary["trials"] < config.trials:
                found.append(STOPPED.format(summary["trials"], config.trials))
            summary["notes"] = notes + _tell(observer, found)
            if confidence is not None:
                proof = summary["certificate"] = certificate(summary, config, confidence)
                if target:
                    proof |= {"target": target, "shown": proof["lower_bound"] >= target}
            write_outputs(store.folder, experiment, chunks, summary, observer)
        result = _load(store.folder, parts)
        if not folder:
            # Windows cannot delete the scratch folder while a file in it is open.
            with cast(NpzFile, result.records) as records:
                return replace(result, records=dict(records), directory=None)
        return result


def _load(folder: Path, parts: Parts) -> Result:
    return replace(load_result(folder, robot=parts.robot, planner=parts.planner), terms=parts.terms)


def scene_notes(config: Config, scene: Scene, parts: Parts) -> list[str]:
    applies = {
        SAMPLED: scene.sampled,
        COARSE: ENGINES[config.sim].has_body and not scene.terrain_map.resolves_a_foot,
        NO_GUARANTEE: not scene.terrain_map.conformal,
        OWN_PARTS: parts.terms or parts.planner or scene.own_map,
    }
    return [*scene.notes, *(note for note in applies if applies[note])]


def _tell(observer: Observer, notes: list[str]) -> list[str]:
    for note in notes:
        observer.notice(note)
    return notes


def _traced(config: Config, traces: Iterable[int] | None) -> frozenset[int]:
    traced = frozenset(range(min(DEFAULT_TRACES, config.trials)) if traces is None else traces)
    for index in traced:
        if not 0 <= index < config.trials:
            raise InputError(f"traces must be trials from 0 to {config.trials - 1}, not {index}.")
    return traced
