"""A graph as a list of instructions, and a small function that steps through them.

It starts at once, where LLVM takes seconds over a large graph. Each operation is written by the
code that writes a compiled program's, so the two agree bit for bit.
"""

import hashlib
from collections.abc import Sequence

import numpy as np

from drcbf_gym.trusted.expressions.graph import Node, variables
from drcbf_gym.trusted.native.llvm_ir import MEMORY, Writer, operands_of

_WORDS = 5  # of an instruction: its kind, its target, and three sources
_INPUT, _CONSTANT, _OUTPUT, _END = range(4)


class Tape:
    """`nodes` are those that the outputs need, each after its arguments."""

    def __init__(
        self, inputs: Sequence[Node], outputs: Sequence[Node], nodes: Sequence[Node]
    ) -> None:
        position = {node: i for i, node in enumerate(inputs)}
        last_reader: dict[Node, Node | None] = {arg: node for node in nodes for arg in node.args}
        last_reader |= dict.fromkeys(outputs)
        registers: dict[Node, int] = {}
        free: list[int] = []
        words: list[int] = []
        numbers: list[float] = []
        self._kinds: dict[tuple[str, float, int], int] = {}
        self._registers = 0
        for node in nodes:
            if args := operands_of(node):
                kind = node.op, node.value, len(args)
                code = self._kinds.setdefault(kind, _END + 1 + len(self._kinds))
                sources = [registers[arg] for arg in args]
                for arg in args:
                    if last_reader[arg] is node and arg in registers:
                        free.append(registers.pop(arg))
            elif node.is_constant:
                code, sources = _CONSTANT, [len(numbers)]
                numbers.append(node.value)
            else:
                code, sources = _INPUT, [position[node]]
            if not free:
                free.append(self._registers)
                self._registers += 1
            target = registers[node] = free.pop()
            words += (code, target, *sources, 0, 0)[:_WORDS]
        for i, node in enumerate(outputs):
            words += _OUTPUT, i, registers[node], 0, 0
        self._words = np.array([*words, _END, 0, 0, 0, 0], np.int32)
        self._numbers = np.array(numbers, np.float64)
        content = self._words.tobytes() + self._numbers.tobytes() + repr(self._kinds).encode()
        self.digest = hashlib.sha256(content).hexdigest()

    def assembly(self, lanes: int) -> str:
        """As `llvm_ir.assembly`. The function points into this tape, which must outlive it."""
        writer = Writer(lanes)
        lines, real = writer.lines, writer.real

        def place(array: str, word: int, kind: str = real) -> str:
            index = writer.emit(
                f"load i32, ptr {writer.emit(f'getelementptr i32, ptr %at, i64 {word}')}"
            )
            return writer.emit(f"getelementptr {kind}, ptr %{array}, i32 {index}")

        def read(array: str, word: int) -> str:
            return writer.read(place(array, word))

        def finish(value: str, array: str = "registers") -> None:
            writer.store(value, place(array, 1))
            lines.append("br label %next")

        cases = " ".join(f"i32 {k}, label %kind{k}" for k in range(_END + 1 + len(self._kinds)))
        lines += [
            "entry:",
            f"%tape = inttoptr i64 {self._words.ctypes.data} to ptr",
            f"%numbers = inttoptr i64 {self._numbers.ctypes.data} to ptr",
            f"%registers = call ptr @malloc(i64 {8 * lanes * self._registers})",
            "br label %step",
            "next:",
            f"%following = getelementptr i32, ptr %at, i64 {_WORDS}",
            "br label %step",
            "step:",
            "%at = phi ptr [%tape, %entry], [%following, %next]",
            "%kind = load i32, ptr %at",
            f"switch i32 %kind, label %kind{_END} [{cases}]",
            f"kind{_END}:",
            "call void @free(ptr %registers)",
            "ret void",
        ]
        lines.append(f"kind{_INPUT}:")
        finish(read("in", 2))
        lines.append(f"kind{_CONSTANT}:")
        finish(writer.spread(writer.emit(f"load double, ptr {place('numbers', 2, 'double')}")))
        lines.append(f"kind{_OUTPUT}:")
        finish(read("registers", 2), "out")
        for (op, value, count), code in self._kinds.items():
            lines.append(f"kind{code}:")
            args = variables(count)
            writer.values |= {arg: read("registers", 2 + i) for i, arg in enumerate(args)}
            finish(writer.operation(Node(op, tuple(args), value)))
        writer.declarations |= dict.fromkeys(MEMORY)
        return writer.function()
