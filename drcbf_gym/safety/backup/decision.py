"""One step of the backup filter: which action is applied, and which plan is kept.

The guarantee rests on two things here. A plan is stored only when `verify` has passed it from the
present state, and every guaranteed action is that of `control` on the stored plan.
"""

import math

import numpy as np
from numba import typeof, types

from drcbf_gym.kernel.arrays import Array
from drcbf_gym.kernel.dense import assign
from drcbf_gym.kernel.jit import MATRIX_OUT, VECTOR_OUT, entry_point, inner
from drcbf_gym.kernel.projection import CORRECTED, OUTSIDE, UNCHANGED
from drcbf_gym.safety.backup import planner
from drcbf_gym.safety.backup.layout import (
    HIGH,
    LOW,
    SCALE,
    SENSOR,
    TABLE_ROWS,
    VECTORS,
    Plant,
    Work,
    columns,
    new_work,
)
from drcbf_gym.safety.backup.switching import ESCAPE
from drcbf_gym.safety.backup.terminal import verify
from drcbf_gym.safety.backup.tube import BROKEN, KEPT, LOST, control

# What `run_backup` is asked for.
STEP, START, VERIFY, HOLD, FIND_REST = range(5)
# A loop's memory, beside its plan: the row that is next, or NO_PLAN, and then each input's carry.
# A plan that is void, but worth improving, has STALE less its next row.
NO_PLAN, STALE = -1.0, -2.0

# The planner's iterations: for the proposal itself, for the nearest action, and from nothing.
_TRIES, _CORRECTIONS, _COLD = 3, 10, 40
_CHECKS, _COLD_CHECKS = 3, 6  # calls of the verifier in one search
_PULL = 0.3  # toward a near proposal, at first
_YIELDING = 0.3  # of the pull toward the proposal, for each iteration that gives no plan
_PROGRESS = 0.7  # of a shortfall in slack: if an iteration leaves more, the proposal is given up
_NEAR = 0.05  # of an input's scale: a correction this small may not be needed at all
_RETREAT = 0.5  # of the way to the stored plan's action, for each tube that is lost
_FADING = 0.97  # of the room that an earlier tube took, at each step
_WISH, _SPARE = VECTORS - 2, VECTORS - 1  # rows of `Work.vectors`

_EXAMPLE = Plant._make([*[1] * 13, 1.0, 1.0, False, 0.0, *[1] * 6, *np.zeros((2, TABLE_ROWS, 1))])


@entry_point(
    typeof(_EXAMPLE),
    typeof(new_work(_EXAMPLE)),
    types.int64,
    *[MATRIX_OUT] * 3,
    *[VECTOR_OUT] * 4,
)
def run_backup(
    plant: Plant,
    work: Work,
    task: int,
    rests: Array,
    usual: Array,
    plan: Array,
    memory: Array,
    x: Array,
    proposal: Array,
    action: Array,
) -> int:
    """One entry point for every task, since each would compile the verifier anew.

    Args:
        plant: The model.
        work: Scratch space.
        task: STEP returns an outcome, and writes `action`. START returns whether x has a plan.
            VERIFY returns the verifier's outcome for `plan`, and HOLD does once it has made a plan
            of staying at its first row. FIND_REST moves that row to rest, and says if it could.
        rests: Some states and inputs at rest, for a planner that has nothing to start from.
        usual: A plan that stays at rest, with the room that its tube takes.
        plan: The stored plan.
        memory: What the loop remembers besides.
        x: The tube's state as it is measured. Its carries are not read.
        proposal: The input that is asked for.
        action: The input to apply.
    """
    if task == FIND_REST:
        return planner.come_to_rest(plant, work, plan[0])
    if task == HOLD:
        _stay(plant, plan[0], usual, plan)
        planner.expand(plant, work, plan, proposal, math.inf)
        planner.finish(plant, work, plan)
    if task in (HOLD, VERIFY):
        outcome = verify(plant, work, x, plan)
        planner.note_room(plant, plan, plan)
        return outcome

    n, m, candidate, wish = plant.n, plant.m, work.candidates[0], work.vectors[_WISH]
    stale = int(STALE - memory[0])
    if not _is_on_plan(plant, plan, memory, x):
        memory[0] = NO_PLAN
    # Each round is one search, so that the planner and the verifier are each called in one place.
    outcome, last = ESCAPE, BROKEN
    first = 2 if memory[0] != NO_PLAN else -1 if stale >= 0 else 0
    for search in range(first, 2 if task == START else 5):
        pull, iterations = math.inf, _TRIES
        if search < 2:
            if memory[0] != NO_PLAN:
                continue
            if search < 0:
                _shift(plant, work, plan, stale, usual)
            else:
                _start_cold(plant, work, rests, usual, x, search == 0)
            pull, iterations = 0.0, _COLD
        elif search < 4:
            _shift(plant, work, plan, max(int(memory[0]), 0), usual)
            _aim(plant, proposal, wish)
            if search == 3:
                pull, iterations = _PULL, _CORRECTIONS
        elif not _aim_again(plant, work, plan, memory, x, proposal, outcome == CORRECTED):
            break
        is_needed = memory[0] == NO_PLAN or plant.carries > 0
        last = _search(plant, work, x, wish, pull, iterations, is_needed, last == LOST)
        is_found = last == KEPT
        if search == 3 and plant.carries:
            continue  # its first input is not one of the actions
        if is_found or memory[0] == NO_PLAN:  # a failed plan is still the best effort
            assign(plan, work.candidates[2], len(plan), plan.shape[1])
            memory[:] = 0.0
            memory[0] = 0.0 if is_found else NO_PLAN
        if is_found and search >= 2:
            outcome = CORRECTED
            if search != 3:
                break
    if task == START:
        return memory[0] != NO_PLAN

    control(plant, plan, max(int(memory[0]), 0), x, memory[1:], action)
    if memory[0] == NO_PLAN:
        _aim(plant, candidate[plant.delay, n:], action)
        return OUTSIDE
    memory[0] += 1
    is_same = True
    for j in range(m):
        is_same &= action[j] == proposal[j]
    return UNCHANGED if is_same else outcome


@inner
def _is_on_plan(plant: Plant, plan: Array, memory: Array, x: Array) -> bool:
    """A state outside the tube refutes an assumption. One inside proves nothing."""
    if not 0 <= memory[0] < plant.horizon:
        return False
    row, at, is_on = plan[min(int(memory[0]), plant.steps)], columns(plant), True
    for i in range(plant.n):
        noise = plant.table[SENSOR, i]
        is_on &= row[at.low + i] - noise <= x[i] <= row[at.high + i] + noise
        is_on &= memory[0] > 0 or x[i] == row[i]
    return is_on


@inner
def _search(
    plant: Plant,
    work: Work,
    x: Array,
    wish: Array,
    pull: float,
    iterations: int,
    is_needed: bool,
    is_lost: bool,
) -> int:
    """Improve the first candidate. If this returns KEPT, the third is a verified plan from x.

    Otherwise the third is the best effort, if one `is_needed`. The planner cannot see why a tube
    `is_lost`, so it then wishes for less.
    """
    plan, trial, final = work.candidates[0], work.candidates[1], work.candidates[2]
    rows, both = plant.steps + 1, plant.n + plant.m
    planner.roll_out(plant, work, x, plan, trial, 1.0, wish, pull)
    assign(plan, trial, rows, both)
    checks, last, last_slack, is_drawn = 0, math.inf, -math.inf, 0 < pull < math.inf
    first, stored = plan[plant.delay, plant.n :], work.vectors[_SPARE]
    if is_drawn:
        for j in range(plant.m):
            stored[j] = first[j]
            wish[j] += _RETREAT * (stored[j] - wish[j]) * is_lost
        pull /= max(planner.gap(plant, first, wish), 1.0)
    for iteration in range(iterations + 1):
        cost, slack = planner.expand(plant, work, plan, wish, pull)
        if pull == math.inf and slack < min(_PROGRESS * last_slack, 0.0):
            break
        is_due = not is_drawn or iteration >= _TRIES or not cost < 0.99 * last
        if slack >= 0 and is_due:
            assign(final, plan, rows, final.shape[1])
            planner.finish(plant, work, final)
            outcome = verify(plant, work, x, final)
            if outcome != LOST:
                planner.note_room(plant, final, final)
                planner.note_room(plant, final, plan)
            checks += 1
            if outcome == KEPT or checks == (_COLD_CHECKS if pull == 0 else _CHECKS):
                return outcome
            if outcome == LOST and pull == math.inf:  # the planner has learnt nothing from that
                return LOST
            pull *= 1.0 if outcome == LOST else _YIELDING
            for j in range(plant.m if outcome == LOST and is_drawn else 0):
                wish[j] = first[j] + _RETREAT * (stored[j] - first[j])
            cost, slack = planner.expand(plant, work, plan, wish, pull)[0], -math.inf
        elif is_drawn and slack < 0 and iteration > 0:
            cost -= (1 - _YIELDING) * pull * planner.gap(plant, first, wish)
            pull *= _YIELDING
        if iteration == iterations:
            break
        last, last_slack = cost, slack
        if not (planner.improve(plant, work, x, plan, trial, cost, wish, pull) or is_drawn):
            break
    if is_needed:
        assign(final, plan, rows, final.shape[1])
        planner.expand(plant, work, final, wish, pull)
        planner.finish(plant, work, final)
    return BROKEN


@inner
def _stay(plant: Plant, z: Array, usual: Array, plan: Array) -> None:
    for k in range(plant.steps, -1, -1):
        for i in range(plan.shape[1]):
            plan[k, i] = z[i] if i < plant.n + plant.m else usual[k, i]


@inner
def _start_cold(
    plant: Plant, work: Work, rests: Array, usual: Array, x: Array, is_near: bool
) -> None:
    """The planner's own regulator, about a rest point next to x or else the nearest known one."""
    n, z, plan, least = plant.n, work.vectors[_SPARE], work.candidates[0], math.inf
    nearest = rests[0]
    for rest in rests:
        distance = 0.0
        for i in range(n):
            distance += ((rest[i] - x[i]) / plant.table[SCALE, i]) ** 2
        if distance < least:
            nearest, least = rest, distance
    for i in range(n + plant.m):
        z[i] = x[i] if i < n else nearest[i]
    _stay(plant, z if is_near and planner.come_to_rest(plant, work, z) else nearest, usual, plan)
    planner.expand(plant, work, plan, z, 0.0)
    planner.solve_policies(plant, work, plan, z, 0.0)


@inner
def _shift(plant: Plant, work: Work, stored: Array, age: int, usual: Array) -> None:
    plan, room = work.candidates[0], columns(plant).room
    for k in range(plant.steps + 1):
        row = stored[min(k + age, plant.steps)]
        for i in range(room):
            plan[k, i] = row[i]
        for i in range(room, plan.shape[1]):
            plan[k, i] = max(usual[k, i], stored[k, i] * _FADING**age)
    planner.adopt_gains(plant, work, plan)


@inner
def _aim(plant: Plant, proposal: Array, wish: Array) -> None:
    """The nearest input that the plant can be given. It is finite whatever the proposal."""
    for j in range(plant.m):
        wanted = proposal[j] if not math.isnan(proposal[j]) else 0.0
        wanted = wish[j] = min(max(wanted, plant.table[LOW, j]), plant.table[HIGH, j])
        for k in range(plant.levels.shape[1]):
            if k == 0 or abs(plant.levels[j, k] - wanted) < abs(wish[j] - wanted):
                wish[j] = plant.levels[j, k]


@inner
def _aim_again(
    plant: Plant,
    work: Work,
    stored: Array,
    memory: Array,
    x: Array,
    proposal: Array,
    is_corrected: bool,
) -> bool:
    """Whether one more first input is worth a search, after that for the nearest.

    It is the proposal again if the correction was slight, or the discrete action that came nearest.
    """
    n, wish, other, plan = plant.n, work.vectors[_WISH], work.vectors[_SPARE], work.candidates[0]
    _aim(plant, proposal, wish)
    _aim(plant, plan[plant.delay, n:], other)
    gap = 0.0
    for j in range(plant.m):
        gap = max(gap, abs(other[j] - wish[j]) / plant.table[SCALE, n + j])
    if plant.carries:
        if gap == 0:  # which has failed already, so see what the stored plan would do
            carry = work.results
            for j in range(plant.m):
                carry[j] = memory[1 + j]
            control(plant, stored, max(int(memory[0]), 0), x, carry, other)
        _aim(plant, other, wish)
    elif not (is_corrected and 0 < gap < _NEAR):
        return False
    assign(plan, work.candidates[2], plant.steps + 1, plan.shape[1])
    planner.adopt_gains(plant, work, plan)
    return True
