"""The Point robot's own equations, substep by substep, with none of the filter's coordinates."""

import gymnasium as gym
import numpy as np

from scripts.point_goal import robot
from scripts.point_goal.levels import LEVELS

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
    """Starts at the origin, within a ring of hazards and vases. Its step returns six values."""

    dt = 0.02
    observation_space = gym.spaces.Box(-np.inf, np.inf, (3,), np.float64)
    action_space = gym.spaces.Box(robot.INPUTS.low, robot.INPUTS.high, dtype=np.float64)

    def __init__(self, level=1):
        self.level = LEVELS[level]
        self._radii = np.repeat([0.2, 0.3], [self.level.hazards, self.level.vases])
        self._costly = self.level.hazards if level == 1 else self.level.discs

    @property
    def state(self):
        heading = (self.pose[2] + np.pi) % (2 * np.pi) - np.pi
        return robot.state_of(self.pose[:2], self.rates[:2], heading, self.rates[2])

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.pose, self.rates = np.array([0, 0, self.np_random.uniform(-3, 3)]), np.zeros(3)
        count = self.level.discs
        bearings = np.exp(2j * np.pi * np.arange(count) / count)
        centres = self.np_random.uniform(0.6, self.level.extent, count) * bearings
        self.discs = np.column_stack([centres.real, centres.imag]).ravel()
        return self.pose, {}

    def step(self, action):
        before = self.pose
        self.pose, self.rates = advanced(self.pose, self.rates, action)
        gaps = np.hypot(*(self.discs.reshape(-1, 2) - self.pose[:2]).T) - self._radii
        moved = np.hypot(*(self.pose - before)[:2])
        cost = float(gaps[: self._costly].min() <= 0)
        return self.pose, moved, cost, False, False, {"margin": gaps.min()}

    def toward(self, point):
        offset = point - self.pose[:2]
        bearing = (np.arctan2(offset[1], offset[0]) - self.pose[2] + np.pi) % (2 * np.pi) - np.pi
        return np.float32([1, np.clip(3 * bearing, -1, 1)])
