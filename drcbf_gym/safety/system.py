"""A plant's equations and limits."""

from collections.abc import Callable, Sequence
from numbers import Integral
from typing import Any

import casadi as ca
import numpy as np

from drcbf_gym.kernel.tracing import Traced, same_function, trace
from drcbf_gym.safety.sets import Ball, Bounds

StateFunction = Callable[[Any], Any]


class System:
    """The plant ẋ = f(x) + g(x) u + h(x) d, with state x, input u and disturbance d.

    Each function takes the state as one array. It may use arithmetic and numpy's elementary
    functions, and may return nested lists that mix constants and expressions. The functions are
    read once, here. A system does not change afterwards: `replace` makes a variant.

    Args:
        states: The names of the n states, or their number.
        drift: f, of shape (n,).
        input_matrix: g, of shape (n, inputs).
        disturbance_matrix: h, of shape (n, disturbances).
        inputs: The actuators' limits.
        disturbances: The set that d never leaves. It may jump about within it.
        domain: The states that `certify` examines. The filter also works beyond them.
    """

    _FUNCTIONS = ("drift", "input_matrix", "disturbance_matrix")
    _ARGUMENTS = ("states", *_FUNCTIONS, "inputs", "disturbances", "domain")

    def __init__(
        self,
        states: Sequence[str] | int,
        drift: StateFunction,
        input_matrix: StateFunction,
        disturbance_matrix: StateFunction | None = None,
        inputs: Bounds | None = None,
        disturbances: Bounds | Ball | None = None,
        domain: Bounds | None = None,
    ) -> None:
        self.states = _names(states)
        size = len(self.states)
        self.drift = _with_a_row_for_each_state(drift, size, "drift")
        if np.prod(self.drift.shape) != size:
            raise ValueError(f"drift has shape {self.drift.shape}. Return a list of {size} rates.")
        self.input_matrix = _with_a_row_for_each_state(input_matrix, size, "input_matrix")
        self.input_size: int = self.input_matrix.symbolic.size2_out(0)
        self.disturbance_matrix, self.disturbance_size = None, 0
        if disturbance_matrix is not None:
            matrix = _with_a_row_for_each_state(disturbance_matrix, size, "disturbance_matrix")
            self.disturbance_matrix, self.disturbance_size = matrix, matrix.symbolic.size2_out(0)
        elif disturbances is not None:
            raise ValueError(
                "disturbances are bounded, but nothing says where they enter. Give a "
                "disturbance_matrix too."
            )
        _check_bounds(inputs, self.input_size, "inputs", "column of input_matrix")
        _check_bounds(domain, size, "domain", "state")
        if not isinstance(disturbances, Ball):
            per = "column of disturbance_matrix"
            _check_bounds(disturbances, self.disturbance_size, "disturbances", per)
            if disturbances is not None and not disturbances.is_finite:
                raise ValueError(
                    "disturbances must be finite. With no known bound, omit it and use RDRCBF."
                )
        self.inputs, self.disturbances, self.domain = inputs, disturbances, domain
        self._is_complete = True

    def replace(self, **changes: Any) -> "System":
        """A copy with some of the constructor's arguments changed."""
        return System(**{name: getattr(self, name) for name in self._ARGUMENTS} | changes)

    def __setattr__(self, name: str, value: Any) -> None:
        if hasattr(self, "_is_complete"):
            raise AttributeError(
                "A System cannot change, since filters are compiled from it. Use "
                f"system.replace({name}=...), and build a new filter."
            )
        super().__setattr__(name, value)

    def __repr__(self) -> str:
        return (
            f"System(states={self.states}, inputs={self.inputs}, disturbances={self.disturbances})"
        )


class Equations:
    """A system's f, g and h as expressions of one symbolic state."""

    def __init__(self, system: System) -> None:
        self.system = system
        self.x = ca.SX.sym("x", len(system.states))
        self.f = system.drift.symbolic(self.x)
        self.g = system.input_matrix.symbolic(self.x)
        matrix = system.disturbance_matrix
        self.h = ca.SX(self.x.numel(), 1) if matrix is None else matrix.symbolic(self.x)
        self.is_disturbed = not self.h.is_zero()

    def gradient(self, expression: ca.SX) -> ca.SX:
        """As a row, so that `gradient @ f` is the Lie derivative."""
        return ca.gradient(expression, self.x).T


def input_limits(system: System) -> Bounds:
    unlimited = np.full(system.input_size, np.inf)
    return system.inputs or Bounds(-unlimited, unlimited)


def covers_disturbance(system: System, other: System) -> bool:
    """Whether `system` is known to allow every disturbance that `other` does."""
    if not same_function(system.disturbance_matrix, other.disturbance_matrix):
        return False
    outer, inner = system.disturbances, other.disturbances
    if isinstance(outer, Bounds) and isinstance(inner, Bounds):
        return bool(((outer.low <= inner.low) & (inner.high <= outer.high)).all())
    if isinstance(outer, Ball) and isinstance(inner, Ball):
        return inner.radius <= outer.radius
    return outer is inner


def _names(states: Any) -> tuple[str, ...]:
    if isinstance(states, Integral) and int(states) > 0:
        return tuple(f"x[{i}]" for i in range(int(states)))
    names = tuple(states) if np.iterable(states) and not isinstance(states, str) else ()
    if not names or not all(isinstance(name, str) for name in names) or len({*names}) < len(names):
        raise ValueError(f"states must be a positive count or distinct names, not {states!r}.")
    return names


def _with_a_row_for_each_state(function: StateFunction, size: int, role: str) -> Traced:
    traced = trace(function, size, role)
    if traced.symbolic.size1_out(0) != size:
        raise ValueError(
            f"{role} has shape {traced.shape}, but there are {size} states. Return one row for "
            "each state."
        )
    return traced


def _check_bounds(bounds: Any, size: int, role: str, per: str) -> None:
    if bounds is None:
        return
    if not isinstance(bounds, Bounds):
        raise TypeError(f"{role} must be Bounds(low, high), not {bounds!r}.")
    if len(bounds) != size:
        raise ValueError(f"{role} has {len(bounds)} entries. Give {size}: one for each {per}.")
