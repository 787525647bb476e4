"""Write a schedule as LLVM IR, whose entry is `void kernel(ptr pointers, ptr scratch)`."""

import re
import struct
from collections.abc import Sequence
from typing import NamedTuple

from bipedjax.kernels.elementary import NEAR
from bipedjax.kernels.graph import Buffer, Graph, Special
from bipedjax.kernels.instructions import INSTRUCTIONS
from bipedjax.kernels.schedule import Block, Move, Piece, Quad, operands, schedule

_COLD = 0.05  # share of a kernel's work whose code is not worth optimising
_SCALARS = {"f": "float", "i": "i32", "b": "i1"}
# Denormals are flushed to zero while the kernel runs, as in XLA. They are very slow otherwise.
_FLUSH = {
    "x86_64": (
        "%was = alloca i32\n%now = alloca i32\ncall void @llvm.x86.sse.stmxcsr(ptr %was)\n"
        "%old = load i32, ptr %was\n%new = or i32 %old, 32832\nstore i32 %new, ptr %now\n"
        "call void @llvm.x86.sse.ldmxcsr(ptr %now)",
        "call void @llvm.x86.sse.ldmxcsr(ptr %was)",
    ),
    "aarch64": (
        "%old = call i64 @llvm.aarch64.get.fpcr()\n%new = or i64 %old, 16777216\n"
        "call void @llvm.aarch64.set.fpcr(i64 %new)",
        "call void @llvm.aarch64.set.fpcr(i64 %old)",
    ),
}
_FAR = """define private F @far_{0}(F %x, F %near) noinline nounwind {{
%size = call F @llvm.fabs(F %x)
%far = fcmp ogt F %size, {1}
%any = call i1 @llvm.vector.reduce.or(B %far)
br i1 %any, label %slow, label %fast
fast:
ret F %near
slow:
%exact = call F @llvm.{0}(F %x)
%both = select B %far, F %exact, F %near
ret F %both
}}"""


class Source(NamedTuple):
    hot: str  # the module that does nearly all of the work, and has the entry
    cold: str  # the rest
    scratch: int  # vectors


def emit(g: Graph, stores: Sequence[int], lanes: int, architecture: str) -> Source:
    plan = schedule(g, stores)
    writer = _Writer(g, plan.slots, lanes)
    work = {piece: g.loops[piece.scope].trips * len(piece.steps) for piece in plan.pieces}
    far = [writer.typed(_FAR.format(name, _float(NEAR))) for name in ("sin", "cos")]
    hot, cold, spare = list(far), list(far), _COLD * sum(work.values())
    for piece in sorted(plan.pieces, key=lambda piece: g.loops[piece.scope].trips):
        spare -= work[piece]
        (hot if spare < 0 else cold).append(writer.piece(piece))
        if spare >= 0:
            hot.append(f"declare void @piece{piece.number}(ptr, ptr)")
    enter, leave = _FLUSH[architecture]
    hot += ["define void @kernel(ptr %P, ptr %S) nounwind {", enter]
    hot += [*writer.block(plan.main), leave, "ret void\n}"]
    return Source("\n".join(hot), "\n".join(cold), writer.scratch)


def _float(value: float) -> str:
    return f"splat (float 0x{struct.unpack('Q', struct.pack('d', value))[0]:016X})"


class _Writer:
    def __init__(self, g: Graph, slots: dict[int, int], lanes: int) -> None:
        self.g, self.slots, self.lanes = g, slots, lanes
        self.scratch = max(slots.values(), default=0) + 1
        self.types = {kind: f"<{lanes} x {scalar}>" for kind, scalar in _SCALARS.items()}
        self.texts = {
            (name, kind): self.typed(each.text, kind).format
            for name, each in INSTRUCTIONS.items()
            for kind in _SCALARS
        }
        self.lane = f"<{', '.join(f'i32 {lane}' for lane in range(lanes))}>"
        self.starts: dict[Buffer, int] = {}  # in the scratch
        self.lines: list[str] = []
        self.names: dict[int, str] = {}  # of the values that the current piece holds

    def typed(self, text: str, kind: str = "f") -> str:
        types = {letter.upper(): name for letter, name in self.types.items()}
        types["T"] = self.types[kind]
        return re.sub(r"\b[FIBT]\b", lambda found: types[found[0]], text)

    def block(self, block: Block) -> list[str]:
        lines = []
        for part in block.parts:
            if isinstance(part, Piece):
                lines.append(f"call void @piece{part.number}(ptr %P, ptr %S)")
                continue
            name, ints, bools = f"loop{part.test}", self.types["i"], self.types["b"]
            lines += [
                f"br label %{name}\n{name}:",
                f"%{name}p = getelementptr {ints}, ptr %S, i32 {self.slots[part.test or 0]}",
                f"%{name}v = load {ints}, ptr %{name}p",
                f"%{name}b = icmp slt {ints} %{name}v, zeroinitializer",
                f"%{name}a = call i1 @llvm.vector.reduce.or({bools} %{name}b)",
                f"br i1 %{name}a, label %{name}body, label %{name}end\n{name}body:",
                *self.block(part),
                f"br label %{name}\n{name}end:",
            ]
        return lines

    def piece(self, piece: Piece) -> str:
        g, self.names = self.g, {}
        head = f"define void @piece{piece.number}(ptr noalias %P, ptr noalias %S) nounwind {{"
        self.lines = lines = [head]
        for step in piece.steps:
            if isinstance(step, Move):
                self.keep(step.carry, self.value(step.value))
                continue
            if isinstance(step, Quad):
                made = zip(step.loads, self.transposed(step.loads[0]), strict=True)
            elif isinstance(what := g.nodes[step][0], str):
                given, name = [self.value(each) for each in operands(g, step)], f"%v{step}"
                lines.append(self.texts[what, g.kinds[step]](*given, r=name))
                made = [(step, name)]
            else:
                made = [(step, self.special(what, *operands(g, step)))]
            for node, name in made:
                self.names[node] = name
                if node in self.slots:
                    self.keep(node, name)
        return "\n".join([*lines, "ret void\n}"])

    def put(self, text: str) -> str:
        self.lines.append(f"%t{len(self.lines)} = {text}")
        return f"%t{len(self.lines) - 1}"

    def value(self, node: int) -> str:
        if (name := self.names.get(node)) is not None:
            return name
        kind = self.g.kinds[node]
        if (number := self.g.values.get(node)) is None:
            name = self.read(kind, self.vector(self.slots[node]))
        elif kind == "f":
            name = _float(float(number))
        else:
            name = f"splat ({_SCALARS[kind]} {int(number)})"
        self.names[node] = name
        return name

    def vector(self, index: int | str, base: str = "%S") -> str:
        return self.put(f"getelementptr {self.types['i']}, ptr {base}, i32 {index}")

    def read(self, kind: str, pointer: str) -> str:
        """In the scratch, a bool is an integer of all ones or all zeros."""
        if kind != "b":
            return self.put(f"load {self.types[kind]}, ptr {pointer}")
        return self.put(f"icmp slt {self.types['i']} {self.read('i', pointer)}, zeroinitializer")

    def keep(self, node: int, value: str) -> None:
        self.write(self.g.kinds[node], self.vector(self.slots[node]), value)

    def write(self, kind: str, pointer: str, value: str) -> None:
        if kind == "b":
            kind, value = "i", self.put(f"sext {self.types['b']} {value} to {self.types['i']}")
        self.lines.append(f"store {self.types[kind]} {value}, ptr {pointer}")

    def special(self, what: Special, *given: int) -> str:
        if what.name == "lane":
            return self.lane
        if what.name == "copy":
            return self.value(given[0])
        memory, index, value = what.memory, given[0], self.value(given[1]) if given[1:] else None
        assert memory is not None
        if memory.pointer is not None:
            scalar = "i8" if memory.kind == "b" else _SCALARS[memory.kind]
            first = self.address(memory.pointer, scalar, what.detail)
            return self.by_lane(memory.kind, scalar, first, index, self.value(index), value)
        if memory not in self.starts:
            self.starts[memory], self.scratch = self.scratch, self.scratch + memory.size
        start, ints = self.starts[memory] + what.detail, self.types["i"]
        if index in self.g.values:
            pointer = self.vector(start + int(self.g.values[index]))
        elif self.g.uniform[index]:
            pointer = self.vector(self.first_lane(self.value(index)), self.vector(start))
        else:
            spread = self.put(f"mul {ints} {self.value(index)}, splat (i32 {self.lanes})")
            places = self.put(f"add {ints} {spread}, {self.lane}")
            scalar = "float" if memory.kind == "f" else "i32"
            return self.by_lane(memory.kind, scalar, self.vector(start), index, places, value)
        if value is None:
            return self.read(memory.kind, pointer)
        self.write(memory.kind, pointer, value)
        return ""

    def address(self, pointer: int, scalar: str, place: int) -> str:
        entry = self.put(f"getelementptr ptr, ptr %P, i32 {pointer}")
        start = self.put(f"load ptr, ptr {entry}")
        return self.put(f"getelementptr {scalar}, ptr {start}, i32 {place}")

    def transposed(self, load: int) -> list[str]:
        """The values of a load and of the three after it in memory."""
        what, index, _ = self.g.nodes[load]
        scalar, places, rows = _SCALARS[what.memory.kind], self.value(index), []
        first = self.address(what.memory.pointer, scalar, what.detail)
        for lane in range(self.lanes):
            place = self.put(f"extractelement {self.types['i']} {places}, i32 {lane}")
            pointer = self.put(f"getelementptr {scalar}, ptr {first}, i32 {place}")
            rows.append(self.put(f"load <4 x {scalar}>, ptr {pointer}, align 4"))

        def shuffled(a: str, b: str, width: int, picks: Sequence[int]) -> str:
            vector, mask = f"<{width} x {scalar}>", ", ".join(f"i32 {pick}" for pick in picks)
            return self.put(
                f"shufflevector {vector} {a}, {vector} {b}, <{len(picks)} x i32> <{mask}>"
            )

        def joined(parts: list[str]) -> str:
            if not (half := len(parts) // 2):
                return parts[0]
            return shuffled(joined(parts[:half]), joined(parts[half:]), 4 * half, range(8 * half))

        # Four by four within each 128 bits, where a processor shuffles fastest.
        n, vectors = self.lanes, [joined(rows[lane::4]) for lane in range(4)]
        for _ in range(2):
            vectors = [
                shuffled(a, b, n, [i + k + j for i in range(0, n, 4) for j in (0, n, 1, n + 1)])
                for a, b in zip(vectors[:2], vectors[2:], strict=True)
                for k in (0, 2)
            ]
        return vectors

    def first_lane(self, indices: str) -> str:
        return self.put(f"extractelement {self.types['i']} {indices}, i32 0")

    def by_lane(
        self, kind: str, scalar: str, first: str, index: int, places: str, value: str | None
    ) -> str:
        """Each lane loads the `scalar` at its own place after `first`, or stores `value` there."""
        vector, ints, bools = f"<{self.lanes} x {scalar}>", self.types["i"], self.types["b"]
        if value is None and self.g.uniform[index]:
            pointer = self.put(
                f"getelementptr {scalar}, ptr {first}, i32 {self.first_lane(places)}"
            )
            one = self.put(f"load {scalar}, ptr {pointer}")
            one = self.put(f"insertelement {vector} poison, {scalar} {one}, i32 0")
            found = self.put(
                f"shufflevector {vector} {one}, {vector} poison, {ints} zeroinitializer"
            )
        else:
            pointers = self.put(f"getelementptr {scalar}, ptr {first}, {ints} {places}")
            alignment = 1 if scalar == "i8" else 4
            where = f"<{self.lanes} x ptr> {pointers}, i32 {alignment}, {bools} splat (i1 true)"
            if value is not None:
                if kind == "b":
                    widen = "zext" if scalar == "i8" else "sext"
                    value = self.put(f"{widen} {bools} {value} to {vector}")
                self.lines.append(f"call void @llvm.masked.scatter({vector} {value}, {where})")
                return ""
            found = self.put(f"call {vector} @llvm.masked.gather({where}, {vector} poison)")
        return self.put(f"icmp ne {vector} {found}, zeroinitializer") if kind == "b" else found
