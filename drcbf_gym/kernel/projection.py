"""One compiled call from a state and a proposal to an action.

A direct program goes the whole way, or gives up. Behind it stand a constraint program and the QP
solver. A constraint program writes its constraints, as `qp` reads them, and then 1 if the state is
in the safe set.
"""

import math

import numpy as np
from numba import types

from drcbf_gym.kernel import closed_form, qp
from drcbf_gym.kernel.arrays import Array
from drcbf_gym.kernel.graph import Node, all_of, select, variables
from drcbf_gym.kernel.intervals import Interval
from drcbf_gym.kernel.jit import (
    MATRIX_IN,
    MATRIX_OUT,
    VECTOR_IN,
    entry_point,
    inner,
    shaped,
)
from drcbf_gym.kernel.loops import Groups
from drcbf_gym.kernel.program import Program, fill_lanes, run

# Outcomes. After the last two, the action has not been written.
UNCHANGED, CORRECTED, INFEASIBLE, OUTSIDE, UNDEFINED, NOT_FINITE = range(6)


def direct_program(
    x: list[Node],
    constraints: list[closed_form.Constraint],
    inside: Node,
    low: Array,
    high: Array,
    groups: Groups = (),
) -> Program:
    """From the state and the proposal to the action and the outcome, which may be UNDEFINED."""
    proposal = variables(len(low))
    limits = [Interval.of(*ends) for ends in zip(low, high, strict=True)]
    u, is_solved = closed_form.nearest(constraints, limits, proposal)
    is_same = all_of((a <= b) & (b <= a) for a, b in zip(u, proposal, strict=True))
    outcome = select(inside, select(is_same, UNCHANGED, CORRECTED), OUTSIDE)
    outcome = select(is_solved & closed_form.all_finite(x), outcome, UNDEFINED)
    return Program([*x, *proposal], [*u, outcome], groups)


@entry_point(types.int64, types.int64, MATRIX_IN, MATRIX_IN, MATRIX_OUT, types.int8[::1])
def direct_many(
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


def pack(
    count: int, tolerance: float, low: Array, high: Array, *, has_reserve: bool = True
) -> Array:
    """The constants of a problem as one array, since each argument of a call takes time.

    Constraints that no input meets still count as met if they are short by `tolerance` at most, as
    a share of their authority. With no reserve to pay for that, it is a share of their terms too.
    """
    size = np.maximum(np.abs(low), np.abs(high))
    size[(size == 0) | np.isinf(size)] = 1.0
    return np.concatenate([[count, tolerance, has_reserve], low, high, size])


@inner
def all_finite(values: Array) -> bool:
    finite = True
    for i in range(values.size):
        finite &= abs(values[i]) < math.inf
    return finite


@inner
def decide(constants: Array, outputs: Array, proposal: Array, action: Array, scratch: Array) -> int:
    count, inputs = int(constants[0]), proposal.size
    limits = shaped(constants[3:], (3, inputs))
    constraints = shaped(outputs, (count, 1 + 2 * inputs))
    inside = outputs[constraints.size] == 1
    if not all_finite(outputs[: constraints.size]):
        for i in range(count):
            if not (constraints[i, 0] < math.inf and all_finite(constraints[i, 1:])):
                return UNDEFINED
    if qp.meets(constraints, limits, proposal, qp.ROUNDING):
        qp.copy(proposal, action)
        return UNCHANGED if inside else OUTSIDE
    violation = qp.solve(constraints, 0, limits, proposal, action, scratch)
    if not inside:
        return OUTSIDE
    is_met = violation <= constants[1]
    if is_met and not constants[2]:
        is_met = _meets_exactly(constraints, limits, action, constants[1], scratch[:inputs])
    return CORRECTED if is_met else INFEASIBLE


@inner
def _meets_exactly(
    constraints: Array, limits: Array, u: Array, rounding: float, spare: Array
) -> bool:
    """Where zero is the answer the solver may be off by its rounding, so zero is tried too."""
    if qp.meets(constraints, limits, u, rounding):
        return True
    for j in range(u.size):
        spare[j] = u[j] if abs(u[j]) > rounding * limits[qp.SIZE, j] else 0.0
    if not qp.meets(constraints, limits, spare, rounding):
        return False
    qp.copy(spare, u)
    return True


@inner
def _sizes(constants: Array, inputs: int) -> tuple[int, int]:
    """The lengths of a constraint program's output and of the solver's scratch space."""
    count = int(constants[0])
    return count * (1 + 2 * inputs) + 1, qp.workspace_size(count, inputs)


@entry_point(types.int64, types.int64, VECTOR_IN, MATRIX_IN, MATRIX_IN, MATRIX_OUT, types.int8[::1])
def project_many(
    address: int,
    lanes: int,
    constants: Array,
    x: Array,
    proposals: Array,
    actions: Array,
    outcomes: np.ndarray,
) -> None:
    """With no address, x holds a constraint program's outputs.

    This is the solver's one entry point, since each would compile it anew.
    """
    size, spare = _sizes(constants, proposals.shape[1])
    ins, outs = np.empty(x.shape[1] * lanes), np.empty(size * lanes)
    outputs, scratch = np.empty(size), np.empty(spare)
    for first in range(0, len(x), lanes):
        fill_lanes(lanes, x, first, ins)
        if address:
            run(address, ins, outs)
        else:
            outs = ins
        for k in range(first, min(first + lanes, len(x))):
            if address and not (all_finite(x[k]) and all_finite(proposals[k])):
                outcomes[k] = NOT_FINITE
                continue
            for i in range(size):
                outputs[i] = outs[i * lanes + k - first]
            outcomes[k] = decide(constants, outputs, proposals[k], actions[k], scratch)


def solve_constraints(
    constants: Array, outputs: Array, inputs: int, proposals: Array | None = None
) -> tuple[Array, np.ndarray]:
    """The actions and outcomes for constraint programs' outputs that are already at hand."""
    actions, outcomes = np.zeros((len(outputs), inputs)), np.empty(len(outputs), dtype=np.int8)
    proposals = actions.copy() if proposals is None else np.ascontiguousarray(proposals, np.float64)
    project_many()(0, 1, constants, np.ascontiguousarray(outputs), proposals, actions, outcomes)
    return actions, outcomes
