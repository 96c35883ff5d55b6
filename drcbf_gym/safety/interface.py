"""What every filter is, and what it returns."""

import os
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from enum import StrEnum
from typing import TYPE_CHECKING, Any, NamedTuple

from numpy.typing import ArrayLike

from drcbf_gym.kernel.arrays import Array
from drcbf_gym.kernel.tracing import Traced
from drcbf_gym.safety.chain import traced_constraint
from drcbf_gym.safety.checks import positive
from drcbf_gym.safety.parameters import Values, call_at, joined
from drcbf_gym.safety.sets import Bounds
from drcbf_gym.safety.system import StateFunction, System

if TYPE_CHECKING:
    from drcbf_gym.safety.memory import Memory
    from drcbf_gym.safety.qp import BarrierQP


class Status(StrEnum):
    """What the filter did with a proposal."""

    UNCHANGED = "UNCHANGED"
    """The proposal meets every constraint, and is returned bit for bit."""
    CORRECTED = "CORRECTED"
    """The action is the nearest one that meets every constraint."""
    ESCAPE = "ESCAPE"
    """The QP has no action that avoids a trap, so the action is the escape manoeuvre's."""
    INFEASIBLE = "INFEASIBLE"
    """No input within limits is shown to meet every constraint. The action violates them least."""
    OUTSIDE = "OUTSIDE"
    """The state is outside the safe set. The action steers back."""


# The action meets every constraint. Whether that guarantees anything is a property of the filter.
SOLVED = frozenset({Status.UNCHANGED, Status.CORRECTED})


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


class Filter(ABC):
    """What a `Shield`, the wrappers, `SafetyLayer` and `certify` need of a filter.

    A subclass writes `__call__` and `contains`. It keeps nothing between calls and never changes,
    so threads and envs may share one. What it calls guaranteed is its own claim, which a shield's
    monitor checks after each step and `certify` tries to refute. If the system has `parameters`,
    both methods are also passed `parameters=`.

    Args:
        system: The plant.
        constraints: Functions b, safe where b(x) ≥ 0, by name.
        dt: The longest time for which an action is held, in seconds. With None, a shield
            guarantees no step.
    """

    _noise: Bounds | None = None
    _delay = 0
    _last_resort = "the filter"  # what to blame for a state that breaks no constraint

    def __init__(
        self,
        system: System,
        constraints: Mapping[str, StateFunction] | Sequence[tuple[str, StateFunction]],
        dt: float | None,
    ) -> None:
        if not isinstance(system, System):
            raise TypeError(f"system must be a System, not {system!r}.")
        pairs = constraints.items() if isinstance(constraints, Mapping) else constraints
        self._system, self._dt = system, None if dt is None else positive(dt, "dt")
        self._constraint_functions = tuple(
            (name, traced_constraint(b, name, system)) for name, b in pairs
        )

    @property
    def system(self) -> System:
        return self._system

    @property
    def dt(self) -> float | None:
        return self._dt

    @property
    def noise(self) -> Bounds | None:
        """The bounds that it allows for on the measured state less the true one."""
        return self._noise

    @property
    def delay(self) -> int:
        """The steps that it expects to pass before an action takes effect."""
        return self._delay

    @property
    def constraint_functions(self) -> tuple[tuple[str, Traced], ...]:
        """Each constraint's name, and the snapshot of its b."""
        return self._constraint_functions

    @property
    def caveat(self) -> str:
        """Why this filter guarantees no step at all, or ""."""
        return ""

    @property
    def qp(self) -> "BarrierQP | None":
        """The compiled QP of a `SafetyFilter`, for the library's own use."""
        return None

    def memory(self, batch: tuple[int, ...]) -> "Memory | None":
        """What a loop must remember for this filter, if anything. For the library's own use."""
        return None

    @abstractmethod
    def __call__(self, x: Any, u: Any) -> FilterResult:
        """Filter the proposal u at the state x. Both may have a leading batch axis."""

    @abstractmethod
    def contains(self, x: ArrayLike) -> Any:
        """Whether x is in the safe set, from which a proved filter guarantees every step.

        x is the true state, and the answer holds however it is measured. With a leading batch
        axis, the answer is an array.
        """

    def broken_at(self, x: ArrayLike, parameters: Values = None) -> list[str]:
        """The names of the constraints that put one state outside the safe set."""
        z = joined(self._system, x, parameters)
        names = [name for name, b in self._constraint_functions if not b(z) >= 0]
        return names or ([] if call_at(self.contains, z) else [self._last_resort])

    def jacobian(self, x: Array, u: Array, result: FilterResult) -> Array:
        """∂action/∂u for a batch that gave `result`, of shape (batch, inputs, inputs)."""
        raise TypeError(
            f"A {type(self).__name__} has no derivative, so nothing can learn through it. Give it "
            "a jacobian method, or use it in a wrapper."
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the filter as JSON, for `load_filter`. The file holds no code."""
        from drcbf_gym.safety.filter_file import save_filter  # which imports every kind of filter

        save_filter(self, path)
