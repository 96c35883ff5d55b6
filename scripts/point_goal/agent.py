"""The parts of every agent that are not learnt. They stand outside the filter and the benchmark."""

import gymnasium as gym
import numpy as np

COUNTS = "return", "cost", "doubted", "corrected"
_BEARINGS = np.exp(2j * np.pi * (np.arange(16) + 0.5) / 16)  # of the lidar's bins
_RANGE, _NEAR = 3.0, 1.2  # m: the lidar's, and how far ahead an obstacle matters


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


def with_features(env):
    """The goal's direction and distance, the robot's rates, and what is near in each bin.

    They come from the benchmark's observation alone. A small network is slow to find them there.
    """

    def features(seen):
        goal, hazards, vase = seen[12:].reshape(3, 16)
        toward = np.exp(1j * np.angle(goal @ _BEARINGS))
        distances = _RANGE * (1 - np.maximum(hazards, 1.035 * vase))  # the vase is the wider
        near = (np.maximum(_NEAR - distances, 0) / 0.9) ** 2
        own = [toward.real, toward.imag, _RANGE * (1 - goal.max()), *seen[3:5], seen[8] / 3]
        return np.float32([*own, *near])

    return gym.wrappers.TransformObservation(env, features, gym.spaces.Box(-np.inf, np.inf, (22,)))
