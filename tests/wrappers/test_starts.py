"""Starts outside the safe set are drawn again, and each reset says how many."""

import gymnasium as gym
import numpy as np
from gymnasium.vector import SyncVectorEnv
from stable_baselines3.common.vec_env import DummyVecEnv

from drcbf_gym.wrappers import DRCBFVecEnv, DRCBFVectorWrapper, DRCBFWrapper
from tests.wrappers.foreign import pendulum_filter

SAFETY = pendulum_filter()
REST = np.zeros((2, 1), np.float32)


def pendulum(steps=1):
    return gym.make("Pendulum-v1", max_episode_steps=steps)


def rejected(seed, episodes):
    """How many starts of the bare environment come before each safe one."""
    env, counts = pendulum(), [0]
    env.reset(seed=seed)
    while len(counts) <= episodes:
        if SAFETY.contains(env.unwrapped.state):
            counts.append(0)
        else:
            counts[-1] += 1
        env.reset()
    assert any(counts)
    return counts[:-1]


def test_a_reset_counts_the_starts_that_it_rejected():
    env = DRCBFWrapper(pendulum(), safety_filter=SAFETY, state=lambda env: env.unwrapped.state)
    counts = [env.reset(seed=seed)[1]["redrawn_starts"] for seed in (1, None, None)]
    assert counts == rejected(1, 3) and type(counts[0]) is int
    assert gym.make("DRCBF/SafeACC-v0").reset(seed=0)[1]["redrawn_starts"] == 0


def test_a_vector_env_counts_them_for_each_env_and_on_autoreset():
    plain = SyncVectorEnv([pendulum, lambda: pendulum(9)])
    envs = DRCBFVectorWrapper(plain, safety_filter=SAFETY, state=lambda e: e.get_attr("state"))
    first, second = rejected(1, 2), rejected(2, 1)
    assert envs.reset(seed=1)[1]["redrawn_starts"].tolist() == [first[0], second[0]]
    assert "redrawn_starts" not in envs.step(REST)[4]
    info = envs.step(REST)[4]
    assert info["redrawn_starts"].tolist() == [first[1], 0]
    assert info["_redrawn_starts"].tolist() == [True, False]


def test_an_sb3_env_counts_them_in_its_reset_infos():
    plain = DummyVecEnv([pendulum, lambda: pendulum(9)])
    envs = DRCBFVecEnv(plain, safety_filter=SAFETY, state=lambda e: e.get_attr("state"))
    first, second = rejected(1, 2), rejected(2, 1)
    envs.seed(1)
    envs.reset()
    assert [info["redrawn_starts"] for info in envs.reset_infos] == [first[0], second[0]]
    envs.step(REST)
    assert [info["redrawn_starts"] for info in envs.reset_infos] == [first[1], second[0]]
