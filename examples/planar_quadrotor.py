"""A planar quadrotor in gusts, kept inside a box and within a limit of tilt.

This shows a filter in a control loop of your own, with no Gymnasium environment. A `Shield` gives
the safe input before each step, and checks afterwards that the plant behaved as its model allows.
"""

import numpy as np
from scipy.integrate import solve_ivp

from drcbf_gym import Bounds, Shield, System, design

GRAVITY = 9.81  # m/s²
MASS = 0.5  # kg
INERTIA = 0.005  # kg m²
ARM = 0.15  # m, from the centre to each rotor
MAX_THRUST = 5  # N, of each rotor
MAX_GUST = 0.5  # m/s², along each axis
DT = 0.02  # s

MAX_OFFSET = 2  # m, from the box's centre along each axis
MAX_TILT = 0.6  # rad


def dynamics(x, u):
    """The rate of change of the state x in still air, under the two rotors' thrusts u."""
    _, _, tilt, x_speed, z_speed, tilt_rate = x
    lift = (u[0] + u[1]) / MASS
    x_acceleration = -lift * np.sin(tilt)
    z_acceleration = lift * np.cos(tilt) - GRAVITY
    tilt_acceleration = ARM * (u[0] - u[1]) / INERTIA
    return [x_speed, z_speed, tilt_rate, x_acceleration, z_acceleration, tilt_acceleration]


def gust_matrix(x):
    """A gust's two entries add to the rates of x_speed and z_speed."""
    return np.array([[0, 0], [0, 0], [0, 0], [1, 0], [0, 1], [0, 0]])


largest_state = np.array([MAX_OFFSET, MAX_OFFSET, MAX_TILT, 4, 4, 5])
model = System(
    states=("x", "z", "tilt", "x_speed", "z_speed", "tilt_rate"),
    dynamics=dynamics,
    disturbance_matrix=gust_matrix,
    inputs=Bounds([0, 0], [MAX_THRUST, MAX_THRUST]),
    disturbances=Bounds([-MAX_GUST, -MAX_GUST], [MAX_GUST, MAX_GUST]),
    domain=Bounds(-largest_state, largest_state),
)

# A state is safe where every constraint is 0 or more.
constraints = {
    "x": lambda x: MAX_OFFSET**2 - x[0] ** 2,
    "z": lambda x: MAX_OFFSET**2 - x[1] ** 2,
    "tilt": lambda x: MAX_TILT**2 - x[2] ** 2,
}
safety = design(model, constraints, dt=DT)


def fly_one_step(x, thrusts, gust):
    """A simulation, in place of the real plant."""

    def rate(time, x):
        return dynamics(x, thrusts) + gust_matrix(x) @ gust

    return solve_ivp(rate, (0, DT), x, rtol=1e-10).y[:, -1]


def main():
    """Ask for full thrust from one rotor only, which flips the craft if nothing steps in."""
    print(safety)
    random = np.random.default_rng(0)
    shield = Shield(safety)
    x = np.zeros(6)
    shield.reset(x)
    guaranteed = []
    for _ in range(300):
        thrusts = shield(x, [0, MAX_THRUST]).action
        gust = random.choice([-MAX_GUST, MAX_GUST], size=2)
        x = fly_one_step(x, thrusts, gust)
        guaranteed.append(shield.check(x).guaranteed)
    print("Every step was guaranteed:", all(guaranteed))
    print("The last state:", x.round(2))


if __name__ == "__main__":
    main()
