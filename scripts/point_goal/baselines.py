"""A shield that nothing proves, to compare the filter with."""

import gymnasium as gym
import numpy as np

from . import robot

_LAG, _TOP_SPEED = robot.MASS / robot.DAMPING, robot.GEAR * robot.MOST_THRUST / robot.DAMPING
_TIMES = robot.DT * np.arange(100)[:, None]
_MARGIN = 0.04  # m


class ScriptedShield(gym.Env):
    """Coasts or brakes, unless after the action it could still brake clear of every hazard.

    It takes the heading to stand still meanwhile, and ignores the vases. So it leaves the agent
    more room than the filter does, and shows what the filter's caution costs.

    It is no wrapper, because training counts the steps of a `DRCBFWrapper` or else of the innermost
    env, and would not see a wrapper's corrections.
    """

    def __init__(self, env, penalty):
        self._env, self._plant, self._penalty = env, env.unwrapped, penalty
        self.observation_space, self.action_space = env.observation_space, env.action_space

    def reset(self, *, seed=None, options=None):
        return self._env.reset(seed=seed, options=options)

    def close(self):
        self._env.close()

    def step(self, action):
        x, applied = self._plant.state, np.array(action)
        after = np.array(robot.step(x, action))
        after[4] += robot.DT * robot.MOST_TURN * action[1]
        if not self._can_stop(after):
            ahead = x[2] * np.cos(x[4]) + x[3] * np.sin(x[4])
            braking = np.clip(-ahead, -robot.MOST_THRUST, robot.MOST_THRUST), 0
            applied[:] = (0, action[1]) if self._can_coast(x) else braking
        observation, reward, *ends, info = self._env.step(applied)
        correction = abs(applied[0] - action[0])
        info |= {"task_reward": reward, "correction": correction}
        return observation, reward - self._penalty * correction, *ends, info

    def _can_coast(self, x):
        is_slow = np.hypot(*x[2:4]) < _MARGIN  # which turning on the spot is
        return is_slow or self._is_clear(x[:2] - x[2:4] * np.exp(-_TIMES / _LAG), _MARGIN / 2)

    def _can_stop(self, x):
        glide, ahead = x[2:4], np.array([np.cos(x[4]), np.sin(x[4])])
        along = glide @ ahead
        braking = np.minimum(_TIMES, _LAG * np.log1p(abs(along) / (_LAG * _TOP_SPEED)))
        forward = (abs(along) + _LAG * _TOP_SPEED) * -np.expm1(
            -braking / _LAG
        ) - _TOP_SPEED * braking
        path = x[:2] - glide + np.sign(along) * forward * ahead
        path -= (glide - along * ahead) * np.expm1(-_TIMES / _LAG)
        return self._is_clear(path, _MARGIN)

    def _is_clear(self, path, margin):
        hazards = self._plant.discs.reshape(-1, 1, 2)[: self._plant.level.hazards]
        x = self._plant.state
        now, gaps = (np.linalg.norm(each - hazards, axis=-1) for each in (x[:2] - x[2:4], path))
        return bool((gaps >= np.minimum(robot.HAZARD_RADIUS + margin, now)).all())
