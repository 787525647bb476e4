"""The solver's derivative, by the implicit function theorem. It stores no iterations.

At the optimum the Lagrangian L has no gradient by the plan. So a change of the problem moves the
plan by −H⁻¹ ∂∇L, and the cost by ∂L. Both are formed as explicit matrices, batch axis last, which
serves forward and reverse mode alike and is several times quicker than differentiating twice.
Only a problem with users' terms, or one whose map changes, is differentiated twice.
"""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from bipedjax.autodiff import if_differentiated
from bipedjax.errors import InputError
from bipedjax.mpc import derivatives, gradient, newton
from bipedjax.mpc.batching import batch_size, eliminate, hold, over_batch, shift, total
from bipedjax.mpc.derivatives import Curvature, Directions, Jacobians
from bipedjax.mpc.horizon import LEAD, UP, Controls, Evaluation, Horizon, Rows, evaluate
from bipedjax.mpc.iterate import FEASIBLE, Iterate, cost_scale, minimise
from bipedjax.mpc.objective import Shared, objective
from bipedjax.mpc.problem import Weights
from bipedjax.mpc.surface import Surface

_LEAST_PIVOT = 1e-4  # per unit of `cost_scale`; bounds the derivative where the minimum is flat
SOLVERS = {"newton": newton, "gradient": gradient}


@eqx.filter_custom_jvp
def optimum(
    horizon: Horizon,
    shared: Shared,
    start: tuple[Controls, Rows],
    *,
    solver: str,
    iterations: int | None,
) -> Iterate:
    """One problem's answer. Its plan and cost are differentiable by `horizon` and by `shared`."""
    search = functools.partial(minimise, SOLVERS[solver], iterations)
    return over_batch(search)(shared, (horizon, *start))


@optimum.def_jvp
def _(primals: tuple, tangents: tuple, **options: Any) -> tuple[Iterate, Iterate]:
    horizon, shared, _ = primals
    found = if_differentiated(optimum(*primals, **options), _refuse_second_derivative)
    still = jax.tree.map(jnp.zeros_like, found)
    if shared.terms or jax.tree.leaves(tangents[1]):
        plan, cost = _by_autodiff((horizon, shared), tangents[:2], found)
        return found, still._replace(plan=plan, cost=cost)
    side, change = jnp.sign(found.multipliers), tangents[0]
    # A row has one active limit at most, so `upper` stands for both.
    limits = [
        jnp.where(side == sign, limit, 0)
        for sign, limit in ((-1, change.lower), (1, change.upper))
        if limit is not None
    ]
    change = change._replace(lower=None, upper=total(limits) if limits else None)
    moving = [leaf is not None for leaf in jax.tree.leaves(change, lambda leaf: leaf is None)]
    if not any(moving):
        return found, still

    by_inputs = over_batch(functools.partial(_jacobian, moving=moving))
    jacobian = by_inputs(shared.surface, (horizon, found))
    flat = jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(change)])
    result = jnp.matmul(flat, jacobian[..., 0], precision="highest")
    return found, still._replace(plan=result[:-1].reshape(found.plan.shape), cost=result[-1:])


def _refuse_second_derivative() -> None:
    # It would need the multipliers' derivative, which the first does not.
    raise InputError("The MPC has no second derivatives. Take finite differences of its gradient.")


def _by_autodiff(
    inputs: tuple[Horizon, Shared], changes: tuple, found: Iterate
) -> tuple[Controls, Float[Array, " batch"]]:
    """The changes of the plan and the cost, for these `changes` of the inputs."""
    plan, scale = found.plan, cost_scale(inputs[0])
    springs, multipliers = _active_set(found, found.multipliers, scale)

    def gaps(plan: Controls, horizon: Horizon, shared: Shared) -> tuple[Array, Rows]:
        cost, rows = objective(shared, horizon, plan)
        return cost, rows - jnp.where(found.multipliers > 0, horizon.upper, horizon.lower)

    settled = gaps(plan, *inputs)[1]

    def lagrangian(plan: Controls, *inputs: Any) -> Float[Array, ""]:
        cost, gap = gaps(plan, *inputs)
        return cost[0] + jnp.sum(multipliers * gap + springs * (gap - settled) ** 2 / 2)

    at_optimum = functools.partial(jax.value_and_grad(lagrangian), plan)
    _, (cost, force) = eqx.filter_jvp(at_optimum, inputs, changes)
    if force is None:
        return jnp.zeros_like(plan), jnp.zeros_like(found.cost)
    hessian = jax.hessian(lagrangian)(plan, *inputs).reshape(plan.size, plan.size, 1)
    unit = np.eye(plan.size, dtype=plan.dtype)[..., None]
    inverse = eliminate(jnp.concatenate([hessian, unit]), _LEAST_PIVOT * scale)
    return -jnp.sum(inverse * force.reshape(-1, 1, 1), 0).reshape(plan.shape), cost[None]


def _active_set(found: Iterate, multipliers: Rows, scale: Array) -> tuple[Rows, Rows]:
    """Springs that hold the active constraints, as stiff as the precision allows, and forces."""
    stiff = scale[None, None] * float(jnp.finfo(multipliers.dtype).eps) ** -0.5
    # The multipliers of a failed solve mean nothing, and would swamp the curvature.
    forces = jnp.where(found.violation[None, None] <= FEASIBLE, multipliers, 0)
    return hold(jnp.where(multipliers != 0, stiff, 0)), hold(forces)


def _jacobian(
    surface: Surface, batch: tuple[Horizon, Iterate], moving: list[bool]
) -> Float[Array, "inputs n+1 batch"]:
    """Of the speeds, the turns and the cost, by each number in the horizon's `moving` arrays."""
    horizon, found = batch
    steps, width, scale = found.plan.shape[1], batch_size(batch), cost_scale(horizon)
    plan, multipliers = (jnp.broadcast_to(rows, (*rows.shape[:2], width)) for rows in found[:2])
    springs, multipliers = _active_set(found, multipliers, scale)
    at = evaluate(surface, horizon, plan, order=3)
    jacobians = derivatives.jacobians_at(horizon, at)
    curvature = derivatives.exact_curvature(horizon, at, jacobians, multipliers)
    model = horizon, at, jacobians, curvature, multipliers, springs
    hessian = derivatives.local_model(*model, 0 * scale)[:-1]

    # The Hessian is by headings, and a force on a turn acts on the two headings that it joins.
    unit = -np.eye(2 * steps + 1, 2 * steps, dtype=plan.dtype)[..., None]
    unit[:, steps:] -= shift(unit[:, steps:], -1)
    system = jnp.concatenate([hessian, jnp.broadcast_to(unit, (*unit.shape[:2], width))])
    speed, heading = jnp.split(eliminate(system, _LEAST_PIVOT * scale), 2, 1)
    mixed = _mixed(*model, speed, heading)
    chosen = [leaf for leaf, used in zip(jax.tree.leaves(mixed), moving, strict=True) if used]
    return jnp.concatenate([hold(leaf).reshape(-1, *leaf.shape[-2:]) for leaf in chosen])


def _mixed(
    horizon: Horizon,
    at: Evaluation,
    jacobians: Jacobians,
    curvature: Curvature,
    multipliers: Rows,
    springs: Rows,
    speed: Directions,
    heading: Directions,
) -> Horizon:
    """How ∇L · (speed, heading), and in the last column L itself, depend on each input.

    Every array has its input's shape, with the columns just before the batch axis.
    """
    motion, weights = at.motion, horizon.weights
    last = np.eye(len(speed), dtype=speed.dtype)[:, -1:, None]
    velocity, feet, com = derivatives.push_points(horizon, jacobians, speed, heading)
    changes = derivatives.push(jacobians, speed, heading, feet)
    turn = hold(changes[1])
    entry = jacobians.carried * shift(speed, 1) + jacobians.mixed * turn

    # The forces that answer each column. The last column holds those that act at the optimum.
    rows = [
        hold(k[None] * change + last * force[None])
        for k, change, force in zip(springs, changes, multipliers, strict=True)
    ]
    on_feet = derivatives.pull_ground(jacobians, rows[UP:])[1] + last[None] * jacobians.on_feet
    on_feet = hold(on_feet + curvature.bend[:2] * feet[:1] + curvature.bend[1:] * feet[1:])
    on_com = 2 * weights.goal[None, None, None] * com + last[None] * jacobians.on_com
    on_points = jnp.concatenate([on_feet, on_com], 2)
    on_velocity = derivatives.pull_points(horizon, on_feet, on_com)
    on_entry, _ = derivatives.pull_pendulum(jacobians, rows[LEAD:UP])

    def each(columns: Array) -> Array:
        return jnp.swapaxes(columns, -2, -3)

    def summed(columns: Array) -> Array:
        return total(jnp.unstack(columns, axis=-2))

    def square(value: Array, change: Array) -> Array:
        return value * (2 * change + last * value)

    def cross(a: Array, b: Array) -> Array:
        return a[0] * b[1] - a[1] * b[0]

    (cos, sin), (speeds, turns) = motion.turning[:, None], at.rows[:2, None]
    by_previous = (
        on_entry * cos - on_entry[-1:] * sin * turn,
        hold(on_entry * sin + on_entry[-1:] * cos * turn),
    )
    by_sway = cross(jacobians.forward, on_velocity) + shift(by_previous[1], -1)
    by_sway -= total(on_velocity[:, -1:] * jacobians.forward) * heading
    by_lever = each(on_points)[:, None] * each(motion.velocity[:, None])[:, :, None]
    by_lever += each(on_points[:, -1:])[:, None] * each(velocity)[:, :, None]
    pendulum, half_width = jnp.stack(rows[LEAD:UP]), rows[UP] + rows[UP + 1]
    by_mixing = [
        summed(pendulum * value[None] + pendulum[:, -1:] * change[None])
        for value, change in ((motion.entry[:1], entry), (speeds, speed))
    ]
    height, scale, _ = jnp.unstack(at.ground.gradient[:, :, None], axis=1)
    xx, xy, yy = (layers[:1] for layers in at.ground.second)
    steeper = xx * feet[0] + xy * feet[1], xy * feet[0] + yy * feet[1]
    heading_error, final = motion.heading_error[None, None], heading[:, -1:]
    by_speed, by_limit = square(speeds, speed), -each(jnp.stack(rows))
    return Horizon(
        weights=Weights(
            goal=summed(total(map(square, motion.miss[:, None, None], com))),
            heading=summed(square(heading_error, final)),
            slope=summed(total(map(square, height, steeper))),
            speed=summed(by_speed) - by_speed[:, -1] / 2,
            turn=summed(square(turns, turn)),
        ),
        origin=summed(on_feet),
        heading=summed(
            total(on_velocity * jacobians.around) + cross(velocity, on_velocity[:, -1:])
        ),
        velocity=jnp.stack(by_previous)[:, :, 0],
        bearing=-2 * weights.heading[None] * summed(final + last * heading_error),
        sway=each(by_sway),
        base=each(on_points),
        lever=total(by_lever),
        mixing=jnp.stack(by_mixing),
        height=(rows[UP + 1] - rows[UP])[:, 0],
        spread=each(half_width * at.ground.value[1:2] + half_width[-1:] * total(scale * feet)),
        lower=by_limit,
        upper=by_limit,
    )
