"""A plant's equations and limits."""

from collections.abc import Callable, Sequence
from numbers import Integral
from typing import Any

import casadi as ca
import numpy as np

from drcbf_gym.errors import DesignError
from drcbf_gym.kernel.algebra import degree
from drcbf_gym.kernel.graph import Node, variables
from drcbf_gym.kernel.lowering import lower
from drcbf_gym.kernel.tracing import Traced, same_function, trace
from drcbf_gym.safety.sets import Ball, Bounds

StateFunction = Callable[[Any], Any]


class System:
    """A plant with state x, input u and disturbance d, in exactly one of three forms.

        drift and input_matrix:  ẋ = f(x) + g(x) u + h(x) d
        dynamics:                ẋ = F(x, u) + h(x) d
        step:                    next x = F(x, u) + h(x) d

    Where `dynamics` is affine in u, `drift` and `input_matrix` are found from it. Otherwise they
    are None, and `design` gives the plant a backup plan. For a `step`, a guarantee covers the
    samples alone.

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
        dynamics: F, a function of x and u, of shape (n,). It needs `inputs`.
        step: F for a simulator whose update is known. It needs `inputs` too.
    """

    _FUNCTIONS = ("drift", "input_matrix", "disturbance_matrix", "dynamics", "step")
    _ARGUMENTS = ("states", *_FUNCTIONS[:3], "inputs", "disturbances", "domain", *_FUNCTIONS[3:])
    # Snapshots. These two take x and u end to end.
    dynamics: Traced | None = None
    step: Traced | None = None
    drift: Any
    input_matrix: Any

    def __init__(
        self,
        states: Sequence[str] | int,
        drift: StateFunction | None = None,
        input_matrix: StateFunction | None = None,
        disturbance_matrix: StateFunction | None = None,
        inputs: Bounds | None = None,
        disturbances: Bounds | Ball | None = None,
        domain: Bounds | None = None,
        *,
        dynamics: Callable[[Any, Any], Any] | None = None,
        step: Callable[[Any, Any], Any] | None = None,
    ) -> None:
        self.states = _names(states)
        size = len(self.states)
        is_affine = drift is not None and input_matrix is not None
        if sum(
            each is not None for each in (drift, input_matrix, dynamics, step)
        ) != 1 + is_affine or not (is_affine or dynamics or step):
            raise TypeError(
                "Give the model in exactly one form: drift and input_matrix, or dynamics, or step."
            )
        if drift is not None and input_matrix is not None:
            self.drift = _with_a_row_for_each_state(drift, size, "drift")
            if np.prod(self.drift.shape) != size:
                raise ValueError(
                    f"drift has shape {self.drift.shape}. Return a list of {size} rates."
                )
            self.input_matrix = _with_a_row_for_each_state(input_matrix, size, "input_matrix")
            self.input_size: int = self.input_matrix.symbolic.size2_out(0)
        else:
            role = "dynamics" if dynamics else "step"
            traced = _of_state_and_input(dynamics or step, size, inputs, role)
            setattr(self, role, traced)
            self.input_size = traced.state_size - size
            self.drift, self.input_matrix = (
                _affine_parts(traced, size) if dynamics else (None, None)
            )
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
        return System(**self._arguments | changes)

    @property
    def _arguments(self) -> dict[str, Any]:
        """As they were given, and so without what was derived from `dynamics`."""
        given = {name: getattr(self, name) for name in self._ARGUMENTS}
        return given | ({"drift": None, "input_matrix": None} if self.dynamics else {})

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
    """A system's equations as expressions of one symbolic state, and of the input `u`.

    `rate` is ẋ with no disturbance, or for a `step` the next x. Only an affine system has f and g.
    """

    def __init__(self, system: System) -> None:
        self.system, self.is_affine = system, system.drift is not None
        self.x, self.u = ca.SX.sym("x", len(system.states)), ca.SX.sym("u", system.input_size)
        if self.is_affine:
            self.f = system.drift.symbolic(self.x)
            self.g = system.input_matrix.symbolic(self.x)
        given = system.dynamics or system.step
        both = ca.vertcat(self.x, self.u)
        self.rate = given.symbolic(both) if given else self.f + self.g @ self.u
        matrix = system.disturbance_matrix
        self.h = ca.SX(self.x.numel(), 1) if matrix is None else matrix.symbolic(self.x)
        self.is_disturbed = not self.h.is_zero()

    def lowered(self, x: list[Node]) -> list[Node]:
        """Every entry of the model, for finding out how it reads the state."""
        both = ca.vertcat(self.x, self.u)
        return lower([self.rate, self.h], both, x + variables(self.u.numel()))

    def gradient(self, expression: ca.SX) -> ca.SX:
        """As a row, so that `gradient @ f` is the Lie derivative."""
        return ca.gradient(expression, self.x).T


def affine_equations(system: System) -> Equations:
    if not (equations := Equations(system)).is_affine:
        form = "is given by its step" if system.step else "is not affine in u"
        raise DesignError(
            f"A barrier needs ẋ = f(x) + g(x)u, but this system {form}. Use "
            "design(system, constraints, dt), which gives it a backup plan."
        )
    return equations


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


def _of_state_and_input(function: Any, size: int, inputs: Any, role: str) -> Traced:
    if not isinstance(inputs, Bounds):
        raise TypeError(f"{role}= needs inputs=Bounds(low, high), which says how long u is.")
    if not callable(function):
        raise TypeError(f"{role} must be a function of x and u, as in `lambda x, u: ...`.")
    total = size + len(inputs)
    if isinstance(function, Traced) and function.state_size != total:
        raise ValueError(f"{role} was written for other numbers of states and inputs.")
    joined = function if isinstance(function, Traced) else lambda z: function(z[:size], z[size:])
    traced = trace(joined, total, f"{role}, a function of x and u,")
    if np.prod(traced.shape) != size or traced.symbolic.size1_out(0) != size:
        raise ValueError(f"{role} has shape {traced.shape}. Return a list of {size} entries.")
    return traced


def _affine_parts(dynamics: Traced, size: int) -> tuple[Traced | None, Traced | None]:
    """f and g, if the expression is built so that it is affine in u."""
    x, u = ca.SX.sym("x", size), ca.SX.sym("u", dynamics.state_size - size)
    rate, nodes = dynamics.symbolic(ca.vertcat(x, u)), variables(dynamics.state_size)
    if any(degree(each, nodes[size:]) > 1 for each in lower([rate], ca.vertcat(x, u), nodes)):
        return None, None
    f, g = (ca.substitute(each, u, ca.SX.zeros(u.numel())) for each in (rate, ca.jacobian(rate, u)))
    drift = Traced(ca.Function("traced", [x], [f]), (size,), "drift")
    return drift, Traced(ca.Function("traced", [x], [g]), (size, u.numel()), "input_matrix")


def _check_bounds(bounds: Any, size: int, role: str, per: str) -> None:
    if bounds is None:
        return
    if not isinstance(bounds, Bounds):
        raise TypeError(f"{role} must be Bounds(low, high), not {bounds!r}.")
    if len(bounds) != size:
        raise ValueError(f"{role} has {len(bounds)} entries. Give {size}: one for each {per}.")
