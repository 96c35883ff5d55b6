"""A session: whatever one running loop remembers for its filter, and what the filter answers."""

import copy
import math
from abc import ABC, abstractmethod
from enum import StrEnum
from typing import Any, NamedTuple, Self

import numpy as np

from drcbf_gym.trusted.arrays import Array
from drcbf_gym.trusted.checks import vectors
from drcbf_gym.trusted.model.sets import Bounds


class Status(StrEnum):
    """What the filter did with a proposal."""

    UNCHANGED = "UNCHANGED"
    """The proposal meets every constraint, and is returned bit for bit."""
    CORRECTED = "CORRECTED"
    """The action is the nearest one that meets every constraint."""
    ESCAPE = "ESCAPE"
    """No near action was found safe, so the action is the escape manoeuvre's or the backup's."""
    INFEASIBLE = "INFEASIBLE"
    """No input within limits is shown to meet every constraint. The action violates them least."""
    OUTSIDE = "OUTSIDE"
    """The state is outside the safe set. The action steers back."""


# The action meets every constraint. Whether that guarantees anything is a property of the filter.
SOLVED = frozenset({Status.UNCHANGED, Status.CORRECTED})

# The outcomes that compiled code gives. Beside the statuses, a constraint may have no value, an
# argument may not be finite, and a manoeuvre may have nothing that vouches for it.
UNCHANGED, CORRECTED, INFEASIBLE, OUTSIDE, UNDEFINED, NOT_FINITE, ESCAPE, UNCONFIRMED = range(8)
STATUSES = np.array(
    [
        *(Status.UNCHANGED, Status.CORRECTED, Status.INFEASIBLE, Status.OUTSIDE),
        *(None, None, Status.ESCAPE, Status.ESCAPE),
    ],
    dtype=object,
)


class FilterResult(NamedTuple):
    """The filter's answer. For a batch, each field is an array with one entry a state."""

    action: Array
    """The input to apply: always finite and within limits."""
    status: Any
    """A `Status`."""
    guaranteed: Any
    """Whether the state stays in the safe set throughout this step.

    That rests on the model, on the declared disturbance, noise and delay, and on each action being
    held for at most `dt`.
    """


class Session(ABC):
    """One run of a filter, or a batch of runs. `Filter.start` makes it, and a `Shield` calls it.

        session.reset(state)
        while running:
            action = session.decide(state, proposal).action
            state = ...  # the plant's step
            session.observe(state)

    A subclass writes `reset` and `decide`, and the others if it needs them. Each `state` is the
    measured state, followed by the values of the system's uncertain and then its known parameters.
    An uncertain one holds the middle of its range. In `observe`, a parameter that is not `Moving`
    holds the value with which the step began. Each `mask` is None, or says which rows of a
    batch are meant. The other rows must be left as they are.

    Args:
        batch_shape: () for one run, or (rows,) for a batch.

    Attributes:
        batch_shape: As given.
        dt: The time between two steps. The shield sets it.
        saturation: The values at which the plant holds each state, if any. The shield sets it too.
    """

    dt: float | None = None
    saturation: Bounds | None = None

    def __init__(self, batch_shape: tuple[int, ...]) -> None:
        self.batch_shape = batch_shape

    @abstractmethod
    def reset(self, state: Array, mask: Any = None) -> Any:
        """Start an episode. Returns, for each row, whether the run from there is guaranteed."""

    @abstractmethod
    def decide(self, state: Array, proposal: Any, mask: Any = None) -> FilterResult:
        """Filter the proposal, and assume that the returned action is then applied."""

    def observe(self, state: Array, mask: Any = None) -> Any:
        """Note where the last step ended. Returns an alarm or "", for each row of a batch."""
        return ""

    def forget(self, mask: Any = None) -> None:  # noqa: B027
        """The last step has lost its guarantee, so drop whatever was proved from it."""

    @property
    def arrived(self) -> Array | None:
        """With a delay, the input that reaches the plant in the step last decided."""
        return None

    @property
    def tube(self) -> Array | None:
        """Boxes that hold the state in the steps ahead, of shape (steps, 2, states), if known."""
        return None

    def filter_state(self, state: Array) -> Array:
        """The state of the filter's system, where that has more entries than are measured."""
        return state

    def copy(self) -> Self:
        """A session that goes on from here, and leaves this one as it is."""
        return copy.deepcopy(self)


def mask_for(batch_shape: tuple[int, ...], mask: Any) -> np.ndarray:
    """A flag for each row. One run counts as one row."""
    return np.full(math.prod(batch_shape), True if mask is None else mask, bool)


def checked_proposals(
    batch_shape: tuple[int, ...], state: Array, proposal: Any, inputs: int
) -> tuple[Array, Array]:
    """Copies of both, with a row for each run."""
    u = vectors(proposal, inputs, "action")
    if not state.shape[:-1] == u.shape[:-1] == batch_shape:
        raise ValueError(
            f"The state has the batch shape {state.shape[:-1]} and the action has shape {u.shape}. "
            f"Give one action for each state, with the batch shape {batch_shape} on both."
        )
    return np.array(state, np.float64, ndmin=2), np.array(u, ndmin=2)
