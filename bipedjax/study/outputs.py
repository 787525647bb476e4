"""Turn a run's chunks into the files of its folder."""

from collections.abc import Callable
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import ndtri

from bipedjax.io.configs import save_config
from bipedjax.io.folder import clear_outputs
from bipedjax.io.storage import write_arrays, write_json
from bipedjax.runtime.arrays import Arrays
from bipedjax.runtime.chunks import Chunks
from bipedjax.runtime.progress import Observer
from bipedjax.study.batch import Job
from bipedjax.study.guarantees import has_tube, without_tube
from bipedjax.study.plants import find_walker, pose_joints
from bipedjax.study.scene import Scene, save_scene
from bipedjax.study.statistics import summarise_tally, tally
from bipedjax.study.success import succeeded
from bipedjax.terrain.gridding import is_known


def for_user(scene: Scene, job: Job) -> Callable[[Arrays], Arrays]:
    """Adds places in the user's coordinates, the constants that the figures need, and success."""
    constants = {
        "max_step_height": job.setup.gait.max_step_height,
        "step_time": job.setup.gait.duration,
        "gp_threshold": _gp_half_widths(job).mean(),
    }

    def finish(arrays: Arrays) -> Arrays:
        count = len(arrays["ending"])
        places = {
            f"{key}s": scene.frame.to_user(arrays[key]) for key in ("foothold", "start", "goal")
        }
        if scene.truth_known is not None:
            feet = np.nan_to_num(arrays["foothold"][..., :2])
            known = is_known(scene.truth_known, scene.survey.extent, feet)
            places["in_hole"] = arrays["in_hole"] | (arrays["landed"] & ~known)
        arrays = arrays | places | {key: np.full(count, value) for key, value in constants.items()}
        return arrays | {"succeeded": succeeded(arrays)}

    return finish


def write_outputs(
    folder: Path,
    job: Job,
    scene: Scene,
    chunks: Chunks,
    header: dict[str, Any],
    conclude: Callable[[dict[str, Any]], dict[str, Any]],
    observer: Observer,
) -> None:
    with observer.stage("Saving", 1) as advance:
        tallies, traces = [], {}
        for arrays in chunks:
            tallies.append(tally(arrays))
            traces |= {key: values for key, values in arrays.items() if key.startswith("trace/")}
        sums = {name: np.concatenate([part[name] for part in tallies]) for name in tallies[0]}
        summary = summarise_tally(sums) | _context(job, scene) | header
        if job.robot is not None:
            from bipedjax.robots.drawing import drawing_xml

            traces["drawing"] = np.array(drawing_xml(find_walker(job.config, job.robot)))
        if not has_tube(summary):
            summary = without_tube(summary)
        clear_outputs(folder)
        chunks.merge(folder / "trials.npz", advance)
        write_arrays(folder / "traces.npz", traces)
        save_scene(scene, folder)
        save_config(job.config, folder / "run.toml")
        if header["calibration"]:
            write_json(folder / "calibration.json", header["calibration"])
        write_json(folder / "summary.json", summary | conclude(summary))


def _context(job: Job, scene: Scene) -> dict[str, Any]:
    metric, errors = job.setup.metric, np.abs(job.population.residuals)
    return {
        "map": {
            "model": "own" if scene.own_map else "gp",
            "conformal": scene.terrain_map.conformal,
            "resolves_a_foot": scene.terrain_map.resolves_a_foot,
            "training_points": len(scene.survey.train),
            "calibration_points": job.population.sample_size,
            "held_out_points": len(errors),
            "gp_covered": int(np.sum(errors <= _gp_half_widths(job))),
            "rms_error": np.sqrt(np.mean(errors**2)),
        },
        "ground": "posterior" if scene.sampled else "true",
        "pose_joints": [] if job.robot else pose_joints(job.config),
        "tube_velocity": "momentum",
        "metric": {field.name: getattr(metric, field.name) for field in fields(metric)},
        "seed": job.seed,
        "stream": job.stream.name.lower(),
        "config": asdict(job.config),
    }


def _gp_half_widths(job: Job) -> np.ndarray:
    """The GP's own 1 − δ interval, at each held-out point."""
    return -ndtri(job.config.delta / 2) * job.population.deviations.astype(float)
