"""One thread's search, and how it offers its candidate to the verifier."""

from drcbf_gym.solvers import contact
from drcbf_gym.solvers.braking import Braking
from drcbf_gym.solvers.contact import Contact
from drcbf_gym.solvers.draft import Draft
from drcbf_gym.solvers.effort import OFFERS, TUBE_STEPS
from drcbf_gym.solvers.stages import Ilqr, Trajectory
from drcbf_gym.solvers.tracking import Tracking, make_plan, note_tightening
from drcbf_gym.trusted.native.dense import assign, copy
from drcbf_gym.trusted.native.jit import inner, invoke
from drcbf_gym.trusted.native.structs import Matrix, Struct, Vector
from drcbf_gym.trusted.tube.loop import PlanLoop
from drcbf_gym.trusted.tube.model import CompiledModel
from drcbf_gym.trusted.tube.plan import Plan
from drcbf_gym.trusted.tube.tube import UNBOUNDED, VERIFIED
from drcbf_gym.trusted.tube.verifier import Verifier

_LONGER = 6  # steps, beyond a quarter of the plan, by which a cut that fails is put off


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
    rests: Matrix  # states and inputs at rest or in orbit, for a search with no other start
    usual_tightening: Matrix  # of a plan that stays at the first of them

    candidate: Trajectory
    finished: Trajectory  # the candidate, as it was when it was last made into a plan
    plan: Plan
    stand_in: PlanLoop  # for a plan that is to be verified, but not followed
    outcome: int  # of the last search

    proposal: Vector  # within the input limits, and the constraints that read the input
    target: Vector  # the first input that the search aims for
    fallback: Vector  # a first input that had a plan
    rest: Vector
    exposed_rest: Vector  # one that is within reach of what moves
    offset: Vector  # of a state from a rest point
    carry: Vector


@inner
def offer_plan(search: Search, loop: PlanLoop, keeps_carry: bool) -> int:
    model, counts = search.model, search.ilqr.counts
    if contact.comes_closer(search.contact, search.plan, search.candidate.reference):
        return UNBOUNDED
    steps = search.plan.steps + model.settling_steps + 2 * (model.period - 1)
    counts[TUBE_STEPS] += steps * model.pieces
    counts[OFFERS] += 1
    return invoke(search.offer, (search.verifier, loop, search.plan, keeps_carry))


@inner
def finish(search: Search) -> None:
    copy_trajectory(search.model, search.candidate, search.finished)
    make_plan(search.tracking, search.finished, search.plan)


@inner
def offer_candidate(search: Search, loop: PlanLoop, draft: Draft, may_store: bool) -> int:
    """First cut short, if that has lately been enough, and then in full."""
    model, cut = search.model, draft.cut
    finish(search)
    if not may_store:  # a stand-in takes the plan, so that the verifier's tube can still be seen
        copy(loop.state, search.stand_in.state)
        copy(loop.parameters, search.stand_in.parameters)
        loop = search.stand_in
    outcome, rows = UNBOUNDED, cut
    if cut < model.steps and not model.carries and model.period == 1:
        _swap_with_last(model, search.plan, cut)
        search.plan.steps = cut
        outcome = offer_plan(search, loop, False)
        _swap_with_last(model, search.plan, cut)
        search.plan.steps = model.steps
    if outcome != VERIFIED:
        outcome, rows = offer_plan(search, loop, False), model.steps + 1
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
def copy_trajectory(model: CompiledModel, source: Trajectory, target: Trajectory) -> None:
    rows, both = model.steps + 1, model.n + model.m
    assign(target.reference, source.reference, rows, both)
    assign(target.tightening, source.tightening, rows, both)
    for k in range(rows):
        assign(target.gains[k], source.gains[k], model.m, model.n)
