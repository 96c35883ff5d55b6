"""The iiwa in MuJoCo, driven by torques under gravity, among three balls that each reset moves.

The environment stands for your own. `Robot.from_env` needs only its model, data and frame_skip.
"""

from pathlib import Path

import gymnasium as gym
import mujoco
import numpy as np
import pybullet_data

from drcbf_gym import Bounds, design
from drcbf_gym.robots import Robot
from drcbf_gym.wrappers import DRCBFWrapper

FILE = Path(pybullet_data.getDataPath(), "kuka_iiwa/model.urdf")
TORQUES = np.array([176, 176, 110, 110, 110, 40, 40])  # N m
ROTOR_INERTIA = 0.1  # kg m², which a URDF leaves out
START = [0, -0.3, 0, -1.6, 0, 1.4, 0.8]  # rad
MAX_SPEED, RADIUS = 1.5, 0.1  # rad/s, m
BALLS = Bounds([-0.7, -0.7, 0.2] * 3, [0.7, 0.7, 0.9] * 3)  # where their centres may be
DISTURBANCE = 0.8  # N m, at each joint


class Arm(gym.Env):
    """An action is the seven torques, as shares of TORQUES."""

    action_space = gym.spaces.Box(-1, 1, (7,))
    observation_space = gym.spaces.Box(-np.inf, np.inf, (23,), np.float64)
    frame_skip, dt = 4, 0.02

    def __init__(self):
        spec = mujoco.MjSpec.from_file(str(FILE))
        spec.compiler.fusestatic = False
        spec.option.timestep = self.dt / self.frame_skip
        for joint, torque in zip(spec.joints, TORQUES, strict=True):
            joint.armature = ROTOR_INERTIA
            motor = spec.add_actuator(target=joint.name, trntype=mujoco.mjtTrn.mjTRN_JOINT)
            motor.gear[0], motor.ctrlrange = torque, [-1, 1]
        spec.add_exclude(bodyname1="lbr_iiwa_link_0", bodyname2="lbr_iiwa_link_1")
        spec.worldbody.add_geom(type=mujoco.mjtGeom.mjGEOM_PLANE, size=[2, 2, 1])
        for _ in range(3):
            spec.worldbody.add_body(mocap=True).add_geom(size=[RADIUS, 0, 0])
        self.model = spec.compile()
        self.data = mujoco.MjData(self.model)

    def observe(self):
        return np.concatenate([self.data.qpos, self.data.qvel, self.data.mocap_pos.ravel()])

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        mujoco.mj_resetData(self.model, self.data)
        self.data.qpos = START
        self.data.mocap_pos = self.np_random.uniform(BALLS.low, BALLS.high).reshape(3, 3)
        return self.observe(), {}

    def step(self, action):
        self.data.ctrl = action
        mujoco.mj_step(self.model, self.data, self.frame_skip)
        return self.observe(), 0.0, False, False, {}


plain = Arm()
robot = Robot.from_env(plain, disturbance=DISTURBANCE)
constraints = robot.joint_limits() | robot.speed_limits(MAX_SPEED)
constraints |= robot.self_collision() | robot.above(0)
for k in range(3):
    constraints |= robot.clear_of(lambda p, k=k: p.balls[3 * k : 3 * k + 3], RADIUS)
safety = design(robot.system.replace(parameters={"balls": BALLS}), constraints, dt=robot.dt)
env = DRCBFWrapper(
    plain,
    safety_filter=safety,
    state=robot.state,
    parameters=lambda env: {"balls": env.unwrapped.data.mocap_pos.ravel()},
)


def main():
    """Ask for no torque at all, so that the arm falls if nothing steps in."""
    print(safety)
    env.reset(seed=0)
    guaranteed = [env.step(np.zeros(7, np.float32))[4]["guaranteed"] for _ in range(150)]
    print("Every step was guaranteed:", all(guaranteed))
    print("The last state:", robot.state(env).round(2))


if __name__ == "__main__":
    main()
