"""Let derivatives through code that also runs in NumPy, and make a missing one loud."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from equinox.internal import nondifferentiable_backward
from jax.core import Tracer
from jaxtyping import Array

from bipedjax.errors import InputError

P = ParamSpec("P")
T = TypeVar("T")
_NEEDS_NUMBERS = jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError


def is_traced(*values: Any) -> bool:
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(values))


def namespace(*values: Any) -> Any:
    """NumPy, which compiles nothing, unless a value is traced."""
    return jnp if is_traced(*values) else np


def constant(value: Any, dtype: type = float) -> Array:
    """An array whose numbers can be read even inside `jit`, unless `value` is traced."""
    with jax.ensure_compile_time_eval():
        return jnp.asarray(value, dtype)


def needs_numbers(remedy: str) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """For a function that computes outside JAX: a traced argument raises an `InputError`."""

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        @functools.wraps(function)
        def call(*arguments: P.args, **options: P.kwargs) -> T:
            try:
                return function(*arguments, **options)
            except _NEEDS_NUMBERS as error:
                raise InputError(
                    f"{function.__name__} needs plain numbers where grad, jit or vmap gave it "
                    f"traced ones. {remedy}"
                ) from error

        return call

    return decorate


def if_differentiated(tree: T, action: Callable[[], None]) -> T:
    """The same values. `action` is called when JAX traces a derivative through them."""
    return _watched(tree, action=action)


@eqx.filter_custom_jvp
def _watched(tree: Any, *, action: Callable[[], None]) -> Any:
    return tree


@_watched.def_jvp
def _(primals: tuple, tangents: tuple, *, action: Callable[[], None]) -> tuple:
    if jax.tree.leaves(tangents):
        action()
    return primals[0], tangents[0]


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def without_derivative(value: Array, cause: Any, message: str) -> Array:
    """`value`, which depends on the pytree `cause` in a way that JAX has not followed.

    Reverse mode raises `message` if the value is used. Forward mode cannot tell, and gives NaN.
    """
    return value


@without_derivative.defjvp
def _(message: str, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    change = sum(leaf.sum() for leaf in jax.tree.leaves(tangents) if eqx.is_inexact_array(leaf))
    unknown = jnp.full_like(primals[0], jnp.nan) * change
    return primals[0], nondifferentiable_backward(unknown, msg=message)
