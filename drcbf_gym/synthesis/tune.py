"""Choosing the gains that keep the most states while the filter can still be proved."""

from collections.abc import Callable, Sequence

from numpy.typing import ArrayLike

from drcbf_gym.filters.qp_certificate import ASK_TUNE
from drcbf_gym.filters.qp_filter import SafetyFilter
from drcbf_gym.synthesis.gain_search import GainSearch, Problem
from drcbf_gym.synthesis.progress import Report
from drcbf_gym.synthesis.remedies import advice
from drcbf_gym.trusted.barrier.barriers import Barrier
from drcbf_gym.trusted.barrier.chain import recorded
from drcbf_gym.trusted.checks import as_tuple, positive
from drcbf_gym.trusted.errors import DesignError
from drcbf_gym.trusted.model.sets import Bounds
from drcbf_gym.trusted.model.system import System


def tune(
    system: System,
    barriers: Sequence[Barrier] | Barrier,
    dt: float | None = None,
    *,
    time_limit: float = 60,
    tight: bool = False,
    starts: Bounds | ArrayLike | None = None,
    noise: Bounds | None = None,
    delay: int = 0,
    progress: Callable[[float], None] | None = None,
) -> SafetyFilter:
    """Choose the missing gains, and return a filter that `certify` proves.

    The search keeps as much of `system.domain` in the safe set as it can. Barriers that have gains
    keep them. Print the filter to see the choice as code.

    Args:
        system: The plant, with a finite `domain`.
        barriers: The constraints, such as `KDRCBF(b)`.
        dt: As for `SafetyFilter`. With None the gains keep the QP feasible, but no step is
            guaranteed.
        time_limit: The budget of the whole call, in seconds of work on a typical core, compilation
            aside. Work is counted and not timed, so a slow or busy machine takes longer, and finds
            the same filter. Once the budget is spent, it returns the best that it has proved.
        tight: As for `SafetyFilter`.
        starts: A box of states, or a list of them, that the safe set must hold, apart from those
            that break a constraint. `certify` says whether that is proved or only sampled.
        noise: As for `SafetyFilter`.
        delay: As for `SafetyFilter`.
        progress: Called now and then with the share of `time_limit` that is spent. Without it, a
            line on the terminal shows the same.

    Raises:
        DesignError: No gains could be proved. The message names a change with which some can, if
            one was found.
    """
    if not isinstance(system, System):
        raise TypeError(f"system must be a System, not {system!r}.")
    dt = None if dt is None else positive(dt, "dt")
    barriers = [recorded(b, i, system) for i, b in enumerate(as_tuple(barriers))]
    problem = Problem(system, barriers, dt, tight, starts, noise, delay)
    with Report("tune", time_limit, progress) as report:
        search = GainSearch(problem, report.deadline, report)
        best = search.run()
        assert best is not None
        if best.is_proved:
            return best.safety
        reason = best.proof.reason.removesuffix(ASK_TUNE).rstrip()
        remedy = ""
        if best.proof.verdict == "refuted":
            remedy = advice(problem, search.trials, best, report.deadline, report) + " "
    raise DesignError(
        f"No gains could be proved. {remedy}The best attempt was {best.proof.verdict}: {reason}"
    )
