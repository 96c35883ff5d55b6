"""Iterative LQR toward rest, anywhere that the constraints allow.

The cost of a trajectory, with each quantity divided by its scale, is

    weight·‖u₀ − proposal‖² + Σₖ [ ρₖ·‖F(xₖ, uₖ)‖² + Σ barrier(slack) ]

where ρₖ grows along the trajectory, and there is a slack for each constraint and each input limit,
less the tightening that the verifier's tube needs. An infinite weight fixes u₀ at the proposal.
With a delay, the first rows hold the pending inputs, and u₀ is the row after them. On the way to an
orbit, ρₖ is 0 before the last row.
"""

import math

import numpy as np

from drcbf_gym.solvers.stages import (
    Ilqr,
    Trajectory,
    is_held,
    jacobian_at,
    run_stage,
    run_stage_like,
    stage_of,
)
from drcbf_gym.trusted.arrays import Array
from drcbf_gym.trusted.native.dense import (
    assign,
    copy,
    diagonal,
    multiply,
    multiply_transposed,
    solve_definite,
)
from drcbf_gym.trusted.native.jit import inlined, inner
from drcbf_gym.trusted.tube.model import (
    CompiledModel,
    bound_constraints,
    bound_input_constraints,
    nearest_input,
)

# The barrier acts on a slack below _REACH, as a share of its scale, and is quadratic below _KNEE.
_BARRIER, _REACH, _KNEE, _BUFFER = 0.001, 0.3, 0.003, 0.003
_FIRST_WEIGHT, _LAST_WEIGHT, _REST_WEIGHT = 3e-4, 0.1, 300.0
AT_REST = 0.03  # of each scale: how far the last rate would go in a quarter of the plan
_DAMPING, _FROZEN = 1e-4, 1e12
_LINE_SEARCH = 6
_PROJECTIONS, _SPARE = 12, 1e-3  # of a first input, and the slack that they aim for
_ALIKE = 0.15  # of each scale: rows this near share a Jacobian, if it is found on a tape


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
    running = (_FIRST_WEIGHT + _LAST_WEIGHT * share**4) * 50 / model.steps * (model.period == 1)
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
    if k < model.delay:
        return cost, least
    # Of the constraints, the first input can change only those that read it.
    for c in range(model.constraints * (k == model.delay), len(ilqr.constraint_scale)):
        slack = (values[2 * n + c] - ilqr.backoffs[k, c]) * ilqr.inverse_scale[n + model.m + c]
        cost, least = cost + _barrier(slack)[0], np.minimum(least, slack)
    if k == model.delay:
        if weight < math.inf:
            cost += weight * squared_distance(model, row[n:], proposal)
        return cost, least
    rate = 0.0
    for i in range(n):
        rate += (values[n + i] * ilqr.inverse_scale[i]) ** 2
    if k == model.steps and not rate * (model.steps * model.dt / 4) ** 2 <= AT_REST**2:
        least = np.minimum(least, -_BUFFER)
    for i in range(n):
        offset, factor = _off_anchor(ilqr, row, i)
        rate += factor * offset * offset
    cost += rate * _rate_weight(model, k)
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
    model, exact = ilqr.model, -1  # the last row that was given a Jacobian of its own
    for k in range(model.steps, -1, -1):
        may_share = ilqr.taped_stage and exact >= 0 and k > model.delay + 1
        if may_share and _are_alike(ilqr, reference[k], reference[exact]):
            run_stage_like(ilqr, k, reference[k], exact)
        else:
            run_stage(ilqr, k, reference[k], stages[k], True)
            exact = k if k < model.steps or model.period == 1 else -1
        if k == model.steps and model.period > 1:
            _find_lap_backoffs(ilqr, trajectory.tightening[k])
        elif not keeps_backoffs:
            _find_backoffs(ilqr, trajectory, k)
    for k in range(ilqr.model.steps + 1):
        row, tightening = reference[k], trajectory.tightening[k]
        stage_cost, slack = _stage_cost(ilqr, k, row, tightening, stages[k], proposal, weight)
        cost, least = cost + stage_cost, np.minimum(least, slack)
    return cost, least


@inner
def _are_alike(ilqr: Ilqr, row: Array, other: Array) -> bool:
    """An input counts for less, since the dynamics are usually close to affine in it."""
    are_alike = True
    for i in range(len(row)):
        distance = abs(row[i] - other[i]) * ilqr.inverse_scale[i]
        are_alike &= distance <= (_ALIKE if i < ilqr.model.n else 2 * _ALIKE)
    return are_alike


@inner
def _bound_over_step(ilqr: Ilqr, row: Array, end: Array, tightening: Array) -> None:
    """Write the verifier's own bounds, over the box that a step is expected to take."""
    model, low, high = ilqr.model, ilqr.box_low, ilqr.box_high
    for i in range(len(row)):
        other = end[i] if i < model.n else row[i]
        low[i] = min(row[i], other) - 1.05 * tightening[i]
        high[i] = max(row[i], other) + 1.05 * tightening[i]
    bound_constraints(model, ilqr.frame, low, high, ilqr.lower_bounds)
    bound_input_constraints(model, ilqr.frame, low, high, ilqr.lower_bounds[model.constraints :])


@inner
def _find_backoffs(ilqr: Ilqr, trajectory: Trajectory, k: int) -> None:
    model, reference = ilqr.model, trajectory.reference
    n, end = model.n, min(k + (not model.is_map), model.steps)  # the row at which the step ends
    _bound_over_step(ilqr, reference[k], reference[end], trajectory.tightening[k])
    for c in range(len(ilqr.constraint_scale)):
        here, there = ilqr.stages[k, 2 * n + c], ilqr.stages[stage_of(model, end), 2 * n + c]
        there = there if c < model.constraints else here  # the next row has another input
        backoff = min(here, there) - ilqr.lower_bounds[c]
        ilqr.backoffs[k, c] = backoff if backoff < math.inf else ilqr.constraint_scale[c]
        if model.motions.count and there < here:  # the two rows' backoffs need not be alike
            ilqr.backoffs[end, c] = max(ilqr.backoffs[end, c], ilqr.backoffs[k, c])


@inner
def _find_lap_backoffs(ilqr: Ilqr, tightening: Array) -> None:
    model, lap = ilqr.model, ilqr.lap
    backoffs, least = ilqr.backoffs[model.steps], ilqr.stages[model.steps, 2 * model.n :]
    for k in range(model.period):
        _bound_over_step(ilqr, lap[k], lap[k + (not model.is_map)], tightening)
        for c in range(len(backoffs)):
            backoff = least[c] - ilqr.lower_bounds[c]
            backoff = backoff if backoff < math.inf else ilqr.constraint_scale[c]
            backoffs[c] = max(backoff, backoffs[c]) if k else backoff


@inner
def meet_input_constraints(ilqr: Ilqr, x: Array, tightening: Array, u: Array) -> None:
    """Move a first input until the constraints that read it hold all through its step.

    Each move is a Newton step on the bound of the worst of them. The barrier alone would stop
    short.
    """
    model, row, stage = ilqr.model, ilqr.trial[0], ilqr.stages[ilqr.model.delay]
    n, m, inverse = model.n, model.m, ilqr.inverse_scale
    copy(x[:n], row)
    for k in range(model.delay):
        copy(x[n + k * m : n + k * m + m], row[n:])
        run_stage(ilqr, k, row, ilqr.values, False)
        copy(ilqr.values[:n], row)
    last = -1  # the constraint that the move before was for
    for attempt in range(_PROJECTIONS):
        copy(u, row[n:])
        run_stage(ilqr, model.delay, row, stage, True)
        _bound_over_step(ilqr, row, row if model.is_map else stage, tightening)
        worst, least = -1, math.inf
        for c in range(model.constraints, len(ilqr.constraint_scale)):
            if ilqr.lower_bounds[c] * inverse[n + m + c] < least:
                worst, least = c, ilqr.lower_bounds[c] * inverse[n + m + c]
        has_overshot = worst == last and least > 2 * _SPARE
        if worst < 0 or (least >= (_SPARE / 2 if attempt else 0) and not has_overshot):
            return
        last = worst
        slopes, size = jacobian_at(ilqr, model.delay)[2 * n + worst, n:], 1e-300
        for j in range(m):
            rises = (slopes[j] > 0) != has_overshot
            is_blocked = u[j] >= model.input_high[j] if rises else u[j] <= model.input_low[j]
            slopes[j] *= inverse[n + m + worst] * (not is_blocked)
            size += (slopes[j] / inverse[n + j]) ** 2
        for j in range(m):
            u[j] += (_SPARE - least) * slopes[j] / inverse[n + j] ** 2 / size
        nearest_input(model, u, u)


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
        is_plain = k == model.delay and not model.input_constraints
        sum_hessian(ilqr, k, n if is_plain else len(ilqr.values))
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
        elif k == model.delay and r < 2 * n + model.constraints:
            slope = curvature = 0.0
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
