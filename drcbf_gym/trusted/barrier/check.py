"""The check of an action against a QP's constraints. No solver's own word counts.

A constraint is a row (c, low coefficients, high coefficients), and stands for

    c + Σⱼ min(lowⱼ·uⱼ, highⱼ·uⱼ) ≥ 0.

Its *authority* is Σⱼ |coefficientⱼ|·sizeⱼ, where sizeⱼ is the input's largest magnitude, or 1 if it
has none. A violation is measured as a share of that, and so does not depend on the row's scale. A
*constraint program* writes the rows end to end, and then 1 if the state is in the safe set.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import reduce

import numpy as np
from numba import types

from drcbf_gym.trusted.arrays import Array
from drcbf_gym.trusted.expressions.graph import Node, all_of, constant, is_finite, select, variables
from drcbf_gym.trusted.expressions.intervals import Interval
from drcbf_gym.trusted.model.sets import Bounds
from drcbf_gym.trusted.native.dense import copy
from drcbf_gym.trusted.native.jit import (
    MATRIX_IN,
    MATRIX_OUT,
    OUTCOMES,
    VECTOR_IN,
    entry_point,
    inner,
    shaped,
)
from drcbf_gym.trusted.native.loops import Groups
from drcbf_gym.trusted.native.program import Program, fill_lanes, run
from drcbf_gym.trusted.shield.session import (
    CORRECTED,
    INFEASIBLE,
    NOT_FINITE,
    OUTSIDE,
    UNCHANGED,
    UNDEFINED,
)

ROUNDING = 1e-14  # a constraint is met if it is short by less than this share of its terms
SOLVER_ROUNDING = 1e-12  # or than this, at a solver's answer
LOW, HIGH, SIZE = 0, 1, 2  # the rows of `limits`, which has a column for each input


def pack(count: int, reserve: float, low: Array, high: Array) -> Array:
    """A problem's constants as one array, since each argument of a call takes time.

    The `count` constraints keep `reserve` of their authority in hand, by which they may be short.
    """
    size = np.maximum(np.abs(low), np.abs(high))
    size[(size == 0) | np.isinf(size)] = 1.0
    return np.concatenate([[count, reserve], low, high, size])


@inner
def authority_of(constraint: Array, limits: Array) -> float:
    inputs, total = limits.shape[1], 0.0
    for j in range(inputs):
        total += max(-constraint[1 + j], constraint[1 + inputs + j]) * limits[SIZE, j]
    return total


@inner
def value_of(constraint: Array, offset: float, u: Array) -> float:
    for j in range(u.size):
        offset += min(constraint[1 + j] * u[j], constraint[1 + u.size + j] * u[j])
    return offset


@inner
def meets(constraints: Array, limits: Array, u: Array, rounding: float, reserve: float) -> bool:
    """Whether u is within limits, and no constraint is short by more than two shares.

    `rounding` is a share of the constraint's terms, and `reserve` a share of its authority.
    """
    inputs = u.size
    for j in range(inputs):
        if not limits[LOW, j] <= u[j] <= limits[HIGH, j]:
            return False
    for i in range(constraints.shape[0]):
        value, terms = constraints[i, 0], abs(constraints[i, 0])
        for j in range(inputs):
            term = min(constraints[i, 1 + j] * u[j], constraints[i, 1 + inputs + j] * u[j])
            value += term
            terms += abs(term)
        if value < 0 and reserve:
            value += reserve * authority_of(constraints[i], limits)
        if not value + rounding * terms >= 0:
            return False
    return True


@inner
def all_finite(values: Array) -> bool:
    finite = True
    for i in range(values.size):
        finite &= abs(values[i]) < math.inf
    return finite


@inner
def is_defined(constraints: Array) -> bool:
    """An offset of −∞ counts as defined: no input meets that constraint."""
    if all_finite(shaped(constraints, (constraints.size,))):
        return True
    for i in range(len(constraints)):
        if not (constraints[i, 0] < math.inf and all_finite(constraints[i, 1:])):
            return False
    return True


@inner
def _outcome(constants: Array, outputs: Array, proposal: Array, action: Array, u: Array) -> int:
    """For a constraint program's outputs, whose constraints are on u."""
    count, inputs = int(constants[0]), u.size
    constraints, limits = (
        shaped(outputs, (count, 1 + 2 * inputs)),
        shaped(constants[2:], (3, inputs)),
    )
    if not is_defined(constraints):
        return UNDEFINED
    if outputs[constraints.size] != 1:
        return OUTSIDE
    if not meets(constraints, limits, u, SOLVER_ROUNDING, constants[1]):
        return INFEASIBLE
    for j in range(inputs):
        if action[j] != proposal[j]:
            return CORRECTED
    return UNCHANGED


@entry_point(VECTOR_IN, MATRIX_IN, MATRIX_IN, MATRIX_IN, MATRIX_IN, OUTCOMES, brief=True)
def _check(
    constants: Array,
    outputs: Array,
    x: Array,
    proposals: Array,
    actions: Array,
    outcomes: np.ndarray,
) -> None:
    for k in range(len(x)):
        outcomes[k] = NOT_FINITE
        if all_finite(x[k]) and all_finite(proposals[k]):
            outcomes[k] = _outcome(constants, outputs[k], proposals[k], actions[k], actions[k])


# From constants, constraint programs' outputs and proposals, to actions.
Solve = Callable[[Array, Array, Array], Array]


def solve_and_check(
    solve: Solve,
    constants: Array,
    outputs: Array,
    proposals: Array | None = None,
    x: Array | None = None,
) -> tuple[Array, np.ndarray]:
    """The solver's action for each row of outputs, and its outcome. The default proposal is 0."""
    outputs, outcomes = np.ascontiguousarray(outputs), np.empty(len(outputs), np.int8)
    if proposals is None:
        proposals = np.zeros((len(outputs), len(constants) // 3))
    proposals = np.ascontiguousarray(proposals, np.float64)
    actions = solve(constants, outputs, proposals)
    _check()(constants, outputs, proposals if x is None else x, proposals, actions, outcomes)
    return actions, outcomes


@entry_point(types.int64, types.int64, VECTOR_IN, VECTOR_IN, *[MATRIX_IN] * 4, OUTCOMES)
def check_within_boxes(
    local: int,
    plain: int,
    constants: Array,
    plain_constants: Array,
    x: Array,
    proposals: Array,
    actions: Array,
    boxes: Array,
    outcomes: np.ndarray,
) -> None:
    """The outcomes of a tight filter's actions, each of which comes with the box that admits it.

    A box is a centre, two ends and a flag, as the constraint program `local` reads them after the
    state. Its constraints are on u − centre. A box of NaN stands for the program `plain`.
    """
    size, inputs = x.shape[1], proposals.shape[1]
    arguments, outputs = (
        np.empty(size + boxes.shape[1]),
        np.empty(int(constants[0]) * (1 + 2 * inputs) + 1),
    )
    within_box, offset = constants.copy(), np.empty(inputs)
    limits, ends = shaped(constants[2:], (3, inputs)), shaped(within_box[2:], (3, inputs))
    for k in range(len(x)):
        action, proposal, box = actions[k], proposals[k], boxes[k]
        if not (all_finite(x[k]) and all_finite(proposal)):
            outcomes[k] = NOT_FINITE
        elif math.isnan(box[0]):
            run(plain, x[k], outputs)
            outcomes[k] = _outcome(plain_constants, outputs, proposal, action, action)
        else:
            copy(x[k], arguments)
            copy(box, arguments[size:])
            run(local, arguments, outputs)
            for j in range(inputs):
                centre, low, high = box[j], box[inputs + j], box[2 * inputs + j]
                is_valid = limits[LOW, j] <= low <= action[j] <= high <= limits[HIGH, j]
                offset[j] = action[j] - centre if is_valid and low <= centre <= high else math.nan
                ends[LOW, j], ends[HIGH, j] = -math.inf, math.inf
            outcomes[k] = _outcome(within_box, outputs, proposal, action, offset)


@dataclass(frozen=True)
class Row:
    """A constraint as expressions, for straight-line code."""

    offset: Node
    coefficients: list[Interval]
    may_bind: Node = field(default=constant(1), kw_only=True)  # if 0, it may not move the answer

    def terms(self, u: Sequence[Node]) -> list[Node]:
        products = [
            (g.low * entry, g.high * entry) for g, entry in zip(self.coefficients, u, strict=True)
        ]
        return [self.offset, *(select(a < b, a, b) for a, b in products)]

    def value(self, u: Sequence[Node]) -> Node:
        return reduce(Node.__add__, self.terms(u))

    def size(self, u: Sequence[Node]) -> Node:
        return reduce(Node.__add__, map(abs, self.terms(u)))

    def is_met(self, u: Sequence[Node]) -> Node:
        return self.value(u) + ROUNDING * self.size(u) >= 0


# From rows, limits and a proposal, to an input and a 1 if that is the nearest.
ClosedForm = Callable[[Sequence[Row], Sequence[Interval], Sequence[Node]], tuple[list[Node], Node]]


def direct_program(
    closed_form: ClosedForm,
    x: list[Node],
    rows: Sequence[Row],
    inside: Node,
    limits: Bounds,
    groups: Groups = (),
) -> Program:
    """From the state and the proposal to the action and the outcome, with no iteration.

    The outcome is UNDEFINED unless the closed form's answer passes every check.
    """
    proposal, box = variables(len(limits)), list(map(Interval.of, limits.low, limits.high))
    u, is_nearest = closed_form(rows, box, proposal)
    # A choice between two values may drop a NaN, so every number that went in is checked.
    numbers = [*proposal, *u, *(row.offset for row in rows)]
    numbers += [end for row in rows for g in row.coefficients for end in (g.low, g.high)]
    checks = [is_nearest, _all_finite(numbers), *(row.is_met(u) for row in rows)]
    checks += [
        (ends.low <= entry) & (entry <= ends.high) for entry, ends in zip(u, box, strict=True)
    ]
    is_same = all_of((a <= b) & (b <= a) for a, b in zip(u, proposal, strict=True))
    outcome = select(inside, select(is_same, UNCHANGED, CORRECTED), OUTSIDE)
    outcome = select(all_of(checks) & _all_finite(x), outcome, UNDEFINED)
    return Program([*x, *proposal], [*u, outcome], groups)


def _all_finite(numbers: Sequence[Node]) -> Node:
    return is_finite(reduce(Node.__add__, dict.fromkeys(numbers)))


@entry_point(types.int64, types.int64, MATRIX_IN, MATRIX_IN, MATRIX_OUT, OUTCOMES)
def _run_direct(
    address: int, lanes: int, x: Array, proposals: Array, actions: Array, outcomes: np.ndarray
) -> None:
    size, inputs = x.shape[1], proposals.shape[1]
    ins, outs = np.empty((size + inputs) * lanes), np.empty((inputs + 1) * lanes)
    for first in range(0, len(x), lanes):
        fill_lanes(lanes, x, first, ins)
        fill_lanes(lanes, proposals, first, ins[size * lanes :])
        run(address, ins, outs)
        for lane in range(min(lanes, len(x) - first)):
            for j in range(inputs):
                actions[first + lane, j] = outs[j * lanes + lane]
            outcomes[first + lane] = outs[inputs * lanes + lane]


def run_direct(program: Program, x: Array, proposals: Array) -> tuple[Array, np.ndarray]:
    """A direct program's actions and outcomes for a batch."""
    actions, outcomes = np.empty(proposals.shape), np.empty(len(proposals), np.int8)
    _run_direct()(*program.for_batch(len(x)), x, proposals, actions, outcomes)
    return actions, outcomes
