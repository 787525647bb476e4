"""Batches with their axis last, and a loop in which quick problems do not wait for slow ones.

`vmap` puts the batch first, which leaves a planner's tiny axes innermost, where neither a CPU's
vector units nor a GPU's memory reads are filled. So the solver's arrays all end in a batch axis,
and `vmap` is taught to add its own to that one.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool, Float

from bipedjax.kernels.hints import in_kernel

State = TypeVar("State")

_BLOCK = 64  # elements that fit a CPU's cache together


def over_batch(function: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    """Wrap `function(shared, batch)`, whose `batch` and result have the batch axis last.

    An input with one element stands for all of them. The result cannot be differentiated.
    """
    wrapped = custom_vmap(function)

    @wrapped.def_vmap
    def _(size: int, batched: list, shared: Any, batch: Any) -> tuple[Any, Any]:
        if any(jax.tree.leaves(batched[0])):
            axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(batched))
            result = jax.vmap(function, axes)(shared, batch)
            return result, jax.tree.map(lambda _: True, result)
        width = batch_size(batch)

        def merge(array: Array, flag: bool) -> Array:
            if not flag and array.shape[-1] == 1:
                return array
            array = jnp.moveaxis(array, 0, -2) if flag else array[..., None, :]
            shape = array.shape[:-2]
            return jnp.broadcast_to(array, (*shape, size, width)).reshape(*shape, -1)

        def split(array: Array) -> Array:
            return jnp.moveaxis(array.reshape(*array.shape[:-1], size, width), -2, 0)

        result = jax.tree.map(split, wrapped(shared, jax.tree.map(merge, batch, batched[1])))
        return result, jax.tree.map(lambda _: True, result)

    return wrapped


def batch_size(batch: Any) -> int:
    return max(leaf.shape[-1] for leaf in jax.tree.leaves(batch))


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


def run_until_done(
    step: Callable[[Any, State], State],
    running: Callable[[State], Bool[Array, " batch"]],
    data: Any,
    state: State,
    burst: int,
) -> State:
    """Repeat `step(data, state)` while any element is `running`. The state's arrays share a dtype.

    `step` must leave a finished element finished, with its answer unchanged, so that no answer
    depends on the others. On a CPU those that run are regrouped into blocks every `burst` steps.
    """
    leaves, structure = jax.tree.flatten(state)
    width = leaves[0].shape[-1]
    if width <= _BLOCK or jax.default_backend() != "cpu":
        return jax.lax.while_loop(lambda s: running(s).any(), lambda s: step(data, s), state)

    # Between rounds each element is one contiguous row, which is quick to pick and to put back.
    parts, layout = jax.tree.flatten(data)
    varying = [part for part in parts if part.shape[-1] > 1]
    rows = _pack(varying) if varying else jnp.zeros((width, 0))

    def run_block(chosen: Array, table: Array) -> tuple[Array, Array]:
        picked = iter(_unpack(rows.at[chosen].get(mode="clip"), varying))
        block = layout.unflatten(next(picked) if part.shape[-1] > 1 else part for part in parts)
        state = structure.unflatten(_unpack(table.at[chosen].get(mode="clip"), leaves))
        state = jax.lax.fori_loop(0, burst, lambda _, state: step(block, state), state)
        return _pack(jax.tree.leaves(state)), running(state)

    def run_round(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        # The last block is padded with some element, whose second answer is not read.
        table, flags = carry
        ranks, places = jnp.cumsum(flags), jnp.arange(1, 1 + width + -width % _BLOCK)
        queue = jnp.searchsorted(ranks, places, method="scan_unrolled")

        def body(index: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
            block = run_block(jax.lax.dynamic_slice(queue, (index * _BLOCK,), (_BLOCK,)), table)
            put = functools.partial(jax.lax.dynamic_update_slice_in_dim, axis=0)
            return put(found[0], block[0], index * _BLOCK), put(found[1], block[1], index * _BLOCK)

        # In the queue's order, since a CPU gathers much faster than it scatters.
        room = jnp.zeros((len(queue), table.shape[1]), table.dtype), jnp.zeros(len(queue), bool)
        found = jax.lax.fori_loop(0, -(-flags.sum() // _BLOCK), body, room)
        moved, still = (part.at[ranks - 1].get(mode="clip") for part in found)
        return jnp.where(flags[:, None], moved, table), flags & still

    table, _ = jax.lax.while_loop(lambda c: c[1].any(), run_round, (_pack(leaves), running(state)))
    return structure.unflatten(_unpack(table, leaves))


def _pack(arrays: list[Array]) -> Float[Array, "batch values"]:
    return jnp.concatenate([array.reshape(-1, array.shape[-1]) for array in arrays]).T


def _unpack(table: Float[Array, "batch values"], like: list[Array]) -> list[Array]:
    ends = np.cumsum([array.size // array.shape[-1] for array in like])
    pieces = jnp.split(table.T, ends[:-1]) if like else []
    return [piece.reshape(*a.shape[:-1], -1) for piece, a in zip(pieces, like, strict=True)]


def eliminate(
    system: Float[Array, "columns n batch"], floor: Float[Array, " batch"]
) -> Float[Array, "_ n batch"]:
    """Solve by Gauss-Jordan elimination: the first n columns are the matrix, the rest right sides.

    Pivots are kept above `floor`. Batched LAPACK calls can deadlock XLA, and are slow at this size.
    """
    size = system.shape[1]
    for k in range(size):
        column, system = system[:1], system[1:]
        pivot, row = jnp.maximum(jnp.abs(column[:, k, None]), floor[None, None]), system[:, k, None]
        here = (np.arange(size) == k)[None, :, None]
        row = row / pivot
        system = hold(jnp.where(here, row, system - column * row))
    return system
