"""Gymnasium's MountainCarContinuous-v0, kept off the left wall.

This shows that the filter leaves room for the task: the car still swings high enough to reach the
flag. The model is the environment's own update, in which the unit of time is one step.
"""

import gymnasium as gym
import numpy as np

from drcbf_gym import Bounds, System, design
from drcbf_gym.wrappers import DRCBFWrapper

POWER = 0.0015  # the speed that full throttle adds in a step
GRAVITY = 0.0025  # the speed that the steepest slope takes away in a step
MAX_SPEED = 0.07
LEFT_WALL, RIGHT_END = -1.2, 0.6
MIN_POSITION = -1.19  # just short of the wall


def step(x, u):
    """The state after one step from the state x, under the throttle u."""
    position, speed = x
    slope = np.cos(3 * position)
    next_speed = np.clip(speed + POWER * u[0] - GRAVITY * slope, -MAX_SPEED, MAX_SPEED)
    next_position = np.minimum(position + next_speed, RIGHT_END)
    return [next_position, next_speed]


def state(env):
    """The model's state, as the wrapper reads it from the environment."""
    return env.unwrapped.state


model = System(
    states=("position", "speed"),
    step=step,
    # The environment rounds its state to float32, which the model counts as a disturbance.
    disturbance_matrix=lambda x: np.eye(2),
    disturbances=Bounds([-3e-7, -3e-8], [3e-7, 3e-8]),
    inputs=Bounds([-1], [1]),
    domain=Bounds([LEFT_WALL, -MAX_SPEED], [RIGHT_END, MAX_SPEED]),
)

# A state is safe where the constraint is 0 or more.
constraints = {"wall": lambda x: x[0] - MIN_POSITION}

# The filter must accept every state that a reset can give: at rest, near the valley's floor.
starts = Bounds([-0.6, 0], [-0.4, 0])
safety = design(model, constraints, dt=1, starts=starts)
env = DRCBFWrapper(gym.make("MountainCarContinuous-v0"), safety_filter=safety, state=state)


def main():
    """Push in the direction of motion, which swings the car higher each time."""
    print(safety)
    (_, speed), _ = env.reset(seed=0)
    guaranteed = []
    at_flag = out_of_time = False
    while not (at_flag or out_of_time):
        throttle = 1 if speed >= 0 else -1
        (_, speed), _, at_flag, out_of_time, info = env.step(np.float32([throttle]))
        guaranteed.append(info["guaranteed"])
    print("Every step was guaranteed:", all(guaranteed))
    print("The car reached the flag:", at_flag)


if __name__ == "__main__":
    main()
