"""Taylor models on a tape: each value as a polynomial in the box's variables, with a bound on the
rest.

For δ = z − centre within the box, |δᵢ| ≤ rᵢ, a register holds

    value(z) ∈ c + g·δ + ½δᵀHδ ± e,    and    low ≤ value(z) ≤ high.

At first order H is zero. The bounds are on the exact value, and include every rounding. A bound
that is not finite means that there is none: the value may be undefined somewhere in the box.
"""

import math

import numpy as np
from numba import types

from drcbf_gym.trusted.arrays import Array
from drcbf_gym.trusted.native import elementary, jit
from drcbf_gym.trusted.native import taylor_tape as ops
from drcbf_gym.trusted.native.jit import entry_point, inlined, inner
from drcbf_gym.trusted.native.lanes import (
    WIDTH,
    absolute,
    across,
    load,
    spread,
    store,
    times,
    times_plus,
)
from drcbf_gym.trusted.native.structs import Indices, Matrix, Struct, Vector
from drcbf_gym.trusted.native.taylor_tape import Tape

ROUNDING = 2.0**-44  # of the terms of one operation. It covers sums over 64 variables, and libm.
_UPWARD = 1 + 2.0**-36  # covers the rounding of the bounds' own sums
_TINY = 1e-150  # covers underflow, and keeps products of bounds from being subnormal, which is slow
_NARROWEST, _WIDEST = 1e-140, 1e60  # of a radius, so that no underflow in a term can exceed that


class Registers(Struct, is_mutable=True):
    """One thread's Taylor models for one tape. The arrays have an entry or a row for each."""

    tape: Tape
    centre: Vector  # c
    gradient: Matrix  # g
    hessian: Matrix  # H's lower triangle, with each of its rows rounded up to whole vectors
    linear_size: Vector  # ≥ |g·δ|
    quadratic_size: Vector  # ≥ |½δᵀHδ|
    error: Vector  # e
    low: Vector
    high: Vector

    is_second_order: bool
    radius: Vector  # r
    pair_radius: Vector  # for each entry of H, the most that ½δᵀHδ has of it
    row_starts: Indices  # of H's rows. One more entry is the end.


def new_registers(tape: Tape, order: int) -> Registers:
    """For Taylor models of at most this order."""
    count, widths = tape.registers, [WIDTH * (i // WIDTH + 1) for i in range(tape.variables)]
    starts = np.cumsum([0, *widths]) * (order == 2)
    names = "centre", "linear_size", "quadratic_size", "error", "low", "high"
    return Registers(
        tape=tape,
        **{name: np.zeros(count) for name in names},
        gradient=_aligned((count, tape.padded)),
        hessian=_aligned((count, starts[-1])),
        is_second_order=False,
        radius=_aligned((tape.padded,)),
        pair_radius=_aligned((starts[-1],)),
        row_starts=starts,
    )


def _aligned(shape: tuple[int, ...]) -> Array:
    """Zeros that start on a cache line, so that no vector straddles two."""
    memory = np.zeros(math.prod(shape) + WIDTH)
    return memory[-memory.ctypes.data // 8 % WIDTH :][: math.prod(shape)].reshape(shape)


@entry_point(Registers.kind, jit.VECTOR_OUT, jit.VECTOR_OUT, jit.VECTOR_OUT, types.int64)
def expand(
    registers: Registers, parameters: Array, centre: Array, radius: Array, order: int
) -> int:
    """Find every output's Taylor model of order 1 or 2, over the box centre ± radius."""
    tape = registers.tape
    _set_box(registers, radius, order == 2 and len(registers.pair_radius) > 0)
    for k in range(len(tape.instructions)):
        row, weight = tape.instructions[k], tape.weights[k]
        code, out, a, b, span = (
            row[ops.CODE],
            row[ops.TARGET],
            row[ops.FIRST],
            row[ops.SECOND],
            row[ops.SPAN],
        )
        if code == ops.LINEAR:
            _linear(registers, out, weight, a, tape.other_weights[k], b, span, row[ops.IS_MEASURED])
        elif code == ops.MUL:
            _multiply(registers, out, a, b, span)
        elif code >= ops.SIN:
            _smooth(registers, out, code, a, weight, span)
        elif code == ops.VARIABLE:
            _variable(registers, out, a, centre[a], span)
        elif code == ops.CONSTANT or code == ops.PARAMETER:
            value = weight if code == ops.CONSTANT else parameters[a]
            _interval(registers, out, value, value, 0)
        else:
            _piecewise(registers, out, code, a, b, row[ops.THIRD], span)
    return 0


@inner
def _set_box(registers: Registers, radius: Array, is_second_order: bool) -> None:
    registers.is_second_order, count = is_second_order, registers.tape.variables
    for i in range(count):
        widened = max(radius[i], _NARROWEST) if radius[i] else 0.0
        registers.radius[i] = widened if radius[i] <= _WIDEST else math.nan
    radius = registers.radius
    for i in range(count if is_second_order else 0):
        pairs = registers.pair_radius[registers.row_starts[i] :]
        for j in range(i):
            pairs[j] = radius[i] * radius[j]
        pairs[i] = 0.5 * radius[i] * radius[i]


@inlined
def _combine(registers: Registers, out: int, p: float, a: int, q: float, b: int, span: int) -> None:
    """g = p·gₐ + q·g_b, and H likewise."""
    first, second = spread(p), spread(q)
    rows, width = registers.gradient, registers.gradient.shape[1]
    for j in range(0, span, WIDTH):
        terms = times_plus(
            first, load(rows, a * width + j), times(second, load(rows, b * width + j))
        )
        store(rows, out * width + j, terms)
    if registers.is_second_order:
        rows, width = registers.hessian, registers.hessian.shape[1]
        for j in range(0, registers.row_starts[span], WIDTH):
            terms = times_plus(
                first, load(rows, a * width + j), times(second, load(rows, b * width + j))
            )
            store(rows, out * width + j, terms)


@inlined
def _add_outer(registers: Registers, out: int, factor: float, a: int, b: int, span: int) -> None:
    """H += factor·(gₐg_bᵀ + g_bgₐᵀ)."""
    gradient, width, hessian = registers.gradient, registers.gradient.shape[1], registers.hessian
    at = out * hessian.shape[1]
    for i in range(span):
        of_a, of_b = spread(factor * gradient[a, i]), spread(factor * gradient[b, i])
        for j in range(0, i + 1, WIDTH):
            so_far = times_plus(of_a, load(gradient, b * width + j), load(hessian, at))
            store(hessian, at, times_plus(of_b, load(gradient, a * width + j), so_far))
            at += WIDTH


@inlined
def _weighted_size(rows: Array, row: int, weights: Array, count: int) -> float:
    sums = spread(0.0)
    for j in range(0, count, WIDTH):
        sums = times_plus(absolute(load(rows, row * rows.shape[1] + j)), load(weights, j), sums)
    return across(sums) * _UPWARD


@inlined
def _finish(
    registers: Registers, out: int, centre: float, error: float, low: float, high: float, span: int
) -> None:
    """Measure a new polynomial. `low` and `high` are interval arithmetic's, before rounding."""
    linear, quadratic = _weighted_size(registers.gradient, out, registers.radius, span), 0.0
    if registers.is_second_order:
        quadratic = _weighted_size(
            registers.hessian, out, registers.pair_radius, registers.row_starts[span]
        )
    _record(registers, out, centre, linear, quadratic, error, low, high)


@inlined
def _record(
    registers: Registers,
    out: int,
    centre: float,
    linear: float,
    quadratic: float,
    error: float,
    low: float,
    high: float,
) -> None:
    error = error * _UPWARD + _TINY
    reach = (linear + quadratic + error) * _UPWARD + ROUNDING * abs(centre)
    registers.centre[out], registers.error[out] = centre, error
    registers.linear_size[out], registers.quadratic_size[out] = linear, quadratic
    low, high = (
        low - ROUNDING * abs(low) - _TINY * (low != 0),
        high + ROUNDING * abs(high) + _TINY * (high != 0),
    )
    is_defined = reach < math.inf
    registers.low[out] = max(centre - reach, low) if is_defined else math.nan
    registers.high[out] = min(centre + reach, high) if is_defined else math.nan


@inlined
def _reach(registers: Registers, a: int) -> float:
    """≥ |value − c|."""
    return registers.linear_size[a] + registers.quadratic_size[a] + registers.error[a]


@inlined
def _size(registers: Registers, a: int) -> float:
    return abs(registers.centre[a]) + _reach(registers, a)


@inner
def _interval(registers: Registers, out: int, low: float, high: float, span: int) -> None:
    """A model that says no more than an interval does."""
    for j in range(0, span, WIDTH):  # whole vectors, since a NaN may have got beyond the span
        store(registers.gradient, out * registers.gradient.shape[1] + j, spread(0.0))
    for j in range(registers.row_starts[span] if registers.is_second_order else 0):
        registers.hessian[out, j] = 0.0
    is_defined, centre = high - low < math.inf, low if low == high else (low + high) / 2
    registers.centre[out], registers.linear_size[out], registers.quadratic_size[out] = (
        centre,
        0.0,
        0.0,
    )
    registers.error[out] = max(high - centre, centre - low) * _UPWARD if is_defined else math.nan
    registers.low[out], registers.high[out] = (low, high) if is_defined else (math.nan, math.nan)


@inner
def _variable(registers: Registers, out: int, index: int, centre: float, span: int) -> None:
    radius = registers.radius[index]
    _interval(registers, out, centre, centre, span)
    registers.gradient[out, index] = 1.0
    if radius != 0:  # a point stays exact, so that it may lie on a constraint's very edge
        _record(registers, out, centre, radius, 0.0, 0.0, centre - radius, centre + radius)


@inlined
def _linear(
    registers: Registers, out: int, p: float, a: int, q: float, b: int, span: int, is_measured: int
) -> None:
    """p·a + q·b. Unless it `is_measured`, its sizes are bounded by those of its terms."""
    r = registers
    _combine(r, out, p, a, q, b, span)
    centre, rounding = (
        p * r.centre[a] + q * r.centre[b],
        ROUNDING * (abs(p) * _size(r, a) + abs(q) * _size(r, b)),
    )
    error = abs(p) * r.error[a] + abs(q) * r.error[b] + rounding
    ends, others = (p * r.low[a], p * r.high[a]), (q * r.low[b], q * r.high[b])
    low, high = min(ends) + min(others), max(ends) + max(others)
    if abs(p) != 1 or (abs(q) != 1 and q != 0):  # else an end is rounded once, and keeps its sign
        low -= ROUNDING * (abs(min(ends)) + abs(min(others)))
        high += ROUNDING * (abs(max(ends)) + abs(max(others)))
    if is_measured:
        _finish(r, out, centre, error, low, high, span)
    else:
        linear = (abs(p) * r.linear_size[a] + abs(q) * r.linear_size[b]) * _UPWARD
        quadratic = (abs(p) * r.quadratic_size[a] + abs(q) * r.quadratic_size[b]) * _UPWARD
        _record(r, out, centre, linear, quadratic, error, low, high)


@inlined
def _multiply(registers: Registers, out: int, a: int, b: int, span: int) -> None:
    """With each factor as c + L + R, for its linear part L and the rest R, the product is

        cₐc_b + cₐ(L_b + R_b) + c_b(Lₐ + Rₐ) + LₐL_b + LₐR_b + L_bRₐ + RₐR_b.

    LₐL_b joins H at second order, and the error at first.
    """
    r = registers
    centre_a, centre_b, linear_a, linear_b = (
        r.centre[a],
        r.centre[b],
        r.linear_size[a],
        r.linear_size[b],
    )
    rest_a, rest_b = r.quadratic_size[a] + r.error[a], r.quadratic_size[b] + r.error[b]
    error = abs(centre_a) * r.error[b] + abs(centre_b) * r.error[a]
    error += linear_a * rest_b + linear_b * rest_a + rest_a * rest_b
    error += ROUNDING * _size(r, a) * _size(r, b)
    _combine(r, out, centre_b, a, centre_a, b, span)
    if r.is_second_order and linear_a * linear_b > 0:
        _add_outer(r, out, 1.0, a, b, span)
    else:
        error += linear_a * linear_b
    corners = r.low[a] * r.low[b], r.low[a] * r.high[b], r.high[a] * r.low[b], r.high[a] * r.high[b]
    low = max(min(corners), 0.0) if a == b else min(corners)
    _finish(r, out, centre_a * centre_b, error, low, max(corners), span)


@inner
def _smooth(registers: Registers, out: int, code: int, a: int, exponent: float, span: int) -> None:
    """For Δ = a − c, f(a) = f(c) + f′(c)Δ + ½f″(c)Δ² + f‴(·)Δ³/6, or the same one order lower.

    Where that is no use, as near the edge of f's domain, the model is f's interval.
    """
    r, order = registers, 2 + registers.is_second_order
    centre, linear, rest = r.centre[a], r.linear_size[a], r.quadratic_size[a] + r.error[a]
    value, slope, curvature = elementary.derivatives(code, centre, exponent)
    low, high = elementary.value_range(code, r.low[a], r.high[a], exponent)
    low, high = low - _TINY * (low != 0 or math.copysign(1, low) < 0), high + _TINY  # for underflow
    ends = min(r.low[a], centre), max(r.high[a], centre)
    farthest = max(ends[1] - centre, centre - ends[0]) * _UPWARD
    greatest = elementary.greatest_derivative(code, order, ends[0], ends[1], exponent)
    # In this order of factors, a derivative that has underflowed is still covered.
    lagrange = (greatest + 1e-300) * farthest * farthest * (farthest / 6 if order == 3 else 0.5)
    error = abs(slope) * r.error[a] + lagrange
    if r.is_second_order:
        error += 0.5 * abs(curvature) * rest * (2 * linear + rest)
    floor, reach = 1.0 * elementary.is_bounded(code), linear + rest
    error += ROUNDING * (
        abs(value) + (abs(slope) + floor + (abs(curvature) + floor) * reach) * reach
    )

    if not (
        error <= high - low
        or (farthest <= ROUNDING * abs(centre) and error < math.inf and low <= high)
    ):
        low, high = low - ROUNDING * abs(low), high + ROUNDING * abs(high)
        _interval(r, out, low, high if r.error[a] < math.inf else math.nan, span)
        return
    _combine(r, out, slope, a, 0.0, a, span)
    if r.is_second_order:
        _add_outer(r, out, 0.5 * curvature, a, a, span)
    _finish(r, out, value, error, low, high, span)


@inner
def _copy(registers: Registers, out: int, a: int, span: int) -> None:
    r = registers
    _combine(r, out, 1.0, a, 0.0, a, span)
    r.centre[out], r.error[out], r.low[out], r.high[out] = (
        r.centre[a],
        r.error[a],
        r.low[a],
        r.high[a],
    )
    r.linear_size[out], r.quadratic_size[out] = r.linear_size[a], r.quadratic_size[a]


@inner
def _piecewise(
    registers: Registers, out: int, code: int, a: int, b: int, third: int, span: int
) -> None:
    """A corner or a jump. If the box lies on one side of it, that side's model serves."""
    r = registers
    if code == ops.LEAST:
        _least(r, out, a, b, third, span)
    elif code == ops.SELECT:
        if r.low[third] > 0 or r.high[third] < 0:
            _copy(r, out, a, span)
        elif r.low[third] == 0 == r.high[third]:
            _copy(r, out, b, span)
        else:
            _interval(
                r, out, np.minimum(r.low[a], r.low[b]), np.maximum(r.high[a], r.high[b]), span
            )
    elif code == ops.LT:
        _interval(r, out, 1.0 * (r.high[a] < 0), 1.0 - (r.low[a] >= 0), 0)
    elif code == ops.LE:
        _interval(r, out, 1.0 * (r.high[a] <= 0), 1.0 - (r.low[a] > 0), 0)
    elif code == ops.FLOOR:
        _interval(r, out, np.floor(r.low[a]), np.floor(r.high[a]), 0)
    elif code == ops.CENTRE:
        _interval(r, out, r.centre[a], r.centre[a], 0)
    elif code == ops.ANGLE_AT:
        angle = math.atan2(r.centre[a], r.centre[b])
        _interval(r, out, angle - ROUNDING, angle + ROUNDING, 0)
    elif _is_clear_of_cut(r, a, b) and r.error[third] < math.pi:
        _copy(r, out, third, span)
    else:
        half_turn = math.pi * _UPWARD if r.error[a] + r.error[b] < math.inf else math.nan
        _interval(r, out, -half_turn, half_turn, span)


@inner
def _is_clear_of_cut(registers: Registers, y: int, x: int) -> bool:
    """Whether atan2 is continuous between the centre and every point (x, y) of the box."""
    r = registers
    is_above, is_below = min(r.low[y], r.centre[y]) > 0, max(r.high[y], r.centre[y]) < 0
    return is_above or is_below or min(r.low[x], r.centre[x]) > 0


@inner
def _least(registers: Registers, out: int, a: int, b: int, difference: int, span: int) -> None:
    """Across the corner, min(a, b) = λa + (1 − λ)b − gap, where the gap is at most that at an end.

    For a − b from low to high, it is max(λ·high, (1 − λ)·|low|). Any λ from 0 to 1 is sound.
    """
    r, low, high = registers, registers.low[difference], registers.high[difference]
    if high <= 0 or low >= 0:
        _copy(r, out, a if high <= 0 else b, span)
        return
    share = -low / (high - low)
    gap = max(share * high, (1 - share) * -low) * _UPWARD
    _combine(r, out, share, a, 1 - share, b, span)
    centre = share * r.centre[a] + (1 - share) * r.centre[b] - gap / 2
    error = share * r.error[a] + (1 - share) * r.error[b] + gap / 2
    error += ROUNDING * (_size(r, a) + _size(r, b) + gap)
    _finish(r, out, centre, error, min(r.low[a], r.low[b]), min(r.high[a], r.high[b]), span)


@inner
def deviation(
    registers: Registers, output: int, value: float, slopes: Array
) -> tuple[float, float]:
    """The range of output − (value + slopes·δ) over the box, for any value and slopes."""
    r, k = registers, registers.tape.outputs[output]
    tilt = size = 0.0
    for j in range(r.tape.variables):
        tilt += abs(r.gradient[k, j] - slopes[j]) * r.radius[j]
        size += abs(slopes[j]) * r.radius[j]
    # A square has one sign, so a diagonal entry of H counts on one side only.
    rise = fall = r.quadratic_size[k]
    for i in range(r.tape.variables if r.is_second_order else 0):
        at = r.row_starts[i] + i
        term = r.hessian[k, at] * r.pair_radius[at] / _UPWARD
        rise, fall = rise + min(term, 0.0), fall - max(term, 0.0)
    offset = r.centre[k] - value
    spare = (tilt + r.error[k]) * _UPWARD + ROUNDING * (abs(offset) + r.quadratic_size[k])
    size = size * _UPWARD + ROUNDING * (abs(r.low[k] - value) + abs(r.high[k] - value))
    low = np.maximum(offset - fall - spare, r.low[k] - value - size)
    return low, np.minimum(offset + rise + spare, r.high[k] - value + size)
