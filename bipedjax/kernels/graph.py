"""A program on scalars. Each node is a number that every lane holds for itself.

A node belongs to the innermost loop that it depends on, so what a loop does not change is computed
before it. Equal operations are one node, and those on constants are done at once.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from bipedjax.kernels.bounds import BOUNDED, Bounds, bounds_of, decided
from bipedjax.kernels.instructions import INSTRUCTIONS
from bipedjax.kernels.program import UnsupportedError

MOST_NODES = 1_500_000  # some minutes of compiling
_TYPES = {"f": np.float32, "i": np.int32, "b": np.bool_}
_COMMUTE = {"fadd", "fmul", "fmax", "fmin", "add", "mul", "and", "or", "xor", "smin", "smax"}
_NEUTRAL = {"fadd": 0, "add": 0, "fmul": 1, "mul": 1, "or": 0, "xor": 0}


@dataclass(eq=False)
class Buffer:
    """An array that nodes can index. The caller owns it, unless each lane has its own."""

    kind: str
    size: int
    pointer: int | None = None  # its place among the kernel's pointers


@dataclass(eq=False)
class Loop:
    """It repeats while its first carried value is true in any lane."""

    parent: int
    trips: float  # a guess, of all trips in one call
    carried: list[int] = field(default_factory=list)


class Special(NamedTuple):
    """An operation that is no instruction. With the operands that follow it in a node:

    constant          `detail` holds its bits
    lane              0, 1, 2… across the lanes
    load              index, after; reads `memory` at index + `detail`
    store             index, value, after
    after             any stores and loops; it has no value, and orders what reads them
    carry             first, next; a value that the loop `detail` carries
    copy              value, after
    loop              its first carry
    """

    name: str
    detail: int = 0
    memory: Buffer | None = None


class Graph:
    def __init__(self) -> None:
        self.nodes: list[tuple] = []  # (operation, *operands)
        self.kinds: list[str] = []  # f, i or b
        self.scopes: list[int] = []  # indices into `loops`
        self.uniform: list[bool] = []  # the same in all lanes
        self.values: dict[int, Any] = {}  # of the constants
        self.bounds: dict[int, Bounds] = {}
        self.loops, self.scope = [Loop(-1, 1)], 0
        self.pointers: list[np.ndarray | None] = []  # tables of constants; None for an argument
        self.sparse = False  # see `hints.sparse`
        self._known: dict[tuple, int] = {}
        self.start = self.special(Special("after"), "i")
        self.zero = self.constant("i", 0)
        # An outermost `while` may leave this many lanes unfinished, which are then `deferred`.
        self.stragglers, self.deferred = self.zero, self.constant("b", False)

    def constant(self, kind: str, value: Any) -> int:
        kind = kind.replace("u", "i")  # only an operation tells the two apart
        number = np.asarray(value).astype(_TYPES[kind])[()]
        bits = int(number if kind == "b" else number.view(np.int32))
        if (node := self._known.get(key := (kind, bits))) is None:
            node = self._known[key] = self._add((Special("constant", bits),), kind, 0, True)
            self.values[node] = number
            if kind != "b" and number == number:
                self.bounds[node] = number.item(), number.item()
        return node

    def op(self, *node: Any) -> int:
        """`op(name, *operands)`, for a name in INSTRUCTIONS."""
        if (found := self._known.get(node)) is None:
            found = self._known[node] = self._simplified(*node)
        return found

    def map(self, name: str, *operands: Any) -> np.ndarray:
        """`op` over arrays of nodes, which broadcast."""
        if self.sparse and name in ("fmul", "fdiv"):
            name = f"sparse {name}"
        arrays, known, op = np.broadcast_arrays(*operands), self._known.get, self.op
        keys = zip(itertools.repeat(name), *(array.ravel().tolist() for array in arrays))
        return np.array([known(key) or op(*key) for key in keys], int).reshape(arrays[0].shape)

    def special(self, what: Special, kind: str, *operands: int, here: bool = False) -> int:
        """With `here` it stays in the current loop, whatever it depends on."""
        if here:
            return self._add((what, *operands), kind, self.scope, False)
        if (found := self._known.get(node := (what, *operands))) is None:
            scope = max((self.scopes[each] for each in operands), default=0)
            shared = what.name == "load" and what.memory.pointer is not None  # pyright: ignore[reportOptionalMemberAccess]
            uniform = shared and self.uniform[operands[0]]
            found = self._known[node] = self._add(node, kind, scope, uniform)
        return found

    def memory(self, kind: str, size: int, table: np.ndarray | None = None) -> Buffer:
        """One of the kernel's arguments or results, or else a table of constants."""
        self.pointers.append(table)
        return Buffer(kind, size, len(self.pointers) - 1)

    def loop(
        self,
        first: Sequence[int],
        body: Callable[[list[int]], tuple[Sequence[int], Sequence[int]]],
        trips: float,
        uniform: int = 0,
    ) -> tuple[list[int], int]:
        """The last carried values, and the node after the loop's stores.

        `body(carried)` gives the next values and its stores. The first `uniform` values must be
        the same in all lanes.
        """
        outer, loop = self.scope, Loop(self.scope, trips * self.loops[self.scope].trips)
        self.scope = len(self.loops)
        self.loops.append(loop)
        what = Special("carry", self.scope)
        for index, value in enumerate(first):
            loop.carried.append(self._add((what,), self.kinds[value], self.scope, index < uniform))
        following, stores = body(list(loop.carried))
        for carry, value, new in zip(loop.carried, first, following, strict=True):
            if self.nodes[new][0] == what:  # or it might be overwritten before it is read
                new = self.special(Special("copy"), self.kinds[new], new, self.start, here=True)
            self.nodes[carry] = what, value, new
        inner, self.scope = self.scope, outer
        done = self.special(Special("loop", inner), "i", loop.carried[0], here=True)
        last = [
            self.special(Special("copy"), self.kinds[carry], carry, done, here=True)
            for carry in loop.carried
        ]
        return last, self.special(Special("after"), "i", done, *stores, here=True)

    def _add(self, node: tuple, kind: str, scope: int, uniform: bool) -> int:
        if (index := len(self.nodes)) > MOST_NODES:
            raise UnsupportedError(f"more than {MOST_NODES:,} operations outside loops")
        self.nodes.append(node)
        self.kinds.append(kind)
        self.scopes.append(scope)
        self.uniform.append(uniform)
        return index

    def _simplified(self, name: str, *operands: int) -> int:
        values, a, b = self.values, operands[0], operands[-1]
        if name == "select":
            if a in values or operands[1] == b:
                return operands[1] if values.get(a, True) else b
        elif name[0] == "s" and name.startswith("sparse"):
            name = name[7:]
            for zero, other in ((a, b), (b, a))[: 2 if name == "fmul" else 1]:
                if values.get(zero) == 0 and other not in values:
                    return zero
            return self.op(name, a, b)
        elif a in values and b in values and (fold := INSTRUCTIONS[name].fold):
            with np.errstate(all="ignore"):
                value = fold(*(values[each] for each in operands))
            return self.constant(INSTRUCTIONS[name].kind or self.kinds[b], value)
        elif name in _COMMUTE and a not in values and (b in values or b < a):
            return self.op(name, b, a)
        elif (simpler := self._identity(name, a, b)) is not None:
            return simpler
        scopes, uniform, middle = self.scopes, self.uniform, operands[len(operands) // 2]
        kind = INSTRUCTIONS[name].kind or self.kinds[b]
        scope = max(scopes[a], scopes[b], scopes[middle])
        node = self._add(
            (name, *operands), kind, scope, uniform[a] and uniform[b] and uniform[middle]
        )
        if name in BOUNDED and (bounds := self._bounds(name, kind, operands)):
            self.bounds[node] = bounds
        return node

    def _bounds(self, name: str, kind: str, operands: tuple[int, ...]) -> Bounds | None:
        given = [self.bounds.get(each) for each in operands]
        if name == "select" and given[2] and self.nodes[operands[0]] == ("olt", *operands[:0:-1]):
            return given[2][0], math.inf  # where(x > c, x, c), which a NaN does not pass
        return bounds_of(name, kind, given) if any(given) else None

    def _identity(self, name: str, a: int, b: int) -> int | None:
        """A simpler node that is equal, but for the sign of a zero. A constant comes first."""
        if a in self.bounds and b in self.bounds:
            answer = decided(name, self.bounds[a], self.bounds[b], a == b)
            if answer is not None:
                return self.constant("b", answer) if isinstance(answer, bool) else (a, b)[answer]
        if a in self.values:
            value = self.values[a]
            if value == _NEUTRAL.get(name):
                return b
            if name in ("mul", "and") and value == 0:
                return a
            if self.kinds[a] == "b" and name in ("and", "or"):
                return b if name == "and" else a
            if (name, value) in (("fsub", 0), ("fmul", -1)):
                return self.op("fneg", b)
            if name in ("fmax", "fmin") and value == value:
                return self.op("at_least" if name == "fmax" else "at_most", a, b)
        elif b in self.values:
            if name in ("fsub", "sub") and self.values[b] == 0:
                return a
            if name == "fdiv" and 1e-30 < abs(self.values[b]) < 1e30:  # as XLA has it
                return self.op("fmul", a, self.constant("f", 1 / self.values[b]))
        # Signs move outwards, where they cancel or become a subtraction.
        first, last = self.nodes[a], self.nodes[b]
        if last[0] == "fneg":
            if name == "fneg":
                return last[1]
            if name in ("fadd", "fsub"):
                return self.op("fsub" if name == "fadd" else "fadd", a, last[1])
            if name == "fmul":
                return self.op("fneg", self.op("fmul", a, last[1]))
        if first[0] == "fneg":
            if name == "fadd":
                return self.op("fsub", b, first[1])
            if name in ("fmul", "fsub"):
                return self.op("fneg", self.op("fmul" if name == "fmul" else "fadd", first[1], b))
        return None
