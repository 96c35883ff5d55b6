"""Proving that a filter has an action at every state of its safe set."""

import warnings
from collections.abc import Callable
from functools import partial

import numpy as np

from drcbf_gym.kernel import projection
from drcbf_gym.kernel.arrays import Array
from drcbf_gym.safety.checks import positive
from drcbf_gym.safety.errors import SafetyWarning
from drcbf_gym.safety.filter import SafetyFilter
from drcbf_gym.safety.proof.certificate import Certificate
from drcbf_gym.safety.proof.escapes import EscapeSearch
from drcbf_gym.safety.proof.search import Search
from drcbf_gym.safety.sets import Bounds
from drcbf_gym.safety.snapshot import changed
from drcbf_gym.safety.system import System


def certify(
    safety: SafetyFilter,
    time_limit: float = 60,
    *,
    progress: Callable[[float], None] | None = None,
) -> Certificate:
    """Prove that one input within limits meets all the rows, wherever the state is safe.

    The proof covers `system.domain`, by interval branch and bound. Samples may refute a filter,
    but they never prove one. A filter with an escape rests on the escape's claim instead, which is
    searched for a counterexample. It is proved only by the escape's own `proof`, which is then
    listed as an assumption, and `machine_checked` is false.

    Args:
        safety: The filter.
        time_limit: Seconds of search, compilation aside, after which the verdict is "unknown".
        progress: Called now and then with the share of the domain that is settled.

    Raises:
        ValueError: The domain is missing or unbounded, or holds no safe state.
    """
    if not isinstance(safety, SafetyFilter):
        raise TypeError(f"certify takes a SafetyFilter, not {safety!r}.")
    time_limit = time_limit if time_limit == 0 else positive(time_limit, "time_limit")
    if fault := changed(safety):
        warnings.warn(f"The verdict is on the snapshot alone: {fault}.", SafetyWarning, 2)
    if safety._doubt:
        return Certificate("unknown", why_unsound(safety), assumptions(safety), undecided=1.0)
    if safety.escape is not None:
        return _certify_escape(safety, time_limit, progress)
    search = Search(safety, finite_domain(safety.system))
    search.run(time_limit, progress)
    certificate = partial(
        Certificate, assumptions=assumptions(safety), boxes=search.boxes, seconds=search.seconds
    )
    if (x := search.counterexample) is not None:
        names = _conflict(safety, x)
        reason = (
            f"at {describe(safety.system, x)}, no input within limits is shown to keep "
            f"{' and '.join(map(repr, names))}. "
            + (safety._singular_at(x) or "Lower the gains, or let tune choose them.")
        )
        return certificate(
            "refuted", reason, counterexample=x, conflict=names, undecided=search.undecided
        )
    if search.is_finished and not search.has_safe_state:
        raise ValueError(
            "The safe set is empty within the domain, so there is nothing to prove. Check the sign "
            "of each b (safe means b(x) ≥ 0) and the domain, or raise the gains."
        )
    if not safety._is_sound:
        return certificate("unknown", why_unsound(safety), undecided=1.0)
    if search.is_finished:
        reason = "every step from the safe set and the domain is guaranteed."
        return certificate("proved", reason, machine_checked=True)
    reason = (
        f"{search.undecided:.3g} of the domain is undecided after {search.seconds:.3g} s. Allow "
        "more time, narrow the domain, or leave more slack with lower gains."
    )
    return certificate("unknown", reason, undecided=search.undecided)


def _certify_escape(
    safety: SafetyFilter, time_limit: float, progress: Callable[[float], None] | None
) -> Certificate:
    assert safety.escape is not None
    search = EscapeSearch(safety, finite_domain(safety.system))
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
    if not safety._is_sound:
        reason = why_unsound(safety)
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


def finite_domain(system: System) -> Bounds:
    if system.domain is None or not system.domain.is_finite:
        raise ValueError(
            "A proof needs a finite box of states to cover. Give the System "
            "domain=Bounds(low, high), holding every state that it can reach."
        )
    return system.domain


def describe(system: System, x: Array) -> str:
    return ", ".join(f"{name} = {value:.6g}" for name, value in zip(system.states, x, strict=True))


def why_unsound(safety: SafetyFilter) -> str:
    if safety._doubt:
        return f"{safety._doubt}."
    held = safety.dt is not None
    names = [repr(each.name) for each in safety.barriers if not each._rejects_disturbance(held)]
    return (
        f"the rows of {' and '.join(names)} do not cover the disturbance, so meeting them "
        "guarantees nothing. Use a KDRCBF."
    )


def assumptions(safety: SafetyFilter) -> tuple[str, ...]:
    system = safety.system
    listed = ["The plant follows the model, and the filter sees its exact state."]
    listed.append("The model and the constraints are as they were when the filter was built.")
    if safety._rows.equations.is_disturbed:
        bound = "is bounded" if system.disturbances is None else f"is within {system.disturbances}"
        listed.append(f"The disturbance {bound} at all times.")
    if safety.dt is None:
        listed.append("The filter runs in continuous time. Holding its action voids the proof.")
    else:
        listed.append(f"Each action is applied at once, and held for at most {safety.dt:g} s.")
    limits = "without limit" if system.inputs is None else f"within {system.inputs}"
    listed.append(f"The actuators deliver any input {limits}.")
    if safety.escape is None:
        domain = f"stays within the domain {system.domain}"
        return (*listed, f"The state starts in the safe set, and {domain}.")
    listed.append("The state starts in the escape's safe set.")
    listed += [
        f"At all times, {text}. Each step checks this." for text in safety.escape.assumptions
    ]
    if safety.escape.proof is not None:
        listed.append(
            "The escape manoeuvre never leaves its safe set. That is proved in writing, not by "
            f"this program: see {safety.escape.proof}."
        )
    return tuple(listed)


def _conflict(safety: SafetyFilter, x: Array) -> tuple[str, ...]:
    """Leave out each barrier in turn, for good if the rest still conflict."""
    values, inputs = safety._row_values(x[None]), safety.system.input_size
    needed = []
    for i, barrier in enumerate(safety.barriers):
        without = values.copy()
        own_rows = np.flatnonzero(np.equal(safety._rows.owners, i))
        without[0, own_rows * (1 + 2 * inputs)] = np.finfo(float).max / 4
        if projection.solve_rows(safety._constants, without, inputs)[1][0] == projection.INFEASIBLE:
            values = without
        else:
            needed.append(str(barrier.name))
    return tuple(needed)
