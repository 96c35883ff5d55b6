"""A tape's values and Jacobian at one point, by forward differentiation. No bound rests on them."""

import math

import numpy as np

from drcbf_gym.trusted.arrays import Array
from drcbf_gym.trusted.native import elementary, jit
from drcbf_gym.trusted.native import taylor_tape as ops
from drcbf_gym.trusted.native.jit import entry_point, inner
from drcbf_gym.trusted.native.lanes import WIDTH, load, spread, store, times, times_plus
from drcbf_gym.trusted.native.taylor import Registers


@entry_point(Registers.kind, jit.VECTOR_OUT, jit.VECTOR_OUT)
def differentiate(registers: Registers, parameters: Array, point: Array) -> int:
    """Leave each register's value in `centre`, and its slopes in `gradient`."""
    tape, values, rows = registers.tape, registers.centre, registers.gradient
    width = rows.shape[1]
    for k in range(len(tape.instructions)):
        row, weight = tape.instructions[k], tape.weights[k]
        code, out, a, b = row[ops.CODE], row[ops.TARGET], row[ops.FIRST], row[ops.SECOND]
        p = q = 0.0  # the slopes in a and in b
        if code == ops.LINEAR:
            p, q = weight, tape.other_weights[k]
            value = p * values[a] + q * values[b]
        elif code == ops.MUL:
            value, p, q = values[a] * values[b], values[b], values[a]
        elif code >= ops.SIN:
            value, p, _ = elementary.derivatives(code, values[a], weight)
            p = p if math.isfinite(p) else 0.0
        elif code == ops.VARIABLE:
            values[out] = point[a]
            for j in range(a // WIDTH * WIDTH + WIDTH):
                rows[out, j] = j == a
            continue
        elif code == ops.CONSTANT or code == ops.PARAMETER:
            value = weight if code == ops.CONSTANT else parameters[a]
        else:
            value, a = _piecewise(code, values, a, b, row[ops.THIRD])
            p, b = 1.0, a
        values[out], first, second = value, spread(p), spread(q)
        for j in range(0, row[ops.SPAN], WIDTH):
            terms = times_plus(
                first, load(rows, a * width + j), times(second, load(rows, b * width + j))
            )
            store(rows, out * width + j, terms)
    return 0


@inner
def _piecewise(code: int, values: Array, a: int, b: int, third: int) -> tuple[float, int]:
    """The value, and the register whose slopes it has, if it has any."""
    if code == ops.LEAST or code == ops.SELECT:
        is_first = values[third] <= 0 if code == ops.LEAST else values[third] != 0
        return values[a if is_first else b], a if is_first else b
    if code == ops.ANGLE or code == ops.ANGLE_AT:
        return math.atan2(values[a], values[b]), third
    if code == ops.LT or code == ops.LE:
        return 1.0 * (values[a] < 0 or (code == ops.LE and values[a] == 0)), a
    return np.floor(values[a]) if code == ops.FLOOR else values[a], a
