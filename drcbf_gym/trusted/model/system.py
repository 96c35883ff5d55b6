"""A plant's equations and limits."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from numbers import Integral
from types import MappingProxyType
from typing import Any

import casadi as ca
import numpy as np

from drcbf_gym.trusted.arrays import Array
from drcbf_gym.trusted.checks import whole
from drcbf_gym.trusted.errors import DesignError
from drcbf_gym.trusted.expressions.algebra import degree
from drcbf_gym.trusted.expressions.graph import Node, variables
from drcbf_gym.trusted.expressions.lowering import lower
from drcbf_gym.trusted.expressions.tracing import Layout, Traced, probe_states, same_function
from drcbf_gym.trusted.model.limits import check_size
from drcbf_gym.trusted.model.moving import Motions, motions_of
from drcbf_gym.trusted.model.parameters import (
    declared,
    ends_of,
    is_on_input,
    layout_of,
    readings_of,
    reads_input,
    traced_on,
)
from drcbf_gym.trusted.model.passive import UnlessAtRest
from drcbf_gym.trusted.model.sets import Ball, Bounds

StateFunction = Callable[..., Any]


class System:
    """A plant with state x, input u and disturbance d, in exactly one of three forms.

        drift and input_matrix:  ẋ = f(x) + g(x) u + h(x) d
        dynamics:                ẋ = F(x, u) + h(x) d
        step:                    next x = F(x, u) + h(x) d

    Where `dynamics` is affine in u, `drift` and `input_matrix` are found from it. Otherwise they
    are None, and `design` gives the plant a backup plan. For a `step`, a guarantee covers the
    states after each update, and nothing between them.

    Each function takes the state as one array. It may use arithmetic and numpy's elementary
    functions, and may return nested lists that mix constants and expressions. The functions are
    read once, here. A system does not change afterwards: `replace` makes a variant.

    Any of them, and any constraint, may take a last argument `p` that has no default. It has an
    attribute for each of `parameters` and `uncertain`: an array as long as its bounds.

    Args:
        states: The names of the n states, or their number.
        drift: f, of shape (n,).
        input_matrix: g, of shape (n, inputs).
        disturbance_matrix: h, of shape (n, disturbances). Beside `dynamics` or `step` it may take a
            second argument named `u`, for an error that grows with the input. The plant then
            counts as not affine.
        inputs: The actuators' limits.
        disturbances: The set that d never leaves. Within that set, d may change abruptly.
        domain: The states that `certify` examines. The filter also works beyond them.
        dynamics: F, a function of x and u, of shape (n,). It needs `inputs`.
        step: F for a simulator whose update is known. It needs `inputs` too.
        substeps: How often `step` is applied under each action, such as a simulator's frame skip.
            Each substep has its own disturbance, and the constraints are enforced after each.
        parameters: The range of each value that is known at run time, by name. Every call that
            takes a state then takes their values as `parameters=`. Declare one that changes within
            an episode as `Moving`.
        uncertain: The range of each value that is constant in an episode, and never known.
        valid_where: Functions b by name, for a model that is right only where each b(x) ≥ 0, such
            as between a joint's stops. `design` adds them to its constraints, and any other filter
            must include them among its own.
    """

    FUNCTIONS = ("drift", "input_matrix", "disturbance_matrix", "dynamics", "step")
    ARGUMENTS: tuple[str, ...] = (
        "states",
        *FUNCTIONS[:3],
        "inputs",
        "disturbances",
        "domain",
        *FUNCTIONS[3:],
    )
    ARGUMENTS += ("parameters", "uncertain", "substeps", "valid_where")
    substeps = 1
    _parameters: Mapping[str, Bounds] = {}
    _uncertain: Mapping[str, Bounds] = {}
    _valid_where: Mapping[str, Traced] = {}
    _typical: tuple[float, ...] = ()  # of an extended system's last states
    # Snapshots, of the extended state. These two take that and u end to end.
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
        dynamics: Callable[..., Any] | None = None,
        step: Callable[..., Any] | None = None,
        parameters: Mapping[str, Bounds] | None = None,
        uncertain: Mapping[str, Bounds] | None = None,
        substeps: int = 1,
        valid_where: Mapping[str, StateFunction] | None = None,
    ) -> None:
        self.states = _names(states)
        size = len(self.states)
        check_size(len(inputs) if isinstance(inputs, Bounds) else 0, "inputs", "The system")
        self._parameters = declared(parameters, "parameters")
        self._uncertain = declared(uncertain, "uncertain")
        for name in self._parameters.keys() & self._uncertain.keys():
            raise ValueError(f"{name!r} is in both parameters and uncertain. Keep it in one.")
        is_affine = drift is not None and input_matrix is not None
        if sum(
            each is not None for each in (drift, input_matrix, dynamics, step)
        ) != 1 + is_affine or not (is_affine or dynamics or step):
            raise TypeError(
                "Give the model in exactly one form: drift and input_matrix, or dynamics, or step."
            )
        self.substeps = whole(substeps, "substeps", 1)
        check_size(self.substeps, "substeps", "The system")
        if self.substeps > 1 and step is None:
            raise TypeError(
                "substeps repeats a simulator's update, so it needs step=. A model in continuous "
                "time is covered at every instant without it."
            )
        if drift is not None and input_matrix is not None:
            self.drift = _with_a_row_for_each_state(self, drift, "drift")
            if np.prod(self.drift.shape) != size:
                raise ValueError(
                    f"drift has shape {self.drift.shape}. Return a list of {size} rates."
                )
            self.input_matrix = _with_a_row_for_each_state(self, input_matrix, "input_matrix")
            self.input_size: int = self.input_matrix.symbolic.size2_out(0)
            check_size(self.input_size, "inputs", "The system")
        else:
            role = "dynamics" if dynamics else "step"
            traced = _of_state_and_input(self, dynamics or step, inputs, role)
            setattr(self, role, traced)
            self.input_size = len(inputs or ())
            self.drift, self.input_matrix = (
                _affine_parts(traced, self.input_size) if dynamics else (None, None)
            )
        self.disturbance_matrix, self.disturbance_size = None, 0
        if disturbance_matrix is not None:
            read = self.input_size * reads_input(self, disturbance_matrix, not is_affine)
            if read and is_affine:
                raise TypeError(
                    "disturbance_matrix takes u, so the plant is not affine. Give the model as "
                    "dynamics=lambda x, u: ..., in place of drift and input_matrix."
                )
            if read:
                self.drift = self.input_matrix = None
            matrix = _with_a_row_for_each_state(
                self, disturbance_matrix, "disturbance_matrix", read
            )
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
        if not isinstance(valid_where, Mapping | None):
            raise TypeError(f"valid_where must be a dict of functions, not {valid_where!r:.80}.")
        self._valid_where = {
            str(name): traced_constraint(b, name, self) for name, b in (valid_where or {}).items()
        }
        if len(self._valid_where) < len(valid_where or ()):
            raise ValueError("Two of valid_where's names read the same. Rename one of them.")
        self._is_complete = True

    @property
    def parameters(self) -> Mapping[str, Bounds]:
        return MappingProxyType(self._parameters)

    @property
    def uncertain(self) -> Mapping[str, Bounds]:
        return MappingProxyType(self._uncertain)

    @property
    def valid_where(self) -> Mapping[str, Traced]:
        return MappingProxyType(self._valid_where)

    @cached_property
    def layout(self) -> Layout:
        """For the library's own use: what follows x in the extended state."""
        return layout_of({**self._uncertain, **self._parameters})

    @cached_property
    def extended(self) -> "System":
        """For the library's own use: this system, with its parameters as further states."""
        return extend(self) if self.layout else self

    @cached_property
    def motions(self) -> Motions:
        """For the library's own use: how its `Moving` parameters move."""
        return motions_of(self._parameters)

    @property
    def moving_entries(self) -> np.ndarray:
        """For the library's own use: where those are in the extended state."""
        return len(self.states) + ends_of(self._uncertain).shape[1] + self.motions.place

    @property
    def has_inexact_parameters(self) -> bool:
        """For the library's own use: whether one is uncertain, or is measured with noise."""
        return bool(self._uncertain or self.motions.noise.any())

    @property
    def measured(self) -> "System":
        """For the library's own use: this system, less any states that an observer adds."""
        return self

    @property
    def snapshots(self) -> dict[str, Traced]:
        """For the library's own use: each function that it has, by its argument's name."""
        return {name: each for name in self.FUNCTIONS if (each := getattr(self, name))}

    def __getstate__(self) -> dict[str, Any]:
        return {
            name: value for name, value in vars(self).items() if name not in ("extended", "motions")
        }

    def replace(self, **changes: Any) -> "System":
        """A copy with some of the constructor's arguments changed."""
        return System(**self.arguments | changes)

    @property
    def arguments(self) -> dict[str, Any]:
        """For the library's own use: as they were given, less what `dynamics` gave rise to."""
        given = {name: getattr(self, name) for name in self.ARGUMENTS}
        for name in ("parameters", "uncertain", "valid_where"):
            given[name] = dict(given[name]) or None
        return given | ({"drift": None, "input_matrix": None} if self.dynamics else {})

    def __setattr__(self, name: str, value: Any) -> None:
        if hasattr(self, "_is_complete"):
            raise AttributeError(
                "A System cannot change, since filters are compiled from it. Use "
                f"system.replace({name}=...), and build a new filter."
            )
        super().__setattr__(name, value)

    def __repr__(self) -> str:
        ranges = {"parameters": self._parameters, "uncertain": self._uncertain}
        more = "".join(f", {name}={each}" for name, each in ranges.items() if each)
        more += f", substeps={self.substeps}" * (self.substeps > 1)
        sets = f"inputs={self.inputs}, disturbances={self.disturbances}"
        return f"System(states={self.states}, {sets}{more})"


def extend(system: System, error: Bounds | None = None) -> System:
    """A system with no parameters, whose state is the extended one.

    Its domain is widened by `error`, which has an entry for each of those states.
    """
    size, domain = len(system.states), system.domain
    names = [f"p.{name}" + f"[{i}]" * (n > 1) for name, n in system.layout for i in range(n)]
    ends = [domain.low, domain.high] if domain else np.tile([[-np.inf], [np.inf]], size)
    middles = np.tile((ends_of(system.uncertain) / 2).sum(axis=0), (2, 1))
    box = np.hstack([ends, middles, ends_of(readings_of(system))])
    whole = Bounds(box[0] + error.low, box[1] + error.high) if error else Bounds(*box)
    if not names:
        return system.replace(domain=whole if domain else None)
    arguments: dict[str, Any] = system.arguments
    arguments |= dict.fromkeys(("parameters", "uncertain", "valid_where"))
    for role in System.FUNCTIONS:
        if (given := arguments[role]) is not None:
            z = ca.SX.sym("z", given.state_size)
            value = given.symbolic(z)
            rest = ca.SX(len(names), value.size2())
            if role == "step":  # a filter for such a system bounds what moves by `reach` instead
                rest = z[size : size + len(names)]
            elif role in ("drift", "dynamics"):
                entries, rates = system.moving_entries, system.motions.rate
                for j in np.flatnonzero(rates >= 0):
                    rest[int(entries[j]) - size] = z[int(entries[rates[j]])]
            function = ca.Function("traced", [z], [ca.vertcat(value, rest)])
            arguments[role] = Traced(function, (size + len(names), *given.shape[1:]), role)
    if system.motions.count and not system.step:
        arguments |= _disturbed_by_motion(system, arguments["disturbance_matrix"], len(whole))
    arguments |= {"states": (*system.states, *names), "domain": whole}
    extended = System(**arguments)
    vars(extended)["_typical"] = tuple(box[:, size:].mean(axis=0).tolist())
    return extended


def _disturbed_by_motion(system: System, own: Traced | None, size: int) -> dict[str, Any]:
    """h and its bound, with a further column for each rate of a `Moving` that is not measured."""
    motions, region, count = system.motions, system.disturbances, system.disturbance_size
    is_free = motions.rate < 0
    z = ca.SX.sym("z", own.state_size if own else size)
    columns = ca.SX.eye(size)[:, system.moving_entries[is_free].tolist()]
    matrix = ca.horzcat(own.symbolic(z), columns) if own else columns
    ends = np.zeros((2, 0))
    if isinstance(region, Ball):
        ends = np.tile([[-region.radius], [region.radius]], count)
    elif region is not None:
        ends = np.array([region.low, region.high])
    ends = np.hstack([ends, [motions.least_speed[is_free], motions.most_speed[is_free]]])
    return {
        "disturbance_matrix": Traced(ca.Function("traced", [z], [matrix]), matrix.shape, "h"),
        "disturbances": None if own and region is None else Bounds(*ends),
    }


class Equations:
    """A system's equations as expressions of its extended state `x`, and of the input `u`.

    `rate` is ẋ with no disturbance, or for a `step` the next x. Only an affine system has f and g.
    """

    def __init__(self, system: System) -> None:
        system = system.extended
        self.system, self.is_affine = system, system.drift is not None
        self.x, self.u = ca.SX.sym("x", len(system.states)), ca.SX.sym("u", system.input_size)
        if self.is_affine:
            self.f = system.drift.symbolic(self.x)
            self.g = system.input_matrix.symbolic(self.x)
        given = system.dynamics or system.step
        both = ca.vertcat(self.x, self.u)
        self.rate = given.symbolic(both) if given else self.f + self.g @ self.u
        matrix = system.disturbance_matrix
        self.h = (
            ca.SX(self.x.numel(), 1)
            if matrix is None
            else matrix.symbolic(both[: matrix.state_size])
        )
        self.is_disturbed = not self.h.is_zero()

    def lowered(self, x: list[Node]) -> list[Node]:
        """Every entry of the model, for finding out how it reads the state."""
        both = ca.vertcat(self.x, self.u)
        return lower([self.rate, self.h], both, x + variables(self.u.numel()))

    def probes(self, count: int) -> Array:
        """States at which to look at the model, with each parameter in the middle of its range."""
        states, typical = probe_states(self.x.numel(), count), self.system._typical
        states[:, states.shape[1] - len(typical) :] = typical
        return states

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


def traced_constraint(
    b: StateFunction, name: str, system: System, may_read_input: bool = False
) -> Traced:
    """A function of the extended state, and then of u if b takes that."""
    role = f"The function of {name!r}"
    parts = (b.b, b.speed) if isinstance(b, UnlessAtRest) else (b,)
    if any(is_on_input(each) for each in parts):
        if isinstance(b, UnlessAtRest) or not may_read_input:
            raise DesignError(
                f"{role} takes the input u, which a barrier, `valid_where` and `unless_at_rest` "
                "cannot. Give it to `design` as a constraint of its own."
            )
        if isinstance(b, Traced) and b.inputs != system.input_size:
            raise ValueError(f"{role} was written for {b.inputs} inputs, not {system.input_size}.")
        traced = traced_on(system, b, role, system.input_size)
        traced.inputs = system.input_size
    elif isinstance(b, UnlessAtRest):
        traced = b.traced_on(system, role)
    elif (traced := traced_on(system, b, role)) is not b and isinstance(b, Traced) and b.in_motion:
        traced.in_motion = traced_on(system, b.in_motion, role)
    if np.prod(traced.shape) != 1:
        raise ValueError(
            f"The function of {name!r} returns shape {traced.shape}. Return one number, and make "
            "one barrier for each constraint."
        )
    return traced


def unkept(system: System, constraints: Sequence[Traced]) -> dict[str, Traced]:
    """Those of the system's `valid_where` that are not among the constraints, under any name."""
    if not (needed := system.valid_where):
        return {}
    x = ca.SX.sym("x", len(system.extended.states))
    on_state = [b for b in constraints if not is_on_input(b)]
    values = [b.symbolic(x) for b in (*needed.values(), *on_state)]
    nodes = lower(values, x, variables(x.numel()))
    kept = set(nodes[len(needed) :])
    return {name: b for (name, b), n in zip(needed.items(), nodes, strict=False) if n not in kept}


def check_kept(system: System, constraints: Sequence[Traced]) -> None:
    for name in unkept(system, constraints):
        raise DesignError(
            f"The model is valid only where {name!r} holds, and the filter does not keep that. Add "
            "each of system.valid_where to its constraints, as `design` does."
        )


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
        check_size(int(states), "states", "The system")
        return tuple(f"x[{i}]" for i in range(int(states)))
    names = tuple(states) if np.iterable(states) and not isinstance(states, str) else ()
    if not names or not all(isinstance(name, str) for name in names) or len({*names}) < len(names):
        raise ValueError(f"states must be a positive count or distinct names, not {states!r}.")
    check_size(len(names), "states", "The system")
    return names


def _with_a_row_for_each_state(
    system: System, function: StateFunction, role: str, inputs: int = 0
) -> Traced:
    traced, size = traced_on(system, function, role, inputs), len(system.states)
    if traced.symbolic.size1_out(0) != size:
        raise ValueError(
            f"{role} has shape {traced.shape}, but there are {size} states. Return one row for "
            "each state."
        )
    return traced


def _of_state_and_input(system: System, function: Any, inputs: Any, role: str) -> Traced:
    if not isinstance(inputs, Bounds):
        raise TypeError(f"{role}= needs inputs=Bounds(low, high), which says how long u is.")
    if not callable(function):
        raise TypeError(f"{role} must be a function of x and u, as in `lambda x, u: ...`.")
    size = len(system.states)
    if isinstance(function, Traced) and function.state_size != size + len(inputs) + sum(
        length for _, length in function.layout
    ):
        raise ValueError(f"{role} was written for other numbers of states and inputs.")
    traced = traced_on(system, function, f"{role}, a function of x and u,", len(inputs))
    if np.prod(traced.shape) != size or traced.symbolic.size1_out(0) != size:
        raise ValueError(f"{role} has shape {traced.shape}. Return a list of {size} entries.")
    return traced


def _affine_parts(dynamics: Traced, inputs: int) -> tuple[Traced | None, Traced | None]:
    """f and g, if the expression is built so that it is affine in u."""
    size, rows = dynamics.state_size - inputs, dynamics.symbolic.size1_out(0)
    x, u = ca.SX.sym("x", size), ca.SX.sym("u", inputs)
    rate, nodes = dynamics.symbolic(ca.vertcat(x, u)), variables(dynamics.state_size)
    if any(degree(each, nodes[size:]) > 1 for each in lower([rate], ca.vertcat(x, u), nodes)):
        return None, None
    f, g = (ca.substitute(each, u, ca.SX.zeros(u.numel())) for each in (rate, ca.jacobian(rate, u)))
    drift = Traced(ca.Function("traced", [x], [f]), (rows,), "drift")
    matrix = Traced(ca.Function("traced", [x], [g]), (rows, inputs), "input_matrix")
    drift.layout = matrix.layout = dynamics.layout
    return drift, matrix


def _check_bounds(bounds: Any, size: int, role: str, per: str) -> None:
    if bounds is None:
        return
    if not isinstance(bounds, Bounds):
        raise TypeError(f"{role} must be Bounds(low, high), not {bounds!r}.")
    if len(bounds) != size:
        raise ValueError(f"{role} has {len(bounds)} entries. Give {size}: one for each {per}.")
