"""CartPole-v1, whose two actions and Euler update are known exactly. It never terminates."""

import gymnasium as gym
import numpy as np

from drcbf_gym import Bounds, System, design
from drcbf_gym.wrappers import DRCBFWrapper


def step(x, u):
    sine, cosine = np.sin(x[2]), np.cos(x[2])
    push = (u[0] + 0.05 * x[3] ** 2 * sine) / 1.1
    turn = (9.8 * sine - cosine * push) / (0.5 * (4 / 3 - 0.1 * cosine**2 / 1.1))
    return x + 0.02 * np.array([x[1], push - 0.05 * turn * cosine / 1.1, x[3], turn])


def state(env):
    return env.unwrapped.state


domain = Bounds([-2.4, -3, -0.209, -3], [2.4, 3, 0.209, 3])
model = System(4, step=step, inputs=Bounds([-10], [10]), domain=domain)
constraints = {"rail": lambda x: 2.4**2 - x[0] ** 2, "pole": lambda x: 0.209**2 - x[2] ** 2}
resets = Bounds([-0.05] * 4, [0.05] * 4)
safety = design(model, constraints, dt=0.02, starts=resets, actions=[-10, 10])
plain = gym.make("CartPole-v1")
env = DRCBFWrapper(plain, safety_filter=safety, state=state)

if __name__ == "__main__":
    env.reset(seed=0)
    steps = [env.step(1) for _ in range(500)]
    print(safety, "\nAll guaranteed:", all(info["guaranteed"] for *_, info in steps), state(env))
