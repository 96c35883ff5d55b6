"""Graphs compiled to machine code, which numba functions call by address.

Numba takes seconds to compile emitted Python. Handing the same straight-line code to its back end
takes a fraction of that, and lets one function work on several states at once.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from drcbf_gym.trusted.arrays import Array
from drcbf_gym.trusted.expressions.graph import Node, in_order, variables
from drcbf_gym.trusted.expressions.lowering import lower
from drcbf_gym.trusted.native import cache
from drcbf_gym.trusted.native.jit import (
    MATRIX_IN,
    MATRIX_OUT,
    VECTOR_IN,
    VECTOR_OUT,
    compiling,
    entry_point,
    inner,
)
from drcbf_gym.trusted.native.llvm_ir import assembly
from drcbf_gym.trusted.native.loops import Groups, Loop, after, loops_among
from drcbf_gym.trusted.native.machine import Address, load
from drcbf_gym.trusted.native.tape import Tape
from drcbf_gym.trusted.native.work import charge

LANES, FAN = 8, 4
WIDE_FROM = 64  # the batch size from which compiling for lanes pays

# Of a graph's nodes. A large graph is interpreted until it has shown itself worth compiling.
_LARGE, _TOO_LARGE = 12_000, 400_000
RUNS_TO_COMPILE = 30_000


class Program:
    """Computes the outputs from the inputs, for one vector or for each row of a matrix.

    `groups` are parts of the graph that may turn out to be alike. They change no result.
    """

    def __init__(
        self, inputs: Sequence[Node], outputs: Sequence[Node], groups: Groups = ()
    ) -> None:
        self._inputs, self._outputs, self._groups = inputs, outputs, groups
        self.input_size, self.size = len(inputs), len(outputs)
        self._operations = 0  # until they are counted
        # By the number of lanes.
        self._settled: dict[int, Address] = {}
        self._interim: dict[int, Address] = {}
        self._runs: Counter[int] = Counter()

    @classmethod
    def of(cls, expressions: Sequence[ca.SX], *symbols: ca.SX) -> "Program":
        """From the entries of `symbols`, in order, to those of the expressions."""
        column = ca.vertcat(*symbols)
        inputs = variables(column.numel())
        return cls(inputs, lower(expressions, column, inputs))

    @property
    def address(self) -> Address:
        """For one run, or a few. Asking again for each lets a large program count its use."""
        return self._settled.get(1) or self._for_now(1, 1)

    @property
    def lasting_address(self) -> Address:
        """For a caller that keeps it, and runs it often."""
        self._charge(0)
        return self._settled.get(1) or self._for_now(1, RUNS_TO_COMPILE)

    @cached_property
    def fan_address(self) -> Address:
        """For FAN values of the last input at once, and one of each other."""
        self._charge(0)
        with compiling():
            return load(assembly(self._inputs, self._outputs, FAN, self.input_size - 1))

    def settles(self) -> bool:
        """Whether `lasting_address` costs no long wait."""
        return bool(self.for_rows(0)) and 1 in self._settled

    def for_rows(self, count: int) -> Address:
        """`address`, for this many runs."""
        self._charge(count)
        return self._settled.get(1) or self._for_now(1, count)

    def for_batch(self, count: int) -> tuple[Address, int]:
        """The address to call for this many states, and its number of lanes."""
        self._charge(count)
        lanes = LANES if count >= WIDE_FROM else 1
        return self._settled.get(lanes) or self._for_now(lanes, count // lanes), lanes

    def _charge(self, rows: int) -> None:
        if not self._operations:
            self._operations = len(in_order(self._outputs))
            charge("new operation", self._operations)
        charge("batch", rows > 0)
        charge("batch entry", rows * (self.input_size + self.size))
        charge("operation", rows * self._operations)

    def _for_now(self, lanes: int, runs: int) -> Address:
        self._runs[lanes] += runs
        is_due = self._runs[lanes] >= RUNS_TO_COMPILE
        if lanes in self._interim and not is_due:
            return self._interim[lanes]
        with compiling():
            count = self._length
            if count <= _LARGE or (count <= _TOO_LARGE and (is_due or self._was_compiled(lanes))):
                text = assembly(self._inputs, self._outputs, lanes, loops=self._loops)
                address = self._settled[lanes] = load(text)
                if count > _LARGE:
                    cache.write(cache.key_for(self._tape.digest, lanes), b"compiled")
                return address
            address = self._interim[lanes] = load(self._tape.assembly(lanes), self._tape)
        if count > _TOO_LARGE:
            self._settled[lanes] = address
        return address

    def _was_compiled(self, lanes: int) -> bool:
        return cache.read(cache.key_for(self._tape.digest, lanes)) is not None

    @cached_property
    def _loops(self) -> list[Loop]:
        return loops_among(self._groups)

    @cached_property
    def _length(self) -> int:
        """About the number of operations that are written out."""
        bodies = sum(len(loop.body) + len(in_order(sum(loop.leaves, ()))) for loop in self._loops)
        return bodies + len(after(self._loops, self._outputs))

    @cached_property
    def _tape(self) -> Tape:
        return Tape(self._inputs, self._outputs, in_order(self._outputs))

    def __call__(self, values: Array) -> Array:
        values = np.ascontiguousarray(values, np.float64)
        if values.shape == (self.input_size,):
            results = np.empty(self.size)
            _run_one()(self.address, values, results)
        elif values.shape[1:] == (self.input_size,):
            results = np.empty((len(values), self.size))
            _run_rows()(*self.for_batch(len(values)), values, results)
        else:
            raise ValueError(f"Expected {self.input_size} values a row, not {values.shape}.")
        return results


@intrinsic
def run(_: Any, address: Any, inputs: Any, outputs: Any) -> tuple[Any, Callable[..., None]]:
    """In numba code: call the program at `address` on two contiguous float64 arrays."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        pointers = [
            context.make_array(kind)(context, builder, array).data
            for kind, array in zip(signature.args[1:], args[1:], strict=True)
        ]
        function = ir.FunctionType(ir.VoidType(), [pointer.type for pointer in pointers])
        builder.call(builder.inttoptr(args[0], function.as_pointer()), pointers)

    return types.void(types.int64, inputs, outputs), generate


@inner
def fill_lanes(lanes: int, rows: Array, first: int, ins: Array) -> None:
    """Lay out `lanes` rows from `first` for a program. The last row fills any spare lanes."""
    for lane in range(lanes):
        row = min(first + lane, rows.shape[0] - 1)
        for i in range(rows.shape[1]):
            ins[i * lanes + lane] = rows[row, i]


@entry_point(types.int64, VECTOR_IN, VECTOR_OUT, brief=True)
def _run_one(address: int, values: Array, results: Array) -> None:
    run(address, values, results)


@entry_point(types.int64, types.int64, MATRIX_IN, MATRIX_OUT)
def _run_rows(address: int, lanes: int, rows: Array, results: Array) -> None:
    ins, outs = np.empty(rows.shape[1] * lanes), np.empty(results.shape[1] * lanes)
    for first in range(0, rows.shape[0], lanes):
        fill_lanes(lanes, rows, first, ins)
        run(address, ins, outs)
        for lane in range(min(lanes, rows.shape[0] - first)):
            for i in range(results.shape[1]):
                results[first + lane, i] = outs[i * lanes + lane]


def padded(rows: Array) -> Array:
    """A small batch made large, which saves compiling a program again for single states."""
    return np.resize(rows, (max(len(rows), WIDE_FROM), rows.shape[1]))


def run_wide(program: Program, rows: Array) -> Array:
    return program(padded(rows))[: len(rows)]
