"""The QP filter: the nearest action that keeps the state in the safe set."""

import os
from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from drcbf_gym.filters import blame, jacobian, qp_certificate
from drcbf_gym.filters.escape_rollout import Rollout, rollout_of
from drcbf_gym.filters.filter_file import save_filter
from drcbf_gym.filters.observer import ObservedSystem, ObserverSession
from drcbf_gym.solvers import closed_form, osqp_backend, priority, qp, trust_region
from drcbf_gym.trusted.arrays import Array
from drcbf_gym.trusted.barrier.barriers import Barrier
from drcbf_gym.trusted.barrier.chain import recorded
from drcbf_gym.trusted.barrier.check import solve_and_check
from drcbf_gym.trusted.barrier.constraints import BarrierQP
from drcbf_gym.trusted.barrier.escape import Escape, recorded_escape
from drcbf_gym.trusted.barrier.filter import BarrierFilter, Solvers
from drcbf_gym.trusted.checks import as_tuple
from drcbf_gym.trusted.errors import DesignError, warn
from drcbf_gym.trusted.model.estimate import FAR, checked_delay, checked_noise
from drcbf_gym.trusted.model.limits import check_size
from drcbf_gym.trusted.model.parameters import Values, joined
from drcbf_gym.trusted.model.sets import Bounds
from drcbf_gym.trusted.model.system import System, check_kept, input_limits
from drcbf_gym.trusted.shield.certificate import Certificate
from drcbf_gym.trusted.shield.filter import Progress
from drcbf_gym.trusted.shield.session import (
    CORRECTED,
    ESCAPE,
    INFEASIBLE,
    OUTSIDE,
    SOLVED,
    UNCHANGED,
    UNCONFIRMED,
    FilterResult,
    Session,
)

_MOST_PRINTED = 12  # barriers. `repr` gives them all.
_SOLVERS = Solvers(closed_form.nearest, qp.nearest, trust_region.nearest)


class SafetyFilter(BarrierFilter):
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
        escape: A manoeuvre to switch to where the QP's action could lead to a state in which the
            barriers conflict. The escape then defines the safe set, and the levels do not.
        tight: Whether to bound each step to second order, for inputs near the applied one. That
            is far less conservative on long steps, and takes a few microseconds. Where barriers
            conflict, a tight filter also enforces as many as it can, in the order given.
        noise: Bounds on the measured state minus the true one. The guarantee is for the true one.
        delay: The whole steps before an action takes effect. The delay is part of the plant, and
            each step lasts exactly `dt`.

    With `noise`, `delay` or uncertain parameters, run the filter in a `Shield` or a wrapper. A
    direct call guarantees a step only if the measurement alone shows the state to be safe, and with
    a delay never.
    """

    file_fields = ("system", "barriers", "dt", "solver", "escape", "tight", "noise", "delay")
    design_note = ""  # what `design` found out, for printing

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
        barriers = as_tuple(barriers)
        self._check_arguments(barriers, solver, escape, tight)
        self._barriers = tuple(
            recorded(each, i, system).fitted_to(system) for i, each in enumerate(barriers)
        )
        functions: Any = tuple((each.name, each.b) for each in self._barriers)
        check_kept(system, [b for _, b in functions])
        self._constraint_functions, self._solver, self._tight = functions, solver, bool(tight)
        self._escape = (
            None if escape is None else recorded_escape(escape, system, self._barriers, self.dt)
        )
        constraints = BarrierQP(
            system, self._barriers, self.dt, self._escape, self._noise, self._delay
        )
        if solver == "osqp":
            osqp_backend.check_patterns(constraints.varying)
        if constraints.doubt:
            warn(f"No step will be guaranteed: {constraints.doubt}.")
        # Those two revise the compiled solver's answers, in `_nearest`.
        is_direct = solver != "osqp" and not (tight and dt is None)
        self.set_up(constraints, self._tight, _SOLVERS, is_direct)

    def _check_arguments(
        self, barriers: tuple[Any, ...], solver: str, escape: Any, tight: Any
    ) -> None:
        system = self.system
        is_inexact = bool(self._noise or self._delay or system.has_inexact_parameters)
        if is_inexact and self.dt is None:
            raise ValueError("noise, delay and uncertain are proved step by step. Give a dt.")
        if (is_inexact or system.parameters) and (escape is not None or self._is_observed):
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
        if not barriers:
            raise ValueError("barriers is empty. Give at least one, such as KDRCBF(b, gains).")
        check_size(len(barriers), "barriers", "The filter")
        if self.dt is not None and not input_limits(system).is_finite:
            raise DesignError(
                "A filter with dt needs finite input limits, to know how far a step can go. "
                "Give the System inputs=Bounds(low, high)."
            )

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

    def start(self, batch_shape: tuple[int, ...] = ()) -> Session:
        return (
            ObserverSession(self, batch_shape) if self._is_observed else super().start(batch_shape)
        )

    def jacobian(
        self, x: Array, u: Array, result: FilterResult, parameters: Values = None
    ) -> Array:
        if self._delay:
            raise TypeError("With a delay, the action depends on earlier ones. Use a wrapper.")
        method = jacobian.by_differences if self._tight else jacobian.of_projection
        return method(self, joined(self.system, x, parameters), u, result)

    def constraints(self, x: ArrayLike, parameters: Values = None) -> tuple[Array, Array]:
        """The QP's constraints (A, c) at x, unscaled, meaning A u + c ≥ 0.

        In continuous time there is one for each barrier, in order. With `dt`, a barrier has one for
        each sign pattern of the inputs whose coefficient varies. An undefined one has c = −∞. These
        are the first-order constraints, and a `tight` filter allows more inputs than they do. With
        a delay, x is the predicted state at which the action takes effect.
        """
        x, qp = joined(self.system, x, parameters), self.qp
        values = qp.values(np.atleast_2d(x))[:, :-1]
        shape = (*x.shape[:-1], len(qp.chains), 1 + 2 * self.system.input_size)
        return osqp_backend.written_out(values.reshape(shape), qp.varying)

    def levels(self, x: ArrayLike, parameters: Values = None) -> list[Array]:
        """For each barrier, its φ₀ … φ_{m−1} at x.

        Without an escape, the safe set is where all are at least 0.
        """
        values = self.qp.level_values(joined(self.system, x, parameters))
        ends = np.cumsum([len(levels) for levels in self.qp.levels])
        return np.split(values, ends[:-1], axis=-1)

    def save(self, path: str | os.PathLike[str]) -> None:
        save_filter(self, path)

    @property
    def remembers(self) -> str:
        return "the actions that are on their way to the plant" if self._delay else ""

    def why_unfit(self, step: float | None) -> str:
        if self._is_observed and step is None:
            raise ValueError(
                "An observer needs the length of a step, which the filter does not give. Pass "
                "env_dt= to a wrapper, or dt= to a Shield."
            )
        return super().why_unfit(step)

    def why_unguaranteed(self, z: Array, status: Any) -> str:
        if status in SOLVED and not self.qp.is_exact:
            return (
                "Under noise, delay or uncertainty the true state is not known to be in the safe "
                "set, as after a change of parameters near its edge, or is too far from the domain "
                "to be predicted."
            )
        return self.qp.singular_at(z) or super().why_unguaranteed(z, status)

    def find_tightest(
        self, session: Any, z: Array, u: Array, actions: Array, rows: np.ndarray, found: np.ndarray
    ) -> None:
        estimates = getattr(session, "estimate", z)  # which differs under noise or a delay
        blame.tightest_in_qp(self.qp, estimates, u, actions, rows, found)

    def with_inputs(self, limits: Bounds) -> "SafetyFilter | None":
        if input_limits(self.system).is_finite:
            return None
        # With no limits it has no dt, and so no escape, noise or delay.
        system = self.system.replace(inputs=limits)
        return SafetyFilter(system, self._barriers, None, self._solver, tight=self._tight)

    def certificate(self, time_limit: float, progress: Progress) -> Certificate:
        if self.qp.doubt:
            return Certificate(
                "unknown", f"{self.caveat}.", self.proof_assumptions(), undecided=1.0
            )
        if self._escape is not None:
            return qp_certificate.of_escape(self, self._escape, time_limit, progress)
        if self.qp.can_stand_still and (proof := qp_certificate.by_standing_still(self)):
            return proof
        return qp_certificate.within(self, self.proof_domain.finite_box(), time_limit, progress)

    def _own_assumptions(self) -> list[str]:
        domain, escape, listed = self.system.domain, self._escape, []
        if not self.qp.is_exact:
            listed.append(
                "The filter runs in a Shield or a wrapper, from a start that it contains."
            )
        if self._delay and not (domain and domain.is_finite):
            listed.append(
                f"A state with no limit stays within ±{FAR / 2:g}, where it is predicted."
            )
        if self.qp.can_stand_still:
            return ["The state starts in the safe set."]
        if escape is None:
            return listed + super()._own_assumptions()
        listed.append("The state starts in the escape's safe set.")
        listed += [
            f"At all times, {text}. A step checks this at its start, and a shield at its end."
            for text in escape.assumptions
        ]
        if escape.proof is not None:
            listed.append(
                "The escape manoeuvre never leaves its safe set. That is proved in writing, not by "
                f"this program: see {escape.proof}."
            )
        return listed

    @property
    def _is_observed(self) -> bool:
        return isinstance(self.system, ObservedSystem)

    def _nearest(self, x: Array, u: Array) -> tuple[Array, np.ndarray]:
        actions, outcomes = super()._nearest(x, u)
        if (
            self._tight
            and not self.tight_qp
            and (failed := np.isin(outcomes, (INFEASIBLE, OUTSIDE))).any()
        ):
            actions[failed] = priority.in_order(
                self.qp.constants, self.qp.values(x[failed]), u[failed]
            )
        if self._solver == "osqp":
            self._ask_osqp(x, u, actions, outcomes)
        return actions, outcomes

    def _ask_osqp(self, x: Array, u: Array, actions: Array, outcomes: np.ndarray) -> None:
        """Where OSQP finds no action that passes the check, the exact solver's stands."""
        limits = self.qp.limits
        for k in np.flatnonzero(outcomes != UNCHANGED):
            values = self.qp.values(x[k : k + 1])
            rows = osqp_backend.written_out(
                values[0, :-1].reshape(len(self._barriers), -1), self.qp.varying
            )
            if (found := osqp_backend.nearest(*rows, limits.low, limits.high, u[k])) is None:
                continue
            _, (outcome,) = solve_and_check(lambda *_, u=found: u[None], self.qp.constants, values)
            if outcome <= CORRECTED or outcomes[k] > CORRECTED:
                actions[k] = found

    # A written proof counts for nothing at a step that the model shows to leave the safe set.

    def _escape_outcome(self, x: Array, action: Array) -> int:
        return UNCONFIRMED if self._fails(x[None], action[None])[0] else ESCAPE

    def _switch_rows(
        self, x: Array, actions: Array, outcomes: np.ndarray
    ) -> tuple[Array, np.ndarray]:
        actions, outcomes = super()._switch_rows(x, actions, outcomes)
        if (rows := np.flatnonzero(outcomes == ESCAPE)).size:
            outcomes[rows[self._fails(x[rows], actions[rows])]] = UNCONFIRMED
        return actions, outcomes

    def _fails(self, x: Array, u: Array) -> np.ndarray:
        if self._escape is None or self._escape.proof is None:  # intervals have confirmed the step
            return np.zeros(len(x), bool)
        return self._rollout.lowest(x, u).min(axis=1) < 0

    @cached_property
    def _rollout(self) -> Rollout:
        return rollout_of(self.qp)

    def __str__(self) -> str:
        text = repr(self)
        if len(self._barriers) > _MOST_PRINTED and self.design_note:
            text = f"<a SafetyFilter of {len(self._barriers)} barriers, dt={self.dt!r}>"
        return f"{text}  # {self.design_note}" if self.design_note else text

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
