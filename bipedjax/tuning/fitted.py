"""The pendulum with Digit's effort, error and faults on it, as fitted to Digit's own walks."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from bipedjax.lipm.command import Outcome
from bipedjax.lipm.gait import Gait
from bipedjax.navigation.manoeuvres import least_walking_speed, top_speed
from bipedjax.navigation.setup import Scales, Setup
from bipedjax.runtime.machine import usable_cores
from bipedjax.runtime.progress import Observer
from bipedjax.sim.pendulum import PendulumPlant, PendulumState
from bipedjax.sim.records import Ending, Record
from bipedjax.study.batch import trial_ground
from bipedjax.study.calibration import HURRY, planning_sizes
from bipedjax.study.statistics import violations
from bipedjax.terrain.ground import Ground
from bipedjax.tube.tube import Tube, make_tube
from bipedjax.tuning import body, descent, objective
from bipedjax.tuning.descent import Descent
from bipedjax.tuning.figures import aim
from bipedjax.tuning.objective import Means
from bipedjax.tuning.problem import Terrain, TuningProblem, Use, at_precision, stack
from bipedjax.tuning.rounds import Box, Forecast, priced
from bipedjax.tuning.steps import HALF_SOLE, Steps, relative_gain, situations
from bipedjax.tuning.track import Purpose, Track, Walked, to_record
from bipedjax.tuning.tunables import Tunables
from bipedjax.tuning.walks import Course

DELTAS = np.geomspace(0.002, 0.9, 24)  # at which the pilot's sizes are tabled
SCANNED = 10  # values of δ across its range, at which the model looks for jumps of the risk
PRIOR_FAILURES = 2.0  # that the model counts as having forecast rightly, before any walk
_OF_THE_BODY = ("shin_strikes", "leg_collisions")


class SoledPendulum(PendulumPlant):
    """It feels the slope under each foot, so that its navigator swerves where Digit's does."""

    def step(self, gait: Gait, ground: Ground, *rest: Any) -> tuple[PendulumState, Outcome]:  # pyright: ignore[reportIncompatibleMethodOverride]
        state, outcome = PendulumPlant.step(self, gait, ground, *rest)
        centre = jax.lax.stop_gradient(outcome.foothold[None, :2])
        sides = HALF_SOLE * jnp.eye(2, dtype=centre.dtype)
        ahead, behind = (jax.vmap(ground.height)(centre + sign * sides) for sign in (1, -1))
        return state, replace(outcome, slope=(ahead - behind) / (2 * HALF_SOLE))


class FittedCourse(Course):
    """Near one config, whose pilot trials stand for those of its neighbours."""

    fit: body.Fit
    sizes: Float[Array, "2 deltas"]  # the planner's tube at touchdown, m/s, and its multiplier
    gain: Float[Array, "2"]  # that config's `relative_gain`

    def plant(self) -> PendulumPlant:
        kind = PendulumPlant if self.setup.slope_avoidance is None else SoledPendulum
        return kind(self.setup.terrain_map.mean)

    def calibrate(self, setup: Setup) -> Setup:
        grid = np.log(DELTAS).astype(self.sizes.dtype)
        tube, interval = (jnp.interp(jnp.log(setup.delta), grid, row) for row in self.sizes)
        tube *= body.error_ratio(self.fit, relative_gain(setup) - self.gain)
        scales = Scales(tube / _unscaled_tube(setup).start, interval)
        return replace(setup, planning=scales, reported=scales)

    def certify(
        self, tunables: Tunables, exact: Bool[Array, ""] | bool
    ) -> tuple[Setup, Float[Array, " limits"]]:
        """The limits are `run`'s exact ones, and hold at the user's δ too, or δ would rise only to
        make room for the metric."""
        setup, _ = Course.certify(self, tunables, exact)
        least = replace(tunables, delta=jnp.minimum(tunables.delta, self.setup.delta))
        strict, usage = Course.certify(self, least, True)
        # The pilot walks in the unscaled tube. If that needs haste, it stalls or is refused.
        speed = least_walking_speed(setup.gait, _unscaled_tube(strict).margins(setup.gait.omega))
        binds = setup.method.energy & (setup.footholds is None)
        return setup, jnp.append(usage, jnp.where(binds, speed / HURRY / top_speed(setup.gait), 0))

    def embody(self, setup: Setup, records: Record) -> tuple[Record, Array]:
        situation = situations(setup, self.ground, records)
        expected, hazard = body.predict(self.fit, situation, relative_gain(setup))
        roots = jnp.sqrt(expected[..., 0]), expected[..., 1], expected[..., 2]
        torque, error, momentum = (jnp.where(records.active, x, 0) for x in roots)
        records = replace(records, torque_rms=torque, error=error, error_momentum=momentum)
        return records, jnp.sum(hazard, 1, where=records.active)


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
        fit = body.fit_steps(Steps.join([table_steps(walked) for walked in walks]))
        self.terrains = [
            _fitted(terrain, fit, track.prepare(centre, terrain, title))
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
        """The objective on the trials that the rounds walk, and the risks on more."""
        if (key := vector.tobytes()) not in self._forecasts:
            self._forecasts[key] = self._forecast(vector)
        return self._forecasts[key]

    def _forecast(self, vector: np.ndarray) -> Forecast:
        firsts, means = range(0, self.options.report_trials, self.options.batch), []
        for terrain in self.terrains:
            terms = _in_threads(partial(self._walk, vector, terrain), firsts)
            means.append((terms[0].loss[0], np.mean([self.seen_risk(each) for each in terms])))
        losses, risks = np.array(means, float).T
        return Forecast(float(losses.mean()), risks)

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
        level, forecasts = self.options.risk, list(map(self.forecast, iterates))
        aimed = aim(level, self.options.report_trials)
        found = iterates[priced(forecasts, level, aimed).argmin()]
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


def table_steps(walked: Walked) -> Steps:
    job, arrays, records = walked.job, walked.records, to_record(walked)
    with jax.enable_x64(False):
        grounds = stack([trial_ground(job, int(index)) for index in arrays["index"]])
        situation = np.asarray(situations(job.setup, grounds, records))
        gain = np.asarray(relative_gain(job.setup))
    fault, unsafe = np.array(records.fell), violations(arrays)
    for name in set(_OF_THE_BODY) & set(unsafe):
        fault[:, : unsafe[name].shape[1]] |= unsafe[name]
    lost = np.flatnonzero(np.isin(arrays["ending"], (Ending.STUCK, Ending.LEFT_MAP)))
    fault[lost, arrays["steps"][lost] - 1] = True
    fault &= np.cumsum(fault, 1) == 1  # a route fails only once
    measured = np.stack([records.torque_rms**2, records.error, records.error_momentum], -1)
    # The error of a fall is the fall's, and says nothing of a walk.
    measured = np.minimum(measured, 50 * np.array(body.USUAL))
    kept = np.asarray(records.active)
    return Steps(situation[kept], np.tile(gain, (kept.sum(), 1)), measured[kept], fault[kept])


def _fitted(terrain: Terrain, fit: body.Fit, prepared: tuple[Any, Walked | None]) -> Terrain:
    job, pilot = prepared
    sizes = np.tile([[1.0], [-1.0]], len(DELTAS))  # those of an uncalibrated planner
    with jax.enable_x64(False):
        for column, delta in zip(sizes.T, DELTAS if pilot else (), strict=False):
            assert pilot is not None
            # With the default count of calibration trials, which suffices for every δ.
            counts = replace(job.config.calibrate, trials=None)
            config = replace(job.config, delta=float(delta), calibrate=counts)
            found = planning_sizes(replace(job, config=config), pilot.records)
            column[:] = found.get("tube", 1), found.get("interval", -1)
        sizes[0] *= float(_unscaled_tube(jax.device_put(job.setup)).start)
        gain = np.asarray(relative_gain(job.setup))
    fitted, course = terrain.with_population(job.population), terrain.course
    own: Any = at_precision((fit, sizes, gain))
    setup = replace(course.setup, slope_avoidance=at_precision(job.setup.slope_avoidance))
    fitted.course = FittedCourse(setup, course.ground, course.gain_limit, course.steps, *own)
    return fitted


@jax.jit
def _unscaled_tube(setup: Setup) -> Tube:
    threshold = setup.bound(jnp.abs(setup.terrain_map.residuals))
    return make_tube(setup.gait, setup.metric, setup.torque_limit, threshold)
