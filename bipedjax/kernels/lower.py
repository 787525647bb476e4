"""Run a program on the arrays of a graph. Loops stay loops, and branches become selections."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from bipedjax.kernels import arrays
from bipedjax.kernels.arrays import Value, nodes, rearranged
from bipedjax.kernels.graph import Graph
from bipedjax.kernels.program import Equation, Program, Shaped, UnsupportedError, trace

# rule(graph, equation, *operands) gives the result, or a list of them.
RULES: dict[str, Callable[..., Any]] = {}
_WHILE_TRIPS = 5  # a guess


def rule(*names: str) -> Callable[[Callable], Callable]:
    def register(function: Callable) -> Callable:
        RULES.update(dict.fromkeys(names, function))
        return function

    return register


def run(g: Graph, program: Program, *arguments: Value) -> list[Value]:
    known, sparse = dict(enumerate(arguments)), g.sparse

    def read(name: int | np.ndarray) -> Value:
        if isinstance(name, int):
            return known[name]
        if name.ndim == 0:
            return np.asarray(g.constant(name.dtype.kind, name))
        return arrays.constant(g, name)

    for equation in program.equations:
        if equation.name not in RULES:
            raise UnsupportedError(f"the primitive {equation.name}")
        g.sparse = sparse or equation.sparse
        if all(0 in each.shape for each in equation.results):
            results = [np.zeros(each.shape, int) for each in equation.results]
        else:
            results = RULES[equation.name](g, equation, *map(read, equation.inputs))
        results = results if isinstance(results, list) else [results]
        known.update(zip(equation.outputs, results, strict=True))
    g.sparse = sparse
    return [read(name) for name in program.outputs]


def inline(g: Graph, function: Callable, kinds: Sequence[str], *operands: Value) -> list[Value]:
    """A function that is written in JAX, on operands of these kinds."""
    shapes = (Shaped(each.shape, kind) for each, kind in zip(operands, kinds, strict=True))
    return run(g, _traced(function, *shapes), *operands)


_traced = functools.lru_cache(1024)(trace)


@rule("call", "replay")
def _(g: Graph, equation: Equation, *operands: Value) -> list[Value]:
    return run(g, equation.params["program"], *operands)


@rule("custom_linear_solve")
def _(g: Graph, equation: Equation, *operands: Value) -> list[Value]:
    # The constants of the matrix, its transpose, the solver and its transpose come first.
    _, start, stop, right = np.cumsum(equation.params["lengths"])
    return run(g, equation.params["solve"], *operands[start:stop], *operands[right:])


@rule("scan")
def _(g: Graph, equation: Equation, *operands: Value) -> list[Value]:
    params = equation.params
    fixed, carried = params["num_consts"], params["num_carry"]
    carry, inputs = operands[fixed : fixed + carried], operands[fixed + carried :]
    if params["length"] == 0:
        return [*carry, *(np.zeros(each.shape, int) for each in equation.results[carried:])]

    def ordered(values: Sequence[Value]) -> list[Value]:
        return [rearranged(each, lambda x: x[:: -1 if params["reverse"] else 1]) for each in values]

    def body(carry: list[Value], rows: list[Value]) -> tuple[list[Value], list[Value]]:
        results = run(g, params["jaxpr"], *operands[:fixed], *carry, *rows)
        return results[:carried], results[carried:]

    last, outputs = arrays.scan(g, params["length"], body, carry, ordered(inputs))
    return [*last, *ordered(outputs)]


@rule("while")
def _(g: Graph, equation: Equation, *operands: Value) -> list[Value]:
    """A lane that has finished keeps its values while the others go on.

    A few slow rows would hold up nearly every group. So an outermost loop stops without its
    stragglers, and the kernel is run again on those rows alone.
    """
    params = equation.params
    split, fixed = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
    first = operands[fixed:]

    def goes_on(state: Sequence[Value]) -> int:
        return int(nodes(g, run(g, params["cond_jaxpr"], *operands[:split], *state)[0]))

    def body(carried: list[int]) -> tuple[list[int], list[int]]:
        _, going, *old = carried
        new = run(g, params["body_jaxpr"], *operands[split:fixed], *arrays.unflatten(old, first))
        kept = [g.op("select", going, *p) for p in zip(arrays.flatten(g, new), old, strict=True)]
        again = going = g.op("and", going, goes_on(new))
        if outermost:
            again = g.op("slt", g.stragglers, g.op("count", going))
        return [again, going, *kept], []

    if equation.params["cond_jaxpr"].results[0].shape:
        raise UnsupportedError("a while_loop within a vmap")
    outermost = g.loops[g.scope].parent == 0  # within only the loop over groups of rows
    going = g.op("and", goes_on(first), g.op("xor", g.deferred, g.constant("b", True)))
    last, _ = g.loop([going, going, *arrays.flatten(g, first)], body, _WHILE_TRIPS)
    if outermost:
        g.deferred = g.op("or", g.deferred, last[1])
    return arrays.unflatten(last[2:], first)


@rule("cond")
def _(g: Graph, equation: Equation, index: Value, *operands: Value) -> list[Value]:
    branches = equation.params["branches"]
    if (known := arrays.constant_value(g, index)) is not None:
        return run(g, branches[int(known)], *operands)
    cases = zip(*(run(g, branch, *operands) for branch in branches), strict=True)
    return [arrays.elementwise(g, functools.partial(choose, g), index, *each) for each in cases]


def choose(g: Graph, index: np.ndarray, *cases: np.ndarray) -> np.ndarray:
    """The case that a bool or an integer names."""
    if arrays.kind_of(g, index) == "b":
        return g.map("select", index, cases[-1], cases[0])
    chosen = cases[0]
    for number, case in enumerate(cases[1:], 1):
        chosen = g.map("select", g.map("sle", g.constant("i", number), index), case, chosen)
    return chosen
