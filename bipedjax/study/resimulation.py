"""Walk a finished run's trial again, for a trace that was not kept."""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from bipedjax.errors import InputError
from bipedjax.io.storage import EARLIER_RELEASE
from bipedjax.runtime.arrays import Arrays, is_per_step
from bipedjax.runtime.devices import describe_device
from bipedjax.runtime.progress import Observer
from bipedjax.study.batch import batch_size, elastic, make_job, walk_chunk
from bipedjax.study.draws import Stream, terrain_key
from bipedjax.study.plants import controller_digest
from bipedjax.study.result import Result, group_traces
from bipedjax.study.runner import open_local
from bipedjax.study.sizing import Sizing
from bipedjax.terrain.ground import Ground

SAME = 1e-3  # m between two footholds that count as one
OPENING = 3  # steps, which are too few for rounding to grow


class Retraced(NamedTuple):
    trace: Arrays
    ground: Ground
    drifted: Arrays | None  # the new walk's per-step records, if they differ from the stored ones


def retrace(result: Result, index: int, observer: Observer) -> Retraced:
    config, summary = result.config, result.summary
    if not 0 <= index < summary["trials"]:
        raise InputError(f"This run has trials 0 to {summary['trials'] - 1}, not {index}.")
    stream = Stream[summary["stream"].upper()]
    if index in result.traces:
        return Retraced(*_with_ground(result, stream, index, result.traces[index]), None)
    if summary["format"] == 1:
        raise InputError(
            f"Trial {index} was not traced, and cannot be walked again: {EARLIER_RELEASE}. "
            f"Choose one of {sorted(result.traces)}, or repeat the run with --traces {index}."
        )
    arrays = _walk(result, stream, index)
    steps = arrays["steps"][-1]
    walked = {name: values[-1, :steps] for name, values in arrays.items() if is_per_step(name)}
    stored = result.records["foothold"][index, : result.records["steps"][index]]
    traced = _with_ground(result, stream, index, group_traces(arrays)[index])
    if _agree(walked["foothold"], stored):
        return Retraced(*traced, None)
    same_code = summary["hashes"]["controller"] == controller_digest(config)
    if not same_code or not _agree(walked["foothold"][:OPENING], stored[:OPENING]):
        raise InputError(
            f"Trial {index} no longer walks as it did: the code or the machine has changed. "
            f"Repeat the run with --traces {index}."
        )
    observer.notice(
        f"Trial {index} begins as it did, and then drifts from its record, because rounding "
        f"differs from run to run on a GPU, and between devices. This is the new walk, of {steps} "
        f"steps where the record has {len(stored)}. A run with --traces {index} keeps its own."
    )
    return Retraced(*traced, walked)


def _walk(result: Result, stream: Stream, index: int) -> Arrays:
    """Records that end with the trial's."""
    robot, device = result.robot if result.summary.get("robot") else None, result.summary["device"]
    job = make_job(result.config, result.scene, result.setup, robot, result.planner)
    workers = 0 if job.runs_users_code else None
    with open_local(replace(result.config, trials=1), workers) as executor:
        # On a CPU, the same place in a batch of the same size rounds as the run did.
        # A GPU would not, so it walks few.
        here = describe_device(executor).summary["platforms"]
        alike = isinstance(device, dict) and device["platforms"] == here == ["cpu"]
        sizing = Sizing(1, device.get("batch") if alike else None)
        backend = "xla" if result.summary.get("backend", "xla") == "xla" else "auto"
        job = replace(job, stream=stream, traces=frozenset({index}), sizing=sizing, backend=backend)
        first = index if elastic(job) else index - index % batch_size(job)
        task = (walk_chunk, (job, first, index + 1))
        [(_, arrays)] = executor.map([task], lambda *news: None)
    return arrays


def _agree(first: np.ndarray, second: np.ndarray) -> bool:
    return len(first) == len(second) and np.allclose(first, second, atol=SAME, equal_nan=True)


def _with_ground(result: Result, stream: Stream, index: int, kept: Arrays) -> tuple[Arrays, Ground]:
    trace = dict(kept)
    if "ground" in trace:
        return trace, Ground(jnp.asarray(trace.pop("ground")), result.scene.ground.extent)
    scene, config = result.scene, result.config
    if not scene.sampled:
        return trace, scene.ground
    # Format 1 kept no drawn ground, and drew from the GP's posterior.
    from bipedjax.terrain.posterior import fit_posterior

    draw = fit_posterior(scene.terrain_map, scene.survey, config.mapping, config.seed)
    return trace, draw(jnp.asarray(terrain_key(config.seed, stream, index)))
