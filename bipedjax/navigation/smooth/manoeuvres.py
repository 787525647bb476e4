"""The steps that the MPC does not choose: braking, turning on the spot, and the fallback."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from bipedjax.algebra import length
from bipedjax.lipm.gait import Gait, Step, rotation
from bipedjax.lipm.steps import next_foothold, next_step, step_in_place, step_length
from bipedjax.mpc.terms import Terms, describe_step, slack
from bipedjax.terrain.map import TerrainMap

SPEED_CHANGE = 0.25  # m/s, the most in one step when starting or stopping
SHORT_STEP_SPEED = 0.25  # m/s, a step of about 9 cm
_CLEARANCE = 0.15  # m, that a short step keeps from holes and edges
_SOLE = 0.2  # m, the length over which the ground under one foot must be within the limit too
_STOPPING_STEPS = 2  # from a short step, until the feet are side by side
_TURNS = (-1.0, 0.0, 1.0)  # shares of the largest turn
_RISE_PER_TURN = 0.02  # m over the height limit that is worth a whole turn away to avoid


class FallbackStep(eqx.Module):
    """The best of a few headings, for a step at a given speed."""

    turn: Float[Array, ""]  # rad
    allowed: Bool[Array, ""]  # the map's own heights permit it and a stop after it


def fallback_step(
    gait: Gait,
    terrain_map: TerrainMap,
    terms: Terms,
    step: Step,
    feet: Float[Array, "2 2"],
    half_width: Float[Array, ""],
    speed: Float[Array, ""],
    wish: Float[Array, ""],
) -> FallbackStep:
    """The turn nearest to `wish` among those that violate least. `feet` is (stance, swing)."""
    wish = jnp.clip(wish, -gait.max_turn, gait.max_turn)
    turns = jnp.append(jnp.array(_TURNS) * gait.max_turn, wish)
    # The choice among the turns is discrete, so only the turns themselves have a derivative.
    judged = gait, terrain_map, step, feet, speed
    gait, terrain_map, step, feet, speed = jax.lax.stop_gradient(judged)
    here = terrain_map.mean(feet[0])
    # A foot that is already too near an edge may still step away from it.
    least_clearance = jnp.minimum(_CLEARANCE, terrain_map.clearance(feet[1]))

    def spare(step: Step, point: Array, previous: Array, turn: Array) -> Array:
        footstep = describe_step(gait, terrain_map, previous, step, point, turn)
        return jax.lax.stop_gradient(slack(terms, footstep))

    # Likewise for users' constraints, which must not keep the robot from standing where it is.
    standing = step_in_place(gait, step.heading, -step.side)
    least_spare = jnp.minimum(spare(standing, feet[1], jnp.append(feet[0], here), 0 * here), 0)

    def advance(carry: tuple, _: None) -> tuple[tuple, tuple[Array, Array]]:
        step, foot, height, speed, turn = carry
        following = next_step(gait, step, speed, turn)
        point = next_foothold(gait, foot, step, following)
        landing, slope = terrain_map.mean.value_and_gradient(point)
        # Steps short enough would climb any wall that the map has smoothed into a ramp.
        over = jnp.maximum(jnp.abs(landing - height), _SOLE * length(slope)) - gait.max_step_height
        short = least_clearance - terrain_map.clearance(point)
        broken = least_spare - spare(following, point, jnp.append(foot, height), turn)
        short = jnp.maximum(short, jnp.max(broken, initial=-jnp.inf))
        return (following, point, landing, braked(speed), jnp.zeros_like(turn)), (over, short)

    def judge(turn: Float[Array, ""]) -> tuple[Array, Array]:
        # Braking takes a longer step than a short one, so a step counts with the stop after it.
        first = step, feet[0], here, speed, turn
        over, short = jax.lax.scan(advance, first, length=1 + _STOPPING_STEPS)[1]
        worst = jnp.max(jnp.maximum(over, short))
        return jnp.maximum(jnp.maximum(over[0] + half_width, worst), 0), worst <= 0

    violation, allowed = jax.vmap(judge)(jax.lax.stop_gradient(turns))
    cost = violation / _RISE_PER_TURN + jnp.abs(turns - wish) / gait.max_turn
    best = jnp.argmin(jnp.where(allowed, cost, cost + 1e3))
    return FallbackStep(turns[best], allowed[best])


def braking_steps(speed: Float[Array, ""]) -> Float[Array, ""]:
    # The slack keeps a speed just over a multiple from costing one more step.
    return jnp.maximum(jnp.ceil(speed / SPEED_CHANGE - 0.2), 1)


def braked(speed: Float[Array, ""]) -> Float[Array, ""]:
    """The speed after the first of a few equal decrements to zero."""
    return speed * (1 - 1 / braking_steps(speed))


def must_brake(
    gait: Gait, heading: Float[Array, ""], speed: Float[Array, ""], to_goal: Float[Array, "2"]
) -> Bool[Array, ""]:
    """Whether braking now stops at the goal, and braking a step later would not do better."""
    forward, pace = rotation(heading)[:, 0], step_length(gait, speed)
    miss = to_goal - forward * braking_steps(speed) * pace / 2
    due = jnp.sum(miss * forward) < pace / 2 + 0.03
    return (due & (length(miss) < 0.35)) | (length(miss) < 0.15)
