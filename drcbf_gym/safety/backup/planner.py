"""The planner: iterative LQR toward rest, anywhere that the constraints allow.

Nothing here is trusted, so a fault costs only permissiveness. The cost is the size of the state's
rate, which grows along the plan, and a barrier on each constraint and input limit, less the room
that the tube takes. With a delay, the first rows hold the pending inputs, and the choice begins
after them.
"""

import math

import numpy as np

from drcbf_gym.kernel import riccati
from drcbf_gym.kernel.arrays import Array
from drcbf_gym.kernel.dense import add, assign, diagonal, multiply, solve_definite, transpose
from drcbf_gym.kernel.jit import inner, shaped, view
from drcbf_gym.safety.backup import tube
from drcbf_gym.safety.backup.layout import (
    ANCHOR,
    B_SCALE,
    HIGH,
    LOW,
    MATRICES,
    SCALE,
    WEIGHT,
    Plant,
    Work,
    call,
    columns,
    gain_of,
)

# The barrier acts on slack below _REACH, as a share of its scale, and is quadratic below _KNEE.
_BARRIER, _REACH, _KNEE, _BUFFER = 0.001, 0.3, 0.003, 0.003
_FIRST_WEIGHT, _LAST_WEIGHT, _REST_WEIGHT = 3e-4, 0.1, 300.0
_AT_REST = 0.03  # of each scale: how far the last rate would go in a quarter of the plan
_DAMPING, _FROZEN = 1e-4, 1e12
_LINE_SEARCH = 6
_HESSIAN, _VALUE, _PRODUCT, _PIVOT, _CHANGE = range(
    tube.FIRST_FREE_MATRIX, tube.FIRST_FREE_MATRIX + 5
)
assert _PRODUCT + riccati.MATRICES <= MATRICES, "compiled code checks no bounds"


@view
def _jacobian(plant: Plant, stage: Array) -> Array:
    """Of the next state, the rate and each b, which the stage begins with."""
    count = 2 * plant.n + plant.constraints
    return shaped(stage[count:], (count, plant.n + plant.m))


@view
def _policy(plant: Plant, stage: Array) -> Array:
    """The feedback gain, and in a last column the change of input. The backoffs follow it."""
    count = 2 * plant.n + plant.constraints
    return shaped(stage[count * (1 + plant.n + plant.m) :], (plant.m, plant.n + 1))


@view
def _backoffs(plant: Plant, stage: Array) -> Array:
    return stage[stage.size - plant.constraints :]


@view
def _own_gain(plant: Plant, row: Array) -> Array:
    at, width = columns(plant), plant.n if plant.delay else plant.n + plant.m
    return shaped(row[at.own if plant.delay else at.gain :], (plant.m, width))


@inner
def _barrier(slack: float) -> tuple[float, float, float]:
    """Its value, slope and curvature."""
    slack -= _BUFFER
    if slack >= _REACH:  # the curvature keeps a Newton step from jumping across the limit
        return 0.0, 0.0, _BARRIER / (slack * slack)
    at = max(slack, _KNEE)
    value, slope = at / _REACH - 1 - math.log(at / _REACH), 1 / _REACH - 1 / at
    beyond, curvature = slack - at, 1 / (at * at)
    value += beyond * (slope + curvature * beyond / 2)
    return _BARRIER * value, _BARRIER * (slope + curvature * beyond), _BARRIER * curvature


@inner
def _weight(plant: Plant, k: int) -> float:
    """Of a squared rate over its scale."""
    share, time = k / plant.steps, plant.steps * plant.dt / 4
    running = (_FIRST_WEIGHT + _LAST_WEIGHT * share**4) * 50 / plant.steps
    return (_REST_WEIGHT if k == plant.steps else running) * time * time


@inner
def _is_held(plant: Plant, j: int) -> bool:
    """Whether input j has one value all through the backup."""
    table = plant.table
    return table[LOW, j] == table[HIGH, j] or not math.isnan(table[ANCHOR, plant.n + j])


@inner
def _adrift(plant: Plant, row: Array, i: int) -> tuple[float, float]:
    """A state's distance from its anchor, and the weight that makes its square a rate's."""
    offset, time = row[i] - plant.table[ANCHOR, i], plant.steps * plant.dt
    return (0.0, 0.0) if math.isnan(offset) else (offset, 1 / (time * plant.table[SCALE, i]) ** 2)


@inner
def _input_slack(plant: Plant, row: Array, j: int, side: int) -> float:
    table, at = plant.table, plant.n + j
    slack = row[at] - table[LOW, j] if side > 0 else table[HIGH, j] - row[at]
    return (slack - row[columns(plant).room + at]) / table[SCALE, at]


@inner
def gap(plant: Plant, u: Array, wish: Array) -> float:
    """The squared distance between two inputs, each over its scale."""
    found = 0.0
    for j in range(plant.m):
        found += ((u[j] - wish[j]) / plant.table[SCALE, plant.n + j]) ** 2
    return found


@inner
def _cost(
    plant: Plant, k: int, row: Array, values: Array, backoffs: Array, wish: Array, pull: float
) -> tuple[float, float]:
    """A stage's cost and its least slack."""
    n, table, cost, least = plant.n, plant.table, 0.0, math.inf
    if k <= plant.delay:
        is_drawn = pull < math.inf and k == plant.delay
        return pull * gap(plant, row[n:], wish) if is_drawn else 0.0, least
    for i in range(n):
        cost += (values[n + i] / table[SCALE, i]) ** 2
    if k == plant.steps and not cost * (plant.steps * plant.dt / 4) ** 2 <= _AT_REST**2:
        least = -_BUFFER
    for i in range(n):
        offset, weight = _adrift(plant, row, i)
        cost += weight * offset * offset
    cost *= _weight(plant, k)
    for c in range(plant.constraints):
        slack = (values[2 * n + c] - backoffs[c]) / table[B_SCALE, c]
        cost, least = cost + _barrier(slack)[0], np.minimum(least, slack)
    for j in range(plant.m):
        for side in range(-1, -1 if _is_held(plant, j) else 2, 2):
            slack = _input_slack(plant, row, j, side)
            cost, least = cost + _barrier(slack)[0], np.minimum(least, slack)
    return cost, least


@inner
def expand(plant: Plant, work: Work, plan: Array, wish: Array, pull: float) -> tuple[float, float]:
    """Linearise along the plan. Returns its cost and its least slack."""
    n, room, cost, least = plant.n, columns(plant).room, 0.0, math.inf
    for k in range(plant.steps, -1, -1):
        row, stage, later = plan[k], work.stages[k], min(k + (not plant.is_update), plant.steps)
        call(plant, work, plant.slopes, row, n + plant.m, stage)
        # How far the verifier's bound on each b will be below the plan's own values.
        for i in range(n):
            work.arguments[i] = min(row[i], plan[later, i]) - 1.05 * row[room + i]
            work.arguments[n + i] = max(row[i], plan[later, i]) + 1.05 * row[room + i]
        call(plant, work, plant.floors, work.arguments, 2 * n, work.results)
        backoffs = _backoffs(plant, stage)
        for c in range(plant.constraints):
            fall = min(stage[2 * n + c], work.stages[later, 2 * n + c]) - work.results[c]
            backoffs[c] = fall if fall < math.inf else plant.table[B_SCALE, c]
        more, slack = _cost(plant, k, row, stage, backoffs, wish, pull)
        cost, least = cost + more, np.minimum(least, slack)
    return cost, least


@inner
def roll_out(
    plant: Plant,
    work: Work,
    x: Array,
    plan: Array,
    out: Array,
    share: float,
    wish: Array,
    pull: float,
) -> float:
    """Fly each stage's policy from x, with this share of its change. Returns the cost."""
    n, m, room, cost = plant.n, plant.m, columns(plant).room, 0.0
    for k in range(plant.steps + 1):
        old, row, policy = plan[k], out[k], _policy(plant, work.stages[k])
        for i in range(n):
            row[i] = work.results[i] if k else x[i]
        for j in range(m):
            u = old[n + j] + share * policy[j, n]
            for i in range(n):
                u += policy[j, i] * (row[i] - old[i])
            is_clipped = k == plant.delay or plant.table[LOW, j] == plant.table[HIGH, j]
            row[n + j] = min(max(u, plant.table[LOW, j]), plant.table[HIGH, j]) if is_clipped else u
            if k < plant.delay:
                row[n + j] = x[n + plant.carries + k * m + j]
            elif k == plant.delay and pull == math.inf:
                row[n + j] = wish[j]
            elif k > plant.delay and not math.isnan(plant.table[ANCHOR, n + j]):
                row[n + j] = plant.table[ANCHOR, n + j]
        for i in range(n + m):
            row[room + i] = old[room + i]
        call(plant, work, plant.advance, row, n + m, work.results)
        cost += _cost(plant, k, row, work.results, _backoffs(plant, work.stages[k]), wish, pull)[0]
    return cost


@inner
def adopt_gains(plant: Plant, work: Work, plan: Array) -> None:
    """Make the plan's own controller the policy that `roll_out` flies."""
    for k in range(plant.steps + 1):
        policy = _policy(plant, work.stages[k])
        assign(policy, _own_gain(plant, plan[k]), plant.m, plant.n)
        for j in range(plant.m):
            policy[j, plant.n] = 0.0


@inner
def improve(
    plant: Plant,
    work: Work,
    x: Array,
    plan: Array,
    trial: Array,
    cost: float,
    wish: Array,
    pull: float,
) -> bool:
    """One step from the plan that `expand` has just seen. Returns whether the cost fell."""
    solve_policies(plant, work, plan, wish, pull)
    for attempt in range(_LINE_SEARCH):
        if roll_out(plant, work, x, plan, trial, 0.35**attempt, wish, pull) < cost:
            assign(plan, trial, plant.steps + 1, plant.n + plant.m)
            return True
    return False


@inner
def solve_policies(plant: Plant, work: Work, plan: Array, wish: Array, pull: float) -> None:
    """`pull` draws the first input to `wish`, and holds it there if it is infinite."""
    n, both, hessian = plant.n, plant.n + plant.m, work.matrices[_HESSIAN]
    diagonal(work.matrices[_VALUE], 0.0, n, n + 1)
    for k in range(plant.steps, plant.delay - 1, -1):
        row, stage = plan[k], work.stages[k]
        _quadratic(plant, k, row, stage, hessian, wish, pull)
        _add_future(plant, work, stage)
        for j in range(plant.m):
            low, high, slope = plant.table[LOW, j], plant.table[HIGH, j], hessian[n + j, both]
            is_blocked = row[n + j] <= low if slope > 0 else row[n + j] >= high
            if _is_held(plant, j) if k > plant.delay else is_blocked or pull == math.inf:
                hessian[n + j, n + j] *= _FROZEN
        _minimise(plant, work, _policy(plant, stage))


@inner
def _quadratic(
    plant: Plant, k: int, row: Array, stage: Array, hessian: Array, wish: Array, pull: float
) -> None:
    """A stage's Gauss-Newton Hessian, with its gradient as a last column."""
    n, both, table, jacobian = plant.n, plant.n + plant.m, plant.table, _jacobian(plant, stage)
    diagonal(hessian, 0.0, both, both + 1)
    for at in range(n, both):
        scale, j = table[SCALE, at], at - n
        hessian[at, at] = _DAMPING / scale**2
        if k == plant.delay and pull < math.inf:
            hessian[at, at] += 2 * pull / scale**2
            hessian[at, both] = 2 * pull * (row[at] - wish[j]) / scale**2
        for side in range(-1, 2 if k > plant.delay else -1, 2):
            _, slope, curvature = _barrier(_input_slack(plant, row, j, side))
            hessian[at, at] += curvature / scale**2
            hessian[at, both] += side * slope / scale
    for i in range(n if k > plant.delay else 0):
        offset, weight = _adrift(plant, row, i)
        hessian[i, i] = 2 * weight * _weight(plant, k)
        hessian[i, both] = hessian[i, i] * offset
    for r in range(n, 2 * n + plant.constraints if k > plant.delay else 0):
        if r < 2 * n:
            curvature = 2 * _weight(plant, k) / table[SCALE, r - n] ** 2
            slope = curvature * stage[r]
        else:
            scale = table[B_SCALE, r - 2 * n]
            _, slope, curvature = _barrier((stage[r] - _backoffs(plant, stage)[r - 2 * n]) / scale)
            slope, curvature = slope / scale, curvature / scale**2
        for i in range(both if curvature else 0):
            if jacobian[r, i] != 0:
                hessian[i, both] += slope * jacobian[r, i]
                for j in range(both):
                    hessian[i, j] += curvature * jacobian[r, i] * jacobian[r, j]


@inner
def _add_future(plant: Plant, work: Work, stage: Array) -> None:
    n, both, jacobian = plant.n, plant.n + plant.m, _jacobian(plant, stage)
    value, product, hessian = (
        work.matrices[_VALUE],
        work.matrices[_PRODUCT],
        work.matrices[_HESSIAN],
    )
    multiply(product, value, jacobian, n, n, both)
    for r in range(n):
        product[r, both] = value[r, n]
    transpose(work.matrices[_PIVOT], jacobian, n, both)
    multiply(work.matrices[_CHANGE], work.matrices[_PIVOT], product, both, n, both + 1)
    add(hessian, work.matrices[_CHANGE], both, both + 1)


@inner
def _minimise(plant: Plant, work: Work, policy: Array) -> None:
    """The best policy for the Hessian at hand, and the value that it leaves."""
    n, m = plant.n, plant.m
    value, pivot, hessian = work.matrices[_VALUE], work.matrices[_PIVOT], work.matrices[_HESSIAN]
    assign(pivot, hessian[n:, n:], m, m)
    for j in range(m):
        for i in range(n):
            policy[j, i] = -hessian[n + j, i]
        policy[j, n] = -hessian[n + j, n + m]
    solve_definite(pivot, policy, m, n + 1)
    multiply(value, hessian[:, n:], policy, n, m, n + 1)
    for r in range(n):
        value[r, n] += hessian[r, n + m]
        for i in range(r, n):
            value[r, i] = value[i, r] = value[r, i] + hessian[r, i]


@inner
def come_to_rest(plant: Plant, work: Work, z: Array) -> bool:
    """Move a state and an input to a near point at which the rate is zero, by Newton's method."""
    n, both, scales = plant.n, plant.n + plant.m, plant.table[SCALE]
    stage, normal, step = work.stages[plant.steps], work.matrices[_PIVOT], work.matrices[_PRODUCT]
    jacobian, size = _jacobian(plant, stage), math.inf
    for _ in range(12):
        call(plant, work, plant.slopes, z, both, stage)
        size = 0.0
        for r in range(n):
            size += abs(stage[n + r]) * plant.dt / scales[r]
            for j in range(plant.m):
                jacobian[n + r, n + j] *= not _is_held(plant, j)
        if not size > 1e-15:
            break
        for r in range(n):
            step[r, 0] = stage[n + r]
            for s in range(n):
                normal[r, s] = 0.0
                for i in range(both):
                    normal[r, s] += jacobian[n + r, i] * jacobian[n + s, i] * scales[i] ** 2
            normal[r, r] += 1e-10 * normal[r, r] + 1e-20 * (scales[r] / plant.dt) ** 2
        solve_definite(normal, step, n, 1)
        for i in range(both):
            move = 0.0
            for r in range(n):
                move += jacobian[n + r, i] * step[r, 0] * scales[i]
            z[i] -= min(max(move, -0.5), 0.5) * scales[i]
    return size <= 1e-10


@inner
def finish(plant: Plant, work: Work, plan: Array) -> None:
    """Put the end of a plan that `expand` has seen at rest, and give each row its LQR gain."""
    n, both, hessian = plant.n, plant.n + plant.m, work.matrices[_HESSIAN]
    come_to_rest(plant, work, plan[plant.steps])
    _value_at_rest(plant, work)
    policy = shaped(work.results, (plant.m, n + 1))
    for k in range(plant.steps, -1, -1):
        diagonal(hessian, 0.0, both, both + 1)
        for i in range(both):
            hessian[i, i] = _lqr_weight(plant, i)
        _add_future(plant, work, work.stages[k])
        _minimise(plant, work, policy)
        assign(_own_gain(plant, plan[k]), policy, plant.m, n)
        if plant.size > n:
            _look_ahead(plant, work, plan, k)


@inner
def _lqr_weight(plant: Plant, i: int) -> float:
    is_held = i >= plant.n and _is_held(plant, i - plant.n)
    return plant.table[WEIGHT, i] / plant.table[SCALE, i] ** 2 * (1e100 if is_held else 1)


@inner
def _value_at_rest(plant: Plant, work: Work) -> None:
    n, value, scratch = plant.n, work.matrices[_VALUE], work.matrices[_PRODUCT:]
    jacobian = _jacobian(plant, work.stages[plant.steps])
    diagonal(value, 0.0, n, n + 1)
    assign(scratch[0], jacobian, n, n)
    diagonal(scratch[1], 0.0, n, n)
    for i in range(n):
        value[i, i] = _lqr_weight(plant, i)
    for j in range(n, n + plant.m):
        ease = 1 / _lqr_weight(plant, j)
        for i in range(n):
            for k in range(n):
                scratch[1, i, k] += jacobian[i, j] * ease * jacobian[k, j]
    riccati.double(value, n, plant.block, scratch)


@inner
def _look_ahead(plant: Plant, work: Work, plan: Array, k: int) -> None:
    """Row k's gain: the own gain of the row that it sets, on the error that is predicted there."""
    n, m, gain, product = plant.n, plant.m, gain_of(plant, plan[k]), work.matrices[_PRODUCT]
    target = min(k + plant.delay, plant.steps)
    assign(gain, _own_gain(plant, plan[target]), m, n)
    # A carry is input that is still owed, so the feedback sees the state as if it were paid.
    multiply(product, gain, _jacobian(plant, work.stages[target]), m, n, n + m)
    assign(gain[:, n:], product[:, n:], m, plant.carries)
    for later in range(plant.delay - 1, -1, -1):
        jacobian = _jacobian(plant, work.stages[min(k + later, plant.steps)])
        multiply(product, gain, jacobian, m, n, n + m)
        assign(gain, product, m, n)
        assign(gain[:, n + plant.carries + later * m :], product[:, n:], m, m)


@inner
def note_room(plant: Plant, verified: Array, plan: Array) -> None:
    """Leave, from now on, the room that the verified plan's tube took."""
    n, at = plant.n, columns(plant)
    for i in range(n):
        before = 0.0
        for k in range(plant.steps + 1):
            row, end = verified[k], verified[min(k + (not plant.is_update), plant.steps), i]
            taken = max(min(row[i], end) - row[at.low + i], row[at.high + i] - max(row[i], end))
            plan[k, at.room + i], before = max(taken, 0.0 if plant.is_update else before), taken
    for k in range(plant.steps + 1):
        for j in range(plant.m):
            plan[k, at.room + n + j] = 1.05 * verified[k, at.spread + j]
