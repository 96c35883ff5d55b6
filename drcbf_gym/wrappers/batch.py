"""What the vector wrappers share: filtering and monitoring many environments in one call."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from drcbf_gym.kernel.arrays import Array
from drcbf_gym.safety import FilterResult, SafetyFilter, monitor
from drcbf_gym.safety.checks import not_negative
from drcbf_gym.wrappers.binding import RESET_ATTEMPTS, StateReader, bind_all, no_safe_start
from drcbf_gym.wrappers.fleet import Fleet
from drcbf_gym.wrappers.observing import observer_for, unobserved
from drcbf_gym.wrappers.watch import REPORTED_VIOLATION, Watch


@dataclass(frozen=True)
class Decision:
    x: Array
    proposed: np.ndarray
    applied: np.ndarray
    corrections: Array
    result: FilterResult


class BatchFilter:
    """`DRCBFWrapper`'s work, with a row for each environment and masks for those concerned."""

    def __init__(
        self,
        fleet: Fleet,
        method: str,
        safety_filter: SafetyFilter | None,
        state: StateReader | None,
        penalty: float,
        on_alarm: str,
        env_dt: float | None,
    ) -> None:
        self._fleet, self._read_state = fleet, state
        self.penalty = not_negative(penalty, "penalty")
        self.binding = bind_all(fleet, method, safety_filter, state, env_dt)
        self._observer = observer_for(self.binding)
        self._plain = unobserved(self.binding)
        self.watch = Watch(self._plain, on_alarm)
        self._standing_alarms = np.full(fleet.size, "", dtype=object)

    def start(self, mask: np.ndarray, draw_again: Callable[[np.ndarray], None]) -> None:
        """The masked environments have just been reset. Draw again those that start unsafe."""
        self._standing_alarms[mask] = ""
        safety, started = self.binding.safety, mask
        for attempt in range(1, RESET_ATTEMPTS + 1):
            x = self._states()
            if self._observer:
                self._observer.reset(x, mask)
            starts = self._extended(x)[mask]
            unsafe = ~safety._holds(starts).all(axis=1)
            if not unsafe.any():
                self.watch.note_start(x, lambda: self._fleet.read("state"), started)
                return
            if attempt == RESET_ATTEMPTS:
                raise no_safe_start(safety, starts[unsafe][0])
            mask = mask.copy()
            mask[mask] = unsafe
            draw_again(mask)

    def decide(self, actions: Any, active: np.ndarray) -> Decision:
        """An environment that is not active is about to be reset, and ignores its action."""
        binding, count = self.binding, self._fleet.size
        proposed, x = binding.action_map.checked(actions, count), self._states()
        if not active.all():
            proposed[~active], x[~active] = 0, np.nan_to_num(x[~active])
        proposals = binding.action_map.to_inputs(proposed).reshape(count, -1)
        result = binding.safety(self._extended(x), proposals)
        applied = binding.action_map.to_actions(result.action).reshape(count, -1)
        flat = proposed.reshape(count, -1)
        applied = np.where((result.action == proposals).all(axis=1)[:, None], flat, applied)
        corrections = np.linalg.norm(applied.astype(np.float64) - flat, axis=1) * active
        for k in np.flatnonzero(active & ~result.guaranteed)[:1]:
            self.watch.report_status(result.status[k], x[k])
        if self.watch.misses_stops:
            clear = self.watch.clear_of_stops(self._fleet.read("state"))
            if (active & result.guaranteed & ~clear).any():
                self.watch.report_stop()
            result = result._replace(guaranteed=result.guaranteed & clear)
        if binding.plant:
            self._fleet.highlight(corrections > 0)
        return Decision(x, proposed, applied.reshape(proposed.shape), corrections, result)

    def review(
        self, decision: Decision, rewards: Any, costs: Any, visible: np.ndarray
    ) -> dict[str, np.ndarray]:
        """The info of a step. `visible` marks the environments that still show how it ended."""
        binding, x, (u, statuses, guaranteed) = self.binding, decision.x, decision.result
        after = self._states()
        if self._observer and np.isfinite(after).all():
            self._observer.update(x, u, after)
        guaranteed = guaranteed & (not binding.void)
        alarms, in_domain = np.full(len(x), "", dtype=object), np.ones(len(x), dtype=bool)
        if self.watch.monitor:
            steps = np.hstack([x, u, after])
            findings = self.watch.monitor.check(steps)
            last = monitor.IN_DOMAIN if binding.is_own_filter else monitor.CLEAR_OF_STOPS
            for k in np.flatnonzero(visible & ~findings[:, monitor.REACHABLE : last + 1].all(1)):
                verdict = self.watch.judge(steps[k], findings[k], guaranteed[k])
                guaranteed[k], alarms[k], in_domain[k] = verdict
            if not binding.is_own_filter:  # the stops are judged by the start and the input alone
                guaranteed &= findings[:, monitor.CLEAR_OF_STOPS] == 1
        if snapshot := self.watch.snapshot:
            snapshot.after_step(after)
            if snapshot.fault:
                guaranteed[:], alarms[:] = False, snapshot.fault
        if binding.plant and binding.plant.alarm_attribute:
            current = np.array(self._fleet.read(binding.plant.alarm_attribute), dtype=object)
            self._standing_alarms[visible] = current[visible]
            alarms = np.where(alarms == "", self._standing_alarms, alarms)
            guaranteed &= alarms == ""
        if binding.plant:
            refuted = guaranteed & (np.asarray(costs) > 0)
            guaranteed[refuted] = False
            if binding.is_own_filter:
                alarms[refuted] = REPORTED_VIOLATION
            elif refuted.any():
                self.watch.report_cost()
        return {
            "guaranteed": guaranteed,
            "status": statuses,
            "proposed_action": decision.proposed,
            "applied_action": decision.applied,
            "correction": decision.corrections,
            "task_reward": np.array(rewards, dtype=np.float64),
            "alarm": alarms,
            "in_domain": in_domain,
        }

    def report(self, info: dict[str, Any], active: np.ndarray, transition: tuple[Any, ...]) -> None:
        for k in np.flatnonzero(active & ~info["guaranteed"]):
            if info["alarm"][k]:
                self.watch.report_alarm(f"in environment {k}, {info['alarm'][k]}", transition)

    def _states(self) -> Array:
        read = self._read_state
        try:
            states = read(self._fleet.env) if read else self._fleet.read("state")
        except AttributeError as error:
            error.add_note(
                "Here state= is a function of the whole vector environment, as in "
                '`lambda envs: envs.unwrapped.get_attr("state")`.'
            )
            raise
        x = np.array(states, dtype=np.float64)
        names = self._plain.safety.system.states
        if x.shape != (self._fleet.size, len(names)):
            raise ValueError(
                f"The states have shape {x.shape}. Pass state=, a function of the vector "
                f"environment that returns {self._fleet.size} rows of {names}."
            )
        return x

    def _extended(self, x: Array) -> Array:
        return self._observer.extend(x) if self._observer else x
