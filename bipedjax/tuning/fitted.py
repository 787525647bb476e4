"""The tuning problem on a model that is fitted to every step that Digit has walked so far."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from bipedjax.runtime.machine import usable_cores
from bipedjax.runtime.progress import Observer
from bipedjax.tuning import body, descent, objective
from bipedjax.tuning.course import fitted_terrain
from bipedjax.tuning.descent import Descent
from bipedjax.tuning.figures import aim
from bipedjax.tuning.objective import Means
from bipedjax.tuning.problem import Terrain, TuningProblem, Use
from bipedjax.tuning.rounds import Box, Forecast, priced
from bipedjax.tuning.steps import Steps, table_steps
from bipedjax.tuning.track import Purpose, Track, Walked, to_record

SCANNED = 10  # values of δ across its range, at which the model looks for jumps of the risk
PRIOR_FAILURES = 2.0  # that the model counts as having forecast rightly, before any walk


class FittedProblem(TuningProblem):
    """A `Surrogate`. Two compiled programs, the gradient's and the value's, serve every fit."""

    def __init__(
        self,
        problem: TuningProblem,
        track: Track,
        visited: Sequence[np.ndarray],
        centre: np.ndarray,
        level: float,
        observer: Observer,
    ) -> None:
        self.options = replace(problem.options, risk=level, curve=())
        self.loss, self.start, self.bounds = problem.loss, centre, problem.bounds
        self.level, self.aim = level, aim(level, problem.options.report_trials)
        self.whole, self._forecasts = problem, dict[bytes, Forecast]()
        self.observer, batch, title = observer, problem.options.batch, "Walking"
        walks = [
            walked
            for vector in visited
            for terrain in problem.terrains
            for walked in (
                track.prepare(vector, terrain, title)[1],
                track.walk(vector, terrain, Purpose.SEARCH, batch, title),
            )
            if isinstance(walked, Walked)
        ]
        tables = [table_steps(each.job, each.records, to_record(each)) for each in walks]
        fit = body.fit_steps(Steps.join(tables))
        self.terrains = [
            fitted_terrain(terrain, fit, *track.prepare(centre, terrain, title))
            for terrain in problem.terrains
        ]
        sample = track.sample(centre, problem.terrains, Purpose.SEARCH, batch, title)
        self.scale = descent.size_of(sample.figures)
        # Digit does not land where the pendulum does, so the model's failures are scaled to its.
        counts = np.full(2, PRIOR_FAILURES)
        for vector in visited:
            for real, fitted in zip(problem.terrains, self.terrains, strict=True):
                sample = track.sample(vector, [real], Purpose.SEARCH, batch, title)
                expected = batch * float(self._walk(vector, fitted, 0).failure[0])
                if sample.figures.sound and np.isfinite(expected):
                    counts += sample.figures.failures, expected
        self.risk_factor = float(counts[0] / counts[1])

    def seen_risk(self, terms: Means) -> np.ndarray:
        # The stand-in alone: the pendulum's exact failures leave out Digit's faults.
        return np.minimum(self.risk_factor * terms.failure, 1)

    def forecast(self, vector: np.ndarray) -> Forecast:
        """On as many trials as the report has, so that no answer owes its place to a lucky few."""
        if (key := vector.tobytes()) not in self._forecasts:
            self._forecasts[key] = self._forecast(vector)
        return self._forecasts[key]

    def _forecast(self, vector: np.ndarray) -> Forecast:
        firsts, means = range(0, self.options.report_trials, self.options.batch), []
        for terrain in self.terrains:
            terms = _in_threads(partial(self._walk, vector, terrain), firsts)
            means.append([(each.loss[0], self.seen_risk(each)[0]) for each in terms])
        losses, risks = np.moveaxis(np.array(means, float), -1, 0)
        return Forecast(float(losses.mean()), risks.mean(1), float(losses[:, 0].mean()))

    def _walk(self, vector: np.ndarray, terrain: Terrain, first: int) -> Means:
        seed = Purpose.SEARCH.seed(terrain.config)
        lane = terrain.lane(vector, 0, Use.DESCENT, first, self.options.batch, seed)
        return self.call(objective.values, terrain, [lane], self.scale, False, 1.0)[1]

    def along_delta(self) -> list[np.ndarray]:
        own, (low, high) = self.start[0], (side[0] for side in self.whole.bounds)
        others = (log for log in np.linspace(low, high, SCANNED) if abs(log - own) > 0.05)
        moved = (self.whole.at_delta(self.start, float(np.exp(log))) for log in others)
        return sorted([self.start, *(x for x in moved if x is not None)], key=lambda x: x[0])

    def descend(
        self, start: np.ndarray, box: Box, prices: np.ndarray, turn: int
    ) -> tuple[np.ndarray, np.ndarray]:
        self.bounds, steps, vectors = box, self.options.iterations, start[None]
        moments = np.zeros((2, *vectors.shape))
        state = Descent(0, self.scale, vectors, moments, prices[None], [], [])
        with self.observer.stage(f"Round {turn + 1}: descending", steps) as progress:
            while state.iteration <= steps:  # once more, to learn the last iterate's usage
                progress(state.iteration)
                state = descent.step(self, state)
        # The price and the pace circle the optimum, so the last iterate is seldom the best.
        iterates = [
            np.r_[row["vector"][0][:6], (row["vector"][0] if row["usage"][0] < 1 else start)[6:]]
            for row in state.history[:0:-3]
        ]
        found = iterates[priced(self, iterates).argmin()]
        # `run` checks more of a metric than its limits.
        return self.whole.swept(found, float(np.exp(found[0]))), state.prices[0]


def _in_threads(walk: Callable[[int], Means], firsts: range) -> list[Means]:
    """A batch of pendulums keeps only one core busy."""
    double = jnp.result_type(float) == jnp.float64

    def walk_alike(first: int) -> Means:
        with jax.enable_x64(double):  # each thread has its own setting
            return walk(first)

    with ThreadPoolExecutor(usable_cores()) as threads:
        return list(threads.map(walk_alike, firsts))
