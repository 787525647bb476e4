"""What is measured of a step, for each kind of command. It reads only the engine's true state."""

from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from bipedjax.algebra import apply, floats, length
from bipedjax.errors import InputError
from bipedjax.lipm.command import Belief, Command, Departure, Measurement, Outcome, VelocityCommand
from bipedjax.lipm.gait import GRAVITY, TICK, Gait, Step, rotation, sample_times
from bipedjax.robots.body import BodyState, Sensed
from bipedjax.robots.rig import Rig
from bipedjax.robots.signals import Action, FootholdCommand, Observation, Stance
from bipedjax.robots.symptoms import Feet
from bipedjax.sim.footfalls import Footfall
from bipedjax.sim.plant import Conditions
from bipedjax.terrain.ground import Ground

# A foot has landed when it takes this share of the weight, and has lifted under this one.
_LOADED, _LIFTED = 0.3, 0.05


class FootholdRig(Rig):
    """It carries the samples of the step under way, from before the planner ran."""

    def begin(self, stance: Stance, conditions: Conditions) -> tuple[BodyState, Feet]:
        shapes = (3,), (3,), (3,), (2, 3), (2, 3), (2,), (), (), ()
        begun = BodyState(*(jnp.zeros((self.settle, *shape)) for shape in shapes), sensed=None)
        return begun, Feet.standing(stance.soles)

    def command(
        self, gait: Gait, issued: Command, seen: Observation, index: Int[Array, ""]
    ) -> FootholdCommand:
        idle = self.idle(gait, issued)
        tick, ticks = index + self.settle, self.ticks(gait) - (0 if idle is None else idle)
        plan = jax.tree.map(
            lambda now, later: jnp.where(tick < ticks, now, later),
            replace(issued, upcoming=None),
            issued.upcoming or _provisional(gait, issued),
        )
        return FootholdCommand(gait, plan, tick % ticks)

    def ticks(self, gait: Gait) -> int:
        if gait.span and abs(TICK / self.period - round(TICK / self.period)) > 1e-6:
            raise InputError(
                f"Timed steps need a controller whose period divides {TICK:g} s, and this one's is "
                f"{self.period:g} s. Leave out gait.step_times."
            )
        return max(super().ticks(gait), round(gait.most_ticks * TICK / self.period))

    def idle(self, gait: Gait, issued: Command) -> Int[Array, ""] | None:
        if issued.step.duration is None:
            return None
        return self.ticks(gait) - jnp.round(issued.step.duration / self.period).astype(jnp.int32)

    def sample(
        self, command: FootholdCommand, truth: BodyState, action: Action
    ) -> tuple[Float[Array, "2"], BodyState]:
        plan = command.plan
        torque = jnp.clip(action.torque, -plan.torque_limit, plan.torque_limit)
        moment = jnp.where(plan.external, -torque * rotation(plan.step.heading)[:, 1], 0)
        return moment, replace(truth, torque=torque, capture_error=action.capture_error)

    def finish(
        self,
        gait: Gait,
        ground: Ground,
        command: Command,
        carried: tuple[BodyState, Feet],
        samples: BodyState,
        poses: Float[Array, "ticks nq"],
    ) -> tuple[tuple[BodyState, Feet], Outcome]:
        end, sensed = self.ticks(gait) - self.settle, samples.sensed
        begun, (feet, symptoms) = carried[0], self.symptoms(carried[1], samples)
        error, idle = samples.capture_error, self.idle(gait, command)
        samples = replace(samples, sensed=None, saturated=None, push=None, capture_error=None)
        step = jax.tree.map(lambda a, b: jnp.concatenate([a, b[: end + 1]]), begun, samples)
        forward, left = rotation(command.step.heading).T
        arm = step.com - step.soles[:, jnp.where(command.step.side > 0, 0, 1)]
        spin = step.momentum + jnp.cross(arm, step.velocity)
        series = (
            apply(arm[:, :2], forward),
            apply(step.velocity[:, :2], forward),
            apply(spin[:, :2], left) / gait.height,
            step.torque,
            apply(arm[:, :2], left),
            -apply(spin[:, :2], forward) / gait.height,
        )
        # At the pendulum's own rate, whatever the controller's.
        if idle is None:
            places = np.round(np.arange(gait.ticks) * TICK / self.period, 6)
        else:
            places = sample_times(gait, command.step) / self.period + 1e-4
            places += idle * (places >= self.settle)
        before, share = places.astype(np.int32), floats(places % 1)
        *ahead, aside, sway = (x[before] + share * (x[before + 1] - x[before]) for x in series)
        foot = jnp.where(command.following.side > 0, 0, 1)
        outcome = Outcome(
            *ahead,
            lateral=jnp.stack([aside, sway], -1),
            foothold=samples.soles[-1, foot],
            slope=_slope(samples.normals[-1, foot]),
            com=samples.com[end, :2],
            speed=length(samples.velocity[end, :2]),
            fell=self.fell(gait, ground, samples),
            symptoms=symptoms,
            departure=None
            if error is None
            else Departure(error[-1], floats(self.period * (self.settle - 1))),
            **self.body.clearances(ground, poses, self.period),
        )
        if sensed:
            sole, normal = (x[foot] for x in self.body.sole_poses(sensed.qpos[-1]))
            belief = _belief(Measurement(sole, _slope(normal)), sensed)
            outcome = replace(outcome, stance=samples.soles[0, 1 - foot], belief=belief)
        return (jax.tree.map(lambda x: x[end:], samples), feet), outcome


class Footing(eqx.Module):
    """Where a walker that picks its own footholds has put them."""

    down: Bool[Array, "2"]
    footholds: Float[Array, "2 3"]  # m, where each foot last landed
    com: Float[Array, "2"]  # m, at the start of the last step
    felt: Bool[Array, "2"]  # `down`, as the sensors have it
    feet: Feet  # in the last periods


class VelocityRig(Rig):
    """A step is one step time of the gait, and its landing is the last that came within it."""

    def begin(self, stance: Stance, conditions: Conditions) -> Footing:
        down = jnp.ones(2, bool)
        return Footing(down, stance.soles, conditions.position, down, Feet.standing(stance.soles))

    def command(
        self, gait: Gait, issued: VelocityCommand, seen: Observation, index: Int[Array, ""]
    ) -> Float[Array, "3"]:
        return issued.facing(self.body.heading(seen.qpos))

    def sample(
        self, command: Any, truth: BodyState, action: Action
    ) -> tuple[Float[Array, "2"], BodyState]:
        return jnp.zeros(2), truth

    def finish(
        self,
        gait: Gait,
        ground: Ground,
        command: VelocityCommand,
        carried: Footing,
        samples: BodyState,
        poses: Float[Array, "ticks nq"],
    ) -> tuple[Footing, Footfall]:
        down, times = self._landings(carried.down, samples.touch)
        footholds = samples.soles[times, jnp.arange(2)]
        footholds = jnp.where(times[:, None] >= 0, footholds, carried.footholds)
        foot, com = jnp.argmax(times), samples.com[-1, :2]
        then = jax.tree.map(lambda x: x[times[foot]], samples)
        state = jnp.stack([then.com - footholds[foot], then.velocity])[:, :2]
        start = apply(rotation(then.heading).T, state).T
        feet, symptoms = self.symptoms(carried.feet, samples)
        outcome = Footfall(
            landed=times[foot] >= 0,
            foothold=footholds[foot],
            other=footholds[1 - foot],
            touchdown=Step(then.heading, floats(1 - 2 * foot), start, jnp.array(False)),
            com=com,
            heading=samples.heading[-1],
            # Over two steps, which cancels the sway of a policy that rests by stepping in place.
            speed=length(com - carried.com) / (2 * gait.duration),
            fell=self.fell(gait, ground, samples),
            body_clearance=self.body.clearances(ground, poses, self.period)["body_clearance"],
            symptoms=symptoms,
        )
        felt = carried.felt
        if sensed := samples.sensed:
            (felt, times), last = self._landings(felt, sensed.touch), sensed.qpos[-1]
            sole = self.body.sole_poses(sensed.qpos[times.max()])[0][times.argmax()]
            measured = Measurement(sole, None, last[:2], self.body.heading(last), times.max() >= 0)
            outcome = replace(outcome, belief=_belief(measured, sensed))
        return Footing(down, footholds, samples.com[0, :2], felt, feet), outcome

    def _landings(self, down: Array, touch: Float[Array, "ticks 2"]) -> tuple[Array, Array]:
        """Which feet are down at the end, and the period in which each last landed, or -1."""

        def watch(down: Array, load: Array) -> tuple[Array, Array]:
            now = load > jnp.where(down, _LIFTED, _LOADED)
            return now, now & ~down

        down, landings = jax.lax.scan(watch, down, touch / (self.body.mass * GRAVITY))
        return down, jnp.where(landings, jnp.arange(len(landings))[:, None], -1).max(0)


def _slope(normal: Float[Array, "3"]) -> Float[Array, "2"]:
    return -normal[:2] / jnp.maximum(normal[2], 0.5)


def _belief(measured: Measurement, sensed: Sensed) -> Belief:
    if sensed.deviations is None:
        return Belief(measured, sensed.error[-1], None)
    last = sensed.deviations[-1]
    return Belief(replace(measured, deviations=last[:3]), sensed.error[-1], last)


def _provisional(gait: Gait, command: Command) -> Command:
    """Until the planner has run again, expect one more step like the last."""
    step = command.following
    mirror = jnp.array([[1], [-1]])
    following = replace(step, side=-step.side, start=step.start * mirror)
    travel = jnp.stack([step.start[0, 1] * gait.duration_of(step), following.side * gait.width])
    travel = apply(rotation(step.heading), travel)
    foothold = command.foothold + jnp.append(travel, jnp.sum(command.slope * travel))
    return eqx.tree_at(
        lambda command: (
            command.step,
            command.following,
            command.foothold,
            command.clearance_height,
        ),
        command,
        (step, following, foothold, foothold[2]),
    )


RIGS = {"footholds": FootholdRig, "velocity": VelocityRig}
