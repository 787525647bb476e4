"""Batches with their axis last.

`vmap` puts the batch first, which leaves a planner's tiny axes innermost, where neither a CPU's
vector units nor a GPU's memory reads are filled. So the solver's arrays all end in an axis of
lanes, one for each problem, and `vmap` is taught to add its batch to that axis.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap
from jaxtyping import Array

from bipedjax.kernels.hints import in_kernel


def over_lanes(function: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    """Wrap `function(shared, lanes)`, where every array of `lanes` and of the result ends in lanes.

    An input with one lane stands for all of them. The result cannot be differentiated.
    """
    wrapped = custom_vmap(function)

    @wrapped.def_vmap
    def _(size: int, batched: list, shared: Any, lanes: Any) -> tuple[Any, Any]:
        if any(jax.tree.leaves(batched[0])):
            axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(batched))
            result = jax.vmap(function, axes)(shared, lanes)
            return result, jax.tree.map(lambda _: True, result)
        width = count(lanes)

        def merge(array: Array, flag: bool) -> Array:
            if not flag and array.shape[-1] == 1:
                return array
            array = jnp.moveaxis(array, 0, -2) if flag else array[..., None, :]
            shape = array.shape[:-2]
            return jnp.broadcast_to(array, (*shape, size, width)).reshape(*shape, -1)

        def split(array: Array) -> Array:
            return jnp.moveaxis(array.reshape(*array.shape[:-1], size, width), -2, 0)

        result = jax.tree.map(split, wrapped(shared, jax.tree.map(merge, lanes, batched[1])))
        return result, jax.tree.map(lambda _: True, result)

    return wrapped


def count(lanes: Any) -> int:
    return max(leaf.shape[-1] for leaf in jax.tree.leaves(lanes))


def total(terms: Any) -> Any:
    """The sum over the first axis, written out so that XLA fuses it with its terms."""
    first, *rest = terms
    return sum(rest, first)


def largest(values: Array) -> Array:
    """The maximum over the first two axes, written out likewise."""
    return functools.reduce(jnp.maximum, functools.reduce(jnp.maximum, values))


def hold(values: Array) -> Array:
    """`values`, computed once.

    XLA on a CPU repeats cheap arithmetic for every element that reads its result, even across an
    optimization barrier, but it never repeats a division. Dividing by one changes nothing else.
    """
    if in_kernel.value:  # which repeats nothing
        return values
    return values / jax.lax.stop_gradient(jnp.maximum(jnp.minimum(values, 1), 1))


def shift(values: Any, by: int) -> Any:
    """Each step's predecessor (1) or successor (−1), or zero where there is none."""
    steps = values.shape[-2]
    # Sums with masks vectorise, where XLA's padding and concatenation would branch.
    masks = np.eye(steps, k=by, dtype=values.dtype).reshape(steps, *[1] * (values.ndim - 2), -1, 1)
    used = [i for i in range(steps) if masks[i].any()] or [0]
    return total(masks[i] * values[..., i : i + 1, :] for i in used)
