"""A fixed-wing aircraft within a round fence, in a gusty wind.

It cannot stop, so each backup plan ends in a circle that it can fly for ever. `design` finds that
by itself. The control loop is your own, with a `Shield` and no Gymnasium environment.
"""

import numpy as np
from scipy.integrate import solve_ivp

from drcbf_gym import Bounds, Shield, System, design

LEAST_SPEED, TOP_SPEED = 15, 25  # m/s, through the air
MAX_ACCELERATION = 2  # m/s²
MAX_TURN_RATE = 0.5  # rad/s
MAX_WIND = 1  # m/s, along each axis
FENCE_RADIUS = 500  # m
DT = 0.2  # s


def dynamics(x, u):
    """The rate of change of the state x in still air. The input u accelerates and turns."""
    _, _, heading, speed = x
    acceleration, turn_rate = u
    return [speed * np.cos(heading), speed * np.sin(heading), turn_rate, acceleration]


model = System(
    states=("east", "north", "heading", "speed"),
    dynamics=dynamics,
    disturbance_matrix=lambda x: [[1, 0], [0, 1], [0, 0], [0, 0]],
    inputs=Bounds([-MAX_ACCELERATION, -MAX_TURN_RATE], [MAX_ACCELERATION, MAX_TURN_RATE]),
    disturbances=Bounds([-MAX_WIND, -MAX_WIND], [MAX_WIND, MAX_WIND]),
    domain=Bounds(
        [-FENCE_RADIUS, -FENCE_RADIUS, -np.pi, LEAST_SPEED],
        [FENCE_RADIUS, FENCE_RADIUS, np.pi, TOP_SPEED],
    ),
)

# A state is safe where every constraint is 0 or more.
constraints = {
    "fence": lambda x: FENCE_RADIUS - np.hypot(x[0], x[1]),
    "stall": lambda x: x[3] - LEAST_SPEED,
    "top speed": lambda x: TOP_SPEED - x[3],
}
safety = design(model, constraints, dt=DT)
starts = Bounds([-300, -300, -np.pi, 16], [300, 300, np.pi, 24])


def toward_the_fence(x):
    """A pilot who keeps turning away from the centre."""
    bearing = np.arctan2(x[1], x[0]) - x[2]
    return [0, np.clip(2 * np.sin(bearing), -MAX_TURN_RATE, MAX_TURN_RATE)]


def fly_one_step(x, u):
    """A simulation in place of the real aircraft, with a wind that always blows outward."""
    wind = MAX_WIND * np.array([np.sign(x[0]), np.sign(x[1]), 0, 0])
    path = solve_ivp(lambda time, x: dynamics(x, u) + wind, (0, DT), x, rtol=1e-11, atol=1e-12)
    return path.y[:, -1]


def main():
    print(safety)
    shield, x = Shield(safety), np.array([10.0, 0, 0, 20])
    shield.reset(x)
    guaranteed, distances = [], []
    for _ in range(400):
        x = fly_one_step(x, shield(x, toward_the_fence(x)).action)
        guaranteed.append(shield.check(x).guaranteed)
        distances.append(constraints["fence"](x))
    print("Every step was guaranteed:", all(guaranteed))
    print(f"The least distance from the fence: {min(distances):.1f} m")


if __name__ == "__main__":
    main()
