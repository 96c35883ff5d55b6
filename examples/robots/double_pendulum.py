"""MuJoCo's InvertedDoublePendulum-v5, whose episodes never terminate.

This shows a constraint of your own on a point of the robot.
"""

import gymnasium as gym
import numpy as np

from drcbf_gym import design
from drcbf_gym.robots import Robot
from drcbf_gym.wrappers import DRCBFWrapper

# The environment ends an episode when the tip is down to 1 m. It reads the tip from the last stage
# of its integrator, which is a little off the state at the end of the step.
LOWEST_TIP = 1.005  # m

plain = gym.make("InvertedDoublePendulum-v5")
robot = Robot.from_env(plain)
tip = robot.position("tip")
constraints = robot.joint_limits() | {"tip": lambda x: tip(x)[2] - LOWEST_TIP}
safety = design(robot.system, constraints, dt=robot.dt)
env = DRCBFWrapper(plain, safety_filter=safety, state=robot.state)


def main():
    """Always ask for full force to the right, which drops the poles if nothing steps in."""
    print(safety)
    env.reset(seed=0)
    guaranteed = [env.step(np.float32([1]))[4]["guaranteed"] for _ in range(200)]
    print("Every step was guaranteed:", all(guaranteed))
    print("The last state:", robot.state(env).round(2))


if __name__ == "__main__":
    main()
