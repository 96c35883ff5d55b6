"""The verifier's end: that the tube, once at the rest point, stays safe there.

With the model linearised once, the error obeys e⁺ = LOOP·e + FRESH·ξ + noise, and the noise has one
bound for as long as the error is within some radii. One block of steps is summed, and all
later blocks are bounded by powers of the block's own matrix. If the sum is within those radii, the
error never leaves them.
"""

import numpy as np

from drcbf_gym.kernel.arrays import Array
from drcbf_gym.kernel.dense import assign, diagonal, multiply, total, weigh
from drcbf_gym.kernel.jit import inner, summing
from drcbf_gym.safety.backup import tube
from drcbf_gym.safety.backup.layout import HALF_GAP, SENSOR, Plant, Work, columns, gain_of
from drcbf_gym.safety.backup.tube import BROKEN, KEPT, LOST, ROUNDING

_ROUNDS, _PADDING = 40, 1.02
_SKIPPING = 0.01  # of the zonotope's largest size so far: what skipping steps may add to it
_WEIGHTS, _RADII, _BOUND, _FIRST, _SUM, _LATER, _DRIFT = range(
    tube.FIRST_FREE_VECTOR, tube.FIRST_FREE_VECTOR + 7
)
_ONWARD, _PEAK, _POWER, _MOST, _ALL, _PRODUCT = range(
    tube.FIRST_FREE_MATRIX, tube.FIRST_FREE_MATRIX + 6
)


@inner
def verify(plant: Plant, work: Work, x: Array, plan: Array) -> int:
    """KEPT if, from x, the plan's controller keeps every constraint for `horizon` steps."""
    outcome, count = tube.follow(plant, work, x, plan)
    if outcome == LOST:
        return LOST
    return min(outcome, settle(plant, work, plan, count))


@inner
def settle(plant: Plant, work: Work, plan: Array, count: int) -> int:
    """For the zonotope that `tube.follow` leaves."""
    n, m, size, v = plant.n, plant.m, plant.size, work.vectors
    row = plan[plant.steps]
    gain, units = gain_of(plant, row), size + tube.fresh_count(plant)
    for i in range(n + m):
        v[tube.POINT, i] = row[i]
    growth = tube.linearise(plant, work, gain, True)
    for i in range(n):
        work.arguments[i] = 0.0  # what is left of the rate then counts in the remainder
    for i in range(size):
        work.generators[0, i, count] = v[tube.CENTRE, i] - tube.nominal(plant, plan, plant.steps, i)
    _respond(plant, work, gain, units)
    _sum_blocks(plant, work, units)
    _enter(plant, work, gain, count + 1, units)
    for j in range(units):
        v[_WEIGHTS, j] = j >= size
    _bound(plant, work, units)
    for _ in range(_ROUNDS):
        for i in range(size + m):
            v[_RADII, i] = _PADDING * v[_BOUND, i] + 1e-300
        is_within = _set_box(plant, work, row)
        if not tube.enclose_step(plant, work, row, growth):
            return LOST
        for i in range(size):
            v[_LATER, i] = v[_RADII, i] + weigh(work.matrices[_PEAK, i], v[_RADII], size)
        for i in range(size):  # with the rounding of the responses themselves
            lapse = ROUNDING * weigh(work.matrices[tube.LOOP, i], v[_LATER], size)
            v[_WEIGHTS, i] = v[tube.NOISE, i] + lapse
        _bound(plant, work, units)
        holds = True
        for i in range(size + m):
            holds &= v[_BOUND, i] <= v[_RADII, i]
        if holds:
            is_within &= tube.keeps_constraints(plant, work, row, plant.linger > 0)
            return KEPT if is_within else BROKEN
    return LOST


@inner
def _set_box(plant: Plant, work: Work, row: Array) -> bool:
    n, m, size, v = plant.n, plant.m, plant.size, work.vectors
    is_within, slopes = True, tube.slopes_of(plant, work)
    for i in range(n):
        v[tube.BOX_LOW, i], v[tube.BOX_HIGH, i] = row[i] - v[_RADII, i], row[i] + v[_RADII, i]
        v[tube.SPEED, i] = weigh(slopes[i], v[_RADII], n)
    for j in range(m):
        heard = weigh(gain_of(plant, row)[j], plant.table[SENSOR], plant.noises)
        stray = spread = row[columns(plant).spread + j] = v[_RADII, size + j] + heard
        if plant.delay:
            stray = v[_RADII, n + plant.carries + j]
        elif plant.carries:
            stray += v[_RADII, n + j] + plant.table[HALF_GAP, j]
        is_within &= tube.fits(plant, j, row[n + j], spread)
        tube.set_input(plant, work, j, row[n + j], row[n + j], stray)
        for i in range(n):
            v[tube.SPEED, i] += abs(slopes[i, n + j]) * stray
    return is_within


@inner
def _respond(plant: Plant, work: Work, gain: Array, units: int) -> None:
    """For each step of a block, the response to each unit of noise. The first columns are LOOPᵏ."""
    size, loop, responses = plant.size, work.matrices[tube.LOOP], work.responses
    diagonal(responses[0], 1.0, size, size)
    for i in range(size):
        for j in range(size, units):
            responses[0, i, j] = work.matrices[tube.FRESH, i, j - size]
    for k in range(plant.block + 1):
        multiply(responses[k, size:], gain, responses[k], plant.m, size, units)
        if k < plant.block:
            multiply(responses[k + 1], loop, responses[k], size, size, units)


@inner
def _enter(plant: Plant, work: Work, gain: Array, count: int, at: int) -> None:
    """Bound the entering zonotope's size at each step of a block, in the responses' column `at`.

    It is measured at some steps. Its size is convex in the response, so between two of those it is
    at most their blend, plus what the response's distance from their blend can add.
    """
    size, rows, v, responses = plant.size, plant.size + plant.m, work.vectors, work.responses
    zonotope, image = work.generators[0], work.generators[1]
    for i in range(rows):
        v[_RADII, i], v[_FIRST, i] = total(zonotope[i], count) if i < size else 0.0, 0.0
    start, stride = -1, 1
    while start < plant.block - 1:
        end = min(start + stride, plant.block - 1)
        if not _note_bends(plant, work, start, end, at):
            stride = (end - start) // 2
            continue
        multiply(image, responses[end], zonotope, rows, size, count)
        for i in range(rows):
            found = responses[end, i, at] = total(image[i], count)
            v[_FIRST, i] = max(v[_FIRST, i], found)
            for k in range(start + 1, end):
                share = (k - start) / (end - start)
                responses[k, i, at] += (1 - share) * responses[start, i, at] + share * found
        start, stride = end, stride + 1 + stride // 4
    for i in range(rows):  # the rounding of those products, whose terms may cancel
        if i < size:
            v[_SUM, i] = weigh(work.matrices[_PEAK, i], v[_RADII], size)
        else:
            v[_SUM, i] = weigh(gain[i - size], v[_SUM], size)
        for k in range(plant.block):
            responses[k, i, at] += ROUNDING * v[_SUM, i]


@summing
def _note_bends(plant: Plant, work: Work, start: int, end: int, at: int) -> bool:
    """Write what each response between two steps adds to their blend. Returns if that is little."""
    responses, radii = work.responses, work.vectors[_RADII]
    for k in range(start + 1, end):
        share = (k - start) / (end - start)
        for i in range(plant.size + plant.m):
            before, here, after, bend = responses[start, i], responses[k, i], responses[end, i], 0.0
            for j in range(plant.size):
                bend += abs(here[j] - (1 - share) * before[j] - share * after[j]) * radii[j]
            here[at] = bend
            if not bend <= _SKIPPING * work.vectors[_FIRST, i]:
                return False
    return True


@inner
def _sum_blocks(plant: Plant, work: Work, units: int) -> None:
    """For the block's matrix M and its responses Tₖ, fill

    _ONWARD = Σ|M Tₖ|,  _PEAK = max |Tₖ|,  and over all blocks  _MOST = max |M|ˡ,  _ALL = Σ|M|ˡ.
    """
    size, matrices, block = plant.size, work.matrices, work.responses[plant.block]
    power, product = matrices[_POWER], matrices[_PRODUCT]
    diagonal(matrices[_ONWARD], 0.0, size, units)
    diagonal(matrices[_PEAK], 0.0, size, units)
    for k in range(plant.block):
        multiply(product, block, work.responses[k], size, size, units)
        for i in range(size):
            for j in range(units):
                matrices[_ONWARD, i, j] += abs(product[i, j])
                matrices[_PEAK, i, j] = max(matrices[_PEAK, i, j], abs(work.responses[k, i, j]))
    diagonal(matrices[_MOST], 1.0, size, size)
    diagonal(matrices[_ALL], 1.0, size, size)
    for i in range(size):
        for j in range(size):
            power[i, j] = abs(block[i, j])
    covered = float(plant.block)
    while covered < plant.horizon:
        for matrix in (_MOST, _ALL, _POWER):
            multiply(product, power, matrices[matrix], size, size, size)
            for i in range(size):
                for j in range(size):
                    more, old = product[i, j] * (1 + ROUNDING), matrices[matrix, i, j]
                    if matrix != _POWER:
                        more = more + old if matrix == _ALL else np.maximum(more, old)
                    product[i, j] = more
            assign(matrices[matrix], product, size, size)
        left = 0.0
        for i in range(size):
            left += total(power[i], size)
        if left == 0:
            break
        covered *= 2


@inner
def _bound(plant: Plant, work: Work, units: int) -> None:
    """Fill _BOUND for each tube state and command at every step, under noise of _WEIGHTS."""
    size, v, responses, matrices = plant.size, work.vectors, work.responses, work.matrices
    block = responses[plant.block]
    for i in range(size + plant.m):
        first = so_far = 0.0
        for k in range(plant.block):
            first = np.maximum(first, so_far + responses[k, i, units])
            so_far += weigh(responses[k, i], v[_WEIGHTS], units)
        v[_FIRST, i], v[_SUM, i] = first, so_far
    for i in range(size):
        v[_DRIFT, i] = weigh(matrices[_ONWARD, i], v[_WEIGHTS], units)
        v[_DRIFT, i] += ROUNDING * weigh(block[i], v[_SUM], size)
    for i in range(size):
        v[_LATER, i] = v[_SUM, i] + weigh(matrices[_MOST, i], v[_FIRST], size)
        v[_LATER, i] += weigh(matrices[_ALL, i], v[_DRIFT], size)
    for i in range(size + plant.m):
        later = v[_SUM, i] + weigh(block[i], v[_LATER], size)
        v[_BOUND, i] = np.maximum(v[_FIRST, i], later) * (1 + ROUNDING)
