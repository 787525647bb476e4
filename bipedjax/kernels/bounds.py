"""Bounds on a node's value, which show that a guard against NaN or a bad index is needless."""

import math
from typing import Any

import numpy as np

Bounds = tuple[Any, Any]  # (least, greatest); a float that has bounds is never NaN

_INTEGERS = -(2**31), 2**31 - 1
_RISING = {
    **dict.fromkeys(("fmax", "at_least", "smax"), max),
    **dict.fromkeys(("fmin", "at_most", "smin"), min),
    "add": lambda a, b: a + b,
    "fadd": lambda a, b: float(np.float32(a + b)),
    "fptosi": math.trunc,
    "sitofp": lambda x: float(np.float32(x)),
}
BOUNDED = {*_RISING, "mul", "and", "select"}  # the operations whose results may have bounds


def bounds_of(name: str, kind: str, given: list[Bounds | None]) -> Bounds | None:
    """Of the result of an operation in BOUNDED, from those of its operands."""
    if name == "select":
        return given[1] and given[2] and (min(given[1] + given[2]), max(given[1] + given[2]))
    if name == "and":
        return (0, given[0][1]) if kind == "i" and given[0] and given[0][0] >= 0 else None
    if name in ("smax", "smin"):
        given = [each or _INTEGERS for each in given]
    if not (known := [each for each in given if each]) or len(known) < len(given):
        return None
    if name in ("fadd", "fptosi") and max(abs(end) for each in known for end in each) > 1e30:
        return None
    if name == "mul":
        products = [a * b for a in known[0] for b in known[1]]
        low, high = min(products), max(products)
    else:
        low, high = map(_RISING[name], *known)
    return (low, high) if kind == "f" or _INTEGERS[0] <= low <= high <= _INTEGERS[1] else None


def decided(name: str, a: Bounds, b: Bounds, same: bool) -> bool | int | None:
    """The answer of a test, or which operand an extreme is, if the bounds settle it."""
    if name in ("oeq", "une") and same:
        return name == "oeq"
    if name in ("olt", "slt") and (a[1] < b[0] or b[1] <= a[0]):
        return a[1] < b[0]
    if name in ("fmax", "smax", "fmin", "smin") and (a[1] <= b[0] or b[1] <= a[0]):
        return int((a[1] <= b[0]) == name.endswith("max"))
    return None
