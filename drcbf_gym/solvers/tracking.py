"""From a trajectory to a plan: its end is put at rest, and each row gets a tracking LQR's gain."""

import math

import numpy as np

from drcbf_gym.solvers import riccati
from drcbf_gym.solvers.ilqr import (
    Ilqr,
    Trajectory,
    add_future,
    is_held,
    jacobian_at,
    minimise,
    run_stage,
)
from drcbf_gym.trusted.arrays import Array
from drcbf_gym.trusted.native.dense import assign, diagonal, multiply, solve_definite
from drcbf_gym.trusted.native.jit import inner
from drcbf_gym.trusted.native.structs import Matrix, Stack, Struct, Vector
from drcbf_gym.trusted.tube.model import CompiledModel
from drcbf_gym.trusted.tube.plan import Plan

_NEWTON_STEPS = 12


class Tracking(Struct):
    """The LQR's weights, and scratch space for one thread."""

    ilqr: Ilqr
    weights: Vector  # for each state and input, over its scale
    policy: Matrix
    riccati: Stack
    gain_by_jacobian: Matrix
    normal_matrix: Matrix  # of Newton's method for a rest point
    multipliers: Matrix


def new_tracking(ilqr: Ilqr, weights: Array) -> Tracking:
    n, m = ilqr.model.n, ilqr.model.m
    return Tracking(
        ilqr=ilqr,
        weights=weights,
        policy=np.zeros((m, n + 1)),
        riccati=np.zeros((riccati.MATRICES, n, n)),
        gain_by_jacobian=np.zeros((m, n + m)),
        normal_matrix=np.zeros((n, n)),
        multipliers=np.zeros((n, 1)),
    )


@inner
def come_to_rest(tracking: Tracking, z: Array) -> bool:
    """Move a state and an input to a near point at which the rate is zero. Returns if it could.

    Each Newton step is the least, in scaled units, that cancels the rate: −Jᵀ(JJᵀ)⁻¹F.
    """
    ilqr, normal, multipliers = tracking.ilqr, tracking.normal_matrix, tracking.multipliers
    model = ilqr.model
    n, both, scales = model.n, model.n + model.m, model.scale
    stage, jacobian, size = ilqr.stages[model.steps], jacobian_at(ilqr, model.steps), math.inf
    for _ in range(_NEWTON_STEPS):
        run_stage(ilqr, z, stage, True)
        size = 0.0
        for r in range(n):
            size += abs(stage[n + r]) * model.dt / scales[r]
            for j in range(model.m):
                jacobian[n + r, n + j] *= not is_held(ilqr, j)
        if not size > 1e-15:
            break
        for r in range(n):
            multipliers[r, 0] = stage[n + r]
            for s in range(n):
                normal[r, s] = 0.0
                for i in range(both):
                    normal[r, s] += jacobian[n + r, i] * jacobian[n + s, i] * scales[i] ** 2
            normal[r, r] += 1e-10 * normal[r, r] + 1e-20 * (scales[r] / model.dt) ** 2
        solve_definite(normal, multipliers, n, 1)
        for i in range(both):
            move = 0.0
            for r in range(n):
                move += jacobian[n + r, i] * multipliers[r, 0] * scales[i]
            z[i] -= min(max(move, -0.5), 0.5) * scales[i]
    return size <= 1e-10


@inner
def make_plan(tracking: Tracking, trajectory: Trajectory, plan: Plan) -> None:
    """For a trajectory that `expand` has just seen. It gets its rest point and its gains too."""
    ilqr = tracking.ilqr
    model = ilqr.model
    n, m, both = model.n, model.m, model.n + model.m
    come_to_rest(tracking, trajectory.reference[model.steps])
    assign(plan.reference, trajectory.reference, model.steps + 1, both)
    _value_at_rest(tracking)
    for k in range(model.steps, -1, -1):
        diagonal(ilqr.hessian, 0.0, both, both + 1)
        for i in range(both):
            ilqr.hessian[i, i] = _lqr_weight(tracking, i)
        add_future(ilqr, k)
        minimise(ilqr, tracking.policy)
        assign(trajectory.gains[k], tracking.policy, m, n)
        _predict_through_delay(tracking, trajectory, k, plan.gains[k])


@inner
def _lqr_weight(tracking: Tracking, i: int) -> float:
    model = tracking.ilqr.model
    is_fixed = i >= model.n and is_held(tracking.ilqr, i - model.n)
    return tracking.weights[i] / model.scale[i] ** 2 * (1e100 if is_fixed else 1)


@inner
def _value_at_rest(tracking: Tracking) -> None:
    """The LQR's value over one block of steps, at the rest point."""
    ilqr, scratch = tracking.ilqr, tracking.riccati
    model = ilqr.model
    n, jacobian = model.n, jacobian_at(ilqr, model.steps)
    diagonal(ilqr.value, 0.0, n, n + 1)
    assign(scratch[0], jacobian, n, n)
    diagonal(scratch[1], 0.0, n, n)
    for i in range(n):
        ilqr.value[i, i] = _lqr_weight(tracking, i)
    for j in range(n, n + model.m):
        inverse_weight = 1 / _lqr_weight(tracking, j)
        for i in range(n):
            for k in range(n):
                scratch[1, i, k] += jacobian[i, j] * inverse_weight * jacobian[k, j]
    riccati.double(ilqr.value, n, model.block, scratch)


@inner
def _predict_through_delay(tracking: Tracking, trajectory: Trajectory, k: int, gain: Array) -> None:
    """Row k's gain on the tube state: that of the row which it sets, on the error foreseen."""
    ilqr, product = tracking.ilqr, tracking.gain_by_jacobian
    model = ilqr.model
    n, m, target = model.n, model.m, min(k + model.delay, model.steps)
    assign(gain, trajectory.gains[target], m, n)
    if model.carries:  # a carry is input that is owed, so the feedback acts as if it were paid
        multiply(product, gain, jacobian_at(ilqr, target), m, n, n + m)
        assign(gain[:, n:], product[:, n:], m, model.carries)
    for later in range(model.delay - 1, -1, -1):
        multiply(product, gain, jacobian_at(ilqr, min(k + later, model.steps)), m, n, n + m)
        assign(gain, product, m, n)
        assign(gain[:, n + model.carries + later * m :], product[:, n:], m, m)


@inner
def note_tightening(model: CompiledModel, plan: Plan, trajectory: Trajectory) -> None:
    """Leave, from now on, the room that the verifier's tube took around this plan."""
    n, reference = model.n, plan.reference
    for i in range(n):
        before = 0.0
        for k in range(model.steps + 1):
            start, end = reference[k, i], reference[min(k + (not model.is_map), model.steps), i]
            taken = max(min(start, end) - plan.low[k, i], plan.high[k, i] - max(start, end))
            trajectory.tightening[k, i], before = max(taken, 0.0 if model.is_map else before), taken
    for k in range(model.steps + 1):
        for j in range(model.m):
            trajectory.tightening[k, n + j] = 1.05 * plan.deviation[k, j]
