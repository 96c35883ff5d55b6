"""A graph as LLVM assembly: one function, on scalars or on vectors of lanes.

No instruction carries a fast-math flag, so every lane rounds exactly as a scalar would.
"""

import math
import struct
from collections.abc import Callable, Sequence

from drcbf_gym.trusted.expressions.graph import Node, in_order
from drcbf_gym.trusted.native.loops import Loop, after

_ARITHMETIC = {"add": "fadd", "sub": "fsub", "mul": "fmul", "div": "fdiv"}
_INTRINSICS = {"abs": "fabs", "sqrt": "sqrt", "floor": "floor"}
_COMPARISONS = {"lt": "olt", "le": "ole"}
# Taylor's series of sin(2πs) to the 17th power: within 5e-14 for |s| ≤ 1/4.
_WAVE = [(-1) ** k * math.tau ** (2 * k + 1) / math.factorial(2 * k + 1) for k in range(9)]
# Instruction selection takes more than linear time in the length of a block.
_BLOCK_LENGTH = 400
_TURNS_AT_ONCE = 4
MEMORY = "declare ptr @malloc(i64)", "declare void @free(ptr)"


class Writer:
    def __init__(self, lanes: int) -> None:
        self.lanes = lanes
        self.real = "double" if lanes == 1 else f"<{lanes} x double>"
        self.flag = "i1" if lanes == 1 else f"<{lanes} x i1>"
        self.lines: list[str] = []
        self.declarations: dict[str, None] = {}
        self.values: dict[Node, str] = {}
        self.flags: dict[Node, str] = {}
        self._defined = 0

    def emit(self, instruction: str) -> str:
        name = f"%v{len(self.lines)}"
        self.lines.append(f"{name} = {instruction}")
        return name

    def number(self, value: float) -> str:
        bits = "0x" + struct.pack(">d", value).hex()
        return bits if self.lanes == 1 else f"<{', '.join([f'double {bits}'] * self.lanes)}>"

    def address(self, array: str, index: int) -> str:
        return self.emit(f"getelementptr double, ptr %{array}, i64 {index}")

    def define(self, node: Node, value: str) -> None:
        self.values[node], self._defined = value, self._defined + 1
        if self._defined % _BLOCK_LENGTH == 0:
            self.lines += [f"br label %block{len(self.lines)}", f"block{len(self.lines)}:"]

    def read(self, source: str) -> str:
        return self.emit(f"load {self.real}, ptr {source}, align 8")

    def store(self, value: str, target: str) -> None:
        self.lines.append(f"store {self.real} {value}, ptr {target}, align 8")

    def load(self, index: int, shared: int) -> str:
        if index >= shared:
            return self.read(self.address("in", shared + (index - shared) * self.lanes))
        return self.spread(self.emit(f"load double, ptr {self.address('in', index)}, align 8"))

    def spread(self, value: str) -> str:
        if self.lanes == 1:
            return value
        first = self.emit(f"insertelement {self.real} undef, double {value}, i32 0")
        lanes = f"<{self.lanes} x i32> zeroinitializer"
        return self.emit(f"shufflevector {self.real} {first}, {self.real} undef, {lanes}")

    def binary(self, instruction: str, a: str, b: str) -> str:
        return self.emit(f"{instruction} {self.real} {a}, {b}")

    def choose(self, flag: str, a: str, b: str) -> str:
        return self.emit(f"select {self.flag} {flag}, {self.real} {a}, {self.real} {b}")

    def call(self, kind: str, function: str, *args: str) -> str:
        self.declarations[f"declare {kind} @{function}({', '.join([kind] * len(args))})"] = None
        return self.emit(f"call {kind} @{function}({', '.join(f'{kind} {a}' for a in args)})")

    def intrinsic(self, name: str, *args: str) -> str:
        suffix = "f64" if self.lanes == 1 else f"v{self.lanes}f64"
        return self.call(self.real, f"llvm.{name}.{suffix}", *args)

    def library(self, function: str, *args: str) -> str:
        if self.lanes == 1:
            return self.call("double", function, *args)
        result = "undef"
        for lane in range(self.lanes):
            scalars = [self.emit(f"extractelement {self.real} {a}, i32 {lane}") for a in args]
            scalar = self.call("double", function, *scalars)
            result = self.emit(f"insertelement {self.real} {result}, double {scalar}, i32 {lane}")
        return result

    def truth(self, node: Node) -> str:
        return self.flags.get(node) or self.binary("fcmp une", self.values[node], self.number(0))

    def condition(self, node: Node, flag: str) -> str:
        self.flags[node] = flag
        return self.choose(flag, self.number(1), self.number(0))

    def extreme(self, node: Node) -> str:
        # The plain choice gives its second operand if either is NaN.
        first, second = operands_of(node)
        a, b = self.values[first], self.values[second]
        chosen = self.choose(
            self.binary("fcmp olt" if node.op == "min" else "fcmp ogt", a, b), a, b
        )
        if first.is_constant and not math.isnan(first.value):
            return chosen
        return self.choose(self.binary("fcmp uno", a, a), a, chosen)

    def wave(self, turns: str) -> str:
        """cos(2π·turns), inline: a call to the C library takes longer than a whole constraint."""
        distance = self.intrinsic("fabs", self.binary("fsub", turns, self.intrinsic("rint", turns)))
        s = self.binary("fsub", self.number(0.25), distance)
        square, total = self.binary("fmul", s, s), self.number(_WAVE[-1])
        for coefficient in _WAVE[-2::-1]:
            total = self.binary(
                "fadd", self.binary("fmul", total, square), self.number(coefficient)
            )
        return self.binary("fmul", total, s)

    def operation(self, node: Node) -> str:
        args = [self.values[arg] for arg in node.args]
        match node.op:
            case "constant":
                return self.number(node.value)
            case op if op in _ARITHMETIC:
                return self.binary(_ARITHMETIC[op], *args)
            case op if op in _INTRINSICS:
                return self.intrinsic(_INTRINSICS[op], *args)
            case op if op in _COMPARISONS:
                return self.condition(node, self.binary(f"fcmp {_COMPARISONS[op]}", *args))
            case "and":
                a, b = map(self.truth, node.args)
                return self.condition(node, self.emit(f"and {self.flag} {a}, {b}"))
            case "neg":
                return self.emit(f"fneg {self.real} {args[0]}")
            case "square":
                return self.binary("fmul", args[0], args[0])
            case "nudge":
                # The share is a power of two, so fusing the two operations changes nothing.
                size = self.intrinsic("fabs", *args)
                return self.intrinsic("fmuladd", size, self.number(node.value), *args)
            case "min" | "max":
                return self.extreme(node)
            case "select":
                return self.choose(self.truth(node.args[0]), args[1], args[2])
            case "wave":
                return self.wave(*args)
            case "logaddexp":
                gap = self.emit(
                    f"fneg {self.real} {self.intrinsic('fabs', self.binary('fsub', *args))}"
                )
                larger = self.choose(self.binary("fcmp ogt", *args), *args)
                return self.binary("fadd", larger, self.library("log1p", self.library("exp", gap)))
            case "pow":
                return self.library("pow", args[0], self.number(node.value))
        return self.library(node.op, *args)

    def function(self) -> str:
        header = "define void @run(ptr noalias %in, ptr noalias %out) nounwind {"
        return "\n".join([*self.declarations, header, *self.lines, "}"])


def operands_of(node: Node) -> tuple[Node, ...]:
    """A constant goes first in a minimum or a maximum, where it spares a test for NaN."""
    args = node.args
    if node.op in ("min", "max") and args[1].is_constant and not args[0].is_constant:
        return args[::-1]
    return args


def assembly(
    inputs: Sequence[Node],
    outputs: Sequence[Node],
    lanes: int,
    shared: int = 0,
    loops: Sequence[Loop] = (),
) -> str:
    """`void run(double *in, double *out)`, where value i of lane k lies at i·lanes + k.

    The first `shared` inputs are the same in every lane, and are given once, before the others.
    """
    writer = Writer(lanes)
    position = {node: i for i, node in enumerate(inputs)}
    stored: dict[Node, tuple[str, int]] = {}

    def write(node: Node) -> None:
        if node in stored:
            writer.define(node, writer.read(writer.address(*stored[node])))
        elif node.op == "variable":
            writer.define(node, writer.load(position[node], shared))
        elif node not in writer.values:
            writer.define(node, writer.operation(node))

    for index, loop in enumerate(loops):
        stored |= _loop(writer, loop, f"table{index}", write)
    destinations: dict[Node, list[int]] = {}
    for i, node in enumerate(outputs):
        destinations.setdefault(node, []).append(i)
    for node in after(loops, outputs):
        write(node)
        for i in destinations.get(node, ()):
            writer.store(writer.values[node], writer.address("out", i * lanes))
    writer.lines += [f"call void @free(ptr %table{index})" for index in range(len(loops))]
    writer.lines.append("ret void")
    return writer.function()


def _loop(
    writer: Writer, loop: Loop, table: str, write: Callable[[Node], None]
) -> dict[Node, tuple[str, int]]:
    """Returns where each result is. The table has a row for each varying leaf, and each result.

    For a single state, several turns run at once, and the last is repeated to fill the lanes.
    """
    lanes, lines, turns = writer.lanes, writer.lines, len(loop.results[0])
    inner = Writer(_TURNS_AT_ONCE if lanes == 1 else lanes)
    inner.lines, inner.declarations = lines, writer.declarations
    length = -(-turns * lanes // inner.lanes) * inner.lanes
    varying = [each for each in loop.leaves if len({*each}) > 1]
    writer.declarations |= dict.fromkeys(MEMORY)
    lines.append(f"%{table} = call ptr @malloc(i64 {8 * length * len(varying + loop.results)})")
    for node in in_order(node for each in loop.leaves for node in each if node.args):
        write(node)
    for row, each in enumerate(varying):
        for at in range(0, length, lanes):
            write(node := each[min(at // lanes, turns - 1)])
            writer.store(writer.values[node], writer.address(table, row * length + at))
    for node, *others in loop.leaves:
        if all(each is node for each in others):
            write(node)
            value = writer.values[node]
            inner.values[node] = inner.spread(value) if lanes == 1 else value
    lines += [f"br label %{table}.start", f"{table}.start:", f"br label %{table}.turn"]
    lines += [
        f"{table}.turn:",
        f"%{table}.at = phi i64 [0, %{table}.start], [%{table}.next, %{table}.end]",
    ]
    column = inner.emit(f"getelementptr double, ptr %{table}, i64 %{table}.at")[1:]
    for row, each in enumerate(varying):
        inner.values[each[0]] = inner.read(inner.address(column, row * length))
    for node in loop.body:
        inner.define(node, inner.operation(node))
    places: dict[Node, tuple[str, int]] = {}
    for row, each in enumerate(loop.results, start=len(varying)):
        inner.store(inner.values[each[0]], inner.address(column, row * length))
        places |= {node: (table, row * length + k * lanes) for k, node in enumerate(each)}
    lines += [f"br label %{table}.end", f"{table}.end:"]
    lines.append(f"%{table}.next = add i64 %{table}.at, {inner.lanes}")
    is_over = inner.emit(f"icmp eq i64 %{table}.next, {length}")
    lines += [f"br i1 {is_over}, label %{table}.done, label %{table}.turn", f"{table}.done:"]
    return places
