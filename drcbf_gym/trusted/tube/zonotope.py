"""Order reduction for a zonotope whose generators come in groups, each much like the last.

For any a, b ≥ 0, a generator g is a·g₀ + b·g₁ + r. So it can go, if g₀ grows by the factor 1 + a
and g₁ by 1 + b, and a box takes r. Where the three lie on a smooth curve, r is of second order.
"""

import numpy as np

from drcbf_gym.trusted.arrays import Array
from drcbf_gym.trusted.native.jit import summing
from drcbf_gym.trusted.native.structs import Struct, Vector

_ROUNDING = 2.0**-40


class Reduction(Struct):
    """Scratch space for removing one group."""

    # For each generator g of the group: its weights, and the products that they are fitted from.
    a: Vector
    b: Vector
    g0_g0: Vector
    g0_g1: Vector
    g1_g1: Vector
    # For each row: how much its generators' sum of sizes grows, and Σ|r|.
    growth: Vector
    residual: Vector


def new_reduction(rows: int, width: int) -> Reduction:
    by_generator = {name: np.zeros(width) for name in ("a", "b", "g0_g0", "g0_g1", "g1_g1")}
    return Reduction(**by_generator, growth=np.zeros(rows), residual=np.zeros(rows))


@summing
def remove_group(
    generators: Array,
    count: int,
    first: int,
    tolerance: float,
    radii: Array,
    box: Array,
    work: Reduction,
) -> bool:
    """Absorb the group that starts at column `first` into the groups on each side, and `box`.

    There are `count` generators. `radii` bound each row's sum of sizes, and grow with it. Nothing
    changes, and the answer is false, if one would grow by more than the share `tolerance`.
    """
    rows, width, a, b = len(work.growth), len(work.a), work.a, work.b
    _fit_weights(generators, first, radii, work)
    for i in range(rows):
        row = generators[i, first - width :]
        before, own, after, residual, growth = row, row[width:], row[2 * width :], 0.0, 0.0
        for j in range(width):
            residual += abs(own[j] - a[j] * before[j] - b[j] * after[j])
            growth += a[j] * abs(before[j]) + b[j] * abs(after[j]) - abs(own[j])
        if not growth + residual <= tolerance * radii[i]:
            return False
        work.growth[i], work.residual[i] = growth, residual
    for i in range(rows):
        row = generators[i, first - width :]
        before, own, after = row, row[width:], row[2 * width :]
        for j in range(width):
            before[j] *= 1 + a[j]
            after[j] *= 1 + b[j]
        for j in range(count - first - width):
            own[j] = after[j]
        radii[i] += work.growth[i]
        box[i] += work.residual[i] + _ROUNDING * (radii[i] + work.residual[i])
    return True


@summing
def _fit_weights(generators: Array, first: int, radii: Array, work: Reduction) -> None:
    """Each a and b by least squares. Any that are not negative would be sound."""
    width, a, b = len(work.a), work.a, work.b
    g0_g0, g0_g1, g1_g1 = work.g0_g0, work.g0_g1, work.g1_g1
    for j in range(width):
        a[j] = b[j] = g0_g1[j] = 0.0
        g0_g0[j] = g1_g1[j] = 1e-100
    for i in range(len(work.growth)):
        row, weight = generators[i, first - width :], 1 / (radii[i] * radii[i] + 1e-200)
        before, own, after = row, row[width:], row[2 * width :]
        for j in range(width):
            one, other = weight * before[j], weight * after[j]
            a[j], b[j] = a[j] + one * own[j], b[j] + other * own[j]
            g0_g0[j], g1_g1[j] = g0_g0[j] + one * before[j], g1_g1[j] + other * after[j]
            g0_g1[j] += one * after[j]
    for j in range(width):
        p, q = 1.000001 * g0_g0[j], 1.000001 * g1_g1[j]
        unclipped = (a[j] * q - b[j] * g0_g1[j]) / (p * q - g0_g1[j] * g0_g1[j])
        a[j] = max(min(unclipped, a[j] / p), 0.0)
        b[j] = max((b[j] - a[j] * g0_g1[j]) / q, 0.0)
