"""The derivative of a filter's action in its proposal.

The action y is the proposal's projection on a polyhedron. While the same constraints hold y, it
slides along their intersection, so the Jacobian is the orthogonal projector on the null space of
their normals N:  J = I − N⁺N.  This needs no multipliers, so repeated or dependent constraints do
no harm.
"""

import numpy as np

from drcbf_gym.solvers.qp import nearest
from drcbf_gym.trusted.arrays import Array
from drcbf_gym.trusted.barrier.constraints import BarrierQP
from drcbf_gym.trusted.barrier.filter import BarrierFilter
from drcbf_gym.trusted.model.sets import magnitudes
from drcbf_gym.trusted.model.system import input_limits
from drcbf_gym.trusted.shield.session import FilterResult, Status

_TIGHT = 1e-9  # a constraint holds the action if its slack is below this share of its range
_DEPENDENT = 1e-10  # the singular value below which unit normals add no direction
_DIFFERENCE = 1e-6  # of an input's size
_SAME = 1e-6  # OSQP's action and the exact one differ by less than this share of an input's size


def of_projection(safety: BarrierFilter, x: Array, u: Array, result: FilterResult) -> Array:
    """∂action/∂u for a batch that the filter turned into `result`: (batch, inputs, inputs)."""
    inputs = u.shape[1]
    found = np.zeros((len(u), inputs, inputs))
    unchanged = result.status == Status.UNCHANGED
    found[unchanged] = np.eye(inputs)
    if (moved := ~unchanged & (result.status != Status.ESCAPE)).any():
        found[moved] = _null_space(safety.qp, x[moved], u[moved], result.action[moved])
    return found


def by_differences(safety: BarrierFilter, x: Array, u: Array, result: FilterResult) -> Array:
    """For a tight filter, whose allowed inputs are no polyhedron.

    Its action may jump by a little where its search takes another path, so each column is the
    smaller of two one-sided differences.
    """
    inputs, limits = u.shape[1], input_limits(safety.system)
    found = np.tile(np.eye(inputs), (len(u), 1, 1))
    moved = result.status != Status.UNCHANGED
    x, u, action = x[moved], u[moved], result.action[moved]
    sizes = np.nan_to_num(magnitudes(limits), posinf=0)
    for j in range(inputs if moved.any() else 0):
        step = _DIFFERENCE * np.maximum(np.abs(u[:, j : j + 1]), sizes[j] or 1)
        ahead, behind = (
            (safety.answer(x, u + each * np.eye(inputs)[j]).action - action) / each
            for each in (step, -step)
        )
        is_ahead = np.abs(ahead).sum(axis=1) <= np.abs(behind).sum(axis=1)
        found[moved, :, j] = np.where(is_ahead[:, None], ahead, behind)
    return found


def _null_space(qp: BarrierQP, x: Array, u: Array, action: Array) -> Array:
    inputs, limits = u.shape[1], qp.limits
    outputs = qp.values(x)
    y = nearest(qp.constants, outputs, np.ascontiguousarray(u))
    constraints = outputs[:, :-1].reshape(len(u), -1, 1 + 2 * inputs)
    offset, low, high = (
        constraints[..., 0],
        constraints[..., 1 : 1 + inputs],
        constraints[..., 1 + inputs :],
    )
    extent = (np.abs(u) + np.abs(y)).max(axis=1, keepdims=True)
    size = np.minimum(extent, np.maximum(-limits.low, limits.high))

    # A sampled-data constraint has one coefficient for each sign of an input. Constraints that no
    # input meets are relaxed by amounts that do not depend on the proposal, so they hold the action
    # as tight ones do.
    coefficients = np.where(y[:, None] >= 0, low, high)
    authority = (np.maximum(-low, high) * size[:, None]).sum(axis=2)
    holds = offset + (coefficients * y[:, None]).sum(axis=2) <= _TIGHT * authority
    lengths = np.linalg.norm(coefficients, axis=2, keepdims=True)
    normals = holds[..., None] * coefficients / np.where(lengths > 0, lengths, 1)

    # Two sign patterns of a constraint meet where an input is 0, and pin it there as a limit would.
    on_ridge = (holds[..., None] & (low != high)).any(axis=1) & (np.abs(y) <= _TIGHT * size)
    pinned = on_ridge | (np.minimum(y - limits.low, limits.high - y) <= _TIGHT * size)
    normals = np.concatenate([normals, pinned[:, None] * np.eye(inputs)], axis=1)
    _, singular, directions = np.linalg.svd(normals, full_matrices=False)
    free = directions * (singular <= _DEPENDENT)[..., None]

    ignores_proposal = ((offset == -np.inf) & ((authority == 0) | (not limits.is_finite))).any(1)
    # An escape is also flown as a best effort, under other statuses.
    if qp.switch is not None or qp.can_stand_still:
        ignores_proposal |= (np.abs(action - y) > _SAME * size).any(axis=1)
    free[ignores_proposal] = 0
    return free.transpose(0, 2, 1) @ free
