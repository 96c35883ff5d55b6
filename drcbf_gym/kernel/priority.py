"""The best effort for constraints that conflict: each group that can be met is, in their order."""

import numpy as np
from numba import types

from drcbf_gym.kernel import qp
from drcbf_gym.kernel.arrays import Array
from drcbf_gym.kernel.jit import MATRIX_IN, MATRIX_OUT, VECTOR_IN, entry_point, inner, shaped

OWNERS = types.Array(types.int64, 1, "C", readonly=True)


@inner
def scratch_size(count: int, inputs: int) -> int:
    return count * (1 + 2 * inputs) + inputs + qp.workspace_size(count, inputs)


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
        u[j] = min(max(proposal[j], limits[qp.LOW, j]), limits[qp.HIGH, j])
    kept = first = 0
    while first < count:
        end = first + 1
        while end < count and owners[end] == owners[first]:
            end += 1
        for i in range(first, end):
            qp.copy(constraints[i], ordered[kept + i - first])
        together = shaped(scratch, (kept + end - first, width))
        is_kept = qp.meets(together, limits, u, qp.ROUNDING)
        if not is_kept and qp.solve(together, 0, limits, proposal, trial, work) <= tolerance:
            is_kept = True
            qp.copy(trial, u)
        for i in range(first, end):
            lost[i] = not is_kept
        kept += (end - first) * is_kept
        first = end
    place = kept
    for i in range(count):
        if lost[i]:
            qp.copy(constraints[i], ordered[place])
            place += 1
    if kept < count:
        qp.solve(ordered, kept, limits, proposal, trial, work)
        if (
            qp.worst_violation(shaped(scratch, (kept, width)), limits, trial)
            <= 2 * tolerance + 1e-12
        ):
            qp.copy(trial, u)


@entry_point(VECTOR_IN, OWNERS, MATRIX_IN, MATRIX_IN, MATRIX_OUT)
def project_in_order(
    constants: Array, owners: np.ndarray, outputs: Array, proposals: Array, actions: Array
) -> None:
    """For constraint programs' outputs, and constants as `projection.pack` makes them."""
    count, inputs = len(owners), proposals.shape[1]
    limits, lost = shaped(constants[3:], (3, inputs)), np.empty(count)
    scratch = np.empty(scratch_size(count, inputs))
    for k in range(len(outputs)):
        constraints = shaped(outputs[k], (count, 1 + 2 * inputs))
        solve_in_order(
            constraints, owners, limits, constants[1], proposals[k], actions[k], lost, scratch
        )
