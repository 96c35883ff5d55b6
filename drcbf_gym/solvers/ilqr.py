"""Iterative LQR toward rest, anywhere that the constraints allow.

The cost of a trajectory, with each quantity divided by its scale, is

    weight·‖u₀ − proposal‖² + Σₖ [ ρₖ·‖F(xₖ, uₖ)‖² + Σ barrier(slack) ]

where ρₖ grows along the trajectory, and there is a slack for each constraint and each input limit,
less the tightening that the verifier's tube needs. An infinite weight fixes u₀ at the proposal.
With a delay, the first rows hold the pending inputs, and u₀ is the row after them.
"""

import math

import numpy as np

from drcbf_gym.solvers.effort import EXPANDED_STAGES, STAGES, new_counts
from drcbf_gym.solvers.planner_model import PlannerModel
from drcbf_gym.solvers.taped_stage import TapedStage
from drcbf_gym.trusted.arrays import Array
from drcbf_gym.trusted.native.dense import (
    assign,
    copy,
    diagonal,
    multiply,
    multiply_transposed,
    solve_definite,
)
from drcbf_gym.trusted.native.jit import inlined, inner, invoke, shaped, view
from drcbf_gym.trusted.native.structs import Indices, Matrix, Stack, Struct, Vector
from drcbf_gym.trusted.tube.model import (
    CompiledModel,
    Frame,
    bound_constraints,
    evaluate,
    last_covered,
    new_frame,
    set_reach,
)

# The barrier acts on a slack below _REACH, as a share of its scale, and is quadratic below _KNEE.
_BARRIER, _REACH, _KNEE, _BUFFER = 0.001, 0.3, 0.003, 0.003
_FIRST_WEIGHT, _LAST_WEIGHT, _REST_WEIGHT = 3e-4, 0.1, 300.0
AT_REST = 0.03  # of each scale: how far the last rate would go in a quarter of the plan
_DAMPING, _FROZEN = 1e-4, 1e12
_LINE_SEARCH = 6


class Trajectory(Struct):
    reference: Matrix  # each row is x and then u
    gains: Stack  # the LQR's, on the plant's state, as if there were no delay
    tightening: Matrix  # the room to leave for the tube, around each state and input


def new_trajectory(model: CompiledModel) -> Trajectory:
    rows, n, m = model.steps + 1, model.n, model.m
    return Trajectory(
        reference=np.zeros((rows, n + m)),
        gains=np.zeros((rows, m, n)),
        tightening=np.zeros((rows, n + m)),
    )


class Ilqr(Struct):
    """The problem, and scratch space for one thread."""

    model: CompiledModel
    advance: int  # these four are what `PlannerModel.stage_for` gives
    derivatives: int
    taped_stage: int
    taped_work: TapedStage
    constraint_scale: Vector
    inverse_scale: Vector  # of each state, input and constraint
    anchor: Vector  # for each state and then each input: its value at rest, or NaN if any will do

    reaches: Matrix  # for each row, those of what moves. The last row's are for all time.

    # For each row of the trajectory that was last expanded.
    stages: Matrix  # what `derivatives` gives
    backoffs: Matrix  # how far the verifier's bound on each b will be below its value
    policies: Stack  # the feedback gain, and in a last column the change of input

    # Of the backward pass. The first two have their gradient as a last column.
    hessian: Matrix  # of the cost from this stage on, in (x, u)
    value: Matrix  # the same in x, once u is chosen
    weighted: Matrix  # each row of the stage's Jacobian, times the cost's curvature in its output
    diagonal_terms: Matrix  # what each state or input adds by itself: a curvature and a slope
    input_hessian: Matrix

    counts: Indices  # of the work done, as effort.py lays them out
    trial: Matrix  # a reference that the line search tries
    frame: Frame
    values: Vector  # what `advance` gives
    box_low: Vector
    box_high: Vector
    lower_bounds: Vector


def new_ilqr(
    model: CompiledModel, programs: PlannerModel, constraint_scale: Array, anchor: Array
) -> Ilqr:
    n, m, rows = model.n, model.m, model.steps + 1
    both, outputs = n + m, 2 * n + model.constraints
    advance, derivatives, taped_stage, taped_work = programs.stage_for(model)
    return Ilqr(
        model=model,
        advance=advance,
        derivatives=derivatives,
        taped_stage=taped_stage,
        taped_work=taped_work,
        constraint_scale=constraint_scale,
        inverse_scale=1 / np.append(model.scale, constraint_scale),
        anchor=anchor,
        reaches=np.zeros((rows, 2 * model.motions.count)),
        stages=np.zeros((rows, outputs * (1 + both))),
        backoffs=np.zeros((rows, model.constraints)),
        policies=np.zeros((rows, m, n + 1)),
        hessian=np.zeros((both, both + 1)),
        value=np.zeros((n, n + 1)),
        weighted=np.zeros((outputs, both + 1)),
        diagonal_terms=np.zeros((both, 2)),
        input_hessian=np.zeros((m, m)),
        counts=new_counts(),
        trial=np.zeros((rows, both)),
        frame=new_frame(model, 2 * both),
        values=np.zeros(outputs),
        box_low=np.zeros(n),
        box_high=np.zeros(n),
        lower_bounds=np.zeros(model.constraints),
    )


@inner
def set_parameters(ilqr: Ilqr, parameters: Array) -> None:
    model, own = ilqr.model, ilqr.frame.parameters
    copy(parameters, own)
    for k in range(model.steps + 1 if model.motions.count else 0):
        set_reach(model, own, k, k + (not model.is_map) if k < model.steps else last_covered(model))
        copy(own[model.uncertain + model.known :], ilqr.reaches[k])


@inner
def look_ahead(ilqr: Ilqr, k: int) -> None:
    """Have the frame hold the reaches of row k."""
    copy(ilqr.reaches[k], ilqr.frame.parameters[ilqr.model.uncertain + ilqr.model.known :])


@inner
def run_stage(ilqr: Ilqr, k: int, row: Array, out: Array, with_jacobian: bool) -> None:
    """Write the next state, the rate and each b at row k, and if asked their Jacobian."""
    look_ahead(ilqr, k)
    ilqr.counts[EXPANDED_STAGES if with_jacobian else STAGES] += 1
    if ilqr.taped_stage:
        invoke(ilqr.taped_stage, (ilqr.taped_work, ilqr.frame, row, out, with_jacobian))
    else:
        evaluate(ilqr.derivatives if with_jacobian else ilqr.advance, ilqr.frame, row, out)


@view
def jacobian_at(ilqr: Ilqr, k: int) -> Array:
    """Of the next state, the rate and each b, whose values the stage begins with."""
    count = len(ilqr.values)
    return shaped(ilqr.stages[k, count:], (count, ilqr.model.n + ilqr.model.m))


@inner
def is_held(ilqr: Ilqr, j: int) -> bool:
    """Whether input j has one value all through the backup."""
    model = ilqr.model
    return model.input_low[j] == model.input_high[j] or not math.isnan(ilqr.anchor[model.n + j])


@inner
def squared_distance(model: CompiledModel, u: Array, other: Array) -> float:
    """Between two inputs, each over its scale."""
    found = 0.0
    for j in range(model.m):
        found += ((u[j] - other[j]) / model.scale[model.n + j]) ** 2
    return found


@inlined
def _barrier(slack: float) -> tuple[float, float, float]:
    """A relaxed logarithmic barrier's value, slope and curvature."""
    slack -= _BUFFER
    if slack >= _REACH:  # the curvature keeps a Newton step from jumping across the limit
        return 0.0, 0.0, _BARRIER / (slack * slack)
    at = max(slack, _KNEE)
    value, slope = at / _REACH - 1 - math.log(at / _REACH), 1 / _REACH - 1 / at
    beyond, curvature = slack - at, 1 / (at * at)
    value += beyond * (slope + curvature * beyond / 2)
    return _BARRIER * value, _BARRIER * (slope + curvature * beyond), _BARRIER * curvature


@inner
def _rate_weight(model: CompiledModel, k: int) -> float:
    """ρₖ."""
    share, time = k / model.steps, model.steps * model.dt / 4
    running = (_FIRST_WEIGHT + _LAST_WEIGHT * share**4) * 50 / model.steps
    return (_REST_WEIGHT if k == model.steps else running) * time * time


@inner
def _off_anchor(ilqr: Ilqr, row: Array, i: int) -> tuple[float, float]:
    """A state's distance from its anchor, and the weight that makes its square a rate's."""
    model = ilqr.model
    offset, time = row[i] - ilqr.anchor[i], model.steps * model.dt
    return (0.0, 0.0) if math.isnan(offset) else (offset, 1 / (time * model.scale[i]) ** 2)


@inner
def _input_slack(ilqr: Ilqr, row: Array, tightening: Array, j: int, side: int) -> float:
    """From input j to its lower limit if `side` is 1, or to its upper limit if it is −1."""
    model, i = ilqr.model, ilqr.model.n + j
    slack = row[i] - model.input_low[j] if side > 0 else model.input_high[j] - row[i]
    return (slack - tightening[i]) * ilqr.inverse_scale[i]


@inner
def _stage_cost(
    ilqr: Ilqr, k: int, row: Array, tightening: Array, values: Array, proposal: Array, weight: float
) -> tuple[float, float]:
    """A stage's cost and its least slack. `values` are what `advance` gives for the row."""
    model = ilqr.model
    n, cost, least = model.n, 0.0, math.inf
    if k <= model.delay:
        is_weighed = weight < math.inf and k == model.delay
        return weight * squared_distance(model, row[n:], proposal) if is_weighed else 0.0, least
    for i in range(n):
        cost += (values[n + i] * ilqr.inverse_scale[i]) ** 2
    if k == model.steps and not cost * (model.steps * model.dt / 4) ** 2 <= AT_REST**2:
        least = -_BUFFER
    for i in range(n):
        offset, factor = _off_anchor(ilqr, row, i)
        cost += factor * offset * offset
    cost *= _rate_weight(model, k)
    for c in range(model.constraints):
        slack = (values[2 * n + c] - ilqr.backoffs[k, c]) * ilqr.inverse_scale[n + model.m + c]
        cost, least = cost + _barrier(slack)[0], np.minimum(least, slack)
    for j in range(model.m):
        if not is_held(ilqr, j):
            for side in (-1, 1):
                slack = _input_slack(ilqr, row, tightening, j, side)
                cost, least = cost + _barrier(slack)[0], np.minimum(least, slack)
    return cost, least


@inner
def expand(
    ilqr: Ilqr, trajectory: Trajectory, proposal: Array, weight: float, keeps_backoffs: bool
) -> tuple[float, float]:
    """Linearise along the trajectory. Returns its cost and its least slack."""
    reference, stages, cost, least = trajectory.reference, ilqr.stages, 0.0, math.inf
    for k in range(ilqr.model.steps, -1, -1):
        run_stage(ilqr, k, reference[k], stages[k], True)
        if not keeps_backoffs:
            _find_backoffs(ilqr, trajectory, k)
    for k in range(ilqr.model.steps + 1):
        row, tightening = reference[k], trajectory.tightening[k]
        stage_cost, slack = _stage_cost(ilqr, k, row, tightening, stages[k], proposal, weight)
        cost, least = cost + stage_cost, np.minimum(least, slack)
    return cost, least


@inner
def _find_backoffs(ilqr: Ilqr, trajectory: Trajectory, k: int) -> None:
    """By the verifier's own bound, over the box that step k is expected to take."""
    model, reference, tightening = ilqr.model, trajectory.reference, trajectory.tightening[k]
    n, end = model.n, min(k + (not model.is_map), model.steps)  # the row at which that box ends
    for i in range(n):
        ilqr.box_low[i] = min(reference[k, i], reference[end, i]) - 1.05 * tightening[i]
        ilqr.box_high[i] = max(reference[k, i], reference[end, i]) + 1.05 * tightening[i]
    bound_constraints(model, ilqr.frame, ilqr.box_low, ilqr.box_high, ilqr.lower_bounds)
    for c in range(model.constraints):
        here, there = ilqr.stages[k, 2 * n + c], ilqr.stages[end, 2 * n + c]
        backoff = min(here, there) - ilqr.lower_bounds[c]
        ilqr.backoffs[k, c] = backoff if backoff < math.inf else ilqr.constraint_scale[c]
        if model.motions.count and there < here:  # the two rows' backoffs need not be alike
            ilqr.backoffs[end, c] = max(ilqr.backoffs[end, c], ilqr.backoffs[k, c])


@inner
def roll_out(
    ilqr: Ilqr, x: Array, trajectory: Trajectory, share: float, proposal: Array, weight: float
) -> float:
    """Fly each stage's policy from the tube state x, into `ilqr.trial`. Returns the cost.

    The input is u = ū + share·change + K·(x − x̄), for the trajectory's own x̄ and ū.
    """
    model = ilqr.model
    n, m, cost = model.n, model.m, 0.0
    for k in range(model.steps + 1):
        old, row, policy = trajectory.reference[k], ilqr.trial[k], ilqr.policies[k]
        for i in range(n):
            row[i] = ilqr.values[i] if k else x[i]
        for j in range(m):
            u, low, high = (
                old[n + j] + share * policy[j, n],
                model.input_low[j],
                model.input_high[j],
            )
            for i in range(n):
                u += policy[j, i] * (row[i] - old[i])
            if k < model.delay:
                u = x[n + model.carries + k * m + j]
            elif k == model.delay and weight == math.inf:
                u = proposal[j]
            elif k > model.delay and not math.isnan(ilqr.anchor[n + j]):
                u = ilqr.anchor[n + j]
            elif k == model.delay or low == high:
                u = min(max(u, low), high)
            row[n + j] = u
        run_stage(ilqr, k, row, ilqr.values, False)
        tightening = trajectory.tightening[k]
        cost += _stage_cost(ilqr, k, row, tightening, ilqr.values, proposal, weight)[0]
    return cost


@inner
def accept_trial(ilqr: Ilqr, trajectory: Trajectory) -> None:
    assign(trajectory.reference, ilqr.trial, len(ilqr.trial), ilqr.trial.shape[1])


@inner
def adopt_gains(ilqr: Ilqr, trajectory: Trajectory) -> None:
    """Make the trajectory's own feedback the policy that `roll_out` flies."""
    n, m = ilqr.model.n, ilqr.model.m
    for k in range(ilqr.model.steps + 1):
        assign(ilqr.policies[k], trajectory.gains[k], m, n)
        for j in range(m):
            ilqr.policies[k, j, n] = 0.0


@inner
def improve(
    ilqr: Ilqr, x: Array, trajectory: Trajectory, cost: float, proposal: Array, weight: float
) -> bool:
    """One iteration from the trajectory that `expand` has just seen. Returns if the cost fell."""
    backward_pass(ilqr, trajectory, proposal, weight)
    for attempt in range(_LINE_SEARCH):
        if roll_out(ilqr, x, trajectory, 0.35**attempt, proposal, weight) < cost:
            accept_trial(ilqr, trajectory)
            return True
    return False


@inner
def backward_pass(ilqr: Ilqr, trajectory: Trajectory, proposal: Array, weight: float) -> None:
    """Find each stage's policy. An input that may not move gets a vast curvature."""
    model, hessian = ilqr.model, ilqr.hessian
    n, gradient = model.n, model.n + model.m
    diagonal(ilqr.value, 0.0, n, n + 1)
    for k in range(model.steps, model.delay - 1, -1):
        row = trajectory.reference[k]
        _stage_quadratic(ilqr, k, row, trajectory.tightening[k], proposal, weight)
        sum_hessian(ilqr, k, n if k == model.delay else len(ilqr.values))
        for j in range(model.m):
            u, is_falling = row[n + j], hessian[n + j, gradient] > 0
            is_blocked = u <= model.input_low[j] if is_falling else u >= model.input_high[j]
            if is_held(ilqr, j) if k > model.delay else is_blocked or weight == math.inf:
                hessian[n + j, n + j] *= _FROZEN
        minimise(ilqr, ilqr.policies[k])


@inner
def _stage_quadratic(
    ilqr: Ilqr, k: int, row: Array, tightening: Array, proposal: Array, weight: float
) -> None:
    """Write the Gauss-Newton model of this stage's own cost, for `sum_hessian`."""
    model, own, stage, jacobian = (
        ilqr.model,
        ilqr.diagonal_terms,
        ilqr.stages[k],
        jacobian_at(ilqr, k),
    )
    n, both, inverse = model.n, model.n + model.m, ilqr.inverse_scale
    rate_weight = 0.0 if k == model.delay else 2 * _rate_weight(model, k)
    for i in range(n):
        offset, factor = _off_anchor(ilqr, row, i)
        own[i, 0], own[i, 1] = factor * rate_weight, factor * rate_weight * offset
    for i in range(n, both):
        curvature, slope = _DAMPING, 0.0
        if k > model.delay:
            for side in (-1, 1):
                _, rise, bend = _barrier(_input_slack(ilqr, row, tightening, i - n, side))
                curvature, slope = curvature + bend, slope + side * rise
        elif weight < math.inf:
            curvature, slope = (
                curvature + 2 * weight,
                2 * weight * (row[i] - proposal[i - n]) * inverse[i],
            )
        own[i, 0], own[i, 1] = curvature * inverse[i] ** 2, slope * inverse[i]
    for r in range(n, len(ilqr.values)):
        if r < 2 * n:
            curvature = rate_weight * inverse[r - n] ** 2
            slope = curvature * stage[r]
        else:
            factor = inverse[both + r - 2 * n]
            _, slope, curvature = _barrier((stage[r] - ilqr.backoffs[k, r - 2 * n]) * factor)
            slope, curvature = slope * factor, curvature * factor**2
        for i in range(both):
            ilqr.weighted[r, i] = curvature * jacobian[r, i]
        ilqr.weighted[r, both] = slope


@inner
def sum_hessian(ilqr: Ilqr, k: int, outputs: int) -> None:
    """Hessian = Jᵀ·weighted + the diagonal terms, over this many rows of stage k's Jacobian J.

    The first n rows are those of the next state, and are weighted here by the value there.
    """
    n, both, jacobian = ilqr.model.n, ilqr.model.n + ilqr.model.m, jacobian_at(ilqr, k)
    weighted, hessian = ilqr.weighted, ilqr.hessian
    multiply(weighted, ilqr.value, jacobian, n, n, both)
    for r in range(n):
        weighted[r, both] = ilqr.value[r, n]
    multiply_transposed(hessian, jacobian, weighted, both, outputs, both + 1)
    for i in range(both):
        hessian[i, i] += ilqr.diagonal_terms[i, 0]
        hessian[i, both] += ilqr.diagonal_terms[i, 1]


@inner
def minimise(ilqr: Ilqr, policy: Array) -> None:
    """policy = −Qᵤᵤ⁻¹·[Qᵤₓ, qᵤ] and value = [Qₓₓ, qₓ] + Qₓᵤ·policy, for the Hessian Q at hand."""
    n, m, value, hessian = ilqr.model.n, ilqr.model.m, ilqr.value, ilqr.hessian
    assign(ilqr.input_hessian, hessian[n:, n:], m, m)
    for j in range(m):
        for i in range(n):
            policy[j, i] = -hessian[n + j, i]
        policy[j, n] = -hessian[n + j, n + m]
    solve_definite(ilqr.input_hessian, policy, m, n + 1)
    multiply(value, hessian[:, n:], policy, n, m, n + 1)
    for r in range(n):
        value[r, n] += hessian[r, n + m]
        for i in range(r, n):
            value[r, i] = value[i, r] = value[r, i] + hessian[r, i]
