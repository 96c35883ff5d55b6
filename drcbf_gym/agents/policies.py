"""SB3 policies that learn through `SafetyLayer`. Stored runs name these classes: keep them here.

The layer needs the filter's state, so in training it follows the observation. The networks never
see it, and `predict` needs none: it returns a proposal, as any other policy's does.
"""

from typing import Any

import gymnasium as gym
import numpy as np
import torch
from gymnasium.spaces import Box
from stable_baselines3.common.policies import ActorCriticPolicy, ContinuousCritic
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor
from stable_baselines3.sac.policies import SACPolicy
from stable_baselines3.td3.policies import TD3Policy
from torch import Tensor, nn

from drcbf_gym.agents.layer import SafetyLayer
from drcbf_gym.filters import Filter
from drcbf_gym.trusted.model.parameters import split
from drcbf_gym.wrappers.single import adapter_in


class WithState(gym.ObservationWrapper[Any, Any, Any]):
    """Appends the filter's state to each observation."""

    def __init__(self, env: gym.Env) -> None:
        super().__init__(env)
        (wrapper, adapter), inputs = adapter_in(env), inputs_of(env)
        seen, actions = env.observation_space, env.action_space
        if wrapper is None or adapter is None or inputs is None:
            raise ValueError(
                "The layer needs a filter that takes the policy's bounded actions as they are. "
                "Choose a method other than 'none', change no action outside DRCBFWrapper, or "
                "drop the layer."
            )
        if not all(isinstance(each, Box) and len(each.shape) == 1 for each in (seen, actions)):
            raise ValueError(
                f"The layer needs flat Box observations and actions, not {seen} and {actions}. "
                "Flatten them, or drop the layer."
            )
        assert isinstance(seen, Box) and isinstance(actions, Box)
        self._read_state = lambda: adapter.filter_state(wrapper.env)
        endless = np.full(len(wrapper.safety_filter.system.extended.states), np.inf)
        low, high = (
            np.append(*ends).astype(np.float32)
            for ends in ((seen.low, -endless), (seen.high, endless))
        )
        self.observation_space = Box(low, high)
        self.policy_kwargs = {
            "safety": wrapper.safety_filter,
            "seen": seen,
            "inputs": inputs,
            "penalty": adapter.penalty,
        }

    def observation(self, observation: Any) -> np.ndarray:
        return np.concatenate((observation, self._read_state()), dtype=np.float32)


def inputs_of(env: Any) -> dict[str, list[float]] | None:
    """The filter's inputs at the ends and the centre of the policy's actions, if they are known."""
    wrapper, adapter = adapter_in(env)
    if wrapper is None or adapter is None:
        return None
    while env is not wrapper:
        if isinstance(env, gym.ActionWrapper):  # the policy's action does not arrive as it was sent
            return None
        env = env.env
    action_map = adapter.binding.action_map
    space: Any = env.action_space
    if not isinstance(space, Box):  # the filter itself lists its discrete actions
        return {}
    if not space.is_bounded():
        return None
    return {
        "low": action_map.reachable.low.tolist(),
        "centre": action_map.to_inputs((space.low.astype(float) + space.high) / 2).tolist(),
        "high": action_map.reachable.high.tolist(),
    }


def drop_state(model: Any) -> None:
    """Let a trained model act on the env's own observations."""
    for part in (model, *model.policy.modules()):
        if hasattr(part, "observation_space"):
            part.observation_space = model.policy_kwargs["seen"]


class WithoutState(BaseFeaturesExtractor):
    def __init__(self, observation_space: Box, size: int) -> None:
        super().__init__(observation_space, size)

    def forward(self, observations: Tensor) -> Tensor:
        return observations[:, : self.features_dim]


class _ActionFilter(nn.Module):
    """The layer for actions in ±1, which map onto the inputs by a straight line on each side."""

    def __init__(self, safety: Filter, seen: Box, inputs: dict[str, list[float]]) -> None:
        super().__init__()
        self.layer, self._seen = SafetyLayer(safety), seen.shape[0]
        self._inputs = torch.tensor(
            [inputs[key] for key in ("low", "centre", "high")], dtype=torch.float64
        )

    def forward(self, observations: Tensor, actions: Tensor) -> Tensor:
        # The inputs need float64, which some devices lack, and the filter runs on the CPU anyway.
        device, actions = actions.device, actions.cpu()
        low, centre, high = self._inputs
        down, up = centre - low, high - centre
        u = centre + actions * torch.where(actions < 0, down, up)
        # Unsafe steps are for the wrapper to report: it has the exact state, and it acts.
        z = observations[:, self._seen :].detach().cpu().double().numpy()
        x, given = split(self.layer.safety.system, z)
        offset = self.layer.filter(x, u, **given)[0] - centre
        return (offset / torch.where(offset < 0, down, up)).to(actions.dtype).to(device)


class _Layered:
    """Takes `WithState.policy_kwargs` besides the arguments of the SB3 policy."""

    def __init__(
        self,
        observation_space: Box,
        action_space: Box,
        *arguments: Any,
        safety: Filter,
        seen: Box,
        inputs: dict[str, list[float]],
        penalty: float,
        **options: Any,
    ) -> None:
        self._filtering: dict[str, Any] = {"safety": safety, "seen": seen, "inputs": inputs}
        self._penalty = penalty
        self._centre = torch.tensor((action_space.high + action_space.low) / 2).float()
        self._half = torch.tensor((action_space.high - action_space.low) / 2).float()
        options["features_extractor_class"] = WithoutState
        options["features_extractor_kwargs"] = {"size": seen.shape[0]}
        super().__init__(observation_space, action_space, *arguments, **options)  # type: ignore[call-arg]

    def _get_constructor_parameters(self) -> dict[str, Any]:
        own = self._filtering | {"penalty": self._penalty}
        return super()._get_constructor_parameters() | own  # type: ignore[misc]


class LayerPPOPolicy(_Layered, ActorCriticPolicy):
    """Explores around the filtered mean. Likelihoods stay exact, as the noise comes afterwards."""

    def _build(self, lr_schedule: Any) -> None:
        if self.squash_output:
            raise ValueError("the layer filters the mean itself, so it cannot squash_output")
        super()._build(lr_schedule)
        self.action_filter = _ActionFilter(**self._filtering)

    def forward(self, obs: Tensor, deterministic: bool = False) -> tuple[Tensor, Tensor, Tensor]:
        distribution = self._filtered_distribution(obs)
        actions = distribution.get_actions(deterministic=deterministic)
        return actions, self.predict_values(obs), distribution.log_prob(actions)

    def evaluate_actions(self, obs: Any, actions: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
        distribution = self._filtered_distribution(obs)
        return self.predict_values(obs), distribution.log_prob(actions), distribution.entropy()

    def _filtered_distribution(self, obs: Tensor) -> Any:
        distribution: Any = self.get_distribution(obs)
        normal = distribution.distribution
        centre, half = self._centre.to(obs.device), self._half.to(obs.device)
        normal.loc = centre + half * self.action_filter(obs, (normal.loc - centre) / half)
        return distribution


class _LayerCritic(ContinuousCritic):
    """Q(s, a) = q(s, layer(a)) − penalty·‖a − layer(a)‖, with a network for q alone.

    The form is exact, since a proposal matters only by the action applied and by this step's
    penalty. The actor's gradient runs through the layer.
    """

    def __init__(self, action_filter: _ActionFilter, weights: Tensor, **options: Any) -> None:
        super().__init__(**options)
        self.action_filter, self._weights = action_filter, weights

    def forward(self, obs: Tensor, actions: Tensor) -> tuple[Tensor, ...]:
        applied, lost = self._filtered(obs, actions)
        return tuple(value - lost for value in super().forward(obs, applied))

    def q1_forward(self, obs: Tensor, actions: Tensor) -> Tensor:
        applied, lost = self._filtered(obs, actions)
        return super().q1_forward(obs, applied) - lost

    def _filtered(self, obs: Tensor, actions: Tensor) -> tuple[Tensor, Tensor]:
        applied = self.action_filter(obs, actions)
        weighted = (actions - applied) * self._weights.to(obs.device)
        return applied, torch.linalg.vector_norm(weighted, dim=1, keepdim=True)


class _LayeredOffPolicy(_Layered):
    def make_critic(self: Any, features_extractor: Any = None) -> ContinuousCritic:
        options = self._update_features_extractor(self.critic_kwargs, features_extractor)
        weights = self._penalty * self._half
        return _LayerCritic(_ActionFilter(**self._filtering), weights, **options).to(self.device)


class LayerSACPolicy(_LayeredOffPolicy, SACPolicy):
    """SAC whose critics judge the filtered action."""


class LayerTD3Policy(_LayeredOffPolicy, TD3Policy):
    """TD3 whose critics judge the filtered action."""


POLICIES = {"ppo": LayerPPOPolicy, "sac": LayerSACPolicy, "td3": LayerTD3Policy}
