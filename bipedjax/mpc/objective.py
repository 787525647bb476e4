"""The whole problem, users' terms included, as a function that JAX can differentiate."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from bipedjax.mpc.batching import shift
from bipedjax.mpc.horizon import (
    ROWS,
    Controls,
    Evaluation,
    Horizon,
    Rows,
    evaluate,
    previous,
    running_total,
)
from bipedjax.mpc.surface import Surface
from bipedjax.mpc.terms import Footstep, Terms, slack, total_cost

Square = Float[Array, "n n batch"]
_SIGN_STEPS = 12  # resolve the sign of eigenvalues down to a hundredth of the largest


class Shared(NamedTuple):
    """What all problems of a batch have in common."""

    surface: Surface
    terms: Terms


class Expansion(NamedTuple):
    """Users' terms around a plan. Derivatives are by speeds and headings, n in all."""

    cost: Float[Array, " batch"]
    rows: Rows
    gradient: Float[Array, "n batch"]  # of the cost
    jacobian: Float[Array, "n rows horizon batch"]
    hessian: Square  # of their part of the Lagrangian, made convex


def objective(shared: Shared, horizon: Horizon, plan: Controls) -> tuple[Array, Rows]:
    """Each problem's cost, and the rows of its constraints: the built-in ones, then users'."""
    at = evaluate(shared.surface, horizon, plan)
    if not shared.terms:
        return at.cost, at.rows
    cost, rows = _terms_at(shared.terms, horizon, at)
    return at.cost + cost, jnp.concatenate([at.rows, rows])


def expand_terms(shared: Shared, horizon: Horizon, plan: Controls, multipliers: Rows) -> Expansion:
    def lagrangian(change: Float[Array, "n batch"]) -> tuple[Array, tuple[Array, Rows]]:
        speed, heading = jnp.split(change, 2)
        moved = plan + jnp.stack([speed, heading - shift(heading, 1)])
        cost, rows = _terms_at(shared.terms, horizon, evaluate(shared.surface, horizon, moved))
        return cost.sum() + jnp.sum(multipliers[ROWS:] * rows), (cost, rows)

    # Problems are independent, so one direction applied to all gives each its own derivative.
    size, width = 2 * plan.shape[1], plan.shape[2]
    units = jnp.broadcast_to(np.eye(size, dtype=plan.dtype)[..., None], (size, size, width))
    derivative = functools.partial(jax.jvp, jax.grad(lagrangian, has_aux=True), (0 * units[0],))
    (_, (cost, rows)), (hessian, (gradient, jacobian)) = jax.vmap(
        lambda unit: derivative((unit,)), out_axes=(None, 0)
    )(units)
    return Expansion(cost, rows, gradient, jacobian, _convex_part(hessian))


def terms_model(terms: Expansion, forces: Rows, stiffness: Rows) -> Float[Array, "n+1 n batch"]:
    """What the terms add to `local_model`, given their own rows' forces and stiffness."""
    jacobian = terms.jacobian
    springs = jnp.sum(jacobian[:, None] * (stiffness[None] * jacobian)[None], (2, 3))
    gradient = terms.gradient + jnp.sum(jacobian * forces[None], (1, 2))
    return jnp.concatenate([terms.hessian + springs, gradient[None]])


def _terms_at(terms: Terms, horizon: Horizon, at: Evaluation) -> tuple[Array, Rows]:
    motion, (speeds, turns), height = at.motion, at.rows[:2], at.ground.value[:1]
    sway = jnp.broadcast_to(horizon.sway, speeds.shape)
    start, end = horizon.mixing[:, 1, None, None]  # give the CoM's offset at the end, on each axis
    ahead, left = start * motion.entry + end * jnp.stack([speeds, sway])
    cos, sin = motion.forward
    footholds = jnp.concatenate([motion.footholds, height])
    stance = [jnp.broadcast_to(x, speeds.shape[1:]) for x in (*horizon.origin, horizon.height)]
    footsteps = Footstep(
        foothold=footholds,
        previous=previous(footholds, jnp.stack(stance)[:, None]),
        slope=at.ground.gradient[:, 0],
        com=motion.footholds + jnp.stack([cos * ahead - sin * left, sin * ahead + cos * left]),
        speed=speeds,
        turn=turns,
        heading=horizon.heading[None] + running_total(turns),
        side=-jnp.sign(sway),
    )

    def each(footstep: Footstep) -> tuple[Array, Array]:
        return total_cost(terms, footstep), slack(terms, footstep)

    costs, rows = jax.vmap(jax.vmap(each, -1, -1), -1, -1)(footsteps)
    return costs.sum(0), rows


def _convex_part(matrix: Square) -> Square:
    """Without its negative eigenvalues, by Newton and Schulz's iteration for the matrix sign.

    That takes products only. Batched eigenvalue routines can deadlock XLA's thread pool.
    """

    def times(a: Square, b: Square) -> Square:
        return jnp.sum(a[:, :, None] * b[None], 1)

    sign = matrix / jnp.sqrt(jnp.sum(matrix**2, (0, 1), keepdims=True) + 1e-18)
    sign = jax.lax.fori_loop(0, _SIGN_STEPS, lambda _, s: 1.5 * s - times(s, times(s, s)) / 2, sign)
    positive = (np.eye(len(matrix), dtype=matrix.dtype)[..., None] + sign) / 2
    return times(positive, times(matrix, positive))
