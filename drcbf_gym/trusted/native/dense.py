"""Small dense matrices in compiled code. Each is the top left corner of a larger array."""

import math
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from drcbf_gym.trusted.arrays import Array
from drcbf_gym.trusted.native.jit import inlined, inner, summing

_BYTES = 8
_WORD, _INDEX = ir.IntType(64), ir.IntType(32)


@intrinsic
def _start_and_strides(_: Any, matrix: Any) -> tuple[Any, Callable[..., Any]] | None:
    """A matrix's address, and the bytes from one row to the next and one column to the next."""
    if (matrix.dtype, matrix.ndim) != (types.float64, 2):
        return None

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        array = context.make_array(matrix)(context, builder, args[0])
        parts = builder.ptrtoint(array.data, _WORD), *cgutils.unpack_tuple(builder, array.strides)
        return context.make_tuple(builder, signature.return_type, parts)

    return types.UniTuple(types.int64, 3)(matrix), generate


def _tile_of(height: int, width: int) -> Any:
    """Part of a product, summed in vector registers. Numba's own loops would keep it in memory."""

    def tile(_: Any, out: Any, a: Any, b: Any, span: Any) -> tuple[Any, Callable[..., None]]:
        """`span` is the first row, the last row that there is, the first column and the depth."""

        def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
            top, last, left, depth = cgutils.unpack_tuple(builder, args[3])
            vector = ir.VectorType(ir.DoubleType(), width)
            first_lane = ir.Constant(ir.VectorType(_INDEX, width), None)

            def entry(which: int, i: Any, j: Any, kind: Any = vector) -> Any:
                start, down, across = cgutils.unpack_tuple(builder, args[which])
                across = across if which == 1 else _WORD(_BYTES)
                offset = builder.add(builder.mul(i, down), builder.mul(j, across))
                first = builder.inttoptr(start, ir.IntType(8).as_pointer())
                return builder.bitcast(builder.gep(first, [offset]), kind.as_pointer())

            rows = [builder.add(top, _WORD(i)) for i in range(height)]
            rows = [builder.select(builder.icmp_signed("<", i, last), i, last) for i in rows]
            sums = [cgutils.alloca_once_value(builder, vector(None)) for _ in rows]
            with cgutils.for_range(builder, depth) as loop:
                terms = builder.load(entry(2, loop.index, left), align=8)
                for i, so_far in zip(rows, sums, strict=True):
                    factor = builder.load(entry(1, i, loop.index, ir.DoubleType()))
                    factor = builder.insert_element(vector(None), factor, _INDEX(0))
                    factor = builder.shuffle_vector(factor, factor, first_lane)
                    term = builder.fmul(factor, terms, flags=["contract"])
                    total = builder.fadd(builder.load(so_far), term, flags=["contract"])
                    builder.store(total, so_far)
            for i, so_far in zip(rows, sums, strict=True):
                builder.store(builder.load(so_far), entry(0, i, left), align=8)

        return types.void(out, a, b, types.UniTuple(types.intp, 4)), generate

    return intrinsic(tile)


_tile_4_by_8, _tile_4_by_4, _tile_4_by_1 = (_tile_of(4, w) for w in (8, 4, 1))
_tile_1_by_16 = _tile_of(1, 16)

Located = tuple[int, int, int]  # what `_start_and_strides` gives


@inlined
def multiply(out: Array, a: Array, b: Array, rows: int, depth: int, columns: int) -> None:
    """out = a b, where `out` shares no entry with either, and its rows and b's are contiguous."""
    # Three whole arrays take longer to pass than a small product takes to compute.
    located = _start_and_strides(out), _start_and_strides(a), _start_and_strides(b)
    _multiply(*located, rows, depth, columns)


@inlined
def multiply_transposed(
    out: Array, a: Array, b: Array, rows: int, depth: int, columns: int
) -> None:
    """out = aᵀb."""
    start, down, across = _start_and_strides(a)
    _multiply(
        _start_and_strides(out), (start, across, down), _start_and_strides(b), rows, depth, columns
    )


@inner
def _multiply(out: Located, a: Located, b: Located, rows: int, depth: int, columns: int) -> None:
    """The last tile overlaps the one before."""
    left = 0
    while rows == 1 and left + 16 <= columns:
        _tile_1_by_16(out, a, b, (0, 0, left, depth))
        left += 16
    while left < columns:
        to_go = columns - left
        width = 1 if columns < 4 else 4 if columns < 8 or to_go <= 4 else 8
        left = min(left, columns - width)
        for top in range(0, rows, 4):
            if width == 8:
                _tile_4_by_8(out, a, b, (top, rows - 1, left, depth))
            elif width == 4:
                _tile_4_by_4(out, a, b, (top, rows - 1, left, depth))
            else:
                _tile_4_by_1(out, a, b, (top, rows - 1, left, depth))
        left += width


@summing
def total(row: Array, count: int) -> float:
    """Σ|rowⱼ|."""
    found = 0.0
    for j in range(count):
        found += abs(row[j])
    return found


@summing
def weigh(row: Array, weights: Array, count: int) -> float:
    """Σ|rowⱼ|·weightⱼ."""
    found = 0.0
    for j in range(count):
        found += abs(row[j]) * weights[j]
    return found


@inner
def copy(source: Array, target: Array) -> None:
    """Fill the start of one vector with all of another."""
    for i in range(source.size):
        target[i] = source[i]


@inner
def assign(out: Array, a: Array, rows: int, columns: int) -> None:
    for i in range(rows):
        for j in range(columns):
            out[i, j] = a[i, j]


@inner
def transpose(out: Array, a: Array, rows: int, columns: int) -> None:
    """Of a, which has these rows and columns."""
    for j in range(columns):
        for i in range(rows):
            out[j, i] = a[i, j]


@inner
def add(out: Array, a: Array, rows: int, columns: int) -> None:
    for i in range(rows):
        for j in range(columns):
            out[i, j] += a[i, j]


@inner
def diagonal(out: Array, value: float, rows: int, columns: int) -> None:
    for i in range(rows):
        for j in range(columns):
            out[i, j] = 0.0
    for i in range(min(rows, columns)):
        out[i, i] = value


@inner
def solve_definite(a: Array, b: Array, size: int, columns: int) -> None:
    """Overwrite b with a⁻¹b, and a with its Cholesky factors. A poor pivot is raised."""
    for i in range(size):
        floor = 1e-14 * abs(a[i, i]) + 1e-300
        for j in range(i + 1):
            value = a[i, j]
            for k in range(j):
                value -= a[i, k] * a[j, k]
            a[i, j] = math.sqrt(max(value, floor)) if i == j else value / a[j, j]
    for i in range(size):
        _eliminate(b, i, a[i], 0, i, a[i, i], columns)
    for i in range(size - 1, -1, -1):
        for k in range(i + 1, size):
            a[i, k] = a[k, i]
        _eliminate(b, i, a[i], i + 1, size, a[i, i], columns)


@inlined
def _eliminate(
    b: Array, i: int, row: Array, first: int, end: int, pivot: float, columns: int
) -> None:
    for k in range(first, end):
        factor = row[k]
        for c in range(columns):
            b[i, c] -= factor * b[k, c]
    factor = 1 / pivot
    for c in range(columns):
        b[i, c] *= factor
