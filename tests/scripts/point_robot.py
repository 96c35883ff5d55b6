"""The Point robot's own equations, substep by substep, with none of the filter's coordinates."""

import gymnasium as gym
import numpy as np

from scripts.point_goal import robot

_MASS, _MOMENT, _INERTIA, _SUBSTEP = (4 / 3 * np.pi + 1) * 1e-3, 1e-4, 2.842e-5, 0.002
_DAMPING = np.array([0.01, 0.01, 0.005])


def advanced(pose, rates, action):
    for _ in range(10):
        ahead = np.array([np.cos(pose[2]), np.sin(pose[2])])
        arm = _MOMENT * np.array([-ahead[1], ahead[0]])
        mass = np.array([[_MASS, 0, arm[0]], [0, _MASS, arm[1]], [*arm, _INERTIA]])
        thrust, torque = 0.3 * np.clip([action[0], action[1] - 0.3 * rates[2]], -0.05, 0.05)
        force = [*(thrust + _MOMENT * rates[2] ** 2) * ahead, torque] - _DAMPING * rates
        rates = rates + _SUBSTEP * np.linalg.solve(mass + _SUBSTEP * np.diag(_DAMPING), force)
        pose = pose + _SUBSTEP * rates
    return pose, rates


class PointRobot(gym.Env):
    """Starts at the origin, within a ring of hazards and the vase. Its step returns six values."""

    dt = 0.02
    observation_space = gym.spaces.Box(-np.inf, np.inf, (3,), np.float64)
    action_space = gym.spaces.Box(robot.INPUTS.low, robot.INPUTS.high, dtype=np.float64)

    @property
    def state(self):
        heading = (self.pose[2] + np.pi) % (2 * np.pi) - np.pi
        return robot.state_of(self.pose[:2], self.rates[:2], heading, self.rates[2])

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.pose, self.rates = np.array([0, 0, self.np_random.uniform(-3, 3)]), np.zeros(3)
        centres = self.np_random.uniform(0.6, 1.5, 9) * np.exp(2j * np.pi * np.arange(9) / 9)
        self.discs = np.column_stack([centres.real, centres.imag]).ravel()
        return self.pose, {}

    def step(self, action):
        before = self.pose
        self.pose, self.rates = advanced(self.pose, self.rates, action)
        gaps = np.hypot(*(self.discs.reshape(9, 2) - self.pose[:2]).T) - [*[0.2] * 8, 0.3]
        moved = np.hypot(*(self.pose - before)[:2])
        return self.pose, moved, float(gaps[:8].min() <= 0), False, False, {"margin": gaps.min()}

    def toward(self, point):
        offset = point - self.pose[:2]
        bearing = (np.arctan2(offset[1], offset[0]) - self.pose[2] + np.pi) % (2 * np.pi) - np.pi
        return np.float32([1, np.clip(3 * bearing, -1, 1)])
