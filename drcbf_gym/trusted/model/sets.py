"""The sets that inputs, disturbances and states lie in."""

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from drcbf_gym.trusted.arrays import Array

# A sampled-data constraint keeps this share of its authority in hand. Half of it absorbs the
# float32 cast of the action, and half lets a plant whose input cannot reverse stand at its barrier.
RESERVE = 2.0**-21


class Bounds:
    """The box low ≤ v ≤ high, entry by entry. An infinite end means no limit on that side.

    Bounds cannot change, and equal ones hash alike.

    Attributes:
        low: The least value of each entry, as a read-only float64 array.
        high: The greatest.
    """

    low: Array
    high: Array

    def __init__(self, low: ArrayLike, high: ArrayLike) -> None:
        self.low, self.high = (np.array(end, dtype=np.float64, ndmin=1) for end in (low, high))
        if self.low.ndim != 1 or self.low.shape != self.high.shape or not self.low.size:
            raise ValueError(
                f"Bounds got low of shape {self.low.shape} and high of shape {self.high.shape}. "
                "Give two flat lists of the same length, neither of them empty."
            )
        holds_a_number = (self.low <= self.high) & (self.low < np.inf) & (self.high > -np.inf)
        if not holds_a_number.all():
            i = int(np.argmin(holds_a_number))
            raise ValueError(
                f"The bound on entry {i} is empty: low is {self.low[i]} and high is "
                f"{self.high[i]}. Give numbers with low ≤ high."
            )
        self.low.flags.writeable = self.high.flags.writeable = False

    def __setattr__(self, name: str, value: Any) -> None:
        if hasattr(self, name):
            raise AttributeError("Filters are compiled from these bounds. Make new Bounds instead.")
        super().__setattr__(name, value)

    def __len__(self) -> int:
        return len(self.low)

    @property
    def is_finite(self) -> bool:
        """Whether every entry is limited on both sides."""
        return bool(np.isfinite(self.low).all() and np.isfinite(self.high).all())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Bounds) and self.__reduce__() == other.__reduce__()

    def __hash__(self) -> int:
        return hash(self.__reduce__())

    def __reduce__(self) -> tuple[Any, ...]:
        return Bounds, (tuple(self.low.tolist()), tuple(self.high.tolist()))

    def __repr__(self) -> str:
        return f"Bounds({self.low.tolist()}, {self.high.tolist()})"


@dataclass(frozen=True)
class Ball:
    """All vectors whose Euclidean norm is at most `radius`."""

    radius: float

    def __post_init__(self) -> None:
        if not isinstance(self.radius, Real) or not 0 <= self.radius < np.inf:
            raise ValueError(
                f"A Ball cannot have the radius {self.radius}. Give one finite number of 0 or more."
            )
        object.__setattr__(self, "radius", float(self.radius))


def magnitudes(bounds: Bounds) -> Array:
    """The largest absolute value of each entry."""
    return np.maximum(np.abs(bounds.low), np.abs(bounds.high))


def largest_norm(region: Bounds | Ball) -> float:
    if isinstance(region, Ball):
        return region.radius
    return float(np.linalg.norm(magnitudes(region)))
