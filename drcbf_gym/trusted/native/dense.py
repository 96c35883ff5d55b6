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

_TILE_ROWS = 4


def _tile_of(width: int) -> Any:
    """Part of a product, summed in vector registers. Numba's own loops would keep it in memory."""

    def tile(_: Any, out: Any, a: Any, b: Any, span: Any) -> tuple[Any, Callable[..., None]] | None:
        """`span` is the first row, the last row that there is, the first column and the depth."""
        if not (out.layout == b.layout == "C" and out.dtype == a.dtype == b.dtype == types.float64):
            return None

        def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
            top, last, left, depth = cgutils.unpack_tuple(builder, args[3])
            vector = ir.VectorType(ir.DoubleType(), width)
            first_lane = ir.Constant(ir.VectorType(ir.IntType(32), width), None)

            def entry(which: int, i: Any, j: Any) -> Any:
                kind = signature.args[which]
                array = context.make_array(kind)(context, builder, args[which])
                return cgutils.get_item_pointer(context, builder, kind, array, [i, j])

            rows = [builder.add(top, top.type(i)) for i in range(_TILE_ROWS)]
            rows = [builder.select(builder.icmp_signed("<", i, last), i, last) for i in rows]
            sums = [cgutils.alloca_once_value(builder, vector(None)) for _ in rows]
            with cgutils.for_range(builder, depth) as loop:
                source = builder.bitcast(entry(2, loop.index, left), vector.as_pointer())
                terms = builder.load(source, align=8)
                for i, so_far in zip(rows, sums, strict=True):
                    factor = builder.load(entry(1, i, loop.index))
                    factor = builder.insert_element(vector(None), factor, ir.IntType(32)(0))
                    factor = builder.shuffle_vector(factor, factor, first_lane)
                    term = builder.fmul(factor, terms, flags=["contract"])
                    builder.store(
                        builder.fadd(builder.load(so_far), term, flags=["contract"]), so_far
                    )
            for i, so_far in zip(rows, sums, strict=True):
                target = builder.bitcast(entry(0, i, left), vector.as_pointer())
                builder.store(builder.load(so_far), target, align=8)

        return types.void(out, a, b, types.UniTuple(types.intp, 4)), generate

    return intrinsic(tile)


_tile_of_8, _tile_of_4, _tile_of_1 = map(_tile_of, (8, 4, 1))


@inner
def multiply(out: Array, a: Array, b: Array, rows: int, depth: int, columns: int) -> None:
    """out = a b, where `out` shares no entry with either. The last tile overlaps the one before."""
    left = 0
    while left < columns:
        width = 1 if columns < 4 else 4 if columns < 8 or columns - left <= 4 else 8
        left = min(left, columns - width)
        for top in range(0, rows, _TILE_ROWS):
            if width == 8:
                _tile_of_8(out, a, b, (top, rows - 1, left, depth))
            elif width == 4:
                _tile_of_4(out, a, b, (top, rows - 1, left, depth))
            else:
                _tile_of_1(out, a, b, (top, rows - 1, left, depth))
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
