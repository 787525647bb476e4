"""Give each trial its own controller, if a controller in Python keeps state on itself."""

import copy
import random
from collections.abc import Callable
from typing import Any

import numpy as np

_GENERATORS = np.random.Generator, np.random.RandomState, random.Random


def copier(controller: Any) -> Callable[[], Any]:
    """Makes deep copies of it.

    They share what cannot be copied, such as a session of ONNX Runtime. They also share its random
    generators, or all trials would draw the same numbers.
    """
    shared: dict[int, Any] = {}
    visited = set()

    def visit(part: Any) -> None:
        if id(part) in visited or isinstance(part, type | str | int | float):
            return
        visited.add(id(part))
        if isinstance(part, _GENERATORS) or type(part) is type(copy):
            shared[id(part)] = part
            return
        members = part if isinstance(part, list | tuple | dict) else getattr(part, "__dict__", ())
        for member in members.values() if isinstance(members, dict) else members:
            visit(member)
        try:
            copy.deepcopy(part, dict(shared))
        except Exception:  # whatever its library raises
            shared[id(part)] = part

    visit(controller)
    return lambda: copy.deepcopy(controller, dict(shared))
