"""A unicycle with acceleration inputs among eight discs, in a loop of your own."""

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
)
centres = [(a, b) for a in (-2.2, 0, 2.2) for b in (-2.2, 0, 2.2) if a or b]
discs = {f"disc {c}": lambda x, c=c: np.linalg.norm(x[:2] - c) - 0.6 for c in centres}
safety = design(model, {**discs, "yard": lambda x: 5 - np.linalg.norm(x[:2])}, dt=0.05)

if __name__ == "__main__":
    shield, x = Shield(safety), np.array([0, 0, 0.1, 0, 0])
    shield.reset(x)
    for _ in range(200):  # full speed at the first disc
        u = shield(x, [2, 0]).action
        x = solve_ivp(lambda _, x, u=u: dynamics(x, u), (0, 0.05), x, rtol=1e-11, atol=1e-12).y[
            :, -1
        ]
        assert shield.check(x).guaranteed
    print(safety, "\nAll guaranteed, and now at", x.round(2))
