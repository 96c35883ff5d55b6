"""What a filter returns."""

from enum import StrEnum
from typing import Any, NamedTuple

from drcbf_gym.kernel.arrays import Array


class Status(StrEnum):
    """What the filter did with a proposal."""

    UNCHANGED = "UNCHANGED"
    """The proposal meets every row, and is returned bit for bit."""
    CORRECTED = "CORRECTED"
    """The action is the nearest one that meets every row."""
    ESCAPE = "ESCAPE"
    """The QP has no action that avoids a trap, so the action is the escape manoeuvre's."""
    INFEASIBLE = "INFEASIBLE"
    """No input within limits is shown to meet every row. The action violates them least."""
    OUTSIDE = "OUTSIDE"
    """The state is outside the safe set. The action steers back."""


# The action meets every row. Whether that guarantees anything is a property of the filter.
SOLVED = frozenset({Status.UNCHANGED, Status.CORRECTED})


class FilterResult(NamedTuple):
    """The filter's answer. For a batch, each field is an array with one entry a state."""

    action: Array
    """The input to apply: always finite and within limits."""
    status: Any
    """A `Status`."""
    guaranteed: Any
    """Whether the state stays in the safe set throughout this step.

    That rests on the model and its bounds, on an exact state, and on the action being applied at
    once and held for at most `dt`.
    """
