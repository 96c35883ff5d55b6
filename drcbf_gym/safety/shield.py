"""A filter in a running loop: what the loop remembers, and the rule that decides `guaranteed`."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from drcbf_gym.errors import ModelMismatchError, warn
from drcbf_gym.kernel.arrays import Array
from drcbf_gym.safety.backup.filter import BackupFilter
from drcbf_gym.safety.baselines.observer import ObservedSystem, Observer
from drcbf_gym.safety.checks import positive
from drcbf_gym.safety.interface import SOLVED, Filter, FilterResult
from drcbf_gym.safety.memory import Memory
from drcbf_gym.safety.monitor import (
    ALL_WELL,
    IN_DOMAIN,
    INSIDE,
    REACHABLE,
    UNSATURATED,
    Monitor,
    monitor_for,
)
from drcbf_gym.safety.parameters import Values, call_at, joined
from drcbf_gym.safety.qp import NO_STEP_LENGTH
from drcbf_gym.safety.sets import Bounds
from drcbf_gym.safety.snapshot import SnapshotCheck, snapshot_check

_REPORTED_VIOLATION = "the environment reports a violation within the step"
_LEFT_THE_TUBE = (
    "the state left the tube of its backup plan (if the plant rounds its state, to float32 say, "
    "that counts as a disturbance)"
)
_PIECES_FOR_EXACT_PLANTS = 8
_NO_FINDINGS = np.ones(5)


class Verdict(NamedTuple):
    """What `Shield.check` makes of a step. For a batch, each field is an array."""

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

    With `noise`, x is the measured state. With a `delay`, pass each action on at once: the plant
    does the delaying, and the shield remembers what is on its way.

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
        self._memory: Memory | None = None
        self._loop: Loop = loop or Loop()
        system = self._plant = safety_filter.system
        self.observer: Observer | None = None
        if isinstance(system, ObservedSystem):
            if self.dt is None:
                raise ValueError(
                    "An observer needs the length of a step, which the filter does not give. Pass "
                    "env_dt= to a wrapper, or dt= to a Shield."
                )
            self.observer, self._plant = Observer(system, self.dt), system.plant
        self._size, self._warned = len(self._plant.extended.states), set[str]()
        self._has_parameters = bool(system.layout)
        self._void = self._why_void() or self.loop.void
        if self._void:
            warn(f"No step will be guaranteed: {self._void}.")
        self._step: Array | None = None  # the last state, its input, and the state that followed
        self._promise: Any = None  # whether that step is guaranteed so far, until it is checked
        self._active = np.ones(0, bool)  # in a batch, the rows that took that step
        self._is_compared = False  # whether the snapshot has been, since the last reset

    @property
    def arrived(self) -> Array | None:
        return None if self._step is None else self._step[..., self._size : -self._size].copy()

    @property
    def tube(self) -> Array | None:
        """Boxes that hold one plant under its stored backup plan, of shape (steps, 2, states)."""
        return self._memory.tube() if self._memory else None

    def reset(self, x: ArrayLike, mask: ArrayLike | None = None, parameters: Values = None) -> Any:
        """Start an episode at x, or in those rows where `mask` is true.

        Returns whether x is in the safe set. From elsewhere the filter steers back, unguaranteed.
        """
        x, mask = (
            joined(self._plant, x, parameters),
            None if mask is None else np.asarray(mask, bool),
        )
        if self._step is None or self._step.shape[:-1] != x.shape[:-1]:
            self._step = np.zeros((*x.shape[:-1], 2 * self._size + self._plant.input_size))
        elif mask is not None and self._promise is not None and self._loop.checks_itself:
            self.check(
                x[..., : len(self._plant.states)], seen=~np.asarray(mask)
            )  # for the rows that go on
        if self.observer:
            self.observer.reset(x, mask)
        self._promise = None
        states = self._observed(x)
        safety, rows = self.safety_filter, ... if mask is None else np.asarray(mask)
        if self._memory is None or self._memory.batch != x.shape[:-1]:
            self._memory = safety.memory(x.shape[:-1])
        if self._memory:
            self._memory.saturation = self.loop.saturation
        inside = self._memory.reset(x, mask) if self._memory else call_at(safety.contains, states)
        self._is_compared = False
        if np.all(np.asarray(inside)[rows]):  # a start that is drawn again need not pay for this
            self._compare(states[rows])
        return inside

    def __call__(
        self, x: ArrayLike, u: ArrayLike, mask: ArrayLike | None = None, parameters: Values = None
    ) -> FilterResult:
        """Filter the proposal u at the state x. Rows where `mask` is false take no step."""
        step, size, safety = self._step, self._size, self.safety_filter
        if step is None:
            raise RuntimeError("The shield has not started. Call reset(x) first.")
        is_clear: Any = not self._void
        memory, is_plain = self._memory, not self._has_parameters and parameters is None
        z: Any = x if is_plain and not memory else joined(self._plant, x, parameters)
        if self._promise is not None and self._loop.checks_itself:
            is_clear &= self.check(x).alarm == ""
        state = self.observer.extend(z) if self.observer else z
        if memory:
            result = memory(z, u, mask)
        else:
            result = safety(state, u) if is_plain else call_at(safety, state, u)
        action, status, guaranteed = result
        if action.shape[:-1] != step.shape[:-1]:
            raise self._misfit(x)
        step[..., :size] = z
        step[..., size:-size] = memory.arrived.reshape(action.shape) if memory else action
        if not self._is_compared:
            self._compare(np.asarray(state))
        if self._snapshot and self._snapshot.fault:
            is_clear = False
        if step.ndim == 2:
            self._active = np.ones(len(step), bool) if mask is None else np.asarray(mask, bool)
            for k in np.flatnonzero(self._active & ~guaranteed)[:1]:
                self._report_status(status[k], step[k, :size])
        elif not guaranteed:
            self._report_status(status, step[:size])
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
    ) -> Verdict:
        """Judge the last step by the state x in which it ended.

        Args:
            x: That state.
            cost: The plant's own measure of a violation. Above 0, or NaN, it refutes a guarantee.
            alarm: The plant's own report that an assumption has failed.
            may_have_saturated: Whether the plant may have held a state that the model would move.
            seen: For a batch, the rows that show how the step ended. By default, all of them.

        Raises:
            ModelMismatchError: There is an alarm, and `on_alarm` is "raise".
        """
        step, size, promise = self._step, self._size, self._promise
        if step is None or promise is None:
            raise RuntimeError("There is no step to check. Call the shield first.")
        x = np.asarray(x, np.float64)
        if x.shape != (*step.shape[:-1], len(self._plant.states)):
            raise self._misfit(x)
        if self._has_parameters:  # a step is judged by those that it began with
            x = np.concatenate([x, step[..., x.shape[-1] : size]], axis=-1)
        step[..., -size:], self._promise = x, None
        findings = self._monitor.check(step) if self._monitor else _NO_FINDINGS
        # A state that is not finite is the monitor's to report.
        if (self.observer or self._snapshot) and np.isfinite(x).all():
            if self.observer:
                self.observer.update(step[..., :size], step[..., size:-size], x)
            if self._snapshot:
                self._snapshot.after_step(np.atleast_2d(self._observed(x)))
        stale = self._snapshot.fault if self._snapshot else ""
        if self._memory and (strayed := self._memory.observe(x, seen)).any():
            alarm = np.where(strayed, _LEFT_THE_TUBE, np.asarray(alarm, object)).reshape(
                x.shape[:-1]
            )[()]

        # Most steps give no evidence to weigh.
        if step.ndim == 1:
            cost = np.nan if cost is None else cost
            if findings[ALL_WELL] and cost <= 0 and not (alarm or stale or may_have_saturated):
                self.alarm = ""
                return _ALL_WELL[bool(promise)]
            verdict = self._judge(promise, step, findings, cost, alarm, may_have_saturated, True)
            self.alarm = verdict.alarm
        else:
            count = len(step)
            evidence: list[Any] = [cost, alarm, may_have_saturated, True if seen is None else seen]
            findings = np.broadcast_to(findings, (count, len(_NO_FINDINGS)))
            is_plain = (findings[:, ALL_WELL] == 1) & np.less_equal(cost, 0) & (not stale)
            is_plain &= ~np.logical_or(np.asarray(alarm, object).astype(bool), may_have_saturated)
            verdict = Verdict(promise.copy(), np.full(count, "", object), np.ones(count, bool))
            self.alarm = ""
            for k in np.flatnonzero(self._active & ~is_plain):
                own = [each[k] if np.ndim(each) else each for each in evidence]
                found = self._judge(promise[k], step[k], findings[k], *own)
                verdict.guaranteed[k], verdict.alarm[k], verdict.in_domain[k] = found
                if found.alarm and not self.alarm:
                    self.alarm = f"in environment {k}, {found.alarm}"
        if self._memory:
            # Where nothing is ever guaranteed, the plan is still the best effort.
            is_moot = bool(self._void or self.safety_filter.caveat)
            is_lost = ~np.logical_or(verdict.guaranteed, is_moot) | (verdict.alarm != "")
            self._memory.forget(is_lost & (self._active if step.ndim == 2 else True))
        if self.alarm:
            self._report_alarm(verdict)
        return verdict

    def preview(self, x: ArrayLike, u: ArrayLike, parameters: Values = None) -> FilterResult:
        """The filter's own answer now. The shield neither checks nor remembers it."""
        z = self.filter_state(x, parameters)
        if self._memory and self._memory.batch == z.shape[:-1]:
            return self._memory.copy()(z, u)
        return call_at(self.safety_filter, z, u)

    def filter_state(self, x: ArrayLike, parameters: Values = None) -> Array:
        """x, followed by the parameters or by the observer's states."""
        is_plain = not self._has_parameters and parameters is None
        z = np.asarray(x, np.float64) if is_plain else joined(self._plant, x, parameters)
        return self._observed(z)

    def _observed(self, z: Array) -> Array:
        return self.observer.extend(z) if self.observer else z

    def _judge(
        self,
        promise: bool,
        step: Array,
        findings: Array,
        cost: float,
        reported: str,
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
        alarm = self._snapshot.fault if self._snapshot else ""
        if alarm or not is_seen:
            pass
        elif not np.isfinite(after).all():
            alarm = f"the state is {after}"
        elif self._monitor and not findings[REACHABLE]:
            alarm = self._monitor.explain(step)
        elif guaranteed and not findings[INSIDE]:
            names = call_at(self.safety_filter.broken_at, after)
            alarm = f"the state left the safe set of {', '.join(names)}"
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

    def _why_void(self) -> str:
        safety = self.safety_filter
        if safety.qp and safety.qp.doubt:
            return safety.qp.doubt
        if safety.dt is None:
            return NO_STEP_LENGTH
        kind = "a backup plan" if isinstance(safety, BackupFilter) else safety.delay and "a delay"
        if kind and not math.isclose(self.dt or 0, safety.dt, rel_tol=1e-13):
            return (
                f"{kind} is for steps of exactly {safety.dt} s, but the environment's are "
                f"{self.dt} s. Design the filter with dt={self.dt}"
            )
        if self.dt is not None and safety.dt < self.dt * (1 - 1e-15):
            return (
                f"the filter's dt of {safety.dt} s is shorter than the environment's step of "
                f"{self.dt} s. Build the filter with dt={self.dt}"
            )
        return ""

    @property
    def loop(self) -> Loop:
        return self._loop

    @loop.setter
    def loop(self, loop: Loop) -> None:
        if self._memory:
            self._memory.saturation = loop.saturation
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

    def _report_status(self, status: Any, x: Array) -> None:
        safety = self.safety_filter
        if not (safety.caveat or self._void or self._warned & {"status", "alarm"}):
            cause = safety.qp and not self.observer and safety.qp.singular_at(x)
            if isinstance(safety, BackupFilter):
                cause = "No backup plan from there was verified."
            elif self._memory and status in SOLVED:
                cause = (
                    "Under noise, delay or uncertainty the true state is not known to be in the "
                    "safe set, as after a change of parameters near its edge, or is too far from "
                    "the domain to be predicted."
                )
            self._warn_once(
                "status",
                f"A step is {status} at the state {x}, so its action is a best effort and not "
                f"guaranteed. {cause or 'Check the filter with `certify`.'} From now on see "
                "info['status'].",
            )

    def _report_alarm(self, verdict: Verdict) -> None:
        message = (
            f"The model does not hold, so this step is not guaranteed: {self.alarm}. Check the "
            "model, the step's length and the disturbance bound (estimate_model_error measures it)."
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
