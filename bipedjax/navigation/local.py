"""The local planner's interface: from what the robot has measured to its next command.

A planner sees the map, and never the true ground. The nominal steps follow one from another and are
never reset to the measured state, which would hide the tracking error. Only their place in the
world is anchored, at the stance foot.
"""

import abc
from dataclasses import replace
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from bipedjax.algebra import length, select, unit
from bipedjax.lipm.command import Command, Measurement
from bipedjax.lipm.gait import Gait, Step
from bipedjax.lipm.steps import next_foothold, next_step, step_in_place
from bipedjax.navigation.phases import Fallback, Phase
from bipedjax.navigation.route import FOLLOW
from bipedjax.navigation.setup import Setup, Task
from bipedjax.terrain.map import TerrainMap
from bipedjax.terrain.online import Contacts, Proprioception, no_contacts, no_soles, touch
from bipedjax.terrain.traversability import Traversability, map_traversability

ARRIVED = 0.4  # m from the goal, within which the robot stands rather than try again
PATIENCE = 60  # steps without progress that count as stuck
_PROGRESS = 0.1  # m


class PlannerState(eqx.Module):
    """What every planner carries from step to step, and the loop reads."""

    phase: Int[Array, ""]  # Phase of the latest step
    contacts: Contacts
    nearest: Float[Array, ""]  # the least cost-to-go so far
    idle: Int[Array, ""]  # steps since it last came nearer to the goal

    def reaching(self, setup: Setup, task: Task, point: Float[Array, "2"]) -> Self:
        """With its progress brought up to this place."""
        straight = length(task.goal - point)
        remaining = jnp.where(setup.method.route, task.route.cost_to_go(point), straight)
        progressed = remaining < self.nearest - _PROGRESS
        nearest = jnp.where(progressed, remaining, self.nearest)
        return replace(self, nearest=nearest, idle=jnp.where(progressed, 0, self.idle + 1))


class Navigator(PlannerState):
    """The state of a planner of footsteps, just after a touchdown."""

    step: Step  # under way
    foot: Float[Array, "3"]  # m, the stance foot, as measured
    other: Float[Array, "3"]  # m, where the other foot last stood
    proprioception: Proprioception
    memory: Any  # the planner's own
    uncertainty: Float[Array, ""]  # m, standard deviation of its place on the map, along x or y


class Decision(eqx.Module):
    """The next command, and how it was chosen."""

    command: Any  # a `Command`, or what else the planner `gives`
    phase: Int[Array, ""]  # of the step that it asks for
    # The solver's, or -1 if no solve chose this step.
    status: Int[Array, ""] = eqx.field(default_factory=lambda: jnp.int32(-1))
    fallback: Int[Array, ""] = eqx.field(default_factory=lambda: jnp.int32(Fallback.NONE))
    memory: Any = None  # for the next decision


class LocalPlanner(eqx.Module):
    """Chooses each step along the route. It is written for one robot, and traced by JAX.

    A planner of footsteps needs only `plan`, and `first_memory` if it remembers anything.
    """

    gives: ClassVar[str] = "footholds"  # the kind of command, as a walker's `takes`
    uses_tube: ClassVar[bool] = False  # its plans keep the tube at positive orbital energy
    longest_rest: ClassVar[int] = 6  # steps that the robot may stand short of its goal

    @abc.abstractmethod
    def plan(self, setup: Setup, task: Task, navigator: Any, /) -> Decision:
        """Choose the next foothold, and the step that will begin on it."""

    def first_memory(self, setup: Setup, /) -> Any:
        """Any pytree of arrays. Each `Decision` hands on the next."""

    def init(self, setup: Setup, soles: Float[Array, "2 3"], heading: Float[Array, ""]) -> Any:
        """Standing on the (left, right) `soles`."""
        contacts, proprioception = no_contacts(setup.terrain_map), no_soles(soles.dtype)
        for sole in (soles[1], soles[0]):
            contacts = touch(setup.terrain_map, contacts, sole)
            proprioception = proprioception.add(setup.terrain_map, sole, None)
        return Navigator(
            phase=jnp.int32(Phase.STAND),
            contacts=contacts,
            nearest=jnp.full_like(heading, jnp.inf),
            idle=jnp.int32(0),
            step=step_in_place(setup.gait, heading, -1.0, jnp.array(True)),
            foot=soles[1],
            other=soles[0],
            proprioception=proprioception,
            memory=self.first_memory(setup),
            uncertainty=jnp.zeros_like(heading),
        )

    def update(
        self, setup: Setup, task: Task, navigator: Any, decision: Decision, measured: Measurement, /
    ) -> Any:
        """Begin the following step, on the foot as it was measured."""
        foot, deviations, terrain_map = measured.foot, measured.deviations, setup.terrain_map
        contacts = touch(terrain_map, navigator.contacts, foot)
        return replace(
            navigator.reaching(setup, task, foot[:2]),
            phase=decision.phase,
            contacts=select(navigator.step.standing, navigator.contacts, contacts),
            step=decision.command.following,
            foot=foot,
            other=navigator.foot,
            proprioception=navigator.proprioception.add(terrain_map, foot, measured.slope),
            memory=decision.memory,
            uncertainty=navigator.uncertainty if deviations is None else deviations[:2].max(),
        )

    def capture_margin(self, setup: Setup, task: Task, command: Any) -> Float[Array, ""] | None:
        """m; positive if its foothold has the room that the reported tubes need, where known."""

    def traversability(self, gait: Gait, terrain_map: TerrainMap) -> Traversability:
        """The ground as its routes see it. Called once, outside `jit`."""
        return map_traversability(gait, terrain_map)

    def between(self, setup: Setup, starts: np.ndarray, goals: np.ndarray) -> Setup:
        """The setup, made ready for walks between these (n, 2) ends. Called outside `jit`."""
        return setup

    def standing_room(self, gait: Gait, point: np.ndarray, heading: float) -> np.ndarray:
        """Where near `point` a drawn start or goal is to lie. Called outside `jit`."""
        return point


def start_navigator(
    setup: Setup, soles: Float[Array, "2 3"], heading: Float[Array, ""]
) -> Navigator:
    """Standing on the (left, right) `soles`, each (x, y, z) in m, and facing `heading`, rad."""
    return setup.planner.init(setup, soles, heading)


def decide(setup: Setup, task: Task, navigator: Navigator) -> Decision:
    """Choose the next foothold, and the step that will begin on it."""
    return setup.planner.plan(setup, task, navigator)


def land(
    setup: Setup,
    task: Task,
    navigator: Navigator,
    decision: Decision,
    foot: Float[Array, "3"],
    slope: Float[Array, "2"] | None = None,
) -> Navigator:
    """Begin the following step, on the foot as it was measured, with its sole's gradient."""
    return setup.planner.update(setup, task, navigator, decision, Measurement(foot, slope))


def desired_direction(
    setup: Setup, task: Task, point: Float[Array, "2"], follow: float = FOLLOW
) -> Float[Array, "2"]:
    """The unit vector to where the route is `follow` metres on, or to the goal if it has none."""
    routed = task.route.direction(point, task.goal, follow)
    return jnp.where(setup.method.route, routed, unit(task.goal - point))


def take_step(
    setup: Setup,
    navigator: Navigator,
    speed: ArrayLike,
    turn: ArrayLike,
    phase: ArrayLike,
    memory: Any = None,
) -> Decision:
    """The decision to turn by `turn`, rad, and end the following step at `speed`, m/s.

    In the phase REST both feet stay down. So they do in a walk's first step, which is made a START.
    The foot is aimed by the map and by what the soles have felt.
    """
    gait, step, other = setup.gait, navigator.step, navigator.other
    resting, first = jnp.asarray(phase) == Phase.REST, navigator.phase == Phase.STAND
    following = select(
        resting | first,
        step_in_place(gait, step.heading, -step.side, resting),
        next_step(gait, step, jnp.asarray(speed), jnp.asarray(turn)),
    )
    point = next_foothold(gait, navigator.foot[:2], step, following)
    point = jnp.where(step.standing, other[:2], point)
    swing = jnp.linspace(other[:2], point, 5)[1:]
    heights, slopes = navigator.proprioception.predict(setup.terrain_map, swing)
    foothold = jnp.append(point, jnp.where(step.standing, other[2], heights[-1]))
    highest = jnp.maximum(jnp.max(heights), other[2])
    command = step_command(setup, step, following, foothold, slopes[-1], highest)
    phase = jnp.where(first & ~resting, Phase.START, phase).astype(jnp.int32)
    return Decision(command, phase, memory=memory)


def step_command(
    setup: Setup, step: Step, following: Step, foothold: Array, slope: Array, highest: Array
) -> Command:
    """With the method's torque law."""
    gain = jnp.where(setup.method.torque, setup.metric.gain, 0)
    law = gain, setup.torque_limit, setup.method.external
    return Command(step, following, foothold, slope, highest, *law)
