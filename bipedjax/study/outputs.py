"""Turn a run's chunks into the files of its folder."""

from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

import numpy as np

from bipedjax.io.configs import save_config
from bipedjax.io.folder import clear_outputs
from bipedjax.io.storage import atomic, write_arrays, write_json
from bipedjax.io.tables import write_csv
from bipedjax.mpc.export import describe_terms
from bipedjax.runtime.cache import versions
from bipedjax.runtime.chunks import Chunks
from bipedjax.runtime.progress import Observer
from bipedjax.study.drawings import store_drawing
from bipedjax.study.evaluate import gp_half_widths
from bipedjax.study.experiment import Experiment, Parts
from bipedjax.study.guarantees import has_tube, without_tube
from bipedjax.study.planners import planner_name
from bipedjax.study.plants import EXPORTED, describe_robot, find_walker, pose_joints
from bipedjax.study.scene import save_scene
from bipedjax.study.statistics import summarise_tally, tally
from bipedjax.study.tables import trial_columns


def summarise_run(experiment: Experiment, parts: Parts, chunks: Chunks) -> dict[str, Any]:
    """Its figures, and what they are of."""
    config, scene, metric = experiment.config, experiment.scene, experiment.setup.metric
    tallies, errors = list(map(tally, chunks)), np.abs(experiment.population.residuals)
    sums = {name: np.concatenate([part[name] for part in tallies]) for name in tallies[0]}
    summary = summarise_tally(sums) | {
        "map": {
            "model": "own" if scene.own_map else "gp",
            "conformal": scene.terrain_map.conformal,
            "resolves_a_foot": scene.terrain_map.resolves_a_foot,
            "training_points": len(scene.survey.train),
            "calibration_points": experiment.population.sample_size,
            "held_out_points": len(errors),
            "gp_covered": int(np.sum(errors <= gp_half_widths(experiment))),
            "rms_error": np.sqrt(np.mean(errors**2)),
        },
        "ground": "posterior" if scene.sampled else "true",
        "pose_joints": [] if parts.robot else pose_joints(config),
        "tube_velocity": "momentum",
        "metric": {field.name: getattr(metric, field.name) for field in fields(metric)},
        "seed": experiment.seed,
        "stream": experiment.stream.name.lower(),
        "config": asdict(config),
        "robot": describe_robot(config, parts.robot),
        "planner": planner_name(parts.planner),
        "terms": describe_terms(parts.terms),
        "backend": " and ".join(chunks.texts("backend/name")) or "xla",
        "versions": versions(),
        "hashes": experiment.hashes,
    }
    return summary if has_tube(summary) else without_tube(summary)


def write_outputs(
    folder: Path,
    experiment: Experiment,
    chunks: Chunks,
    summary: dict[str, Any],
    observer: Observer,
) -> None:
    with observer.stage("Saving", 1) as advance:
        walker = find_walker(experiment.config, experiment.robot) if experiment.robot else None
        traces = chunks.named("trace/") | (store_drawing(walker) if walker else {})
        clear_outputs(folder)
        chunks.merge(folder / "trials.npz", advance)
        frame, tracks = experiment.scene.frame, has_tube(summary)
        write_csv(folder / "trials.csv", (trial_columns(part, frame, tracks) for part in chunks))
        write_arrays(folder / "traces.npz", traces)
        save_scene(experiment.scene, folder)
        save_config(experiment.config, folder / "run.toml")
        if walker and walker.description and experiment.robot == EXPORTED:
            with atomic(folder / "used-policy.toml") as file:
                file.write(walker.description.encode())
        if summary["calibration"]:
            write_json(folder / "calibration.json", summary["calibration"])
        write_json(folder / "summary.json", summary)
