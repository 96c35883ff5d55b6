"""MuJoCo's Reacher-v5, with its fingertip kept out of a disc. No equation is written by hand."""

import gymnasium as gym
import numpy as np

from drcbf_gym import design
from drcbf_gym.robots import Robot
from drcbf_gym.wrappers import DRCBFWrapper

DISC_CENTRE, DISC_RADIUS = np.array([0.1, 0.12]), 0.04  # m
MAX_SPEED = 10  # rad/s, of each joint

plain = gym.make("Reacher-v5")
robot = Robot.from_env(plain)
fingertip = robot.position("fingertip")
constraints = robot.joint_limits() | robot.speed_limits(MAX_SPEED)
constraints["disc"] = lambda x: np.linalg.norm(fingertip(x)[:2] - DISC_CENTRE) - DISC_RADIUS
safety = design(robot.system, constraints, dt=robot.dt)
env = DRCBFWrapper(plain, safety_filter=safety, state=robot.state)


def main():
    """Ask for the shoulder's full torque, which passes its speed limit if nothing steps in."""
    print(safety)
    env.reset(seed=0)
    guaranteed = [env.step(np.float32([1, 0]))[4]["guaranteed"] for _ in range(50)]
    print("Every step was guaranteed:", all(guaranteed))
    print("The last state:", robot.state(env).round(2))


if __name__ == "__main__":
    main()
