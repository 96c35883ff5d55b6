"""A foreign environment with no margin, most of whose starts are unsafe. Stored samples name it."""

import gymnasium as gym
import numpy as np

from drcbf_gym import KDRCBF, Bounds, SafetyFilter, System
from drcbf_gym.wrappers import DRCBFWrapper

GAINS = (2.0, 8.0)


def state_of(env):
    return env.unwrapped.state


def upright(steps=30):
    system = System(
        2,
        drift=lambda x: [x[1], 15 * np.sin(x[0])],
        input_matrix=lambda x: [[0], [3]],
        disturbance_matrix=lambda x: [[1, 0], [0, 1]],
        inputs=Bounds([-2], [2]),
        disturbances=Bounds([-0.3, -0.5], [0.3, 0.5]),
    )
    barriers = [KDRCBF(lambda x: 0.3 - x[0], GAINS), KDRCBF(lambda x: 0.3 + x[0], GAINS)]
    env = gym.make("Pendulum-v1", max_episode_steps=steps)
    return DRCBFWrapper(env, safety_filter=SafetyFilter(system, barriers, 0.05), state=state_of)


class Thrice(gym.Wrapper):
    """Repeats each action, and passes on only the last step's info."""

    def step(self, action):
        total = 0.0
        for _ in range(3):
            observation, reward, terminated, truncated, info = self.env.step(action)
            total += reward
            if terminated or truncated:
                break
        return observation, total, terminated, truncated, info
