"""Safety logs for any Stable-Baselines3 agent."""

from collections.abc import Sequence
from functools import partial
from typing import Any

from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm
from stable_baselines3.common.on_policy_algorithm import OnPolicyAlgorithm
from stable_baselines3.common.vec_env import (
    DummyVecEnv,
    SubprocVecEnv,
    VecEnv,
    VecEnvWrapper,
    unwrap_vec_normalize,
    unwrap_vec_wrapper,
)

from drcbf_gym.agents.step_log import BatchLog, Step, StepLog, reconciled
from drcbf_gym.agents.tally import Tally
from drcbf_gym.wrappers.members import map_members
from drcbf_gym.wrappers.vec_env import DRCBFVecEnv


class _Counter:
    """Adds each step of a `VecEnv` to a tally, with all the steps that its envs took within it."""

    def __init__(self, venv: VecEnv, tally: Tally) -> None:
        self._tally, self._reader = tally, id(tally)
        self._normalizer, self._inner = unwrap_vec_normalize(venv), venv.unwrapped
        self._filter = unwrap_vec_wrapper(venv, DRCBFVecEnv)
        self._has_members = isinstance(self._inner, DummyVecEnv | SubprocVecEnv)
        if self._filter:
            self._log = self._filter.listeners[self._reader] = BatchLog(self._filter)
        elif self._has_members:
            map_members(self._inner, partial(StepLog.open, self._reader))

    def add(self, infos: Any, rewards: Any, dones: Any) -> None:
        rewards = self._normalizer.get_original_reward() if self._normalizer else rewards
        self._tally.add(infos, rewards, dones, list(map(reconciled, self._read(), infos)))

    def close(self) -> None:
        if self._filter:
            del self._filter.listeners[self._reader]
        elif self._has_members:
            map_members(self._inner, partial(StepLog.close, self._reader))

    def _read(self) -> Sequence[list[Step]]:
        if self._filter:
            return self._log.read()
        if self._has_members:
            read = StepLog.read if isinstance(self._inner, DummyVecEnv) else StepLog.read_in_worker
            return map_members(self._inner, partial(read, self._reader))
        return [[]] * self._inner.num_envs  # another kind of VecEnv shows only its infos


class _Tap(VecEnvWrapper):
    """Counts the steps of an algorithm that does not show them to its callbacks."""

    def __init__(self, venv: VecEnv, tally: Tally, counter: _Counter) -> None:
        super().__init__(venv)
        self._tally, self._counter = tally, counter

    def reset(self) -> Any:
        self._tally.start_episodes()
        return self.venv.reset()

    def step_wait(self) -> Any:
        _, rewards, dones, infos = transition = self.venv.step_wait()
        self._counter.add(infos, rewards, dones)
        return transition


class SafetyCallback(BaseCallback):
    """Count violations, margins, corrections and statuses at every step, and log them.

    The figures go to the model's logger under `safety/`. They add up over calls of `learn`. It
    listens inside the environment's wrappers, so each step of an action repeat counts.
    """

    def __init__(self) -> None:
        super().__init__()
        self._tally = Tally()

    def summary(self) -> dict[str, Any]:
        """The figures so far, under the names that a run's `summary.json` gives them."""
        return self._tally.summary()

    def _on_training_start(self) -> None:
        if self.locals.get("reset_num_timesteps", True):
            self._tally.start_episodes()
        self._counter = _Counter(self.training_env, self._tally)
        if not isinstance(self.model, OnPolicyAlgorithm | OffPolicyAlgorithm):  # such as ARS
            self.model.env = _Tap(self.training_env, self._tally, self._counter)

    def _on_step(self) -> bool:
        if isinstance(self.model.env, _Tap):
            return True
        self._counter.add(self.locals["infos"], self.locals["rewards"], self.locals["dones"])
        if self.locals["dones"].any():  # off-policy agents write their logs at an episode's end
            self._record()
        return True

    def _on_rollout_end(self) -> None:
        self._record()

    def _on_training_end(self) -> None:
        if isinstance(self.model.env, _Tap):
            self.model.env = self.model.env.venv
        self._counter.close()
        self._record()
        self.logger.dump(self.model.num_timesteps)

    def _record(self) -> None:
        summary = self.summary()
        if summary["steps_unmeasured"] == summary["env_steps"]:
            del summary["violations"], summary["violating_episodes"]  # a 0 would mislead
        for status, steps in summary.pop("steps_by_status").items():
            self.logger.record(f"safety/status_{status.lower()}", steps)
        for name, value in summary.items():
            if isinstance(value, int | float):
                self.logger.record(f"safety/{name}", value)
