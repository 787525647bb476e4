"""Scaled projected gradient on the augmented Lagrangian, for a fixed number of iterations."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from bipedjax.planning.direction import descend
from bipedjax.planning.horizon import Horizon, Plan, Rows, evaluate
from bipedjax.planning.lanes import count, over_lanes, total
from bipedjax.planning.problem import TOLERANCE
from bipedjax.planning.surface import Surface

P = dict(rho=1e3, radius=0.3, cap=30.0, shrink=0.5, grow=1.5, damp=1e-4)


class Iterate(NamedTuple):
    plan: Plan
    multipliers: Rows
    cost: Float[Array, " lanes"]
    violation: Float[Array, " lanes"]
    step: Float[Array, " lanes"]


def cost_scale(horizon: Horizon) -> Float[Array, " lanes"]:
    return total(jax.tree.leaves(horizon.weights)) + 1e-9


def iterate(
    surface: Surface, horizon: Horizon, plan: Plan, multipliers: Rows, iterations: int
) -> Iterate:
    run = over_lanes(functools.partial(_iterate, iterations=iterations))
    return run(surface, (horizon, plan, multipliers))


def _iterate(surface: Surface, lanes: tuple[Horizon, Plan, Rows], iterations: int) -> Iterate:
    horizon, width = lanes[0], count(lanes)
    plan, multipliers = (jnp.broadcast_to(a, (*a.shape[:2], width)) for a in lanes[1:])
    lower, upper = horizon.lower, horizon.upper
    scale = cost_scale(horizon)
    penalty, cap = P["rho"] * scale[None, None], P["cap"] * scale[None, None]

    def body(_, carry):
        plan, multipliers, radius, before, best = carry
        at = evaluate(surface, horizon, plan)
        outside = at.rows - jnp.clip(at.rows, lower, upper)
        side = jnp.where(multipliers != 0, multipliers, outside)
        excess = at.rows - jnp.where(side > 0, upper, lower)
        stiffness = jnp.where(side != 0, penalty, 0)
        forces = multipliers + stiffness * excess
        step, change = descend(horizon, plan, at, multipliers, forces, stiffness, P["damp"] * scale)
        length = jnp.max(jnp.abs(step), (0, 1))
        violation = jnp.max(jnp.abs(outside), (0, 1))
        now = Iterate(plan, multipliers, at.cost, violation, length)
        keep = best.violation < jnp.where(violation <= TOLERANCE, 0, violation)
        best = jax.tree.map(lambda old, new: jnp.where(keep, old, new), best, now)

        reverse = jnp.sum(step * before, (0, 1)) < -0.5 * jnp.sum(before**2, (0, 1))
        radius = jnp.minimum(radius * jnp.where(reverse, P["shrink"], P["grow"]), P["radius"])
        share = jnp.minimum(1, radius / (length + 1e-12))[None, None]
        moved = plan + share * step
        updated = jnp.clip(forces + stiffness * change, -cap, cap)
        updated = jnp.where(updated * jnp.sign(side) > 0, updated, 0)
        projected = jnp.clip(moved, lower[:2], upper[:2])
        hit = 1e-12 * jnp.sign(moved - projected)
        updated = updated.at[:2].set(jnp.where(updated[:2] == 0, hit, updated[:2]))
        return projected, updated, radius, projected - plan, best

    plan = jnp.clip(plan, lower[:2], upper[:2])
    unknown = jnp.full(width, jnp.inf, plan.dtype)
    best = Iterate(plan, multipliers, unknown, unknown, unknown)
    carry = plan, multipliers, jnp.full(width, P["radius"], plan.dtype), jnp.zeros_like(plan), best
    return jax.lax.fori_loop(0, iterations, body, carry)[-1]
