"""A wheeled robot in a round arena, among discs that lie elsewhere in each episode.

This shows parameters: the discs' centres are given when the filter runs, so one design serves every
layout. The control loop is your own, with a `Shield` and no Gymnasium environment.
"""

import numpy as np
from scipy.integrate import solve_ivp

from drcbf_gym import Bounds, Shield, System, design

MAX_ACCELERATION = 2  # m/s²
MAX_TURN_ACCELERATION = 6  # rad/s²
DT = 0.05  # s

ARENA_RADIUS = 5  # m
DISC_COUNT = 8
DISC_RADIUS = 0.6  # m
MAX_DISC_OFFSET = 3  # m, from the arena's centre along each axis


def dynamics(x, u):
    """The rate of change of the state x. The input u accelerates the robot and its turning."""
    _, _, heading, speed, turn_rate = x
    acceleration, turn_acceleration = u
    x_speed = speed * np.cos(heading)
    y_speed = speed * np.sin(heading)
    return [x_speed, y_speed, turn_rate, acceleration, turn_acceleration]


def distance_to_wall(x):
    """From the robot to the arena's edge. It is negative outside the arena."""
    return ARENA_RADIUS - np.linalg.norm(x[:2])


def distance_to_disc(index):
    """The constraint for one disc. Its second argument, p, holds the parameters by name."""

    def distance(x, p):
        disc_x, disc_y = p.discs.reshape(DISC_COUNT, 2)[index]
        return np.hypot(x[0] - disc_x, x[1] - disc_y) - DISC_RADIUS

    return distance


largest_input = np.array([MAX_ACCELERATION, MAX_TURN_ACCELERATION])
largest_state = np.array([4, 4, np.pi, 2, 2])
largest_centres = np.full(2 * DISC_COUNT, MAX_DISC_OFFSET)  # x and y of each disc in turn
model = System(
    states=("x", "y", "heading", "speed", "turn_rate"),
    dynamics=dynamics,
    inputs=Bounds(-largest_input, largest_input),
    domain=Bounds(-largest_state, largest_state),
    parameters={"discs": Bounds(-largest_centres, largest_centres)},
)

# A state is safe where every constraint is 0 or more.
constraints = {f"disc {index}": distance_to_disc(index) for index in range(DISC_COUNT)}
constraints["wall"] = distance_to_wall
safety = design(model, constraints, dt=DT)


def drive_one_step(x, u):
    """A simulation, in place of the real robot."""
    path = solve_ivp(lambda time, x: dynamics(x, u), (0, DT), x, rtol=1e-11, atol=1e-12)
    return path.y[:, -1]


def main():
    """In three layouts, ask for full acceleration straight across the arena."""
    print(safety)
    random = np.random.default_rng(0)
    shield = Shield(safety)
    for _ in range(3):
        layout = {"discs": random.uniform(-largest_centres, largest_centres)}
        x = np.array([-4.0, 0, 0, 0, 0])
        shield.reset(x, parameters=layout)
        guaranteed = []
        for _ in range(100):
            u = shield(x, [MAX_ACCELERATION, 0], parameters=layout).action
            x = drive_one_step(x, u)
            guaranteed.append(shield.check(x).guaranteed)
        print("Every step was guaranteed:", all(guaranteed))
        print("The last state:", x.round(2))


if __name__ == "__main__":
    main()
