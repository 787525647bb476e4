"""Rules for sums, extremes, products of matrices and sorting."""

import functools
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bipedjax.kernels import arrays
from bipedjax.kernels.arrays import Value, nodes, rearranged
from bipedjax.kernels.graph import Graph
from bipedjax.kernels.lower import inline, rule
from bipedjax.kernels.pointwise import convert, direct
from bipedjax.kernels.program import Equation, UnsupportedError

_COMBINE = {"sum": "add", "prod": "mul"}
_CHAIN = 12  # terms of a sum that wait for each other; longer sums are split, to overlap
_LONGEST_SORT = 256  # it compares all pairs


def _neutral(g: Graph, name: str, kind: str) -> int:
    least, most = {"f": (-np.inf, np.inf), "i": (-(2**31), 2**31 - 1)}.get(kind, (0, -1))
    value = {"mul": 1, "max": least, "min": most, "and": -1}.get(name, 0)
    return g.constant(kind, value)


def _fold(g: Graph, name: str, kind: str, terms: np.ndarray) -> np.ndarray:
    """Over the first axis."""
    if len(terms) == 0:
        return np.full(terms.shape[1:], _neutral(g, name, kind))
    if len(terms) > _CHAIN:
        terms = np.stack([_fold(g, name, kind, half) for half in np.array_split(terms, 2)])
    return np.asarray(functools.reduce(functools.partial(direct, g, name, kind), terms))


def _reduce(g: Graph, name: str, kind: str, x: Value, kept: int) -> Value:
    """Over all axes after the first `kept`."""
    if not arrays.is_large(g, x):
        terms = nodes(g, x).reshape((*x.shape[:kept], math.prod(x.shape[kept:])))
        return _fold(g, name, kind, np.moveaxis(terms, -1, 0))
    if kept:
        return arrays.mapped(g, lambda row: [_reduce(g, name, kind, row, kept - 1)], x)[0]

    def step(total: list[Value], rows: list[Value]) -> tuple[list[Value], list[Value]]:
        return [direct(g, name, kind, nodes(g, total[0]), _reduce(g, name, kind, rows[0], 0))], []

    return arrays.scan(g, x.shape[0], step, [np.asarray(_neutral(g, name, kind))], [x])[0][0]


@rule(*(f"reduce_{name}" for name in ("sum", "prod", "max", "min", "and", "or", "xor")))
def _(g: Graph, equation: Equation, x: Value) -> Value:
    name, axes = equation.name.removeprefix("reduce_"), equation.params["axes"]
    x = rearranged(x, lambda x: np.moveaxis(x, axes, range(x.ndim - len(axes), x.ndim)))
    return _reduce(g, _COMBINE.get(name, name), equation.results[0].kind, x, x.ndim - len(axes))


@rule("cumsum", "cumprod", "cummax", "cummin")
def _(g: Graph, equation: Equation, x: Value) -> Value:
    name, axis, kind = equation.name[3:], equation.params["axis"], equation.results[0].kind
    totals = np.moveaxis(nodes(g, x), axis, 0).copy()
    ordered = totals[:: -1 if equation.params["reverse"] else 1]
    for i in range(1, len(ordered)):
        ordered[i] = direct(g, _COMBINE.get(name, name), kind, ordered[i - 1], ordered[i])
    return np.moveaxis(totals, 0, axis)


@rule("argmin", "argmax")
def _(g: Graph, equation: Equation, x: Value) -> Value:
    """The first extreme, or else the first NaN."""
    kind = equation.operands[0].kind
    best, *rest = np.moveaxis(nodes(g, x), equation.params["axes"][0], 0)
    index, true = np.full(np.shape(best), g.zero), g.constant("b", True)
    for number, value in enumerate(rest, 1):
        keep = direct(g, "le", kind, *(best, value)[:: 1 if equation.name == "argmin" else -1])
        take = g.map("and", g.map("xor", keep, true), direct(g, "eq", kind, best, best))
        best = g.map("select", take, value, best)
        index = g.map("select", take, g.constant("i", number), index)
    return index


@rule("dot_general")
def _(g: Graph, equation: Equation, *operands: Value) -> Value:
    result, sides = equation.results[0], []
    for x, summed, batch in zip(operands, *equation.params["dimension_numbers"], strict=True):
        groups = batch, [axis for axis in range(x.ndim) if axis not in (*summed, *batch)], summed
        order, sizes = np.concatenate(groups).astype(int), np.array(x.shape, int)
        shape = [int(sizes[list(group)].prod()) for group in groups]
        side = rearranged(x, lambda x, order=order, shape=shape: x.transpose(order).reshape(shape))
        if (kind := equation.operands[len(sides)].kind) != result.kind:
            side = convert(g, kind, result.kind, nodes(g, side))
        sides.append(side)
    return rearranged(_products(g, result.kind, *sides), lambda x: x.reshape(result.shape))


def _products(g: Graph, kind: str, a: Value, b: Value) -> Value:
    """(batch, m, k) and (batch, n, k) give (batch, m, n). A large matrix is taken row by row."""
    if a.shape[1] < b.shape[1]:
        return rearranged(_products(g, kind, b, a), lambda x: x.swapaxes(1, 2))
    if a.shape[1] == 1 or not arrays.is_large(g, a, b):
        terms = direct(g, "mul", kind, nodes(g, a)[:, :, None], nodes(g, b)[:, None])
        return _fold(g, "or" if kind == "b" else "add", kind, np.moveaxis(terms, -1, 0))
    rows = rearranged(a, lambda x: x.swapaxes(0, 1)[:, :, None])
    (found,) = arrays.mapped(g, lambda row: [_products(g, kind, row, b)], rows)
    return rearranged(found, lambda x: x[:, :, 0].swapaxes(0, 1))


def _ordinal(x: Array) -> Array:
    """Integers in the order of these numbers, with −0 under 0, and NaN at the ends by its sign."""
    if x.dtype != jnp.float32:
        return x
    bits = jax.lax.bitcast_convert_type(x, jnp.int32)
    return bits ^ ((bits >> 31) & (2**31 - 1))


@rule("lt_to", "le_to")
def _(g: Graph, equation: Equation, *operands: Value) -> Value:
    kind = equation.operands[0].kind
    a, b = (nodes(g, inline(g, _ordinal, kind, each)[0]) for each in operands)
    return direct(g, equation.name[:2], kind.replace("f", "i"), a, b)


@rule("sort")
def _(g: Graph, equation: Equation, *operands: Value) -> list[Value]:
    axis, kinds = equation.params["dimension"], [each.kind for each in equation.operands]
    if operands[0].shape[axis] > _LONGEST_SORT:
        raise UnsupportedError(f"a sort of more than {_LONGEST_SORT} numbers")
    return inline(g, _sorter(axis, equation.params["num_keys"]), kinds, *operands)


@functools.cache
def _sorter(axis: int, keys: int) -> Callable:
    def sort(*operands: Array) -> Sequence[Array]:
        """Stable. An element's rank is the number of those that come before it."""
        moved = [jnp.moveaxis(x, axis, -1) for x in operands]
        places = np.arange(moved[0].shape[-1], dtype=np.int32)
        before = places[:, None] < places
        for key in moved[keys - 1 :: -1]:
            if key.dtype == jnp.float32:
                key = jnp.where(key == key, _ordinal(jnp.where(key == 0, 0, key)), 2**31 - 1)
            a, b = key[..., None], key[..., None, :]
            before = jnp.where(a == b, before, a < b)
        order = jnp.sum((before.sum(-2)[..., None] == places) * places[:, None], -2)
        return [jnp.moveaxis(jnp.take_along_axis(x, order, -1), -1, axis) for x in moved]

    return sort


@rule("top_k")
def _(g: Graph, equation: Equation, x: Value) -> list[Value]:
    axis = equation.params.get("axis", x.ndim - 1)
    return inline(g, _largest(equation.params["k"], axis), equation.operands[0].kind, x)


@functools.cache
def _largest(count: int, axis: int) -> Callable:
    def insert(kept: tuple[Array, Array], new: tuple[Array, Array]) -> tuple[tuple, None]:
        beaten = (new[0] > kept[0]) | (kept[1] < 0)
        pushed = jnp.concatenate([jnp.zeros_like(beaten[:1]), beaten[:-1]])
        return tuple(
            jnp.where(pushed, jnp.roll(old, 1, 0), jnp.where(beaten, value, old))
            for old, value in zip(kept, new, strict=True)
        ), None

    def top_k(x: Array) -> tuple[Array, Array]:
        keys = _ordinal(jnp.moveaxis(x, axis, 0))
        shape, places = (count, *keys.shape[1:]), jnp.arange(len(keys))
        empty = jnp.zeros(shape, keys.dtype), jnp.full(shape, -1)
        indices = jnp.moveaxis(jax.lax.scan(insert, empty, (keys, places))[0][1], 0, axis)
        return jnp.take_along_axis(x, indices, axis), indices

    return top_k
