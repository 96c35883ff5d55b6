"""A QP filter's way from a state and a proposal to an action whose outcome has been checked."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy import empty
from numpy.typing import ArrayLike

from drcbf_gym.trusted.arrays import Array
from drcbf_gym.trusted.barrier import check
from drcbf_gym.trusted.barrier.constraints import BarrierQP
from drcbf_gym.trusted.barrier.session import ExactSession, InductiveSession
from drcbf_gym.trusted.barrier.tight import TightQP
from drcbf_gym.trusted.checks import vectors
from drcbf_gym.trusted.expressions.graph import all_of, in_order
from drcbf_gym.trusted.expressions.tracing import Traced
from drcbf_gym.trusted.model.domain import Domain
from drcbf_gym.trusted.model.parameters import Values, joined
from drcbf_gym.trusted.native.builtin import as_builtin
from drcbf_gym.trusted.native.program import Program
from drcbf_gym.trusted.shield.filter import Filter, Invariant
from drcbf_gym.trusted.shield.session import (
    CORRECTED,
    ESCAPE,
    INFEASIBLE,
    NOT_FINITE,
    STATUSES,
    UNCHANGED,
    UNDEFINED,
    FilterResult,
    Session,
)

_STATUSES = tuple(STATUSES)
_IS_SAFE = np.isin(range(len(STATUSES)), (UNCHANGED, CORRECTED, ESCAPE))
_MOST_DIRECT_ROWS = 128
_FLOAT64 = np.dtype(np.float64)
_new_tuple = tuple.__new__  # skips the named tuple's own constructor


class Solvers(NamedTuple):
    """What proposes the actions. Each answer is checked, so these may be as wrong as they like."""

    closed_form: check.ClosedForm
    nearest: check.Solve
    # From a tight QP, states and proposals, to actions and the boxes of inputs that admit them.
    within_boxes: Callable[[TightQP, Array, Array], tuple[Array, Array]]


def _not_compiled(*_: Any) -> int:
    return UNDEFINED


class BarrierFilter(Filter):
    """The part of `SafetyFilter` that its guarantee rests on.

    An action comes from the first of these that has an answer: the direct program, the solver on
    the quick constraints or within a tight filter's boxes, and the solver on the careful ones. A
    velocity-commanded plant that still has none stands still. An escape's switch has the last word.

    Attributes:
        qp: The constraints.
        tight_qp: Those of a tight filter with a `dt`, or None.
    """

    # A single call reads these, and slots take a tenth off its time.
    __slots__ = ("_direct_call", "_guarantees", "_input_size", "_is_plain", "_switch")

    def set_up(self, qp: BarrierQP, is_tight: bool, solvers: Solvers, is_direct: bool) -> None:
        """For the constructor. Without `is_direct`, every call goes through `_filter_rows`."""
        # An arm's rows are so cheap that, once they are many, the closed form costs more than they.
        self._skips_direct = len(qp.straight) > _MOST_DIRECT_ROWS and not is_tight
        self.qp, self.solvers, self._is_direct = qp, solvers, is_direct and not self._skips_direct
        self.tight_qp = TightQP(qp) if is_tight and qp.dt is not None else None
        self.needs_exact_zero, self._switch = qp.may_rest or qp.can_stand_still, qp.switch
        self._state_size, self._input_size = len(qp.x), len(qp.limits)
        self._is_plain = qp.is_exact and not self.system.layout
        self._guarantee_array = _IS_SAFE & (not qp.caveat)
        self._guarantees = tuple(self._guarantee_array.tolist())
        self._direct_call: Callable[[Any, Any, Array], int] = _not_compiled

    @property
    def caveat(self) -> str:
        return self.qp.caveat

    def start(self, batch_shape: tuple[int, ...] = ()) -> Session:
        return (ExactSession if self.qp.is_exact else InductiveSession)(self, batch_shape)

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
            if self.qp.is_exact:
                return self.answer(joined(self.system, x, parameters), u)
            return super().__call__(x, u, parameters)
        # Python's own overhead is half of a single call, so the start of `answer` is repeated here.
        action = empty(self._input_size)
        outcome = self._direct_call(x, u, action)
        if outcome == UNDEFINED:
            return self._solve(x, u)
        if self._switch is not None:
            outcome = self._switch.one(x, action, outcome)
            outcome = self._escape_outcome(x, action) if outcome == ESCAPE else outcome
        return _new_tuple(FilterResult, (action, _STATUSES[outcome], self._guarantees[outcome]))

    def answer(self, x: Any, u: Any) -> FilterResult:
        """For the library's own use: the QP's answer at an estimate of the extended state."""
        action = empty(self._input_size)
        outcome = self._direct_call(x, u, action)
        return self._solve(x, u) if outcome == UNDEFINED else self._result(x, action, outcome)

    def contains(self, x: ArrayLike, parameters: Values = None) -> Any:
        holds = self.qp.holds_from(joined(self.system, x, parameters)).all(axis=-1)
        return holds if holds.ndim else bool(holds)

    def broken_at(self, x: ArrayLike, parameters: Values = None) -> list[str]:
        z = np.asarray(x, _FLOAT64) if self._is_plain else joined(self.system, x, parameters)
        pairs = zip(self.qp.safe_set, self.qp.holds_from(z), strict=True)
        return [name for (name, _), holds in pairs if not holds]

    @property
    def snapshots(self) -> dict[str, Traced]:
        return self.qp.functions

    @property
    def trace_doubt(self) -> str:
        return self.qp.doubt

    @cached_property
    def proof_domain(self) -> Domain:
        return self.qp.domain_of(self.qp.system)

    def invariant(self) -> Invariant:
        if self.system.measured is not self.system:
            return super().invariant()
        qp, readings = self.qp, self.qp.estimator.of_readings()
        holds = [condition for _, condition in qp.safe_set]
        if not qp.is_exact:
            holds = qp.may_hold(readings.belief.around(qp.x))
        in_domain = qp.domain_of(readings.system).holds(qp.x)
        return Invariant(qp.x, [levels[0] for levels in qp.levels], all_of(holds), in_domain, True)

    @cached_property
    def reads(self) -> np.ndarray:
        """For each state, whether the safe set or any constraint depends on it."""
        qp = self.qp
        constraints = [
            *qp.quick_constraints,
            *(self.tight_qp.second_order if self.tight_qp else ()),
        ]
        used = set(in_order([qp.inside, *(node for each in constraints for node in each.nodes)]))
        return np.array([x in used for x in qp.x])

    @cached_property
    def direct(self) -> Program:
        qp = self.qp
        rows, groups = (self.tight_qp.direct_rows(), ()) if self.tight_qp else qp.direct_rows()
        program = check.direct_program(
            self.solvers.closed_form, qp.x, rows, qp.inside, qp.limits, groups
        )
        if qp.straight and not self.tight_qp:
            _ = program.lasting_address  # with so few rows, that takes about a second
        return program

    def project(self, program: Program, x: Array, u: Array) -> tuple[Array, np.ndarray]:
        """The actions and outcomes on the constraints that `qp.quick` or `qp.careful` gives."""
        return check.solve_and_check(self.solvers.nearest, self.qp.constants, program(x), u, x)

    def project_tightly(self, x: Array, u: Array) -> tuple[Array, np.ndarray]:
        assert self.tight_qp is not None
        actions, boxes = self.solvers.within_boxes(self.tight_qp, x, u)
        outcomes = np.empty(len(u), np.int8)
        check.check_within_boxes()(*self.tight_qp.problem(len(x)), x, u, actions, boxes, outcomes)
        return actions, outcomes

    def _solve(self, x: Any, u: Any) -> FilterResult:
        """For a batch, for arguments to convert, and where the direct program gives up."""
        state, proposal = self._converted(x, u)
        if state.ndim == 2:
            return self._filter_rows(state, proposal)
        has_tried = self._direct_call is not _not_compiled and state is x and proposal is u
        if self._is_direct and self._direct_call is _not_compiled and self.direct.settles():
            self._direct_call = as_builtin(self.direct, UNDEFINED)
        if self._direct_call is not _not_compiled and not has_tried:
            action = empty(self._input_size)
            if (outcome := self._direct_call(state, proposal, action)) != UNDEFINED:
                return self._result(state, action, outcome)
        if self._direct_call is _not_compiled:
            actions, statuses, guarantees = self._filter_rows(state[None], proposal[None])
            return FilterResult(actions[0], statuses[0], bool(guarantees[0]))
        actions, outcomes = self._iterate(state[None], proposal[None])
        return self._result(state, actions[0], outcomes.item())

    def _result(self, x: Array, action: Array, outcome: int) -> FilterResult:
        if self._switch is not None:
            outcome = self._switch.one(x, action, outcome)
            outcome = self._escape_outcome(x, action) if outcome == ESCAPE else outcome
        return _new_tuple(FilterResult, (action, _STATUSES[outcome], self._guarantees[outcome]))

    def _filter_rows(self, x: Array, u: Array) -> FilterResult:
        actions, outcomes = self._nearest(x, u)
        if self._switch is not None:
            actions, outcomes = self._switch_rows(x, actions, outcomes)
        return FilterResult(actions, STATUSES.take(outcomes), self._guarantee_array.take(outcomes))

    def _nearest(self, x: Array, u: Array) -> tuple[Array, np.ndarray]:
        if self._skips_direct:
            return self._iterate(x, u)
        actions, outcomes = check.run_direct(self.direct, x, u)
        if (again := np.flatnonzero(outcomes == UNDEFINED)).size:
            self._checked(x, u)
            actions[again], outcomes[again] = self._iterate(x[again], u[again])
        return actions, outcomes

    def _iterate(self, x: Array, u: Array) -> tuple[Array, np.ndarray]:
        qp, is_tight = self.qp, self.tight_qp is not None
        actions, outcomes = self.project_tightly(x, u) if is_tight else self.project(qp.quick, x, u)
        found = outcomes.tobytes()  # which is searched many times faster than a short array
        if NOT_FINITE in found:
            self._checked(*((x[0], u[0]) if len(x) == 1 else (x, u)))
        if UNDEFINED in found:
            again = np.flatnonzero(outcomes == UNDEFINED)
            careful, outcomes[again] = self.project(qp.careful, x[again], u[again])
            # A tight filter's own best effort stands, unless the careful constraints are met.
            is_taken = (outcomes[again] <= CORRECTED) | (not is_tight)
            actions[again[is_taken]] = careful[is_taken]
        if qp.can_stand_still and (INFEASIBLE in found or UNDEFINED in found):
            stops = np.isin(outcomes, (INFEASIBLE, UNDEFINED)) & qp.holds(x).all(axis=1)
            actions[stops] = 0.0
            outcomes[stops] = np.where(u[stops].any(axis=1), CORRECTED, UNCHANGED)
        return actions, outcomes

    def _escape_outcome(self, x: Array, action: Array) -> int:
        """A subclass may refute a manoeuvre that the switch has accepted."""
        return ESCAPE

    def _switch_rows(
        self, x: Array, actions: Array, outcomes: np.ndarray
    ) -> tuple[Array, np.ndarray]:
        assert self._switch is not None
        return self._switch.many(x, actions, outcomes)

    def _converted(self, x: Any, u: Any) -> tuple[Array, Array]:
        """Plain float64 arrays of the right shapes. Compiled code checks that they are finite."""
        try:
            state, proposal = np.asarray(x, _FLOAT64, "C"), np.asarray(u, _FLOAT64, "C")
        except (TypeError, ValueError):
            return self._checked(x, u)
        shapes = (self._state_size,), (self._input_size,)
        is_batch = (state.shape[1:], proposal.shape[1:]) == shapes and len(state) == len(proposal)
        if not is_batch and (state.shape, proposal.shape) != shapes:
            self._checked(state, proposal)
        return state, proposal

    def _checked(self, x: ArrayLike, u: ArrayLike) -> tuple[Array, Array]:
        x, u = vectors(x, self._state_size, "state"), vectors(u, self._input_size, "action")
        if x.shape[:-1] != u.shape[:-1]:
            raise ValueError(
                f"The state has shape {x.shape} and the action has shape {u.shape}. Give one "
                "action for each state, with the same batch axis on both."
            )
        return x, u
