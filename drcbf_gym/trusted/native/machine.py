"""From LLVM assembly to machine code, which is freed once nothing holds its address."""

from typing import Any
from weakref import WeakValueDictionary

import llvmlite.binding as llvm
from numba.core.compiler_lock import global_compiler_lock

from drcbf_gym.trusted.native import cache


class Address(int):
    """Where a function starts. Hold this very object, and not its value, while calling it."""

    code: "_Code"


class _Code:
    def __init__(self, engine: llvm.ExecutionEngine, data: Any) -> None:
        self.engine, self.data, self.start = engine, data, engine.get_function_address("run")

    def address(self) -> Address:
        address = Address(self.start)
        address.code = self
        return address


_LOADED: WeakValueDictionary[str, _Code] = WeakValueDictionary()


def load(text: str, data: Any = None) -> Address:
    """The function `run`. If it points into `data`, that lives as long, and nothing is stored."""
    with global_compiler_lock:  # LLVM is shared with numba
        if data is not None:
            return _Code(_engine(text, None), data).address()
        if (code := _LOADED.get(key := cache.key_for(text))) is None:
            code = _LOADED[key] = _Code(_engine(text, key), None)
        return code.address()


def _engine(text: str, key: str | None) -> llvm.ExecutionEngine:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    cpu, features = cache.host_cpu()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    machine = target.create_target_machine(cpu=cpu, features=features, opt=1, jit=True)
    if not (code := key and cache.read(key)):
        # A context keeps every constant that it has seen, so each module gets its own.
        with llvm.create_context() as context, llvm.parse_assembly(text, context) as module:
            code = machine.emit_object(module)
        if key:
            cache.write(key, code)
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return engine
