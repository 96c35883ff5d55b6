"""A unicycle with acceleration inputs, in a loop of your own, among discs that each reset moves."""

import numpy as np
from scipy.integrate import solve_ivp

from drcbf_gym import Bounds, Shield, System, design


def dynamics(x, u):
    return [x[3] * np.cos(x[2]), x[3] * np.sin(x[2]), x[4], u[0], u[1]]


model = System(
    states=("x", "y", "heading", "speed", "turn_rate"),
    dynamics=dynamics,
    inputs=Bounds([-2, -6], [2, 6]),
    domain=Bounds([-4, -4, -np.pi, -2, -2], [4, 4, np.pi, 2, 2]),
    parameters={"discs": Bounds([-3] * 16, [3] * 16)},  # eight centres
)
discs = [lambda x, p, i=i: np.hypot(*x[:2] - p.discs.reshape(8, 2)[i]) - 0.6 for i in range(8)]
safety = design(model, [*discs, lambda x: 5 - np.linalg.norm(x[:2])], dt=0.05)

if __name__ == "__main__":
    shield, random = Shield(safety), np.random.default_rng(0)
    for _ in range(3):
        x, given = np.array([-4, 0, 0, 0, 0]), {"discs": random.uniform(-3, 3, 16)}
        shield.reset(x, parameters=given)
        for _ in range(100):  # full speed ahead
            u = shield(x, [2, 0], parameters=given).action
            path = solve_ivp(lambda _, x, u=u: dynamics(x, u), (0, 0.05), x, rtol=1e-11, atol=1e-12)
            x = path.y[:, -1]
            assert shield.check(x).guaranteed
        print("All guaranteed, and now at", x.round(2))
