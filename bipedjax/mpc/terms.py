"""Costs and constraints that users add to the MPC, each one JAX function of a footstep."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Float

from bipedjax.errors import InputError
from bipedjax.lipm.gait import Gait, Step, flow
from bipedjax.lipm.steps import step_end
from bipedjax.terrain.map import TerrainMap


class Footstep(eqx.Module):
    """One planned step, as a term sees it. Places are in the map's metres."""

    foothold: Float[Array, "3"]  # m, where it stands, at the map's height
    previous: Float[Array, "3"]  # m, where the step before it stood
    slope: Float[Array, "2"]  # gradient of the map at the foothold
    com: Float[Array, "2"]  # m, of the CoM when the step ends
    speed: Float[Array, ""]  # m/s, forward, when it ends
    turn: Float[Array, ""]  # rad, from the heading of the step before
    heading: Float[Array, ""]  # rad
    side: Float[Array, ""]  # +1 on the left foot, -1 on the right


FEATURES = 14  # numbers in a Footstep


def pack(footstep: Footstep) -> Float[Array, " features"]:
    return jnp.hstack(jax.tree.leaves(footstep))


def unpack(features: Float[Array, " features"]) -> Footstep:
    foothold, previous, slope, com, (speed, turn, heading, side) = jnp.split(
        features, (3, 6, 8, 10)
    )
    return Footstep(foothold, previous, slope, com, speed, turn, heading, side)


def _as_pytree(function: Any) -> Any:
    if not callable(function):
        raise InputError(f"A term needs a function of one Footstep, not {function!r}.")
    return function if isinstance(function, eqx.Module | Partial) else Partial(function)


class Cost(eqx.Module):
    """Adds the sum of `function(footstep)` over the planned steps to the MPC's cost.

    The function needs two derivatives, which JAX takes. Gradients reach what it closes over.
    """

    function: Callable[[Footstep], Array] = eqx.field(converter=_as_pytree)


class Constraint(eqx.Module):
    """Keeps each number of `function(footstep)` at or above `margin`, in every planned step.

    Scale it like a distance in metres: the solver's tolerance is 0.001. A real footstep breaks
    the constraint only below zero, so `margin` is room for the error of a landing.
    """

    function: Callable[[Footstep], Array] = eqx.field(converter=_as_pytree)
    margin: Float[Array, ""] = eqx.field(default=0.0, converter=lambda x: jnp.asarray(x, float))


Terms = tuple[Cost | Constraint, ...]


def as_terms(given: Cost | Constraint | Sequence[Cost | Constraint]) -> Terms:
    terms = tuple(given) if isinstance(given, list | tuple) else (given,)
    for term in terms:
        if not isinstance(term, Cost | Constraint):
            raise InputError(
                f"{term!r} is not a term. Wrap a function in bipedjax.mpc.Cost or Constraint."
            )
    return terms  # pyright: ignore[reportReturnType]


def constrains(terms: Terms) -> bool:
    return any(isinstance(term, Constraint) for term in terms)


def term_values(term: Cost | Constraint, footstep: Footstep) -> Float[Array, " rows"]:
    return jnp.ravel(jnp.asarray(term.function(footstep), footstep.speed.dtype))


def total_cost(terms: Terms, footstep: Footstep) -> Float[Array, ""]:
    costs = (term_values(term, footstep).sum() for term in terms if isinstance(term, Cost))
    return sum(costs, jnp.zeros_like(footstep.speed))


def slack(terms: Terms, footstep: Footstep, margins: bool = True) -> Float[Array, " rows"]:
    """Every constraint's values, by default less its margin."""
    rows = [
        term_values(term, footstep) - margins * term.margin.astype(footstep.speed.dtype)
        for term in terms
        if isinstance(term, Constraint)
    ]
    return jnp.concatenate([jnp.zeros(0, footstep.speed.dtype), *rows])


def least_slack(terms: Terms, footstep: Footstep, margins: bool = True) -> Float[Array, ""]:
    """The worst of `slack`, with a NaN as broken."""
    values = slack(terms, footstep, margins)
    return jnp.min(jnp.where(jnp.isnan(values), -jnp.inf, values), initial=jnp.inf)


def count_rows(terms: Terms) -> int:
    return jax.eval_shape(lambda: slack(terms, unpack(jnp.zeros(FEATURES)))).size


def describe_step(
    gait: Gait,
    terrain_map: TerrainMap,
    previous: Float[Array, "3"],
    step: Step,
    point: Float[Array, "2"],
    turn: ArrayLike,
) -> Footstep:
    """`step`, standing on `point`."""
    height, slope = terrain_map.mean.value_and_gradient(point)
    com, speed = step_end(gait, step, point)[0], flow(gait.omega, step.start[0], gait.duration)[1]
    foothold, turn = jnp.append(point, height), jnp.asarray(turn, point.dtype)
    return Footstep(foothold, previous, slope, com, speed, turn, step.heading, step.side)


def lift_closures(terms: Terms, dtype: jnp.dtype) -> Terms:
    """The same terms, with the arrays that their functions close over as leaves.

    The solver has its own rules for `vmap` and `grad`, which see nothing but leaves.
    """

    def lift(term: Cost | Constraint) -> Cost | Constraint:
        traced = jax.make_jaxpr(lambda x: term_values(term, unpack(x)))(jnp.zeros(FEATURES, dtype))
        function = Partial(functools.partial(_evaluate, traced.jaxpr), list(traced.consts))
        return replace(term, function=function)

    return tuple(map(lift, terms))


def _evaluate(jaxpr: Any, closure: list[Array], footstep: Footstep) -> Array:
    return jaxpr_as_fun(ClosedJaxpr(jaxpr, closure))(pack(footstep))[0]
