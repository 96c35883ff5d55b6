"""Small dense matrices in compiled code. Each is the top left corner of a larger array."""

import math

from drcbf_gym.kernel.arrays import Array
from drcbf_gym.kernel.jit import inner, summing

_PANEL = 160  # columns, so that those of b stay in the fastest cache


@summing
def multiply(out: Array, a: Array, b: Array, rows: int, depth: int, columns: int) -> None:
    """out = a b. A zero in `a` costs nothing, and hides whatever it meets in `b`."""
    for first in range(0, columns, _PANEL):
        width = min(columns - first, _PANEL)
        for i in range(rows):
            into, factors = out[i, first:], a[i]
            for j in range(width):
                into[j] = 0.0
            # Four rows of b at a time, or loads and stores would outnumber the products.
            waiting = p = q = r = 0
            for k in range(depth):
                if factors[k] == 0:
                    continue
                if waiting < 3:
                    p, q, r, waiting = k, p, q, waiting + 1
                    continue
                fk, fp, fq, fr, waiting = factors[k], factors[p], factors[q], factors[r], 0
                bk, bp, bq, br = b[k, first:], b[p, first:], b[q, first:], b[r, first:]
                for j in range(width):
                    into[j] += fk * bk[j] + fp * bp[j] + fq * bq[j] + fr * br[j]
            for _ in range(waiting):
                fp, bp, p, q = factors[p], b[p, first:], q, r
                for j in range(width):
                    into[j] += fp * bp[j]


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
def assign(out: Array, a: Array, rows: int, columns: int) -> None:
    for i in range(rows):
        for j in range(columns):
            out[i, j] = a[i, j]


@inner
def diagonal(out: Array, value: float, rows: int, columns: int) -> None:
    for i in range(rows):
        for j in range(columns):
            out[i, j] = value if i == j else 0.0


@inner
def solve_definite(a: Array, b: Array, size: int, columns: int) -> None:
    """Overwrite b with a⁻¹b, and a with its Cholesky factor. A poor pivot is raised."""
    for i in range(size):
        floor = 1e-14 * abs(a[i, i]) + 1e-300
        for j in range(i + 1):
            value = a[i, j]
            for k in range(j):
                value -= a[i, k] * a[j, k]
            a[i, j] = math.sqrt(max(value, floor)) if i == j else value / a[j, j]
    for c in range(columns):
        for i in range(size):
            for k in range(i):
                b[i, c] -= a[i, k] * b[k, c]
            b[i, c] /= a[i, i]
        for i in range(size - 1, -1, -1):
            for k in range(i + 1, size):
                b[i, c] -= a[k, i] * b[k, c]
            b[i, c] /= a[i, i]
