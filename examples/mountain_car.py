"""MountainCarContinuous-v0, kept off the left wall. The car can still swing up to the flag."""

import gymnasium as gym
import numpy as np

from drcbf_gym import Bounds, System, design
from drcbf_gym.wrappers import DRCBFWrapper


def step(x, u):
    speed = np.clip(x[1] + 0.0015 * u[0] - 0.0025 * np.cos(3 * x[0]), -0.07, 0.07)
    return [np.minimum(x[0] + speed, 0.6), speed]


def state(env):
    return env.unwrapped.state


model = System(
    states=("position", "speed"),
    step=step,
    disturbance_matrix=lambda x: np.eye(2),  # the environment works in float32
    disturbances=Bounds([-3e-7, -3e-8], [3e-7, 3e-8]),
    inputs=Bounds([-1], [1]),
    domain=Bounds([-1.2, -0.07], [0.6, 0.07]),
)
safety = design(model, {"wall": lambda x: x[0] + 1.19}, dt=1, starts=Bounds([-0.6, 0], [-0.4, 0]))
plain = gym.make("MountainCarContinuous-v0")
env = DRCBFWrapper(plain, safety_filter=safety, state=state)

if __name__ == "__main__":
    (observation, _), is_over = env.reset(seed=0), False
    while not is_over:  # push with the motion, which swings the car higher each time
        observation, _, at_flag, truncated, info = env.step(np.sign(observation[1:] + 1e-9))
        is_over = at_flag or truncated or not info["guaranteed"]
    print(safety, "\nAt the flag:", at_flag)
