"""The search for a plan whose first input is as near to the proposal as can be.

Each search shapes a candidate trajectory, and offers it to the verifier, which alone can store it
in the loop. Plain braking comes first, and then iLQR. `_regain_plan` lists the searches for a loop
that has no proof, and `_approach_proposal` those for the proposal.
"""

import math

import numpy as np
from numba import types

from drcbf_gym.solvers import braking, contact, refuge
from drcbf_gym.solvers import ilqr as lqr
from drcbf_gym.solvers.braking import Braking
from drcbf_gym.solvers.contact import NEAR, TOUCHING, Contact
from drcbf_gym.solvers.draft import Draft, Drafts, is_due, note_outcome, start_afresh
from drcbf_gym.solvers.effort import OFFERS, TUBE_STEPS
from drcbf_gym.solvers.ilqr import Ilqr, Trajectory
from drcbf_gym.solvers.tracking import Tracking, come_to_rest, make_plan, note_tightening, regulate
from drcbf_gym.trusted.arrays import Array
from drcbf_gym.trusted.native import jit
from drcbf_gym.trusted.native.dense import assign, copy
from drcbf_gym.trusted.native.jit import entry_point, inner, invoke, take_next
from drcbf_gym.trusted.native.structs import Matrix, Struct, Vector, item
from drcbf_gym.trusted.tube.loop import PlanLoop, PlanLoops
from drcbf_gym.trusted.tube.model import CompiledModel, bound_constraints, nearest_input
from drcbf_gym.trusted.tube.plan import Plan, control, copy_plan
from drcbf_gym.trusted.tube.tube import UNBOUNDED, VERIFIED, VIOLATED
from drcbf_gym.trusted.tube.verifier import Verifier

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
_NO_REFUGE = 1e6  # what that adds to a rest point's squared distance
_LEAST_TRUST_NEAR = 0.01
_LONGER = 6  # steps, beyond a quarter of the plan, by which a cut that fails is put off
_FADING = 0.97  # of the tightening that an earlier tube needed, at each step


class Search(Struct, is_mutable=True):
    """Scratch space for one thread."""

    model: CompiledModel
    ilqr: Ilqr
    tracking: Tracking
    braking: Braking
    has_home: bool  # whether the regulator and the braking gains at the first rest point are found
    verifier: Verifier
    offer: int  # the address of the verifier's `offer`
    contact: Contact
    is_near: bool  # whether the loop at hand has a proof, and may come no closer to something
    rests: Matrix  # states and inputs at rest, for a search that has nothing to start from
    usual_tightening: Matrix  # of a plan that stays at the first of them

    candidate: Trajectory
    finished: Trajectory  # the candidate, as it was when it was last made into a plan
    plan: Plan
    stand_in: PlanLoop  # for a plan that is to be verified, but not followed
    outcome: int  # of the last search

    target: Vector  # the first input that the search aims for
    fallback: Vector  # a first input that had a plan
    rest: Vector
    exposed_rest: Vector  # one that is within reach of what moves
    carry: Vector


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
        lqr.set_parameters(ilqr, loop.parameters)
        nearness = contact.measure(search.contact, loop.state)
        search.outcome, search.is_near = VIOLATED, loop.is_proved and nearness == NEAR
        if is_start:
            start_afresh(model, draft)
            lqr.look_ahead(ilqr, 0)
            if not bound_constraints(model, ilqr.frame, loop.state, loop.state, ilqr.lower_bounds):
                continue
        elif loop.is_proved and nearness == TOUCHING:
            _hold_still(search, loop, draft)
            is_corrected[k] = False
            continue
        else:
            draft.trust *= _TRUST_GROWTH
            nearest_input(model, proposals[k], search.target)
            if _brake(search, loop, draft):
                is_corrected[k], draft.refused[0], draft.is_holding = True, math.nan, search.is_near
                continue
        if not loop.is_proved:
            _regain_plan(search, loop, draft)
        if not is_start:
            is_corrected[k] = _approach_proposal(search, loop, draft, proposals[k])
            copy(search.candidate.reference[model.delay, model.n :], best_efforts[k])
            if is_corrected[k]:
                draft.is_holding = search.is_near
            elif search.is_near:  # the stored plan may creep on
                _hold_still(search, loop, draft)


@inner
def _find_home(search: Search) -> None:
    if not search.has_home:
        ilqr, search.has_home = search.ilqr, True
        lqr.set_parameters(ilqr, search.model.typical_parameters)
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
        draft.level, draft.braking.wait, search.is_near = 0, 0, False
        draft.is_holding = _brake(search, loop, draft)


@inner
def _brake(search: Search, loop: PlanLoop, draft: Draft) -> bool:
    """Offer the target, followed by plain braking. Returns whether a plan was stored."""
    model, candidate, tightening = search.model, search.candidate, search.usual_tightening
    if not is_due(draft.braking):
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
        is_stored = note_outcome(draft.shortcut, _offer(search, loop, False) == VERIFIED)
    if not is_stored:
        braking.make_plan(regulator, candidate, length, length, search.plan)
        is_stored = _offer(search, loop, False) == VERIFIED
    draft.level = level if is_stored else min(level + 2, len(search.braking.lengths))
    if is_stored:
        draft.is_stored, kept = True, draft.trajectory
        assign(kept.tightening, tightening, model.steps + 1, model.n + model.m)
        for k in range(model.steps + 1):
            copy(candidate.reference[min(k, length)], kept.reference[k])
            assign(kept.gains[k], regulator.gain, model.m, model.n)
    return note_outcome(draft.braking, is_stored)


@inner
def _offer(search: Search, loop: PlanLoop, keeps_carry: bool) -> int:
    model, counts = search.model, search.ilqr.counts
    if search.is_near and contact.comes_closer(
        search.contact, search.plan, search.candidate.reference
    ):
        return UNBOUNDED
    counts[TUBE_STEPS] += (search.plan.steps + model.settling_steps) * model.pieces
    counts[OFFERS] += 1
    return invoke(search.offer, (search.verifier, loop, search.plan, keeps_carry))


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
        _resume_draft(search, loop, draft)
        _optimise(search, loop, draft, 0.0, _COLD, True)
    for is_near in (True, False):
        if not loop.is_proved:
            _start_at_rest(search, loop.state, is_near)
            _optimise(search, loop, draft, 0.0, _COLD, True)


@inner
def _approach_proposal(search: Search, loop: PlanLoop, draft: Draft, proposal: Array) -> bool:
    """Try the proposal, then the nearest input, then one more. Returns if a plan was stored."""
    model = search.model
    nearest_input(model, proposal, search.target)
    is_hopeless = lqr.squared_distance(model, search.target, draft.refused) < _NEAR**2
    draft.refused[0] = math.nan
    if not is_hopeless:
        _resume_draft(search, loop, draft)
        if _optimise(search, loop, draft, math.inf, _TRIES, True):
            return True

    # For discrete actions the nearest input is none of them, and only shows which to try.
    is_continuous = model.carries == 0
    _resume_draft(search, loop, draft)
    distance = _limit_target(search, loop, draft.trust) if is_continuous else math.inf
    is_corrected = _optimise(search, loop, draft, _FIRST_WEIGHT, _CORRECTIONS, is_continuous)
    if not is_corrected:
        draft.trust = max(_TRUST_CUT * distance, _LEAST_TRUST)
        # Near something, even the smallest approach is refused, and the trust would never recover.
        if search.is_near and draft.trust < _LEAST_TRUST_NEAR:
            draft.trust = math.inf

    if is_continuous:
        miss = _miss(search, proposal)
        if is_corrected and miss > _FAR:
            copy(search.target, draft.refused)
        if not (is_corrected and 0 < miss < (_FAR if is_hopeless else _NEAR)):
            return is_corrected
    else:
        _aim_at_another_action(search, loop, proposal)
    _copy_trajectory(model, search.finished, search.candidate)
    lqr.adopt_gains(search.ilqr, search.candidate)
    return _optimise(search, loop, draft, math.inf, _TRIES, True) or is_corrected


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
    _resume_draft(search, loop, draft)
    copy_plan(model, loop.plan, loop.age, search.plan)
    if _offer(search, loop, bool(model.carries)) != VERIFIED:
        return False
    _copy_trajectory(model, search.candidate, draft.trajectory)
    return True


@inner
def _optimise(
    search: Search, loop: PlanLoop, draft: Draft, weight: float, iterations: int, may_store: bool
) -> bool:
    """Improve the candidate toward the target, and offer it. Returns whether it was stored."""
    search.outcome = _iterate(search, loop, draft, weight, iterations, may_store)
    is_stored = may_store and search.outcome == VERIFIED
    if is_stored or (may_store and not loop.is_proved):  # a failed plan is still the best effort
        _copy_trajectory(search.model, search.finished, draft.trajectory)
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
            outcome, offers_left = _offer_candidate(search, loop, draft, may_store), offers_left - 1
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
        _finish(search)
    return VIOLATED


@inner
def _retreat(search: Search, start: Array) -> None:
    """Aim part of the way from `start` to the fallback."""
    for j in range(search.model.m):
        search.target[j] = start[j] + _RETREAT * (search.fallback[j] - start[j])


@inner
def _finish(search: Search) -> None:
    _copy_trajectory(search.model, search.candidate, search.finished)
    make_plan(search.tracking, search.finished, search.plan)


@inner
def _offer_candidate(search: Search, loop: PlanLoop, draft: Draft, may_store: bool) -> int:
    """First cut short, if that has lately been enough, and then in full."""
    model, cut = search.model, draft.cut
    _finish(search)
    if not may_store:  # a stand-in takes the plan, so that the verifier's tube can still be seen
        copy(loop.state, search.stand_in.state)
        copy(loop.parameters, search.stand_in.parameters)
        loop = search.stand_in
    outcome, rows = UNBOUNDED, cut
    if cut < model.steps and not model.carries:
        _swap_with_last(model, search.plan, cut)
        search.plan.steps = cut
        outcome = _offer(search, loop, False)
        _swap_with_last(model, search.plan, cut)
        search.plan.steps = model.steps
    if outcome != VERIFIED:
        outcome, rows = _offer(search, loop, False), model.steps + 1
        if outcome == VERIFIED and cut < model.steps:
            cut = min(cut + _LONGER + model.steps // 4, model.steps + _LONGER)
    if outcome == VERIFIED:
        draft.cut = max(cut - 1, model.delay + 1)
    if outcome != UNBOUNDED:
        note_tightening(model, search.plan, rows, search.finished)
        note_tightening(model, search.plan, rows, search.candidate)
    return outcome


@inner
def _swap_with_last(model: CompiledModel, plan: Plan, k: int) -> None:
    reference, gains, last = plan.reference, plan.gains, model.steps
    for i in range(model.n + model.m):
        reference[k, i], reference[last, i] = reference[last, i], reference[k, i]
    for j in range(model.m):
        for i in range(model.size):
            gains[k, j, i], gains[last, j, i] = gains[last, j, i], gains[k, j, i]


@inner
def _copy_trajectory(model: CompiledModel, source: Trajectory, target: Trajectory) -> None:
    rows, both = model.steps + 1, model.n + model.m
    assign(target.reference, source.reference, rows, both)
    assign(target.tightening, source.tightening, rows, both)
    for k in range(rows):
        assign(target.gains[k], source.gains[k], model.m, model.n)


@inner
def _resume_draft(search: Search, loop: PlanLoop, draft: Draft) -> None:
    """The candidate becomes what is left of the draft, and its feedback becomes the policy."""
    model, old, candidate = search.model, draft.trajectory, search.candidate
    age = loop.age if draft.is_stored else 0
    for k in range(model.steps + 1):
        row = min(k + age, model.steps)
        copy(old.reference[row], candidate.reference[k])
        assign(candidate.gains[k], old.gains[row], model.m, model.n)
        for i in range(model.n + model.m):
            faded = old.tightening[k, i] * _FADING**age
            candidate.tightening[k, i] = max(search.usual_tightening[k, i], faded)
    lqr.adopt_gains(search.ilqr, candidate)


@inner
def _stay_at(search: Search, rest: Array) -> None:
    model, candidate = search.model, search.candidate
    assign(candidate.tightening, search.usual_tightening, model.steps + 1, model.n + model.m)
    for k in range(model.steps + 1):
        copy(rest, candidate.reference[k])
    lqr.expand(search.ilqr, candidate, search.target, 0.0, False)


@inner
def _start_at_rest(search: Search, x: Array, is_near: bool) -> None:
    """The candidate becomes a regulator, about a rest point next to x or the nearest known one."""
    model, ilqr, rest = search.model, search.ilqr, search.rest
    nearest, least, room = search.rests[0], math.inf, search.usual_tightening[model.steps]
    for known in search.rests:
        distance = 0.0 if refuge.is_refuge(ilqr, known, room) else _NO_REFUGE
        for i in range(model.n):
            distance += ((known[i] - x[i]) / model.scale[i]) ** 2
        if distance < least:
            nearest, least = known, distance
    copy(nearest, rest)
    copy(x[: model.n], rest)
    is_near = is_near and come_to_rest(search.tracking, rest)
    if is_near and not refuge.is_refuge(ilqr, rest, room):
        copy(rest, search.exposed_rest)
        copy(nearest, rest)
        refuge.approach(ilqr, rest, search.exposed_rest, room)
        is_near = come_to_rest(search.tracking, rest)
    _stay_at(search, rest if is_near else nearest)
    lqr.backward_pass(search.ilqr, search.candidate, search.target, 0.0)


@entry_point(Search.kind, PlanLoop.kind, jit.VECTOR_IN)
def plan_to_stay(search: Search, loop: PlanLoop, rest: Array) -> int:
    """Offer the plan of staying at a rest point. It is left in `search`, with its tightening."""
    _find_home(search)
    search.is_near = False
    lqr.set_parameters(search.ilqr, loop.parameters)
    _stay_at(search, rest)
    _finish(search)
    outcome = _offer(search, loop, False)
    if outcome != UNBOUNDED:
        note_tightening(search.model, search.plan, search.model.steps + 1, search.finished)
    return outcome


@entry_point(Tracking.kind, jit.VECTOR_OUT)
def find_rest(tracking: Tracking, z: Array) -> bool:
    return come_to_rest(tracking, z)
