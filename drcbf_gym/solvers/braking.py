"""A backup by plain feedback, which serves far from every constraint and needs no optimisation.

Around a rest point next to the state, a finite-horizon LQR brings the rate to zero, wherever that
may be. Its gains depend only on the steps to go, so one backward pass serves every length of plan.
"""

import math

import numpy as np

from drcbf_gym.solvers.ilqr import AT_REST, minimise, sum_hessian
from drcbf_gym.solvers.refuge import is_refuge
from drcbf_gym.solvers.stages import Ilqr, Trajectory, is_held, jacobian_at, run_stage
from drcbf_gym.solvers.tracking import Regulator, Tracking, come_to_rest, regulator_at
from drcbf_gym.trusted.arrays import Array
from drcbf_gym.trusted.native.dense import assign, copy, diagonal
from drcbf_gym.trusted.native.jit import inner
from drcbf_gym.trusted.native.structs import Indices, Stack, Struct, Vector
from drcbf_gym.trusted.tube.plan import Plan

_SHORTEST, _GROWTH = 4, 1.3  # of the lengths that are tried
_RUNNING_WEIGHT, _LAST_WEIGHT = 0.03, 3000.0  # of the rate, beside 1 for the input
_SPARE = 0.1  # of each input's scale, beyond what the tube takes at rest
_ALIKE = 0.03  # the difference of two scaled Jacobians up to which the first rest's gains are used


class Braking(Struct):
    """Scratch space for one thread."""

    tracking: Tracking
    lengths: Indices
    home_gains: Stack  # for each number of steps to go, at the first rest point
    local_gains: Stack  # and at another
    rest: Vector


def new_braking(tracking: Tracking) -> Braking:
    model = tracking.ilqr.model
    lengths = model.delay + np.ceil(_SHORTEST * _GROWTH ** np.arange(30)).astype(np.int64)
    shape = model.steps + 1, model.m, model.n
    return Braking(
        tracking=tracking,
        lengths=np.append(lengths[lengths < model.steps], model.steps),
        home_gains=np.zeros(shape),
        local_gains=np.zeros(shape),
        rest=np.zeros(model.n + model.m),
    )


@inner
def find_gains(braking: Braking, gains: Array) -> None:
    """For the Jacobian in the planner's last row."""
    ilqr, policy = braking.tracking.ilqr, braking.tracking.policy
    model = ilqr.model
    n, both, time = model.n, model.n + model.m, model.steps * model.dt / 4
    jacobian, own, scale = jacobian_at(ilqr, model.steps), ilqr.diagonal_terms, model.scale
    diagonal(ilqr.value, 0.0, n, n + 1)
    for to_go in range(model.steps + 1):
        weight = _RUNNING_WEIGHT if to_go else _LAST_WEIGHT
        diagonal(own, 0.0, both, 2)
        for i in range(n, both):
            own[i, 0] = (1e100 if is_held(ilqr, i - n) else 1.0) / scale[i] ** 2
        for r in range(n):
            own[r, 0] = 0.0 if math.isnan(ilqr.anchor[r]) else weight / scale[r] ** 2
            for i in range(both):
                ilqr.weighted[n + r, i] = weight * (time / scale[r]) ** 2 * jacobian[n + r, i]
            ilqr.weighted[n + r, both] = 0.0
        sum_hessian(ilqr, model.steps, 2 * n)
        minimise(ilqr, policy)
        assign(gains[to_go], policy, model.m, n)


@inner
def brake(
    braking: Braking, x: Array, first: Array, level: int, tightening: Array, out: Trajectory
) -> int:
    """Find the shortest braking, from this index of `lengths` on, that seems to keep the limits.

    Its first input is `first`, unless that is NaN. Returns its index, or −1 if there is none.
    """
    tracking, rest = braking.tracking, braking.rest
    ilqr = tracking.ilqr
    copy(tracking.home.point, rest)
    for i in range(ilqr.model.n):
        rest[i] = x[i] if math.isnan(ilqr.anchor[i]) else ilqr.anchor[i]
    if not come_to_rest(tracking, rest):
        return -1
    gains = braking.home_gains
    if not tracking.distance_from_home <= _ALIKE:
        gains = braking.local_gains
        find_gains(braking, gains)
    for tried in range(level, len(braking.lengths)):
        steps = braking.lengths[tried]
        if _roll_out(ilqr, x, first, rest, gains, steps, tightening, out.reference):
            is_at_rest = come_to_rest(tracking, out.reference[steps])
            return tried if is_at_rest and is_refuge(ilqr, out.reference[steps], tightening) else -1
    return -1


@inner
def _roll_out(
    ilqr: Ilqr,
    x: Array,
    first: Array,
    rest: Array,
    gains: Array,
    steps: int,
    tightening: Array,
    reference: Array,
) -> bool:
    model, values = ilqr.model, ilqr.values
    n, m = model.n, model.m
    for k in range(steps + 1):
        row = reference[k]
        for i in range(n):
            row[i] = values[i] if k else x[i]
        for j in range(m):
            u = rest[n + j]
            for i in range(n):
                u += gains[steps - k, j, i] * (row[i] - rest[i])
            room = tightening[n + j] + _SPARE * model.scale[n + j]
            if k < model.delay:
                u = x[n + model.carries + k * m + j]
            elif k == model.delay and not math.isnan(first[j]):
                u = first[j]
            elif is_held(ilqr, j):
                u = rest[n + j]
            elif not model.input_low[j] + room <= u <= model.input_high[j] - room:
                return False
            row[n + j] = u
        run_stage(ilqr, k, row, values, False)
        for c in range(len(ilqr.constraint_scale)):
            if not values[2 * n + c] >= 0:
                return False
    rate = 0.0
    for i in range(n):
        rate += (values[n + i] / model.scale[i]) ** 2
    return math.sqrt(rate) * model.steps * model.dt / 4 <= AT_REST


@inner
def regulator_for(braking: Braking, rest: Array) -> Regulator:
    """For the rest point at which `brake` has just ended."""
    return regulator_at(braking.tracking, rest, _ALIKE)


@inner
def make_plan(
    regulator: Regulator, trajectory: Trajectory, length: int, steps: int, plan: Plan
) -> None:
    """The first `steps` rows of a braking of this length, then its rest point, with one gain."""
    plan.steps, gain = steps, regulator.tube_gain
    copy(regulator.point, plan.linearised_at)
    for k in range(steps + 1):
        copy(trajectory.reference[k if k < steps else length], plan.reference[k])
        assign(plan.gains[k], gain, gain.shape[0], gain.shape[1])
