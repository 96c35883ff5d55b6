"""A run's filter, and the map from the policy's actions to that filter's inputs."""

import json
import pickle
from typing import Any

import cloudpickle
import gymnasium as gym
import numpy as np

from drcbf_gym.envs.action_map import ActionMap
from drcbf_gym.safety import Bounds, SafetyFilter
from drcbf_gym.safety.differences import differences
from drcbf_gym.wrappers import DRCBFWrapper

MEMBERS = _FILTER, _INPUTS = "drcbf/filter.pkl", "drcbf/inputs.json"


def members_for(env: gym.Env) -> dict[str, bytes]:
    """What the model's archive keeps of the env's `DRCBFWrapper`."""
    wrapper, inputs = wrapper_and_inputs(env)
    safety = None if wrapper is None else wrapper.safety_filter
    return {_FILTER: cloudpickle.dumps(safety), _INPUTS: json.dumps(inputs).encode()}


def changes(members: dict[str, bytes], env: gym.Env) -> list[str]:
    """How the env's filter differs from the one that a run keeps, in phrases."""
    wrapper, inputs = wrapper_and_inputs(env)
    found = differences(load_filter(members), wrapper.safety_filter if wrapper else None)
    if not found and (kept := json.loads(members[_INPUTS])) != inputs:
        found.append(f"the actions stood for the inputs {kept}, and now stand for {inputs}")
    return found


def wrapper_and_inputs(env: Any) -> tuple[DRCBFWrapper | None, dict[str, list[float]] | None]:
    """The env's wrapper, and its inputs at the ends and centre of the policy's actions if known."""
    reaches_filter = True  # whether the policy's action arrives as it was sent
    while isinstance(env, gym.Wrapper) and not isinstance(env, DRCBFWrapper):
        reaches_filter &= not isinstance(env, gym.ActionWrapper)
        env = env.env
    if not isinstance(env, DRCBFWrapper):
        return None, None
    action_map = env._binding.action_map
    space: Any = env.action_space
    if not (reaches_filter and space.is_bounded()):
        return env, None
    return env, {
        "low": action_map.reachable.low.tolist(),
        "centre": action_map.to_inputs((space.low.astype(float) + space.high) / 2).tolist(),
        "high": action_map.reachable.high.tolist(),
    }


def load_filter(members: dict[str, bytes]) -> SafetyFilter | None:
    try:
        return pickle.loads(members[_FILTER])
    except Exception as error:  # unpickling can raise anything
        raise ValueError(
            f"Cannot load the run's filter: {type(error).__name__}: {error}. Use versions of "
            "drcbf-gym and CasADi no older than the run's, or make_env(), which builds it anew."
        ) from error


def load_action_map(members: dict[str, bytes], space: gym.Space) -> ActionMap:
    if (inputs := json.loads(members[_INPUTS])) is None:
        raise ValueError(
            "The run's environment changes actions outside DRCBFWrapper, so the input that an "
            "action stands for is unknown. Step the environment from make_env() instead."
        )
    return ActionMap(space, Bounds(inputs["low"], inputs["high"]), np.array(inputs["centre"]))
