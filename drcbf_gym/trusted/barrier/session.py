"""The sessions of a QP filter."""

from typing import Any

import numpy as np

from drcbf_gym.trusted.arrays import Array
from drcbf_gym.trusted.model.estimate import Belief, idle_input
from drcbf_gym.trusted.shield.session import FilterResult, Session, checked_proposals, mask_for


class ExactSession(Session):
    """Where the state is exact and the action is applied at once, there is nothing to remember."""

    def __init__(self, safety: Any, batch_shape: tuple[int, ...]) -> None:
        super().__init__(batch_shape)
        self._safety = safety

    def reset(self, state: Array, mask: Any = None) -> Any:
        holds = self._safety.qp.holds(state).all(axis=-1)
        return holds if self.batch_shape else bool(holds)

    def decide(self, state: Array, proposal: Any, mask: Any = None) -> FilterResult:
        return self._safety.answer(state, proposal)


class InductiveSession(Session):
    """For a QP on an estimate, whose action keeps the true state safe only if that state was safe.

    A row `_is_held` if the true state is safe until the next action takes effect: because the last
    step was guaranteed, or because boxes that hold it until then lie in the safe set. That serves
    only at the very state in which the last step was seen to end, and with the same parameters.
    """

    def __init__(self, safety: Any, batch_shape: tuple[int, ...]) -> None:
        super().__init__(batch_shape)
        system, self._safety = safety.system, safety
        self._is_held, self._idle = mask_for(batch_shape, False), idle_input(system)
        count, size = len(self._is_held), len(system.extended.states)
        self._seen = np.full((count, size), np.nan)  # NaN until it is seen
        self._has_stepped, self._moving = mask_for(batch_shape, False), system.moving_entries
        self._pending = np.tile(self._idle, (count, safety.delay, 1))
        self._arrived, self._noise_range = np.tile(self._idle, (count, 1)), np.zeros(size)
        if noise := Belief.of(system, safety.noise).error:
            self._noise_range[:] = (noise.high - noise.low) * (1 + 1e-9)

    @property
    def arrived(self) -> Array:
        return self._arrived if self.batch_shape else self._arrived[0]

    def reset(self, state: Array, mask: Any = None) -> Any:
        z, rows, qp = np.array(state, ndmin=2), mask_for(self.batch_shape, mask), self._safety.qp
        self._seen[rows], self._pending[rows], self._has_stepped[rows] = z[rows], self._idle, False
        forecast = qp.estimator.forecast(z, self._pending, self.saturation)
        self._is_held[rows] = qp.holds_until(forecast)[rows].all(axis=-1)
        return self._is_held.copy() if self.batch_shape else bool(self._is_held[0])

    def decide(self, state: Array, proposal: Any, mask: Any = None) -> FilterResult:
        z, u = checked_proposals(self.batch_shape, state, proposal, len(self._idle))
        rows, qp = mask_for(self.batch_shape, mask), self._safety.qp
        # A second reading of the same state is set aside for the first. What moves may have been
        # moved since, which the last step allowed for, but a reset did not.
        is_same, moving = self._could_be_same(z), self._moving
        if len(moving):
            is_same &= self._has_stepped | (z == self._seen)[:, moving].all(axis=1)
            self._seen[np.ix_(rows, moving)] = z[np.ix_(rows, moving)]
        self._is_held[rows & ~is_same], self._has_stepped[rows] = False, True
        z[is_same], self._seen[rows] = self._seen[is_same], np.nan

        forecast = qp.estimator.forecast(z, self._pending, self.saturation)
        if (doubted := rows & ~self._is_held).any():
            self._is_held[doubted] = qp.holds_until(forecast)[doubted].all(axis=-1)
        self.estimate = forecast.estimate  # for reports
        actions, statuses, guaranteed = self._safety.answer(forecast.estimate, u)
        guaranteed &= self._is_held & forecast.is_valid
        self._is_held[rows] = guaranteed[rows]

        queue = np.concatenate([self._pending, actions[:, None]], axis=1)
        self._arrived, self._pending[rows] = queue[:, 0], queue[rows, 1:]
        if self.batch_shape:
            return FilterResult(actions, statuses, guaranteed)
        return FilterResult(actions[0], statuses[0], bool(guaranteed[0]))

    def observe(self, state: Array, mask: Any = None) -> Any:
        rows = mask_for(self.batch_shape, mask)
        self._seen[rows] = np.atleast_2d(state)[rows]
        return ""

    def forget(self, mask: Any = None) -> None:
        self._is_held[mask_for(self.batch_shape, mask)] = False

    def _could_be_same(self, z: Array) -> np.ndarray:
        apart = z - self._seen
        if (angles := self._safety.qp.angles).any():
            apart -= angles * 2 * np.pi * np.round(apart / (2 * np.pi))
        return (np.abs(apart) <= self._noise_range).all(axis=1)
