"""Rules for the primitives that work element by element. Edge cases are as XLA has them."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from bipedjax.kernels import elementary
from bipedjax.kernels.arrays import Value, constant_value, elementwise, nodes
from bipedjax.kernels.graph import Graph
from bipedjax.kernels.instructions import LIBRARY
from bipedjax.kernels.lower import choose, inline, rule
from bipedjax.kernels.program import Equation, UnsupportedError

Nodes = np.ndarray
COSTLY = 32  # elements, beyond which a function of many instructions is a loop
_LEAST = -(2**31)
# The instruction for floats, signed and unsigned integers, and bools.
_DIRECT = {
    "add": ("fadd", "add", "add", None),
    "add_any": ("fadd", "add", "add", None),
    "sub": ("fsub", "sub", "sub", None),
    "mul": ("fmul", "mul", "mul", "and"),
    "max": ("fmax", "smax", "umax", "or"),
    "min": ("fmin", "smin", "umin", "and"),
    "lt": ("olt", "slt", "ult", None),
    "le": ("ole", "sle", "ule", None),
    "eq": ("oeq", "eq", "eq", None),
    "ne": ("une", "ne", "ne", "xor"),
    **{name: (None, name, name, name) for name in ("and", "or", "xor")},
    **{name: (name, None, None, None) for name in ("sqrt", "floor", "ceil", *LIBRARY)},
}


def pointwise(*names: str) -> Callable[[Callable], Callable]:
    """Register `function(graph, equation, *arrays of nodes)`."""

    def register(function: Callable) -> Callable:
        def apply(g: Graph, equation: Equation, *operands: Value) -> Value:
            return elementwise(g, functools.partial(function, g, equation), *operands)

        rule(*names)(apply)
        return function

    return register


def direct(g: Graph, name: str, kind: str, *operands: Any) -> Nodes:
    """A primitive that is one instruction."""
    if kind == "b" and name in ("lt", "le", "eq"):
        kind, operands = "i", tuple(convert(g, "b", "i", each) for each in operands)
    if (instruction := _DIRECT[name]["fiub".index(kind)]) is None:
        raise UnsupportedError(f"the primitive {name} on this type")
    return g.map(instruction, *operands)


def convert(g: Graph, old: str, new: str, x: Nodes) -> Nodes:
    """A float beyond an integer's range gives the nearest end of it, and a NaN gives zero."""
    if old == new or {old, new} == {"i", "u"}:
        return x
    if old == "b":
        return g.map("select", x, g.constant(new, 1), g.constant(new, 0))
    if new == "b":
        return direct(g, "ne", old, x, g.constant(old, 0))
    if new == "f":
        return g.map("sitofp" if old == "i" else "uitofp", x)
    least, end = (_LEAST, 2**31) if new == "i" else (0, 2**32)
    within = g.map("fptosi" if new == "i" else "fptoui", g.map("fmax", x, g.constant("f", least)))
    within = g.map(
        "select", g.map("olt", x, g.constant("f", end)), within, g.constant("i", end - 1)
    )
    return g.map("select", g.map("oeq", x, x), within, g.zero)


def _kind(equation: Equation) -> str:
    return equation.operands[0].kind


@pointwise(*_DIRECT)
def _(g: Graph, equation: Equation, *operands: Nodes) -> Nodes:
    return direct(g, equation.name, _kind(equation), *operands)


@pointwise("gt", "ge")
def _(g: Graph, equation: Equation, a: Nodes, b: Nodes) -> Nodes:
    return direct(g, "lt" if equation.name == "gt" else "le", _kind(equation), b, a)


@pointwise("not")
def _(g: Graph, equation: Equation, x: Nodes) -> Nodes:
    return g.map("xor", x, g.constant(_kind(equation), -1))


@pointwise("neg")
def _(g: Graph, equation: Equation, x: Nodes) -> Nodes:
    return g.map("fneg", x) if _kind(equation) == "f" else g.map("sub", g.zero, x)


@pointwise("abs")
def _(g: Graph, equation: Equation, x: Nodes) -> Nodes:
    return g.map("fabs", x) if _kind(equation) == "f" else g.map("smax", x, g.map("sub", g.zero, x))


@pointwise("sign")
def _(g: Graph, equation: Equation, x: Nodes) -> Nodes:
    kind, zero = _kind(equation), g.constant(_kind(equation), 0)
    below = g.map("select", direct(g, "lt", kind, x, zero), g.constant(kind, -1), x)
    return g.map("select", direct(g, "lt", kind, zero, x), g.constant(kind, 1), below)


@pointwise("div", "rem")
def _(g: Graph, equation: Equation, a: Nodes, b: Nodes) -> Nodes:
    """An integer division never traps: x / 0 is −1, and its remainder is x."""
    kind, name, one = _kind(equation), equation.name, g.constant("i", 1)
    if kind == "f":
        return g.map(f"f{name}", a, b)
    by_zero, minus = g.map("eq", b, g.zero), g.constant("i", -1)
    trap = by_zero
    if kind == "i":
        overflow = g.map("and", g.map("eq", a, g.constant("i", _LEAST)), g.map("eq", b, minus))
        trap = g.map("or", by_zero, overflow)
    result = g.map(("s" if kind == "i" else "u") + name, a, g.map("select", trap, one, b))
    return g.map("select", by_zero, minus if name == "div" else a, result)


@pointwise("shift_left", "shift_right_logical", "shift_right_arithmetic")
def _(g: Graph, equation: Equation, x: Nodes, by: Nodes) -> Nodes:
    within = g.map("umin", by, g.constant("i", 31))
    if equation.name == "shift_right_arithmetic":
        return g.map("ashr", x, within)
    moved = g.map("shl" if equation.name == "shift_left" else "lshr", x, within)
    return g.map("select", g.map("eq", within, by), moved, g.zero)


@pointwise("clamp")
def _(g: Graph, equation: Equation, low: Nodes, x: Nodes, high: Nodes) -> Nodes:
    return direct(g, "min", _kind(equation), direct(g, "max", _kind(equation), x, low), high)


@pointwise("polynomial")
def _(g: Graph, equation: Equation, x: Nodes, *coefficients: Nodes) -> Nodes:
    total, kind = coefficients[-1], _kind(equation)
    for coefficient in coefficients[-2::-1]:
        total = direct(g, "add", kind, direct(g, "mul", kind, total, x), coefficient)
    return total


@pointwise("select_n")
def _(g: Graph, equation: Equation, index: Nodes, *cases: Nodes) -> Nodes:
    return choose(g, index, *cases)


@pointwise("is_finite")
def _(g: Graph, equation: Equation, x: Nodes) -> Nodes:
    return g.map("olt", g.map("fabs", x), g.constant("f", np.inf))


@pointwise("rsqrt")
def _(g: Graph, equation: Equation, x: Nodes) -> Nodes:
    return g.map("fdiv", g.constant("f", 1), g.map("sqrt", x))


@pointwise("round")
def _(g: Graph, equation: Equation, x: Nodes) -> Nodes:
    if equation.params["rounding_method"] in ("TO_NEAREST_EVEN", 1):
        return g.map("rint", x)
    nearly_half = g.map("copysign", g.constant("f", np.nextafter(np.float32(0.5), 0)), x)
    return g.map("trunc", g.map("fadd", x, nearly_half))


@pointwise("integer_pow", "square")
def _(g: Graph, equation: Equation, x: Nodes) -> Nodes:
    return _power(g, _kind(equation), x, equation.params.get("y", 2))


@pointwise("pow")
def _(g: Graph, equation: Equation, x: Nodes, y: Nodes) -> Nodes:
    y = convert(g, equation.operands[1].kind, "f", y)

    def power(x: int, y: int) -> int:
        if g.values.get(y) in (1, 2, 3):
            return int(_power(g, "f", np.asarray(x), int(g.values[y])))
        return g.op("pow", x, y)

    return np.vectorize(power, [int])(x, y)


def _power(g: Graph, kind: str, x: Nodes, y: int) -> Nodes:
    one = np.full(x.shape, g.constant(kind, 1))
    if y < 0:
        return g.map("fdiv", one, _power(g, kind, x, -y))
    if y < 2:
        return x if y else one
    half = _power(g, kind, x, y // 2)
    square = direct(g, "mul", kind, half, half)
    return direct(g, "mul", kind, square, x) if y % 2 else square


@rule("convert_element_type")
def _(g: Graph, equation: Equation, x: Value) -> Value:
    old, new = _kind(equation), equation.results[0].kind
    return x if old == new else elementwise(g, functools.partial(convert, g, old, new), x)


@pointwise("bitcast_convert_type")
def _(g: Graph, equation: Equation, x: Nodes) -> Nodes:
    old, new = _kind(equation) == "f", equation.results[0].kind == "f"
    return x if old == new else g.map("as_float" if new else "as_int", x)


@rule(*elementary.FUNCTIONS)
def _(g: Graph, equation: Equation, x: Value) -> Value:
    name = equation.name

    def function(x: Nodes) -> Nodes:
        result = nodes(g, inline(g, elementary.FUNCTIONS[name], "f", x)[0])
        return g.map(f"far_{name}", x, result) if name in ("sin", "cos") else result

    known = constant_value(g, x) is not None
    return elementwise(g, function, x, most=np.inf if known else COSTLY)
