"""Proving that a filter has an action at every state of its safe set."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from drcbf_gym.errors import DesignError, warn
from drcbf_gym.kernel import projection
from drcbf_gym.kernel.arrays import Array
from drcbf_gym.kernel.jit import working_time
from drcbf_gym.safety.backup.filter import BackupFilter
from drcbf_gym.safety.checks import positive
from drcbf_gym.safety.domain import describe, domain_of, finite_domain
from drcbf_gym.safety.estimate import FAR
from drcbf_gym.safety.filter import SafetyFilter
from drcbf_gym.safety.interface import Filter
from drcbf_gym.safety.parameters import call_at
from drcbf_gym.safety.proof.cells import Cells, local_constraints, padded
from drcbf_gym.safety.proof.escapes import EscapeSearch
from drcbf_gym.safety.proof.search import Search, samples
from drcbf_gym.safety.proof.starts import Starts
from drcbf_gym.safety.sets import Bounds
from drcbf_gym.safety.snapshot import changed
from drcbf_gym.safety.system import Equations

_SAMPLES = 2**14
_TOO_FINE = "More time would not help: what is left is too small to split."
LEFT_OUT = "the start"  # how the reason begins if the safe set leaves one out
# Whether other gains help, and which, takes a search to tell.
ASK_TUNE = "`tune` searches for gains that can be proved, or else for what must change."


@dataclass(frozen=True, eq=False)
class Certificate:
    """The verdict on a filter. It is true only if the verdict is "proved".

    Attributes:
        verdict: "proved" means that every step which starts in both the safe set and the domain is
            guaranteed. "refuted" comes with a counterexample. "unknown" proves nothing either way.
        reason: The verdict in a sentence, with what to try next.
        assumptions: What a proof rests on.
        counterexample: A state of the safe set at which the filter gives no guarantee, or from
            which its escape manoeuvre fails.
        conflict: The names of barriers that cannot all be kept there. None of them is spare.
            For an escape, the clearance or barrier that the manoeuvre breaks.
        undecided: The share of the domain's volume that the search did not settle.
        boxes: How many boxes were examined.
        seconds: How long the search took, compilation aside.
        machine_checked: Whether the verdict is "proved" by this program alone. It is false where
            the verdict rests on an escape's written proof, which nothing here has read.
        starts: If `starts` were given and the safe set holds them, whether that was "proved" or
            only "sampled". Otherwise None.
        is_feasible: Whether the QP was proved to have a solution at every state of the safe set and
            the domain. For a filter with no `dt`, that is all that can be proved.
    """

    verdict: Literal["proved", "refuted", "unknown"]
    reason: str
    assumptions: tuple[str, ...]
    counterexample: Array | None = None
    conflict: tuple[str, ...] = ()
    undecided: float = 0.0
    boxes: int = 0
    seconds: float = field(default=0.0, repr=False)
    machine_checked: bool = False
    starts: Literal["proved", "sampled"] | None = None
    is_feasible: bool = False

    def __bool__(self) -> bool:
        return self.verdict == "proved"

    def __str__(self) -> str:
        kind = "machine-checked" if self.machine_checked else "in writing, not machine-checked"
        lines = [f"{self.verdict}: {f'{kind}; ' if self else ''}{self.reason}"]
        lines += [f"The safe set holds the starts ({self.starts})."] if self.starts else []
        return "\n".join(
            [*lines, "Assumptions:"] + [f"  - {assumption}" for assumption in self.assumptions]
        )


def certify(
    safety: Filter,
    time_limit: float = 60,
    *,
    progress: Callable[[float], None] | None = None,
    starts: Bounds | ArrayLike | None = None,
) -> Certificate:
    """Prove that one input within limits meets the QP's constraints wherever the state is safe.

    The proof covers `system.domain`, by interval branch and bound. Samples may refute a filter,
    but they never prove one. A filter with an escape rests on the escape's claim instead, which is
    searched for a counterexample. It is proved only by the escape's own `proof`, which is then
    listed as an assumption, and `machine_checked` is false. A backup plan is verified at each
    step, so only its terminal set is checked here. A `Filter` of your own is only sampled.

    Args:
        safety: The filter.
        time_limit: Seconds of search, compilation aside, after which the verdict is "unknown".
        progress: Called now and then with the share of the domain that is settled.
        starts: A box of states, or a list of them, that the safe set must hold, apart from those
            that break a constraint. One that it leaves out refutes the filter.

    Raises:
        ValueError: The domain is missing or unbounded, or holds no safe state.
    """
    if not isinstance(safety, Filter):
        raise TypeError(f"certify takes a SafetyFilter, not {safety!r}.")
    time_limit = time_limit if time_limit == 0 else positive(time_limit, "time_limit")
    if fault := changed(safety):
        warn(f"The verdict is on the snapshot alone: {fault}.")
    if starts is None:
        return _certify(safety, time_limit, progress)
    began = working_time()
    found = Starts(safety, starts).check(safety, time_limit / 4)
    if isinstance(found, str):
        time_left = max(time_limit - (working_time() - began), 0)
        return replace(_certify(safety, time_left, progress), starts=found)
    names = tuple(call_at(safety.broken_at, found))
    reason = (
        f"{LEFT_OUT} {describe(safety.system, found)} is outside the safe set of "
        f"{' and '.join(map(repr, names))}."
    )
    return Certificate("refuted", reason, assumptions(safety), found, names, undecided=1.0)


def _certify(
    safety: Filter, time_limit: float, progress: Callable[[float], None] | None
) -> Certificate:
    if isinstance(safety, BackupFilter):
        return _certify_backup(safety)
    if not isinstance(safety, SafetyFilter):
        return _certify_by_samples(safety)
    if safety.qp.doubt:
        return Certificate("unknown", f"{safety.caveat}.", assumptions(safety), undecided=1.0)
    if safety.escape is not None:
        return _certify_escape(safety, time_limit, progress)
    return certify_within(safety, finite_domain(safety), time_limit, progress)


def certify_within(
    safety: SafetyFilter, box: Bounds, time_limit: float, progress: Callable[[float], None] | None
) -> Certificate:
    """Whether the QP is feasible at every safe state of a box, such as the domain."""
    search = Search(safety, box)
    search.run(time_limit, progress)
    certificate = partial(
        Certificate, assumptions=assumptions(safety), boxes=search.boxes, seconds=search.seconds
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
    ) + ("Allow more time, or narrow the domain." if search.seconds >= time_limit else _TOO_FINE)
    return certificate("unknown", reason, undecided=search.undecided)


def _certify_escape(
    safety: SafetyFilter, time_limit: float, progress: Callable[[float], None] | None
) -> Certificate:
    assert safety.escape is not None
    search = EscapeSearch(safety, finite_domain(safety))
    search.run(time_limit, progress)
    certificate = partial(
        Certificate, assumptions=assumptions(safety), boxes=search.boxes, seconds=search.seconds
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
    elif safety.escape.proof is None:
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


def _certify_backup(safety: BackupFilter) -> Certificate:
    """Each plan is proved when it is stored, so there is no domain to search."""
    certificate = partial(Certificate, assumptions=assumptions(safety))
    if safety.caveat:
        return certificate("unknown", f"{safety.caveat}.", undecided=1.0)
    rest = describe(safety.system, np.array(safety.tuning.rests[0]))
    if not safety.at_rest[1]:
        return certificate("unknown", f"no tube was shown to settle at {rest}.", undecided=1.0)
    steps = "every step" if safety.horizon is None else f"each of {safety.horizon:,} steps"
    reason = (
        f"from a start that its reset accepts, a shield guarantees {steps}. It verifies each "
        f"plan, with its terminal set, before it relies on it, as was done here for {rest}."
    )
    return certificate("proved", reason, machine_checked=True)


def _certify_by_samples(safety: Filter) -> Certificate:
    """For a filter of the user's own, whose workings are code."""
    states = samples(finite_domain(safety), _SAMPLES, np.random.default_rng(0))
    states = states[call_at(safety.contains, states)]
    certificate = partial(Certificate, assumptions=assumptions(safety), undecided=1.0)
    guaranteed = call_at(
        safety, states, np.zeros((len(states), safety.system.input_size))
    ).guaranteed
    for x in states[~guaranteed][:1]:
        reason = f"at {describe(safety.system, x)}, in its safe set, the filter guarantees nothing."
        return certificate("refuted", reason, counterexample=x)
    reason = (
        f"the filter guarantees a step from {len(states):,} safe states, but samples prove nothing."
    )
    return certificate("unknown", reason)


def assumptions(safety: Filter) -> tuple[str, ...]:
    system = safety.system
    escape = safety.escape if isinstance(safety, SafetyFilter) else None
    sees = f"state with an error within {safety.noise}" if safety.noise else "exact state"
    listed = [f"The plant follows the model, and the filter sees its {sees}."]
    listed += [
        f"{k} is as given, within {v}. A change counts as a new start."
        for k, v in system.parameters.items()
    ]
    listed += [f"{k} is constant in an episode, within {v}." for k, v in system.uncertain.items()]
    listed.append("The model and the constraints are as they were when the filter was built.")
    if Equations(system).is_disturbed:
        bound = "is bounded" if system.disturbances is None else f"is within {system.disturbances}"
        listed.append(f"The disturbance {bound} at all times.")
    if safety.dt is None:
        listed.append("The constraints are met at every instant, which no program can do.")
    else:
        held = "exactly" if isinstance(safety, BackupFilter) or safety.delay else "at most"
        when = f"after {safety.delay} steps" if safety.delay else "at once"
        listed.append(f"Each action is applied {when}, and held for {held} {safety.dt:g} s.")
    limits = "without limit" if system.inputs is None else f"within {system.inputs}"
    listed.append(f"The actuators deliver any input {limits}.")
    if system.step:
        listed.append("The model is given by its step, so nothing is claimed between samples.")
    if isinstance(safety, BackupFilter):
        return (*listed, "The filter runs in a Shield or a wrapper, which keeps its plan.")
    if safety.qp and not safety.qp.is_exact:
        listed.append("The filter runs in a Shield or a wrapper, from a start that it contains.")
    if safety.delay and safety.qp and not (system.domain and system.domain.is_finite):
        listed.append(f"A state with no limit stays within ±{FAR / 2:g}, where it is predicted.")
    if escape is None:
        is_own = not (system.layout or safety.noise or safety.delay)
        domain = f"stays within the domain {domain_of(safety) if is_own else system.domain}"
        return (*listed, f"The state starts in the safe set, and {domain}.")
    listed.append("The state starts in the escape's safe set.")
    listed += [
        f"At all times, {text}. A step checks this at its start, and a shield at its end."
        for text in escape.assumptions
    ]
    if escape.proof is not None:
        listed.append(
            "The escape manoeuvre never leaves its safe set. That is proved in writing, not by "
            f"this program: see {escape.proof}."
        )
    return tuple(listed)


def _conflict(safety: SafetyFilter, x: Array) -> tuple[str, ...]:
    """Leave out each barrier in turn, for good if the rest still conflict."""
    qp, inputs, spare = safety.qp, safety.system.input_size, np.finfo(float).max / 4

    def conflicts(left_out: list[int]) -> bool:
        values = qp.values(padded(x[None]))[:1]
        values[0, np.array(left_out) * (1 + 2 * inputs)] = spare
        if (
            projection.solve_constraints(qp.constants, values, inputs)[1][0]
            != projection.INFEASIBLE
        ):
            return False
        if qp.tight is None:
            return True
        cells = Cells(qp.limits, partial(local_constraints, qp.tight))
        every = np.arange(len(cells.all))
        values = cells.values(np.tile(x, (len(every), 1)), every)
        values[:, np.isin(np.arange(values.shape[1]) // 2, left_out), 0] = spare
        return bool(cells.violation(values, every).all())

    left_out: list[int] = []
    for i in range(len(safety.barriers)):
        left_out += [i] if conflicts([*left_out, i]) else []
    return tuple(str(each.name) for i, each in enumerate(safety.barriers) if i not in left_out)
