"""What the wrappers make of the monitor's findings: whether a guarantee stands, and who is told."""

import warnings
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from drcbf_gym.kernel.arrays import Array
from drcbf_gym.safety import Status, monitor
from drcbf_gym.safety.errors import SafetyWarning
from drcbf_gym.safety.snapshot import SnapshotCheck
from drcbf_gym.wrappers.binding import Binding

REPORTED_VIOLATION = "the environment reports a violation within the step"
_PIECES_FOR_EXACT_ENVS = 8


class ModelMismatchError(RuntimeError):
    """The environment did what its model rules out. `transition` is what `step` would return."""

    transition: tuple[Any, ...] | None = None


class Watch:
    """Judges each step, and gives each kind of warning once."""

    # Whether the monitor cannot see the plant's stops, so that `clear_of_stops` must be asked.
    misses_stops = False

    def __init__(self, binding: Binding, on_alarm: str) -> None:
        if on_alarm not in ("warn", "raise"):
            raise ValueError(f'on_alarm must be "warn" or "raise", not {on_alarm!r}.')
        self._binding, self._raises = binding, on_alarm == "raise"
        self._warned: set[str] = set()
        self._stops = binding.plant.stops if binding.plant else None
        if binding.void:
            message = f"No step will be guaranteed: {binding.void}."
            warnings.warn(message, SafetyWarning, stacklevel=3)

    @cached_property
    def snapshot(self) -> SnapshotCheck | None:
        """An environment's own filter captures nothing that can change."""
        return None if self._binding.is_own_filter else SnapshotCheck(self._binding.safety)

    def note_start(self, x: Array, own_state: Callable[[], Any], started: Any = ...) -> None:
        if self.snapshot:
            self.snapshot.after_reset(np.atleast_2d(x[started]))
            if self.snapshot.fault:
                self._warn_once("alarm", f"No step will be guaranteed: {self.snapshot.fault}.")
        # The plant's stops apply only to a filter that has the plant's own state.
        if self._stops is not None and not np.array_equal(x, own_state()):
            self._stops, self.misses_stops = None, not self._binding.is_own_filter
            vars(self).pop("monitor", None)

    def clear_of_stops(self, own_states: ArrayLike) -> Any:
        """For each of the plant's own states, whether no step from it can reach a stop."""
        plant, x = self._binding.plant, np.asarray(own_states)
        assert plant is not None
        if (clear := plant.clear_of_stops) is None:
            return np.zeros(x.shape[:-1], dtype=bool)
        return ((clear.low < x) & (x < clear.high)).all(axis=-1)

    @cached_property
    def monitor(self) -> monitor.Monitor | None:
        binding = self._binding
        if binding.step is None:
            return None
        pieces = _PIECES_FOR_EXACT_ENVS if binding.plant else 1
        return monitor.monitor_for(binding.safety, binding.step, self._stops, pieces)

    def judge(self, step: Array, findings: Array, guaranteed: bool) -> tuple[bool, str, bool]:
        """For a step that is not all well: whether it is guaranteed, the alarm, and `in_domain`."""
        assert self.monitor is not None
        safety = self._binding.safety
        after = step[-len(safety.system.states) :]
        if guaranteed and not (findings[monitor.CLEAR_OF_STOPS] or self._binding.is_own_filter):
            guaranteed = False
            self.report_stop()
        alarm = ""
        if not np.isfinite(after).all():
            alarm = f"the state is {after}"
        elif not findings[monitor.REACHABLE]:
            alarm = self.monitor.explain(step)
        elif guaranteed and not findings[monitor.INSIDE]:
            alarm = f"the state left the safe set of {', '.join(safety._broken_at(after))}"
        in_domain = bool(findings[monitor.IN_DOMAIN])
        if findings[monitor.INSIDE] and not in_domain and not alarm:
            self._warn_once(
                "domain",
                f"The state {after} has left the system's domain, {safety.system.domain}. Steps "
                "are still checked one by one, but `certify` has not shown that they will all be "
                "feasible. Widen the domain.",
            )
        return guaranteed and not alarm, alarm, in_domain

    def report_status(self, status: Status, x: Array) -> None:
        """For a step that the filter itself does not guarantee."""
        safety = self._binding.safety
        if safety._is_sound and not self._binding.void and not self._has_warned("status"):
            cause = safety._singular_at(x) or "Check the filter with `certify`."
            self._warn_once(
                "status",
                f"A step is {status} at the state {x}, so its action is a best effort and not "
                f"guaranteed. {cause} From now on see info['status'].",
            )

    def report_stop(self) -> None:
        self._warn_once(
            "stop",
            "A step may reach a standstill or the top speed, which the model does not describe, so "
            "it is not guaranteed. Only the environment's own filter is proved there. From now on "
            "see info['guaranteed'].",
        )

    def report_cost(self) -> None:
        """For a filter that is not the environment's own, and so may keep other barriers."""
        self._warn_once(
            "cost",
            "The environment reports a violation on a step that met the filter's rows, so the "
            "filter's barriers do not cover the environment's. From now on see info['cost'].",
        )

    def report_alarm(self, alarm: str, transition: tuple[Any, ...]) -> None:
        message = (
            f"The model does not hold, so this step is not guaranteed: {alarm}. Check the model, "
            "the step's length and the disturbance bound (estimate_model_error measures it)."
        )
        if self._raises:
            error = ModelMismatchError(message)
            error.transition = transition
            raise error
        self._warn_once("alarm", f"{message} From now on see info['alarm'].")

    def _has_warned(self, kind: str) -> bool:
        # After an alarm, anything else is only its consequence.
        return bool(self._warned & {kind, "alarm"})

    def _warn_once(self, kind: str, message: str) -> None:
        if not self._has_warned(kind):
            self._warned.add(kind)
            warnings.warn(message, SafetyWarning, stacklevel=4)

    def __getstate__(self) -> dict[str, Any]:
        return {
            name: value for name, value in vars(self).items() if name not in ("monitor", "snapshot")
        }
