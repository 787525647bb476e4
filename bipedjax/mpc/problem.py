"""What the footstep planner is asked at one touchdown, and what it answers."""

import enum
from typing import Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from bipedjax.config import MpcConfig
from bipedjax.lipm.gait import Step

LOOKAHEAD = 2.0  # m, from the stance foot to the waypoint
CLEARANCE = 0.12  # m, half a foot's length: the least distance to a hole or the map's edge
TOLERANCE = 1e-3  # m, m/s or rad by which a feasible plan may miss a constraint


class Weights(eqx.Module):
    """Weights of the plan's cost. Each multiplies a sum of squares in SI units."""

    goal: Float[Array, ""]  # from the final CoM to the waypoint
    heading: Float[Array, ""]  # from the final heading to the waypoint's bearing
    slope: Float[Array, ""]  # of the map at each foothold
    speed: Float[Array, ""]  # at the end of each step
    turn: Float[Array, ""]  # of each step

    @classmethod
    def from_config(cls, config: MpcConfig | None = None) -> Self:
        config = config or MpcConfig()
        names = "goal", "heading", "slope", "speed", "turn"
        return cls(*jnp.array([getattr(config, f"{name}_weight") for name in names], float))


class Problem(eqx.Module):
    """One solve. Index 0 of every mask is the step, and the foothold, that follow `step`."""

    step: Step  # under way, and fixed
    foot: Float[Array, "3"]  # m, the stance foot as measured
    waypoint: Float[Array, "2"]  # m
    offset: Float[Array, ""]  # m, added to the map's mean in the first step's height change
    bound: Float[Array, ""]  # m; the half-width at p is bound + bound_scale * map.scale(p)
    bound_scale: Float[Array, ""]
    first_half_width: Float[Array, ""]  # m, replaces that at the first foothold unless negative
    margins: Float[Array, "2"]  # m/s, from `Tube.margins`
    speed_limit: Float[Array, ""] | Float[Array, " horizon"]  # m/s, on each step's end speed
    step_active: Bool[Array, " horizon"]  # limit the height change
    clear_active: Bool[Array, " horizon"]  # keep clear of holes and edges, and keep users' limits
    energy_active: Bool[Array, " horizon"]  # keep the tube at positive orbital energy


def make_problem(
    step: Step,
    foot: ArrayLike,
    waypoint: ArrayLike,
    half_width: ArrayLike,
    margins: ArrayLike | None = None,
    horizon: int = MpcConfig.horizon,
) -> Problem:
    """The paper's problem: from `step`, under way on `foot` (x, y, z), towards `waypoint` (x, y).

    Each planned height change, plus `half_width` (the map's bound C), must be within the gait's
    limit. With a tube's `margins`, the whole tube must also have positive orbital energy. Lengths
    are in the map's metres. The default weights cruise with the waypoint 2 m from the foot.
    """
    zero, always = jnp.zeros(()), jnp.ones(horizon, bool)
    return Problem(
        step=step,
        foot=jnp.asarray(foot, float),
        waypoint=jnp.asarray(waypoint, float),
        offset=zero,
        bound=jnp.asarray(half_width, float),
        bound_scale=zero,
        first_half_width=zero - 1,
        margins=jnp.zeros(2) if margins is None else jnp.asarray(margins, float) + TOLERANCE,
        speed_limit=zero + 1e3,
        step_active=always,
        clear_active=always,
        energy_active=always & (margins is not None),
    )


class Status(enum.IntEnum):
    """How a solve ended. Only the first two may be walked."""

    SOLVED = 0
    FEASIBLE = 1  # within every constraint, but not yet at a minimum
    INFEASIBLE = 2  # no plan within the constraints was found
    NON_FINITE = 3  # the problem holds a NaN or an infinity


class Residuals(eqx.Module):
    """How far a plan is from a solution."""

    violation: Float[Array, ""]  # m, m/s or rad, of the worst constraint
    step: Float[Array, ""]  # m/s or rad, the largest change that one more iteration would make


class Warm(eqx.Module):
    """Where the solver starts."""

    plan: Float[Array, "2 horizon"]  # end speeds in m/s, and turns in rad
    multipliers: Float[Array, "rows horizon"]  # positive at an upper limit, negative at a lower


class Solution(eqx.Module):
    """The steps after the fixed one."""

    speeds: Float[Array, " horizon"]  # m/s, forward, at the end of each
    turns: Float[Array, " horizon"]  # rad, at the start of each
    footholds: Float[Array, "horizon 2"]  # m
    cost: Float[Array, ""]
    status: Int[Array, ""]  # a `Status`
    residuals: Residuals
    warm: Warm  # shifted by one step, for the next solve

    @property
    def feasible(self) -> Bool[Array, ""]:
        return self.status <= Status.FEASIBLE.value
