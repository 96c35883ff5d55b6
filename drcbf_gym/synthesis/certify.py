"""Proving that a filter has an action at every state of its safe set."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from drcbf_gym.filters.proof_search import samples
from drcbf_gym.synthesis.starts import Starts
from drcbf_gym.trusted.checks import positive
from drcbf_gym.trusted.errors import warn
from drcbf_gym.trusted.model.domain import describe
from drcbf_gym.trusted.model.parameters import call_at
from drcbf_gym.trusted.model.sets import Bounds
from drcbf_gym.trusted.native.work import work_done
from drcbf_gym.trusted.shield.certificate import Certificate
from drcbf_gym.trusted.shield.filter import Filter
from drcbf_gym.trusted.shield.snapshot import changed

_SAMPLES = 2**14
LEFT_OUT = "the start"  # how the reason begins if the safe set leaves one out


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
        time_limit: Seconds of work, as `design` counts them, after which the verdict is "unknown".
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
    began = work_done()
    found = Starts(safety, starts).check(safety, time_limit / 4)
    if isinstance(found, str):
        time_left = max(time_limit - (work_done() - began), 0)
        return replace(_certify(safety, time_left, progress), starts=found)
    names = tuple(call_at(safety.broken_at, found))
    reason = (
        f"{LEFT_OUT} {describe(safety.system, found)} is outside the safe set of "
        f"{' and '.join(map(repr, names))}."
    )
    return Certificate("refuted", reason, safety.proof_assumptions(), found, names, undecided=1.0)


def _certify(
    safety: Filter, time_limit: float, progress: Callable[[float], None] | None
) -> Certificate:
    own = safety.certificate(time_limit, progress)
    return _certify_by_samples(safety) if own is None else own


def _certify_by_samples(safety: Filter) -> Certificate:
    """For a filter of the user's own, whose workings are code."""
    states = samples(safety.proof_domain.finite_box(), _SAMPLES, np.random.default_rng(0))
    states = states[call_at(safety.contains, states)]
    certificate = partial(Certificate, assumptions=safety.proof_assumptions(), undecided=1.0)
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
