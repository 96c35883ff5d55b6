"""MuJoCo's InvertedPendulum-v5, which never drops its pole. No equation is written by hand."""

import gymnasium as gym
import numpy as np

from drcbf_gym import design
from drcbf_gym.robots import Robot
from drcbf_gym.wrappers import DRCBFWrapper

MAX_POSITION = 0.95  # m, a little short of the rail's end
MAX_ANGLE = 0.2  # rad, beyond which the environment ends an episode

plain = gym.make("InvertedPendulum-v5")
robot = Robot.from_env(plain)
constraints = robot.joint_limits() | {
    "rail": lambda x: MAX_POSITION**2 - x[0] ** 2,
    "pole": lambda x: MAX_ANGLE**2 - x[1] ** 2,
}
safety = design(robot.system, constraints, dt=robot.dt)
env = DRCBFWrapper(plain, safety_filter=safety, state=robot.state)


def main():
    """Always ask for full force to the right, which drops the pole if nothing steps in."""
    print(safety)
    env.reset(seed=0)
    guaranteed = [env.step(np.float32([3]))[4]["guaranteed"] for _ in range(500)]
    print("Every step was guaranteed:", all(guaranteed))
    print("The last state:", robot.state(env).round(2))


if __name__ == "__main__":
    main()
