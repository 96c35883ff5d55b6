"""The progress of a search that has a time limit."""

import shutil
import sys
import time
from collections.abc import Callable
from typing import Self

from drcbf_gym.kernel.jit import working_time
from drcbf_gym.safety.checks import positive

_REFRESH = 0.2  # seconds between reports of the same stage


class Report:
    """Passes the time spent to `progress`, or else shows it in one line that is rewritten.

    Attributes:
        deadline: On the clock of `working_time`, which leaves compilation out.
        real_deadline: On `time.monotonic`.
    """

    def __init__(
        self, name: str, time_limit: float, progress: Callable[[float], None] | None
    ) -> None:
        if progress is not None and not callable(progress):
            raise TypeError(
                f"progress must be a function, not {progress!r}. For silence, pass lambda _: None."
            )
        self._name, self._limit, self._progress = name, positive(time_limit, "time_limit"), progress
        self.deadline, self.real_deadline = (
            working_time() + time_limit,
            time.monotonic() + time_limit,
        )
        is_watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
        self._is_shown = progress is None and is_watched
        self._doing, self._next, self._width = "", 0.0, 0

    def __call__(self, doing: str) -> None:
        if doing == self._doing and time.monotonic() < self._next:
            return
        self._doing, self._next = doing, time.monotonic() + _REFRESH
        spent = min(max(self._limit - (self.deadline - working_time()), 0), self._limit)
        if self._progress is not None:
            self._progress(spent / self._limit)
        if self._is_shown:
            line = f"{self._name}: {spent:.0f} of {self._limit:g} s, {doing}"
            self._write(line[: shutil.get_terminal_size().columns - 1])

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._width:
            self._write("")

    def _write(self, line: str) -> None:
        print(f"\r{line:{self._width}}\r", end="", file=sys.stderr, flush=True)
        self._width = len(line)
