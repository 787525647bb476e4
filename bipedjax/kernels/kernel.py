"""Compile a program into a kernel, and call that on NumPy arrays."""

import gc
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from bipedjax.kernels import (  # noqa: F401, since importing them registers their rules
    arrays,
    indexing,
    linalg,
    machine,
    pointwise,
    random,
    reductions,
    shapes,
)
from bipedjax.kernels.emit import Source, emit
from bipedjax.kernels.graph import Graph, Special
from bipedjax.kernels.lower import run
from bipedjax.kernels.machine import Target
from bipedjax.kernels.program import Program, Shaped

_GROUPS = 8  # of lanes in one call: a guess
_ALIGNMENT = 64  # bytes


class Compiled(NamedTuple):
    """A kernel as data, which can be stored."""

    objects: tuple[bytes, ...]
    tables: tuple[np.ndarray, ...]  # of constants
    results: tuple[Shaped, ...]  # of one row
    scratch: int  # vectors
    lanes: int


def lower(
    program: Program, batched: Sequence[bool], target: Target
) -> tuple[Source, tuple[np.ndarray, ...]]:
    """The IR that runs a program on many rows, and its tables.

    Its pointers are: a header, the rows to run, the arguments, the results, whether each row was
    deferred, and the tables. The header holds the number of groups of lanes, the stragglers that a
    group may leave, and then each argument's stride from row to row.
    """
    g, count = Graph(), len(program.arguments)
    header, rows = (arrays.View(g.memory("i", 0), g.start, g.zero, np.array(0)) for _ in range(2))
    fields = arrays.nodes(g, header._replace(places=np.arange(2 + count)))
    groups, g.stragglers, *strides = fields.tolist()
    arguments, results = (
        [g.memory(each.kind.replace("u", "i"), math.prod(each.shape)) for each in side]
        for side in (program.arguments, (*program.results, Shaped((), "b")))
    )

    def run_group(group: int, _: list[int]) -> tuple[list[int], list[int]]:
        first = g.op("mul", group, g.constant("i", target.lanes))
        place = g.op("add", first, g.special(Special("lane"), "i"))
        row = int(arrays.nodes(g, arrays.shifted(g, rows, place)))
        starts = [
            g.op("mul", row, s) if own else g.zero for s, own in zip(strides, batched, strict=True)
        ]
        views = (
            arrays.View(memory, g.start, start, arrays.packed(like.shape))
            for memory, start, like in zip(arguments, starts, program.arguments, strict=True)
        )
        stores, values = [], [*run(g, program, *views), np.asarray(g.deferred)]
        for memory, value in zip(results, values, strict=True):
            start = g.op("mul", row, g.constant("i", memory.size))
            stores += arrays.store(g, memory, start, value, g.start)
        return [], stores

    _, done = arrays.repeat(g, _GROUPS, [], run_group, groups)
    tables = tuple(table for table in g.pointers if table is not None)
    return emit(g, [done], target.lanes, target.architecture), tables


@contextmanager
def _uncollected() -> Iterator[None]:
    """A graph is a million live objects, which Python's collector would search again and again."""
    was = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was:
            gc.enable()


@_uncollected()
def compile_program(program: Program, batched: Sequence[bool], target: Target) -> Compiled:
    source, tables = lower(program, batched, target)
    levels = ((source.hot, 1), (source.cold, 0))
    objects = tuple(machine.compile_module(text, target, level) for text, level in levels)
    return Compiled(objects, tables, program.results, source.scratch, target.lanes)


class Kernel:
    """Compiled code that is ready to run."""

    def __init__(self, compiled: Compiled) -> None:
        self.compiled, self._entry = compiled, machine.load(compiled.objects)

    def bind(
        self, arguments: Sequence[np.ndarray], batched: Sequence[bool], count: int
    ) -> tuple[Callable[[np.ndarray], None], list[np.ndarray]]:
        """`run(rows)`, and the results of `count` rows, which it fills for those that it is given.

        Each call reads `arguments` afresh. A batched one may be broadcast, and otherwise all must
        be contiguous.
        """
        compiled, lanes = self.compiled, self.compiled.lanes
        results = [np.zeros((count, *each.shape), each.dtype) for each in compiled.results]
        strides = [
            x.strides[0] // x.itemsize if own else 0
            for x, own in zip(arguments, batched, strict=True)
        ]
        if max([*strides, *(each[:1].size for each in results)], default=0) * count >= 2**31:
            raise MemoryError("A batch has an array of more than 2**31 numbers.")
        header, queue = np.array([0, 0, *strides], np.int32), np.zeros(count + lanes, np.int32)
        room = np.empty(4 * lanes * compiled.scratch + _ALIGNMENT, np.uint8)
        deferred = np.zeros(count, bool)
        held = header, queue, *arguments, *results, deferred, *compiled.tables, room
        pointers = np.array([each.ctypes.data for each in held], np.uintp)
        addresses = pointers.ctypes.data, -(-room.ctypes.data // _ALIGNMENT) * _ALIGNMENT

        def run_rows(rows: np.ndarray, held: tuple = (held, pointers)) -> None:
            if len(rows) > count or (len(rows) and (rows.min() < 0 or rows.max() >= count)):
                raise IndexError(f"Give at most {count} rows, each from 0 to {count - 1}.")
            # With many groups, each may leave a quarter of its lanes to a second pass.
            stragglers = lanes // 4 if len(rows) > 4 * lanes else 0
            while len(rows):
                # Spare lanes repeat the last row, and write its results again.
                queue[: len(rows)], queue[len(rows) : len(rows) + lanes] = rows, rows[-1]
                header[:2] = -(-len(rows) // lanes), stragglers
                self._entry(*addresses)
                rows, stragglers = rows[deferred[rows]], 0

        return run_rows, results
