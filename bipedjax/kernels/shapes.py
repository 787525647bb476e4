"""Rules for the primitives that only move elements about. They cost no instruction."""

from collections.abc import Callable
from typing import Any

import numpy as np

from bipedjax.kernels.arrays import Value, constant, nodes, rearranged
from bipedjax.kernels.graph import Graph
from bipedjax.kernels.lower import rule
from bipedjax.kernels.program import Equation


def _reshape(x: np.ndarray, equation: Equation) -> np.ndarray:
    order = equation.params.get("dimensions") if equation.name == "reshape" else None
    return (x if order is None else x.transpose(order)).reshape(equation.results[0].shape)


def _broadcast(x: np.ndarray, equation: Equation) -> np.ndarray:
    shape = equation.results[0].shape
    sizes = dict(zip(equation.params["broadcast_dimensions"], x.shape, strict=False))
    given = len(equation.params["shape"])  # a key's two words follow
    spread = [sizes.get(axis, 1) for axis in range(given)]
    return np.broadcast_to(x.reshape((*spread, *shape[given:])), shape)


def _slice(x: np.ndarray, equation: Equation) -> np.ndarray:
    starts, limits = equation.params["start_indices"], equation.params["limit_indices"]
    return x[(*map(slice, starts, limits, equation.params["strides"] or [1] * len(starts)), ...)]


def _transpose(x: np.ndarray, equation: Equation) -> np.ndarray:
    order = equation.params["permutation"]
    return x.transpose((*order, *range(len(order), x.ndim)))


_MOVES: dict[str, Callable[[np.ndarray, Equation], Any]] = {
    "reshape": _reshape,
    "squeeze": _reshape,
    "broadcast_in_dim": _broadcast,
    "slice": _slice,
    "transpose": _transpose,
    "rev": lambda x, equation: np.flip(x, equation.params["dimensions"]),
    "tile": lambda x, equation: np.tile(x, equation.params["reps"]),
}


@rule(*_MOVES)
def _(g: Graph, equation: Equation, x: Value) -> Value:
    return rearranged(x, lambda x: _MOVES[equation.name](x, equation))


@rule("copy", "stop_gradient", "optimization_barrier", "device_put")
@rule("random_wrap", "random_unwrap", "random_clone")
def _(g: Graph, equation: Equation, *operands: Value) -> list[Value]:
    return list(operands)


@rule("split", "unstack")
def _(g: Graph, equation: Equation, x: Value) -> list[Value]:
    axis, pieces = equation.params["axis"], []
    ends = np.cumsum([0, *equation.params.get("sizes", [1] * x.shape[axis])])
    for start, stop, result in zip(ends, ends[1:], equation.results, strict=False):
        at, shape = (*[slice(None)] * axis, slice(start, stop)), result.shape
        pieces.append(rearranged(x, lambda x, at=at, shape=shape: x[at].reshape(shape)))
    return pieces


@rule("concatenate")
def _(g: Graph, equation: Equation, *operands: Value) -> Value:
    return np.concatenate([nodes(g, each) for each in operands], equation.params["dimension"])


@rule("stack")
def _(g: Graph, equation: Equation, *operands: Value) -> Value:
    return np.stack([nodes(g, each) for each in operands], equation.params["axis"])


@rule("pad")
def _(g: Graph, equation: Equation, x: Value, filler: Value) -> Value:
    padded, filler = nodes(g, x), nodes(g, filler)
    for axis, (low, _, between) in enumerate(equation.params["padding_config"]):
        old, size = np.moveaxis(padded, axis, 0), equation.results[0].shape[axis]
        places = low + (between + 1) * np.arange(len(old))
        new, kept = np.full((size, *old.shape[1:]), filler), (places >= 0) & (places < size)
        new[places[kept]] = old[kept]
        padded = np.moveaxis(new, 0, axis)
    return padded


@rule("empty")
def _(g: Graph, equation: Equation) -> Value:
    result = equation.results[0]
    return rearranged(
        constant(g, np.zeros((), result.dtype)), lambda x: np.broadcast_to(x, result.shape)
    )


@rule("iota")
def _(g: Graph, equation: Equation) -> Value:
    result, axis = equation.results[0], equation.params["dimension"]
    numbers = constant(g, np.arange(result.shape[axis]).astype(result.dtype))
    later = [1] * (len(result.shape) - axis - 1)
    return rearranged(numbers, lambda x: np.broadcast_to(x.reshape(-1, *later), result.shape))
