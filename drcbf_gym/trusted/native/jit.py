"""Numba, set up for this library: strict arithmetic, no interpreter lock, a checked cache."""

import pickle
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Generic, TypeVar, cast

import numba
from numba import types
from numba.core import cgutils, serialize
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.extending import intrinsic
from numba.np.arrayobj import populate_array

from drcbf_gym.trusted.native import cache
from drcbf_gym.trusted.native.linking import LinkOnly

if numba.config.DISABLE_JIT:
    raise ImportError(
        "drcbf-gym cannot run with NUMBA_DISABLE_JIT set, since its filters call machine code that "
        "numba compiles. Unset that variable."
    )


class _Spent(threading.local):
    seconds = 0.0


_COMPILING = _Spent()
_PATIENCE, _HAS_TOLD = 2.0, threading.Event()  # s


def working_time() -> float:
    return time.monotonic() - _COMPILING.seconds


@contextmanager
def compiling() -> Iterator[None]:
    start, notice = working_time(), None
    if not _HAS_TOLD.is_set() and _is_terminal():
        notice = threading.Timer(_PATIENCE, _tell)
        notice.daemon = True
        notice.start()
    try:
        yield
    finally:
        if notice:
            notice.cancel()
        _COMPILING.seconds += working_time() - start


def _is_terminal() -> bool:
    try:
        return sys.stderr.isatty()
    except (AttributeError, ValueError):  # there is none, or it is closed
        return False


def _tell() -> None:
    if not _HAS_TOLD.is_set():
        _HAS_TOLD.set()
        print("drcbf-gym is compiling. Later runs will reuse the code.", file=sys.stderr)


VECTOR_IN = types.Array(types.float64, 1, "C", readonly=True)
MATRIX_IN = types.Array(types.float64, 2, "C", readonly=True)
VECTOR_OUT = types.float64[::1]
MATRIX_OUT = types.float64[:, ::1]
FLAGS, OUTCOMES = types.boolean[::1], types.int8[::1]

Function = TypeVar("Function", bound=Callable[..., Any])


_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True}
_INNER = _OPTIONS | {"_nrt": False, "no_cpython_wrapper": True, "pipeline_class": LinkOnly}


def compiled(function: Function, *, brief: bool = False) -> Function:
    """Compile on first use, or load from the cache.

    A brief function keeps the interpreter lock and may make no array, which halves a call's cost.
    """
    dispatcher: Any = numba.njit(nogil=not brief, _nrt=not brief, **_OPTIONS)(function)
    dispatcher._cache = _CheckedCache(function)
    dispatcher.compile = compiling()(dispatcher.compile)
    return dispatcher


def inner(function: Function) -> Function:
    """For compiled callers only. It may make no array, and in return counts no references."""
    return _once(numba.njit(**_INNER)(function))


def summing(function: Function) -> Function:
    """An inner function whose sums may be taken in any order, and so on vector registers."""
    return _once(numba.njit(fastmath={"reassoc", "contract"}, **_INNER)(function))


def view(function: Function) -> Function:
    """For an inner function that returns part of an array, which only inlining allows."""
    return numba.njit(inline="always", **_OPTIONS)(function)


def _once(dispatcher: Any) -> Any:
    """Numba would compile a function, and all that it calls, once more for each literal."""
    template = dispatcher.get_call_template
    dispatcher.get_call_template = lambda args, kws: template([*map(types.unliteral, args)], kws)
    return dispatcher


def inlined(function: Function) -> Function:
    """An inner function that is written out in each caller, for small steps in a long loop."""
    return numba.njit(forceinline=True, **_INNER)(function)


class EntryPoint(Generic[Function]):
    """A function that is compiled on first use, for exactly these types of argument.

    Calling this object gives the compiled form. That form skips numba's dispatch, so the caller
    answers for each array's dtype and layout.
    """

    def __init__(self, function: Function, arguments: tuple[Any, ...], brief: bool) -> None:
        self._dispatcher: Any = compiled(function, brief=brief)
        self._arguments, self._compiled = arguments, None

    def __call__(self) -> Function:
        if self._compiled is None:
            self._compiled = self._dispatcher.compile(self._arguments)
        return cast(Function, self._compiled)

    @property
    def address(self) -> int:
        """For `invoke`, by which other compiled code calls it without compiling it anew."""
        self()
        result = self._dispatcher.overloads[self._arguments]
        return int(result.library.get_pointer_to_function(result.fndesc.llvm_func_name))


def entry_point(*arguments: Any, brief: bool = False) -> Callable[[Function], EntryPoint[Function]]:
    return lambda function: EntryPoint(function, arguments, brief)


@intrinsic
def invoke(_: Any, address: Any, arguments: Any) -> tuple[Any, Callable[..., Any]]:
    """In numba code: call the entry point at `address` on a tuple. It must return an int."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        convention, kinds = context.call_conv, tuple(arguments)
        pointer = convention.get_function_type(types.int64, kinds).as_pointer()
        values = cgutils.unpack_tuple(builder, args[1])
        callee = builder.inttoptr(args[0], pointer)
        return convention.call_function(builder, callee, types.int64, kinds, values)[1]

    return types.int64(types.int64, arguments), generate


@intrinsic
def take_next(_: Any, counter: Any) -> tuple[Any, Callable[..., Any]]:
    """In numba code: add 1 to an array's one integer, and return its value before. It is atomic."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        place = context.make_array(counter)(context, builder, args[0]).data
        return builder.atomic_rmw("add", place, cgutils.intp_t(1), "monotonic")

    return types.int64(counter), generate


@intrinsic
def shaped(_: Any, array: Any, shape: Any) -> tuple[Any, Callable[..., Any]]:
    """In numba code: the start of a contiguous array in another shape, free of any checks."""
    kind = array.copy(ndim=len(shape))

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        source = context.make_array(array)(context, builder, args[0])
        lengths = cgutils.unpack_tuple(builder, args[1])
        strides = [source.itemsize]
        for length in lengths[:0:-1]:
            strides.insert(0, builder.mul(strides[0], length))
        view = context.make_array(kind)(context, builder)
        populate_array(view, source.data, lengths, strides, source.itemsize, meminfo=None)
        return view._getvalue()

    return kind(array, shape), generate


@intrinsic
def on_stack(_: Any, length: Any) -> tuple[Any, Callable[..., Any]]:
    """In numba code: a short float64 vector that lives until the function returns."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = builder.alloca(context.get_data_type(types.float64), size=args[0])
        view, step = context.make_array(VECTOR_OUT)(context, builder), cgutils.intp_t(8)
        populate_array(view, data, args, [step], step, meminfo=None)
        return view._getvalue()

    return VECTOR_OUT(types.intp), generate


class _CheckedCache(NullCache):
    """Numba's own cache fails on a damaged file, and misses edits to a callee in another file."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self._source = cache.source_digest(Path(function.__code__.co_filename))

    def _key(self, signature: Any) -> str:
        name = self._function.__module__, self._function.__qualname__
        return cache.key_for(name, str(signature), self._source)

    def load_overload(self, signature: Any, target_context: Any) -> Any:
        stored = cache.read(self._key(signature))
        if stored is None:
            return None
        target_context.refresh()
        return CompileResult._rebuild(target_context, *pickle.loads(stored))

    def save_overload(self, signature: Any, result: Any) -> None:
        if not result.library.has_dynamic_globals:
            cache.write(self._key(signature), serialize.dumps(result._reduce()))
