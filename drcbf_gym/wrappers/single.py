"""The wrapper for one environment."""

import math
from typing import Any

import cloudpickle
import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec

from drcbf_gym.kernel.arrays import Array
from drcbf_gym.safety import SafetyFilter, Status
from drcbf_gym.safety.checks import not_negative
from drcbf_gym.safety.monitor import ALL_WELL
from drcbf_gym.wrappers.binding import RESET_ATTEMPTS, StateReader, bind, no_safe_start, own_state
from drcbf_gym.wrappers.observing import observer_for, unobserved
from drcbf_gym.wrappers.watch import REPORTED_VIOLATION, Watch


class DRCBFWrapper(gym.ActionWrapper[Any, Any, Any], gym.utils.RecordConstructorArgs):
    """Replaces each action by the nearest safe one, and checks each step against the model.

    It adds these to each step's info: `guaranteed`, `status`, `proposed_action`, `applied_action`,
    `correction` (the distance between those two), `task_reward` (before the penalty), `alarm` (what
    the monitor found, or "") and `in_domain`.

    Args:
        env: An environment with a Box action space.
        method: Which of a shipped environment's filters to use.
        safety_filter: Your own filter. The action space maps affinely onto its system's inputs,
            unless the environment is one of ours, which has its own map. For a filter on an
            `ObservedSystem`, the wrapper runs its own `Observer`, afresh in each episode.
        state: A function from the environment to the plant's state.
        penalty: What each unit of `correction` takes off the reward.
        on_alarm: "warn" once, or "raise" a `ModelMismatchError`, when the model does not hold.
        env_dt: The environment's step in seconds, if `env.unwrapped.dt` does not give it. With
            neither, the filter's `dt` is taken for it.
    """

    _is_in_spec = False  # whether the id's entry point makes this wrapper

    def __init__(
        self,
        env: gym.Env[Any, Any],
        method: str = "kdrcbf",
        safety_filter: SafetyFilter | None = None,
        state: StateReader | None = None,
        penalty: float = 0.0,
        *,
        on_alarm: str = "warn",
        env_dt: float | None = None,
    ) -> None:
        gym.utils.RecordConstructorArgs.__init__(
            self,
            method=method,
            safety_filter=safety_filter,
            state=state,
            penalty=penalty,
            on_alarm=on_alarm,
            env_dt=env_dt,
        )
        gym.ActionWrapper.__init__(self, env)
        self._penalty = not_negative(penalty, "penalty")
        self._binding = bind(env, env.action_space, method, safety_filter, state, env_dt)
        self._observer = observer_for(self._binding)
        plain = unobserved(self._binding)
        self._state_names = plain.safety.system.states
        self._watch = Watch(plain, on_alarm)
        self._started = False

    @property
    def safety_filter(self) -> SafetyFilter:
        """The filter in use."""
        return self._binding.safety

    @property
    def spec(self) -> EnvSpec | None:  # type: ignore[override]
        # `gym.make_vec` cannot batch a spec that lists a wrapper, so a Safe id's lists none.
        return self.env.spec if self._is_in_spec else super().spec

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        """Reset, and draw again while the start is outside the safe set."""
        self._started = False
        for attempt in range(RESET_ATTEMPTS):
            result = self.env.reset(seed=None if attempt else seed, options=options)
            x = self._plant_state()
            if self._observer:
                self._observer.reset(x)
            if not self.safety_filter._broken_at(self._extended(x)):
                self._watch.note_start(x, lambda: own_state(self.env))
                self._started = True
                return result
        raise no_safe_start(self.safety_filter, self._extended(x))

    def action(self, action: Any) -> Any:
        """The action that `step` would apply now."""
        return self._filtered(self._state(), self._binding.action_map.checked(action))[0]

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        if not self._started:
            raise gym.error.ResetNeeded("Call reset() on the wrapper before step().")
        binding, watch = self._binding, self._watch
        proposed, x = binding.action_map.checked(action), self._plant_state()
        applied, (u, status, guaranteed) = self._filtered(self._extended(x), proposed)
        correction = 0.0
        if status is not Status.UNCHANGED:
            correction = math.dist(applied.ravel().tolist(), proposed.ravel().tolist())
        if not guaranteed:
            watch.report_status(status, x)
        elif watch.misses_stops and not watch.clear_of_stops(own_state(self.env)):
            guaranteed = False
            watch.report_stop()
        if binding.plant:
            self.unwrapped.highlight = correction > 0  # type: ignore[attr-defined]

        observation, reward, terminated, truncated, info = self.env.step(applied.copy())

        guaranteed, alarm, in_domain = guaranteed and not binding.void, "", True
        if watch.monitor:  # there is one wherever there is an observer: both need the step's length
            after = self._plant_state()
            # A state that is not finite is the monitor's to report.
            if self._observer and np.isfinite(after).all():
                self._observer.update(x, u, after)
            step = np.concatenate((x, u, after))
            findings = watch.monitor.check(step)
            if not findings[ALL_WELL]:
                guaranteed, alarm, in_domain = watch.judge(step, findings, guaranteed)
        if watch.snapshot:
            watch.snapshot.after_step((after if watch.monitor else x)[None])
            alarm = watch.snapshot.fault or alarm
        if binding.plant and binding.plant.alarm_attribute:
            alarm = alarm or getattr(self.unwrapped, binding.plant.alarm_attribute)
        if guaranteed and binding.plant and info["cost"]:
            guaranteed = False
            if binding.is_own_filter:
                alarm = alarm or REPORTED_VIOLATION
            elif not alarm:
                watch.report_cost()
        info = {
            **info,
            "guaranteed": guaranteed and not alarm,
            "status": status,
            "proposed_action": proposed,
            "applied_action": applied,
            "correction": correction,
            "task_reward": float(reward),
            "alarm": alarm,
            "in_domain": in_domain,
        }
        reward = float(reward) - self._penalty * correction
        transition = observation, reward, terminated, truncated, info
        if alarm:
            watch.report_alarm(alarm, transition)
        return transition

    def _state(self) -> Array:
        """The state as the filter takes it."""
        return self._extended(self._plant_state())

    def _plant_state(self) -> Array:
        x = np.array(self._binding.read_state(self.env), dtype=np.float64)
        names = self._state_names
        if x.shape != (len(names),):
            raise ValueError(
                f"The state has shape {x.shape}, but the filter's system has the {len(names)} "
                f"states {names}. Pass state=, a function that returns exactly those."
            )
        return x

    def _extended(self, x: Array) -> Array:
        return self._observer.extend(x) if self._observer else x

    def _filtered(self, x: Array, proposed: np.ndarray) -> tuple[np.ndarray, Any]:
        action_map = self._binding.action_map
        result = self._binding.safety(x, action_map.to_inputs(proposed))
        if result.status is Status.UNCHANGED:
            return proposed.copy(), result
        return action_map.to_actions(result.action).reshape(proposed.shape), result

    def __getstate__(self) -> tuple[Any, bytes]:
        # `state` is usually a lambda, which plain pickle refuses.
        own = {name: value for name, value in vars(self).items() if name != "env"}
        return self.env, cloudpickle.dumps(own)

    def __setstate__(self, state: tuple[Any, bytes]) -> None:
        vars(self).update(cloudpickle.loads(state[1]), env=state[0])
