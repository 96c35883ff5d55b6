"""The search for a plan whose first input is as near to the proposal as can be.

Each search shapes a candidate trajectory, and offers it to the verifier, which alone can store it
in the loop. Plain braking comes first, and then iLQR. `_regain_plan` lists the searches for a loop
that has no proof, and `_approach_proposal` those for the proposal.
"""

import math

import numpy as np
from numba import types

from drcbf_gym.solvers import braking, contact
from drcbf_gym.solvers import ilqr as lqr
from drcbf_gym.solvers.candidates import (
    cold_starts,
    resume_draft,
    start_another_way,
    start_cold,
    stay_on,
)
from drcbf_gym.solvers.draft import Draft, Drafts, is_due, note_outcome, start_afresh
from drcbf_gym.solvers.offers import Search, copy_trajectory, finish, offer_candidate, offer_plan
from drcbf_gym.solvers.stages import look_ahead, set_parameters
from drcbf_gym.solvers.tracking import come_to_rest, note_tightening, regulate
from drcbf_gym.trusted.arrays import Array
from drcbf_gym.trusted.native import jit
from drcbf_gym.trusted.native.dense import assign, copy
from drcbf_gym.trusted.native.jit import entry_point, inner, take_next
from drcbf_gym.trusted.native.structs import item
from drcbf_gym.trusted.tube.loop import PlanLoop, PlanLoops
from drcbf_gym.trusted.tube.model import bound_constraints, nearest_input
from drcbf_gym.trusted.tube.plan import control, copy_plan
from drcbf_gym.trusted.tube.tube import UNBOUNDED, VERIFIED, VIOLATED

# Iterations of iLQR: for the proposal itself, for the nearest action, and from nothing.
_TRIES, _CORRECTIONS, _COLD = 3, 10, 40
_OFFERS, _COLD_OFFERS = 3, 6  # to the verifier, in one search
_FIRST_WEIGHT = 0.3  # of a near proposal
_YIELDING = 0.3  # of the proposal's weight, for each iteration that gives no plan
_PROGRESS = 0.7  # of a shortfall in slack: if an iteration leaves more, the proposal is given up
_NEAR = 0.05  # of an input's scale: a correction this small may not be needed at all
_FAR = 0.2  # and after one this large, the same proposal goes straight to its correction
_RETREAT = 0.5  # of the way to the stored plan's action, for each tube that has no bound
_TRUST_GROWTH, _TRUST_CUT, _LEAST_TRUST = 2.0, 0.15, 1e-3  # at each step, and after no correction
_BACKOFFS_EVERY = 4  # iterations
_HALVINGS = 3  # of the way to the proposal, where iLQR has found no correction


@entry_point(
    Search.kind,
    PlanLoops.kind,
    Drafts.kind,
    jit.MATRIX_IN,
    jit.FLAGS,
    jit.MATRIX_OUT,
    jit.FLAGS,
    types.int64[::1],
    types.boolean,
)
def search_all(
    search: Search,
    loops: PlanLoops,
    drafts: Drafts,
    proposals: Array,
    mask: np.ndarray,
    best_efforts: Array,
    is_corrected: np.ndarray,
    rows_taken: np.ndarray,
    is_start: bool,
) -> None:
    """Search for each loop in the mask. At a start there is no proposal, and any plan will do.

    Several threads may share the work, each with its own `search`, by counting in `rows_taken`.
    """
    model, ilqr = search.model, search.ilqr
    _find_home(search)
    for _ in range(len(mask)):
        k = take_next(rows_taken)
        if k >= len(mask):
            break
        if not mask[k]:
            continue
        loop, draft = item(loops.rows, k), item(drafts.rows, k)
        set_parameters(ilqr, loop.parameters)
        is_touching = contact.is_touching(search.contact, loop.state, loop.is_proved)
        search.outcome = VIOLATED
        if is_start:
            start_afresh(model, draft)
            look_ahead(ilqr, 0)
            if not bound_constraints(model, ilqr.frame, loop.state, loop.state, ilqr.lower_bounds):
                continue
        elif is_touching:
            _hold_still(search, loop, draft)
            is_corrected[k] = False
            continue
        else:
            draft.trust *= _TRUST_GROWTH
            nearest_input(model, proposals[k], search.proposal)
            if model.input_constraints and not model.carries:
                tightening = search.usual_tightening[model.delay]
                lqr.meet_input_constraints(ilqr, loop.state, tightening, search.proposal)
            copy(search.proposal, search.target)
            if _brake(search, loop, draft):
                is_corrected[k], draft.refused[0] = True, math.nan
                draft.is_holding = search.contact.is_near
                continue
        if not loop.is_proved:
            _regain_plan(search, loop, draft)
        if not is_start:
            is_corrected[k] = _approach_proposal(search, loop, draft, search.proposal)
            copy(search.candidate.reference[model.delay, model.n :], best_efforts[k])
            if is_corrected[k]:
                draft.is_holding = search.contact.is_near
            elif search.contact.is_near:  # the stored plan may creep on
                _hold_still(search, loop, draft)


@inner
def _find_home(search: Search) -> None:
    if not search.has_home and search.model.period == 1:
        ilqr, search.has_home = search.ilqr, True
        set_parameters(ilqr, search.model.typical_parameters)
        copy(search.rests[0], search.rest)
        come_to_rest(search.tracking, search.rest)
        regulate(search.tracking, search.rest, search.tracking.home)
        braking.find_gains(search.braking, search.braking.home_gains)
        for kind in range(len(ilqr.counts)):  # each thread does this, so it must not count
            ilqr.counts[kind] = 0


@inner
def _hold_still(search: Search, loop: PlanLoop, draft: Draft) -> None:
    """Brake once, and then keep to that plan. A new one at each step would let the plant drift."""
    if not draft.is_holding:
        for j in range(search.model.m):
            search.target[j] = math.nan
        draft.level, draft.braking.wait, search.contact.is_near = 0, 0, False
        draft.is_holding = _brake(search, loop, draft)


@inner
def _brake(search: Search, loop: PlanLoop, draft: Draft) -> bool:
    """Offer the target, followed by plain braking. Returns whether a plan was stored."""
    model, candidate, tightening = search.model, search.candidate, search.usual_tightening
    if model.period > 1 or not is_due(draft.braking):
        return False
    first_level = max(draft.level - 1, 0)
    level = braking.brake(
        search.braking, loop.state, search.target, first_level, tightening[model.steps], candidate
    )
    if level < 0:
        return note_outcome(draft.braking, False)
    length = search.braking.lengths[level]
    regulator = braking.regulator_for(search.braking, candidate.reference[length])
    is_stored = False
    if is_due(draft.shortcut):
        braking.make_plan(regulator, candidate, length, model.delay + 1, search.plan)
        is_stored = note_outcome(draft.shortcut, offer_plan(search, loop, False) == VERIFIED)
    if not is_stored:
        braking.make_plan(regulator, candidate, length, length, search.plan)
        is_stored = offer_plan(search, loop, False) == VERIFIED
    draft.level = level if is_stored else min(level + 2, len(search.braking.lengths))
    if is_stored:
        draft.is_stored, kept = True, draft.trajectory
        assign(kept.tightening, tightening, model.steps + 1, model.n + model.m)
        for k in range(model.steps + 1):
            copy(candidate.reference[min(k, length)], kept.reference[k])
            assign(kept.gains[k], regulator.gain, model.m, model.n)
    return note_outcome(draft.braking, is_stored)


@inner
def _regain_plan(search: Search, loop: PlanLoop, draft: Draft) -> None:
    """Try the stored plan as it stands, then improve it, and then start from nothing."""
    if not draft.is_stored:
        for j in range(search.model.m):
            search.target[j] = math.nan
        if _brake(search, loop, draft):
            return
    for j in range(search.model.m):
        search.target[j] = 0.0  # it has no weight, but must be finite
    if draft.is_stored and not _offer_stored_plan(search, loop, draft):
        resume_draft(search, loop, draft)
        _optimise(search, loop, draft, 0.0, _COLD, True)
    for attempt in range(cold_starts(search)):
        if not loop.is_proved:
            start_cold(search, loop.state, attempt)
            _optimise(search, loop, draft, 0.0, _COLD, True)


@inner
def _approach_proposal(search: Search, loop: PlanLoop, draft: Draft, proposal: Array) -> bool:
    """Try the proposal, then the nearest input, then one more. Returns if a plan was stored."""
    model = search.model
    nearest_input(model, proposal, search.target)
    is_hopeless = lqr.squared_distance(model, search.target, draft.refused) < _NEAR**2
    draft.refused[0] = math.nan
    if not is_hopeless:
        resume_draft(search, loop, draft)
        if _optimise(search, loop, draft, math.inf, _TRIES, True):
            return True
    if (model.period > 1 or not search.ilqr.taped_stage) and is_due(draft.fresh_start):
        start_another_way(search, loop.state, draft)
        is_stored = _optimise(search, loop, draft, math.inf, _CORRECTIONS, True)
        if note_outcome(draft.fresh_start, is_stored):
            return True

    # For discrete actions the nearest input is none of them, and only shows which to try.
    is_continuous = model.carries == 0
    resume_draft(search, loop, draft)
    distance = _limit_target(search, loop, draft.trust) if is_continuous else math.inf
    is_corrected = _optimise(search, loop, draft, _FIRST_WEIGHT, _CORRECTIONS, is_continuous)
    if not is_corrected:
        draft.trust = contact.renewed_trust(
            search.contact, max(_TRUST_CUT * distance, _LEAST_TRUST)
        )
        if is_continuous and _brake_part_way(search, loop, draft, proposal):
            return True

    if is_continuous:
        miss = _miss(search, proposal)
        if is_corrected and miss > _FAR:
            copy(search.target, draft.refused)
        if not (is_corrected and 0 < miss < (_FAR if is_hopeless else _NEAR)):
            return is_corrected
    else:
        _aim_at_another_action(search, loop, proposal)
    copy_trajectory(model, search.finished, search.candidate)
    lqr.adopt_gains(search.ilqr, search.candidate)
    return _optimise(search, loop, draft, math.inf, _TRIES, True) or is_corrected


@inner
def _brake_part_way(search: Search, loop: PlanLoop, draft: Draft, proposal: Array) -> bool:
    """Bisect between the stored plan's input and the proposal, with plain braking after each."""
    model, target, stored = search.model, search.target, search.fallback
    if not loop.is_proved or search.ilqr.taped_stage or model.period > 1:
        return False
    control(model, loop.plan, loop.age, loop.state, stored, search.carry)
    wait, pause, level = draft.braking.wait, draft.braking.pause, draft.level
    share, change, is_stored = 0.5, 0.25, False
    for _ in range(_HALVINGS):
        nearest_input(model, proposal, target)
        for j in range(model.m):
            target[j] = stored[j] + share * (target[j] - stored[j])
        draft.braking.wait, draft.level = 0, 0
        has_plan = _brake(search, loop, draft)
        share, change = share + (change if has_plan else -change), change / 2
        is_stored |= has_plan
    draft.braking.wait, draft.braking.pause, draft.level = wait, pause, level
    return is_stored


@inner
def _limit_target(search: Search, loop: PlanLoop, trust: float) -> float:
    """Bring each entry of the target within a trust region. Returns the largest distance left.

    Far from the stored plan's input, the planner's linear model may say nothing of the plant, as
    where a servo saturates.
    """
    model, stored, largest = search.model, search.fallback, 0.0
    if not loop.is_proved:
        return math.inf
    control(model, loop.plan, loop.age, loop.state, stored, search.carry)
    for j in range(model.m):
        scale = model.scale[model.n + j]
        low, high = stored[j] - trust * scale, stored[j] + trust * scale
        search.target[j] = min(max(search.target[j], low), high)
        largest = max(largest, abs(search.target[j] - stored[j]) / scale)
    return largest


@inner
def _miss(search: Search, proposal: Array) -> float:
    """How far the candidate's first input is from the proposal, which becomes the target again."""
    model, largest = search.model, 0.0
    nearest_input(model, proposal, search.target)
    nearest_input(model, search.candidate.reference[model.delay, model.n :], search.fallback)
    for j in range(model.m):
        largest = max(
            largest, abs(search.fallback[j] - search.target[j]) / model.scale[model.n + j]
        )
    return largest


@inner
def _aim_at_another_action(search: Search, loop: PlanLoop, proposal: Array) -> None:
    """The one nearest to the candidate's or, if that is the proposal, the stored plan's."""
    if _miss(search, proposal) == 0 and loop.is_proved:
        control(search.model, loop.plan, loop.age, loop.state, search.fallback, search.carry)
    nearest_input(search.model, search.fallback, search.target)


@inner
def _offer_stored_plan(search: Search, loop: PlanLoop, draft: Draft) -> bool:
    model = search.model
    resume_draft(search, loop, draft)
    copy_plan(model, loop.plan, loop.age, search.plan)
    if offer_plan(search, loop, bool(model.carries)) != VERIFIED:
        return False
    copy_trajectory(model, search.candidate, draft.trajectory)
    return True


@inner
def _optimise(
    search: Search, loop: PlanLoop, draft: Draft, weight: float, iterations: int, may_store: bool
) -> bool:
    """Improve the candidate toward the target, and offer it. Returns whether it was stored."""
    search.outcome = _iterate(search, loop, draft, weight, iterations, may_store)
    is_stored = may_store and search.outcome == VERIFIED
    if is_stored or (may_store and not loop.is_proved):  # a failed plan is still the best effort
        copy_trajectory(search.model, search.finished, draft.trajectory)
        draft.is_stored = is_stored
    return is_stored


@inner
def _iterate(
    search: Search, loop: PlanLoop, draft: Draft, weight: float, iterations: int, may_store: bool
) -> int:
    """Returns the verifier's last outcome. The planner cannot see why a tube has no bound, so after
    that outcome it aims nearer to the stored plan's input."""
    model, ilqr, candidate, target = search.model, search.ilqr, search.candidate, search.target
    lqr.roll_out(ilqr, loop.state, candidate, 1.0, target, weight)
    lqr.accept_trial(ilqr, candidate)
    first, is_fixed = candidate.reference[model.delay, model.n :], weight == math.inf
    is_weighed, offers_left = 0 < weight < math.inf, _COLD_OFFERS if weight == 0 else _OFFERS
    if is_weighed:
        copy(first, search.fallback)
        if search.outcome == UNBOUNDED:
            _retreat(search, target)
        weight /= max(lqr.squared_distance(model, first, target), 1.0)

    last_cost, last_slack = math.inf, -math.inf
    for iteration in range(iterations + 1):
        # Constraints on a tape are slow to bound, and their backoffs change little in an iteration.
        is_recent = iteration % _BACKOFFS_EVERY > 0 and not (
            model.lower_bounds or model.motions.count
        )
        cost, slack = lqr.expand(ilqr, candidate, target, weight, is_recent)
        if is_fixed and slack < min(_PROGRESS * last_slack, 0.0):
            break
        has_settled = not is_weighed or iteration >= _TRIES or not cost < 0.99 * last_cost
        if slack >= 0 and has_settled:
            outcome, offers_left = offer_candidate(search, loop, draft, may_store), offers_left - 1
            if outcome == VERIFIED or not offers_left or (outcome == UNBOUNDED and is_fixed):
                return outcome
            if outcome == VIOLATED:
                weight *= _YIELDING
            elif is_weighed:
                _retreat(search, first)
            cost, slack = lqr.expand(ilqr, candidate, target, weight, False)[0], -math.inf
        elif is_weighed and slack < 0 and iteration > 0:
            cost -= (1 - _YIELDING) * weight * lqr.squared_distance(model, first, target)
            weight *= _YIELDING
        if iteration == iterations:
            break
        last_cost, last_slack = cost, slack
        if not (lqr.improve(ilqr, loop.state, candidate, cost, target, weight) or is_weighed):
            break
    if not loop.is_proved or model.carries:  # the next search starts from this one's best effort
        lqr.expand(ilqr, candidate, target, weight, False)
        finish(search)
    return VIOLATED


@inner
def _retreat(search: Search, start: Array) -> None:
    """Aim part of the way from `start` to the fallback."""
    for j in range(search.model.m):
        search.target[j] = start[j] + _RETREAT * (search.fallback[j] - start[j])


@entry_point(Search.kind, PlanLoop.kind, jit.VECTOR_IN)
def plan_to_stay(search: Search, loop: PlanLoop, rest: Array) -> int:
    """Offer the plan of staying at a rest point. It is left in `search`, with its tightening."""
    _find_home(search)
    search.contact.is_near = False
    set_parameters(search.ilqr, loop.parameters)
    stay_on(search, rest)
    finish(search)
    outcome = offer_plan(search, loop, False)
    if outcome != UNBOUNDED:
        note_tightening(search.model, search.plan, search.model.steps + 1, search.finished)
    return outcome
