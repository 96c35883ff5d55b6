"""From a plant's equations and its constraints to a filter that is proved."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from drcbf_gym.filters.qp_filter import SafetyFilter
from drcbf_gym.synthesis.backup_tuning import Tuner
from drcbf_gym.synthesis.design_cache import remembered
from drcbf_gym.synthesis.gain_search import GainSearch, Problem
from drcbf_gym.synthesis.progress import Report
from drcbf_gym.synthesis.starts import Starts
from drcbf_gym.synthesis.velocity import velocity_filter
from drcbf_gym.trusted.arrays import Array
from drcbf_gym.trusted.barrier.barriers import KDRCBF
from drcbf_gym.trusted.checks import positive, vectors, whole
from drcbf_gym.trusted.errors import DesignError
from drcbf_gym.trusted.expressions.tracing import Traced
from drcbf_gym.trusted.model.domain import describe
from drcbf_gym.trusted.model.estimate import checked_delay, checked_noise
from drcbf_gym.trusted.model.limits import check_size
from drcbf_gym.trusted.model.sets import Bounds
from drcbf_gym.trusted.model.system import StateFunction, System, traced_constraint, unkept
from drcbf_gym.trusted.native.work import work_done
from drcbf_gym.trusted.shield.filter import Filter
from drcbf_gym.trusted.tube.model import checked_actions

_ABOUT_AS_MANY = 0.95  # of the states that a backup plan keeps
_BACKUP_SHARE, _BARRIER_SHARE = 0.6, 0.5  # of the time left

Constraints = Mapping[str, StateFunction] | Sequence[StateFunction] | StateFunction


def design(
    system: System,
    constraints: Constraints,
    dt: float,
    *,
    starts: Bounds | ArrayLike | None = None,
    noise: Bounds | None = None,
    delay: int = 0,
    actions: ArrayLike | None = None,
    horizon: int = 100_000,
    time_limit: float = 60,
    progress: Callable[[float], None] | None = None,
) -> Filter:
    """Return a filter that keeps the constraints, and that `certify` proves.

    It uses DRCBFs where they keep about as many states, and can be proved wherever a policy can
    take the plant, beyond the domain too. Otherwise it uses a backup plan.
    Printing the filter says which, and what share of the domain it keeps.

    Args:
        system: The plant, with finite `inputs` and a finite `domain`. For a backup plan the domain
            only says which states matter: what must hold is a constraint.
        constraints: Functions b, safe where b(x) ≥ 0, in a list or by name. The system's
            `valid_where` are added to them.
        dt: The time for which each action is held, in seconds.
        starts: A box of states, or a list of them, from which a run must be guaranteed, apart from
            those that break a constraint. `certify` says whether that is proved or only sampled.
        noise: Bounds on the measured state less the true one. The guarantee is for the true one.
        delay: The whole steps before an action takes effect. The plant does the delaying. Until
            the first arrives, it gets the input nearest to zero.
        actions: For a `Discrete` space: row i is the input that action i applies.
        horizon: The steps of an episode that the proof must cover, where it cannot cover all time.
        time_limit: The budget of the whole call, in seconds of work on a typical core, compilation
            aside. Work is counted and not timed, so a slow or busy machine takes longer, and finds
            the same filter.
        progress: Called now and then with the share of `time_limit` that is spent. Without it, a
            line on the terminal shows the same.

    Raises:
        DesignError: No filter could be proved. The message names what stands in the way.
    """
    if not isinstance(system, System):
        raise TypeError(f"system must be a System, not {system!r}.")
    dt, horizon = positive(dt, "dt"), whole(horizon, "horizon", 1)
    named = _named(constraints, system)
    noise, delay = checked_noise(noise, len(system.states)), checked_delay(delay)
    table = None if actions is None else checked_actions(actions, system)
    is_plain = not (noise or delay or system.has_inexact_parameters) and table is None
    if is_plain and (safety := velocity_filter(system, named, dt, starts)):
        return safety
    report = Report("design", time_limit, progress)
    barriers = [KDRCBF(b, name=name) for name, b in named.items()]
    problem = Problem(system, barriers, dt, True, starts, noise, delay, horizon)
    wanted = (
        starts
        if isinstance(starts, Bounds | None)
        else vectors(starts, len(system.states), "list of starts")
    )
    options = dt, wanted, noise, delay, table, horizon, report.deadline
    return remembered(partial(_search, problem, named, table, report), system, named, *options)


def _search(
    problem: Problem, constraints: dict[str, Traced], actions: Array | None, report: Report
) -> Filter:
    system, dt, starts, horizon = problem.system, problem.dt, problem.starts, problem.horizon
    assert dt and horizon
    with report:
        tuner = Tuner(
            system, constraints, dt, actions, horizon, report, problem.noise, problem.delay
        )
        wanted = None if starts is None else Starts(tuner.draft, starts)
        backup, obstacle = None, ""
        try:
            sampled = np.empty((0, len(system.states))) if wanted is None else wanted.states
            backup = tuner.run(_after(report, _BACKUP_SHARE), sampled)
            missed = wanted.check(backup, 0) if wanted else ""
            if not isinstance(missed, str):
                raise DesignError(
                    "The starts cannot all be kept: no plan was found that brings the plant to "
                    f"rest from {describe(system, missed)}. Narrow the starts."
                )
        except DesignError as error:
            backup, obstacle = None, str(error)
        # A large model's Lie derivatives take minutes to compile, and are too many to prove.
        if system.drift is not None and actions is None and not tuner.draft.bounds.is_large:
            least = _ABOUT_AS_MANY * backup.tuning.kept if backup else 0.0
            if (safety := _barriers(problem, least, report)) is not None:
                return safety
    if backup is None:
        raise DesignError(obstacle)
    return backup


def _barriers(problem: Problem, least: float, report: Report) -> SafetyFilter | None:
    with suppress(DesignError):  # such as a constraint with a corner, which only a plan can keep
        best = GainSearch(problem, _after(report, _BARRIER_SHARE), report, least).run()
        if best is not None and best.is_proved:
            best.safety.design_note = f"DRCBFs, which keep {best.kept:.0%} of the domain"
            return best.safety
    return None


def _after(report: Report, share: float) -> float:
    return work_done() + share * max(report.deadline - work_done(), 0)


def _named(constraints: Constraints, system: System) -> dict[str, Traced]:
    if isinstance(constraints, Mapping):
        pairs = [(str(name), b) for name, b in constraints.items()]
    else:
        listed = constraints if isinstance(constraints, Sequence) else [constraints]
        pairs = [(f"constraint {i}", b) for i, b in enumerate(listed)]
    if not pairs:
        raise ValueError("constraints is empty. Give at least one function b, safe where b(x) ≥ 0.")
    check_size(len(pairs), "constraints", "The design")
    named = {name: traced_constraint(b, name, system) for name, b in pairs}
    if len(named) < len(pairs):
        raise ValueError("Two constraints have names that read the same. Rename one of them.")
    for name, b in unkept(system, list(named.values())).items():
        while name in named:
            name = f"the model's {name}"
        named[name] = b
    return named
