"""Velocity commands along the route, for a walker that picks its own footholds."""

from dataclasses import replace
from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Float

from bipedjax.algebra import length, select
from bipedjax.lipm.command import Measurement, VelocityCommand
from bipedjax.lipm.gait import Gait, rotation
from bipedjax.navigation.limits import Limits, keep_out
from bipedjax.navigation.local import Decision, LocalPlanner, PlannerState, desired_direction
from bipedjax.navigation.phases import Phase
from bipedjax.navigation.setup import Setup, Task
from bipedjax.terrain.map import TerrainMap
from bipedjax.terrain.online import no_contacts, touch
from bipedjax.terrain.traversability import Traversability

_APPROACH = 1.0  # 1/s, speed per distance to the goal
_REST_FROM, _REST_UNTIL = 0.3, 0.45  # m from the goal
_LEARNING = 0.2  # share of a step's velocity error that the trim takes up
_LEAST_TRIM = 0.1  # m/s; some policies stand still only on a command of exactly zero
_CLEARANCE = 0.3  # m, the least from the route to a hole or the map's edge


class Steering(PlannerState):
    """The state at the end of a step. Before the first, its phase is -1."""

    position: Float[Array, "2"]  # m, of the CoM
    heading: Float[Array, ""]  # rad
    trim: Float[Array, "2"]  # as in `VelocityCommand`


class VelocityPlanner(LocalPlanner):
    """Stands for one step, then follows the route, slows down, and rests at the goal."""

    pace: Float[Array, "3"]  # the most (forward, sideways, yaw rate)

    gives: ClassVar[str] = "velocity"
    longest_rest: ClassVar[int] = 2**30  # it may drift off the goal, and come back

    def init(self, setup: Setup, soles: Float[Array, "2 3"], heading: Float[Array, ""]) -> Steering:
        contacts = no_contacts(setup.terrain_map)
        for sole in soles:
            contacts = touch(setup.terrain_map, contacts, sole)
        far, position = jnp.full_like(heading, jnp.inf), soles[:, :2].mean(0)
        return Steering(jnp.int32(-1), contacts, far, jnp.int32(0), position, heading, 0 * position)

    def plan(self, setup: Setup, task: Task, steering: Steering) -> Decision:
        distance = length(task.goal - steering.position)
        x, y = desired_direction(setup, task, steering.position)
        speed = jnp.minimum(_APPROACH * distance, self.pace[0])
        near = jnp.where(steering.phase == Phase.REST, _REST_UNTIL, _REST_FROM)
        standing, resting = steering.phase < 0, distance < near
        phase = jnp.select(
            [standing, resting, speed < self.pace[0]],
            [int(p) for p in (Phase.STAND, Phase.REST, Phase.STOP)],
            int(Phase.WALK),
        )
        speed = jnp.where(standing | resting, 0, speed)
        trim = steering.trim * (length(steering.trim) > _LEAST_TRIM)
        command = VelocityCommand(jnp.arctan2(y, x), speed, trim, self.pace)
        return Decision(command, phase.astype(jnp.int32))

    def update(
        self, setup: Setup, task: Task, steering: Steering, decision: Decision, seen: Measurement
    ) -> Steering:
        command, phase = decision.command, decision.phase
        contacts = touch(setup.terrain_map, steering.contacts, seen.foot)
        wanted = command.speed * rotation(command.direction)[:, 0]
        error = wanted - (seen.com - steering.position) / setup.gait.duration
        trim = jnp.clip(steering.trim + _LEARNING * error, -self.pace[0], self.pace[0])
        return replace(
            steering.reaching(setup, task, seen.com),
            phase=phase,
            contacts=select(seen.landed, contacts, steering.contacts),
            position=seen.com,
            heading=seen.heading,
            trim=jnp.where((phase == Phase.STOP) | (phase == Phase.REST), trim, 0),
        )

    def traversability(self, gait: Gait, terrain_map: TerrainMap) -> Traversability:
        """No MPC keeps these feet from an edge, so the route must."""
        ground = super().traversability(gait, terrain_map)
        return replace(ground, clearance=ground.clearance - _CLEARANCE)


def velocity_setup(setup: Setup, limits: Limits) -> Setup:
    """The same map and method, without what needs a say in the footholds. Not for use in `jit`."""
    planner = VelocityPlanner(jnp.array([limits.speed, limits.sideways, limits.turn_rate], float))
    gait, terrain_map, off = setup.gait, setup.terrain_map, jnp.array(False)
    ground = keep_out(planner.traversability(gait, terrain_map), gait, terrain_map, setup.terms)
    unused = dict.fromkeys(("height", "energy", "torque", "external", "scaled_tube"), off)
    method = replace(setup.method, **unused)
    return replace(setup, planner=planner, method=method, traversability=ground)
