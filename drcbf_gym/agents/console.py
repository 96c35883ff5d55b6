"""The terminal during a long job, for training and evaluation alike: Ctrl-C, and a progress bar."""

import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any

from rich.console import Console
from rich.progress import BarColumn, Progress, TimeRemainingColumn

_ECHO_SECONDS = 1.0  # `timeout` and `make` pass on a signal that the process group has already had


class Interrupted(KeyboardInterrupt):
    """A job was stopped by a signal. `summary` has what had finished, which was saved."""

    def __init__(self, number: int, summary: dict[str, Any]) -> None:
        super().__init__(f"{signal.Signals(number).name}: saved after {summary['steps']:,} steps")
        self.signal, self.summary = number, summary


class Interrupts:
    """Keeps Ctrl-C and SIGTERM from landing in the middle of an update or a write.

    Attributes:
        signal: The first that came, or None. Another, a second or more later, interrupts at once.
    """

    def __init__(self) -> None:
        self.signal: int | None = None
        self._is_allowed, self._first = False, 0.0

    @contextmanager
    def deferred(self) -> Iterator[None]:
        """Within this, a signal is only noted."""
        is_main = threading.current_thread() is threading.main_thread()
        numbers = (signal.SIGINT, signal.SIGTERM) if is_main else ()
        before = {number: signal.signal(number, self._note) for number in numbers}
        try:
            yield
        finally:
            for number, handler in before.items():
                signal.signal(number, handler or signal.SIG_DFL)

    @contextmanager
    def allowed(self) -> Iterator[None]:
        """Within this, a signal raises `KeyboardInterrupt`, as does one that came before."""
        self._is_allowed = True
        try:
            self.check()
            yield
        finally:
            self._is_allowed = False

    def check(self) -> None:
        if self.signal:
            raise KeyboardInterrupt

    def _note(self, number: int, frame: FrameType | None) -> None:
        if not self.signal:
            self.signal, self._first = number, time.monotonic()
        if self._is_allowed or time.monotonic() - self._first >= _ECHO_SECONDS:
            self._is_allowed = False
            raise KeyboardInterrupt


@contextmanager
def progress_bar(
    total: int, unit: str, is_shown: bool, done: int = 0
) -> Iterator[Callable[[int, int | None], None]]:
    """Yields a function of how much is done, and the violations so far if those are measured.

    A log file gets a line at every tenth instead.
    """
    console = Console(stderr=True, highlight=False)

    def text(count: int, violations: int | None) -> str:
        found = f"  [{'red' if violations else 'green'}]violations: {violations or 0:,}[/]"
        return f"{count:,}/{total:,} {unit}{'' if violations is None else found}"

    if not is_shown:
        yield lambda *_: None
    elif console.is_interactive:
        columns = (BarColumn(), "{task.description}", TimeRemainingColumn())
        with Progress(*columns, console=console, refresh_per_second=4) as bar:
            task = bar.add_task(text(done, None), total=total, completed=done)
            yield lambda *now: bar.update(task, completed=now[0], description=text(*now))
    else:

        def print_tenth(count: int, violations: int | None) -> None:
            nonlocal done
            if count * 10 // total > done * 10 // total:
                done = count
                console.print(text(count, violations))

        yield print_tenth
