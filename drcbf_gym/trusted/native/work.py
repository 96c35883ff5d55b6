"""A clock that counts work, so that a search ends at the same point under any load.

Its second is about what one core of a desktop processor does in a second. Whatever takes time
charges an estimate, from sizes and counts alone. `scripts/calibrate_work.py` fits the prices.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

# In nanoseconds, for one of each.
PRICES = {
    "batch": 40_000.0,  # a call of a program, with the Python around it
    "batch entry": 1.0,  # each number that goes in or comes out
    "operation": 0.45,  # of a program, on one row
    "new operation": 15_000.0,  # building it
    "search": 2_500_000.0,  # setting up the planner for a filter
    "stage operation": 0.5,  # of the planner's model
    "taped slope": 0.05,  # of one operation on a tape, in one variable
    "stage product": 0.12,  # a multiplication in the planner's backward pass
    "tube step": 6_000.0,
    "tube product": 0.1,  # a multiplication in a step of the verifier
    "tube slope": 0.2,  # a bound on one operation's slope in one variable
    "taped tube slope": 0.1,
    "taped curvature": 0.1,  # the same in two variables
    "terminal product": 2.2,  # a multiplication in the proof at rest
}
_COMPILING = 100_000.0  # for each new operation


class _Ledger(threading.local):
    def __init__(self) -> None:
        self.counts = dict.fromkeys(PRICES, 0)  # whole numbers, whose sums have no order


_LEDGER = _Ledger()


def charge(kind: str, count: int = 1) -> None:
    _LEDGER.counts[kind] += count


def counts() -> dict[str, int]:
    return dict(_LEDGER.counts)


def work_done() -> float:
    """By this thread, in seconds, with compilation left out."""
    return sum(PRICES[kind] * count for kind, count in _LEDGER.counts.items()) / 1e9


def work_with_compilation() -> float:
    """The same, as if no compiled code were cached."""
    return work_done() + _COMPILING * _LEDGER.counts["new operation"] / 1e9


@contextmanager
def from_zero() -> Iterator[None]:
    """Restart the clock, so that not even its rounding depends on what went before."""
    before, _LEDGER.counts = _LEDGER.counts, dict.fromkeys(PRICES, 0)
    try:
        yield
    finally:
        for kind, count in before.items():
            charge(kind, count)
