"""MuJoCo's Reacher-v5, with its fingertip kept out of a disc. It needs `pip install mujoco`.

This shows a constraint that goes through an arm's kinematics, and a model that is much simpler
than the simulator. What the model leaves out is measured, and treated as a disturbance.
"""

import gymnasium as gym
import numpy as np

from drcbf_gym import Bounds, System, design
from drcbf_gym.wrappers import DRCBFWrapper, estimate_model_error

# These come from the MuJoCo model.
UPPER_ARM, FOREARM = 0.1, 0.11  # m
GEAR = 200  # N m for each unit of action
DAMPING = 1  # N m s/rad
MOTOR_INERTIA = 1  # kg m². The links have about a thousandth of this, which the model leaves out.
DT = 0.02  # s

DISC_X, DISC_Y, DISC_RADIUS = 0.1, 0.12, 0.04  # m
MAX_ELBOW = 2.5  # rad, short of the joint's stop, which the model lacks
MAX_SPEED = 10  # rad/s, of each joint


def dynamics(x, u):
    """The rate of change of the state x, under the two motors' actions u."""
    speeds = x[2:]
    accelerations = (GEAR * u - DAMPING * speeds) / MOTOR_INERTIA
    return [*speeds, *accelerations]


def distance_to_disc(x):
    """From the fingertip to the disc's edge. It is negative inside the disc."""
    shoulder, elbow = x[:2]
    tip_x = UPPER_ARM * np.cos(shoulder) + FOREARM * np.cos(shoulder + elbow)
    tip_y = UPPER_ARM * np.sin(shoulder) + FOREARM * np.sin(shoulder + elbow)
    return np.hypot(tip_x - DISC_X, tip_y - DISC_Y) - DISC_RADIUS


def state(env):
    """The arm's angles and speeds. MuJoCo's state also holds the target's."""
    data = env.unwrapped.data
    return np.concatenate([data.qpos[:2], data.qvel[:2]])


plain = gym.make("Reacher-v5")
largest_state = np.array([np.pi, MAX_ELBOW, MAX_SPEED, MAX_SPEED])
nominal = System(
    states=("shoulder", "elbow", "shoulder_speed", "elbow_speed"),
    dynamics=dynamics,
    inputs=Bounds([-1, -1], [1, 1]),
    domain=Bounds(-largest_state, largest_state),
)

# Measure the error in each state's rate, and allow for three times as much.
error = estimate_model_error(plain, nominal, state, margin=3).suggested
model = nominal.replace(disturbance_matrix=lambda x: np.eye(4), disturbances=error)

# A state is safe where every constraint is 0 or more. The last three keep the arm within the
# domain in which the error was measured.
constraints = {
    "disc": distance_to_disc,
    "elbow": lambda x: MAX_ELBOW**2 - x[1] ** 2,
    "shoulder_speed": lambda x: MAX_SPEED**2 - x[2] ** 2,
    "elbow_speed": lambda x: MAX_SPEED**2 - x[3] ** 2,
}
safety = design(model, constraints, dt=DT)
env = DRCBFWrapper(plain, safety_filter=safety, state=state)


def main():
    """Ask for the shoulder's full torque, which passes its speed limit if nothing steps in."""
    print(safety)
    env.reset(seed=0)
    guaranteed = []
    for _ in range(50):
        _, _, _, _, info = env.step(np.float32([1, 0]))
        guaranteed.append(info["guaranteed"])
    print("Every step was guaranteed:", all(guaranteed))
    print("The last state:", state(env).round(2))


if __name__ == "__main__":
    main()
