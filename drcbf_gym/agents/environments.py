"""The environments that a run trains on."""

import signal
from contextlib import closing
from copy import deepcopy
from functools import partial
from typing import Any

import gymnasium as gym
from gymnasium.envs.registration import EnvSpec
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecEnv

from drcbf_gym.agents.kept_filter import use_stored_filter
from drcbf_gym.agents.policies import WithState
from drcbf_gym.agents.settings import Settings
from drcbf_gym.envs.task import task_of
from drcbf_gym.wrappers import make_env
from drcbf_gym.wrappers.factory import making


def build_env(env_id: str, method: str, penalty: float, env_args: dict[str, Any]) -> gym.Env:
    """`make_env`, with a wrong id or argument as a ValueError."""
    with making(env_id):
        try:
            return make_env(env_id, method=method, penalty=penalty, **env_args)
        except ValueError as error:
            if method == "none" or _has_task(env_id, env_args):
                raise
            raise ValueError(
                f"Cannot wrap {env_id}: {error} Method 'none' takes the environment as it is "
                "registered, with your own DRCBFWrapper or without."
            ) from error


def _has_task(env_id: str, env_args: dict[str, Any]) -> bool:
    with closing(make_env(env_id, "none", **env_args)) as env:
        return task_of(env) is not None


class _InProcess(DummyVecEnv):
    """Copies each info one level deep. SB3's deep copy takes as long as a quick env's step."""

    def step_wait(self) -> Any:
        infos = []
        for i, (env, action) in enumerate(zip(self.envs, self.actions, strict=True)):
            observation, self.buf_rews[i], terminated, truncated, info = env.step(action)
            self.buf_dones[i] = terminated or truncated
            infos.append({**info, "TimeLimit.truncated": truncated and not terminated})
            if terminated or truncated:
                infos[i]["terminal_observation"] = deepcopy(observation)
                observation, self.reset_infos[i] = env.reset()
            self._save_obs(i, observation)
        return self._obs_from_buf(), self.buf_rews.copy(), self.buf_dones.copy(), infos


def build_vec_env(settings: Settings, stored: bytes | None = None) -> VecEnv:
    """`stored` is a filter file to use in place of each environment's own filter."""
    if not settings.subprocesses:
        return _InProcess([partial(_monitored, settings, stored)] * settings.n_envs)
    worker = partial(_in_worker, settings, stored, gym.registry.get(settings.env_id))
    return SubprocVecEnv([worker] * settings.n_envs)


def _monitored(settings: Settings, stored: bytes | None) -> gym.Env:
    env = build_env(settings.env_id, settings.method, settings.penalty, settings.env_args)
    use_stored_filter(env, stored)
    return Monitor(WithState(env) if settings.layer else env)


def _in_worker(settings: Settings, stored: bytes | None, spec: EnvSpec | None) -> gym.Env:
    # Ctrl-C reaches the whole process group, and the trainer needs its workers until it has saved.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if spec:  # a worker knows only the ids that its imports register
        gym.registry.setdefault(spec.id, spec)
    return _monitored(settings, stored)
