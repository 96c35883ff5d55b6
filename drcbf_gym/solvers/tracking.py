"""From a trajectory to a plan: its end is put at rest or in orbit, and each row gets a gain."""

import math

import numpy as np

from drcbf_gym.solvers import riccati
from drcbf_gym.solvers.ilqr import minimise, sum_hessian
from drcbf_gym.solvers.stages import Ilqr, Trajectory, is_held, jacobian_at, run_stage, stage_of
from drcbf_gym.trusted.arrays import Array
from drcbf_gym.trusted.native.dense import assign, copy, diagonal, multiply, solve_definite
from drcbf_gym.trusted.native.jit import inner
from drcbf_gym.trusted.native.structs import Matrix, Stack, Struct, Vector
from drcbf_gym.trusted.tube.model import CompiledModel
from drcbf_gym.trusted.tube.plan import Plan

_NEWTON_STEPS = 12
_RICCATI_LAPS = 2
_SAME = 1e-9  # of two scaled Jacobians that differ by no more than rounding


class Regulator(Struct):
    """The LQR at one rest point."""

    point: Vector
    jacobian: Matrix  # of the next state
    value: Matrix
    gain: Matrix  # on the plant's state
    tube_gain: Matrix  # and on the tube state


class Tracking(Struct, is_mutable=True):
    """The LQR's weights, and scratch space for one thread."""

    ilqr: Ilqr
    weights: Vector  # for each state and input, over its scale
    trim: Vector  # what the model's rate is taken to gain at rest
    home: Regulator  # at the first rest point
    local: Regulator  # at another
    distance_from_home: float  # of the scaled Jacobian, where `come_to_rest` last ended
    lap_gains: Stack  # for each step of an orbit, on the plant's state
    policy: Matrix
    riccati: Stack
    gain_by_jacobian: Matrix
    normal_matrix: Matrix  # of Newton's method for a rest point
    multipliers: Matrix
    before_idling: Vector


def new_tracking(ilqr: Ilqr, weights: Array, trim: Array) -> Tracking:
    n, m = ilqr.model.n, ilqr.model.m
    return Tracking(
        ilqr=ilqr,
        weights=weights,
        trim=trim,
        home=_new_regulator(ilqr.model),
        local=_new_regulator(ilqr.model),
        distance_from_home=math.nan,
        lap_gains=np.zeros((ilqr.model.period, m, n)),
        policy=np.zeros((m, n + 1)),
        riccati=np.zeros((riccati.MATRICES, n, n)),
        gain_by_jacobian=np.zeros((m, n + m)),
        normal_matrix=np.zeros((n, n)),
        multipliers=np.zeros((n, 1)),
        before_idling=np.zeros(n + m),
    )


def _new_regulator(model: CompiledModel) -> Regulator:
    n, m = model.n, model.m
    return Regulator(
        point=np.zeros(n + m),
        jacobian=np.zeros((n, n + m)),
        value=np.zeros((n, n + 1)),
        gain=np.zeros((m, n)),
        tube_gain=np.zeros((m, model.size)),
    )


@inner
def come_to_rest(tracking: Tracking, z: Array) -> bool:
    """Move a state and an input to a near point at which the rate is zero. Returns if it could.

    An input that has no effect there, such as a car's steering, is left as near to zero as it can
    be. Otherwise it would couple states that no feedback can hold to those that are disturbed.
    """
    ilqr, before = tracking.ilqr, tracking.before_idling
    model, has_idled = ilqr.model, False
    n, scales, jacobian = model.n, model.scale, jacobian_at(ilqr, model.steps)
    if not _find_root(tracking, z):
        return False
    if model.period > 1:
        return True
    copy(z, before)
    for j in range(model.m):
        effect, idle = 0.0, min(max(0.0, model.input_low[j]), model.input_high[j])
        if model.is_free[j]:  # which is never applied, so its limits must not count as near
            idle = (model.input_low[j] + model.input_high[j]) / 2
        for r in range(n):
            effect += abs(jacobian[n + r, n + j]) * scales[n + j] * model.dt / scales[r]
        if effect <= _SAME and z[n + j] != idle and not is_held(ilqr, j):
            z[n + j], has_idled = idle, True
    if not has_idled or _find_root(tracking, z):
        return True
    copy(before, z)
    return _find_root(tracking, z)


@inner
def _find_root(tracking: Tracking, z: Array) -> bool:
    """Each Newton step is the least, in scaled units, that cancels the rate: −Jᵀ(JJᵀ)⁻¹F."""
    ilqr, normal, multipliers = tracking.ilqr, tracking.normal_matrix, tracking.multipliers
    model = ilqr.model
    n, both, scales = model.n, model.n + model.m, model.scale
    stage, jacobian, size = ilqr.stages[model.steps], jacobian_at(ilqr, model.steps), math.inf
    for _ in range(_NEWTON_STEPS):
        run_stage(ilqr, model.steps, z, stage, True)
        size = 0.0
        for r in range(n):
            size += abs(stage[n + r] + tracking.trim[r]) * model.dt / scales[r]
            for j in range(model.m):
                jacobian[n + r, n + j] *= not is_held(ilqr, j)
        if not size > 1e-15:
            break
        for r in range(n):
            multipliers[r, 0] = stage[n + r] + tracking.trim[r]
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
    tracking.distance_from_home = 0.0
    for r in range(n):
        distance = 0.0
        for i in range(both):
            distance += abs(jacobian[r, i] - tracking.home.jacobian[r, i]) * scales[i] / scales[r]
        tracking.distance_from_home = np.maximum(tracking.distance_from_home, distance)
    return size <= 1e-10


@inner
def regulator_at(tracking: Tracking, rest: Array, tolerance: float) -> Regulator:
    """Where `come_to_rest` has just ended. If the plant is as it is at home, to within the
    tolerance, then so is the regulator, and the verifier has that one's responses at hand."""
    if tracking.distance_from_home <= tolerance:
        return tracking.home
    regulate(tracking, rest, tracking.local)
    return tracking.local


@inner
def regulate(tracking: Tracking, rest: Array, regulator: Regulator) -> None:
    """For the Jacobian in the planner's last row."""
    ilqr = tracking.ilqr
    n, m, last = ilqr.model.n, ilqr.model.m, ilqr.model.steps
    copy(rest, regulator.point)
    assign(regulator.jacobian, jacobian_at(ilqr, last), n, n + m)
    _value_at_rest(tracking)
    _step_back(tracking, last, regulator.gain)
    assign(regulator.value, ilqr.value, n, n + 1)
    _predict_through_delay(tracking, regulator.gain, last, regulator.tube_gain)


@inner
def make_plan(tracking: Tracking, trajectory: Trajectory, plan: Plan) -> None:
    """For a trajectory that `expand` has just seen. It gets its ending and its gains too."""
    ilqr, gains = tracking.ilqr, trajectory.gains
    model = ilqr.model
    n, m, last = model.n, model.m, model.steps
    come_to_rest(tracking, trajectory.reference[last])
    plan.steps = last
    assign(plan.reference, trajectory.reference, last + 1, n + m)
    if model.period > 1:
        _end_in_orbit(tracking, plan)
        diagonal(gains[last], 0.0, m, n)  # a later search starts from the steady input
    else:
        _end_at_rest(tracking, trajectory, plan)
    for k in range(last - 1, -1, -1):
        _step_back(tracking, k, gains[k])
        ahead = k + model.delay
        if ahead >= last and model.period > 1:
            gain = tracking.lap_gains[(ahead - last) % model.period]
        else:
            gain = gains[min(ahead, last)]
        _predict_through_delay(tracking, gain, k, plan.gains[k])


@inner
def _end_at_rest(tracking: Tracking, trajectory: Trajectory, plan: Plan) -> None:
    """Leaves the LQR's value at the last row in the planner, as `_end_in_orbit` does."""
    ilqr, model = tracking.ilqr, tracking.ilqr.model
    n, m, last, gains = model.n, model.m, model.steps, trajectory.gains
    tolerance = _SAME if model.settling_steps else max(model.reduction_tolerance, _SAME)
    regulator = regulator_at(tracking, trajectory.reference[last], tolerance)
    copy(regulator.point, plan.linearised_at)
    assign(gains[last], regulator.gain, m, n)
    assign(plan.gains[last], regulator.tube_gain, m, model.size)
    assign(ilqr.value, regulator.value, n, n + 1)


@inner
def _end_in_orbit(tracking: Tracking, plan: Plan) -> None:
    """The lap that `come_to_rest` has just run, with the periodic LQR's gains."""
    ilqr, gains = tracking.ilqr, tracking.lap_gains
    model = ilqr.model
    last, period = model.steps, model.period
    diagonal(ilqr.value, 0.0, model.n, model.n + 1)
    for k in range(_RICCATI_LAPS * period - 1, -1, -1):
        _step_back(tracking, stage_of(model, last + k), gains[k % period])
    for k in range(period):
        copy(ilqr.lap[k], plan.reference[last + k])
        gain = gains[(k + model.delay) % period]
        _predict_through_delay(tracking, gain, last + k, plan.gains[last + k])


@inner
def _step_back(tracking: Tracking, k: int, gain: Array) -> None:
    """One step of the Riccati recursion, with row k's Jacobian."""
    ilqr = tracking.ilqr
    n, both = ilqr.model.n, ilqr.model.n + ilqr.model.m
    for i in range(both):
        ilqr.diagonal_terms[i, 0], ilqr.diagonal_terms[i, 1] = _lqr_weight(tracking, i), 0.0
    sum_hessian(ilqr, k, n)
    minimise(ilqr, tracking.policy)
    assign(gain, tracking.policy, ilqr.model.m, n)


@inner
def _lqr_weight(tracking: Tracking, i: int) -> float:
    model = tracking.ilqr.model
    is_fixed = i >= model.n and is_held(tracking.ilqr, i - model.n)
    return tracking.weights[i] * tracking.ilqr.inverse_scale[i] ** 2 * (1e100 if is_fixed else 1)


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
def _predict_through_delay(tracking: Tracking, lqr_gain: Array, k: int, gain: Array) -> None:
    """Row k's gain on the tube state: that of the row which it sets, on the error foreseen."""
    ilqr, product = tracking.ilqr, tracking.gain_by_jacobian
    model = ilqr.model
    n, m, target = model.n, model.m, stage_of(model, k + model.delay)
    assign(gain, lqr_gain, m, n)
    if model.carries:  # a carry is input that is owed, so the feedback acts as if it were paid
        multiply(product, gain, jacobian_at(ilqr, target), m, n, n + m)
        assign(gain[:, n:], product[:, n:], m, model.carries)
    for later in range(model.delay - 1, -1, -1):
        multiply(product, gain, jacobian_at(ilqr, stage_of(model, k + later)), m, n, n + m)
        assign(gain, product, m, n)
        assign(gain[:, n + model.carries + later * m :], product[:, n:], m, m)


@inner
def note_tightening(model: CompiledModel, plan: Plan, rows: int, trajectory: Trajectory) -> None:
    """Leave, from now on, the room that the verifier's tube took around this plan's first rows."""
    n, reference = model.n, plan.reference
    if model.period > 1:
        _note_lap_tightening(model, plan, trajectory.tightening[model.steps])
        rows -= 1
    for i in range(n):
        before = 0.0
        for k in range(rows):
            start, end = reference[k, i], reference[min(k + (not model.is_map), model.steps), i]
            taken = max(min(start, end) - plan.low[k, i], plan.high[k, i] - max(start, end))
            trajectory.tightening[k, i], before = max(taken, 0.0 if model.is_map else before), taken
    for k in range(rows):
        for j in range(model.m):
            trajectory.tightening[k, n + j] = 1.05 * plan.deviation[k, j]


@inner
def _note_lap_tightening(model: CompiledModel, plan: Plan, tightening: Array) -> None:
    """The most that any step takes. The last is left out, since no row shows where it ends."""
    n, reference = model.n, plan.reference
    for i in range(n + model.m):
        tightening[i] = 0.0
        for k in range(model.steps, model.steps + model.period - 1):
            if i < n:
                start, end = reference[k, i], reference[k + (not model.is_map), i]
                taken = max(min(start, end) - plan.low[k, i], plan.high[k, i] - max(start, end))
            else:
                taken = 1.05 * plan.deviation[k, i - n]
            tightening[i] = max(tightening[i], taken)
