"""Eight floats at a time, for loops that are too short for the compiler to vectorise."""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

WIDTH = 8
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_INDEX = ir.IntType(32)

Intrinsic = tuple[Any, Callable[..., Any]]


class _LanesType(types.Type):
    pass


_LANES = _LanesType("lanes")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


def _address(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    start = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(start, [index]), _VECTOR.as_pointer())


def _call(builder: Any, name: str, *args: Any) -> Any:
    kind = ir.FunctionType(_VECTOR, [_VECTOR] * len(args))
    name = f"llvm.{name}.v{WIDTH}f64"
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), args)


@intrinsic
def load(_: Any, array: Any, index: Any) -> Intrinsic:
    """The entries from this flat index on, of a contiguous array."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, array, *args), align=8)

    return _LANES(array, types.int64), generate


@intrinsic
def store(_: Any, array: Any, index: Any, lanes: Any) -> Intrinsic:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _address(context, builder, array, *args[:2]), align=8)

    return types.void(array, types.int64, _LANES), generate


@intrinsic
def spread(_: Any, value: Any) -> Intrinsic:
    """One value in every lane."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        first = builder.insert_element(_VECTOR(None), args[0], _INDEX(0))
        return builder.shuffle_vector(first, first, ir.VectorType(_INDEX, WIDTH)(None))

    return _LANES(types.float64), generate


@intrinsic
def times(_: Any, a: Any, b: Any) -> Intrinsic:
    return _LANES(_LANES, _LANES), lambda context, builder, signature, args: builder.fmul(*args)


@intrinsic
def times_plus(_: Any, a: Any, b: Any, c: Any) -> Intrinsic:
    """a·b + c."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _call(builder, "fmuladd", *args)

    return _LANES(_LANES, _LANES, _LANES), generate


@intrinsic
def absolute(_: Any, a: Any) -> Intrinsic:
    return _LANES(_LANES), lambda context, builder, signature, args: _call(builder, "fabs", *args)


@intrinsic
def across(_: Any, a: Any) -> Intrinsic:
    """The sum of the lanes."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        value, width = args[0], WIDTH
        while (width := width // 2) >= 1:
            kind = ir.VectorType(_INDEX, width)
            halves = [kind(list(range(first, first + width))) for first in (0, width)]
            value = builder.fadd(*(builder.shuffle_vector(value, value, each) for each in halves))
        return builder.extract_element(value, _INDEX(0))

    return types.float64(_LANES), generate
