"""The verifier's step: a zonotope that holds every state that the backup controller can lead to.

This file and terminal.py are trusted, and take the plan as any numbers at all. Every test is
written so that a NaN fails it. docs/guarantee.md has the proof.
"""

import math

import numpy as np

from drcbf_gym.kernel.arrays import Array
from drcbf_gym.kernel.dense import add, diagonal, multiply, total, weigh
from drcbf_gym.kernel.exponential import BOW, GAIN, MATRICES, PSI, SWAY, integrate
from drcbf_gym.kernel.jit import inner, shaped, view
from drcbf_gym.kernel.program import FAN
from drcbf_gym.kernel.zonotope import absorb
from drcbf_gym.safety.backup.layout import (
    CAST,
    DISTURBANCE,
    HALF_GAP,
    HIGH,
    LOW,
    SCALE,
    SENSOR,
    START,
    Plant,
    Work,
    call,
    columns,
    gain_of,
)

# Of the sizes of its terms: covers every rounding in a step, and the exponential's error.
ROUNDING = 2.0**-35
_GUESSES, _OFFERS = 6, 2

Pair = tuple[int, int]

# Outcomes. After BROKEN the tube is still known, and after LOST it is not.
LOST, BROKEN, KEPT = range(3)
# Rows of `Work.vectors`. The first four have the inputs' entries after the states'.
POINT, BOX_LOW, BOX_HIGH, _REACH = range(4)
CENTRE, RADIUS, SPEED, NOISE, GUESS, _PUSH, _SHOVE, _NEXT, _APPLIED, _CARRY, _STRAY = range(4, 15)
_ISSUED, _REMAINDER, FIRST_FREE_VECTOR = range(15, 18)
# Of `Work.matrices`: the closed loop, and the generators that each step adds.
LOOP, FRESH, _OPEN, _ISSUE, FIRST_FREE_MATRIX = range(MATRICES, MATRICES + 5)


@inner
def nominal(plant: Plant, plan: Array, k: int, i: int) -> float:
    """Entry i of the tube's state at step k, as the plan would have it."""
    if i < plant.n + plant.carries:
        return plan[min(k, plant.steps), i] if i < plant.n else 0.0
    later, j = divmod(i - plant.n - plant.carries, plant.m)
    return plan[min(k + later, plant.steps), plant.n + j]


@inner
def control(plant: Plant, plan: Array, k: int, x: Array, carry: Array, u: Array) -> None:
    """The backup controller at step k. x is a tube's state, whose carries are given apart.

    Discrete inputs carry their rounding error into the next step.
    """
    n, gain = plant.n, gain_of(plant, plan[min(k, plant.steps)])
    for j in range(plant.m):
        command = plan[min(k + plant.delay, plant.steps), n + j]
        for i in range(plant.size):
            is_carry = n <= i < n + plant.carries
            command += gain[j, i] * (
                carry[i - n] if is_carry else x[i] - nominal(plant, plan, k, i)
            )
        u[j] = np.minimum(np.maximum(command, plant.table[LOW, j]), plant.table[HIGH, j])
    for j in range(plant.carries):
        wanted, u[j] = u[j] + carry[j], plant.levels[j, 0]
        for level in plant.levels[j]:
            u[j] = level if abs(level - wanted) < abs(u[j] - wanted) else u[j]
        carry[j] = wanted - u[j]


@inner
def follow(plant: Plant, work: Work, x: Array, plan: Array) -> Pair:
    """Follow the tube from x, as measured, to the rest point.

    Returns the outcome and the generators' count. They are then in the first of `work.generators`.
    """
    n, m, size, v = plant.n, plant.m, plant.size, work.vectors
    outcome, count, steps, group = KEPT, plant.noises, plant.steps + plant.linger, 0
    for i in range(size):
        v[CENTRE, i], v[GUESS, i] = 0.0 if n <= i < n + plant.carries else x[i], 0.0
        v[RADIUS, i] = plant.table[START, i] if i < count else 0.0
        for j in range(count):
            work.generators[steps % 2, i, j] = v[RADIUS, i] if i == j else 0.0
    for k in range(steps):
        row, following = plan[min(k, plant.steps)], plan[min(k + 1, plant.steps)]
        now, after = work.generators[(k + steps) % 2], work.generators[(k + steps + 1) % 2]
        gain = gain_of(plant, row)
        multiply(now[size:], gain, now, m, size, count)
        if not _command(plant, work, plan, k, now, count):
            outcome = BROKEN
        for i in range(n):
            v[POINT, i] = v[CENTRE, i] if plant.is_update else (row[i] + following[i]) / 2
        growth = linearise(plant, work, gain, k > 0)
        multiply(after, work.matrices[LOOP], now, size, size, count)
        for i in range(size):
            for j in range(fresh_count(plant)):
                after[i, count + j] = work.matrices[FRESH, i, j]
        count += fresh_count(plant)
        _move_centre(plant, work)
        for i in range(size):
            radius = total(after[i], count)
            if i < n:
                v[BOX_LOW, i], v[BOX_HIGH, i] = (
                    v[CENTRE, i] - v[RADIUS, i],
                    v[CENTRE, i] + v[RADIUS, i],
                )
            if i < n and not plant.is_update:
                v[BOX_LOW, i] = np.minimum(v[BOX_LOW, i], v[_NEXT, i] - radius)
                v[BOX_HIGH, i] = np.maximum(v[BOX_HIGH, i], v[_NEXT, i] + radius)
            v[CENTRE, i], v[RADIUS, i] = v[_NEXT, i], radius
        if not enclose_step(plant, work, row, growth):
            return LOST, count
        if not keeps_constraints(plant, work, row, k > plant.steps):
            outcome = BROKEN
        if plant.leeway > 0:
            count, group = _thin_out(plant, work, after, count, group)
        for i in range(size):
            added = after[i, count:]
            for j in range(size):
                added[j] = 0.0
            added[i] = v[NOISE, i]
            v[RADIUS, i] += v[NOISE, i]
        count += size
    return outcome, count


@inner
def _thin_out(plant: Plant, work: Work, generators: Array, count: int, group: int) -> Pair:
    """Offer the next few steps' generators to their neighbours. Returns the count and the last."""
    width, v = fresh_count(plant) + plant.size, work.vectors
    for _ in range(_OFFERS):
        whole = (count - plant.noises) // width
        if whole < 3:
            break
        group = group + 1 if group + 2 < whole else 1
        shape, at, radii = (plant.size, count), plant.noises + group * width, v[RADIUS]
        if absorb(
            generators, shape, at, width, plant.leeway, radii, v[NOISE], work.matrices[_OPEN]
        ):
            count -= width
    return count, group


@inner
def fresh_count(plant: Plant) -> int:
    return plant.disturbances + plant.carries + plant.noises


@inner
def _command(plant: Plant, work: Work, plan: Array, k: int, now: Array, count: int) -> bool:
    """Bound the input that is issued, and the one that is applied. With no delay they are one.

    Returns whether the command is surely within limits.
    """
    n, m, size, v = plant.n, plant.m, plant.size, work.vectors
    gain, is_within = gain_of(plant, plan[min(k, plant.steps)]), True
    target = plan[min(k + plant.delay, plant.steps)]
    for j in range(m):
        v[_CARRY, j] = 0.0
    if k == 0:  # the measurement is known, and so is the input
        control(plant, plan, 0, v[CENTRE], v[_CARRY], v[_ISSUED])
    for j in range(m):
        command, spread, stray = v[_ISSUED, j], 0.0, 0.0
        if k > 0:
            command = target[n + j]
            for i in range(size):
                command += gain[j, i] * (v[CENTRE, i] - nominal(plant, plan, k, i))
            spread = total(now[size + j], count) + weigh(gain[j], plant.table[SENSOR], plant.noises)
            v[_ISSUED, j], stray = command, spread
            if plant.carries:
                v[_ISSUED, j] += v[CENTRE, n + j]
                stray += v[RADIUS, n + j] + plant.table[HALF_GAP, j]
        is_within &= fits(plant, j, command, spread)
        is_within &= abs(v[_CARRY, j]) <= plant.table[HALF_GAP, j]
        target[columns(plant).spread + j] = abs(command - target[n + j]) + spread
        v[_APPLIED, j] = v[_ISSUED, j]
        if plant.delay:
            oldest = n + plant.carries + j
            command = v[_APPLIED, j] = v[CENTRE, oldest]
            stray = v[RADIUS, oldest]
        set_input(plant, work, j, command, v[_APPLIED, j], stray)
        v[_STRAY, j] = stray
    return is_within


@inner
def fits(plant: Plant, j: int, command: float, spread: float) -> bool:
    return plant.table[LOW, j] <= command - spread and command + spread <= plant.table[HIGH, j]


@inner
def set_input(plant: Plant, work: Work, j: int, point: float, applied: float, stray: float) -> None:
    """Input j's point, and a box that holds it and all that may be applied."""
    low, high, v = plant.table[LOW, j], plant.table[HIGH, j], work.vectors
    v[POINT, plant.n + j] = point
    v[BOX_LOW, plant.n + j] = np.minimum(np.maximum(applied - stray, low), point)
    v[BOX_HIGH, plant.n + j] = np.maximum(np.minimum(applied + stray, high), point)


@view
def slopes_of(plant: Plant, work: Work) -> Array:
    return shaped(work.arguments[plant.n :], (plant.n, plant.n + plant.m))


@view
def _spread_of(plant: Plant, work: Work) -> Array:
    n = plant.n
    return shaped(work.arguments[n + n * (n + plant.m) :], (n, plant.disturbances))


@inner
def linearise(plant: Plant, work: Work, gain: Array, has_feedback: bool) -> float:
    """Fill LOOP and FRESH for a step around POINT. Returns the exponential's growth."""
    n, m, size, count = plant.n, plant.m, plant.size, plant.disturbances
    call(plant, work, plant.linear, work.vectors[POINT], n + m, work.arguments)
    slopes, matrices, growth = slopes_of(plant, work), work.matrices, 1.0
    if plant.is_update:
        for matrix in (PSI, GAIN, BOW, SWAY):
            diagonal(matrices[matrix], 1.0 if matrix <= GAIN else 0.0, n, n)
    else:
        growth = integrate(slopes, n, plant.dt, plant.table[SCALE], matrices)
        # Where no other state drives one, its Ψ(t) is monotone, so it stays between its two ends.
        # BOW only pads the hull of those, and SWAY has been found already.
        for i in range(n):
            if total(slopes[i], i) + total(slopes[i, i + 1 :], n - i - 1) == 0:
                for k in range(n):
                    matrices[BOW, i, k] = 0.0
    opened, loop, fresh = matrices[_OPEN], matrices[LOOP], matrices[FRESH]
    multiply(opened, matrices[PSI], slopes, n, n, n + m)
    diagonal(fresh, 0.0, size, fresh_count(plant))
    multiply(fresh, matrices[PSI], _spread_of(plant, work), n, n, count)
    issued = matrices[_ISSUE]  # what each issued input adds to the next state
    diagonal(issued, 0.0, size, m)
    for j in range(m if has_feedback else 0):
        if plant.delay:
            issued[size - m + j, j] = 1.0
        for i in range(0 if plant.delay else n):
            issued[i, j] = opened[i, n + j]
    multiply(loop, issued, gain, size, m, size)
    for i in range(size):
        for k in range(plant.noises):  # the feedback reads the noise too
            fresh[i, count + plant.carries + k] = loop[i, k] * plant.table[SENSOR, k]
        for j in range(plant.carries if has_feedback else 0):
            # The old carry is added, and the new one is taken off.
            loop[i, n + j] += issued[i, j]
            fresh[i, count + j] = ((i == n + j) - issued[i, j]) * plant.table[HALF_GAP, j]
    add(loop, opened, n, n)
    for i in range(n):
        loop[i, i] += 1
        for j in range(m if plant.delay else 0):  # the oldest pending input is applied
            loop[i, n + plant.carries + j] = opened[i, n + j]
        for j in range(count):
            fresh[i, j] *= plant.table[DISTURBANCE, j]
    for i in range(n + plant.carries, size - m):
        loop[i, i + m] = 1.0
    return growth


@inner
def _move_centre(plant: Plant, work: Work) -> None:
    """Where the linear model takes the centre, and how fast any state of the tube sets out."""
    n, v, slopes = plant.n, work.vectors, slopes_of(plant, work)
    for i in range(n):
        rate = work.arguments[i]
        for k in range(n):
            rate += slopes[i, k] * (v[CENTRE, k] - v[POINT, k])
        for j in range(plant.m):
            rate += slopes[i, n + j] * (v[_APPLIED, j] - v[POINT, n + j])
        v[_PUSH, i] = rate
        v[SPEED, i] = abs(rate) + weigh(slopes[i], v[RADIUS], n)
        v[SPEED, i] += weigh(slopes[i, n:], v[_STRAY], plant.m)
    for i in range(n):
        v[_NEXT, i] = v[CENTRE, i]
        for k in range(n):
            v[_NEXT, i] += work.matrices[PSI, i, k] * v[_PUSH, k]
    for i in range(n, plant.size):
        if i < n + plant.carries:
            v[_NEXT, i] = v[_CARRY, i - n]
        else:
            later = i + plant.m
            v[_NEXT, i] = v[CENTRE, later] if later < plant.size else v[_ISSUED, later - plant.size]


@inner
def enclose_step(plant: Plant, work: Work, row: Array, growth: float) -> bool:
    """Widen the box from the linear model's two ends to all of the true step, and fill NOISE.

    NOISE bounds what the step adds to the state beyond LOOP and FRESH. A guess at the remainder
    gives a box, and stands if the remainder over that box is smaller.
    """
    n, m, v, matrices = plant.n, plant.m, work.vectors, work.matrices
    slopes, spread, both = slopes_of(plant, work), _spread_of(plant, work), plant.n + plant.m
    linear = n * (1 + both + plant.disturbances)
    ends = shaped(work.arguments[linear:], (3, both))
    for i in range(n):
        v[_SHOVE, i] = weigh(spread[i], plant.table[DISTURBANCE], plant.disturbances)
    for _ in range(_GUESSES):
        for i in range(n):
            cast = weigh(slopes[i, n:], plant.table[CAST], m)
            v[_PUSH, i] = v[GUESS, i] + cast + v[_SHOVE, i]
        slack = _rounding(plant, work, row, growth)
        for i in range(both):
            pad = ROUNDING * (abs(v[POINT, i]) + v[_REACH, i]) + 1e-300
            if i >= n:
                pad += plant.table[CAST, i - n]
            elif not plant.is_update:
                pad += weigh(matrices[BOW, i], v[SPEED], n) + weigh(matrices[GAIN, i], v[_PUSH], n)
                pad += slack * plant.table[SCALE, i]
            ends[0, i], ends[1, i], ends[2, i] = (
                v[POINT, i],
                v[BOX_LOW, i] - pad,
                v[BOX_HIGH, i] + pad,
            )
        _bound_remainder(plant, work, linear + 3 * both)
        stands = True
        for i in range(n):
            stands &= v[_REMAINDER, i] <= v[GUESS, i]
            v[GUESS, i] = 1.5 * v[_REMAINDER, i] + ROUNDING * plant.table[SCALE, i] / plant.dt
            v[_PUSH, i] = v[_REMAINDER, i] + weigh(slopes[i, n:], plant.table[CAST], m)
        if stands:
            for i in range(n):
                noise = weigh(matrices[GAIN, i], v[_PUSH], n) + weigh(
                    matrices[SWAY, i], v[_SHOVE], n
                )
                noise += (
                    ROUNDING * (abs(v[POINT, i]) + v[_REACH, i]) + slack * plant.table[SCALE, i]
                )
                v[NOISE, i], v[BOX_LOW, i], v[BOX_HIGH, i] = noise, ends[1, i], ends[2, i]
                stands &= noise < math.inf
            for i in range(n, plant.size):  # of these, only a newly issued input is rounded
                newest = i + m - plant.size if plant.delay else -1
                v[NOISE, i] = ROUNDING * v[_REACH, n + newest] if newest >= 0 else 0.0
            return stands
    return False


@inner
def _bound_remainder(plant: Plant, work: Work, count: int) -> None:
    """The slopes' part is an integral along the way out, bounded slice by slice."""
    call(plant, work, plant.remainder, work.arguments, count, work.vectors[_REMAINDER])
    lanes = FAN if plant.slices > 1 else 1
    for done in range(0, plant.slices, lanes):
        for k in range(lanes):
            work.arguments[count + k] = min((done + k + 1) / plant.slices * (1 + ROUNDING), 1.0)
        call(plant, work, plant.bend, work.arguments, count + lanes, work.results)
        for i in range(plant.n):
            for k in range(min(lanes, plant.slices - done)):
                work.vectors[_REMAINDER, i] += work.results[i * lanes + k] / plant.slices
    for i in range(plant.n):
        work.vectors[_REMAINDER, i] *= 1 + ROUNDING


@inner
def _rounding(plant: Plant, work: Work, row: Array, growth: float) -> float:
    """What rounding can do to a state in a step, over its scale. It also fills _REACH.

    That is the largest term that goes into each state's offset from POINT, and each input's.
    """
    n, m, v, slopes = plant.n, plant.m, work.vectors, slopes_of(plant, work)
    gain = gain_of(plant, row)
    for i in range(n + m):
        v[_REACH, i] = abs(v[BOX_LOW, i] - v[POINT, i]) + abs(v[BOX_HIGH, i] - v[POINT, i])
        v[_REACH, i] += abs(v[POINT, i] - row[i])
    for j in range(m):
        v[_REACH, n + j] += weigh(gain[j], v[_REACH], n)
        v[_REACH, n + j] += weigh(gain[j], plant.table[SENSOR], plant.noises)
        v[_REACH, n + j] += abs(plant.table[LOW, j]) + abs(plant.table[HIGH, j])
        for i in range(plant.size - n):  # no carry or pending input is larger than its limits
            span = abs(plant.table[LOW, i % m]) + abs(plant.table[HIGH, i % m])
            v[_REACH, n + j] += abs(gain[j, n + i]) * span
    largest = 0.0
    for i in range(n):
        terms = abs(work.arguments[i]) + weigh(slopes[i], v[_REACH], n + m) + v[_PUSH, i]
        largest = np.maximum(largest, (terms + v[SPEED, i]) / plant.table[SCALE, i])
    return ROUNDING * growth * plant.dt * largest


@inner
def keeps_constraints(plant: Plant, work: Work, row: Array, is_repeat: bool) -> bool:
    """Whether every b holds all over the box. The row records the box, or its hull on a repeat."""
    n, v, at, holds = plant.n, work.vectors, columns(plant), True
    for i in range(n):
        low, high = v[BOX_LOW, i], v[BOX_HIGH, i]
        work.arguments[i], work.arguments[n + i] = low, high
        row[at.low + i] = min(low, row[at.low + i]) if is_repeat else low
        row[at.high + i] = max(high, row[at.high + i]) if is_repeat else high
    call(plant, work, plant.floors, work.arguments, 2 * n, work.results)
    for c in range(plant.constraints):
        holds &= work.results[c] >= 0
    return holds
