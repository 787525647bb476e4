"""The pendulum with Digit's stride, effort, error and faults, as fitted to Digit's own walks."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from bipedjax.algebra import apply, floats
from bipedjax.lipm.command import Command, Outcome
from bipedjax.lipm.gait import Gait, rotation
from bipedjax.mpc.problem import LOOKAHEAD
from bipedjax.navigation.manoeuvres import least_walking_speed, step_length, top_speed
from bipedjax.navigation.setup import Scales, Setup
from bipedjax.sim.pendulum import PendulumPlant, PendulumState
from bipedjax.sim.plant import Conditions
from bipedjax.sim.records import Record
from bipedjax.study.calibration import HURRY, needed_sizes
from bipedjax.terrain.ground import Ground
from bipedjax.tube.tube import Tube, make_tube
from bipedjax.tuning import body
from bipedjax.tuning.problem import Terrain, at_precision
from bipedjax.tuning.steps import advance, lay_sole, relative_gain, situations
from bipedjax.tuning.track import Walked
from bipedjax.tuning.tunables import Tunables
from bipedjax.tuning.walks import Course

DELTAS = np.geomspace(0.002, 0.9, 24)  # at which the pilot's sizes are tabled
# Digit's larger errors grow with this power of its pace, and have about this (position, velocity).
PACE_POWER, USUAL_ERROR = 1.2, np.array([0.4, 1.0])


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
        lost = jnp.where(step.standing, 0, self.shortfall * advance(gait, step.start[0]))
        com, point = (x[:2] - lost * rotation(step.heading)[:, 0] for x in (state.com, state.foot))
        height, tilt, _ = lay_sole(gait, ground, point, heading)
        foot, slope = jnp.append(point, height), apply(rotation(heading), tilt)
        outcome = replace(outcome, com=com, foothold=foot, slope=jax.lax.stop_gradient(slope))
        return replace(state, com=com, foot=foot), outcome


class FittedCourse(Course):
    """The pilot trials of one config stand for those of the others."""

    fit: body.Fit
    # The planner's tube at touchdown, over `_error_size`; and its intervals' multiplier.
    sizes: Float[Array, "2 deltas"]

    def plant(self) -> PendulumPlant:
        mean, slips = self.setup.terrain_map.mean, self.setup.planner.feels_slips
        return SoledPendulum(mean, self.fit["lost"]) if slips else PendulumPlant(mean)

    def calibrate(self, setup: Setup) -> Setup:
        grid = np.log(DELTAS).astype(self.sizes.dtype)
        tube, interval = (jnp.interp(jnp.log(setup.delta), grid, row) for row in self.sizes)
        scale = tube * _error_size(self.fit, setup) / _unscaled_tube(setup).start
        # As in `run`, a tube that would need haste is not planned for.
        scales = Scales(jnp.where((scale > 1) & (scale * _haste(setup) > 1), 1, scale), interval)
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
        return setup, jnp.append(usage, jnp.where(setup.method.energy, _haste(strict), 0))

    def embody(self, setup: Setup, records: Record) -> tuple[Record, Array]:
        situation = situations(setup, self.ground, records)
        expected, hazard = body.predict(self.fit, situation, relative_gain(setup))
        roots = jnp.sqrt(expected[..., 0]), expected[..., 1], expected[..., 2]
        torque, error, momentum = (jnp.where(records.active, x, 0) for x in roots)
        records = replace(records, torque_rms=torque, error=error, error_momentum=momentum)
        return records, jnp.sum(hazard, 1, where=records.active)


def fitted_terrain(terrain: Terrain, fit: body.Fit, job: Any, pilot: Walked | None) -> Terrain:
    """The terrain with a `FittedCourse`, which draws the trials of this job."""
    with jax.enable_x64(False):
        sizes = np.array([_needed_at(float(delta), job, pilot) for delta in DELTAS]).T
        setup = jax.device_put(job.setup)
        sizes[0] *= float(_unscaled_tube(setup).start / _error_size(at_precision(fit), setup))
    fitted, course = terrain.with_population(job.population), terrain.course
    own: Any = at_precision((fit, sizes))
    setup = replace(course.setup, planner=at_precision(job.setup.planner))
    fitted.course = FittedCourse(setup, course.ground, course.gain_limit, course.steps, *own)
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
def _error_size(fit: body.Fit, setup: Setup) -> Float[Array, ""]:
    """In proportion to the tube that this config's pilot trials will need."""
    least = jnp.where(setup.method.energy, _haste(setup) * HURRY * top_speed(setup.gait), 0)
    size = jnp.sqrt(setup.metric.squared_length(floats(USUAL_ERROR)))
    size *= body.error_ratio(fit, relative_gain(setup))
    return size * jnp.maximum(cruising_speed(setup), least) ** PACE_POWER


def _haste(setup: Setup) -> Float[Array, ""]:
    """The speed that the unscaled tube needs, over the most that a tube may ask for."""
    speed = least_walking_speed(setup.gait, _unscaled_tube(setup).margins(setup.gait.omega))
    return jnp.where(setup.planner.uses_tube, speed / HURRY / top_speed(setup.gait), 0)


@jax.jit
def _unscaled_tube(setup: Setup) -> Tube:
    threshold = setup.bound(jnp.abs(setup.terrain_map.residuals))
    return make_tube(setup.gait, setup.metric, setup.torque_limit, threshold)
