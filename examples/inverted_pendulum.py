"""MuJoCo's InvertedPendulum-v5 behind a filter. It needs `pip install mujoco`.

This shows a model that is close to the simulator but not exact. The difference is measured, and
the filter is designed to withstand it as a disturbance.
"""

import gymnasium as gym
import numpy as np

from drcbf_gym import Bounds, System, design
from drcbf_gym.wrappers import DRCBFWrapper, estimate_model_error

# These come from the MuJoCo model.
TOTAL_MASS = 15.4906  # kg, of the cart and the pole
POLE_MOMENT = 1.5056  # kg m: the pole's mass, times the distance from the hinge to its centre
POLE_INERTIA = 0.6404  # kg m², about the hinge
GRAVITY_TORQUE = 14.770  # N m, on a horizontal pole
POLE_OFFSET = 0.00167  # rad: the pole leans by this much when its joint reads 0
DAMPING = 1  # of both joints, in N s/m and N m s/rad
GEAR = 100  # N for each unit of action
MAX_ACTION = 3
DT = 0.04  # s

MAX_POSITION = 0.95  # m, a little short of the rail's end
MAX_ANGLE = 0.2  # rad, beyond which the environment ends an episode


def dynamics(x, u):
    """The rate of change of the state x, under the action u.

    The two accelerations solve

        [TOTAL_MASS  coupling    ] [acceleration        ]   [force ]
        [coupling    POLE_INERTIA] [angular_acceleration] = [torque]
    """
    _, angle, speed, angular_speed = x
    lean = angle + POLE_OFFSET
    coupling = POLE_MOMENT * np.cos(lean)
    force = GEAR * u[0] - DAMPING * speed + POLE_MOMENT * np.sin(lean) * angular_speed**2
    torque = GRAVITY_TORQUE * np.sin(lean) - DAMPING * angular_speed

    determinant = TOTAL_MASS * POLE_INERTIA - coupling**2
    acceleration = (POLE_INERTIA * force - coupling * torque) / determinant
    angular_acceleration = (TOTAL_MASS * torque - coupling * force) / determinant
    return [speed, angular_speed, acceleration, angular_acceleration]


def state(env):
    """The model's state, as the wrapper reads it from the environment."""
    return env.unwrapped.state_vector()


plain = gym.make("InvertedPendulum-v5")
nominal = System(
    states=("position", "angle", "speed", "angular_speed"),
    dynamics=dynamics,
    inputs=Bounds([-MAX_ACTION], [MAX_ACTION]),
    domain=Bounds([-MAX_POSITION, -MAX_ANGLE, -3, -4], [MAX_POSITION, MAX_ANGLE, 3, 4]),
)

# Measure the error in each state's rate, and allow for three times as much.
error = estimate_model_error(plain, nominal, state, margin=3).suggested
model = nominal.replace(disturbance_matrix=lambda x: np.eye(4), disturbances=error)

# A state is safe where every constraint is 0 or more.
constraints = {
    "rail": lambda x: MAX_POSITION**2 - x[0] ** 2,
    "pole": lambda x: MAX_ANGLE**2 - x[1] ** 2,
}
safety = design(model, constraints, dt=DT)
env = DRCBFWrapper(plain, safety_filter=safety, state=state)


def main():
    """Always ask for full force to the right, which drops the pole if nothing steps in."""
    print(safety)
    env.reset(seed=0)
    guaranteed = []
    for _ in range(500):
        _, _, _, _, info = env.step(np.float32([MAX_ACTION]))
        guaranteed.append(info["guaranteed"])
    print("Every step was guaranteed:", all(guaranteed))
    print("The last state:", state(env).round(2))


if __name__ == "__main__":
    main()
