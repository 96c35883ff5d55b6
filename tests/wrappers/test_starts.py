"""Starts outside the safe set are drawn again, and each reset says how many."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import SyncVectorEnv
from stable_baselines3.common.vec_env import DummyVecEnv

from drcbf_gym import KDRCBF, Bounds, SafetyFilter, System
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


class Walkers(gym.vector.VectorEnv):
    """Natively batched and, like Gymnasium's CartPole, it ignores `reset_mask`."""

    num_envs, dt = 16, 0.1
    single_action_space = single_observation_space = gym.spaces.Box(-1, 1)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = self.np_random.uniform(0, 1, (self.num_envs, 1))
        return self.state.copy(), {}


def behind_a_wall(wall):
    line = System(1, lambda x: [0], lambda x: [1], inputs=Bounds([-1], [1]))
    safety = SafetyFilter(line, KDRCBF(lambda x: x[0] - wall, 5), 0.1)
    return DRCBFVectorWrapper(Walkers(), safety_filter=safety, state=lambda envs: envs.state)


def test_a_batch_that_ignores_the_mask_is_refused_once_a_partial_reset_is_needed():
    with pytest.raises(ValueError, match=r'ignores the option reset_mask.*mode="sync"'):
        behind_a_wall(0.3).reset(seed=0)
    envs = behind_a_wall(-1.0)
    assert not envs.reset(seed=0)[1]["redrawn_starts"].any()
    with pytest.raises(ValueError, match="ignores the option reset_mask"):
        envs.reset(options={"reset_mask": np.arange(16) < 3})
    with pytest.raises(gym.error.ResetNeeded):
        envs.step(np.zeros((16, 1)))
