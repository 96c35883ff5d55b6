"""Following the input that reaches the plant, to measure the constraints that read it."""

from typing import Any

import numpy as np

from drcbf_gym.envs import ActionMap
from drcbf_gym.filters import Filter
from drcbf_gym.trusted.arrays import Array
from drcbf_gym.trusted.model.system import input_limits


class InputMeter:
    """Is told of each step of one environment, or of a batch. Each array has a row for each.

    Args:
        safety: The filter that has the constraints.
        action_map: From the actions that are passed on to inputs.
        delay: The steps until such an action takes effect.
    """

    def __init__(self, safety: Filter, action_map: ActionMap, delay: int) -> None:
        self._system, self._action_map, self.delay = safety.system.measured, action_map, delay
        limits = getattr(safety, "limits", None) or input_limits(self._system)
        self._idle = np.clip(0.0, limits.low, limits.high)  # until the first action arrives
        self._pending = np.tile(self._idle, (1, delay, 1))
        self._starts = self._inputs = np.zeros((0, 0))

    def reset(self, mask: Any = None) -> None:
        if mask is None or len(mask) != len(self._pending):
            self._pending = np.tile(self._idle, (np.size(mask), self.delay, 1))
        else:
            self._pending[mask] = self._idle

    def record(self, starts: Array, actions: Any, active: Any = slice(None)) -> None:
        """A step from these extended states. The plant clips an action to its range."""
        self._starts, reachable = np.array(starts, ndmin=2), self._action_map.reachable
        sent = self._action_map.to_inputs(actions).reshape(len(self._starts), 1, -1)
        queue = np.concatenate([self._pending, sent.clip(reachable.low, reachable.high)], axis=1)
        self._inputs, self._pending[active] = queue[:, 0], queue[active, 1:]

    def points(self, ends: Array) -> Array:
        """Where b(x, u) must hold in the last step, of shape (rows, points, states + inputs).

        That is at its start, and in continuous time at its end too. A parameter that is not
        `Moving` holds through a step, so its new value concerns only the next input.
        """
        system, states, ends = self._system, [self._starts], np.atleast_2d(ends)
        if not len(self._starts):  # a wrapper has answered before the plant took any step
            return np.hstack([ends, np.tile(self._idle, (len(ends), 1))])[:, None]
        if not system.step:
            changing = [*range(len(system.states)), *system.moving_entries]
            states.append(self._starts.copy())
            states[1][:, changing] = ends[:, changing]
        return np.stack([np.hstack([each, self._inputs]) for each in states], axis=1)
