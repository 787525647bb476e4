"""One tuning problem: its terrains, its three sets of trials, and how a candidate does on them."""

import copy
import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from enum import IntEnum
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from bipedjax.config import Config, VariationConfig
from bipedjax.errors import InputError, RefusalError
from bipedjax.lipm.gait import Gait
from bipedjax.mpc.terms import Terms
from bipedjax.navigation.assembly import make_setup
from bipedjax.navigation.limits import keep_out
from bipedjax.navigation.refusal import why_no_step
from bipedjax.navigation.setup import make_task
from bipedjax.runtime.progress import Observer
from bipedjax.sim.trials import Trial
from bipedjax.study.batch import Job, make_job, trial_ground
from bipedjax.study.draws import Population, Stream, draw_trials
from bipedjax.study.plants import Robot, adapt_setup
from bipedjax.study.scene import prepare_scene
from bipedjax.terrain.calibrate import MapModel
from bipedjax.terrain.conformal import require_enough
from bipedjax.terrain.ground import Ground
from bipedjax.tube.metric import metric_parameters, synthesise_metric
from bipedjax.tuning import objective
from bipedjax.tuning.metrics import Metrics, over_terrains
from bipedjax.tuning.objective import BatchElement, Environment, Loss, Means
from bipedjax.tuning.options import TuningConfig
from bipedjax.tuning.tunables import bounds, to_config, to_vector, with_delta


class Split(IntEnum):
    """The first index of each set of trials."""

    DESCENT = 0
    VALIDATION = 10**8
    REPORT = 2 * 10**8


class Terrain:
    """One terrain's env and trials."""

    def __init__(
        self,
        config: Config,
        observer: Observer | None = None,
        terms: Terms = (),
        map_model: MapModel | None = None,
        robot: Robot = None,
    ) -> None:
        if config.gait.step_times:
            raise InputError("Tuning models steps of one duration. Leave out gait.step_times.")
        with jax.enable_x64(False):
            scene = prepare_scene(config, observer, map_model)
            if scene.terrain_map.added:
                raise InputError("Tuning needs a random survey, not a refined one. Use the first.")
            pendulum = replace(
                config,
                sim="lipm",
                controller=Config.controller,
                hardware="ideal",
                vary=VariationConfig(),
            )
            setup = adapt_setup(config, make_setup(pendulum, scene.terrain_map), robot)
            if reason := why_no_step(setup, make_task(setup, scene.terrain_map.extent / 2)):
                raise InputError(reason)
            self.threshold = float(scene.terrain_map.threshold(config.delta))
            job = replace(make_job(config, scene, setup), stream=Stream.TUNING)
        self.name, self.config, self.scene = config.survey or config.terrain, config, scene
        self.robot, self.sampled = robot, not isinstance(job.ground, Ground)
        # Outside the block above, since terms are traced at the caller's precision.
        setup = at_precision(setup)
        barred = keep_out(setup.traversability, setup.gait, setup.terrain_map, terms)
        setup = replace(setup, terms=terms, traversability=barred)
        gain_limit = np.array(config.tube.gain_limit, float)
        self.env = at_precision(Environment(setup, scene.ground, gain_limit, job.steps))  # pyright: ignore[reportArgumentType]
        # Points that chose δ cannot also vouch for it, so the report has its own half of them.
        self._jobs = _half(job, 0), _half(job, 1)
        self.calibration_points = self._jobs[0].population.sample_size
        require_enough(self.calibration_points, config.delta)

    def with_population(self, source: Population) -> "Terrain":
        """A copy that draws the very trials of a job with this population."""
        other = copy.copy(self)
        other._jobs = (replace(self._jobs[0], population=source),) * 2
        return other

    def draw(
        self, split: Split, first: int, count: int, seed: int | None = None
    ) -> tuple[Trial, Ground | None]:
        """Trials of one split, and their own grounds if those are drawn from the survey."""
        job = self._jobs[split == Split.REPORT]
        job = job if seed is None else replace(job, seed=seed)
        indices = range(split + first, split + first + count)
        grounds = stack([trial_ground(job, index) for index in indices]) if self.sampled else None
        source = replace(job.population, fleet=None)  # the pendulum has no hardware
        return draw_trials(source, job.seed, job.stream, indices), grounds


class TuningProblem:
    """Every call walks one batch for each risk level, so that two programs serve them all."""

    def __init__(
        self, terrains: Sequence[Terrain], config: Config, options: TuningConfig, loss: Loss
    ) -> None:
        self.terrains, self.options, self.loss = terrains, options, loss
        self.start = to_vector(config, terrains[0].threshold)
        points = min(each.calibration_points for each in terrains)
        self.bounds = bounds(self.start, points, options.fixed)

    def at_delta(self, vector: np.ndarray, delta: float) -> np.ndarray | None:
        """With another δ, and with a new metric if its own has no tube there. None if none has."""
        config, moved = self.terrains[0].config, with_delta(vector, delta)
        with jax.enable_x64(False):
            error = max(float(each.scene.terrain_map.threshold(delta)) for each in self.terrains)
            gait, own = Gait.from_config(config.gait), to_config(config, moved, self.start).tube
            others = [replace(own, rate=rate, metric=None) for rate in (own.rate, config.tube.rate)]
            for tube in [own, *others * ("metric" not in self.options.fixed)]:
                with suppress(RefusalError):
                    metric = metric_parameters(gait, tube, error)
                    synthesise_metric(gait, replace(tube, metric=metric), error)
                    return moved if tube is own else np.r_[moved[:6], np.log(tube.rate), metric]
        return None

    def swept(self, vector: np.ndarray, delta: float) -> np.ndarray:
        """As `at_delta`, but a δ without a tube is left for `run` to refuse, with its reason."""
        moved = self.at_delta(vector, delta)
        return with_delta(vector, delta) if moved is None else moved

    def seen_risk(self, terms: Means) -> np.ndarray:
        """A batch holds few failures. The stand-in also counts near misses, and scatters less."""
        return (terms.failure + terms.failed) / 2

    def gradient(
        self, vectors: np.ndarray, multipliers: np.ndarray, scale: float, iteration: int
    ) -> tuple[np.ndarray, Means]:
        """Of each level's Lagrangian, on this iteration's own trials."""
        terrain, batch = self.terrains[iteration % len(self.terrains)], self.options.batch
        drawn = terrain.draw(Split.DESCENT, iteration * batch, batch)
        elements = [BatchElement(*pair, *drawn) for pair in zip(vectors, multipliers, strict=True)]
        shared = scale, False, self.options.memory
        (_, terms), gradient = self.call(objective.gradients, terrain, elements, *shared)
        return gradient.astype(float), terms

    def evaluate(
        self, vectors: Sequence[np.ndarray], split: Split, trials: int, first: int = 0
    ) -> list[Metrics]:
        """Each vector's exact metrics on the same trials of each terrain, in whole batches."""
        batch, width = self.options.batch, len(self.options.levels)
        count, found = math.ceil(trials / batch), []
        for offset, terrain in enumerate(self.terrains):
            starts = first + batch * (offset * count + np.arange(count))
            batches = [terrain.draw(split, int(start), batch) for start in starts]
            elements = [BatchElement(vector, 0.0, *each) for vector in vectors for each in batches]
            padded = elements + elements[-1:] * (-len(elements) % width)
            terms = [
                self.call(objective.values, terrain, padded[i : i + width], 1.0, True, 1.0)[1]
                for i in range(0, len(elements), width)
            ]
            table = np.concatenate([np.stack(part, -1) for part in terms])[: len(elements)]
            found.append(table.reshape(len(vectors), count, -1).astype(float))
        return [
            over_terrains([_metrics(Means(*table.T), batch) for table in tables])
            for tables in np.stack(found, 1)
        ]

    def call(self, program: Callable, terrain: Terrain, elements: list, *shared: Any) -> Any:
        """`shared` is the loss's scale, whether the walks are exact, and the memory."""
        batch, scalars = at_precision((stack(elements), [np.asarray(value) for value in shared]))
        with jax.default_matmul_precision("highest"):
            return jax.device_get(program(batch, self.loss, terrain.env, *scalars))


def _metrics(terms: Means, batch: int) -> Metrics:
    means = (float(values.mean()) for values in (terms.loss, terms.time, terms.effort))
    failures, trials = round(terms.failed.sum() * batch), len(terms.failed) * batch
    return Metrics(*means, failures=failures, trials=trials, usage=float(terms.usage.max()))


def _half(job: Job, which: int) -> Job:
    source = job.population
    half = len(source.residuals) // 2
    part = slice(which * half, (which + 1) * half)
    pool = {"residuals": source.residuals[part], "residual_scales": source.residual_scales[part]}
    return replace(
        job, population=replace(source, sample_size=min(source.sample_size, half), **pool)
    )


def stack(trees: list[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def at_precision(tree: Any) -> Any:
    """On the device, with every float at the current precision."""
    dtype = jnp.result_type(float)
    return jax.device_put(
        jax.tree.map(lambda x: np.asarray(x, dtype if x.dtype.kind == "f" else x.dtype), tree)
    )
