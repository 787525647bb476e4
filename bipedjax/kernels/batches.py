"""Kernels of functions of pytrees: `jax.jit(jax.vmap(function))`, for a CPU and NumPy arrays."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from bipedjax.autodiff import is_traced
from bipedjax.errors import InputError
from bipedjax.kernels import machine
from bipedjax.kernels.kernel import Compiled, Kernel, compile_program
from bipedjax.kernels.machine import Target
from bipedjax.kernels.program import Program, Shaped, UnsupportedError, shaped, trace

_KEPT = 64  # kernels in memory


class Request(NamedTuple):
    """All that decides a kernel's code. The number of rows does not."""

    function: Callable
    tree: Any  # of the arguments
    leaves: tuple[Any, ...]  # the `Shaped` of one row of each array, and the other leaves
    batched: tuple[bool, ...]  # for each array
    target: Target

    def trace(self) -> tuple[Program, Any]:
        """The program, and the tree of its results."""
        trees = []

        def flat(*arrays: jax.Array) -> list[jax.Array]:
            given = iter(arrays)
            leaves = (next(given) if isinstance(x, Shaped) else x for x in self.leaves)
            results, tree = jax.tree.flatten(self.function(*self.tree.unflatten(leaves)))
            trees.append(tree)
            return results

        return trace(flat, *(x for x in self.leaves if isinstance(x, Shaped))), trees[0]


class Bound(NamedTuple):
    """A kernel with its arguments, which it reads afresh in each run."""

    run: Callable[[np.ndarray], None]  # on these rows
    results: Any  # with a row for each of the arguments'; a run leaves the others as they were


Build = Callable[[Request], tuple[Compiled, Any]]
_kernels: dict[Request, tuple[Kernel, Any] | str] = {}


def build(request: Request) -> tuple[Compiled, Any]:
    program, tree = request.trace()
    return compile_program(program, request.batched, request.target), tree


def bind(
    function: Callable, arguments: Sequence[Any], axes: Sequence[int | None], build: Build = build
) -> Bound:
    """`axes` are as `jax.vmap`'s: 0 or None for each argument. May raise `UnsupportedError`."""
    leaves, tree = jax.tree.flatten(tuple(arguments))
    sides = zip(tree.children(), axes, strict=True)
    flags = [axis == 0 for part, axis in sides for _ in range(part.num_leaves)]
    arrays, batched = [], []
    for index, (leaf, own) in enumerate(zip(leaves, flags, strict=True)):
        if isinstance(leaf, np.ndarray | np.generic | jax.Array):
            arrays.append(array := _laid_out(leaf, own))
            batched.append(own)
            leaves[index] = _row(array.shape[own:], array.dtype)
    counts = {array.shape[:1] for array, own in zip(arrays, batched, strict=True) if own}
    if len(counts) != 1 or () in counts:
        raise InputError("The batched arguments must be arrays with first axes of one length.")
    request = Request(function, tree, tuple(leaves), tuple(batched), machine.host())
    if (found := _kernels.pop(request, None)) is None:
        try:
            compiled, results = build(request)
            found = Kernel(compiled), results
        except UnsupportedError as error:
            found = str(error)
    _kernels[request] = found
    if len(_kernels) > _KEPT:
        del _kernels[next(iter(_kernels))]
    if isinstance(found, str):
        raise UnsupportedError(found)
    run, results = found[0].bind(arrays, batched, counts.pop()[0])
    return Bound(run, found[1].unflatten(results))


def vectorize(function: Callable, in_axes: int | Sequence[int | None] = 0) -> Callable:
    """`jax.jit(jax.vmap(function, in_axes))` as SIMD code for this CPU, giving NumPy arrays.

    `in_axes` is 0, or 0 or None for each argument. It works in float32, has no derivatives, and
    compiles once for any length of the batch. What it cannot compile raises an `InputError`.
    """

    def call(*arguments: Any) -> Any:
        axes = [in_axes] * len(arguments) if isinstance(in_axes, int) else list(in_axes)
        if len(axes) != len(arguments) or not set(axes) <= {0, None}:
            raise InputError(f"in_axes must give 0 or None for each argument, not {in_axes}.")
        if is_traced(arguments):
            raise InputError("A kernel takes no grad, jit or vmap. For those, use jax.vmap.")
        try:
            run, results = bind(function, arguments, axes)
        except UnsupportedError as error:
            raise InputError(f"A kernel cannot be made with {error}. Use jax.vmap.") from None
        run(np.arange(max(map(len, jax.tree.leaves(results)), default=0)))
        return results

    return call


@functools.lru_cache(4096)
def _row(shape: tuple[int, ...], dtype: np.dtype) -> Shaped:
    return shaped(jax.ShapeDtypeStruct(shape, dtype))


def _laid_out(leaf: Any, batched: bool) -> np.ndarray:
    """As JAX would type it, with each row contiguous. One that is so already is not copied."""
    if not isinstance(leaf.dtype, np.dtype):
        raise UnsupportedError("a typed key as an argument, in place of its key_data")
    wide = leaf.dtype.itemsize > 4
    array = np.asarray(leaf, jax.dtypes.canonicalize_dtype(leaf.dtype) if wide else None)
    repeated = batched and array.ndim and array.strides[0] == 0 and array[:1].flags.c_contiguous
    return array if repeated else np.asarray(array, order="C")
