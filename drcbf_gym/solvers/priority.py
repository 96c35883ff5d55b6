"""The best effort for constraints that conflict: each group that can be met is, in their order."""

import numpy as np
from numba import types

from drcbf_gym.solvers import active_set
from drcbf_gym.trusted.arrays import Array
from drcbf_gym.trusted.barrier.check import HIGH, LOW, ROUNDING, SOLVER_ROUNDING, meets
from drcbf_gym.trusted.native.dense import copy
from drcbf_gym.trusted.native.jit import (
    MATRIX_IN,
    MATRIX_OUT,
    VECTOR_IN,
    entry_point,
    inner,
    shaped,
)

OWNERS = types.Array(types.int64, 1, "C", readonly=True)


@inner
def scratch_size(count: int, inputs: int) -> int:
    return count * (1 + 2 * inputs) + inputs + active_set.workspace_size(count, inputs)


@inner
def solve_in_order(
    constraints: Array,
    owners: np.ndarray,
    limits: Array,
    tolerance: float,
    proposal: Array,
    u: Array,
    lost: Array,
    scratch: Array,
) -> None:
    """Write the answer to `u`, and to `lost` a 1 for each constraint whose group is given up.

    A group is a run of equal `owners`. It is kept if it can be met together with the groups kept
    before it. The others are then violated as little as the kept ones allow.
    """
    (count, width), inputs = constraints.shape, u.size
    ordered, trial = shaped(scratch, (count, width)), scratch[count * width :][:inputs]
    work = scratch[count * width + inputs :]
    for j in range(inputs):
        u[j] = min(max(proposal[j], limits[LOW, j]), limits[HIGH, j])
    kept = first = 0
    while first < count:
        end = first + 1
        while end < count and owners[end] == owners[first]:
            end += 1
        for i in range(first, end):
            copy(constraints[i], ordered[kept + i - first])
        together = shaped(scratch, (kept + end - first, width))
        is_kept = meets(together, limits, u, ROUNDING, 0.0)
        if (
            not is_kept
            and active_set.solve(together, 0, limits, proposal, trial, work) <= tolerance
        ):
            is_kept = True
            copy(trial, u)
        for i in range(first, end):
            lost[i] = not is_kept
        kept += (end - first) * is_kept
        first = end
    place = kept
    for i in range(count):
        if lost[i]:
            copy(constraints[i], ordered[place])
            place += 1
    if kept < count:
        active_set.solve(ordered, kept, limits, proposal, trial, work)
        if meets(shaped(scratch, (kept, width)), limits, trial, 0.0, 2 * tolerance + 1e-12):
            copy(trial, u)


@entry_point(VECTOR_IN, OWNERS, MATRIX_IN, MATRIX_IN, MATRIX_OUT)
def _solve_rows_in_order(
    constants: Array, owners: np.ndarray, outputs: Array, proposals: Array, actions: Array
) -> None:
    """For constraint programs' outputs, and constants as `pack` makes them."""
    count, inputs = len(owners), proposals.shape[1]
    limits, lost = shaped(constants[2:], (3, inputs)), np.empty(count)
    scratch = np.empty(scratch_size(count, inputs))
    for k in range(len(outputs)):
        constraints = shaped(outputs[k], (count, 1 + 2 * inputs))
        solve_in_order(
            constraints,
            owners,
            limits,
            max(constants[1], SOLVER_ROUNDING),
            proposals[k],
            actions[k],
            lost,
            scratch,
        )


def in_order(constants: Array, outputs: Array, proposals: Array) -> Array:
    """The best effort for each row of outputs, with each constraint as a group of its own."""
    actions, owners = np.empty(proposals.shape), np.arange(int(constants[0]))
    _solve_rows_in_order()(constants, owners, outputs, proposals, actions)
    return actions
