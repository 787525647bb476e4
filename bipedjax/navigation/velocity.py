"""Velocity commands along the route, for a walker that picks its own footholds.

Like the navigator of footholds, it sees the map and never the true ground.
"""

from dataclasses import fields, replace

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from bipedjax.algebra import length, select, unit
from bipedjax.lipm.gait import in_frame, rotation
from bipedjax.navigation.keep_out import keep_out
from bipedjax.navigation.limits import Limits
from bipedjax.navigation.phases import Phase
from bipedjax.navigation.setup import Setup, Task
from bipedjax.terrain.online import Contacts, no_contacts, touch
from bipedjax.terrain.traversability import map_traversability

_TURN_GAIN = 2.0  # 1/s, yaw rate per heading error
_APPROACH = 1.0  # 1/s, speed per distance to the goal
_REST_FROM, _REST_UNTIL = 0.3, 0.45  # m from the goal
_LEARNING = 0.2  # share of a step's velocity error that the trim takes up
_LEAST_TRIM = 0.1  # m/s; some policies stand still only on a command of exactly zero
_PROGRESS = 0.1  # m
_CLEARANCE = 0.3  # m, the least from the route to a hole or the map's edge


class VelocitySetup(Setup):
    """A `Setup` whose navigator gives velocities. Its MPC and its tube go unused."""

    pace: Float[Array, "3"] = eqx.field(kw_only=True)  # most (forward, sideways, yaw rate)


class Steering(eqx.Module):
    """The navigator's state at the end of a step."""

    position: Float[Array, "2"]  # m, of the CoM
    heading: Float[Array, ""]  # rad
    phase: Int[Array, ""]  # Phase of that step; -1 before the first
    contacts: Contacts
    nearest: Float[Array, ""]  # the least cost-to-go so far
    idle: Int[Array, ""]  # steps since that fell
    trim: Float[Array, "2"]  # m/s in the world, to cancel a drift such as a slope causes


class VelocityCommand(eqx.Module):
    """Where to go for one step."""

    phase: Int[Array, ""]
    direction: Float[Array, ""]  # rad, in the world
    speed: Float[Array, ""]  # m/s; zero to stand
    trim: Float[Array, "2"]  # as in `Steering`
    pace: Float[Array, "3"]  # as in `VelocitySetup`

    def facing(self, heading: Float[Array, ""]) -> Float[Array, "3"]:
        """(forward m/s, left m/s, yaw rate rad/s) for a robot that now has this heading."""
        cos, sin = jnp.cos(self.direction - heading), jnp.sin(self.direction - heading)
        turn = _TURN_GAIN * jnp.arctan2(sin, cos) * (self.speed > 0)
        wanted = self.speed * jnp.stack([jnp.maximum(cos, 0), sin])
        wanted += in_frame(rotation(heading), self.trim)
        return jnp.clip(jnp.append(wanted, turn), -self.pace, self.pace)


def velocity_setup(setup: Setup, limits: Limits) -> VelocitySetup:
    """The same map and method, without what needs a say in the footholds. Not for use in `jit`."""
    off, ground = jnp.array(False), setup.traversability
    if setup.footholds is not None:
        ground = map_traversability(setup.gait, setup.terrain_map)
        ground = keep_out(ground, setup.gait, setup.terrain_map, setup.terms)
    # No MPC keeps these feet from an edge, so the route must.
    ground = replace(ground, clearance=ground.clearance - _CLEARANCE)
    unused = dict.fromkeys(("height", "energy", "torque", "external", "scaled_tube"), off)
    parts = {field.name: getattr(setup, field.name) for field in fields(Setup)}
    parts |= {"method": replace(setup.method, **unused), "traversability": ground}
    parts |= {"footholds": None, "slope_avoidance": None}
    pace = jnp.array([limits.speed, limits.sideways, limits.turn_rate], float)
    return VelocitySetup(**parts, pace=pace)


def start_steering(setup: Setup, soles: Float[Array, "2 3"], heading: Float[Array, ""]) -> Steering:
    """Standing on the (left, right) `soles`."""
    contacts = no_contacts(setup.terrain_map)
    for sole in soles:
        contacts = touch(setup.terrain_map, contacts, sole)
    far = jnp.full_like(heading, jnp.inf)
    position = soles[:, :2].mean(0)
    return Steering(position, heading, jnp.int32(-1), contacts, far, jnp.int32(0), 0 * position)


def steer(setup: VelocitySetup, task: Task, steering: Steering) -> VelocityCommand:
    """Stand for one step, then follow the route, slow down, and rest at the goal."""
    to_goal = task.goal - steering.position
    routed = task.route.direction(steering.position, task.goal)
    way = jnp.where(setup.method.route, routed, unit(to_goal))
    speed = jnp.minimum(_APPROACH * length(to_goal), setup.pace[0])
    near = jnp.where(steering.phase == Phase.REST, _REST_UNTIL, _REST_FROM)
    standing, resting = steering.phase < 0, length(to_goal) < near
    phase = jnp.select(
        [standing, resting, speed < setup.pace[0]],
        [int(p) for p in (Phase.STAND, Phase.REST, Phase.STOP)],
        int(Phase.WALK),
    )
    speed, direction = jnp.where(standing | resting, 0, speed), jnp.arctan2(way[1], way[0])
    trim = steering.trim * (length(steering.trim) > _LEAST_TRIM)
    return VelocityCommand(phase.astype(jnp.int32), direction, speed, trim, setup.pace)


def follow(
    setup: Setup,
    task: Task,
    steering: Steering,
    command: VelocityCommand,
    position: Float[Array, "2"],
    heading: Float[Array, ""],
    foot: Float[Array, "3"],
    landed: Bool[Array, ""],
) -> Steering:
    """Take in where a step has brought the robot, and the `foot` that `landed` in it."""
    remaining = jnp.where(
        setup.method.route, task.route.cost_to_go(position), length(task.goal - position)
    )
    progressed = remaining < steering.nearest - _PROGRESS
    contacts = touch(setup.terrain_map, steering.contacts, foot)
    wanted = command.speed * rotation(command.direction)[:, 0]
    error = wanted - (position - steering.position) / setup.gait.duration
    trim = jnp.clip(steering.trim + _LEARNING * error, -command.pace[0], command.pace[0])
    arriving = (command.phase == Phase.STOP) | (command.phase == Phase.REST)
    return Steering(
        position=position,
        heading=heading,
        phase=command.phase,
        contacts=select(landed, contacts, steering.contacts),
        nearest=jnp.where(progressed, remaining, steering.nearest),
        idle=jnp.where(progressed, 0, steering.idle + 1),
        trim=jnp.where(arriving, trim, 0),
    )
