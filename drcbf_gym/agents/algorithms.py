"""From settings to a Stable-Baselines3 model."""

import copy
import difflib
import inspect
import math
import warnings
from typing import Any

import numpy as np
from gymnasium import spaces
from stable_baselines3 import PPO, SAC, TD3, HerReplayBuffer
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.buffers import ReplayBuffer
from stable_baselines3.common.noise import NormalActionNoise
from stable_baselines3.common.vec_env import VecEnv
from torch import nn

from drcbf_gym.agents.policies import POLICIES
from drcbf_gym.agents.replay import AppliedActionBuffer
from drcbf_gym.agents.settings import Settings, refuse_text_for_flags

ALGORITHMS: dict[str, type[BaseAlgorithm]] = {"ppo": PPO, "sac": SAC, "td3": TD3}

_OURS = {
    "env": "give the environment's id instead",
    "seed": "use the seed option instead",
    "tensorboard_log": "the logs go into the run folder",
    "_init_setup_model": "leave it out",
}
# SB3 takes values outside these ranges without a word, and then learns nothing or never returns.
_RANGES = {
    "gamma": (0, 1),
    "gae_lambda": (0, 1),
    "tau": (0, 1),
    "learning_rate": (0, math.inf),
    "action_noise": (0, math.inf),
    **dict.fromkeys(
        ("n_steps", "n_epochs", "batch_size", "buffer_size", "train_freq", "policy_delay"),
        (1, math.inf),
    ),
}


def checked_arguments(settings: Settings) -> dict[str, Any]:
    """The settings' SB3 arguments, each known to the algorithm and of a plausible type."""
    known = inspect.signature(ALGORITHMS[settings.algo]).parameters
    checked = {}
    for name, value in settings.algo_args.items():
        if name in _OURS:
            raise ValueError(f"The SB3 setting {name} cannot be changed: {_OURS[name]}.")
        if name not in known:
            options = [option for option in known if option not in _OURS]
            close = difflib.get_close_matches(name, options, n=1)
            hint = f"Did you mean {close[0]}?" if close else f"It has {', '.join(options)}."
            raise ValueError(f"{settings.algo.upper()} has no setting {name!r}. {hint}")
        checked[name] = _checked_value(name, value, known[name].annotation)
    return checked


def _checked_value(name: str, value: Any, annotation: Any) -> Any:
    number = isinstance(value, int | float | np.number)
    if annotation is int and number and value % 1 == 0:
        value = int(value)  # people write a buffer size as 1e6
    elif annotation is int or (annotation is float and not number):
        kind = "a whole number" if annotation is int else "a number"
        raise ValueError(f"The SB3 setting {name} must be {kind}, not {value!r}.")
    elif annotation is bool and not isinstance(value, bool):
        raise ValueError(f"The SB3 setting {name} must be True or False, not {value!r}.")
    if name in _RANGES and (number or isinstance(value, str)):
        low, high = _RANGES[name]
        if not (number and low <= value <= high and math.isfinite(value)):
            span = f"from {low} to {high}" if math.isfinite(high) else f"of {low} or more"
            raise ValueError(f"The SB3 setting {name} must be a number {span}, not {value!r}.")
    return value


def new_model(settings: Settings, envs: VecEnv, layer_kwargs: dict[str, Any]) -> BaseAlgorithm:
    keyed = isinstance(envs.observation_space, spaces.Dict)
    arguments: dict[str, Any] = {
        "policy": "MultiInputPolicy" if keyed else "MlpPolicy",
        "device": "cpu",  # faster than a GPU for networks this small
        **copy.deepcopy(checked_arguments(settings)),  # SB3 writes into policy_kwargs
    }
    if isinstance(deviation := arguments.get("action_noise"), int | float):
        zeros = np.zeros(envs.action_space.shape or ())
        arguments["action_noise"] = NormalActionNoise(zeros, zeros + deviation)
    options = arguments.get("policy_kwargs") or {}
    if isinstance(name := options.get("activation_fn"), str):  # a preset need not import torch
        if name not in nn.modules.__all__:
            raise ValueError(f"torch.nn has no activation_fn {name!r}. Give one such as ReLU.")
        options["activation_fn"] = getattr(nn, name)
    if settings.replay == "applied":
        arguments["replay_buffer_class"] = AppliedActionBuffer
    if issubclass(arguments.get("replay_buffer_class") or object, HerReplayBuffer):
        given = arguments.get("replay_buffer_kwargs") or {}  # relabelling reads each correction
        arguments["replay_buffer_kwargs"] = {"copy_info_dict": True, **given}
    if settings.layer:
        arguments["policy"] = POLICIES[settings.algo]
        arguments["policy_kwargs"] = (arguments.get("policy_kwargs") or {}) | layer_kwargs
    policy = ALGORITHMS[settings.algo].policy_aliases["MlpPolicy"]
    refuse_text_for_flags(policy, options, "The SB3 setting")
    if isinstance(buffer := arguments.get("replay_buffer_class") or ReplayBuffer, type):
        buffer_options = arguments.get("replay_buffer_kwargs") or {}
        refuse_text_for_flags(buffer, buffer_options, "The SB3 setting")
    try:
        with warnings.catch_warnings():
            # Expected whenever the number of envs does not divide the preset's rollout.
            warnings.filterwarnings("ignore", "You have specified a mini-batch size")
            return ALGORITHMS[settings.algo](env=envs, seed=settings.seed, **arguments)
    except Exception as error:  # SB3 checks its arguments by assertion, or not at all
        raise refusal(settings, error) from error


def refusal(settings: Settings, error: Exception) -> ValueError:
    arguments = ", ".join(f"{name}={value!r}" for name, value in settings.algo_args.items())
    return ValueError(
        f"{settings.algo.upper()} cannot train on {settings.env_id} with {arguments}: "
        f"{type(error).__name__}: {error}. Check these settings and the environment's arguments."
    )
