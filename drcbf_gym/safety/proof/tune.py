"""Choosing the gains that keep the most states while the filter can still be proved."""

import shutil
import sys
import time
from collections.abc import Callable, Sequence

from numpy.typing import ArrayLike

from drcbf_gym.errors import DesignError
from drcbf_gym.kernel.jit import working_time
from drcbf_gym.safety.barriers import Barrier
from drcbf_gym.safety.chain import recorded
from drcbf_gym.safety.checks import as_tuple, positive
from drcbf_gym.safety.filter import SafetyFilter
from drcbf_gym.safety.proof.certify import ASK_TUNE
from drcbf_gym.safety.proof.gain_search import GainSearch, Problem
from drcbf_gym.safety.proof.remedies import advice
from drcbf_gym.safety.sets import Bounds
from drcbf_gym.safety.system import System

_REFRESH = 0.2  # seconds between reports of the same stage


def tune(
    system: System,
    barriers: Sequence[Barrier] | Barrier,
    dt: float | None = None,
    *,
    time_limit: float = 60,
    tight: bool = False,
    starts: Bounds | ArrayLike | None = None,
    progress: Callable[[float], None] | None = None,
) -> SafetyFilter:
    """Choose the missing gains, and return a filter that `certify` proves.

    The search keeps as much of `system.domain` in the safe set as it can. Barriers that have gains
    keep them. Print the filter to see the choice as code.

    Args:
        system: The plant, with a finite `domain`.
        barriers: The constraints, such as `KDRCBF(b)`.
        dt: As for `SafetyFilter`.
        time_limit: Seconds for the whole call, compilation aside. It then returns the best filter
            that it has proved.
        tight: As for `SafetyFilter`.
        starts: A box of states, or a list of them, that the safe set must hold, apart from those
            that break a constraint. `certify` says whether that is proved or only sampled.
        progress: Called now and then with the share of `time_limit` that is spent. Without it, a
            line on the terminal shows the same.

    Raises:
        DesignError: No gains could be proved. The message names a change with which some can, if
            one was found.
    """
    if not isinstance(system, System):
        raise TypeError(f"system must be a System, not {system!r}.")
    dt = None if dt is None else positive(dt, "dt")
    began, report = time.monotonic(), _Report(positive(time_limit, "time_limit"), progress)
    barriers = [recorded(b, i, len(system.states)) for i, b in enumerate(as_tuple(barriers))]
    problem = Problem(system, barriers, dt, tight, starts)
    try:
        search = GainSearch(problem, report.deadline, report)
        best = search.run()
        if best.proof:
            return best.safety
        reason = best.proof.reason.removesuffix(ASK_TUNE).rstrip()
        remedy = ""
        if best.proof.verdict == "refuted":
            remedy = advice(problem, search.trials, best, began + time_limit, report) + " "
    finally:
        report.clear()
    raise DesignError(
        f"No gains could be proved. {remedy}The best attempt was {best.proof.verdict}: {reason}"
    )


class _Report:
    """Passes the time spent to `progress`, or else shows it in one line that is rewritten."""

    def __init__(self, time_limit: float, progress: Callable[[float], None] | None) -> None:
        self.deadline, self._limit, self._progress = (
            working_time() + time_limit,
            time_limit,
            progress,
        )
        is_watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
        self._is_shown = progress is None and is_watched
        self._doing, self._next, self._width = "", 0.0, 0

    def __call__(self, doing: str) -> None:
        if doing == self._doing and time.monotonic() < self._next:
            return
        self._doing, self._next = doing, time.monotonic() + _REFRESH
        spent = min(self._limit - (self.deadline - working_time()), self._limit)
        if self._progress is not None:
            self._progress(max(spent / self._limit, 0))
        if self._is_shown:
            line = f"tune: {spent:.0f} of {self._limit:g} s, {doing}"
            self._write(line[: shutil.get_terminal_size().columns - 1])

    def clear(self) -> None:
        if self._width:
            self._write("")

    def _write(self, line: str) -> None:
        print(f"\r{line:{self._width}}\r", end="", file=sys.stderr, flush=True)
        self._width = len(line)
