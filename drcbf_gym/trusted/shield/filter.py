"""What every filter is."""

import math
import os
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import casadi as ca
from numpy.typing import ArrayLike

from drcbf_gym.trusted.arrays import Array
from drcbf_gym.trusted.checks import positive
from drcbf_gym.trusted.expressions.graph import Node, all_of, variables
from drcbf_gym.trusted.expressions.intervals import enclose
from drcbf_gym.trusted.expressions.lowering import lower
from drcbf_gym.trusted.expressions.tracing import Traced
from drcbf_gym.trusted.model.domain import Domain
from drcbf_gym.trusted.model.estimate import Belief
from drcbf_gym.trusted.model.moving import Moving
from drcbf_gym.trusted.model.parameters import Values, call_at, is_on_input, joined
from drcbf_gym.trusted.model.sets import Bounds
from drcbf_gym.trusted.model.system import (
    Equations,
    StateFunction,
    System,
    check_kept,
    traced_constraint,
)
from drcbf_gym.trusted.shield.certificate import Certificate
from drcbf_gym.trusted.shield.session import FilterResult, Session

NO_STEP_LENGTH = (
    "the filter is for continuous time (dt=None), but a program holds each action for a step. "
    "Build the filter with dt= the length of that step"
)

Progress = Callable[[float], None] | None


class Invariant(NamedTuple):
    """What holds after each guaranteed step, as expressions of the measured, extended state."""

    x: list[Node]
    constraints: list[Node]  # each b
    may_hold: Node  # 0 only if the true state surely breaks it
    in_domain: Node  # 1 where `certify` covers the state
    is_safe_set: bool  # whether it is the filter's whole safe set, and not only its constraints


class Filter:
    """What a `Shield`, the wrappers, `SafetyLayer` and `certify` need of a filter.

    A subclass writes either `__call__` and `contains` or, if it must remember something between
    steps, `start`. The filter itself never changes, so threads and envs may share one. What it
    calls guaranteed is its own claim, which a shield's monitor checks after each step and `certify`
    tries to refute. If the system has `parameters`, `__call__` and `contains` are passed those too.

    Args:
        system: The plant.
        constraints: Functions b, safe where b(x) ≥ 0, by name. One whose second argument is named
            `u` is a constraint on the state and the input together.
        dt: The longest time for which an action is held, in seconds. With None, a shield
            guarantees no step.
    """

    _noise: Bounds | None = None
    _delay = 0
    _input_constraints: tuple[tuple[str, Traced], ...] = ()
    _of_uncertain = "is constant in an episode,"  # what the proof assumes of such a parameter
    _last_resort = "the filter"  # what to blame for a state that breaks no constraint

    def __init__(
        self,
        system: System,
        constraints: Mapping[str, StateFunction] | Sequence[tuple[str, StateFunction]],
        dt: float | None,
    ) -> None:
        if not isinstance(system, System):
            raise TypeError(f"system must be a System, not {system!r}.")
        if not (
            self._defines("start") or (self._defines("__call__") and self._defines("contains"))
        ):
            raise TypeError("A subclass of Filter needs __call__ and contains, or else start.")
        pairs = constraints.items() if isinstance(constraints, Mapping) else constraints
        self._system, self._dt = system, None if dt is None else positive(dt, "dt")
        traced = [(name, traced_constraint(b, name, system, True)) for name, b in pairs]
        self._input_constraints = tuple(each for each in traced if is_on_input(each[1]))
        self._constraint_functions = tuple(e for e in traced if not is_on_input(e[1]))
        if pairs:  # a QP filter gives its own later
            check_kept(system, [b for _, b in self._constraint_functions])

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
        """The name of each constraint on the state alone, and the snapshot of its b."""
        return self._constraint_functions

    @property
    def input_constraints(self) -> tuple[tuple[str, Traced], ...]:
        """The same for those that read the input too. It follows the state and any parameters."""
        return self._input_constraints

    @property
    def caveat(self) -> str:
        """Why this filter guarantees no step at all, or ""."""
        return self.trace_doubt

    def start(self, batch_shape: tuple[int, ...] = ()) -> Session:
        """A new `Session`: for one run, or with the shape (rows,) for a batch of them."""
        return StatelessSession(self, batch_shape)

    def __call__(self, x: Any, u: Any, parameters: Values = None) -> FilterResult:
        """Filter the proposal u at the state x. Both may have a leading batch axis.

        A filter that has a session answers as at the start of an episode. With a delay it cannot
        know what is on its way to the plant, and so guarantees nothing.
        """
        z = joined(self._system, x, parameters)
        session = self.start(z.shape[:-1])
        session.dt = self._dt
        session.reset(z)
        action, status, guaranteed = session.decide(z, u)
        return FilterResult(action, status, guaranteed & (not self._delay))

    def contains(self, x: ArrayLike, parameters: Values = None) -> Any:
        """Whether x is in the safe set, from which a proved filter guarantees every step.

        x is the true state, and the answer holds however it is measured. With a leading batch
        axis, the answer is an array.
        """
        z = joined(self._system, x, parameters)
        session = self.start(z.shape[:-1])
        session.dt = self._dt
        return session.reset(z)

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
        raise TypeError(
            f"A {type(self).__name__} is code, which a filter file does not hold. Give the class a "
            "save method of its own."
        )

    # The rest is what the library asks of each kind of filter. A user's filter needs none of it.

    file_fields: tuple[str, ...] = ()  # the constructor's arguments, if a file can hold them
    needs_exact_zero = False  # whether an input of 0 must reach the plant as 0

    @property
    def remembers(self) -> str:
        """What a call outside a session lacks, in a phrase, or "" if nothing."""
        return "what its session remembers" if self._defines("start") else ""

    @property
    def snapshots(self) -> dict[str, Traced]:
        """Each traced function, under the name by which messages call it."""
        constraints = *self._constraint_functions, *self._input_constraints
        return constraint_roles(constraints) | self._system.snapshots

    @property
    def trace_doubt(self) -> str:
        """Why the filter may not be that of the user's own functions, or ""."""
        pairs = self.snapshots.items()
        return max((f"{role} {each.doubt}" for role, each in pairs if each.doubt), default="")

    @cached_property
    def proof_domain(self) -> Domain:
        return Domain(Equations(self._system), None)

    def on_measured_states(self) -> tuple[Equations, list[ca.SX]]:
        """The plant's equations and each b, less any states that an observer adds."""
        equations = Equations(self._system.measured)
        unmeasured = ca.SX(len(self._system.extended.states) - equations.x.numel(), 1)
        whole = ca.vertcat(equations.x, unmeasured)
        return equations, [b.symbolic(whole) for _, b in self._constraint_functions]

    def input_functions(self, measured: Equations) -> list[ca.SX]:
        """Each b that reads the input, as an expression of the measured system's x and u."""
        unmeasured = ca.SX(len(self._system.extended.states) - measured.x.numel(), 1)
        whole = ca.vertcat(measured.x, unmeasured, measured.u)
        return [b.symbolic(whole) for _, b in self._input_constraints]

    def invariant(self) -> Invariant:
        """By default the constraints alone."""
        plant, (equations, functions) = self._system.measured, self.on_measured_states()
        x = variables(equations.x.numel())
        values = lower(functions, equations.x, x)
        holds = [b >= 0 for b in values]
        if not (belief := Belief.of(plant, self._noise)).is_exact:
            box = dict(zip(x, belief.around(x), strict=True))
            holds = [1 - (b.high < 0) for b in enclose(values, box)]
        return Invariant(x, values, all_of(holds), Domain(equations, None).holds(x), False)

    def step_reach(self, admits_euler: bool) -> Callable[[Array], Array] | None:
        """A new `StepReach`, if the model is too large for the monitor to bound by itself."""
        return None

    def why_unfit(self, step: float | None) -> str:
        """Why no step can be guaranteed in a loop whose steps have this length, or ""."""
        if doubt := self.trace_doubt:
            return doubt
        if self._dt is None or step is None:
            return NO_STEP_LENGTH
        if self._needs_exact_step and not math.isclose(step, self._dt, rel_tol=1e-13):
            return (
                f"{self._needs_exact_step} is for steps of exactly {self._dt} s, but the "
                f"environment's are {step} s. Design the filter with dt={step}"
            )
        if self._dt < step * (1 - 1e-15):
            return (
                f"the filter's dt of {self._dt} s is shorter than the environment's step of "
                f"{step} s. Build the filter with dt={step}"
            )
        return ""

    def why_unguaranteed(self, z: Array, status: Any) -> str:
        """A sentence on a step from this extended state that was not guaranteed."""
        return "Check the filter with `certify`."

    def with_inputs(self, limits: Bounds) -> "Filter | None":
        """The same filter within these limits, if it had none and can be given some."""
        return None

    def certificate(self, time_limit: float, progress: Progress) -> Certificate | None:
        """The filter's proof of itself. With None, `certify` can only sample it."""
        return None

    def proof_assumptions(self) -> tuple[str, ...]:
        system = self._system
        sees = f"state with an error within {self._noise}" if self._noise else "exact state"
        listed = [f"The plant follows the model, and the filter sees its {sees}."]
        for name, bounds in system.parameters.items():
            if isinstance(bounds, Moving):
                error = f", up to an error within {bounds.noise}" if bounds.noise else ""
                listed.append(
                    f"{name} is as given{error}, stays within {bounds.range}, and changes at a "
                    f"rate within {bounds.speed}."
                )
            else:
                listed.append(
                    f"{name} is as given, within {bounds}. A change counts as a new start."
                )
        if passive := [repr(name) for name, b in self._constraint_functions if b.in_motion][:1]:
            listed.append(
                f"Constraints such as {passive[0]} hold unless the plant is at rest, so something "
                "may still run into it."
            )
        for name, bounds in system.uncertain.items():
            listed.append(f"{name} {self._of_uncertain} within {bounds}.")
        listed.append("The model and the constraints are as they were when the filter was built.")
        if not Equations(system).h[: len(system.states), :].is_zero():
            bound = f"is within {system.disturbances}" if system.disturbances else "is bounded"
            listed.append(f"The disturbance {bound} at all times.")
        if self._dt is None:
            listed.append("The constraints are met at every instant, which no program can do.")
        else:
            held = "exactly" if self._needs_exact_step else "at most"
            when = f"after {self._delay} steps" if self._delay else "at once"
            listed.append(f"Each action is applied {when}, and held for {held} {self._dt:g} s.")
        limits = "without limit" if system.inputs is None else f"within {system.inputs}"
        listed.append(f"The actuators deliver any input {limits}.")
        if system.step:
            samples = "samples" if system.substeps == 1 else f"its {system.substeps} substeps"
            listed.append(
                f"The model is given by its step, so nothing is claimed between {samples}."
            )
            if self._input_constraints:
                listed.append("A constraint on the input holds where each update starts.")
        return (*listed, *self._own_assumptions())

    def _own_assumptions(self) -> list[str]:
        is_plain = not (self._system.layout or self._noise or self._delay)
        domain = self.proof_domain if is_plain else self._system.domain
        return [f"The state starts in the safe set, and stays within the domain {domain}."]

    @property
    def _needs_exact_step(self) -> str:
        """What would be upset by a step that is shorter than `dt`, or ""."""
        return "a delay" if self._delay else ""

    def _defines(self, method: str) -> bool:
        return getattr(type(self), method) is not getattr(Filter, method)


class StatelessSession(Session):
    """For a filter that remembers nothing."""

    def __init__(self, safety: Filter, batch_shape: tuple[int, ...]) -> None:
        super().__init__(batch_shape)
        self._safety, self._has_parameters = safety, bool(safety.system.layout)

    def copy(self) -> "StatelessSession":
        return self

    def reset(self, state: Array, mask: Any = None) -> Any:
        return call_at(self._safety.contains, state)

    def decide(self, state: Array, proposal: Any, mask: Any = None) -> FilterResult:
        if self._has_parameters:
            return call_at(self._safety, state, proposal)
        return self._safety(state, proposal)


def constraint_roles(functions: Sequence[tuple[str, Traced]]) -> dict[str, Traced]:
    """Each b under what messages call it. Names that repeat give way to numbers."""
    names = [repr(name) for name, _ in functions]
    if len({*names}) < len(names):
        names = [f"barrier {i}" for i in range(len(names))]
    return {f"the function of {name}": b for name, (_, b) in zip(names, functions, strict=True)}
