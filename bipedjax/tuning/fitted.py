"""The tuning problem on the pendulum with Digit's surrogate, fitted to all its walks so far."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from bipedjax.algebra import apply, floats
from bipedjax.lipm.command import Command, Outcome
from bipedjax.lipm.gait import Gait, rotation
from bipedjax.lipm.steps import least_walking_speed, step_length, top_speed
from bipedjax.mpc.problem import LOOKAHEAD
from bipedjax.navigation.setup import ScaleFactors, Setup
from bipedjax.runtime.machine import usable_cores
from bipedjax.runtime.progress import Observer
from bipedjax.sim.pendulum import PendulumPlant, PendulumState
from bipedjax.sim.plant import Conditions
from bipedjax.sim.records import Record
from bipedjax.study.calibration import HURRY, needed_sizes
from bipedjax.terrain.ground import Ground
from bipedjax.tube.tube import Tube, make_tube
from bipedjax.tuning import descent, objective, surrogate
from bipedjax.tuning.descent import Descent
from bipedjax.tuning.evaluator import Evaluator, Purpose, Walked, to_record
from bipedjax.tuning.metrics import aim
from bipedjax.tuning.objective import Environment, Means
from bipedjax.tuning.problem import Split, Terrain, TuningProblem, at_precision
from bipedjax.tuning.rounds import Box, Forecast, forecast_costs
from bipedjax.tuning.tunables import Tunables

DELTAS = np.geomspace(0.002, 0.9, 24)  # at which the pilot's sizes are tabled
# Digit's larger errors grow with this power of its pace, and have about this (position, velocity).
PACE_POWER, USUAL_ERROR = 1.2, np.array([0.4, 1.0])
SCANNED = 10  # values of δ across its range, at which the model looks for jumps of the risk
PRIOR_FAILURES = 2.0  # that the model counts as having forecast rightly, before any walk


class SoledPendulum(PendulumPlant):
    """It lands where Digit does, and feels the slope there, so that it swerves as Digit does."""

    shortfall: Float[Array, ""]  # share of each step's planned advance that is lost

    def step(
        self,
        gait: Gait,
        ground: Ground,
        conditions: Conditions,
        state: PendulumState,
        command: Command,
    ) -> tuple[PendulumState, Outcome]:
        state, outcome = PendulumPlant.step(self, gait, ground, conditions, state, command)
        step, heading = command.step, command.following.heading
        lost = jnp.where(step.standing, 0, self.shortfall * surrogate.advance(gait, step.start[0]))
        com, point = (x[:2] - lost * rotation(step.heading)[:, 0] for x in (state.com, state.foot))
        height, tilt, _ = surrogate.lay_sole(gait, ground, point, heading)
        foot, slope = jnp.append(point, height), apply(rotation(heading), tilt)
        outcome = replace(outcome, com=com, foothold=foot, slope=jax.lax.stop_gradient(slope))
        return replace(state, com=com, foot=foot), outcome


class FittedEnvironment(Environment):
    """The pilot trials of one config stand for those of the others."""

    fit: surrogate.Fit
    # The planner's tube at touchdown, over `_error_size`; and its intervals' multiplier.
    sizes: Float[Array, "2 deltas"]

    def plant(self) -> PendulumPlant:
        mean, slips = self.setup.terrain_map.mean, self.setup.planner.feels_slips
        return SoledPendulum(mean, self.fit["lost"]) if slips else PendulumPlant(mean)

    def calibrate(self, setup: Setup) -> Setup:
        grid = np.log(DELTAS).astype(self.sizes.dtype)
        tube, interval = (jnp.interp(jnp.log(setup.delta), grid, row) for row in self.sizes)
        scale = tube * _error_size(self.fit, setup) / _unscaled_tube(setup).start
        # As in `run`, a tube that needs too much speed is not planned for.
        scale = jnp.where((scale > 1) & (scale * _speed_usage(setup) > 1), 1, scale)
        scales = ScaleFactors(scale, interval)
        return replace(setup, planning=scales, reported=scales)

    def certify(
        self, tunables: Tunables, exact: Bool[Array, ""] | bool
    ) -> tuple[Setup, Float[Array, " limits"]]:
        """The limits are `run`'s exact ones, and hold at the user's δ too, or δ would rise only to
        make room for the metric."""
        setup, _ = Environment.certify(self, tunables, exact)
        least = replace(tunables, delta=jnp.minimum(tunables.delta, self.setup.delta))
        strict, usage = Environment.certify(self, least, True)
        # The pilot walks in the unscaled tube. If that needs more speed, it stalls or is refused.
        return setup, jnp.append(usage, jnp.where(setup.method.energy, _speed_usage(strict), 0))

    def predict(self, setup: Setup, records: Record) -> tuple[Record, Array]:
        features = surrogate.step_features(setup, self.ground, records)
        expected, hazard = surrogate.predict(self.fit, features, surrogate.relative_gain(setup))
        roots = jnp.sqrt(expected[..., 0]), expected[..., 1], expected[..., 2]
        torque, error, momentum = (jnp.where(records.active, x, 0) for x in roots)
        records = replace(records, torque_rms=torque, error=error, error_momentum=momentum)
        return records, jnp.sum(hazard, 1, where=records.active)


def fitted_terrain(terrain: Terrain, fit: surrogate.Fit, job: Any, pilot: Walked | None) -> Terrain:
    """The terrain with a `FittedEnvironment`, which draws the trials of this job."""
    with jax.enable_x64(False):
        sizes = np.array([_needed_at(float(delta), job, pilot) for delta in DELTAS]).T
        setup = jax.device_put(job.setup)
        sizes[0] *= float(_unscaled_tube(setup).start / _error_size(at_precision(fit), setup))
    fitted, env = terrain.with_population(job.population), terrain.env
    own: Any = at_precision((fit, sizes))
    setup = replace(env.setup, planner=at_precision(job.setup.planner))
    fitted.env = FittedEnvironment(setup, env.ground, env.gain_limit, env.steps, *own)
    return fitted


def _needed_at(delta: float, job: Any, pilot: Walked | None) -> tuple[float, float]:
    """The tube's scale and the intervals' multiplier, or an uncalibrated planner's."""
    # With the default count of calibration trials, which suffices for every δ.
    config = replace(job.config, delta=delta, calibrate=replace(job.config.calibrate, trials=None))
    found = needed_sizes(replace(job, config=config), pilot.records) if pilot else {}
    return found.get("tube", 1.0), found.get("interval", -1.0)


def cruising_speed(setup: Setup) -> Float[Array, ""]:
    """At touchdown, m/s, of the steady walk that the MPC's weights choose on level ground."""
    goal, stride = setup.weights.goal, step_length(setup.gait, jnp.ones(()))
    cost = setup.weights.speed + goal * stride**2 * (setup.horizon + 0.5)
    return jnp.minimum(goal * stride * LOOKAHEAD / cost, top_speed(setup.gait))


@jax.jit
def _error_size(fit: surrogate.Fit, setup: Setup) -> Float[Array, ""]:
    """In proportion to the tube that this config's pilot trials will need."""
    least = jnp.where(setup.method.energy, _speed_usage(setup) * HURRY * top_speed(setup.gait), 0)
    size = jnp.sqrt(setup.metric.squared_length(floats(USUAL_ERROR)))
    size *= surrogate.error_ratio(fit, surrogate.relative_gain(setup))
    return size * jnp.maximum(cruising_speed(setup), least) ** PACE_POWER


def _speed_usage(setup: Setup) -> Float[Array, ""]:
    """The speed that the unscaled tube needs, over the most that a tube may ask for."""
    speed = least_walking_speed(setup.gait, _unscaled_tube(setup).margins(setup.gait.omega))
    return jnp.where(setup.planner.uses_tube, speed / HURRY / top_speed(setup.gait), 0)


@jax.jit
def _unscaled_tube(setup: Setup) -> Tube:
    threshold = setup.bound(jnp.abs(setup.terrain_map.residuals))
    return make_tube(setup.gait, setup.metric, setup.torque_limit, threshold)


class FittedProblem(TuningProblem):
    """A `Surrogate`. Two compiled programs, the gradient's and the value's, serve every fit."""

    def __init__(
        self,
        problem: TuningProblem,
        evaluator: Evaluator,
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
                evaluator.prepare(vector, terrain, title)[1],
                evaluator.walk(vector, terrain, Purpose.SEARCH, batch, title),
            )
            if isinstance(walked, Walked)
        ]
        tables = [surrogate.table_steps(each.job, each.records, to_record(each)) for each in walks]
        fit = surrogate.fit_steps(surrogate.Steps.join(tables))
        self.terrains = [
            fitted_terrain(terrain, fit, *evaluator.prepare(centre, terrain, title))
            for terrain in problem.terrains
        ]
        sample = evaluator.sample(centre, problem.terrains, Purpose.SEARCH, batch, title)
        self.scale = descent.size_of(sample.metrics)
        # Digit does not land where the pendulum does, so the model's failures are scaled to its.
        counts = np.full(2, PRIOR_FAILURES)
        for vector in visited:
            for real, fitted in zip(problem.terrains, self.terrains, strict=True):
                sample = evaluator.sample(vector, [real], Purpose.SEARCH, batch, title)
                expected = batch * float(self._walk(vector, fitted, 0).failure[0])
                if sample.metrics.sound and np.isfinite(expected):
                    counts += sample.metrics.failures, expected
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
        drawn = terrain.draw(Split.DESCENT, first, self.options.batch, seed)
        element = objective.BatchElement(vector, 0.0, *drawn)
        return self.call(objective.values, terrain, [element], self.scale, False, 1.0)[1]

    def along_delta(self) -> list[np.ndarray]:
        own, (low, high) = self.start[0], (side[0] for side in self.whole.bounds)
        others = (log for log in np.linspace(low, high, SCANNED) if abs(log - own) > 0.05)
        moved = (self.whole.at_delta(self.start, float(np.exp(log))) for log in others)
        return sorted([self.start, *(x for x in moved if x is not None)], key=lambda x: x[0])

    def descend(
        self, start: np.ndarray, box: Box, multipliers: np.ndarray, turn: int
    ) -> tuple[np.ndarray, np.ndarray]:
        self.bounds, steps = box, self.options.iterations
        state = Descent.at(start[None], multipliers[None], self.scale, [])
        with self.observer.stage(f"Round {turn + 1}: descending", steps) as progress:
            while state.iteration <= steps:  # once more, to learn the last iterate's usage
                progress(state.iteration)
                state = descent.step(self, state)
        # The multiplier and the pace circle the optimum, so the last iterate is seldom the best.
        iterates = [
            np.r_[row["vector"][0][:6], (row["vector"][0] if row["usage"][0] < 1 else start)[6:]]
            for row in state.history[:0:-3]
        ]
        found = iterates[forecast_costs(self, iterates).argmin()]
        # `run` checks more of a metric than its limits.
        return self.whole.swept(found, float(np.exp(found[0]))), state.multipliers[0]


def _in_threads(walk: Callable[[int], Means], firsts: range) -> list[Means]:
    """A batch of pendulums keeps only one core busy."""
    double = jnp.result_type(float) == jnp.float64

    def walk_alike(first: int) -> Means:
        with jax.enable_x64(double):  # each thread has its own setting
            return walk(first)

    with ThreadPoolExecutor(usable_cores()) as threads:
        return list(threads.map(walk_alike, firsts))
