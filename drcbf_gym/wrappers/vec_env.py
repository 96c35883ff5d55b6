"""The wrapper for Stable-Baselines3's vector environments. Importing it loads torch."""

from typing import Any

import numpy as np
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper

from drcbf_gym.safety import Filter
from drcbf_gym.wrappers.adapter import StateReader
from drcbf_gym.wrappers.batch_adapter import BatchAdapter, Decision, Members


class DRCBFVecEnv(VecEnvWrapper):
    """`DRCBFWrapper` for an SB3 `VecEnv`, with one call to the filter for all of its envs.

    It takes the same arguments. Here `state` and `parameters` are functions of the `VecEnv`, as for
    `DRCBFVectorWrapper`. SB3 resets an env within its last step, so the monitor does not see how
    that one ends.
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
        super().__init__(venv)
        members, space = Members(venv), venv.action_space
        binding = members.bind(space, method, safety_filter, state is not None, env_dt)
        self._adapter = BatchAdapter(binding, state, penalty, on_alarm, members, parameters)
        self._everyone = np.ones(self.num_envs, dtype=bool)
        self._decision: Decision | None = None

    @property
    def safety_filter(self) -> Filter:
        """The filter in use."""
        return self._adapter.binding.safety

    def reset(self) -> Any:
        """Reset, and draw again each start that is outside the safe set."""
        options = list(self.venv._options)
        return self._start(self._everyone, self.venv.reset(), options)

    def step_async(self, actions: np.ndarray) -> None:
        self._decision = self._adapter.decide(actions, self._everyone)
        self.venv.step_async(self._decision.applied.copy())

    def step_wait(self) -> Any:
        adapter, decision = self._adapter, self._decision
        assert decision is not None, "step_async comes first"
        observations, rewards, dones, infos = self.venv.step_wait()
        added, error = adapter.review(
            decision, rewards, [info.get("cost", 0.0) for info in infos], ~dones
        )
        columns = [each.tolist() if each.ndim == 1 else each for each in added.values()]
        for info, *values in zip(infos, *columns, strict=True):
            info.update(zip(added, values, strict=True))
        if dones.any():
            observations = self._start(dones, observations, [{}] * self.num_envs)
        rewards = (rewards - adapter.penalty * decision.corrections).astype(rewards.dtype)
        transition = observations, rewards, dones, infos
        if error:
            error.transition = transition
            raise error
        return transition

    def _start(self, mask: np.ndarray, observations: Any, options: list[dict[str, Any]]) -> Any:
        infos = list(self.venv.reset_infos)

        def draw_again(again: np.ndarray) -> None:
            for k in np.flatnonzero(again).tolist():
                ((fresh, infos[k]),) = self.venv.env_method(
                    "reset", options=options[k] or None, indices=k
                )
                if isinstance(observations, np.ndarray):
                    observations[k] = fresh
                else:
                    for key in fresh if isinstance(fresh, dict) else range(len(fresh)):
                        observations[key][k] = fresh[key]

        redrawn = self._adapter.restart(mask, draw_again)
        for k in np.flatnonzero(mask).tolist():
            self.reset_infos[k] = {**infos[k], "redrawn_starts": int(redrawn[k])}
        return observations
