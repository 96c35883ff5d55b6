"""The wrapper for Stable-Baselines3's vector environments. Importing it loads torch."""

from collections.abc import Callable, Sequence
from copy import deepcopy
from typing import Any

import numpy as np
from gymnasium.vector.utils import concatenate, create_empty_array
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecEnv, VecEnvWrapper

from drcbf_gym.filters import Filter
from drcbf_gym.wrappers.adapter import StateReader
from drcbf_gym.wrappers.batch_adapter import BatchAdapter, Decision
from drcbf_gym.wrappers.masks import METHOD
from drcbf_gym.wrappers.members import Members


class DRCBFVecEnv(VecEnvWrapper):
    """`DRCBFWrapper` for an SB3 `VecEnv`, with one call to the filter for all of its envs.

    It takes the same arguments. Here `state` and `parameters` are functions of the `VecEnv`, as for
    `DRCBFVectorWrapper`. It steps the envs itself, since SB3 would reset one before the monitor had
    seen how its episode ends.
    """

    def __init__(
        self,
        venv: VecEnv,
        method: str | None = None,
        safety_filter: Filter | None = None,
        state: StateReader | None = None,
        penalty: float = 0.0,
        *,
        on_alarm: str = "warn",
        env_dt: float | None = None,
        parameters: StateReader | None = None,
    ) -> None:
        if venv is not venv.unwrapped:
            raise ValueError(
                f"A start that is drawn again would bypass {type(venv).__name__}. Put DRCBFVecEnv "
                "directly on the DummyVecEnv or SubprocVecEnv, and other wrappers outside it."
            )
        if type(venv).step_wait not in (DummyVecEnv.step_wait, SubprocVecEnv.step_wait):
            raise ValueError(
                f"DRCBFVecEnv steps the envs itself, which would bypass {type(venv).__name__}'s "
                "own step. Put it on a DummyVecEnv or a SubprocVecEnv, or wrap each env in "
                "DRCBFWrapper."
            )
        super().__init__(venv)
        members, space = Members(venv), venv.action_space
        binding = members.bind(space, method, safety_filter, state is not None, env_dt)
        self._adapter = BatchAdapter(binding, state, penalty, on_alarm, members, parameters)
        self._everyone = np.ones(self.num_envs, dtype=bool)
        self._decision: Decision | None = None
        # Each is told of every step before any env is reset. They are for `SafetyCallback`.
        self.listeners: dict[int, Callable[[BatchAdapter, Sequence[dict[str, Any]]], None]] = {}

    @property
    def safety_filter(self) -> Filter:
        """The filter in use."""
        return self._adapter.binding.safety

    def reset(self) -> Any:
        """Reset, and draw again each start that is outside the safe set."""
        options, observations = list(self.venv._options), self.venv.reset()
        self.reset_infos = list(self.venv.reset_infos)
        return self._start(self._everyone, observations, options)

    def step_async(self, actions: np.ndarray) -> None:
        self._decision = self._adapter.decide(actions, self._everyone)

    def step_wait(self) -> Any:
        adapter, decision, space = self._adapter, self._decision, self.observation_space
        assert decision is not None, "step_async comes first"
        results = _step_without_reset(self.venv, decision.applied.copy())
        seen, rewards, terminated, truncated, infos = zip(*results, strict=True)
        empty: Any = create_empty_array(space, self.num_envs)
        observations = concatenate(space, seen, empty)
        dones = np.logical_or(terminated, truncated)
        costs = [info.get("cost", 0.0) for info in infos]
        added, error = adapter.review(decision, rewards, costs, self._everyone)
        columns = [each.tolist() if each.ndim == 1 else each for each in added.values()]
        for k, values in enumerate(zip(*columns, strict=True)):
            infos[k].update(zip(added, values, strict=True))
            infos[k]["TimeLimit.truncated"] = truncated[k] and not terminated[k]
            if dones[k]:
                infos[k]["terminal_observation"] = seen[k]
        for listener in self.listeners.values():
            listener(adapter, infos)
        adapter.redrawn_starts = np.zeros(self.num_envs, np.int64)
        if dones.any():
            options: list[dict[str, Any]] = [{}] * self.num_envs
            self._reset(dones, observations, options)
            self._start(dones, observations, options)
        shaped = added["task_reward"] - adapter.penalty * decision.corrections
        transition = observations, shaped.astype(np.float32), dones, list(infos)
        if error:
            error.transition = transition
            raise error
        return transition

    def action_masks(self) -> np.ndarray:
        """As `DRCBFWrapper`'s, with a row for each env."""
        return self._adapter.action_masks(self._everyone)

    def has_attr(self, attr_name: str) -> bool:
        return attr_name == METHOD or self.venv.has_attr(attr_name)

    def env_method(self, method_name: str, *arguments: Any, **options: Any) -> list[Any]:
        """As SB3's, but `action_masks` are the filter's, and `compute_reward` has the penalty."""
        if method_name == METHOD:
            masks = self.action_masks()
            return [masks[k] for k in self._get_indices(options.get("indices"))]
        results = self.venv.env_method(method_name, *arguments, **options)
        if method_name != "compute_reward":
            return results
        infos = arguments[2] if len(arguments) > 2 else options.get("info")
        return [self._adapter.relabelled(reward, infos) for reward in results]

    def _start(self, mask: np.ndarray, observations: Any, options: list[dict[str, Any]]) -> Any:
        redrawn = self._adapter.restart(
            mask, lambda again: self._reset(again, observations, options)
        )
        for k in np.flatnonzero(mask).tolist():
            self.reset_infos[k] = {**self.reset_infos[k], "redrawn_starts": int(redrawn[k])}
        return observations

    def _reset(self, mask: np.ndarray, observations: Any, options: list[dict[str, Any]]) -> None:
        """Reset the masked environments, and put what they observe into their rows."""
        for k in np.flatnonzero(mask).tolist():
            given = {"options": options[k]} if options[k] else {}
            ((fresh, self.reset_infos[k]),) = self.venv.env_method("reset", indices=k, **given)
            if isinstance(observations, np.ndarray):
                observations[k] = fresh
            else:
                for key in fresh if isinstance(fresh, dict) else range(len(fresh)):
                    observations[key][k] = fresh[key]


def _step_without_reset(venv: Any, actions: np.ndarray) -> list[Any]:
    if isinstance(venv, DummyVecEnv):  # copied as SB3 does, since an env may reuse its arrays
        return [deepcopy(env.step(each)) for env, each in zip(venv.envs, actions, strict=True)]
    # `env_method` gives every worker the same arguments, or else runs them one after the other.
    for remote, action in zip(venv.remotes, actions, strict=True):
        remote.send(("env_method", ("step", (action,), {})))
    return [remote.recv() for remote in venv.remotes]
