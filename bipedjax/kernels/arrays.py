"""Arrays in a graph, and loops over them.

An array is either a NumPy array of nodes, on which every operation is unrolled, or a view of
memory. Arguments and the outputs of loops are views, and operations on a large one become loops.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from bipedjax.kernels.graph import Buffer, Graph, Special

UNROLLED = 256  # numbers in memory, beyond which an operation on them is a loop
_COPIED = 4  # the same for a copy, which may take an instruction for each lane


class View(NamedTuple):
    """Each element lies in `memory` at the node `base` plus its entry of `places`."""

    memory: Buffer
    after: int  # the node after which the memory is filled
    base: int
    places: np.ndarray

    @property
    def shape(self) -> tuple[int, ...]:
        return self.places.shape

    @property
    def size(self) -> int:
        return self.places.size

    @property
    def ndim(self) -> int:
        return self.places.ndim


Value = Any  # a View, or an array of nodes


def packed(shape: Sequence[int]) -> np.ndarray:
    """The places of an array that lies in row-major order."""
    return np.arange(math.prod(shape)).reshape(shape)


def constant(g: Graph, array: np.ndarray) -> Value:
    kind = "i" if array.dtype.kind == "u" else array.dtype.kind
    if array.size > UNROLLED and not g.sparse:
        return _table(g, kind, array)
    bits = array.view(np.int32) if array.dtype == np.float32 else array
    _, first, inverse = np.unique(bits, return_index=True, return_inverse=True)
    nodes = np.array([g.constant(kind, value) for value in array.ravel()[first]], int)
    return nodes[inverse].reshape(array.shape)


def constant_value(g: Graph, value: Value) -> np.ndarray | None:
    """The numbers of an array, if they are known now."""
    if isinstance(value, View):
        table = None if value.memory.pointer is None else g.pointers[value.memory.pointer]
        return table[value.places] if table is not None and value.base == g.zero else None
    numbers = [g.values.get(node) for node in value.ravel().tolist()]
    return None if None in numbers else np.array(numbers).reshape(value.shape)


def nodes(g: Graph, value: Value) -> np.ndarray:
    if not isinstance(value, View):
        return np.asarray(value)
    memory, after, base, places = value
    distinct, inverse = np.unique(places, return_inverse=True)
    if (known := constant_value(g, value._replace(places=distinct))) is not None:
        found = [g.constant(memory.kind, number) for number in known]
    else:
        loads = (Special("load", place, memory) for place in distinct.tolist())
        found = [g.special(load, memory.kind, base, after) for load in loads]
    return np.array(found, int)[inverse].reshape(places.shape)


def rearranged(value: Value, move: Callable[[np.ndarray], Any]) -> Value:
    """`move` may only reshape, repeat, reorder or pick the elements of the array it is given."""
    if isinstance(value, View):
        return value._replace(places=np.asarray(move(value.places)))
    return np.asarray(move(value))


def is_large(g: Graph, *values: Value) -> bool:
    views = (value for value in values if isinstance(value, View))
    return not g.sparse and any(_unrepeated(view.places).size > UNROLLED for view in views)


def strides(places: np.ndarray) -> list[int] | None:
    """The step along each axis, if it is even."""
    steps, places = [], _unrepeated(places)
    for axis, size in enumerate(places.shape):
        changes = np.diff(places, axis=axis)
        steps.append(int(changes.flat[0]) if size > 1 and changes.size else 0)
        if np.any(changes != steps[-1]):
            return None
    return steps


def in_memory(g: Graph, value: Value) -> View:
    """A view with `strides`, which nodes can index."""
    if isinstance(value, View) and strides(value.places) is not None:
        return value
    if isinstance(value, View) and value.size > UNROLLED:
        places = _table(g, "i", value.places.astype(np.int32))
        (gathered,) = mapped(
            g, lambda at: [shifted(g, value, nodes(g, at))], rearranged(places, np.ravel)
        )
        return gathered._replace(places=packed(value.shape))
    own = _unrepeated(nodes(g, value))
    kind = kind_of(g, own)
    if (known := constant_value(g, own)) is not None:
        view = _table(g, kind, known)
    else:
        memory = Buffer(kind, own.size)
        after = g.special(Special("after"), "i", *store(g, memory, g.zero, own, g.start))
        view = View(memory, after, g.zero, packed(own.shape))
    return view._replace(places=np.broadcast_to(view.places, value.shape))


def shifted(g: Graph, view: View, by: Any, places: Any = 0) -> View:
    """Other `places` of the same memory, further on by the node `by`."""
    return view._replace(base=g.op("add", view.base, int(by)), places=np.asarray(places))


def row(g: Graph, value: Value, index: int) -> Value:
    """`value[index]`, for a node that is within bounds."""
    if _repeats(value):
        return np.asarray(value[0])
    view = in_memory(g, value)
    step = g.constant("i", (strides(view.places) or [0])[0])
    return shifted(g, view, g.op("mul", index, step), view.places[0])


def store(g: Graph, memory: Buffer, base: int, value: Value, after: int) -> list[int]:
    """Write `value` in row-major order from the node `base` on. Returns the nodes that do so."""
    scattered = memory.pointer is not None
    if value.size > _COPIED and (isinstance(value, View) or scattered):
        flat = rearranged(value, np.ravel)
        uneven = isinstance(flat, View) and strides(flat.places) is None
        view = in_memory(g, value if uneven else flat)
        size = g.constant("i", view.size // view.shape[0])

        def copy(index: int, _: list[int]) -> tuple[list[int], list[int]]:
            start = g.op("add", base, g.op("mul", index, size))
            return [], store(g, memory, start, row(g, view, index), after)

        return [repeat(g, view.shape[0], [], copy)[1]]
    return [
        g.special(Special("store", place, memory), memory.kind, base, node, after)
        for place, node in enumerate(nodes(g, value).ravel().tolist())
    ]


def repeat(
    g: Graph,
    length: int,
    first: Sequence[int],
    body: Callable[[int, list[int]], tuple[Sequence[int], Sequence[int]]],
    stop: int | None = None,
) -> tuple[list[int], int]:
    """`Graph.loop` with a counter. Given the node `stop`, `length` is only a guess of it."""
    stop = g.constant("i", length) if stop is None else stop

    def step(carried: list[int]) -> tuple[list[int], Sequence[int]]:
        following, stores = body(carried[1], carried[2:])
        index = g.op("add", carried[1], g.constant("i", 1))
        return [g.op("slt", index, stop), index, *following], stores

    last, after = g.loop([g.op("slt", g.zero, stop), g.zero, *first], step, length, uniform=2)
    return last[2:], after


def flatten(g: Graph, values: Sequence[Value]) -> list[int]:
    return [node for value in values for node in nodes(g, value).ravel().tolist()]


def unflatten(flat: Sequence[int], like: Sequence[Value]) -> list[np.ndarray]:
    pieces = np.split(np.array(flat, int), np.cumsum([value.size for value in like], dtype=int))
    return [piece.reshape(value.shape) for piece, value in zip(pieces, like, strict=False)]


def scan(
    g: Graph,
    length: int,
    body: Callable[[list[Value], list[Value]], tuple[Sequence[Value], Sequence[Value]]],
    carry: Sequence[Value],
    inputs: Sequence[Value],
) -> tuple[list[Value], list[Value]]:
    """As `jax.lax.scan`, for a length of at least one."""
    if length == 1:
        last, outputs = body(list(carry), [rearranged(each, lambda x: x[0]) for each in inputs])
        return list(last), [rearranged(each, lambda x: x[None]) for each in outputs]
    inputs = [x if _repeats(x) else in_memory(g, x) for x in inputs]
    stacked: list[tuple[Buffer, tuple[int, ...]]] = []

    def step(index: int, carried: list[int]) -> tuple[list[int], list[int]]:
        following, outputs = body(unflatten(carried, carry), [row(g, x, index) for x in inputs])
        stores = []
        for output in outputs:
            memory = Buffer(kind_of(g, output), length * output.size)
            start = g.op("mul", index, g.constant("i", output.size))
            stores.append(store(g, memory, start, output, g.start))
            stacked.append((memory, (length, *output.shape)))
        filled.extend(stores)
        return flatten(g, following), []

    filled: list[list[int]] = []
    last, done = repeat(g, length, flatten(g, carry), step)
    # Each output has a node of its own to wait for, so one that is never read is never computed.
    afters = (g.special(Special("after"), "i", done, *each, here=True) for each in filled)
    return unflatten(last, carry), [
        View(memory, after, g.zero, packed(shape))
        for (memory, shape), after in zip(stacked, afters, strict=True)
    ]


def mapped(g: Graph, function: Callable[..., Sequence[Value]], *inputs: Value) -> list[Value]:
    """`function` over the first axis of the inputs, as a loop."""
    return scan(g, inputs[0].shape[0], lambda _, rows: ([], function(*rows)), [], inputs)[1]


def elementwise(
    g: Graph, function: Callable[..., Any], *operands: Value, most: float = math.inf
) -> Value:
    """`function` of arrays of nodes, which broadcast. It is a loop beyond `most` elements too."""
    shape = np.broadcast_shapes(*(each.shape for each in operands))
    if not is_large(g, *operands) and (math.prod(shape) <= most or g.sparse):
        return np.asarray(function(*(nodes(g, each) for each in operands)))
    whole = [rearranged(each, lambda x: np.broadcast_to(x, shape)) for each in operands]
    # The loop stands outside those that its operands do not depend on.
    sources = [(x.base, x.after) if isinstance(x, View) else x.flat for x in operands]
    inner, g.scope = g.scope, max(g.scopes[node] for source in sources for node in source)
    (result,) = mapped(g, lambda *rows: [elementwise(g, function, *rows, most=most)], *whole)
    g.scope = inner
    return result


def kind_of(g: Graph, value: Value) -> str:
    if isinstance(value, View):
        return value.memory.kind
    return g.kinds[value.flat[0]] if value.size else "f"


def _table(g: Graph, kind: str, array: np.ndarray) -> View:
    table = np.array(array).ravel().astype({"f": np.float32, "i": np.int32, "b": bool}[kind])
    return View(g.memory(kind, table.size, table), g.start, g.zero, packed(array.shape))


def _repeats(value: Value) -> bool:
    return not isinstance(value, View) and value.strides[0] == 0


def _unrepeated(array: np.ndarray) -> np.ndarray:
    """With one element along each axis that was broadcast."""
    return array[(*(slice(None if stride else 1) for stride in array.strides), ...)]
