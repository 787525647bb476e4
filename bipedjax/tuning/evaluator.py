"""Walk candidate configs on the plant of `--sim`, as `run` would. Probes share one pilot."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, fields, replace
from enum import IntEnum
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from bipedjax.config import Config
from bipedjax.engines import ENGINES, Sim
from bipedjax.errors import InputError
from bipedjax.lipm.gait import Gait
from bipedjax.navigation.setup import ScaleFactors, Setup
from bipedjax.runtime.arrays import Arrays, pad_steps
from bipedjax.runtime.progress import Observer
from bipedjax.sim.records import Ending, Record
from bipedjax.study import calibration
from bipedjax.study.checks import require_routes
from bipedjax.study.draws import Stream
from bipedjax.study.evaluate import Store, evaluate_each, open_store
from bipedjax.study.experiment import Experiment, Options, Parts, load_parts, make_experiment
from bipedjax.tube.contraction import Metric
from bipedjax.tube.lateral import LateralTube
from bipedjax.tube.metric import limit_usage
from bipedjax.tube.tube import make_tube
from bipedjax.tuning.metrics import Sample
from bipedjax.tuning.objective import Loss, Walks, at_precision, mean_error, one_number
from bipedjax.tuning.problem import Terrain, TuningProblem
from bipedjax.tuning.tunables import Tunables, to_config
from bipedjax.validate import validate

USUAL_ERROR = 0.4, 1.0  # the proportions of position and velocity in Digit's larger errors
KEPT_SETUPS = 4  # testing footholds takes longer than walking a probe
HOST_BATCH = 8  # in the C engine: a pilot fills them, and a round keeps two cores busy


class Purpose(IntEnum):
    """Sets of trials. Within one, all configs meet the same trials."""

    SEARCH = 1
    CHOICE = 2
    REPORT = 3

    def seed(self, config: Config, group: int = 0) -> int:
        """Beyond any that a user gives, so that no other set shares its trials."""
        return config.seed + (self << 64) + (group << 72)


@dataclass(frozen=True, eq=False)
class Walked:
    job: Experiment
    records: Arrays


class Evaluator:
    """Every walk is kept in `store`, and none is walked twice. One compilation serves them all."""

    def __init__(self, problem: TuningProblem, sim: Sim, parts: Parts, store: Store) -> None:
        self.start, self.loss, self.batch = problem.start, problem.loss, problem.options.batch
        self.sim, self.parts, self.store = sim, parts, store
        self._setups: dict[tuple[Terrain, float], Setup] = {}  # the latest, for each δ

    @property
    def rollouts(self) -> int:
        """Trials that have been used, pilots included."""
        return sum(self.store.used.values())

    def samples(
        self,
        vectors: Sequence[np.ndarray],
        terrains: Sequence[Terrain],
        purpose: Purpose,
        trials: int,
        title: str,
        group: int = 0,
    ) -> list[Sample]:
        """All meet the same trials, in whole batches. Another `group` has other trials.

        Those are for probes, which all borrow the pilot trials of the first.
        """
        trials, found = trials + -trials % self.batch, []
        for terrain in terrains:
            jobs = self.prepare(vectors, terrain, title, borrow=group > 0)
            for index, job in _accepted(jobs).items():
                jobs[index] = replace(
                    job, seed=purpose.seed(job.config, group), stream=Stream.TUNING
                )
            records = self._walk(_accepted(jobs), trials, title)
            found.append(
                [
                    Sample.refused(trials, job)
                    if isinstance(job, str)
                    else self._judge(vectors[index], Walked(job, records[index]))
                    for index, job in enumerate(jobs)
                ]
            )
        return [Sample.join(each) for each in zip(*found, strict=True)]

    def prepare(
        self, vectors: Sequence[np.ndarray], terrain: Terrain, title: str, borrow: bool = False
    ) -> list[Experiment | str]:
        """Each one's job with its planner's sizes, or else why `run` refuses it.

        The calibration trials after the pilot only judge steps, so they are not walked.
        """
        with jax.enable_x64(False):
            jobs = [_or_refusal(self._experiment, vector, terrain) for vector in vectors]
            counts = {i: calibration.pilot_trials(job) for i, job in _accepted(jobs).items()}
            lenders = {i: min(counts) if borrow else i for i, count in counts.items() if count}
            given, pilots = _accepted(jobs), {}
            for count in {counts[i] for i in lenders.values()}:
                alike = {i for i in lenders.values() if counts[i] == count}
                walks = {i: calibration.pilot_experiment(given[i]) for i in sorted(alike)}
                pilots |= self._walk(walks, count, f"{title}: pilot")
            for index, lender in lenders.items():
                records = _rescored(pilots[lender], given[lender].setup, given[index].setup)
                jobs[index] = _or_refusal(_sized, given[index], records)
        return jobs

    def _experiment(self, vector: np.ndarray, terrain: Terrain) -> Experiment:
        config = replace(to_config(terrain.config, vector, self.start), sim=self.sim)
        like = self._setups.pop(key := (terrain, config.delta), None)
        job = make_experiment(validate(config), terrain.scene, self.parts, like=like)
        self._setups = dict(list(self._setups.items())[-KEPT_SETUPS:]) | {key: job.setup}
        require_routes(job, calibration.pilot_trials(job))
        return job

    def _walk(self, jobs: dict[int, Experiment], trials: int, title: str) -> dict[int, Arrays]:
        walked = evaluate_each(list(jobs.values()), trials, self.store, title)
        return {index: chunks.records() for index, chunks in zip(jobs, walked, strict=True)}

    def _judge(self, vector: np.ndarray, walked: Walked) -> Sample:
        walks = to_walks(walked, vector)
        parts = [
            _parts_of_loss(self.loss, _pick(walks, np.arange(first, first + self.batch)))
            for first in range(0, len(walks.time), self.batch)
        ]
        usage = np.full(len(walks.time), np.max(walks.usage))
        rows = np.concatenate(parts), walks.time, walks.effort, walks.failed, usage
        return Sample(*(np.asarray(row)[None] for row in rows))  # pyright: ignore[reportArgumentType]


def _accepted(jobs: Sequence[Experiment | str]) -> dict[int, Experiment]:
    return {index: job for index, job in enumerate(jobs) if not isinstance(job, str)}


def _or_refusal(make: Callable[..., Experiment], *arguments: Any) -> Experiment | str:
    try:
        return make(*arguments)
    except InputError as refusal:
        return str(refusal)


def _rescored(pilot: Arrays, walked: Setup, other: Setup) -> Arrays:
    """Its steps' errors, as multiples of the tubes of another setup."""
    if other is walked:
        return pilot

    def sizes(setup: Setup) -> np.ndarray:
        error = setup.terrain_map.threshold(float(setup.delta))
        return np.asarray(_tube_sizes(setup.gait, setup.metric, setup.lateral, error))

    ratios = zip(("tube_score", "lateral_score"), sizes(walked) / sizes(other), strict=True)
    return pilot | {name: pilot[name] * ratio for name, ratio in ratios if name in pilot}


@jax.jit
def _tube_sizes(gait: Gait, metric: Metric, lateral: LateralTube, error: Array) -> Array:
    """Forward along a usual error, and sideways."""
    along = jnp.sqrt(metric.squared_length(jnp.array(USUAL_ERROR)))
    return jnp.stack([make_tube(gait, metric, jnp.inf, error).start / along, lateral.radius])


def _sized(job: Experiment, pilot: Arrays) -> Experiment:
    job = calibration.freeze(job, ScaleFactors.of(**calibration.planning_sizes(job, pilot)))
    require_routes(job)
    return job


@contextmanager
def open_evaluator(
    problem: TuningProblem,
    terms: Sequence[Any],
    folder: Path | None,
    observer: Observer,
    sim: Sim | None = None,
) -> Iterator[Evaluator]:
    """With the workers that `run` would start. Without a `folder`, the walks are not kept."""
    sim = sim or problem.config.sim
    config, engine = (
        replace(problem.config, sim=sim, trials=problem.options.report_trials),
        ENGINES[sim],
    )
    workers, batch = None if engine.has_body else 0, HOST_BATCH if engine.on_host else None
    options = Options(terms=terms, robot=problem.terrains[0].robot, observer=observer)
    parts = load_parts(config, options)
    with open_store(config, options | {"workers": workers, "batch": batch}, folder) as store:
        yield Evaluator(problem, sim, parts, store)


def to_record(walked: Walked) -> Record:
    """The steps in the shape that the pendulum's gradient sees, with zero for NaN."""
    names = (field.name for field in fields(Record) if field.name in walked.records)
    padded: Any = {name: pad_steps(walked.records[name], walked.job.steps) for name in names}
    return Record(**jax.tree.map(lambda x: np.nan_to_num(x, posinf=0, neginf=0), padded))


def to_walks(walked: Walked, vector: np.ndarray) -> Walks:
    """What a loss sees of finished trials."""
    job, arrays, records = walked.job, walked.records, to_record(walked)
    setup, steps, start, goal = job.setup, arrays["steps"], arrays["start"], arrays["goal"]
    last = arrays["com"][np.arange(len(steps)), np.maximum(steps - 1, 0)]
    covered, left = (np.linalg.norm(last - place, axis=1) for place in (start, goal))
    pace = setup.gait.duration  # s, of a trial's mean step
    if records.duration is not None:
        pace = np.where(steps > 0, np.sum(records.duration, 1) / np.maximum(steps, 1), pace)
    paced = steps * (1 + left / np.fmax(covered, 1e-3))
    projected = np.where(steps > 0, np.clip(paced, steps, job.steps), job.steps)
    time = np.where(arrays["ending"] == Ending.REACHED, steps, projected) * pace
    failed: Any = ~arrays["succeeded"]
    threshold = setup.terrain_map.threshold(job.config.delta)
    limits = setup.torque_limit, job.config.tube.gain_limit
    return Walks(
        time=time,  # pyright: ignore[reportArgumentType]
        effort=np.sum(records.torque_rms**2, 1) * time / np.maximum(steps, 1),
        error=mean_error(records),
        failure=failed.astype(float),
        failed=failed,
        records=records,
        tunables=Tunables.from_vector(jnp.asarray(vector, float)),
        usage=_usage(*at_precision((setup.gait, setup.metric)), *limits, threshold),
    )


_usage = jax.jit(limit_usage)


def _pick(walks: Walks, trials: Any) -> Walks:
    each = replace(walks, tunables=None, usage=None)
    picked = jax.tree.map(lambda leaf: leaf[trials], each)
    return replace(picked, tunables=walks.tunables, usage=walks.usage)


def _parts_of_loss(loss: Loss, walks: Walks) -> np.ndarray:
    """The jackknife's pseudo-values, centred on the loss. Those of a mean are its own terms."""
    whole, without = (np.asarray(x, float) for x in _leave_one_out(loss, at_precision(walks)))
    return whole + (len(without) - 1) * np.nan_to_num(without.mean() - without)


@eqx.filter_jit
def _leave_one_out(loss: Loss, walks: Walks) -> tuple[Float[Array, ""], Float[Array, " trials"]]:
    count, whole = len(walks.time), one_number(loss, walks)
    if count == 1:
        return whole, whole[None]
    others = np.array([np.delete(np.arange(count), index) for index in range(count)])
    return whole, jax.lax.map(lambda trials: one_number(loss, _pick(walks, trials)), others)
