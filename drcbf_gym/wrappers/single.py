"""The wrappers for one environment."""

import math
from collections.abc import Callable
from functools import partial
from time import perf_counter_ns
from types import FunctionType
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec

from drcbf_gym.filters import Filter, FilterResult, Status
from drcbf_gym.trusted.arrays import Array
from drcbf_gym.wrappers.adapter import Adapter, StateReader, bind, member_of, rebound
from drcbf_gym.wrappers.copying import Copyable
from drcbf_gym.wrappers.masks import own_mask

Transition = tuple[Any, float, bool, bool, dict[str, Any]]

_ONE_ROW = np.ones(1, bool)

NO_COST = (
    "The step's info has no 'cost'. Have the environment set info['cost'] to 1.0 on a violation "
    "and to 0.0 otherwise."
)


def _five_values(result: Any) -> Transition:
    if len(result) != 6:
        return result
    observation, reward, cost, terminated, truncated, info = result
    return observation, reward, terminated, truncated, {**info, "cost": cost}


class _Shared:
    """A reader that each copy of a spec shares, as it would a plain function.

    Gymnasium deep-copies a spec for each wrapper. A copy of an estimator would be stale, and one
    that holds a lock or a socket cannot be made.
    """

    def __init__(self, read: StateReader) -> None:
        self._read = read

    def __call__(self, env: Any) -> Any:
        return self._read(env)

    def __deepcopy__(self, _: Any) -> "_Shared":
        return self


def _shared(read: Any) -> Any:
    return (
        _Shared(read) if callable(read) and not isinstance(read, FunctionType | _Shared) else read
    )


class SingleAdapter(Adapter):
    """Steps one environment behind a shield.

    Attributes:
        listener: Is told of each step: its info, and the ns from proposal to applied action.
    """

    listener: Callable[[dict[str, Any], int], None] | None = None

    def state(self, env: Any) -> Array:
        x = self.as_state((self.read_state or self.own_state)(env))
        if x.shape != (len(names := self.state_names),):
            raise ValueError(
                f"The state has shape {x.shape}, but the filter's system has the {len(names)} "
                f"states {names}. Pass state=, a function that returns exactly those."
            )
        return x

    def filter_state(self, env: Any) -> Array:
        return self.shield.filter_state(self.state(env), self.parameters(env))

    def own_state(self, env: Any) -> Any:
        assert self.binding.task is not None
        return getattr(env.unwrapped, self.binding.task.state)

    def applied(self, proposed: np.ndarray, result: FilterResult) -> np.ndarray:
        if result.status is Status.UNCHANGED:
            return proposed.copy()
        return self.binding.action_map.to_actions(result.action).reshape(proposed.shape)[()]

    def step(self, env: Any, action: Any) -> Transition:
        began, task, action_map = perf_counter_ns(), self.binding.task, self.binding.action_map
        proposed, plant = action_map.checked(action), env.unwrapped
        x, u, values = self.state(env), action_map.to_inputs(proposed), self.parameters(env)
        mask, self.mask = self.mask, None
        if mask is None:
            result = self.shield(x, u, None, values)
        else:
            result = mask.decide(partial(self.shield, x, parameters=values), proposed)
        applied, correction = self.applied(proposed, result), 0.0
        if result.status is not Status.UNCHANGED:
            correction = math.dist(applied.ravel().tolist(), proposed.ravel().tolist())
            correction = min(correction, action_map.farthest)
        may_saturate = self.may_saturate(lambda: self.own_state(env))
        if task and task.highlight:
            setattr(plant, task.highlight, correction > 0)
        latency = perf_counter_ns() - began
        binding = ""
        if correction:
            binding = self.binding_constraints(x, values, u, result.action, _ONE_ROW)[0]
        if task and task.tube and env.render_mode:
            setattr(plant, task.tube, self.shield.tube)
        if self.meter:
            self.meter.record(self.extended(x, values), applied)

        observation, reward, terminated, truncated, info = _five_values(env.step(applied.copy()))

        cost, x, values = info.get("cost", 0.0), self.state(env), self.parameters(env)
        (guaranteed, alarm, in_domain), error = self.check(
            x,
            cost=np.max(cost) if isinstance(cost, np.ndarray | list | tuple) else cost,
            alarm=getattr(plant, task.alarm) if task and task.alarm else "",
            may_have_saturated=may_saturate,
            parameters=values,
        )
        info = {
            **info,
            "guaranteed": guaranteed,
            "status": result.status,
            "proposed_action": proposed,
            "applied_action": applied,
            "correction": correction,
            "task_reward": float(reward),
            "alarm": alarm,
            "in_domain": in_domain,
            "binding_constraint": binding,
            "broken_constraint": "" if guaranteed else self.broken_constraints(x, values)[0],
            **self.arrived(proposed.shape),
        }
        transition = (
            observation,
            float(reward) - self.penalty * correction,
            terminated,
            truncated,
            info,
        )
        if self.listener:
            self.listener(info, latency)
        self.redrawn_starts = 0
        if error:
            error.transition = transition
            raise error
        return transition


class DRCBFWrapper(Copyable, gym.ActionWrapper[Any, Any, Any], gym.utils.RecordConstructorArgs):
    """Replaces each action by the nearest safe one, and checks each step against the model.

    It adds these to each step's info: `guaranteed`, `status`, `proposed_action`, `applied_action`,
    `correction` (the distance between those two), `task_reward` (before the penalty), `alarm` (what
    the monitor found, or ""), `in_domain`, `binding_constraint` (the name of the one that caused a
    correction, or "") and `broken_constraint` (of those that the step has broken, or ""). With a
    delay, `applied_action` is what was passed on, and `arrived_action` is the earlier one that
    reached the plant in this step.

    Args:
        env: An environment with a Box action space, or with a Discrete, MultiDiscrete or
            MultiBinary one if the filter has `actions`. If its step returns a cost as the third of
            six values, that goes into `info["cost"]`.
        method: Which of the filters in the environment's `SafetyTask` to use. By default the
            first, which on the shipped ones is "kdrcbf".
        safety_filter: Your own filter. The action space maps affinely onto its system's inputs,
            unless the environment's task has a map. For a filter on an `ObservedSystem`, the
            wrapper runs its own `Observer`, afresh in each episode.
        state: A function from the environment to the plant's state, as it is measured.
        penalty: What each unit of `correction` takes off the reward.
        on_alarm: "warn" once, or "raise" a `ModelMismatchError`, when the model does not hold.
        env_dt: The environment's step in seconds, if `env.unwrapped.dt` does not give it. With
            neither, the filter's `dt` is taken for it.
        parameters: A function from the environment to the values of the system's `parameters`, by
            name. It is called after each reset, and before and after each step.
    """

    _is_in_spec = False  # whether the id's entry point makes this wrapper

    def __init__(
        self,
        env: gym.Env[Any, Any],
        method: str | None = None,
        safety_filter: Filter | None = None,
        state: StateReader | None = None,
        penalty: float = 0.0,
        *,
        on_alarm: str = "warn",
        env_dt: float | None = None,
        parameters: StateReader | None = None,
    ) -> None:
        gym.utils.RecordConstructorArgs.__init__(
            self,
            _disable_deepcopy=True,
            method=method,
            safety_filter=safety_filter,
            state=_shared(state),
            penalty=penalty,
            on_alarm=on_alarm,
            env_dt=env_dt,
            parameters=_shared(parameters),
        )
        gym.ActionWrapper.__init__(self, env)
        member, has_state = member_of(env), state is not None
        binding = bind(member, env.action_space, method, safety_filter, has_state, env_dt)
        self._adapter = SingleAdapter(binding, state, penalty, on_alarm, parameters)
        self._started = False

    @property
    def safety_filter(self) -> Filter:
        """The filter in use."""
        return self._adapter.binding.safety

    @property
    def spec(self) -> EnvSpec | None:  # type: ignore[override]
        # `gym.make_vec` cannot batch a spec that lists a wrapper, so a Safe id's lists none.
        return self.env.spec if self._is_in_spec else super().spec

    @property
    def compute_reward(self) -> Callable[[Any, Any, Any], Any]:
        """A goal environment's `compute_reward`, less the penalty. Others have no such method."""
        own = self.env.get_wrapper_attr("compute_reward")

        def compute_reward(achieved_goal: Any, desired_goal: Any, info: Any) -> Any:
            return self._adapter.relabelled(own(achieved_goal, desired_goal, info), info)

        return compute_reward

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        """Reset, and draw again while the start is outside the safe set.

        The info's `redrawn_starts` is the number of starts that were rejected.
        """
        adapter, env, self._started = self._adapter, self.env, False
        results = [env.reset(seed=seed, options=options)]
        redrawn = adapter.start(
            env,
            lambda: adapter.state(env),
            None,
            lambda _: results.append(env.reset(options=options)),
        )
        adapter.note_states(lambda: adapter.state(env), lambda: adapter.own_state(env))
        self._started = True
        observation, info = results[-1]
        return observation, {**info, "redrawn_starts": int(redrawn)}

    def action(self, action: Any) -> Any:
        """The action that `step` would apply now."""
        adapter, action_map = self._adapter, self._adapter.binding.action_map
        proposed = action_map.checked(action)
        x, values = adapter.state(self.env), adapter.parameters(self.env)
        preview = partial(adapter.shield.preview, x, parameters=values)
        if adapter.mask:
            return adapter.applied(proposed, adapter.mask.decide(preview, proposed))
        return adapter.applied(proposed, preview(action_map.to_inputs(proposed)))

    def action_masks(self) -> np.ndarray:
        """For each discrete action, whether the next step will apply it unchanged.

        At least one is allowed. This is the method that sb3-contrib's `MaskablePPO` calls. For a
        MultiDiscrete space it has a flag for each value of each entry, and every combination of the
        flagged values passes. If the environment has a mask of its own, that applies too, unless it
        leaves no safe action.
        """
        if not self._started:
            raise gym.error.ResetNeeded("Call reset() on the wrapper before action_masks().")
        adapter, env = self._adapter, self.env
        mask = adapter.new_mask(adapter.state(env), adapter.parameters(env))
        return mask.flags([own_mask(env)])[0]

    def step(self, action: Any) -> Transition:
        if not self._started:
            raise gym.error.ResetNeeded("Call reset() on the wrapper before step().")
        return self._adapter.step(self.env, action)


def adapter_in(env: Any) -> tuple[DRCBFWrapper | None, SingleAdapter | None]:
    """The outermost `DRCBFWrapper` around an environment, and its workings."""
    while isinstance(env, gym.Wrapper):
        if isinstance(env, DRCBFWrapper):
            return env, env._adapter
        env = env.env
    return None, None


def replace_filter(wrapper: DRCBFWrapper, safety: Filter) -> None:
    """Before its first reset, give a wrapper another filter for the same model and constraints."""
    old = wrapper._adapter
    binding = rebound(old.binding, safety)
    wrapper._adapter = SingleAdapter(
        binding, old.read_state, old.penalty, old.shield.on_alarm, old.read_parameters
    )


class CostStep(gym.Wrapper[Any, Any, Any, Any], gym.utils.RecordConstructorArgs):
    """Makes `step` return (observation, reward, cost, terminated, truncated, info).

    Gymnasium's wrappers expect five values, so this one goes outermost.
    """

    def __init__(self, env: gym.Env[Any, Any]) -> None:
        gym.utils.RecordConstructorArgs.__init__(self)
        gym.Wrapper.__init__(self, env)

    def step(self, action: Any) -> tuple[Any, Any, float, bool, bool, dict[str, Any]]:  # type: ignore[override]
        observation, reward, terminated, truncated, info = self.env.step(action)
        if "cost" not in info:
            raise ValueError(NO_COST)
        return observation, reward, info["cost"], terminated, truncated, info
