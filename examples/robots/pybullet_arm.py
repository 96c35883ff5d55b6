"""A velocity-commanded arm in PyBullet, kept off its stops, the floor, itself and three balls.

Run it with `iiwa` or `panda`. The robot comes from its URDF file alone. The environment stands for
your own: it moves the balls at each reset, and knows nothing of the filter.
"""

import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import pybullet
import pybullet_data
from pybullet_utils.bullet_client import BulletClient

from drcbf_gym import Bounds, design
from drcbf_gym.robots import Robot
from drcbf_gym.wrappers import DRCBFWrapper

FILES = {"iiwa": "kuka_iiwa/model.urdf", "panda": "franka_panda/panda.urdf"}
START = [0, -0.3, 0, -1.6, 0, 1.4, 0.8]  # rad
DT, SPEED, RADIUS = 0.02, 1.5, 0.1  # s, rad/s, m
BALLS = Bounds([-0.7, -0.7, 0.2] * 3, [0.7, 0.7, 0.9] * 3)  # where their centres may be
FORCE = 1e6  # N m, so that each motor reaches its commanded speed at once, as the model assumes


class Arm(gym.Env):
    """An action is the speeds of the first seven joints, as shares of SPEED."""

    action_space = gym.spaces.Box(-1, 1, (7,))
    observation_space = gym.spaces.Box(-np.inf, np.inf, (16,), np.float64)
    dt = DT

    def __init__(self, path):
        self.bullet = bullet = BulletClient(pybullet.DIRECT)
        bullet.setPhysicsEngineParameter(
            DT, numSolverIterations=5000, solverResidualThreshold=1e-24
        )
        self.arm = bullet.loadURDF(str(path), useFixedBase=True)
        ball = bullet.createCollisionShape(pybullet.GEOM_SPHERE, radius=RADIUS)
        self.ball_bodies = [bullet.createMultiBody(0, ball) for _ in range(3)]

    def angles(self):
        return np.array([joint[0] for joint in self.bullet.getJointStates(self.arm, range(7))])

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        for joint, angle in enumerate(START):
            self.bullet.resetJointState(self.arm, joint, angle)
        self.balls = self.np_random.uniform(BALLS.low, BALLS.high)
        for body, centre in zip(self.ball_bodies, self.balls.reshape(3, 3), strict=True):
            self.bullet.resetBasePositionAndOrientation(body, centre, [0, 0, 0, 1])
        return np.append(self.angles(), self.balls), {}

    def step(self, action):
        self.bullet.setJointMotorControlArray(
            self.arm,
            range(7),
            pybullet.VELOCITY_CONTROL,
            targetVelocities=SPEED * np.float64(action),
            forces=[FORCE] * 7,
        )
        self.bullet.stepSimulation()
        return np.append(self.angles(), self.balls), 0.0, False, False, {}

    def distance_to(self, body):
        """By PyBullet's own measure."""
        return min(point[8] for point in self.bullet.getClosestPoints(self.arm, body, 10))


def filtered(name="iiwa"):
    path = Path(pybullet_data.getDataPath(), FILES[name])
    arm = Robot.from_file(path, dt=DT, control="velocity", speed=SPEED)
    constraints = arm.joint_limits() | arm.self_collision() | arm.above(0)
    for k in range(3):
        constraints |= arm.clear_of(lambda p, k=k: p.balls[3 * k : 3 * k + 3], RADIUS)
    safety = design(arm.system.replace(parameters={"balls": BALLS}), constraints, dt=DT)
    return DRCBFWrapper(
        Arm(path),
        safety_filter=safety,
        state=lambda env: env.unwrapped.angles(),
        parameters=lambda env: {"balls": env.unwrapped.balls},
    )


def toward_ball(scene):
    """A pilot who drives the last link at the first ball's centre."""
    bullet, centre = scene.bullet, scene.balls[:3]
    goal = bullet.calculateInverseKinematics(scene.arm, 6, centre)[:7]
    return np.float32(np.clip(5 * (goal - scene.angles()), -1, 1))


def main(env):
    scene, guaranteed, distances = env.unwrapped, [], []
    print(env.safety_filter)
    env.reset(seed=0)
    for _ in range(300):
        guaranteed.append(env.step(toward_ball(scene))[4]["guaranteed"])
        distances.append(scene.distance_to(scene.ball_bodies[0]))
    print("Every step was guaranteed:", all(guaranteed))
    print(f"The arm came within {100 * min(distances):.1f} cm of the ball.")


if __name__ == "__main__":
    main(filtered(*sys.argv[1:]))
