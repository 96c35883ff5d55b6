"""The nearest input that meets every constraint, by Goldfarb and Idnani's dual active-set method.

The constraints are those of trusted/barrier/check.py. Each stands for one linear constraint for
each sign pattern of u, and the solver takes up a pattern when the current point breaks it.
"""

import math

from drcbf_gym.trusted.arrays import Array
from drcbf_gym.trusted.barrier.check import HIGH, LOW, ROUNDING, SIZE, authority_of
from drcbf_gym.trusted.native.jit import inner, shaped

_PARALLEL = 1e-13  # the sine below which a constraint depends on the active ones
_HOPELESS = 1e3  # violations beyond this many authorities count alike, or they would drown the rest
_MOST_BLUR = 1e-6  # share of an authority that may be given up to stop rounding from cycling
_FAR = 1e12  # proposals beyond this many sizes count alike

# `notes` has these rows, and one column for each constraint of the problem.
_OFFSET, _AUTHORITY, _STATE = 0, 1, 2
_FREE, _IN_CONFLICT, _FIXED = 0.0, 1.0, 2.0
# `active` has, for each active constraint and one candidate, three vectors and these scalars.
_NORMAL, _BASIS, _TRIANGLE, _SCALARS = 0, 1, 2, 3
_CONSTANT, _MULTIPLIER, _SOURCE, _GIVE, _SHARE = 0, 1, 2, 3, 4


@inner
def workspace_size(count: int, inputs: int) -> int:
    return 4 * max(count, inputs) + (inputs + 1) * 4 * max(inputs + 1, 5)


@inner
def solve(
    constraints: Array, hard: int, limits: Array, proposal: Array, u: Array, workspace: Array
) -> float:
    """Write the answer to `u`, and return the least violation: 0 if every constraint is met.

    Where constraints conflict, the worst violation is made as small as it can be, then the worst
    among the other constraints, and so on. The first `hard` constraints do not give way.
    Coefficients must be finite. An offset may be minus infinity.
    """
    count, inputs = constraints.shape[0], u.size
    notes = shaped(workspace, (4, max(count, inputs)))
    active = shaped(workspace[notes.size :], (inputs + 1, 4, max(inputs + 1, 5)))
    worst, blind, bounded = 0.0, False, True
    for j in range(inputs):
        bounded &= math.isfinite(limits[HIGH, j] - limits[LOW, j])
    for i in range(count):
        authority, offset = authority_of(constraints[i], limits), constraints[i, 0]
        if offset < 0 and (authority == 0 or (offset == -math.inf and not bounded)):
            blind |= offset == -math.inf
            worst, offset = math.inf, math.inf  # no input helps this constraint
        elif bounded:
            offset = max(offset, -_HOPELESS * authority)
        notes[_OFFSET, i], notes[_AUTHORITY, i] = offset, authority
        notes[_STATE, i] = _FIXED if i < hard else _FREE

    best = notes[3, :inputs]
    for j in range(inputs):
        best[j] = min(max(0.0, limits[LOW, j]), limits[HIGH, j])
    relaxation, blur, solved = 0.0, 0.0, False
    for _ in range(20 * (count + inputs)):
        for j in range(inputs):
            reach = _FAR * limits[SIZE, j] if bounded else 1e100
            u[j] = 0.0 if blind else min(max(proposal[j], -reach), reach)
        shortfall = _nearest(constraints, limits, relaxation, blur, u, notes, active)
        if shortfall > 0:
            relaxation = (relaxation + shortfall) * (1 + 1e-13) + 1e-15
            continue
        if shortfall != 0:
            # Where more constraints meet than there are inputs, rounding can make them take turns
            # for ever. Moving them apart, and overlooking as much again, ends that.
            blur = max(10 * blur, ROUNDING)
            if blur > _MOST_BLUR:
                break
            for i in range(count):
                notes[_OFFSET, i] += blur * notes[_AUTHORITY, i]
            continue
        worst, solved = max(worst, relaxation + 4 * blur), True
        for j in range(inputs):
            best[j] = min(max(u[j], limits[LOW, j]), limits[HIGH, j])
        if relaxation == 0:
            break
        for i in range(count):
            if notes[_STATE, i] == _IN_CONFLICT:
                notes[_OFFSET, i] += relaxation * notes[_AUTHORITY, i]
                notes[_STATE, i] = _FIXED
        relaxation = 0.0
    for j in range(inputs):
        u[j] = best[j]
    return worst if solved else math.inf


@inner
def _nearest(
    constraints: Array,
    limits: Array,
    relax: float,
    blur: float,
    u: Array,
    notes: Array,
    active: Array,
) -> float:
    """Move `u` to the nearest point that meets the relaxed constraints, and return 0.

    If there is none, mark the constraints in conflict and return how much more they must be
    relaxed. Return NaN if the arithmetic breaks down.
    """
    inputs, held = u.size, 0
    for _ in range(50 + 20 * (constraints.shape[0] + inputs)):
        found = _take_most_violated(constraints, limits, relax, blur, u, notes, active, held)
        if found <= 0:
            return 0.0 if found == 0 else math.nan
        while True:
            sine = _orthogonalise(active, held, inputs)
            shortfall = -_value(active, held, u)
            leaving, step = _first_to_leave(active, held)
            independent = sine > _PARALLEL and held < inputs
            if not independent and leaving < 0:
                return _mark_conflict(notes, active, held, shortfall)
            arrives = independent and (leaving < 0 or shortfall <= step * sine * sine)
            if arrives:
                step = shortfall / (sine * sine)
            for k in range(held):
                active[k, _SCALARS, _MULTIPLIER] -= step * active[k, _SCALARS, _SHARE]
            active[held, _SCALARS, _MULTIPLIER] += step
            if independent:
                for j in range(inputs):
                    u[j] += step * sine * active[held, _BASIS, j]
            if arrives:
                held += 1
                _land_on_active_constraints(active, held, u)
                break
            held -= 1
            _drop(active, leaving, held, inputs)
    return math.nan


@inner
def _take_most_violated(
    constraints: Array,
    limits: Array,
    relaxation: float,
    blur: float,
    u: Array,
    notes: Array,
    active: Array,
    held: int,
) -> int:
    """Make the worst violation the candidate. Return 1, or 0 for none, or -1 for NaN."""
    count, inputs = constraints.shape[0], u.size
    source, deepest, constant = -1, blur, 0.0
    for j in range(inputs):
        if not math.isfinite(u[j]):
            return -1
        excess = max(limits[LOW, j] - u[j], u[j] - limits[HIGH, j])
        if excess > ROUNDING * abs(u[j]) + 1e-28 and excess > deepest * limits[SIZE, j]:
            source, deepest = count + j, excess / limits[SIZE, j]
    for i in range(count):
        authority, offset = notes[_AUTHORITY, i], notes[_OFFSET, i]
        if notes[_STATE, i] != _FIXED:
            offset += relaxation * authority
        value, terms = offset, abs(offset) + ROUNDING * authority
        for j in range(inputs):
            term = min(constraints[i, 1 + j] * u[j], constraints[i, 1 + inputs + j] * u[j])
            value += term
            terms += abs(term)
        if math.isnan(value) or value == -math.inf:
            return -1
        if -value > ROUNDING * terms and -value > deepest * authority:
            source, deepest, constant = i, -value / authority, offset
    if source < 0:
        return 0

    give, largest, length = 0.0, 0.0, 0.0
    for j in range(inputs):
        if source < count:
            coefficient = (
                constraints[source, 1 + j] if u[j] >= 0 else constraints[source, 1 + inputs + j]
            )
        elif source == count + j:
            coefficient = 1.0 if u[j] < limits[LOW, j] else -1.0
            constant = -limits[LOW, j] if coefficient > 0 else limits[HIGH, j]
        else:
            coefficient = 0.0
        active[held, _NORMAL, j] = coefficient
        largest = max(largest, abs(coefficient))
    if source < count and notes[_STATE, source] != _FIXED:
        give = notes[_AUTHORITY, source]
    # A sign pattern may have no coefficient at all: it then conflicts with itself.
    scale = 1 / largest if largest > 0 else 1.0
    for j in range(inputs):
        length += (active[held, _NORMAL, j] * scale) ** 2
    if length > 0:
        scale /= math.sqrt(length)
    for j in range(inputs):
        active[held, _NORMAL, j] *= scale
    active[held, _SCALARS, _CONSTANT] = constant * scale
    active[held, _SCALARS, _GIVE] = give * scale
    active[held, _SCALARS, _MULTIPLIER] = 0.0
    active[held, _SCALARS, _SOURCE] = source
    return 1


@inner
def _value(active: Array, k: int, u: Array) -> float:
    value = active[k, _SCALARS, _CONSTANT]
    for j in range(u.size):
        value += active[k, _NORMAL, j] * u[j]
    return value


@inner
def _orthogonalise(active: Array, new: int, inputs: int) -> float:
    """Extend the QR factors by constraint `new`. Return its angle's sine to the earlier ones."""
    for j in range(inputs):
        active[new, _BASIS, j] = active[new, _NORMAL, j]
    for k in range(new):
        active[new, _TRIANGLE, k] = 0.0
    for _ in range(2):  # the second pass removes what rounding left of the first
        for k in range(new):
            along = 0.0
            for j in range(inputs):
                along += active[k, _BASIS, j] * active[new, _BASIS, j]
            for j in range(inputs):
                active[new, _BASIS, j] -= along * active[k, _BASIS, j]
            active[new, _TRIANGLE, k] += along
    square = 0.0
    for j in range(inputs):
        square += active[new, _BASIS, j] ** 2
    sine = math.sqrt(square)
    active[new, _TRIANGLE, new] = sine
    for j in range(inputs):
        active[new, _BASIS, j] /= max(sine, _PARALLEL)
    return sine


@inner
def _first_to_leave(active: Array, held: int) -> tuple[int, float]:
    """Whose multiplier reaches zero first as the candidate's grows, and when."""
    leaving, step = -1, math.inf
    for k in range(held - 1, -1, -1):
        share = active[held, _TRIANGLE, k]
        for later in range(k + 1, held):
            share -= active[later, _TRIANGLE, k] * active[later, _SCALARS, _SHARE]
        share /= active[k, _TRIANGLE, k]
        active[k, _SCALARS, _SHARE] = share
        if share > _PARALLEL and active[k, _SCALARS, _MULTIPLIER] < step * share:
            leaving, step = k, active[k, _SCALARS, _MULTIPLIER] / share
    return leaving, step


@inner
def _drop(active: Array, leaving: int, held: int, inputs: int) -> None:
    for k in range(leaving, held + 1):
        for j in range(active.shape[2]):
            active[k, _NORMAL, j] = active[k + 1, _NORMAL, j]
            active[k, _SCALARS, j] = active[k + 1, _SCALARS, j]
        if k < held:
            _orthogonalise(active, k, inputs)


@inner
def _land_on_active_constraints(active: Array, held: int, u: Array) -> None:
    """Remove the rounding that a long step leaves. Basis vector k moves no constraint before k."""
    for k in range(held):
        miss = _value(active, k, u) / active[k, _TRIANGLE, k]
        for j in range(u.size):
            u[j] -= miss * active[k, _BASIS, j]


@inner
def _mark_conflict(notes: Array, active: Array, held: int, shortfall: float) -> float:
    """The candidate is a negative sum of active constraints, which tells how far all must give."""
    count, give = notes.shape[1], 0.0
    for i in range(count):
        if notes[_STATE, i] == _IN_CONFLICT:
            notes[_STATE, i] = _FREE
    active[held, _SCALARS, _SHARE] = -1.0
    for k in range(held + 1):
        part = -active[k, _SCALARS, _SHARE] * active[k, _SCALARS, _GIVE]
        if active[k, _SCALARS, _SHARE] < -_PARALLEL and part > 0:
            give += part
            notes[_STATE, int(active[k, _SCALARS, _SOURCE])] = _IN_CONFLICT
    return max(shortfall / give, 1e-16) if give > 0 else math.nan
