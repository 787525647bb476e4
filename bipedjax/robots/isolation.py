"""Give each trial its own copy of a controller in Python, and keep the original's logs filled.

A copy reads only what it wrote itself, so no trial can disturb another. What it writes is repeated
on the original, which no trial reads.
"""

import copy
import random
from collections import deque
from collections.abc import Callable
from typing import Any

import numpy as np

_GENERATORS = np.random.Generator, np.random.RandomState, random.Random
_ABSENT = object()


class Copier:
    """Calling it gives a deep copy of the controller, as that would be had no trial walked.

    Copies share what cannot be copied, such as a session of ONNX Runtime. They also share its
    random generators, or all trials would draw the same numbers.
    """

    def __init__(self, controller: Any) -> None:
        self.controller = controller
        self._shared: dict[int, Any] = {}
        self._parts: dict[int, Any] = {}
        # For each of the original's entries that was written: its table, key, first and last value.
        self._written: dict[tuple[int, Any], tuple[dict, Any, Any, Any]] = {}
        self._visit(controller)

    def __call__(self) -> Any:
        return self._copy({})

    def logging(self) -> "LoggingCopy":
        own = self._copy(memo := {})
        pairs = ((part, memo.get(key, part)) for key, part in self._parts.items())
        tables = [(_table(a), _table(b)) for a, b in pairs if a is not b and _table(a) is not None]
        return LoggingCopy(own, tables, self._write)

    def _visit(self, part: Any) -> None:
        if id(part) in self._parts or isinstance(part, type | str | int | float):
            return
        self._parts[id(part)] = part
        if isinstance(part, _GENERATORS) or type(part) is type(copy):
            self._shared[id(part)] = part
            return
        for member in part if isinstance(part, list | tuple) else (_table(part) or {}).values():
            self._visit(member)
        try:
            copy.deepcopy(part, dict(self._shared))
        except Exception:  # whatever its library raises
            self._shared[id(part)] = part

    def _copy(self, memo: dict) -> Any:
        # An entry that the user has set since keeps that value.
        ours = [row for row in self._written.values() if row[0].get(row[1], _ABSENT) is row[3]]
        try:
            for table, key, first, _ in ours:
                table.pop(key) if first is _ABSENT else table.update({key: first})
            memo.update(self._shared)
            return copy.deepcopy(self.controller, memo)
        finally:
            for table, key, _, last in ours:
                table[key] = last

    def _write(self, table: dict, key: Any, change: Callable[[Any], Any]) -> None:
        now = table.get(key, _ABSENT)
        *_, first, last = self._written.get((id(table), key), (None, self))
        if now is not last:
            first = copy.copy(now) if isinstance(now, list | deque) else now
        table[key] = change(now)
        self._written[id(table), key] = table, key, first, table[key]


class LoggingCopy:
    """One trial's controller. What it appends, counts or assigns also shows on the original."""

    def __init__(self, own: Any, tables: list[tuple[Any, Any]], write: Callable) -> None:
        self.period, self._own, self._tables, self._write = own.period, own, tables, write

    def start(self, stance: Any) -> Any:
        return self._call(self._own.start, stance)

    def act(self, memory: Any, observation: Any, command: Any) -> Any:
        return self._call(self._own.act, memory, observation, command)

    def _call(self, method: Callable, *given: Any) -> Any:
        before = [{key: (x, _length(x)) for key, x in own.items()} for _, own in self._tables]
        result = method(*given)
        for (original, own), was in zip(self._tables, before, strict=True):
            for key, new in own.items():
                old, length = was.get(key, (_ABSENT, 0))
                if new is not old or _length(new) > length:
                    self._write(original, key, _change(old, length, new))
        return result


def _change(old: Any, length: int, new: Any) -> Callable[[Any], Any]:
    """What a call did to an entry of a copy, as a function of the original's."""

    def change(theirs: Any) -> Any:
        if isinstance(new, list | deque):
            if new is not old or not isinstance(theirs, list | deque):
                return copy.copy(new)
            theirs.extend(new[index] for index in range(length, len(new)))
            return theirs
        if type(theirs) is type(old) is type(new) is int and new == old + 1:  # a count
            return theirs + 1
        return new

    return change


def _table(part: Any) -> dict | None:
    """Its entries or attributes, unless it has its own way of being copied."""
    if hasattr(type(part), "__deepcopy__"):
        return None
    return part if isinstance(part, dict) else getattr(part, "__dict__", None)


def _length(value: Any) -> int:
    return len(value) if isinstance(value, list | deque) else 0
