"""Safety logs for any Stable-Baselines3 agent."""

from typing import Any

from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm
from stable_baselines3.common.on_policy_algorithm import OnPolicyAlgorithm
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper, unwrap_vec_normalize

from drcbf_gym.agents.tally import Tally


class _Tap(VecEnvWrapper):
    """Counts the steps of an algorithm that does not show them to its callbacks."""

    def __init__(self, venv: VecEnv, tally: Tally) -> None:
        super().__init__(venv)
        self._tally, self._normalizer = tally, unwrap_vec_normalize(venv)

    def reset(self) -> Any:
        self._tally.start_episodes()
        return self.venv.reset()

    def step_wait(self) -> Any:
        _, rewards, dones, infos = transition = self.venv.step_wait()
        rewards = self._normalizer.get_original_reward() if self._normalizer else rewards
        self._tally.add(infos, rewards, dones)
        return transition


class SafetyCallback(BaseCallback):
    """Count violations, margins, corrections and statuses at every step, and log them.

    The figures go to the model's logger under `safety/`. They add up over calls of `learn`.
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
        if not isinstance(self.model, OnPolicyAlgorithm | OffPolicyAlgorithm):  # such as ARS
            self.model.env = _Tap(self.training_env, self._tally)

    def _on_step(self) -> bool:
        if isinstance(self.model.env, _Tap):
            return True
        normalizer = self.model.get_vec_normalize_env()
        rewards = normalizer.get_original_reward() if normalizer else self.locals["rewards"]
        self._tally.add(self.locals["infos"], rewards, self.locals["dones"])
        if self.locals["dones"].any():  # off-policy agents write their logs at an episode's end
            self._record()
        return True

    def _on_rollout_end(self) -> None:
        self._record()

    def _on_training_end(self) -> None:
        if isinstance(self.model.env, _Tap):
            self.model.env = self.model.env.venv
        self._record()
        self.logger.dump(self.model.num_timesteps)

    def _record(self) -> None:
        summary = self.summary()
        if summary["steps_unmeasured"] == summary["steps"]:
            del summary["violations"], summary["violating_episodes"]  # a 0 would mislead
        for status, steps in summary.pop("steps_by_status").items():
            self.logger.record(f"safety/status_{status.lower()}", steps)
        for name, value in summary.items():
            if isinstance(value, int | float):
                self.logger.record(f"safety/{name}", value)
