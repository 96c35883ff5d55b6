"""The safety filter: the nearest action that keeps the state in the safe set."""

import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy import empty
from numpy.typing import ArrayLike

from drcbf_gym.kernel import osqp_backend, projection
from drcbf_gym.kernel.arrays import Array
from drcbf_gym.kernel.builtin import as_builtin
from drcbf_gym.kernel.program import Program
from drcbf_gym.kernel.projection import UNDEFINED
from drcbf_gym.kernel.tracing import Traced
from drcbf_gym.safety.barriers import Barrier
from drcbf_gym.safety.chain import recorded
from drcbf_gym.safety.checks import as_tuple, positive, vectors
from drcbf_gym.safety.errors import SafetyWarning
from drcbf_gym.safety.escape import Escape, recorded_escape
from drcbf_gym.safety.guard import ESCAPE, UNCONFIRMED_ESCAPE, Guard
from drcbf_gym.safety.result import FilterResult, Status
from drcbf_gym.safety.rows import Rows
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
_FLOAT64 = np.dtype(np.float64)
_new_tuple = tuple.__new__  # skips the named tuple's own constructor


def _not_compiled(*_: Any) -> int:
    return UNDEFINED


class SafetyFilter:
    """Solves min ‖u − proposal‖² subject to every barrier's row and the input limits.

    A filter keeps nothing between calls and never changes, so threads and envs may share one.
    Each argument is also a read-only attribute. It holds a snapshot of each function: a value that
    a function captures is read once, and a later change to it does not reach the filter.

    Args:
        system: The plant.
        barriers: The constraints to keep.
        dt: The longest time for which an action is held, in seconds. None is continuous time.
        solver: "auto" for the compiled active-set solver, or "osqp".
        escape: A manoeuvre to fly where the QP has no action that avoids a trap. The safe set is
            then the escape's, and not that of the levels.
    """

    def __init__(
        self,
        system: System,
        barriers: Sequence[Barrier] | Barrier,
        dt: float | None = None,
        solver: str = "auto",
        *,
        escape: Escape | None = None,
    ) -> None:
        if not isinstance(system, System):
            raise TypeError(f"system must be a System, not {system!r}.")
        if solver not in ("auto", "osqp"):
            raise ValueError(f'There is no solver {solver!r}. Use "auto" or "osqp".')
        if not (barriers := as_tuple(barriers)):
            raise ValueError("barriers is empty. Give at least one, such as KDRCBF(b, gains).")
        self._limits = limits = input_limits(system)
        if dt is not None:
            dt = positive(dt, "dt")
            if not limits.is_finite:
                raise ValueError(
                    "A filter with dt needs finite input limits, to know how far a step can go. "
                    "Give the System inputs=Bounds(low, high)."
                )
        size = len(system.states)
        self._barriers = tuple(recorded(b, i, size)._fitted(system) for i, b in enumerate(barriers))
        self._solver = solver
        if escape is not None:
            escape = recorded_escape(escape, system, self._barriers, dt)
        self._escape = escape
        self._rows = rows = Rows(system, self._barriers, dt)
        self._constants = rows.constants(limits)
        doubts = [f"{role} {f.doubt}" for role, f in self._functions().items() if f.doubt]
        # Why the filter may not be that of the user's own equations, or "".
        self._doubt = max([*doubts, *(chain.doubt for chain in rows.chains)])
        if self._doubt:
            warnings.warn(f"No step will be guaranteed: {self._doubt}.", SafetyWarning, 2)
        self._is_sound = not self._doubt and (
            not rows.equations.is_disturbed
            or all(each._rejects_disturbance(held=dt is not None) for each in self._barriers)
        )
        self._guarantee_array = _SAFE & self._is_sound
        self._guarantees = tuple(self._guarantee_array.tolist())
        self._state_size, self._input_size = size, system.input_size
        self._direct: Callable[[Any, Any, Array], int] = _not_compiled
        # The safe set, as one condition on `rows.x` for each name that a message may blame.
        self._conditions = [(b.name, h) for b, h in zip(self._barriers, rows.holds, strict=True)]
        self._guard = None if self._escape is None else Guard(rows, self._escape)
        if self._guard is not None:
            self._conditions = [*self._guard.conditions]
        self._holds = Program(rows.x, [holds for _, holds in self._conditions])

    @property
    def system(self) -> System:
        return self._rows.system

    @property
    def barriers(self) -> tuple[Barrier, ...]:
        return self._barriers

    @property
    def dt(self) -> float | None:
        return self._rows.dt

    @property
    def solver(self) -> str:
        return self._solver

    @property
    def escape(self) -> Escape | None:
        return self._escape

    def __call__(self, x: Any, u: Any) -> FilterResult:
        """Filter the proposal u at the state x. Both may have a leading batch axis.

        Args:
            x: The state, of shape (states,) or (batch, states).
            u: The proposal in the system's units, of shape (inputs,) or (batch, inputs).

        Raises:
            ValueError: x or u has another shape, or is not finite.
        """
        # Python's own overhead is half of a single call, so this path does no more than it must.
        action = empty(self._input_size)
        outcome = self._direct(x, u, action)
        if outcome == UNDEFINED:
            x, u = self._converted(x, u)
            if x.ndim == 2:
                return self._filter(x, u)
            outcome = self._solve_one(x, u, action)
            if outcome >= UNDEFINED:
                actions, statuses, guarantees = self._filter(x[None], u[None])
                return FilterResult(actions[0], statuses[0], bool(guarantees[0]))
        if self._guard is not None:
            outcome = self._guard.one(x, action, outcome)
        return _new_tuple(FilterResult, (action, _STATUSES[outcome], self._guarantees[outcome]))

    def constraints(self, x: ArrayLike) -> tuple[Array, Array]:
        """The rows (A, c) at x, unscaled, meaning A u + c ≥ 0.

        In continuous time there is one row for each barrier, in order, or for each piece of one
        that is a minimum. With `dt`, a barrier has one for each sign pattern of the inputs whose
        gain varies. An undefined row has c = −∞.
        """
        x = vectors(x, self._state_size, "state")
        rows = self._row_values(np.atleast_2d(x))[:, :-1]
        shape = (*x.shape[:-1], len(self._rows.owners), 1 + 2 * self._input_size)
        return osqp_backend.linear_rows(rows.reshape(shape), self._rows.varying)

    def levels(self, x: ArrayLike) -> list[Array]:
        """For each barrier, its φ₀ … φ_{m−1} at x.

        Without an escape, the safe set is where all are at least 0.
        """
        values = self._rows.level_values(vectors(x, self._state_size, "state"))
        ends = np.cumsum([len(levels) for levels in self._rows.levels])
        return np.split(values, ends[:-1], axis=-1)

    def _for_system(self, system: System) -> "SafetyFilter":
        return SafetyFilter(system, self._barriers, self.dt, self._solver, escape=self._escape)

    def _functions(self) -> dict[str, Traced]:
        """Each recorded function, under the name by which messages call it."""
        system = self.system
        found: dict[str, Any] = {f"the function of {b.name!r}": b.b for b in self._barriers}
        if len(found) < len(self._barriers):
            found = {f"the function of barrier {i}": b.b for i, b in enumerate(self._barriers)}
        if (escape := self._escape) is not None:
            found |= {f"the clearance {name!r}": f for name, f in escape._clearances.items()}
            found |= {f"the assumption {name!r}": f for name, f in escape.assumptions.items()}
            found["the escape's action"] = escape.action
        for name in ("drift", "input_matrix", "disturbance_matrix"):
            found[name] = getattr(system, name)
        return {role: function for role, function in found.items() if function is not None}

    def _singular_at(self, x: Array) -> str:
        """In a sentence, which barrier has a jump or a corner within reach of x, or ""."""
        for owner, is_smooth in zip(self._rows.owners, self._rows.is_smooth(x), strict=True):
            if not is_smooth:
                return (
                    f"A level of {self._barriers[owner].name!r} may jump, have a corner or be "
                    "undefined within reach of that state. Write it smoothly, or as two barriers."
                )
        return ""

    def _broken_at(self, x: Array) -> list[str]:
        """The names of the barriers that put x outside the safe set."""
        pairs = zip(self._conditions, self._holds(x), strict=True)
        return [str(name) for (name, _), holds in pairs if not holds]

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
        if self._direct is _not_compiled:
            self._direct = as_builtin(self._rows.direct, UNDEFINED)
        outcome = self._direct(x, u, action)
        if outcome == UNDEFINED:
            address = self._rows.quick.address
            outcome = projection.project_one()(address, self._constants, x, u, action)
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
        actions, outcomes = np.empty(u.shape), np.empty(len(u), dtype=np.int8)
        projection.direct_many()(*self._rows.direct.for_batch(len(x)), x, u, actions, outcomes)
        for stage in ("quick", "careful"):
            again = np.flatnonzero(outcomes == UNDEFINED)
            if again.size:
                program = getattr(self._rows, stage)
                actions[again], outcomes[again] = self._project(program, x[again], u[again])
                if projection.NOT_FINITE in outcomes[again]:
                    self._checked(x, u)
        if self._solver == "osqp":
            self._ask_osqp(x, u, actions, outcomes)
        if self._guard is not None:
            actions, outcomes = self._guard.many(x, actions, outcomes)
        guaranteed = self._guarantee_array.take(outcomes)
        return FilterResult(actions, _STATUS_ARRAY.take(outcomes), guaranteed)

    def _project(self, program: Program, x: Array, u: Array) -> tuple[Array, np.ndarray]:
        actions, outcomes = np.empty(u.shape), np.empty(len(u), dtype=np.int8)
        address, lanes = program.for_batch(len(x))
        projection.project_many()(address, lanes, self._constants, x, u, actions, outcomes)
        return actions, outcomes

    def _ask_osqp(self, x: Array, u: Array, actions: Array, outcomes: np.ndarray) -> None:
        """OSQP finds no least violating action, so where it fails the exact answer stands."""
        for k in np.flatnonzero(outcomes != projection.UNCHANGED):
            gains, offsets = self.constraints(x[k])
            action = osqp_backend.nearest(gains, offsets, self._limits.low, self._limits.high, u[k])
            if action is not None:
                actions[k] = action

    def _row_values(self, x: Array) -> Array:
        values = self._rows.quick(x)
        undefined = ~np.isfinite(values).all(axis=1)
        if undefined.any():
            values[undefined] = self._rows.careful(x[undefined])
        return values

    def __reduce__(self) -> tuple[Any, ...]:
        build = partial(SafetyFilter, escape=self._escape)
        return build, (self.system, self._barriers, self.dt, self._solver)

    def __deepcopy__(self, _: Any) -> "SafetyFilter":
        return self

    def __repr__(self) -> str:
        escape = "" if self._escape is None else f", escape={self._escape!r}"
        return f"SafetyFilter(system, {list(self._barriers)!r}, dt={self.dt!r}{escape})"
