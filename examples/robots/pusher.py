"""MuJoCo's Pusher-v5: a torque-driven arm of seven joints, kept above its table.

Pushing the cylinder is a contact, which the model leaves out. A step on which the contact's force
is more than the disturbance allows brings an alarm, and the filter starts afresh from there.
"""

import gymnasium as gym
import numpy as np

from drcbf_gym import design
from drcbf_gym.robots import Robot
from drcbf_gym.wrappers import DRCBFWrapper

TABLE = -0.325  # m
MAX_SPEED = 2.0  # rad/s, of each joint

plain = gym.make("Pusher-v5")
robot = Robot.from_env(plain)
constraints = robot.joint_limits() | robot.speed_limits(MAX_SPEED) | robot.above(TABLE)
safety = design(robot.system, constraints, dt=robot.dt)
env = DRCBFWrapper(plain, safety_filter=safety, state=robot.state)


def main():
    """Ask for full torque at every joint, which slams the arm down if nothing steps in."""
    print(safety)
    env.reset(seed=0)
    guaranteed = [env.step(np.full(7, 2, np.float32))[4]["guaranteed"] for _ in range(100)]
    print("Every step was guaranteed:", all(guaranteed))
    print("The last state:", robot.state(env).round(2))


if __name__ == "__main__":
    main()
