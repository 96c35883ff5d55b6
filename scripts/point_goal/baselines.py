"""What the filter is compared with: a price on the cost, and a shield that nothing proves."""

import gymnasium as gym
import numpy as np
from stable_baselines3.common.callbacks import BaseCallback

from . import robot

_LAG, _TOP_SPEED = robot.MASS / robot.DAMPING, robot.GEAR * robot.MOST_THRUST / robot.DAMPING
_TIMES = robot.DT * np.arange(100)[:, None]
_MARGIN = 0.04  # m


class Lagrangian(BaseCallback):
    """Dual ascent on the price of a unit of cost, toward `budget` in an episode.

    The whole replay buffer is repriced at each change. It keeps the price, and so do checkpoints.
    """

    def __init__(self, start=0.1, step_size=0.002, budget=1.0):
        super().__init__()
        self._start, self._step_size, self._budget = start, step_size, budget

    def _on_training_start(self):
        if not hasattr(buffer := self.model.replay_buffer, "price"):
            buffer.price, buffer.earned, buffer.costs = (
                self._start,
                *np.zeros((2, *buffer.rewards.shape)),
            )
        self._paid = 0.0

    def _on_step(self):
        self._costs = np.array([info["cost"] for info in self.locals["infos"]])
        return True

    def _on_rollout_end(self):
        buffer = self.model.replay_buffer
        row = buffer.pos - 1
        buffer.earned[row], buffer.costs[row] = buffer.rewards[row], self._costs
        buffer.rewards[row] -= buffer.price * self._costs
        self._paid += self._costs.mean()
        if buffer.dones[row].all():
            buffer.price = max(buffer.price + self._step_size * (self._paid - self._budget), 0.0)
            buffer.rewards[:] = buffer.earned - buffer.price * buffer.costs
            self._paid = 0.0


class ScriptedShield(gym.Wrapper):
    """Coasts or brakes, unless after the action it could still brake clear of every hazard.

    It takes the heading to stand still meanwhile, and ignores the vase. So it leaves the agent more
    room than the filter does, and shows what the filter's caution costs.
    """

    def __init__(self, env, penalty):
        super().__init__(env)
        self._penalty = penalty

    def step(self, action):
        x, applied = self.unwrapped.state, np.array(action)
        after = np.array(robot.step(x, action))
        after[4] += robot.DT * robot.MOST_TURN * action[1]
        if not self._can_stop(after):
            ahead = x[2] * np.cos(x[4]) + x[3] * np.sin(x[4])
            braking = np.clip(-ahead, -robot.MOST_THRUST, robot.MOST_THRUST), 0
            applied[:] = (0, action[1]) if self._can_coast(x) else braking
        observation, reward, *ends, info = self.env.step(applied)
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
        hazards = self.unwrapped.discs.reshape(-1, 1, 2)[: robot.HAZARDS]
        x = self.unwrapped.state
        now, gaps = (np.linalg.norm(each - hazards, axis=-1) for each in (x[:2] - x[2:4], path))
        return bool((gaps >= np.minimum(robot.HAZARD_RADIUS + margin, now)).all())
