"""A planar quadrotor in gusts, kept in a box and within a tilt limit, in a loop of your own."""

import numpy as np
from scipy.integrate import solve_ivp

from drcbf_gym import Bounds, Shield, System, design


def dynamics(x, u, wind=(0, 0)):  # 0.5 kg, with rotors 0.15 m from its centre
    lift = (u[0] + u[1]) / 0.5
    along, up = wind[0] - lift * np.sin(x[2]), wind[1] + lift * np.cos(x[2]) - 9.81
    return [x[3], x[4], x[5], along, up, 0.15 * (u[0] - u[1]) / 0.005]


model = System(
    states=("x", "z", "tilt", "x_speed", "z_speed", "tilt_rate"),
    dynamics=dynamics,
    disturbance_matrix=lambda x: np.eye(6)[:, 3:5],
    inputs=Bounds([0, 0], [5, 5]),
    disturbances=Bounds([-0.5, -0.5], [0.5, 0.5]),
    domain=Bounds([-2, -2, -0.6, -4, -4, -5], [2, 2, 0.6, 4, 4, 5]),
)
limits = {model.states[i]: lambda x, i=i: (2, 2, 0.6)[i] ** 2 - x[i] ** 2 for i in range(3)}
safety = design(model, limits, dt=0.02)

if __name__ == "__main__":
    shield, x, random = Shield(safety), np.zeros(6), np.random.default_rng(0)
    shield.reset(x)
    for _ in range(300):  # one rotor at full thrust
        given = shield(x, [0, 5]).action, random.choice([-0.5, 0.5], 2)
        x = solve_ivp(lambda _, x, g=given: dynamics(x, *g), (0, 0.02), x, rtol=1e-10).y[:, -1]
        assert shield.check(x).guaranteed
    print(safety, "\nAll guaranteed, and now at", x.round(2))
