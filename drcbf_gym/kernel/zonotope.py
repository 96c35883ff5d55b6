"""Fewer generators for a zonotope whose generators come in groups, each much like the last.

For any a, b ≥ 0, a generator g is a·g₀ + b·g₁ + r. So it can go, if g₀ grows by the factor 1 + a
and g₁ by 1 + b, and a box takes r. Where the three lie on a smooth curve, r is of second order.
"""

from drcbf_gym.kernel.arrays import Array
from drcbf_gym.kernel.jit import summing

_A, _B, _CROSS, _FIRST, _SECOND, _GROWTH, _REST = range(7)
SCRATCH_ROWS = 7
_ROUNDING = 2.0**-40


@summing
def absorb(
    generators: Array,
    shape: tuple[int, int],
    at: int,
    width: int,
    leeway: float,
    radii: Array,
    box: Array,
    scratch: Array,
) -> bool:
    """Remove `width` generators from column `at` on, into the groups on each side and `box`.

    `radii` bound each row's sum of sizes, and grow with it. Nothing changes, and the answer is
    false, if one would grow by more than the share `leeway`.
    """
    rows, count = shape
    _fit(generators, rows, at, width, radii, scratch)
    a, b = scratch[_A], scratch[_B]
    for i in range(rows):
        row = generators[i, at - width :]
        before, own, after, rest, growth = row, row[width:], row[2 * width :], 0.0, 0.0
        for j in range(width):
            rest += abs(own[j] - a[j] * before[j] - b[j] * after[j])
            growth += a[j] * abs(before[j]) + b[j] * abs(after[j]) - abs(own[j])
        if not growth + rest <= leeway * radii[i]:
            return False
        scratch[_GROWTH, i], scratch[_REST, i] = growth, rest
    for i in range(rows):
        row = generators[i, at - width :]
        before, own, after = row, row[width:], row[2 * width :]
        for j in range(width):
            before[j] *= 1 + a[j]
            after[j] *= 1 + b[j]
        for j in range(count - at - width):
            own[j] = after[j]
        radii[i] += scratch[_GROWTH, i]
        box[i] += scratch[_REST, i] + _ROUNDING * (radii[i] + scratch[_REST, i])
    return True


@summing
def _fit(generators: Array, rows: int, at: int, width: int, radii: Array, sums: Array) -> None:
    """Each a and b by least squares. Any that are not negative would be sound."""
    a, b, cross, first, second = sums[_A], sums[_B], sums[_CROSS], sums[_FIRST], sums[_SECOND]
    for j in range(width):
        a[j] = b[j] = cross[j] = 0.0
        first[j] = second[j] = 1e-100
    for i in range(rows):
        row, weight = generators[i, at - width :], 1 / (radii[i] * radii[i] + 1e-200)
        before, own, after = row, row[width:], row[2 * width :]
        for j in range(width):
            one, other = weight * before[j], weight * after[j]
            a[j], b[j] = a[j] + one * own[j], b[j] + other * own[j]
            first[j], second[j] = first[j] + one * before[j], second[j] + other * after[j]
            cross[j] += one * after[j]
    for j in range(width):
        p, q = 1.000001 * first[j], 1.000001 * second[j]
        found = (a[j] * q - b[j] * cross[j]) / (p * q - cross[j] * cross[j])
        a[j] = max(min(found, a[j] / p), 0.0)
        b[j] = max((b[j] - a[j] * cross[j]) / q, 0.0)
