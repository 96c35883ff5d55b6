"""The nearest input that meets constraints which are linear only within a box of inputs.

A local program takes the state, a centre, the box's two ends, and a flag. It writes constraints in
u − centre that are valid within the box, and then 1 if the state is in the safe set. The smaller
the box, the less they give away. Every answer is the QP's within one such box, so the choice of
boxes can cost only permissiveness.
"""

import math

import numpy as np
from numba import types

from drcbf_gym.solvers import active_set, priority
from drcbf_gym.solvers.qp import solve_one
from drcbf_gym.trusted.arrays import Array
from drcbf_gym.trusted.barrier.check import (
    HIGH,
    LOW,
    SIZE,
    all_finite,
    authority_of,
    value_of,
)
from drcbf_gym.trusted.barrier.tight import TightQP
from drcbf_gym.trusted.native.dense import copy
from drcbf_gym.trusted.native.jit import (
    MATRIX_IN,
    MATRIX_OUT,
    VECTOR_OUT,
    entry_point,
    inner,
    shaped,
)
from drcbf_gym.trusted.native.program import run

# Half-widths of the boxes, as shares of each input's range.
_FIRST_RADIUS, _LAST_RADIUS, _SHRINK = 2.0**-3, 2.0**-9, 0.25
_MOST_BOXES = 24
_HOPELESS = 1e3  # authorities; a constraint that is undefined counts as short by as many
# A candidate is its input, the box that it was found in, which constraints it gives up, and these.
_SHORTFALL, _DISTANCE = -2, -1


def nearest(tight: TightQP, x: Array, proposals: Array) -> tuple[Array, Array]:
    """For each row an action and its box, which is NaN where the plain constraints decide."""
    actions, boxes = np.zeros(proposals.shape), np.empty((len(x), 3 * proposals.shape[1] + 1))
    search_rows()(*tight.problem(len(x)), tight.cells, x, proposals, actions, boxes)
    return actions, boxes


@entry_point(
    types.int64,
    types.int64,
    VECTOR_OUT,
    VECTOR_OUT,
    MATRIX_IN,
    MATRIX_IN,
    MATRIX_IN,
    MATRIX_OUT,
    MATRIX_OUT,
)
def search_rows(
    local: int,
    plain: int,
    constants: Array,
    plain_constants: Array,
    cells: Array,
    x: Array,
    proposals: Array,
    actions: Array,
    boxes: Array,
) -> None:
    """Write each action and its box.

    Args:
        local: The local program, which writes two constraints for each barrier.
        plain: A constraint program for all inputs, whose answer is taken if it is nearer.
        constants: For the first, from `pack`.
        plain_constants: For the second.
        cells: Boxes, each a centre and two ends. The first is all inputs. No state is called
            infeasible before each has been tried.
    """
    size, inputs, count = x.shape[1], proposals.shape[1], int(constants[0])
    limits = shaped(constants[2:], (3, inputs))
    arguments, outputs = np.empty(size + 3 * inputs + 1), np.empty(count * (1 + 2 * inputs) + 1)
    best, found = np.empty(4 * inputs + count + 3), np.empty(4 * inputs + count + 3)
    owners, scales, gaps = np.arange(count) // 2, np.empty(count), np.empty(len(cells))
    scratch = np.empty(5 * inputs + priority.scratch_size(count, inputs))
    box, other, proposal = arguments[size:], np.empty(inputs), np.empty(inputs)
    problem = local, constants, owners, arguments, outputs, scales, scratch
    for k in range(len(x)):
        action = actions[k]
        copy(proposals[k], proposal)
        if not (all_finite(x[k]) and all_finite(proposal)):
            continue
        copy(x[k], arguments)
        for j in range(inputs):
            action[j] = min(max(proposal[j], limits[LOW, j]), limits[HIGH, j])
        _centre_on(action, 0.0, limits, box)
        copy(box, boxes[k])
        if _holds_at_centre(local, arguments, outputs, count, inputs):
            continue
        is_inside = outputs[outputs.size - 1] == 1
        _start(problem, cells, gaps, proposal, best, found)
        _improve(problem, proposal, best, found)
        is_met = best[_SHORTFALL] == 0
        copy(best[:inputs], action)
        copy(best[inputs : 4 * inputs + 1], boxes[k])
        if is_inside:
            run(plain, x[k], outputs)
            if solve_one(plain_constants, outputs, proposal, other, scratch):
                if not (is_met and best[_DISTANCE] <= _distance(other, proposal, limits)):
                    copy(other, action)
                    boxes[k, 0] = math.nan
            elif not is_met:  # the check then says whether the careful constraints are worth a try
                boxes[k, 0] = math.nan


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
    limits = shaped(problem[1][2:], (3, inputs))
    for i in range(len(cells)):
        gaps[i] = _distance(cells[i], proposal, limits)
    copy(cells[0], box)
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
        copy(cells[nearest], box)
        _solve(problem, proposal, found, True, False)
        if _is_better(found, best, inputs):
            copy(found, best)


@inner
def _improve(problem: tuple, proposal: Array, best: Array, found: Array) -> None:
    """Solve in ever smaller boxes around the best input, and follow it while it runs into them."""
    arguments, inputs = problem[3], proposal.size
    box = arguments[arguments.size - 3 * inputs - 1 :]
    limits, radius = shaped(problem[1][2:], (3, inputs)), _FIRST_RADIUS
    for _ in range(_MOST_BOXES):
        _centre_on(best[:inputs], radius, limits, box)
        _solve(problem, proposal, found, best[_SHORTFALL] > 0, False)
        is_confined = False
        if _is_better(found, best, inputs):
            copy(found, best)
            for j in range(inputs):
                reach = radius * (limits[HIGH, j] - limits[LOW, j])
                is_confined |= abs(best[j] - box[j]) > 0.99 * reach
        if not is_confined:
            if radius <= _LAST_RADIUS:
                break
            radius *= _SHRINK


@inner
def _centre_on(u: Array, radius: float, limits: Array, box: Array) -> None:
    inputs = u.size
    for j in range(inputs):
        low, high = limits[LOW, j], limits[HIGH, j]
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
    box, limits = arguments[arguments.size - 3 * inputs - 1 :], shaped(constants[2:], (3, inputs))
    run(local, arguments, outputs)
    constraints = shaped(outputs, (count, 1 + 2 * inputs))
    ends, target = shaped(scratch, (3, inputs)), scratch[3 * inputs : 4 * inputs]
    step, work = scratch[4 * inputs : 5 * inputs], scratch[5 * inputs :]
    for j in range(inputs):
        ends[LOW, j], ends[HIGH, j] = box[inputs + j] - box[j], box[2 * inputs + j] - box[j]
        ends[SIZE, j], target[j] = limits[SIZE, j], proposal[j] - box[j]
    lost, shortfall = found[4 * inputs + 1 :][:count], 0.0
    copy(box, found[inputs:])
    for i in range(count):
        lost[i] = 0
        if sets_scales:
            scales[i] = authority_of(constraints[i], limits) or 1.0
    if not active_set.solve(constraints, 0, ends, target, step, work) <= constants[1]:
        shortfall = 1e-300
        if needs_best_effort:
            priority.solve_in_order(
                constraints, owners, ends, constants[1], target, step, lost, work
            )
        for i in range(count):
            value = value_of(constraints[i], max(constraints[i, 0], -_HOPELESS * scales[i]), step)
            shortfall = max(shortfall, -value / scales[i] * lost[i])
    for j in range(inputs):
        found[j] = min(max(box[j] + step[j], box[inputs + j]), box[2 * inputs + j])
    found[_SHORTFALL], found[_DISTANCE] = shortfall, _distance(found, proposal, limits)


@inner
def _is_better(found: Array, best: Array, inputs: int) -> bool:
    if (found[_SHORTFALL] == 0) != (best[_SHORTFALL] == 0):
        return found[_SHORTFALL] == 0
    for i in range(4 * inputs + 1, found.size - 2):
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
        far = 1e12 * limits[SIZE, j]
        target = min(max(proposal[j], -far), far)
        near = min(max(target, limits[LOW, j]), limits[HIGH, j])
        total += (u[j] - near) * (u[j] + near - 2 * target)
    return total
