"""The progress of a search that has a budget of work."""

import time
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any, Self

from drcbf_gym.trusted.checks import positive
from drcbf_gym.trusted.native.work import from_zero, work_done

_REFRESH = 0.2  # seconds between reports of the same stage


class Report:
    """Passes the share of the time spent to `progress`, or else shows it in a progress bar.

    Attributes:
        deadline: On the clock of `work_done`, which starts from zero within the `with`.
    """

    def __init__(
        self, name: str, time_limit: float, progress: Callable[[float], None] | None
    ) -> None:
        if progress is not None and not callable(progress):
            raise TypeError(
                f"progress must be a function, not {progress!r}. For silence, pass lambda _: None."
            )
        self._name, self._limit, self._progress = name, positive(time_limit, "time_limit"), progress
        self.deadline, self._stack = self._limit, ExitStack()
        self._doing, self._next = "", 0.0
        self._bar = None if progress else _progress_bar()

    def __call__(self, doing: str) -> None:
        if doing == self._doing and time.monotonic() < self._next:
            return
        self._doing, self._next = doing, time.monotonic() + _REFRESH
        spent = min(work_done() / self._limit, 1)
        if self._progress is not None:
            self._progress(spent)
        if self._bar is not None:
            text = f"{self._name}: {doing}"
            self._bar.update(self._bar.task_ids[0], completed=spent, description=text, refresh=True)

    def __enter__(self) -> Self:
        self._stack.enter_context(from_zero())
        if self._bar is not None:
            self._bar.add_task(self._name, total=1.0)
            self._stack.enter_context(self._bar)
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()


def _progress_bar() -> Any:
    """None where nobody would see it, and in the minimal installation, which lacks rich."""
    try:
        from rich.console import Console
        from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn
    except ImportError:
        return None
    console = Console(stderr=True)
    if not (console.is_terminal or console.is_jupyter):
        return None
    columns = TextColumn("{task.description}", markup=False), BarColumn(), TimeElapsedColumn()
    return Progress(*columns, console=console, transient=True, redirect_stdout=False)


def part_of(deadline: float, share: float) -> float:
    """The earlier deadline that allows this share of the work that remains until `deadline`."""
    return work_done() + share * max(deadline - work_done(), 0)
