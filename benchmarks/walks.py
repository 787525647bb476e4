"""What the closed-loop benchmarks share: the trials, the clock, and the comparison of walks."""

import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from benchmarks.peer.loop import Walk
from benchmarks.peer.navigator import Trial
from bipedjax.config import Config, MpcConfig, SurveyConfig
from bipedjax.lipm.gait import TICK
from bipedjax.navigation.assembly import make_setup
from bipedjax.navigation.setup import Setup
from bipedjax.runtime.arrays import Arrays
from bipedjax.runtime.cache import keep_compiled_code
from bipedjax.sim.records import Ending
from bipedjax.study.batch import Job, make_job
from bipedjax.study.draws import draw_trials
from bipedjax.study.scene import prepare_scene
from bipedjax.terrain.conformal import conformal_bound
from bipedjax.tube.tube import make_tube

SEED = 1000


class Timed(NamedTuple):
    seconds: float  # on the wall, which is also right for a GPU
    cpu_seconds: float
    result: Any


def timed(function: Callable, *arguments: Any) -> Timed:
    """`function` must return only when its results are ready."""
    wall, cpu = time.perf_counter(), time.process_time()
    result = function(*arguments)
    return Timed(time.perf_counter() - wall, time.process_time() - cpu, result)


def rates(ours: Timed, done: float, peer: Timed, peer_done: float) -> dict[str, float]:
    """The figures of a row. `cpu_ratio` differs from `ratio` if the core was not ours alone."""
    rate, peer_rate = done / ours.seconds, peer_done / peer.seconds
    cpu_ratio = (done / ours.cpu_seconds) / (peer_done / peer.cpu_seconds)
    return {
        "ours": rate,
        "peer_figure": peer_rate,
        "ratio": rate / peer_rate,
        "cpu_ratio": cpu_ratio,
    }


def paper_job(sim: Any, seed: int, terrain: str = "T3") -> Job:
    """The method `paper`. The peer avoids no slopes, so our weight for that is zero."""
    keep_compiled_code()
    mapping, mpc = SurveyConfig(seed=seed), MpcConfig(swerve_weight=0)
    config = Config(terrain, sim=sim, method="paper", seed=seed, mapping=mapping, mpc=mpc)
    scene = prepare_scene(config)
    return make_job(config, scene, make_setup(config, scene.terrain_map))


def peer_trials(job: Job, count: int) -> list[Trial]:
    """The job's first trials, as the peer takes them."""
    trials = draw_trials(job.population, job.seed, job.stream, range(count))
    conditions, goals, residuals = trials.conditions, trials.goal, trials.residuals
    starts = conditions.position, conditions.heading, conditions.velocity, goals
    columns = [np.asarray(column, float) for column in (*starts, *_bounds(job.setup, residuals))]
    return [Trial(*row) for row in zip(*columns, strict=True)]


def our_walks(records: Arrays) -> list[Walk]:
    return [
        Walk(Ending(ending), *(records[name][index, :steps] for name in Walk._fields[1:]))
        for index, (ending, steps) in enumerate(
            zip(records["ending"], records["steps"], strict=True)
        )
    ]


def compare(ours: Sequence[Walk], peer: Sequence[Walk]) -> dict[str, Any]:
    """Pairs of (ours, the peer's) over the trials that both walked, and how far their feet part."""
    pairs = list(zip(ours, peer, strict=False))
    gaps = [
        np.linalg.norm(a - b)
        for first, second in pairs
        for a, b, standing in zip(first.foothold, second.foothold, first.standing, strict=False)
        if not standing
    ]
    sides = [_summary(side) for side in zip(*pairs, strict=True)]
    return (
        {"trials_compared": len(pairs)}
        | {name: [side[name] for side in sides] for name in sides[0]}
        | {"median_foothold_gap_mm": 1e3 * float(np.nanmedian(gaps))}
    )


def _summary(walks: Sequence[Walk]) -> dict[str, float]:
    errors = np.concatenate([walk.error_momentum[~walk.standing] for walk in walks])
    peaks = np.concatenate([walk.tube_peak[~walk.standing] for walk in walks])
    return {
        "reached": sum(walk.ending == Ending.REACHED for walk in walks),
        "fell": sum(walk.ending in (Ending.FELL, Ending.DIVERGED) for walk in walks),
        "steps": len(errors),
        "steps_in_tube": int((peaks <= 1).sum()),
        "tracking_error": float(np.nanmean(errors)),
    }


@jax.jit
def _bounds(setup: Setup, residuals: np.ndarray) -> tuple[jax.Array, ...]:
    def one(residuals: jax.Array) -> tuple[jax.Array, ...]:
        gait, threshold = setup.gait, conformal_bound(abs(residuals), setup.delta)
        tube = make_tube(gait, setup.metric, setup.torque_limit, threshold)
        return threshold, tube.margins(gait.omega), tube.size(TICK * jax.numpy.arange(gait.ticks))

    return jax.vmap(one)(residuals)
