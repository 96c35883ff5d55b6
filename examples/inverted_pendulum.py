"""MuJoCo's InvertedPendulum-v5, with its full motor. It needs `pip install mujoco`."""

import gymnasium as gym
import numpy as np

from drcbf_gym import Bounds, System, design
from drcbf_gym.wrappers import DRCBFWrapper, estimate_model_error


def dynamics(x, u):  # the masses, inertia and damping of the MuJoCo model
    sine, coupling = np.sin(x[1] + 0.00167), 1.5056 * np.cos(x[1] + 0.00167)
    force, torque = 100 * u[0] - x[2] + 1.5056 * sine * x[3] ** 2, 14.770 * sine - x[3]
    both = np.array([0.6404 * force - coupling * torque, 15.4906 * torque - coupling * force])
    return [x[2], x[3], *both / (15.4906 * 0.6404 - coupling**2)]


def state(env):
    return env.unwrapped.state_vector()


plain, domain = gym.make("InvertedPendulum-v5"), Bounds([-0.95, -0.2, -3, -4], [0.95, 0.2, 3, 4])
model = System(4, dynamics=dynamics, inputs=Bounds([-3], [3]), domain=domain)
error = estimate_model_error(plain, model, state, margin=3).suggested
model = model.replace(disturbance_matrix=lambda x: np.eye(4), disturbances=error)
constraints = {"rail": lambda x: 0.95**2 - x[0] ** 2, "pole": lambda x: 0.2**2 - x[1] ** 2}
safety = design(model, constraints, dt=0.04)
env = DRCBFWrapper(plain, safety_filter=safety, state=state)

if __name__ == "__main__":
    env.reset(seed=0)
    steps = [env.step(np.float32([3])) for _ in range(500)]
    print(safety, "\nAll guaranteed:", all(info["guaranteed"] for *_, info in steps), state(env))
