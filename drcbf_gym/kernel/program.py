"""Graphs compiled to machine code, which numba functions call by address.

Numba takes seconds to compile emitted Python. Handing the same straight-line code to its back end
takes a fraction of that, and lets one function work on several states at once.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import casadi as ca
import llvmlite.binding as llvm
import numpy as np
from llvmlite import ir
from numba import types
from numba.core.compiler_lock import global_compiler_lock
from numba.extending import intrinsic

from drcbf_gym.kernel import cache
from drcbf_gym.kernel.arrays import Array
from drcbf_gym.kernel.graph import Node, variables
from drcbf_gym.kernel.jit import (
    MATRIX_IN,
    MATRIX_OUT,
    VECTOR_IN,
    VECTOR_OUT,
    compiling,
    entry_point,
    inner,
)
from drcbf_gym.kernel.llvm_ir import assembly
from drcbf_gym.kernel.lowering import lower

LANES, FAN = 8, 4
WIDE_FROM = 64  # the batch size from which compiling for lanes pays

# Machine code lives as long as the process, since other compiled code holds only its address.
_LOADED: dict[str, tuple[llvm.ExecutionEngine, int]] = {}


class Program:
    """Computes the outputs from the inputs, for one vector or for each row of a matrix."""

    def __init__(self, inputs: Sequence[Node], outputs: Sequence[Node]) -> None:
        self._inputs, self._outputs = inputs, outputs
        self.input_size, self.size = len(inputs), len(outputs)

    @classmethod
    def of(cls, expressions: Sequence[ca.SX], *symbols: ca.SX) -> "Program":
        """From the entries of `symbols`, in order, to those of the expressions."""
        column = ca.vertcat(*symbols)
        inputs = variables(column.numel())
        return cls(inputs, lower(expressions, column, inputs))

    @cached_property
    def address(self) -> int:
        return self._compile(1)

    @cached_property
    def wide_address(self) -> int:
        return self._compile(LANES)

    @cached_property
    def fan_address(self) -> int:
        """For FAN values of the last input at once, and one of each other."""
        return self._compile(FAN, self.input_size - 1)

    def _compile(self, lanes: int, shared: int = 0) -> int:
        with compiling():
            return load(assembly(self._inputs, self._outputs, lanes, shared))

    def for_batch(self, count: int) -> tuple[int, int]:
        """The address to call for this many states, and its number of lanes."""
        return (self.wide_address, LANES) if count >= WIDE_FROM else (self.address, 1)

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


def load(text: str) -> int:
    """The address of the function `run` in this LLVM assembly."""
    key = cache.key_for(text)
    with global_compiler_lock:  # LLVM's context is shared with numba
        if key not in _LOADED:
            llvm.initialize_native_target()
            llvm.initialize_native_asmprinter()
            cpu, features = cache.host_cpu()
            target = llvm.Target.from_triple(llvm.get_process_triple())
            machine = target.create_target_machine(cpu=cpu, features=features, opt=1, jit=True)
            code = cache.read(key)
            if code is None:
                code = machine.emit_object(llvm.parse_assembly(text))
                cache.write(key, code)
            engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)
            engine.add_object_file(llvm.ObjectFileRef.from_data(code))
            engine.finalize_object()
            _LOADED[key] = engine, engine.get_function_address("run")
        return _LOADED[key][1]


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
