"""Rules for gathers and scatters. No index reaches memory before it is within bounds."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from bipedjax.kernels import arrays
from bipedjax.kernels.arrays import Value, View, constant_value, elementwise, nodes, rearranged
from bipedjax.kernels.graph import Buffer, Graph, Special
from bipedjax.kernels.lower import rule, run
from bipedjax.kernels.program import Equation, Shaped

Starts = dict[int, Value]  # by axis of the operand, where each window begins


@rule("dynamic_slice")
def _(g: Graph, equation: Equation, x: Value, *starts: Value) -> Value:
    return _read(g, x, _given(g, equation.operands[1:], starts), equation.results[0].shape, ())


@rule("dynamic_update_slice")
def _(g: Graph, equation: Equation, x: Value, update: Value, *starts: Value) -> Value:
    return _write(g, x, _given(g, equation.operands[2:], starts), update, (), None, clip=True)


@rule("gather")
def _(g: Graph, equation: Equation, x: Value, indices: Value) -> Value:
    params, result, batch = equation.params, equation.results[0], indices.shape[:-1]
    offsets, collapsed, mapping, *batching = params["dimension_numbers"]
    starts = _starts(g, equation.operands[1], indices, mapping, *batching)
    sizes = (*params["slice_sizes"], *x.shape[len(params["slice_sizes"]) :])
    found = _read(g, x, starts, sizes, batch)
    if params["mode"] == "FILL_OR_DROP":
        inside = rearranged(_inside(g, x, starts, sizes, batch), _trailing(len(sizes)))
        filler = arrays.constant(g, np.asarray(params["fill_value"]).astype(result.dtype))
        found = elementwise(g, functools.partial(g.map, "select"), inside, found, filler)
    kept = [size for axis, size in enumerate(sizes) if axis not in (*collapsed, *batching[0])]
    windows = range(len(batch), len(batch) + len(offsets))
    return rearranged(found, lambda x: np.moveaxis(x.reshape((*batch, *kept)), windows, offsets))


@rule("scatter", "scatter-add", "scatter-sub", "scatter-mul", "scatter-min", "scatter-max")
def _(g: Graph, equation: Equation, x: Value, indices: Value, updates: Value) -> Value:
    params, batch = equation.params, indices.shape[:-1]
    windows, inserted, mapping, *batching = params["dimension_numbers"]
    starts = _starts(g, equation.operands[1], indices, mapping, *batching)
    last = range(len(batch), len(batch) + len(windows))
    single = [len(batch) + axis for axis in (*inserted, *batching[0])]
    updates = rearranged(updates, lambda x: np.expand_dims(np.moveaxis(x, windows, last), single))
    program = params["update_jaxpr"]
    combine = program and (lambda old, new: nodes(g, run(g, program, old, new)[0]))
    return _write(g, x, starts, updates, batch, combine, clip=params["mode"] == "CLIP")


def _given(g: Graph, types: Sequence[Shaped], starts: Sequence[Value]) -> Starts:
    return {axis: _signed(g, types[axis], start) for axis, start in enumerate(starts)}


def _signed(g: Graph, like: Shaped, indices: Value) -> Value:
    if like.kind == "i":
        return indices
    return elementwise(g, lambda x: g.map("umin", x, g.constant("i", 2**31 - 1)), indices)


def _starts(
    g: Graph, like: Shaped, indices: Value, mapping: tuple, batched: tuple, along: tuple
) -> Starts:
    indices = _signed(g, like, indices)
    starts = {axis: rearranged(indices, lambda x, k=k: x[..., k]) for k, axis in enumerate(mapping)}
    for axis, source in zip(batched, along, strict=True):
        starts[axis] = arrays.constant(g, np.indices(indices.shape[:-1], np.int32)[source])
    return starts


def _trailing(count: int) -> Callable[[np.ndarray], np.ndarray]:
    return lambda x: x.reshape(x.shape + (1,) * count)


def _inside(g: Graph, x: Value, starts: Starts, sizes: Sequence[int], batch: tuple) -> Value:
    """Whether each window lies within `x`."""

    def test(*given: np.ndarray) -> Any:
        inside = g.constant("b", True)
        for axis, start in zip(starts, given, strict=True):
            last = g.constant("i", x.shape[axis] - sizes[axis])
            inside = g.map("and", inside, g.map("ule", start, last))
        return inside

    return rearranged(elementwise(g, test, *starts.values()), lambda x: np.broadcast_to(x, batch))


def _corners(
    g: Graph, x: Value, starts: Starts, sizes: Sequence[int], batch: tuple, steps: Sequence[int]
) -> Value:
    """The place of each window's first element, once the window has been moved within `x`."""

    def place(*given: np.ndarray) -> Any:
        total = g.zero
        for axis, start in zip(starts, given, strict=True):
            if last := x.shape[axis] - sizes[axis]:
                start = g.map("smin", g.map("smax", start, g.zero), g.constant("i", last))
                total = g.map("add", total, g.map("mul", start, g.constant("i", steps[axis])))
        return total

    return rearranged(elementwise(g, place, *starts.values()), lambda x: np.broadcast_to(x, batch))


def _window(places: np.ndarray, sizes: Sequence[int]) -> np.ndarray:
    return places[(*map(slice, sizes), ...)]


def _read(g: Graph, x: Value, starts: Starts, sizes: Sequence[int], batch: tuple) -> Value:
    """The windows of `x`, of shape (*batch, *sizes)."""
    if all(constant_value(g, start) is not None for start in starts.values()):
        places = arrays.packed(x.shape)
        corners: Any = constant_value(g, _corners(g, x, starts, sizes, batch, _steps(places)))
        picked = np.add.outer(corners, _window(places, sizes))
        return rearranged(x, lambda x: x.ravel()[picked])
    view = arrays.in_memory(g, x)
    window = _window(view.places, sizes)

    def windows(corners: Value) -> Value:
        if corners.ndim == 0:
            return arrays.shifted(g, view, nodes(g, corners), window)
        if arrays.is_large(g, corners):
            return arrays.mapped(g, lambda row: [windows(row)], corners)[0]
        return np.stack([nodes(g, windows(row)) for row in nodes(g, corners)])

    return windows(_corners(g, x, starts, sizes, batch, _steps(view.places)))


def _write(
    g: Graph,
    x: Value,
    starts: Starts,
    updates: Value,
    batch: tuple,
    combine: Callable | None,
    clip: bool,
) -> Value:
    """`x` with `updates`, of shape (*batch, *sizes), put in. Windows that stick out are dropped."""
    if updates.size == 0:
        return x
    sizes, places, combine = updates.shape[len(batch) :], arrays.packed(x.shape), combine or _second
    corners = _corners(g, x, starts, sizes, batch, _steps(places))
    inside = np.asarray(g.constant("b", True)) if clip else _inside(g, x, starts, sizes, batch)
    spare = g.constant("i", x.size)  # a place beyond `x`, for what is dropped
    targets = elementwise(
        g,
        lambda inside, corner, offset: g.map("select", inside, g.map("add", corner, offset), spare),
        *(rearranged(each, _trailing(len(sizes))) for each in (inside, corners)),
        arrays.constant(g, _window(places, sizes).astype(np.int32)),
    )
    targets, updates = (rearranged(each, np.ravel) for each in (targets, updates))
    if (known := constant_value(g, targets)) is not None:
        result, updates = nodes(g, x).flatten(), nodes(g, updates)
        left = np.flatnonzero(known < x.size)
        while left.size:  # in rounds, since places may repeat
            at, first = np.unique(known[left], return_index=True)
            result[at], left = combine(result[at], updates[left[first]]), np.delete(left, first)
        return result.reshape(x.shape)

    # The copy is made afresh in each trip of any loop around this.
    memory = Buffer(arrays.kind_of(g, x), x.size + 1)
    now = g.special(Special("after"), "i", here=True)
    source = arrays.in_memory(g, x) if x.size > arrays.UNROLLED else x
    copied = g.special(Special("after"), "i", *arrays.store(g, memory, g.zero, source, now))
    view = View(memory, copied, g.zero, places)
    targets, updates = arrays.in_memory(g, targets), arrays.in_memory(g, updates)

    def put(index: int, _: list[int]) -> tuple[list[int], list[int]]:
        at, new = (nodes(g, arrays.row(g, each, index)) for each in (targets, updates))
        now = g.special(Special("after"), "i", copied, here=True)
        old = nodes(g, arrays.shifted(g, view._replace(after=now), at))
        return [], arrays.store(g, memory, int(at), combine(old, new), now)

    return view._replace(after=arrays.repeat(g, math.prod(targets.shape), [], put)[1])


def _second(old: np.ndarray, new: np.ndarray) -> np.ndarray:
    return new


def _steps(places: np.ndarray) -> list[int]:
    return arrays.strides(places) or []
