"""The test rig around a controller: it sets the robot down, feeds the controller, and measures.

A rig sees the true ground and the true state. A controller sees only what its rig hands over.

For footholds, the planner runs `SETTLE` after the clock changes feet, when even a late foot has
found the ground. So one call of a plant covers the rest of one step and the start of the next.
"""

import abc
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from bipedjax.algebra import apply
from bipedjax.errors import InputError
from bipedjax.lipm.command import Command
from bipedjax.lipm.gait import Gait, Step, rotation
from bipedjax.robots.signals import Action, FootholdCommand, Observation, Readout, Stance
from bipedjax.sim.plant import Conditions
from bipedjax.terrain.ground import Ground

SETTLE = 0.08  # s
FALLEN_HEIGHT = 0.6  # of the nominal CoM height, above the ground
FALLEN_TILT = 0.7  # cosine of the torso's tilt


class Rig(eqx.Module):
    """Each method is written for one robot. `truth`, samples and the ledger are a rig's own."""

    period: float = eqx.field(static=True)  # s, of the controller

    @abc.abstractmethod
    def place(self, gait: Gait, ground: Ground, conditions: Conditions) -> tuple[Stance, Any]:
        """The robot at rest on the ground, and the ledger that lasts from step to step."""

    @abc.abstractmethod
    def sense(
        self, readout: Readout, noise: Float[Array, "3"], time: Float[Array, ""]
    ) -> tuple[Observation, Any]:
        """What the controller is shown, with `noise` on the base's velocity, and the truth."""

    def order(self, gait: Gait, command: Any, truth: Any, index: Int[Array, ""]) -> Any:
        """The controller's command, `index` periods after the navigator issued `command`."""
        tick, ticks = index + self.settle, self.ticks(gait)
        plan = jax.tree.map(
            lambda now, later: jnp.where(tick < ticks, now, later),
            replace(command, upcoming=None),
            command.upcoming or _provisional(gait, command),
        )
        return FootholdCommand(gait, plan, tick % ticks)

    @abc.abstractmethod
    def sample(
        self, order: Any, truth: Any, noise: Float[Array, "3"], action: Action
    ) -> tuple[Float[Array, "2"], Any]:
        """The moment of the paper's flywheel, N m about world x and y, and what to record."""

    @abc.abstractmethod
    def finish(
        self,
        gait: Gait,
        ground: Ground,
        conditions: Conditions,
        command: Any,
        ledger: Any,
        samples: Any,
        poses: Float[Array, "ticks nq"],
    ) -> tuple[Any, Any]:
        """Turn one call's samples into the outcome of the step that ended in it."""

    @property
    def settle(self) -> int:
        return max(round(SETTLE / self.period), 1)

    def ticks(self, gait: Gait) -> int:
        """Control periods in a step."""
        ticks = round(gait.duration / self.period)
        if abs(ticks * self.period - gait.duration) > 1e-6 or ticks <= self.settle:
            raise InputError(
                f"A step of {gait.duration:g} s must be several whole periods of the controller, "
                f"which are {self.period:g} s. Change gait.step_time."
            )
        return ticks


def _provisional(gait: Gait, command: Command) -> Command:
    """Until the planner has run again, expect one more step like the last."""
    step = command.following
    mirror = jnp.array([[1], [-1]])
    following = Step(step.heading, -step.side, step.start * mirror, step.standing)
    travel = jnp.stack([step.start[0, 1] * gait.duration, following.side * gait.width])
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
