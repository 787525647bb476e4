"""Put a graph's live nodes in order, cut them into pieces, and give a slot to each that must wait.

LLVM's time grows faster than the length of a function, so each piece is a function of its own. A
value that another piece needs passes through a slot of scratch memory.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from bipedjax.kernels.graph import Graph

_LONGEST = 600  # operations in a piece


class Move(NamedTuple):
    """Give a loop's carried node its first or its next value."""

    carry: int
    value: int


class Quad(NamedTuple):
    """Loads of four neighbouring numbers. One read in each lane is quicker than four gathers."""

    loads: tuple[int, ...]


Statement = int | Move | Quad


@dataclass(eq=False)
class Piece:
    number: int
    scope: int
    steps: list[Statement]


@dataclass(eq=False)
class Block:
    """A loop, which repeats while the node `test` is true in any lane; or the whole kernel."""

    test: int | None
    parts: list["Piece | Block"] = field(default_factory=list)


class Schedule(NamedTuple):
    main: Block
    pieces: list[Piece]
    slots: dict[int, int]  # by node


def operands(g: Graph, step: Statement) -> Sequence[int]:
    """Those whose values it reads."""
    if isinstance(step, Move):
        return (step.value,)
    node = g.nodes[step.loads[0] if isinstance(step, Quad) else step]
    return node[1:] if isinstance(node[0], str) else node[1:-1]


def schedule(g: Graph, stores: Sequence[int]) -> Schedule:
    uses = _count_uses(g, stores)
    members = defaultdict(list)
    for node, count in enumerate(uses):
        if count and node not in g.values:
            members[g.scopes[node]].append(node)
    pieces: list[Piece] = []
    ends: dict[int, int] = {}  # for each loop, its last piece

    def block(scope: int, last: list[Move]) -> Block:
        built, steps = Block(g.loops[scope].carried[0] if scope else None), []

        def cut() -> None:
            for start in range(0, len(steps), _LONGEST):
                pieces.append(Piece(len(pieces), scope, steps[start : start + _LONGEST]))
                built.parts.append(pieces[-1])
            steps.clear()

        quads, loaded = _quads(g, members[scope]), set()
        for node in _ordered(g, members[scope], uses):
            what = g.nodes[node][0]
            if quad := quads.get(node):
                steps.extend({quad} - loaded)
                loaded.add(quad)
            elif isinstance(what, str) or what.name not in ("loop", "after", "carry"):
                steps.append(node)
            elif what.name == "loop":
                carried = [each for each in g.loops[what.detail].carried if uses[each]]
                steps.extend(Move(each, g.nodes[each][1]) for each in carried)
                cut()
                built.parts.append(block(what.detail, [Move(c, g.nodes[c][2]) for c in carried]))
        steps.extend(last)
        cut()
        ends[scope] = len(pieces) - 1
        return built

    main = block(0, [])
    return Schedule(main, pieces, _assign_slots(g, pieces, ends))


def _quads(g: Graph, members: list[int]) -> dict[int, Quad]:
    """By each of their loads."""
    rows, quads = defaultdict(dict), {}
    for node in members:
        what, *given = g.nodes[node]
        if not isinstance(what, str) and what.name == "load" and what.memory.pointer is not None:
            rows[what.memory, *given][what.detail] = node
    for (memory, index, _), row in rows.items():
        for first in sorted(row) if memory.kind != "b" and not g.uniform[index] else ():
            if all(first + place in row for place in range(4)):
                quad = Quad(tuple(row.pop(first + place) for place in range(4)))
                quads |= dict.fromkeys(quad.loads, quad)
    return quads


def _count_uses(g: Graph, stores: Sequence[int]) -> list[int]:
    """Zero for a dead node. One only where a single instruction of the same loop reads it."""
    uses, waiting, nodes, scopes = [0] * len(g.nodes), list(set(stores)), g.nodes, g.scopes
    for node in waiting:
        uses[node] = 2
    while waiting:
        what, *given = nodes[node := waiting.pop()]
        read = len(given) if isinstance(what, str) else len(given) - 1
        if not isinstance(what, str) and what.name in ("after", "carry", "loop"):
            read = 0
        for position, each in enumerate(given):
            if not uses[each]:
                waiting.append(each)
            uses[each] += 1 if position < read and scopes[each] == scopes[node] else 2
    return uses


def _ordered(g: Graph, members: list[int], uses: list[int]) -> list[int]:
    """As they were made, but a node with one reader waits for it, and so stays in a register."""
    order, pending, nodes = [], set(members), g.nodes
    for root in members:
        what = nodes[root][0]
        if not isinstance(what, str) and what.name == "carry":
            pending.discard(root)
        elif uses[root] > 1:
            stack = [root]
            while stack:
                needed = [each for each in nodes[stack[-1]][1:] if each in pending]
                if needed:
                    # A product comes last, next to the sum with which it fuses.
                    stack.append(min(needed, key=lambda each: nodes[each][0] == "fmul"))
                else:
                    order.append(stack.pop())
                    pending.discard(order[-1])
    return order


def _assign_slots(g: Graph, pieces: list[Piece], ends: dict[int, int]) -> dict[int, int]:
    made: dict[int, Piece] = {}
    last: dict[int, int] = {}  # the piece after which its slot is free
    for piece in pieces:
        for step in piece.steps:
            needed = operands(g, step)
            if isinstance(step, Move):
                made.setdefault(step.carry, piece)
                last[step.carry] = max(last.get(step.carry, 0), ends[g.scopes[step.carry]])
            else:
                made |= dict.fromkeys(step.loads if isinstance(step, Quad) else (step,), piece)
            for node in needed:
                if (source := made.get(node, piece)) is not piece:
                    # What a loop reads from outside must last through all of its trips.
                    scope, until = piece.scope, piece.number
                    while scope > source.scope:
                        scope, until = g.loops[scope].parent, ends[scope]
                    last[node] = max(last.get(node, 0), until)
    born, dying = defaultdict(list), defaultdict(list)
    for node in made:
        if node in last:
            born[made[node].number].append(node)
            dying[last[node]].append(node)
    slots, free, count = {}, [], 0
    for piece in pieces:
        for node in born[piece.number]:
            slots[node] = free.pop() if free else (count := count + 1) - 1
        free += [slots[node] for node in dying[piece.number]]
    return slots
