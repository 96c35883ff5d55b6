"""The nearest input that meets constraints which are linear only within a box of inputs.

A local program takes the state, a centre, the box's two ends, and a flag. It writes constraints in
u − centre that are valid within the box, and then 1 if the state is in the safe set. The smaller
the box, the less they give away. Every answer is the QP's within one such box, so the choice of
boxes can cost only permissiveness.
"""

import math

import numpy as np
from numba import types

from drcbf_gym.kernel import priority, projection, qp
from drcbf_gym.kernel.arrays import Array
from drcbf_gym.kernel.jit import MATRIX_IN, MATRIX_OUT, VECTOR_OUT, entry_point, inner, shaped
from drcbf_gym.kernel.program import run
from drcbf_gym.kernel.projection import (
    CORRECTED,
    INFEASIBLE,
    NOT_FINITE,
    OUTSIDE,
    UNCHANGED,
    UNDEFINED,
)

# Half-widths of the boxes, as shares of each input's range.
_FIRST_RADIUS, _LAST_RADIUS, _SHRINK = 2.0**-3, 2.0**-9, 0.25
_MOST_BOXES = 24
_HOPELESS = 1e3  # authorities; a constraint that is undefined counts as short by as many
# A candidate is its input, which constraints it gives up, and then these two.
_SHORTFALL, _DISTANCE = -2, -1


@entry_point(
    types.int64,
    types.int64,
    VECTOR_OUT,
    VECTOR_OUT,
    MATRIX_IN,
    MATRIX_IN,
    MATRIX_IN,
    MATRIX_OUT,
    types.int8[::1],
)
def project_many(
    local: int,
    plain: int,
    constants: Array,
    plain_constants: Array,
    cells: Array,
    x: Array,
    proposals: Array,
    actions: Array,
    outcomes: np.ndarray,
) -> None:
    """After UNDEFINED the action is a best effort, and the plain constraints were undefined.

    Args:
        local: The local program, which writes two constraints for each barrier.
        plain: A constraint program for all inputs, whose answer is taken if it is nearer.
        constants: For the first, from `projection.pack`.
        plain_constants: For the second.
        cells: Boxes, each a centre and two ends. The first is all inputs. No state is called
            infeasible before each has been tried.
    """
    size, inputs, count = x.shape[1], proposals.shape[1], int(constants[0])
    limits = shaped(constants[3:], (3, inputs))
    arguments, outputs = np.empty(size + 3 * inputs + 1), np.empty(count * (1 + 2 * inputs) + 1)
    best, found = np.empty(inputs + count + 2), np.empty(inputs + count + 2)
    owners, scales, gaps = np.arange(count) // 2, np.empty(count), np.empty(len(cells))
    scratch = np.empty(5 * inputs + priority.scratch_size(count, inputs))
    box, other, proposal = arguments[size:], np.empty(inputs), np.empty(inputs)
    problem = local, constants, owners, arguments, outputs, scales, scratch
    for k in range(len(x)):
        action = actions[k]
        qp.copy(proposals[k], proposal)
        if not (projection.all_finite(x[k]) and projection.all_finite(proposal)):
            outcomes[k] = NOT_FINITE
            continue
        qp.copy(x[k], arguments)
        for j in range(inputs):
            action[j] = min(max(proposal[j], limits[qp.LOW, j]), limits[qp.HIGH, j])
        _centre_on(action, 0.0, limits, box)
        is_met = _holds_at_centre(local, arguments, outputs, count, inputs)
        is_inside, is_undefined = outputs[outputs.size - 1] == 1, False
        if not is_met:
            _start(problem, cells, gaps, proposal, best, found)
            _improve(problem, proposal, best, found)
            is_met = best[_SHORTFALL] == 0
            qp.copy(best[:inputs], action)
            if is_inside:
                run(plain, x[k], outputs)
                outcome = projection.decide(plain_constants, outputs, proposal, other, scratch)
                is_undefined = outcome == UNDEFINED
                if outcome <= CORRECTED and not (
                    is_met and best[_DISTANCE] <= _distance(other, proposal, limits)
                ):
                    is_met = True
                    qp.copy(other, action)
        if not is_inside:
            outcomes[k] = OUTSIDE
        elif is_met:
            outcomes[k] = UNCHANGED if (action == proposal).all() else CORRECTED
        else:
            outcomes[k] = UNDEFINED if is_undefined else INFEASIBLE


@inner
def _holds_at_centre(local: int, arguments: Array, outputs: Array, count: int, inputs: int) -> bool:
    run(local, arguments, outputs)
    holds = True
    for i in range(count):
        holds &= outputs[i * (1 + 2 * inputs)] >= 0
    return holds


@inner
def _start(
    problem: tuple, cells: Array, gaps: Array, proposal: Array, best: Array, found: Array
) -> None:
    """Try all inputs, and then each cell from the nearest on, until one has an answer."""
    arguments, inputs = problem[3], proposal.size
    box = arguments[arguments.size - 3 * inputs - 1 :]
    limits = shaped(problem[1][3:], (3, inputs))
    for i in range(len(cells)):
        gaps[i] = _distance(cells[i], proposal, limits)
    qp.copy(cells[0], box)
    box[3 * inputs] = 1
    _solve(problem, proposal, best, True, True)
    box[3 * inputs] = 0
    for _ in range(len(cells)):
        if best[_SHORTFALL] == 0:
            break
        nearest = 0
        for i in range(len(cells)):
            nearest = i if gaps[i] < gaps[nearest] else nearest
        gaps[nearest] = math.inf
        qp.copy(cells[nearest], box)
        _solve(problem, proposal, found, True, False)
        if _is_better(found, best, inputs):
            qp.copy(found, best)


@inner
def _improve(problem: tuple, proposal: Array, best: Array, found: Array) -> None:
    """Solve in ever smaller boxes around the best input, and follow it while it runs into them."""
    arguments, inputs = problem[3], proposal.size
    box = arguments[arguments.size - 3 * inputs - 1 :]
    limits, radius = shaped(problem[1][3:], (3, inputs)), _FIRST_RADIUS
    for _ in range(_MOST_BOXES):
        _centre_on(best[:inputs], radius, limits, box)
        _solve(problem, proposal, found, best[_SHORTFALL] > 0, False)
        is_confined = False
        if _is_better(found, best, inputs):
            qp.copy(found, best)
            for j in range(inputs):
                reach = radius * (limits[qp.HIGH, j] - limits[qp.LOW, j])
                is_confined |= abs(best[j] - box[j]) > 0.99 * reach
        if not is_confined:
            if radius <= _LAST_RADIUS:
                break
            radius *= _SHRINK


@inner
def _centre_on(u: Array, radius: float, limits: Array, box: Array) -> None:
    inputs = u.size
    for j in range(inputs):
        low, high = limits[qp.LOW, j], limits[qp.HIGH, j]
        box[j] = u[j]
        box[inputs + j] = max(u[j] - radius * (high - low), low)
        box[2 * inputs + j] = min(u[j] + radius * (high - low), high)
    box[3 * inputs] = 1


@inner
def _solve(
    problem: tuple,
    proposal: Array,
    found: Array,
    needs_best_effort: bool,
    sets_scales: bool,
) -> None:
    """The candidate from the box that the arguments hold. Its shortfall is 0 if it is verified."""
    local, constants, owners, arguments, outputs, scales, scratch = problem
    count, inputs = owners.size, proposal.size
    box, limits = arguments[arguments.size - 3 * inputs - 1 :], shaped(constants[3:], (3, inputs))
    run(local, arguments, outputs)
    constraints = shaped(outputs, (count, 1 + 2 * inputs))
    ends, wish = shaped(scratch, (3, inputs)), scratch[3 * inputs : 4 * inputs]
    step, work = scratch[4 * inputs : 5 * inputs], scratch[5 * inputs :]
    for j in range(inputs):
        ends[qp.LOW, j], ends[qp.HIGH, j] = box[inputs + j] - box[j], box[2 * inputs + j] - box[j]
        ends[qp.SIZE, j], wish[j] = limits[qp.SIZE, j], proposal[j] - box[j]
    lost, shortfall = found[inputs : inputs + count], 0.0
    for i in range(count):
        lost[i] = 0
        if sets_scales:
            scales[i] = qp.authority_of(constraints[i], limits) or 1.0
    if not qp.solve(constraints, 0, ends, wish, step, work) <= constants[1]:
        shortfall = 1e-300
        if needs_best_effort:
            priority.solve_in_order(constraints, owners, ends, constants[1], wish, step, lost, work)
        for i in range(count):
            value = qp.value_of(
                constraints[i], max(constraints[i, 0], -_HOPELESS * scales[i]), step
            )
            shortfall = max(shortfall, -value / scales[i] * lost[i])
    for j in range(inputs):
        found[j] = min(max(box[j] + step[j], box[inputs + j]), box[2 * inputs + j])
    found[_SHORTFALL], found[_DISTANCE] = shortfall, _distance(found, proposal, limits)


@inner
def _is_better(found: Array, best: Array, inputs: int) -> bool:
    if (found[_SHORTFALL] == 0) != (best[_SHORTFALL] == 0):
        return found[_SHORTFALL] == 0
    for i in range(inputs, found.size - 2):
        if found[i] != best[i]:
            return found[i] < best[i]
    if abs(found[_SHORTFALL] - best[_SHORTFALL]) > 1e-9 * best[_SHORTFALL]:
        return found[_SHORTFALL] < best[_SHORTFALL]
    return found[_DISTANCE] < best[_DISTANCE]


@inner
def _distance(u: Array, proposal: Array, limits: Array) -> float:
    """The squared distance, less a constant, in a form that a far proposal does not drown."""
    total = 0.0
    for j in range(proposal.size):
        far = 1e12 * limits[qp.SIZE, j]
        wish = min(max(proposal[j], -far), far)
        near = min(max(wish, limits[qp.LOW, j]), limits[qp.HIGH, j])
        total += (u[j] - near) * (u[j] + near - 2 * wish)
    return total
