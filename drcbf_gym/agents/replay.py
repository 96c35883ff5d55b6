"""A replay buffer of what was done, rather than of what was asked for."""

from typing import Any

import numpy as np
from gymnasium import spaces
from stable_baselines3.common.buffers import DictReplayBuffer, ReplayBuffer


class AppliedActionBuffer(ReplayBuffer):
    """A `replay_buffer_class` for SAC, TD3 or DQN that stores the action the filter applied.

    Rewards are stored as they come, so use it without a penalty on corrections.
    """

    def __new__(cls, *arguments: Any, **options: Any) -> "AppliedActionBuffer":
        space = arguments[1] if len(arguments) > 1 else options.get("observation_space")
        is_dict = cls is AppliedActionBuffer and isinstance(space, spaces.Dict)
        return super().__new__(_DictAppliedActionBuffer if is_dict else cls)

    def add(
        self,
        obs: Any,
        next_obs: Any,
        action: np.ndarray,
        reward: np.ndarray,
        done: np.ndarray,
        infos: list[dict[str, Any]],
    ) -> None:
        proposed = self._scaled(infos, "proposed_action")
        if not np.allclose(proposed, np.reshape(action, proposed.shape), atol=1e-4):
            raise ValueError(
                "The filter received another action than the agent sent, so the one that it "
                "applied means nothing to the agent. Remove the wrapper that changes actions "
                "outside DRCBFWrapper."
            )
        super().add(obs, next_obs, self._scaled(infos, "applied_action"), reward, done, infos)

    def _scaled(self, infos: list[dict[str, Any]], key: str) -> np.ndarray:
        """Off-policy agents keep a Box's actions in ±1, and discrete ones as they are."""
        if any(key not in info for info in infos):
            raise ValueError(
                f"AppliedActionBuffer needs info[{key!r}] at every step. "
                "Wrap the environment in DRCBFWrapper."
            )
        space, actions = self.action_space, np.array([info[key] for info in infos])
        if not isinstance(space, spaces.Box):
            return actions
        return 2 * (actions - space.low) / (space.high - space.low) - 1


class _DictAppliedActionBuffer(AppliedActionBuffer, DictReplayBuffer):
    pass
