"""MuJoCo's Reacher-v5, with its fingertip kept out of a disc. It needs `pip install mujoco`."""

import gymnasium as gym
import numpy as np

from drcbf_gym import Bounds, System, design
from drcbf_gym.wrappers import DRCBFWrapper, estimate_model_error


def disc(x):  # of radius 4 cm, around (0.1, 0.12)
    lengths, angles = np.array([0.1, 0.11]), np.array([x[0], x[0] + x[1]])
    return np.hypot(lengths @ np.cos(angles) - 0.1, lengths @ np.sin(angles) - 0.12) - 0.04


def state(env):
    return env.unwrapped.state_vector()[[0, 1, 4, 5]]


model = System(  # the motors' inertia is a thousand times the links', which count as error
    states=("shoulder", "elbow", "shoulder_speed", "elbow_speed"),
    dynamics=lambda x, u: [x[2], x[3], *(200 * u - x[2:])],
    inputs=Bounds([-1, -1], [1, 1]),
    domain=Bounds([-np.pi, -2.5, -10, -10], [np.pi, 2.5, 10, 10]),
)
plain = gym.make("Reacher-v5")
error = estimate_model_error(plain, model, state, margin=3).suggested
model = model.replace(disturbance_matrix=lambda x: np.eye(4), disturbances=error)
limits = {model.states[i]: lambda x, i=i: (2.5, 10, 10)[i - 1] ** 2 - x[i] ** 2 for i in (1, 2, 3)}
safety = design(model, {"disc": disc, **limits}, dt=0.02)
env = DRCBFWrapper(plain, safety_filter=safety, state=state)

if __name__ == "__main__":
    env.reset(seed=0)
    steps = [env.step(np.float32([1, 0])) for _ in range(50)]
    print(safety, "\nAll guaranteed:", all(info["guaranteed"] for *_, info in steps), state(env))
