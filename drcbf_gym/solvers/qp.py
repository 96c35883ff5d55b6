"""The nearest action for rows of constraints that are already at hand."""

import numpy as np

from drcbf_gym.solvers import active_set
from drcbf_gym.trusted.arrays import Array
from drcbf_gym.trusted.barrier.check import ROUNDING, SIZE, SOLVER_ROUNDING, is_defined, meets
from drcbf_gym.trusted.native.dense import copy
from drcbf_gym.trusted.native.jit import (
    MATRIX_IN,
    MATRIX_OUT,
    VECTOR_IN,
    entry_point,
    inner,
    shaped,
)


@inner
def solve_one(
    constants: Array, outputs: Array, proposal: Array, action: Array, scratch: Array
) -> bool:
    """Write the nearest action, or else the least violating. Returns whether it seems to be met.

    If a constraint is undefined, nothing is written.
    """
    count, inputs, reserve = int(constants[0]), proposal.size, constants[1]
    constraints, limits = (
        shaped(outputs, (count, 1 + 2 * inputs)),
        shaped(constants[2:], (3, inputs)),
    )
    if not is_defined(constraints):
        return False
    if meets(constraints, limits, proposal, ROUNDING, 0.0):
        copy(proposal, action)
        return True
    violation = active_set.solve(constraints, 0, limits, proposal, action, scratch)
    if reserve or violation > SOLVER_ROUNDING:
        return violation <= reserve
    if meets(constraints, limits, action, SOLVER_ROUNDING, 0.0):
        return True
    # Where zero is the answer the solver may be off by its rounding, so zero is tried too.
    snapped = scratch[:inputs]
    for j in range(inputs):
        snapped[j] = action[j] if abs(action[j]) > SOLVER_ROUNDING * limits[SIZE, j] else 0.0
    if not meets(constraints, limits, snapped, SOLVER_ROUNDING, 0.0):
        return False
    copy(snapped, action)
    return True


@entry_point(VECTOR_IN, MATRIX_IN, MATRIX_IN, MATRIX_OUT)
def _solve_rows(constants: Array, outputs: Array, proposals: Array, actions: Array) -> None:
    scratch = np.empty(active_set.workspace_size(int(constants[0]), proposals.shape[1]))
    for k in range(len(outputs)):
        solve_one(constants, outputs[k], proposals[k], actions[k], scratch)


def nearest(constants: Array, outputs: Array, proposals: Array) -> Array:
    """An action for each row of a constraint program's outputs."""
    actions = np.zeros(proposals.shape)
    _solve_rows()(constants, outputs, proposals, actions)
    return actions
