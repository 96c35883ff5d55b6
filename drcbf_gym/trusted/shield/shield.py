"""A filter in a running loop: what the loop remembers, and the rule that decides `guaranteed`."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from drcbf_gym.trusted.arrays import Array
from drcbf_gym.trusted.checks import positive
from drcbf_gym.trusted.errors import ModelMismatchError, warn
from drcbf_gym.trusted.model.parameters import Values, as_read, beside, call_at, joined
from drcbf_gym.trusted.model.sets import Bounds
from drcbf_gym.trusted.shield.filter import Filter
from drcbf_gym.trusted.shield.monitor import (
    ALL_WELL,
    IN_DOMAIN,
    INPUT_ALLOWED,
    INSIDE,
    REACHABLE,
    UNSATURATED,
    Monitor,
    monitor_for,
)
from drcbf_gym.trusted.shield.parameters import ParameterCheck, either
from drcbf_gym.trusted.shield.session import FilterResult, Session
from drcbf_gym.trusted.shield.snapshot import SnapshotCheck, snapshot_check

_REPORTED_VIOLATION = "the environment reports a violation within the step"
_CHECK_MODEL = (
    "Check the model, the step's length and the disturbance bound (estimate_model_error measures "
    "it)."
)
_CHECK_PARAMETERS = "Check the parameter's declaration, and the step's length."
_PIECES_FOR_EXACT_PLANTS = 8
_NO_FINDINGS = np.ones(6)


class Verdict(NamedTuple):
    """The result of `Shield.check` for a step. For a batch, each field is an array."""

    guaranteed: Any
    """Whether the filter guaranteed the step, and nothing has spoken against its assumptions."""
    alarm: Any
    """Which assumption was found to fail, or ""."""
    in_domain: Any
    """Whether the step ended within the domain that `certify` covers."""


_ALL_WELL = Verdict(False, "", True), Verdict(True, "", True)


@dataclass(frozen=True)
class Loop:
    """What a wrapper knows of the loop that it runs a shield in."""

    void: str = ""  # why no step can be guaranteed
    saturation: Bounds | None = None  # the values at which the plant holds the filter's states
    may_saturate: bool = False  # whether the filter is proved for steps that reach them
    is_exact: bool = False  # whether the plant is integrated finely, and not by one Euler step
    covers_cost: bool = True  # whether the filter's constraints are meant to imply a cost of 0
    checks_itself: bool = True  # whether a call first checks the step before it
    peers: tuple[Filter, ...] = ()  # equal filters, which other envs of a batch came with


class Shield:
    """Runs a filter in a loop, and checks each step against the filter's assumptions.

        shield.reset(x)
        while running:
            x = step(shield(x, proposal).action)
            verdict = shield.check(x)

    Without `check`, the next call does it, and an alarm then clears that call's `guaranteed`. Each
    argument may have a leading batch axis. For a filter on an `ObservedSystem` the states are the
    plant's own, and the shield runs the `Observer`. Each kind of warning comes once.

    If the system has `parameters`, pass their values with each state, to `check` too.

    With `noise`, x is the measured state. With a `delay`, pass each action on at once. The delay
    is part of the plant, and the shield remembers which actions have yet to arrive.

    Args:
        safety_filter: The filter, which any number of shields may share.
        dt: The time between two calls, in seconds. By default, the filter's `dt`.
        on_alarm: "warn", or "raise" a `ModelMismatchError`, when an assumption fails.
        loop: For the wrappers' own use.

    Attributes:
        alarm: What the last check found, or "". For a batch, the first such finding.
        arrived: The input that reaches the plant in the step last decided. With no delay, that is
            the step's own action.
    """

    def __init__(
        self,
        safety_filter: Filter,
        *,
        dt: float | None = None,
        on_alarm: str = "warn",
        loop: Loop | None = None,
    ) -> None:
        if not isinstance(safety_filter, Filter):
            raise TypeError(f"safety_filter must be a SafetyFilter, not {safety_filter!r}.")
        if on_alarm not in ("warn", "raise"):
            raise ValueError(f'on_alarm must be "warn" or "raise", not {on_alarm!r}.')
        self.safety_filter, self.on_alarm, self.alarm = safety_filter, on_alarm, ""
        self.dt = safety_filter.dt if dt is None else positive(dt, "dt")
        self._session: Session | None = None
        self._loop: Loop = loop or Loop()
        self._plant = safety_filter.system.measured
        self._size, self._warned = len(self._plant.extended.states), set[str]()
        self._has_parameters = bool(self._plant.layout)
        self._has_motion = bool(self._plant.motions.count)
        self._void = safety_filter.why_unfit(self.dt) or self.loop.void
        if self._void:
            warn(f"No step will be guaranteed: {self._void}.")
        self._step: Array | None = None  # the last state, its input, and the state that followed
        self._promise: Any = None  # whether that step is guaranteed so far, until it is checked
        self._active = np.ones(0, bool)  # in a batch, the rows that took that step
        self._parameter_check: ParameterCheck | None = None
        self._early_alarm: Any = ""  # from the start of that step
        self._is_compared = False  # whether the snapshot has been, since the last reset

    @property
    def arrived(self) -> Array | None:
        return None if self._step is None else self._step[..., self._size : -self._size].copy()

    @property
    def session(self) -> Session | None:
        """The filter's session, to read from. Only the shield may call its methods."""
        return self._session

    @property
    def tube(self) -> Array | None:
        """Boxes that contain the state under the stored plan, of shape (steps, 2, states).

        An angle lies in them up to whole turns.
        """
        return self._session.tube if self._session else None

    def reset(self, x: ArrayLike, mask: ArrayLike | None = None, parameters: Values = None) -> Any:
        """Start an episode at x, or in those rows where `mask` is true.

        Returns whether x is in the safe set. From any other start the filter steers back toward
        that set, and those steps are not guaranteed.
        """
        z = as_read(self._plant, x, parameters)
        rows, batch_shape = None if mask is None else np.asarray(mask, bool), z.shape[:-1]
        if self._session is None or self._session.batch_shape != batch_shape:
            self._session = self._new_session(batch_shape)
            self._step = np.zeros((*batch_shape, 2 * self._size + self._plant.input_size))
            if self._plant.parameters:
                self._parameter_check = ParameterCheck(self.safety_filter, self.dt, batch_shape)
        elif rows is not None and self._promise is not None and self._loop.checks_itself:
            self.check(x, seen=~rows, parameters=parameters)  # for the rows that go on
        if self._parameter_check:
            z = self._parameter_check.reset(z, rows)
        self._promise, self._is_compared = None, False
        inside, started = self._session.reset(z, rows), ... if rows is None else rows
        if np.all(np.asarray(inside)[started]):  # a start that is drawn again need not pay for this
            self._compare(self._session.filter_state(z)[started])
        return inside

    def __call__(
        self, x: ArrayLike, u: ArrayLike, mask: ArrayLike | None = None, parameters: Values = None
    ) -> FilterResult:
        """Filter the proposal u at the state x. Rows where `mask` is false take no step."""
        step, size, session = self._step, self._size, self._session
        if step is None or session is None:
            raise RuntimeError("The shield has not started. Call reset(x) first.")
        z = as_read(self._plant, x, parameters)
        if z.shape[:-1] != session.batch_shape:
            raise self._misfit(x)
        is_clear: Any = not self._void
        if self._promise is not None and self._loop.checks_itself:
            is_clear &= self.check(x, parameters=parameters).alarm == ""
        if self._parameter_check:
            z = self._take_parameters(self._parameter_check, z, mask)
            is_clear = is_clear & (self._early_alarm == "")
        result = action, status, guaranteed = session.decide(z, u, mask)
        arrived = session.arrived
        step[..., :size], step[..., size:-size] = z, action if arrived is None else arrived
        if not self._is_compared:
            self._compare(session.filter_state(z))
        if self._snapshot and self._snapshot.fault:
            is_clear = False
        if step.ndim == 2:
            self._active = np.ones(len(step), bool) if mask is None else np.asarray(mask, bool)
            for k in np.flatnonzero(self._active & ~guaranteed)[:1]:
                self._report_status(status[k], z, k)
        elif not guaranteed:
            self._report_status(status, z, ...)
        if is_clear is not True:
            result = FilterResult(action, status, guaranteed & is_clear)
        self._promise = result.guaranteed
        return result

    def check(
        self,
        x: ArrayLike,
        *,
        cost: Any = 0.0,
        alarm: Any = "",
        may_have_saturated: Any = False,
        seen: ArrayLike | None = None,
        parameters: Values = None,
    ) -> Verdict:
        """Judge the last step by the state x in which it ended.

        Args:
            x: That state.
            cost: The plant's own measure of a violation. Above 0, or NaN, it refutes a guarantee.
            alarm: The plant's own report that an assumption has failed.
            may_have_saturated: Whether the plant may have held a state that the model would move.
            seen: For a batch, the rows that show how the step ended. By default, all of them.
            parameters: Their values at the end of the step. If any is `Moving`, they are needed.

        Raises:
            ModelMismatchError: There is an alarm, and `on_alarm` is "raise".
        """
        step, size, promise, session = self._step, self._size, self._promise, self._session
        if step is None or promise is None or session is None:
            raise RuntimeError("There is no step to check. Call the shield first.")
        x = np.asarray(x, np.float64)
        if x.shape != (*step.shape[:-1], len(self._plant.states)):
            raise self._misfit(x)
        if step.ndim == 2:
            ended = self._active if seen is None else self._active & seen
        else:
            ended = None if seen is None else seen
        unexpected = self._early_alarm
        if parameters is not None or self._has_motion:
            x = beside(self._plant, x, parameters, self._plant.parameters)
            if self._parameter_check:
                x, late_alarm = self._parameter_check.after_step(
                    x, ended, promise, step[..., size:-size]
                )
                unexpected = either(unexpected, late_alarm)
        elif self._has_parameters:
            x = np.concatenate([x, step[..., x.shape[-1] : size]], axis=-1)
        step[..., -size:], self._promise = x, None
        findings = self._monitor.check(step) if self._monitor else _NO_FINDINGS
        alarm = either(session.observe(x, ended), alarm)
        if self._snapshot and np.isfinite(x).all():  # any other state is the monitor's to report
            self._snapshot.after_step(np.atleast_2d(session.filter_state(x)))
        stale = self._snapshot.fault if self._snapshot else ""

        # Most steps give no evidence to weigh.
        if step.ndim == 1:
            cost = np.nan if cost is None else cost
            has_evidence = alarm or unexpected or stale or may_have_saturated
            if findings[ALL_WELL] and cost <= 0 and not has_evidence:
                self.alarm = ""
                return _ALL_WELL[bool(promise)]
            evidence: list[Any] = [cost, alarm, unexpected, may_have_saturated, True]
            verdict = self._judge(promise, step, findings, *evidence)
            self.alarm = verdict.alarm
        else:
            count = len(step)
            evidence = [cost, alarm, unexpected, may_have_saturated, True if seen is None else seen]
            findings = np.broadcast_to(findings, (count, len(_NO_FINDINGS)))
            is_plain = (findings[:, ALL_WELL] == 1) & np.less_equal(cost, 0) & (not stale)
            has_alarm = np.asarray(either(unexpected, alarm), object).astype(bool)
            is_plain &= ~np.logical_or(has_alarm, may_have_saturated)
            verdict = Verdict(promise.copy(), np.full(count, "", object), np.ones(count, bool))
            self.alarm = ""
            for k in np.flatnonzero(self._active & ~is_plain):
                own = [each[k] if np.ndim(each) else each for each in evidence]
                found = self._judge(promise[k], step[k], findings[k], *own)
                verdict.guaranteed[k], verdict.alarm[k], verdict.in_domain[k] = found
                if found.alarm and not self.alarm:
                    self.alarm = f"in environment {k}, {found.alarm}"
        # Where nothing is ever guaranteed, what the session has proved is still the best effort.
        is_moot = bool(self._void or self.safety_filter.caveat)
        is_lost = ~np.logical_or(verdict.guaranteed, is_moot) | (verdict.alarm != "")
        if (is_lost := is_lost & (self._active if step.ndim == 2 else True)).any():
            session.forget(is_lost if step.ndim == 2 else None)
        if self.alarm:
            self._report_alarm(verdict)
        return verdict

    def preview(self, x: ArrayLike, u: ArrayLike, parameters: Values = None) -> FilterResult:
        """The filter's own answer now. The shield neither checks nor remembers it."""
        z = as_read(self._plant, x, parameters)
        if not (self._session and self._session.batch_shape == z.shape[:-1]):
            return call_at(self.safety_filter, joined(self._plant, x, parameters), u)
        session, has_jumped = self._session.copy(), np.False_
        if self._parameter_check:
            z, alarm, _ = self._parameter_check.foresee(z, None)
            if (has_jumped := np.not_equal(alarm, "")).any():
                session.forget(has_jumped if z.ndim == 2 else None)
        result = session.decide(z, u)
        return (
            result._replace(guaranteed=result.guaranteed & ~has_jumped)
            if has_jumped.any()
            else result
        )

    def filter_state(self, x: ArrayLike, parameters: Values = None) -> Array:
        """x, followed by the parameters or by the observer's states."""
        is_plain = not self._has_parameters and parameters is None
        z = np.asarray(x, np.float64) if is_plain else as_read(self._plant, x, parameters)
        return self._session.filter_state(z) if self._session else z

    def _take_parameters(self, check: ParameterCheck, z: Array, mask: Any) -> Array:
        """After a jump, the session starts afresh from the reading, as far as that is in range."""
        z, self._early_alarm = check.before_step(z, mask)
        if check.advice:
            self._warn_once("parameter", check.advice)
        if np.any(has_jumped := self._early_alarm != ""):
            assert self._session is not None
            self._session.forget(has_jumped if z.ndim == 2 else None)
            if self._loop.checks_itself:  # otherwise a check is sure to follow
                self.alarm = _first(self._early_alarm)
                self._report_alarm(Verdict(False, self._early_alarm, True))
        return z

    def _new_session(self, batch_shape: tuple[int, ...]) -> Session:
        session = self.safety_filter.start(batch_shape)
        if not isinstance(session, Session):
            raise TypeError(f"The filter's start returned {session!r:.80}. Return a Session.")
        session.dt, session.saturation = self.dt, self._loop.saturation
        return session

    def _judge(
        self,
        promise: bool,
        step: Array,
        findings: Array,
        cost: float,
        reported: str,
        of_parameters: str,
        may_have_saturated: bool,
        is_seen: bool,
    ) -> Verdict:
        """The rule. A step keeps its guarantee only if none of this evidence speaks against it."""
        guaranteed, after = bool(promise), step[-self._size :]
        if guaranteed and (may_have_saturated or not findings[UNSATURATED]):
            guaranteed = False
            self._warn_once(
                "saturation",
                "A step may reach a state saturation, such as a standstill or the top speed, which "
                "the model does not describe, so it is not guaranteed. Only a filter proved "
                "for it can be. From now on see info['guaranteed'].",
            )
        alarm = (self._snapshot.fault if self._snapshot else "") or of_parameters
        if alarm or not is_seen:
            pass
        elif not np.isfinite(after).all():
            alarm = f"the state is {after}"
        elif self._monitor and not findings[REACHABLE]:
            alarm = self._monitor.explain(step)
        elif guaranteed and not findings[INSIDE]:
            names = call_at(self.safety_filter.broken_at, after)
            alarm = f"the state left the safe set of {', '.join(names)}"
        elif guaranteed and not findings[INPUT_ALLOWED]:
            alarm = "the input broke a constraint on the state and the input"
        alarm = alarm or reported or ""
        if guaranteed and not alarm and not cost <= 0:
            guaranteed = False
            if self.loop.covers_cost:
                alarm = _REPORTED_VIOLATION
            else:
                self._warn_once(
                    "cost",
                    "The environment reports a violation on a step that met the filter's "
                    "constraints, so those do not cover the environment's. From now on see "
                    "info['cost'].",
                )
        in_domain = bool(findings[IN_DOMAIN] or not is_seen)
        if findings[INSIDE] and not in_domain and not alarm:
            self._warn_once(
                "domain",
                f"The state {after} has left the system's domain, {self._plant.domain}. Steps "
                "are still checked one by one, but `certify` has not shown that they will all be "
                "feasible. Widen the domain.",
            )
        return Verdict(guaranteed and not alarm, alarm, in_domain)

    @property
    def loop(self) -> Loop:
        return self._loop

    @loop.setter
    def loop(self, loop: Loop) -> None:
        if self._session:
            self._session.saturation = loop.saturation
        self._loop = loop
        vars(self).pop("_monitor", None)

    @cached_property
    def _monitor(self) -> Monitor | None:
        loop = self.loop
        if self.dt is None:
            return None
        pieces = _PIECES_FOR_EXACT_PLANTS if loop.is_exact else 1
        return monitor_for(self.safety_filter, self.dt, loop.saturation, pieces, loop.may_saturate)

    @cached_property
    def _snapshot(self) -> SnapshotCheck | None:
        return snapshot_check(self.safety_filter, self.loop.peers)

    def _compare(self, starts: Array) -> None:
        self._is_compared = True
        if self._snapshot:
            self._snapshot.after_reset(np.atleast_2d(starts))
            if self._snapshot.fault:
                self._warn_once("alarm", f"No step will be guaranteed: {self._snapshot.fault}.")

    def _misfit(self, x: ArrayLike) -> ValueError:
        assert self._step is not None
        return ValueError(
            f"The state has shape {np.shape(x)}, but the shield was reset with shape "
            f"{(*self._step.shape[:-1], len(self._plant.states))}. Pass that shape, or reset it."
        )

    def _report_status(self, status: Any, z: Array, row: Any) -> None:
        safety = self.safety_filter
        if not (safety.caveat or self._void or self._warned & {"status", "alarm"}):
            assert self._session is not None
            cause = safety.why_unguaranteed(self._session.filter_state(z)[row], status)
            x = z[row]
            self._warn_once(
                "status",
                f"A step is {status} at the state {x}, so its action is a best effort and not "
                f"guaranteed. {cause} From now on see "
                "info['status'].",
            )

    def _report_alarm(self, verdict: Verdict) -> None:
        message = f"The model does not hold, so this step is not guaranteed: {self.alarm}. " + (
            _CHECK_PARAMETERS if "the parameter " in self.alarm else _CHECK_MODEL
        )
        if self.on_alarm == "raise":
            error = ModelMismatchError(message)
            error.verdict = verdict
            raise error
        self._warn_once("alarm", f"{message} From now on see info['alarm'].")

    def _warn_once(self, kind: str, message: str) -> None:
        # After an alarm, anything else is only its consequence.
        if not self._warned & {kind, "alarm"}:
            self._warned.add(kind)
            warn(message)

    def __getstate__(self) -> Mapping[str, Any]:
        return {k: v for k, v in vars(self).items() if k not in ("_monitor", "_snapshot")}


def _first(alarms: Any) -> str:
    if isinstance(alarms, str):
        return alarms
    return next(f"in environment {k}, {alarm}" for k, alarm in enumerate(alarms) if alarm)
