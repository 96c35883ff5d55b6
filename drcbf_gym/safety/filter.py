"""The safety filter: the nearest action that keeps the state in the safe set."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy import empty
from numpy.typing import ArrayLike

from drcbf_gym.errors import DesignError, warn
from drcbf_gym.kernel import osqp_backend, projection
from drcbf_gym.kernel.arrays import Array
from drcbf_gym.kernel.builtin import as_builtin
from drcbf_gym.kernel.projection import UNDEFINED
from drcbf_gym.safety.backup.escape import Escape, recorded_escape
from drcbf_gym.safety.backup.switching import ESCAPE, UNCONFIRMED_ESCAPE
from drcbf_gym.safety.barriers import Barrier
from drcbf_gym.safety.baselines.observer import ObservedSystem
from drcbf_gym.safety.chain import recorded
from drcbf_gym.safety.checks import as_tuple, vectors
from drcbf_gym.safety.estimate import checked_delay, checked_noise
from drcbf_gym.safety.interface import Filter, FilterResult, Status
from drcbf_gym.safety.jacobian import by_differences, jacobians
from drcbf_gym.safety.limits import check_size
from drcbf_gym.safety.memory import Induction
from drcbf_gym.safety.parameters import Values, joined
from drcbf_gym.safety.qp import BarrierQP
from drcbf_gym.safety.sets import Bounds
from drcbf_gym.safety.system import System, input_limits

# By the kernel's outcome.
_STATUS_OF = {
    projection.UNCHANGED: Status.UNCHANGED,
    projection.CORRECTED: Status.CORRECTED,
    projection.INFEASIBLE: Status.INFEASIBLE,
    projection.OUTSIDE: Status.OUTSIDE,
    ESCAPE: Status.ESCAPE,
    UNCONFIRMED_ESCAPE: Status.ESCAPE,
}
_STATUSES = tuple(map(_STATUS_OF.get, range(max(_STATUS_OF) + 1)))
_SAFE = np.isin(range(len(_STATUSES)), (projection.UNCHANGED, projection.CORRECTED, ESCAPE))
_STATUS_ARRAY = np.array(_STATUSES, dtype=object)
_FAILED = projection.INFEASIBLE, projection.OUTSIDE
_FLOAT64 = np.dtype(np.float64)
_new_tuple = tuple.__new__  # skips the named tuple's own constructor


def _not_compiled(*_: Any) -> int:
    return UNDEFINED


class SafetyFilter(Filter):
    """Solves min ‖u − proposal‖² subject to every barrier's constraint and the input limits.

    A filter keeps nothing between calls and never changes, so threads and envs may share one.
    Each argument is also a read-only attribute. It holds a snapshot of each function: a value that
    a function captures is read once, and a later change to it does not reach the filter.

    Args:
        system: The plant.
        barriers: The constraints to keep.
        dt: The longest time for which an action is held, in seconds. None gives the paper's
            continuous-time constraints, which guarantee no step, since no program can apply them
            continuously.
        solver: "auto" for the compiled active-set solver, or "osqp".
        escape: A manoeuvre to fly where the QP has no action that avoids a trap. The safe set is
            then the escape's, and not that of the levels.
        tight: Whether to bound each step to second order, under its own input. That allows far
            more on long steps, and takes a few microseconds. Where barriers conflict, it also
            keeps each that it can, in their order.
        noise: Bounds on the measured state less the true one. The guarantee is for the true one.
        delay: The whole steps before an action takes effect. The plant does the delaying, and each
            step lasts exactly `dt`.

    With `noise`, `delay` or uncertain parameters, run the filter in a `Shield` or a wrapper. A
    direct call guarantees a step only if the measurement alone shows the state to be safe, and with
    a delay never.
    """

    _note = ""  # what `design` found out, for printing

    def __init__(
        self,
        system: System,
        barriers: Sequence[Barrier] | Barrier,
        dt: float | None = None,
        solver: str = "auto",
        *,
        escape: Escape | None = None,
        tight: bool = False,
        noise: Bounds | None = None,
        delay: int = 0,
    ) -> None:
        super().__init__(system, {}, dt)
        self._noise, self._delay = checked_noise(noise, len(system.states)), checked_delay(delay)
        is_inexact = bool(self._noise or self._delay or system.uncertain)
        self._is_plain = not (is_inexact or system.parameters)
        if is_inexact and dt is None:
            raise ValueError("noise, delay and uncertain are proved step by step. Give a dt.")
        if not self._is_plain and (escape is not None or isinstance(system, ObservedSystem)):
            raise DesignError(
                f"An {'observer' if escape is None else 'escape manoeuvre'} needs an exact state, "
                "an action that is applied at once, and no parameters. Leave it out, or let "
                "`design` make a backup plan."
            )
        if solver not in ("auto", "osqp"):
            raise ValueError(f'There is no solver {solver!r}. Use "auto" or "osqp".')
        if not isinstance(tight, bool | np.bool_):
            raise TypeError(f"tight must be True or False, not {tight!r}.")
        if tight and solver == "osqp":
            raise ValueError('With tight=True a step is not one QP for OSQP. Use solver="auto".')
        if not (barriers := as_tuple(barriers)):
            raise ValueError("barriers is empty. Give at least one, such as KDRCBF(b, gains).")
        check_size(len(barriers), "barriers", "The filter")
        if dt is not None and not input_limits(system).is_finite:
            raise DesignError(
                "A filter with dt needs finite input limits, to know how far a step can go. "
                "Give the System inputs=Bounds(low, high)."
            )
        self._state_size, self._input_size = len(system.extended.states), system.input_size
        self._barriers = tuple(
            recorded(each, i, system)._fitted(system) for i, each in enumerate(barriers)
        )
        functions: Any = tuple((each.name, each.b) for each in self._barriers)
        self._constraint_functions, self._solver = functions, solver
        if escape is not None:
            escape = recorded_escape(escape, system, self._barriers, self.dt)
        self._escape, self._tight = escape, bool(tight)
        self._qp = qp = BarrierQP(
            system, self._barriers, self.dt, escape, self._tight, self._noise, self._delay
        )
        if solver == "osqp":
            osqp_backend.check_patterns(qp.varying)
        if qp.doubt:
            warn(f"No step will be guaranteed: {qp.doubt}.")
        self._switch = qp.switch
        self._guarantee_array = _SAFE & (not qp.caveat)
        self._guarantees = tuple(self._guarantee_array.tolist())
        self._direct: Callable[[Any, Any, Array], int] = _not_compiled

    @property
    def barriers(self) -> tuple[Barrier, ...]:
        return self._barriers

    @property
    def solver(self) -> str:
        return self._solver

    @property
    def escape(self) -> Escape | None:
        return self._escape

    @property
    def tight(self) -> bool:
        return self._tight

    @property
    def caveat(self) -> str:
        return self._qp.caveat

    @property
    def qp(self) -> BarrierQP:
        return self._qp

    def __call__(self, x: Any, u: Any, parameters: Values = None) -> FilterResult:
        """Filter the proposal u at the state x. Both may have a leading batch axis.

        Args:
            x: The state, of shape (states,) or (batch, states).
            u: The proposal in the system's units, of shape (inputs,) or (batch, inputs).
            parameters: The value of each of the system's `parameters`, by name. In a batch, a value
                serves every state or has a row for each.

        Raises:
            ValueError: x or u has another shape, or is not finite. A parameter is missing, or is
                out of its range.
        """
        if not (self._is_plain and parameters is None):
            z = joined(self.system, x, parameters)
            memory = self.memory(z.shape[:-1])
            return memory.alone(z, u) if memory else self.answer(z, u)
        # Python's own overhead is half of a single call, so this path does no more than it must.
        action = empty(self._input_size)
        outcome = self._direct(x, u, action)
        if outcome == UNDEFINED:
            return self.answer(x, u)
        if self._switch is not None:
            outcome = self._switch.one(x, action, outcome)
        return _new_tuple(FilterResult, (action, _STATUSES[outcome], self._guarantees[outcome]))

    def answer(self, x: Any, u: Any) -> FilterResult:
        """For the library's own use: the QP's answer at an estimate of the extended state."""
        x, u = self._converted(x, u)
        if x.ndim == 2:
            return self._filter(x, u)
        action = empty(self._input_size)
        if (outcome := self._solve_one(x, u, action)) >= UNDEFINED:
            actions, statuses, guarantees = self._filter(x[None], u[None])
            return FilterResult(actions[0], statuses[0], bool(guarantees[0]))
        if self._switch is not None:
            outcome = self._switch.one(x, action, outcome)
        return _new_tuple(FilterResult, (action, _STATUSES[outcome], self._guarantees[outcome]))

    def memory(self, batch: tuple[int, ...]) -> Induction | None:
        return None if self._qp.is_exact else Induction(self, batch)

    def contains(self, x: ArrayLike, parameters: Values = None) -> Any:
        holds = self._qp.holds_from(joined(self.system, x, parameters)).all(axis=-1)
        return holds if holds.ndim else bool(holds)

    def broken_at(self, x: ArrayLike, parameters: Values = None) -> list[str]:
        z = np.asarray(x, _FLOAT64) if self._is_plain else joined(self.system, x, parameters)
        pairs = zip(self._qp.safe_set, self._qp.holds_from(z), strict=True)
        return [name for (name, _), holds in pairs if not holds]

    def jacobian(
        self, x: Array, u: Array, result: FilterResult, parameters: Values = None
    ) -> Array:
        if self._delay:
            raise TypeError("With a delay, the action depends on earlier ones. Use a wrapper.")
        z = joined(self.system, x, parameters)
        return (
            by_differences(self, z, u, result) if self._tight else jacobians(self._qp, z, u, result)
        )

    def constraints(self, x: ArrayLike, parameters: Values = None) -> tuple[Array, Array]:
        """The QP's constraints (A, c) at x, unscaled, meaning A u + c ≥ 0.

        In continuous time there is one for each barrier, in order. With `dt`, a barrier has one for
        each sign pattern of the inputs whose coefficient varies. An undefined one has c = −∞. These
        are the first-order constraints, beyond which a `tight` filter allows more. With a delay, x
        is the state that is predicted.
        """
        x, qp = joined(self.system, x, parameters), self._qp
        values = qp.values(np.atleast_2d(x))[:, :-1]
        shape = (*x.shape[:-1], len(qp.chains), 1 + 2 * self._input_size)
        return osqp_backend.written_out(values.reshape(shape), qp.varying)

    def levels(self, x: ArrayLike, parameters: Values = None) -> list[Array]:
        """For each barrier, its φ₀ … φ_{m−1} at x.

        Without an escape, the safe set is where all are at least 0.
        """
        values = self._qp.level_values(joined(self.system, x, parameters))
        ends = np.cumsum([len(levels) for levels in self._qp.levels])
        return np.split(values, ends[:-1], axis=-1)

    def _converted(self, x: Any, u: Any) -> tuple[Array, Array]:
        """Plain float64 arrays of the right shapes. The kernel checks that they are finite."""
        try:
            state, proposal = np.asarray(x, _FLOAT64, "C"), np.asarray(u, _FLOAT64, "C")
        except (TypeError, ValueError):
            return self._checked(x, u)
        shapes = (self._state_size,), (self._input_size,)
        is_batch = (state.shape[1:], proposal.shape[1:]) == shapes and len(state) == len(proposal)
        if not is_batch and (state.shape, proposal.shape) != shapes:
            self._checked(state, proposal)
        return state, proposal

    def _solve_one(self, x: Array, u: Array, action: Array) -> int:
        if self._solver == "osqp":
            return UNDEFINED
        qp = self._qp
        if self._direct is _not_compiled and qp.direct.settles():
            self._direct = as_builtin(qp.direct, UNDEFINED)
        if self._direct is not _not_compiled:
            outcome = self._direct(x, u, action)
        else:
            (action[:],), outcomes = qp.directly(x[None], u[None])
            outcome = outcomes.item()
        if outcome == UNDEFINED:
            rows = x[None], u[None]
            (action[:],), outcomes = (
                qp.tight.project(*rows) if qp.tight else qp.project(qp.quick, *rows)
            )
            outcome = outcomes.item()
        if self._tight and not qp.tight and outcome in _FAILED:
            return UNDEFINED
        if outcome == projection.NOT_FINITE:
            self._checked(x, u)
        return outcome

    def _checked(self, x: ArrayLike, u: ArrayLike) -> tuple[Array, Array]:
        x, u = vectors(x, self._state_size, "state"), vectors(u, self._input_size, "action")
        if x.shape[:-1] != u.shape[:-1]:
            raise ValueError(
                f"The state has shape {x.shape} and the action has shape {u.shape}. Give one "
                "action for each state, with the same batch axis on both."
            )
        return x, u

    def _filter(self, x: Array, u: Array) -> FilterResult:
        qp = self._qp
        actions, outcomes = qp.directly(x, u)
        if (again := np.flatnonzero(outcomes == UNDEFINED)).size:
            actions[again], outcomes[again] = qp.solve(x[again], u[again])
            if projection.NOT_FINITE in outcomes[again]:
                self._checked(x, u)
        if self._tight and not qp.tight and (failed := np.isin(outcomes, _FAILED)).any():
            actions[failed] = qp.best_effort_in_order(x[failed], u[failed])
        if self._solver == "osqp":
            self._ask_osqp(x, u, actions, outcomes)
        if self._switch is not None:
            actions, outcomes = self._switch.many(x, actions, outcomes)
        guaranteed = self._guarantee_array.take(outcomes)
        return FilterResult(actions, _STATUS_ARRAY.take(outcomes), guaranteed)

    def _ask_osqp(self, x: Array, u: Array, actions: Array, outcomes: np.ndarray) -> None:
        """OSQP finds no least violating action, so where it fails the exact answer stands."""
        limits = self._qp.limits
        for k in np.flatnonzero(outcomes != projection.UNCHANGED):
            action = osqp_backend.nearest(*self.constraints(x[k]), limits.low, limits.high, u[k])
            if action is not None:
                actions[k] = action

    def __str__(self) -> str:
        return f"{self!r}  # {self._note}" if self._note else repr(self)

    def __reduce__(self) -> tuple[Any, ...]:
        options: Any = {"noise": self._noise, "delay": self._delay}
        build = partial(SafetyFilter, escape=self._escape, tight=self._tight, **options)
        return build, (self.system, self._barriers, self.dt, self._solver)

    def __deepcopy__(self, _: Any) -> "SafetyFilter":
        return self

    def __repr__(self) -> str:
        escape = "" if self._escape is None else f", escape={self._escape!r}"
        given = {"tight": self._tight, "noise": self._noise, "delay": self._delay}
        more = "".join(f", {name}={value!r}" for name, value in given.items() if value)
        return f"SafetyFilter(system, {list(self._barriers)!r}, dt={self.dt!r}{escape}{more})"
