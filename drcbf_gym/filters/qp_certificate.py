"""A QP filter's certificate: that it has an action at every state of its safe set."""

from functools import partial

import numpy as np

from drcbf_gym.filters.cells import Cells, local_constraints
from drcbf_gym.filters.escape_search import EscapeSearch
from drcbf_gym.filters.proof_search import Search
from drcbf_gym.trusted.arrays import Array
from drcbf_gym.trusted.barrier.check import solve_and_check
from drcbf_gym.trusted.barrier.escape import Escape
from drcbf_gym.trusted.barrier.filter import BarrierFilter
from drcbf_gym.trusted.errors import DesignError
from drcbf_gym.trusted.model.domain import describe
from drcbf_gym.trusted.model.sets import Bounds
from drcbf_gym.trusted.native.program import padded
from drcbf_gym.trusted.shield.certificate import Certificate
from drcbf_gym.trusted.shield.filter import Progress
from drcbf_gym.trusted.shield.session import INFEASIBLE

SAMPLES = 4096
_TOO_FINE = "More time would not help: what is left is too small to split."
# Whether other gains help, and which, takes a search to tell.
ASK_TUNE = "`tune` searches for gains that can be proved, or else for what must change."


def within(
    safety: BarrierFilter, box: Bounds, time_limit: float, progress: Progress
) -> Certificate:
    """Whether the QP is feasible at every safe state of a box, such as the domain."""
    search = Search(safety, box)
    search.run(time_limit, progress)
    certificate = partial(
        Certificate,
        assumptions=safety.proof_assumptions(),
        boxes=search.boxes,
        seconds=search.seconds,
    )
    if (x := search.counterexample) is not None:
        names = _conflict(safety, x)
        where = ("" if safety.qp.is_exact else "the estimate ") + describe(safety.system, x)
        reason = (
            f"at {where}, no input within limits is shown to keep "
            f"{' and '.join(map(repr, names))}. " + (safety.qp.singular_at(x) or ASK_TUNE)
        )
        return certificate(
            "refuted", reason, counterexample=x, conflict=names, undecided=search.undecided
        )
    if search.is_finished and not search.has_safe_state:
        raise DesignError(
            "The safe set is empty within the domain, so there is nothing to prove. Check the sign "
            "of each b (safe means b(x) ≥ 0), the domain and the gains."
        )
    if safety.qp.unsoundness:
        return certificate("unknown", f"{safety.caveat}.", undecided=1.0)
    if search.is_finished and safety.dt is None:
        reason = f"the QP is feasible throughout, yet no step is guaranteed: {safety.caveat}."
        return certificate("unknown", reason, is_feasible=True)
    if search.is_finished:
        reason = "every step from the safe set and the domain is guaranteed."
        return certificate("proved", reason, machine_checked=True, is_feasible=True)
    reason = (
        f"{search.undecided:.3g} of the domain is undecided after {search.seconds:.3g} s, and no "
        "counterexample was found. "
    ) + ("Allow more time, or narrow the domain." if search.is_cut_short else _TOO_FINE)
    return certificate("unknown", reason, undecided=search.undecided)


def by_standing_still(safety: BarrierFilter) -> Certificate | None:
    """For a velocity-commanded plant. With None, a search must find out why there is no proof."""
    if safety.caveat or not len(safe_samples(safety)):
        return None
    reason = (
        "every step from the safe set is guaranteed, since the plant stands still where the QP has "
        "no answer."
    )
    assumptions = safety.proof_assumptions()
    return Certificate("proved", reason, assumptions, machine_checked=True, is_feasible=True)


def safe_samples(safety: BarrierFilter) -> Array:
    """Those of `SAMPLES` random states of the domain that are in the safe set."""
    box = safety.proof_domain.finite_box()
    states = np.random.default_rng(0).uniform(box.low, box.high, (SAMPLES, len(box)))
    return states[safety.qp.holds(states).all(axis=1)]


def of_escape(
    safety: BarrierFilter, escape: Escape, time_limit: float, progress: Progress
) -> Certificate:
    search = EscapeSearch(safety, safety.proof_domain.finite_box())
    search.run(time_limit, progress)
    certificate = partial(
        Certificate,
        assumptions=safety.proof_assumptions(),
        boxes=search.boxes,
        seconds=search.seconds,
    )
    if (x := search.counterexample) is not None:
        failure = "is not within the input limits. Clip it, and widen the clearances to match"
        if search.broken:
            failure = f"takes {search.broken!r} below 0 within a step. Make the clearances stricter"
        reason = f"at {describe(safety.system, x)}, the escape manoeuvre {failure}."
        conflict = (search.broken,) if search.broken else ()
        return certificate("refuted", reason, counterexample=x, conflict=conflict, undecided=1.0)
    searched = (
        f"{search.steps:,} simulated steps of the manoeuvre, and branch and bound over "
        f"{search.boxes:,} boxes, gave no counterexample"
    )
    if safety.caveat:
        reason = f"{safety.caveat}."
    elif not search.is_finished:
        reason = f"time ran out while the escape was searched: {searched}. Allow more time."
    elif escape.proof is None:
        reason = (
            f"{searched}, but samples prove nothing. Prove the escape's claim by hand, and say "
            "where with Escape(proof=...)."
        )
    else:
        reason = (
            "every step from the escape's safe set is guaranteed, given the written proof that is "
            f"assumed below. As a check, {searched}."
        )
        return certificate("proved", reason)
    return certificate("unknown", reason, undecided=1.0)


def _conflict(safety: BarrierFilter, x: Array) -> tuple[str, ...]:
    """Leave out each barrier in turn, for good if the rest still conflict."""
    qp, inputs, spare = safety.qp, safety.system.input_size, np.finfo(float).max / 4

    def conflicts(left_out: list[int]) -> bool:
        values = qp.values(padded(x[None]))[:1]
        values[0, np.array(left_out) * (1 + 2 * inputs)] = spare
        if solve_and_check(safety.solvers.nearest, qp.constants, values)[1][0] != INFEASIBLE:
            return False
        if safety.tight_qp is None:
            return True
        cells = Cells(qp.limits, partial(local_constraints, safety.tight_qp))
        every = np.arange(len(cells.all))
        values = cells.values(np.tile(x, (len(every), 1)), every)
        values[:, np.isin(np.arange(values.shape[1]) // 2, left_out), 0] = spare
        return bool(cells.violation(values, every).all())

    left_out: list[int] = []
    for i in range(len(qp.chains)):
        left_out += [i] if conflicts([*left_out, i]) else []
    return tuple(
        name for i, (name, _) in enumerate(safety.constraint_functions) if i not in left_out
    )
