"""A policy that steers an environment toward the parts of a domain where it has been least."""

import math
from typing import Any

import casadi as ca
import numpy as np

from drcbf_gym.envs import ActionMap
from drcbf_gym.envs.action_map import DiscreteMap
from drcbf_gym.filters import System
from drcbf_gym.trusted.arrays import Array
from drcbf_gym.trusted.model.domain import free_angles

_BINS = 20  # of each state's range
_PLANS, _MOVES = 48, 16  # how many plans are compared, and the moves in each
_HOLDS = (1, 1, 2, 4)  # the steps for which a move may be held, so that plans suit any time scale
_PATIENCE = 24  # moves without coming nearer, after which a target is given up
_LONGEST_RANDOM_HOLD = 10


class Extent:
    """Where states lie in a system's domain. States are the last axis, and parameters may follow.

    Attributes:
        turning: Whether each state is an angle whose every value is within the domain.
        bounded: Whether each state has a range of finite, positive width to be covered.
    """

    def __init__(self, system: System) -> None:
        self.turning, endless = free_angles(system), np.full(len(system.states), np.inf)
        low, high = (
            (system.domain.low, system.domain.high) if system.domain else (-endless, endless)
        )
        self.bounded = np.isfinite(high - low) & (low < high)
        self._low, self._high = (
            np.where(self.turning, -np.inf, low),
            np.where(self.turning, np.inf, high),
        )
        self.origin = np.where(self.bounded, low, 0.0)
        self.width = np.where(self.bounded, np.where(self.turning, math.tau, high - low), 1.0)

    def excess(self, z: Array) -> Array:
        """How far outside the domain, in widths of it. It is 0 within, and NaN for a NaN."""
        x = z[..., : len(self.width)]
        return (np.abs(x - np.clip(x, self._low, self._high)) / self.width).sum(axis=-1)

    def shares(self, z: Array) -> Array:
        """Each bounded state's place in its range, from 0 to 1."""
        shares = (z[..., : len(self.width)] - self.origin) / self.width
        return np.where(self.turning, shares % 1, shares)


class Explorer:
    """Takes turns at a random action, held for a while, and at steering to a target.

    A target is the least visited part of one state's range. Steering is by random shooting on the
    model: the best of many plans is followed for a moment, and then varied.

    Args:
        space: The action space.
        action_map: From actions to the model's inputs.
        model_step: From a state and an input to the next state.
        extent: The domain.
        seed: For the random actions.
    """

    _hold: int  # the steps in each of the plan's moves
    _plan: np.ndarray
    _nearest: float  # to the target so far, as a share of the state's range

    def __init__(
        self, space: Any, action_map: ActionMap, model_step: ca.Function, extent: Extent, seed: int
    ) -> None:
        if not (isinstance(action_map, DiscreteMap) or space.is_bounded()):
            raise ValueError(
                "The action space is unbounded, so there is no range to try. Pass policy=."
            )
        self._space, self._action_map, self._extent = space, action_map, extent
        self._random = np.random.default_rng(seed)
        self._predictors = {
            hold: _held(model_step, hold).mapaccum(_MOVES).map(_PLANS) for hold in set(_HOLDS)
        }
        # Each visit and each attempt makes a bin less attractive.
        self._effort = np.where(extent.bounded[:, None], np.zeros(_BINS), np.inf)
        self.restart()

    def restart(self) -> None:
        """Call this when the environment has been reset."""
        self._queue: list[Any] = []
        self._choose_target()

    def __call__(self, z: Array) -> Any:
        shares, is_inside = self._extent.shares(z), self._extent.excess(z) == 0
        if is_inside:
            bins = np.clip(shares * _BINS, 0, _BINS - 1).astype(int)
            self._effort[np.arange(len(bins)), bins] += 1
        distance = abs(shares[self._state] - self._target)
        if distance < self._nearest:
            self._nearest, self._stalled = distance, 0
        self._stalled += 1
        is_over = self._nearest < 0.5 / _BINS or self._stalled > _PATIENCE * self._hold
        if not self._queue and is_inside and (is_over or not self._extent.bounded.any()):
            self._choose_target()
            self._queue = [self._actions(1)[0]] * self._random.integers(1, _LONGEST_RANDOM_HOLD + 1)
        elif not self._queue:
            self._improve_plan(z, is_inside)
            self._queue = list(np.repeat(self._plan[:2], self._hold, axis=0))
            self._plan = np.concatenate([self._plan[2:], self._actions(2)])
        return self._queue.pop(0)

    def _choose_target(self) -> None:
        effort = self._effort + self._random.random(self._effort.shape)  # which breaks ties
        self._state, part = np.unravel_index(effort.argmin(), effort.shape)
        self._effort[self._state, part] += 1
        self._target, self._nearest, self._stalled = (part + 0.5) / _BINS, math.inf, 0
        self._hold, self._plan = int(self._random.choice(_HOLDS)), self._actions(_MOVES)

    def _actions(self, count: int) -> np.ndarray:
        """Half of them are at corners of the action space, and the rest are uniform."""
        space, random = self._space, self._random
        if isinstance(self._action_map, DiscreteMap):
            actions = self._action_map.actions
            return actions[random.integers(len(actions), size=count)]
        shares = random.random((count, *space.shape))
        at_corner = random.random(count) < 0.5
        shares[at_corner] = shares[at_corner].round()
        return (space.low + shares * (space.high - space.low)).astype(space.dtype)

    def _improve_plan(self, z: Array, is_inside: bool) -> None:
        plans = self._variations()
        inputs = self._action_map.to_inputs(plans).reshape(_PLANS * _MOVES, -1)
        paths = self._predictors[self._hold](z, inputs.T).full().T.reshape(_PLANS, _MOVES, -1)
        with np.errstate(all="ignore"):  # the model may be undefined outside its domain
            costs = self._extent.excess(paths)
            if is_inside:
                has_left = np.logical_or.accumulate(costs != 0, axis=1)
                distances = np.abs(self._extent.shares(paths)[..., self._state] - self._target)
                has_arrived = np.logical_or.accumulate(~has_left & (distances < 0.5 / _BINS), 1)
                costs = np.where(has_arrived, 0, np.where(has_left, 2, distances))
        self._plan = plans[np.nan_to_num(costs.sum(axis=1), nan=np.inf).argmin()]

    def _variations(self) -> np.ndarray:
        """The plan, and copies in which a stretch is replaced by one action or moved toward it."""
        random, moves = self._random, np.arange(_MOVES)
        first, last = np.sort(random.integers(-4, _MOVES + 1, (2, _PLANS, 1)), axis=0)
        is_changed = (first <= moves) & (moves <= last)
        is_changed[0] = False
        others = self._actions(_PLANS)[:, None]
        if isinstance(self._action_map, DiscreteMap):
            is_changed = is_changed.reshape(is_changed.shape + (1,) * len(self._space.shape))
            return np.where(is_changed, others, self._plan)
        weights = is_changed * random.choice([1.0, 1.0, 0.3, 0.1, 0.03], (_PLANS, 1))
        weights = weights.reshape(weights.shape + (1,) * len(self._space.shape))
        return (self._plan + weights * (others - self._plan)).astype(self._space.dtype)


def _held(step: ca.Function, count: int) -> ca.Function:
    x, u = step.sx_in()
    after = x
    for _ in range(count):
        after = step(after, u)
    return ca.Function("held", [x, u], [after])
