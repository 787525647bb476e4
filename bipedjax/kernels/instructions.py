"""The operations of a graph: each one's LLVM IR, and how NumPy folds it on constants.

In the IR, {0}, {1} and {2} are the operands and {r} is the result. F, I and B are the vectors of
floats, integers and bools, and T is the result's own type.
"""

import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np


class Instruction(NamedTuple):
    kind: str | None  # of the result; None for that of the last operand
    text: str
    fold: Callable[..., Any] | None


def _unsigned(function: Callable) -> Callable:
    return lambda *values: function(*(value.view(np.uint32) for value in values))


def _call(kind: str, name: str, fold: Callable | None, operands: int = 1) -> Instruction:
    given = ", ".join(f"T {{{index}}}" for index in range(operands))
    return Instruction(kind, f"{{r}} = call T @{name}({given})", fold)


def _extreme(test: str, fold: Callable, both: bool) -> Instruction:
    """One x86 instruction keeps a NaN in the second operand. One in the first needs two more."""
    pick = f"{{r}}t = fcmp {test} F {{0}}, {{1}}\n"
    pick += "{r}" + "p" * both + " = select B {r}t, F {0}, F {1}"
    keep = "\n{r}n = fcmp uno F {0}, {0}\n{r} = select B {r}n, F {0}, F {r}p"
    return Instruction("f", pick + keep * both, fold)


_FLOAT = {"fadd": np.add, "fsub": np.subtract, "fmul": np.multiply}
_INTEGER = {
    **{"add": np.add, "sub": np.subtract, "mul": np.multiply},
    **{"and": operator.and_, "or": operator.or_, "xor": operator.xor},
    **{"sdiv": lambda a, b: (a - np.fmod(a, b)) // b, "srem": np.fmod},
    **{"udiv": _unsigned(np.floor_divide), "urem": _unsigned(np.fmod)},
    **{"shl": np.left_shift, "ashr": np.right_shift, "lshr": _unsigned(np.right_shift)},
}
_FLOAT_TESTS = {"olt": np.less, "ole": np.less_equal, "oeq": np.equal, "une": np.not_equal}
_INTEGER_TESTS = {
    **{"slt": np.less, "sle": np.less_equal, "eq": np.equal, "ne": np.not_equal},
    **{"ult": _unsigned(np.less), "ule": _unsigned(np.less_equal)},
}
_UNARY = {"fabs": np.abs, "sqrt": np.sqrt, "floor": np.floor, "ceil": np.ceil, "trunc": np.trunc}
# These go to the C library one lane at a time, so the common ones are in `elementary` instead.
LIBRARY = {"tan": 1, "asin": 1, "acos": 1, "atan": 1, "atan2": 2, "pow": 2}

INSTRUCTIONS = {
    # `contract` lets a product and a sum become one fused instruction, as XLA does.
    **{n: Instruction("f", f"{{r}} = {n} contract F {{0}}, {{1}}", f) for n, f in _FLOAT.items()},
    **{n: Instruction(None, f"{{r}} = {n} T {{0}}, {{1}}", f) for n, f in _INTEGER.items()},
    **{n: Instruction("b", f"{{r}} = fcmp {n} F {{0}}, {{1}}", f) for n, f in _FLOAT_TESTS.items()},
    **{
        name: Instruction("b", f"{{r}} = icmp {name} I {{0}}, {{1}}", fold)
        for name, fold in _INTEGER_TESTS.items()
    },
    **{name: _call("f", f"llvm.{name}", fold) for name, fold in _UNARY.items()},
    **{n: _call("f", f"llvm.{n}", None, operands) for n, operands in LIBRARY.items()},
    "rint": _call("f", "llvm.rint", np.rint),
    "copysign": _call("f", "llvm.copysign", np.copysign, 2),
    "smin": _call("i", "llvm.smin", np.minimum, 2),
    "smax": _call("i", "llvm.smax", np.maximum, 2),
    "umin": _call("i", "llvm.umin", _unsigned(np.minimum), 2),
    "umax": _call("i", "llvm.umax", _unsigned(np.maximum), 2),
    # (x, y) gives y, but the C library's value where x is too large for `elementary`.
    "far_sin": _call("f", "far_sin", lambda x, _: np.sin(x), 2),
    "far_cos": _call("f", "far_cos", lambda x, _: np.cos(x), 2),
    "fdiv": Instruction("f", "{r} = fdiv F {0}, {1}", np.divide),
    "frem": Instruction("f", "{r} = frem F {0}, {1}", np.fmod),
    "fneg": Instruction("f", "{r} = fneg F {0}", np.negative),
    "fmax": _extreme("ogt", np.maximum, True),
    "fmin": _extreme("olt", np.minimum, True),
    "at_least": _extreme("ogt", np.maximum, False),  # the first operand is no NaN
    "at_most": _extreme("olt", np.minimum, False),
    "select": Instruction(None, "{r} = select B {0}, T {1}, T {2}", None),
    # The only one that reads other lanes: in how many a bool is true.
    "count": Instruction(
        "i",
        "{r}z = zext B {0} to I\n{r}s = call i32 @llvm.vector.reduce.add(I {r}z)\n"
        "{r}i = insertelement I poison, i32 {r}s, i32 0\n"
        "{r} = shufflevector I {r}i, I poison, I zeroinitializer",
        None,
    ),
    "sitofp": Instruction("f", "{r} = sitofp I {0} to F", np.float32),
    "uitofp": Instruction("f", "{r} = uitofp I {0} to F", _unsigned(np.float32)),
    # Beyond the integers' range these two give no value, which a `select` must pass over.
    "fptosi": Instruction("i", "{r} = fptosi F {0} to I", lambda x: x.astype(np.int32)),
    "fptoui": Instruction("i", "{r} = fptoui F {0} to I", lambda x: x.astype(np.uint32)),
    "as_float": Instruction("f", "{r} = bitcast I {0} to F", lambda x: x.view(np.float32)),
    "as_int": Instruction("i", "{r} = bitcast F {0} to I", lambda x: x.view(np.int32)),
}
