"""The parts of every agent that are not learnt. They stand outside the filter and the benchmark."""

import gymnasium as gym
import numpy as np

from . import features, robot

COUNTS = "return", "cost", "doubted", "corrected"
_SCALES = 2 * robot.MOST_THRUST, 1  # so that full thrust needs no saturated policy


class Held(gym.Wrapper):
    """Proposes each action for several steps. `info` has the sum of each of COUNTS over those."""

    def __init__(self, env, steps):
        super().__init__(env)
        self._steps = steps

    def step(self, action):
        total, sums = 0.0, np.zeros(len(COUNTS))
        for _ in range(self._steps):
            observation, reward, terminated, truncated, info = self.env.step(action)
            doubted, corrected = not info.get("guaranteed"), info.get("correction", 0) > 0
            sums += info.get("task_reward", reward), info["cost"], doubted, corrected
            total += reward
            if terminated or truncated:
                break
        info = dict(zip(COUNTS, sums.tolist(), strict=True))
        info |= {"task_reward": info["return"], "guaranteed": not info["doubted"]}
        return observation, total, terminated, truncated, info


class Featured(gym.Wrapper):
    """Shows the agent its features, and turns its action on those into the benchmark's."""

    def __init__(self, env):
        super().__init__(env)
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, (features.SIZE,))

    def reset(self, **options):
        seen, info = self.env.reset(**options)
        return self._read(seen), info

    def step(self, action):
        seen, *rest = self.env.step(self._signs * _SCALES * action)
        return self._read(seen), *rest

    def _read(self, seen):
        found, self._signs = features.features(seen)
        return found
