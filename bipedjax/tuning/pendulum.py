"""The pendulum's problem, as programs that can be differentiated in reverse mode."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from enum import IntEnum
from typing import Any

import jax
import numpy as np

from bipedjax.engines import ENGINES
from bipedjax.errors import InputError
from bipedjax.navigation.assembly import make_setup
from bipedjax.navigation.limits import keep_out
from bipedjax.navigation.refusal import why_no_step
from bipedjax.navigation.setup import make_task
from bipedjax.sim.trials import Trial
from bipedjax.study.batch import Job, make_job, trial_ground
from bipedjax.study.draws import Stream, draw_trials
from bipedjax.study.plants import adapt_setup
from bipedjax.terrain.conformal import require_enough
from bipedjax.terrain.ground import Ground
from bipedjax.tuning import objective
from bipedjax.tuning.metrics import Metrics, over_terrains
from bipedjax.tuning.objective import BatchElement, Environment, Means, at_precision
from bipedjax.tuning.problem import Terrain, TuningProblem
from bipedjax.tuning.tunables import bounds


class Split(IntEnum):
    """The first index of each set of trials."""

    DESCENT = 0
    VALIDATION = 10**8
    REPORT = 2 * 10**8


def has_gradient(problem: TuningProblem) -> bool:
    """Whether a derivative of its walks is useful. A search among footholds has none."""
    maps = [terrain.scene.terrain_map for terrain in problem.terrains]
    discrete = any(each.resolves_a_foot or each.added for each in maps)
    return not (discrete or ENGINES[problem.config.sim].has_body)


class PendulumTerrain:
    """One terrain's env and trials."""

    def __init__(self, terrain: Terrain) -> None:
        config, scene, terms = terrain.config, terrain.scene, terrain.terms
        with jax.enable_x64(False):
            setup = adapt_setup(config, make_setup(config, scene.terrain_map))
            if reason := why_no_step(setup, make_task(setup, scene.terrain_map.extent / 2)):
                raise InputError(reason)
            job = replace(make_job(config, scene, setup), stream=Stream.TUNING)
        self.sampled = not isinstance(job.ground, Ground)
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

    def draw(self, split: Split, first: int, count: int) -> tuple[Trial, Ground | None]:
        """Trials of one split, and their own grounds if those are drawn from the survey."""
        job = self._jobs[split == Split.REPORT]
        indices = range(split + first, split + first + count)
        grounds = _stack([trial_ground(job, index) for index in indices]) if self.sampled else None
        return draw_trials(job.population, job.seed, job.stream, indices), grounds


class PendulumProblem:
    """Every call walks one batch for each risk level, so that two programs serve them all."""

    def __init__(self, problem: TuningProblem) -> None:
        self.terrains = [PendulumTerrain(terrain) for terrain in problem.terrains]
        self.options, self.loss, self.start = problem.options, problem.loss, problem.start
        points = min(each.calibration_points for each in self.terrains)
        self.bounds = bounds(self.start, points, self.options.fixed)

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

    def evaluate(self, vectors: Sequence[np.ndarray], split: Split, trials: int) -> list[Metrics]:
        """Each vector's exact metrics on the same trials of each terrain, in whole batches."""
        batch, width = self.options.batch, len(self.options.levels)
        count, found = math.ceil(trials / batch), []
        for offset, terrain in enumerate(self.terrains):
            starts = batch * (offset * count + np.arange(count))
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

    def call(
        self, program: Callable, terrain: PendulumTerrain, elements: list, *shared: Any
    ) -> Any:
        """`shared` is the loss's scale, whether the walks are exact, and the memory."""
        batch, scalars = at_precision((_stack(elements), [np.asarray(value) for value in shared]))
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


def _stack(trees: list[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)
