"""Walk candidate configs on the plant of `--sim`, exactly as `run` would."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass, fields, replace
from enum import IntEnum
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from bipedjax.config import Config
from bipedjax.engines import ENGINES
from bipedjax.errors import InputError
from bipedjax.navigation.setup import ScaleFactors
from bipedjax.runtime.arrays import Arrays, pad_steps
from bipedjax.runtime.cache import digest
from bipedjax.runtime.progress import Observer
from bipedjax.sim.records import Ending, Record
from bipedjax.study import calibration
from bipedjax.study.checks import require_routes
from bipedjax.study.draws import Stream
from bipedjax.study.evaluate import Store, evaluate, open_store
from bipedjax.study.experiment import Experiment, Options, Parts, load_parts, make_experiment
from bipedjax.study.scene import Scene
from bipedjax.tube.metric import limit_usage
from bipedjax.tuning.metrics import Sample
from bipedjax.tuning.objective import Loss, Walks, mean_error, one_number
from bipedjax.tuning.problem import Terrain, TuningProblem, at_precision
from bipedjax.tuning.tunables import Tunables, to_config
from bipedjax.validate import validate

HOST_BATCH = 8  # in the C engine: a pilot fills them, and a round keeps two cores busy


class Purpose(IntEnum):
    """Sets of trials. Within one, all configs meet the same trials."""

    SEARCH = 1
    CHOICE = 2
    REPORT = 3

    def seed(self, config: Config) -> int:
        """Beyond any that a user gives, so that no other set shares its trials."""
        return config.seed + (self << 64)


@dataclass(frozen=True, eq=False)
class Walked:
    job: Experiment
    records: Arrays


class Evaluator:
    """Every walk is kept in `store`, and none is walked twice. One compilation serves them all."""

    def __init__(self, problem: TuningProblem, parts: Parts, store: Store) -> None:
        self.start, self.loss, self.batch = problem.start, problem.loss, problem.options.batch
        self.parts, self.store = parts, store
        self._prepared: dict[str, tuple[Experiment | str, Walked | None]] = {}

    @property
    def rollouts(self) -> int:
        """Trials that have been used, pilots included."""
        return sum(self.store.used.values())

    def sample(
        self,
        vector: np.ndarray,
        terrains: Sequence[Terrain],
        purpose: Purpose,
        trials: int,
        title: str,
    ) -> Sample:
        """The same trials on each terrain, rounded up to whole batches."""
        trials, samples = trials + -trials % self.batch, []
        for terrain in terrains:
            walked = self.walk(vector, terrain, purpose, trials, title)
            refused = isinstance(walked, str)
            samples.append(
                Sample.refused(trials, walked) if refused else self._judge(vector, walked)
            )
        return Sample.join(samples)

    def walk(
        self, vector: np.ndarray, terrain: Terrain, purpose: Purpose, trials: int, title: str
    ) -> Walked | str:
        """The records, or the reason why `run` refuses this config."""
        job, _ = self.prepare(vector, terrain, title)
        if isinstance(job, str):
            return job
        job = replace(job, seed=purpose.seed(job.config), stream=Stream.TUNING)
        return Walked(job, evaluate(job, trials, self.store, title).records())

    def prepare(
        self, vector: np.ndarray, terrain: Terrain, title: str
    ) -> tuple[Experiment | str, Walked | None]:
        """The job with the planner's sizes, or else why it is refused; and its pilot trials.

        The calibration trials after the pilot only judge steps, so they are not walked.
        """
        config = to_config(terrain.config, vector, self.start)
        if (key := digest(asdict(config))) not in self._prepared:
            with jax.enable_x64(False):
                self._prepared[key] = self._calibrate(config, terrain.scene, title)
        return self._prepared[key]

    def _calibrate(self, config: Config, scene: Scene, title: str) -> tuple[Experiment | str, Any]:
        try:
            job = make_experiment(validate(config), scene, self.parts)
            require_routes(job, trials := calibration.pilot_trials(job))
        except InputError as refusal:
            return str(refusal), None
        if not trials:
            return job, None
        pilot = calibration.pilot_experiment(job)
        walked = Walked(pilot, evaluate(pilot, trials, self.store, f"{title}: pilot").records())
        try:
            planning = calibration.planning_sizes(job, walked.records)
            require_routes(job := calibration.freeze(job, ScaleFactors.of(**planning)))
        except InputError as refusal:
            return str(refusal), walked
        return job, walked

    def _judge(self, vector: np.ndarray, walked: Walked) -> Sample:
        walks = to_walks(walked, vector)
        parts = [
            _parts_of_loss(self.loss, _pick(walks, np.arange(first, first + self.batch)))
            for first in range(0, len(walks.time), self.batch)
        ]
        usage = np.full(len(walks.time), np.max(walks.usage))
        rows = np.concatenate(parts), walks.time, walks.effort, walks.failed, usage
        return Sample(*(np.asarray(row)[None] for row in rows))  # pyright: ignore[reportArgumentType]


@contextmanager
def open_evaluator(
    problem: TuningProblem, terms: Sequence[Any], folder: Path | None, observer: Observer
) -> Iterator[Evaluator]:
    """With the workers that `run` would start. Without a `folder`, the walks are not kept."""
    config = replace(problem.terrains[0].config, trials=problem.options.report_trials)
    engine = ENGINES[config.sim]
    workers, batch = None if engine.has_body else 0, HOST_BATCH if engine.on_host else None
    options = Options(terms=terms, robot=problem.terrains[0].robot, observer=observer)
    parts = load_parts(config, options)
    with open_store(config, options | {"workers": workers, "batch": batch}, folder) as store:
        yield Evaluator(problem, parts, store)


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
    paced = steps * (1 + left / np.fmax(covered, 1e-3))
    projected = np.where(steps > 0, np.clip(paced, steps, job.steps), job.steps)
    time = np.where(arrays["ending"] == Ending.REACHED, steps, projected) * setup.gait.duration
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
