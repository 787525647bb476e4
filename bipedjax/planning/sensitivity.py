"""The solver's derivative, by the implicit function theorem. It stores no iterations."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from bipedjax.planning.direction import eliminate
from bipedjax.planning.horizon import Horizon, Plan, Rows, evaluate
from bipedjax.planning.iteration import FEASIBLE, Iterate, cost_scale, iterate
from bipedjax.planning.surface import Surface

Data = tuple[Surface, Horizon]


@eqx.filter_custom_jvp
def optimum(data: Data, start: tuple[Plan, Rows], *, iterations: int) -> Iterate:
    """`iterate` on one lane, whose plan and cost are differentiable with respect to `data`."""
    return iterate(*data, *start, iterations)


@optimum.def_jvp
def _(primals: tuple, tangents: tuple, *, iterations: int) -> tuple[Iterate, Iterate]:
    data, start = primals
    found = optimum(data, start, iterations=iterations)
    moving = jax.tree.map(lambda tangent: tangent is not None, tangents[0], is_leaf=_is_none)
    varied, fixed = eqx.partition(data, moving)

    # Active constraints are held by springs, as stiff as the precision allows.
    scale = cost_scale(data[1])
    spring = scale * jnp.finfo(scale.dtype).eps ** -0.5
    side = jnp.sign(found.multipliers)
    # The multipliers of a failed solve mean nothing, and would swamp the curvature.
    multipliers = jnp.where(found.violation[None, None] <= FEASIBLE, found.multipliers, 0)

    def lagrangian(plan: Plan, varied: Data) -> tuple[Float[Array, ""], Array]:
        surface, horizon = eqx.combine(varied, fixed)
        at = evaluate(surface, horizon, plan)
        excess = jnp.abs(side) * (at.rows - jnp.where(side > 0, horizon.upper, horizon.lower))
        stretch = excess - jax.lax.stop_gradient(excess)
        value = at.cost + jnp.sum(
            multipliers * excess + spring[None, None] * stretch**2 / 2, (0, 1)
        )
        return value[0], value

    gradient = jax.grad(lagrangian, has_aux=True)
    size = found.plan.size
    hessian = jax.jacfwd(lambda plan: gradient(plan, varied)[0])(found.plan).reshape(size, size, 1)
    inverse = eliminate(
        jnp.concatenate([hessian, jnp.eye(size, dtype=scale.dtype)[..., None]]),
        1e-4 * scale[None, None],
    )
    _, (push, cost) = jax.jvp(lambda v: gradient(found.plan, v), (varied,), (tangents[0],))
    plan = -jnp.sum(inverse * push.reshape(1, size, 1), 1).reshape(found.plan.shape)
    return found, jax.tree.map(jnp.zeros_like, found)._replace(plan=plan, cost=cost)


def _is_none(leaf: object) -> bool:
    return leaf is None
