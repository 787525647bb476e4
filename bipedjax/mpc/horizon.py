"""The cost and constraints of a plan, in closed form.

A plan is each step's end speed and turn. Every position is linear in the end velocities in world
axes, so the pendulum's instability never enters. All arrays end in the batch axis.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from bipedjax.lipm.gait import Gait, flow
from bipedjax.lipm.steps import sway_speed
from bipedjax.mpc.batching import hold, shift, total
from bipedjax.mpc.problem import CLEARANCE, TOLERANCE, Problem, Weights
from bipedjax.mpc.surface import MapSample, Surface, sample

Controls = Float[Array, "2 horizon batch"]
Rows = Float[Array, "rows horizon batch"]

# The constraints of one step, as rows with a lower and an upper limit.
ROWS = 9
SPEED, TURN, LEAD, TRAIL, RISING, FALLING, UP, DOWN, CLEAR = range(ROWS)
_FREE = 1e6  # a limit that never binds


class Horizon(NamedTuple):
    """Everything about a solve that does not depend on the plan."""

    weights: Weights
    origin: Float[Array, "2 batch"]  # m, the stance foot; other positions are relative to it
    heading: Float[Array, " batch"]  # rad, of the fixed step
    velocity: Float[Array, "2 batch"]  # m/s, (forward, left) at its end
    bearing: Float[Array, " batch"]  # rad, of the waypoint, from `heading`
    sway: Float[Array, "horizon batch"]  # m/s, lateral end velocities
    # The footholds, then the final CoM less the waypoint, are base + Σ lever · end velocity.
    base: Float[Array, "2 horizon+1 batch"]
    lever: Float[Array, "horizon horizon+1 batch"]
    mixing: Float[Array, "2 4 batch"]  # LEAD to FALLING from forward start and end velocities
    height: Float[Array, " batch"]  # m, of the stance foot, less the map's correction
    spread: Float[Array, "horizon batch"]  # half-width per unit of the map's scale
    lower: Rows
    upper: Rows


class Motion(NamedTuple):
    """Where a plan leads."""

    forward: Float[Array, "2 horizon batch"]  # unit vector of each step
    velocity: Float[Array, "2 horizon batch"]  # m/s, at its end
    turning: Float[Array, "2 horizon batch"]  # cosine and sine of its turn
    entry: Float[Array, "2 horizon batch"]  # m/s, (forward, left) at its start
    footholds: Float[Array, "2 horizon batch"]  # m, on the map
    miss: Float[Array, "2 batch"]  # m, final CoM less the waypoint
    heading_error: Float[Array, " batch"]  # rad, final heading less the bearing


class Evaluation(NamedTuple):
    motion: Motion
    ground: MapSample
    cost: Float[Array, " batch"]
    rows: Rows


def make_horizon(gait: Gait, weights: Weights, problem: Problem, extra_rows: int = 0) -> Horizon:
    """The problem as a batch of one, with limits for `extra_rows` of users' constraints."""
    steps, step, omega = len(problem.step_active), problem.step, gait.omega
    cosh, sinh = jnp.cosh(omega * gait.duration), jnp.sinh(omega * gait.duration)
    reach = 1 / (omega * sinh)  # s: start offset = reach · (end − cosh · start velocity)
    travel = (cosh - 1) * reach  # s: the CoM moves by travel · (start + end velocity)

    ahead, left = flow(omega, step.start, gait.duration)
    cos, sin = jnp.cos(step.heading), jnp.sin(step.heading)
    com, velocity = jnp.stack([cos * ahead - sin * left, sin * ahead + cos * left], 1)
    waypoint = problem.waypoint - problem.foot[:2]
    dx, dy = waypoint - com
    there = dx**2 + dy**2 < 1e-12
    bearing = jnp.arctan2(cos * dy - sin * dx, jnp.where(there, 1, cos * dx + sin * dy))

    # Velocity 0 is the fixed step's; point `steps` is the final CoM.
    source, point = np.ogrid[: steps + 1, : steps + 1]
    passed = (source < point).astype(omega.dtype) + ((source <= point) & (source > 0))
    placed = jnp.where(source == point, cosh, 0) - (source == point + 1).astype(omega.dtype)
    lever = travel * passed + jnp.where(point < steps, reach * placed, 0)
    base = com[:, None] + velocity[:, None] * lever[:1]

    lead, trail = reach * jnp.array([cosh, -1]), reach * jnp.array([-1, cosh])
    rising, falling = (-omega * lead).at[0].add(1), (-omega * trail).at[1].add(1)

    given = (np.arange(steps) == 0) & (problem.first_half_width >= 0)
    allowed = gait.max_step_height - jnp.where(given, problem.first_half_width, problem.bound)
    rise = jnp.where(problem.step_active, allowed, _FREE)
    limits = [
        (0.0, jnp.clip(problem.speed_limit, 0, gait.max_speed)),
        (-gait.max_turn, gait.max_turn),
        (gait.min_reach, gait.max_reach),
        (-gait.max_reach, gait.max_reach),
        (jnp.where(problem.energy_active, problem.margins[0], -_FREE), _FREE),
        (jnp.where(problem.energy_active, problem.margins[1], -_FREE), _FREE),
        (-_FREE, rise),
        (-_FREE, rise),
        (jnp.where(problem.clear_active, CLEARANCE, -_FREE), _FREE),
        # A feasible plan may miss a limit by the tolerance, and must not miss theirs.
        *[(jnp.where(problem.clear_active, TOLERANCE, -_FREE), _FREE)] * extra_rows,
    ]
    lower, upper = (
        jnp.stack([jnp.full(steps, limit, omega.dtype) for limit in side])
        for side in zip(*limits, strict=True)
    )
    horizon = Horizon(
        weights=weights,
        origin=problem.foot[:2],
        heading=step.heading,
        velocity=jnp.stack([ahead[1], left[1]]),
        bearing=bearing,
        sway=step.side * sway_speed(gait) * ((-1) ** np.arange(steps)).astype(omega.dtype),
        base=base.at[:, -1].add(-waypoint),
        lever=lever[1:],
        mixing=jnp.stack([lead, trail, rising, falling], 1),
        height=problem.foot[2] - problem.offset,
        spread=jnp.where(given, 0, problem.bound_scale),
        lower=lower,
        upper=upper,
    )
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, omega.dtype)[..., None], horizon)


def move(horizon: Horizon, plan: Controls) -> Motion:
    speeds, turns = plan
    turned = hold(running_total(turns))
    headings = horizon.heading[None] + turned
    cos, sin = hold(jnp.cos(headings)), hold(jnp.sin(headings))
    velocity = jnp.stack([cos * speeds - sin * horizon.sway, sin * speeds + cos * horizon.sway])
    x = hold(previous(speeds, horizon.velocity[:1]))
    y = hold(previous(horizon.sway, horizon.velocity[1:]))
    along, across = hold(jnp.cos(turns)), hold(jnp.sin(turns))
    points = hold(
        horizon.base
        + total(lever[None] * velocity[:, i, None] for i, lever in enumerate(horizon.lever))
    )
    return Motion(
        forward=jnp.stack([cos, sin]),
        velocity=velocity,
        turning=jnp.stack([along, across]),
        entry=jnp.stack([along * x + across * y, along * y - across * x]),
        footholds=horizon.origin[:, None] + points[:, :-1],
        miss=points[:, -1],
        heading_error=turned[-1] - horizon.bearing,
    )


def evaluate(surface: Surface, horizon: Horizon, plan: Controls, order: int = 2) -> Evaluation:
    (speeds, turns), weights = plan, horizon.weights
    motion = move(horizon, plan)
    ground = sample(surface, motion.footholds, order)
    height, scale, clearance = ground.value
    each = (
        weights.slope[None] * total(ground.gradient[:, 0] ** 2)
        + speed_weights(horizon) * speeds**2
        + weights.turn[None] * turns**2
    )
    cost = (
        weights.goal * total(motion.miss**2)
        + weights.heading * motion.heading_error**2
        + total(each)
    )
    start, end = horizon.mixing[:, :, None]
    pendulum = start * motion.entry[:1] + end * plan[:1]
    rise, half_width = height - previous(height, horizon.height[None]), horizon.spread * scale
    rise = hold(rise)
    terrain = jnp.stack([half_width + rise, half_width - rise, clearance])
    return Evaluation(motion, ground, cost, jnp.concatenate([plan, hold(pendulum), terrain]))


def speed_weights(horizon: Horizon) -> Float[Array, "horizon batch"]:
    """The last speed carries the CoM half as far, so it costs half: a cruise is then steady."""
    shares = np.ones((len(horizon.sway), 1), horizon.sway.dtype)
    shares[-1] = 0.5
    return horizon.weights.speed[None] * shares


def previous(values: Array, first: Array) -> Array:
    """Each step's predecessor, with `first` before them all."""
    opening = np.arange(values.shape[-2]).reshape(*[1] * (values.ndim - 2), -1, 1) == 0
    return jnp.where(opening, first, shift(values, 1))


def running_total(values: Float[Array, "horizon batch"]) -> Float[Array, "horizon batch"]:
    later = np.arange(len(values))[:, None]
    return total(jnp.where(later >= i, value[None], 0) for i, value in enumerate(values))
