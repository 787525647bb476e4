"""Digit's closed loop in both engines, against MuJoCo C with a NumPy controller and IPOPT:
`python -m benchmarks digit`.

We walk one batch as a worker of `bipedjax run` does, and the peer walks the same trials one at a
time. A lane counts only while its trial runs.
"""

import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any
from unittest.mock import patch

import jax
import numpy as np
from mujoco.batch import Batch

from benchmarks.peer.digit import Digit
from benchmarks.peer.loop import Walk, walk
from benchmarks.peer.navigator import Course
from benchmarks.walks import SEED, Timed, compare, our_walks, paper_job, peer_trials, rates, timed
from bipedjax.engines import ENGINES
from bipedjax.robots import digit_walker
from bipedjax.robots.digit.kinematics import Robot
from bipedjax.robots.digit.posture import standing_posture
from bipedjax.robots.engines.mujoco import build_scene
from bipedjax.study.batch import Job, batch_size, compile_job, walk_chunk
from bipedjax.study.sizing import Sizing

TARGETS = {"mujoco": 4, "mjx": 1.5}
WIDE = 64  # trials, which share the cost of each call to the controller

postures = jax.jit(jax.vmap(standing_posture, (None, None, None, 0, 0)))


def measure(quick: bool = False, seed: int = SEED, sims: Sequence[str] = (*TARGETS,)) -> list[dict]:
    return [_row(replace(paper_job(sim, seed), steps=8 if quick else 24)) for sim in sims]


def prepare_peer(job: Job, count: int) -> Callable[[], list[Walk]]:
    """Build the model, the solver and the starting postures. The result does the walking."""
    course, trials = Course(job.setup, job.ground), peer_trials(job, count)
    model = build_scene(digit_walker().anatomy, job.ground)
    starts = (
        np.array([each.position for each in trials]),
        np.array([each.heading for each in trials]),
    )
    qpos, soles = (
        np.asarray(part, float)
        for part in postures(Robot.digit(), job.setup.gait, job.ground, *starts)
    )
    return lambda: [
        walk(course, trial, Digit(course, trial, model, *posture), job.steps)
        for trial, *posture in zip(trials, qpos, soles, strict=True)
    ]


def _row(job: Job) -> dict:
    sim, lanes, step = job.config.sim, batch_size(job), job.setup.gait.duration
    compiling = timed(compile_job, job, lambda _: None)
    ours, physics = _walk(job, lanes)
    building = timed(prepare_peer, job, min(lanes, ENGINES[sim].cpu_lanes))
    peer = timed(building.result)

    simulated = step * int(ours.result["steps"].sum())
    figures = rates(ours, simulated, peer, step * sum(len(each.standing) for each in peer.result))
    quality = compare(our_walks(ours.result), peer.result)
    quality |= {"lanes": lanes, "simulated_s": simulated}
    if sim == "mujoco":
        share = physics / ours.seconds
        quality |= {"physics_share": share, "ratio_if_only_physics": figures["ratio"] / share}
        wide = replace(job, sizing=Sizing(asked=WIDE))
        compile_job(wide, lambda _: None)
        walked, physics = _walk(wide, WIDE)
        quality[f"batch_of_{WIDE}"] = {
            "simulated_s_per_s": step * int(walked.result["steps"].sum()) / walked.seconds,
            "physics_share": physics / walked.seconds,
        }
    return {
        "work": f"Digit closed loop, --sim {sim}",
        "peer": "MuJoCo C, NumPy controller and IPOPT",
        "unit": "simulated s/s",
        **figures,
        "target": TARGETS[sim],
        "quality": quality,
        "compile_s": compiling.seconds,
        "peer_compile_s": building.seconds,
    }


def _walk(job: Job, lanes: int) -> tuple[Timed, float]:
    """One batch, and the seconds of it that were spent inside the C engine's step."""
    advance, spent = Batch.step, []

    def clocked(*arguments: Any) -> None:
        began = time.perf_counter()
        advance(*arguments)
        spent.append(time.perf_counter() - began)

    with patch.object(Batch, "step", clocked):
        return timed(walk_chunk, job, 0, lanes, lambda _: None), sum(spent)
