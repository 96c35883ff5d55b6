"""What a running loop remembers for its filter: the pending inputs, and what is proved so far."""

import copy
import math
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from drcbf_gym.kernel.arrays import Array
from drcbf_gym.safety.checks import vectors
from drcbf_gym.safety.estimate import idle_input
from drcbf_gym.safety.interface import Filter, FilterResult
from drcbf_gym.safety.sets import Bounds

if TYPE_CHECKING:
    from drcbf_gym.safety.filter import SafetyFilter


class Memory:
    """For one loop, or for each in a batch of this shape. It takes extended states.

    What is proved serves only at the very state in which the last step was seen to end, and with
    the same parameters. Under noise, a second measurement of that state is set aside for the first.

    Attributes:
        arrived: For each row, the input that reaches the plant in the step last decided.
        saturation: The values at which the plant holds each state, if it does.
    """

    saturation: Bounds | None = None

    def __init__(self, safety: Filter, batch: tuple[int, ...]) -> None:
        system, count, noise = safety.system, math.prod(batch), safety.noise
        self.batch, self._idle = batch, idle_input(system)
        self._seen = np.full((count, len(system.extended.states)), np.nan)  # NaN until it is seen
        self._stepping = np.zeros(count, bool)  # the rows whose step has not been judged yet
        self._pending = np.tile(self._idle, (count, safety.delay, 1))
        self.arrived, self._apart = np.tile(self._idle, (count, 1)), np.zeros(self._seen.shape[1])
        if noise is not None:
            self._apart[: len(noise)] = (noise.high - noise.low) * (1 + 1e-9)

    def reset(self, z: Array, mask: Any = None, is_true: bool = False) -> Any:
        """Start afresh. Returns, for each row, whether a run from there is guaranteed.

        With `is_true`, z is not a measurement, and the answer is for any measurement of it.
        """
        z, rows = np.array(z, np.float64, ndmin=2), self._flags(mask)
        self._seen[rows], self._pending[rows] = z[rows], self._idle
        self._stepping[rows] = False
        found = self._start(z, rows, is_true)
        return found if self.batch else bool(found[0])

    def __call__(self, z: Array, u: Any, mask: Any = None) -> FilterResult:
        """Rows where `mask` is false take no step."""
        u, rows = vectors(u, len(self._idle), "action"), self._flags(mask)
        if not z.shape[:-1] == u.shape[:-1] == self.batch:
            raise ValueError(
                f"The state has the batch shape {z.shape[:-1]} and the action has shape {u.shape}. "
                f"Give one action for each state, with the batch shape {self.batch} on both."
            )
        z, u = np.array(z, ndmin=2), np.array(u, ndmin=2)
        is_same = (np.abs(z - self._seen) <= self._apart).all(axis=1)
        if not is_same.all():
            self.forget(rows & ~is_same)
        z[is_same], self._seen[rows] = self._seen[is_same], np.nan
        self._stepping[:] = rows
        actions, statuses, guaranteed = self._decide(z, u, rows)
        queue = np.concatenate([self._pending, actions[:, None]], axis=1)
        self.arrived, self._pending[rows] = queue[:, 0], queue[rows, 1:]
        if self.batch:
            return FilterResult(actions, statuses, guaranteed)
        return FilterResult(actions[0], statuses[0], bool(guaranteed[0]))

    def alone(self, z: Array, u: Any) -> FilterResult:
        """A call with no loop. With a delay it cannot know what is on its way to the plant."""
        action, status, guaranteed = self(z, u)
        return FilterResult(action, status, guaranteed & (not self._pending.shape[1]))

    def observe(self, z: Array, seen: Any = None) -> np.ndarray:
        """Note where each step has ended. Returns, for each row, whether that refutes a proof."""
        z, ended = np.atleast_2d(z), self._flags(seen) & self._stepping
        self._stepping[:] = False
        self._seen[ended] = z[ended]
        return ended & self._is_off(z)

    def forget(self, mask: Any) -> None:
        """Void what is proved. The pending inputs still arrive."""
        raise NotImplementedError

    def tube(self) -> Array | None:
        return None

    def copy(self) -> Self:
        other = copy.copy(self)
        vars(other).update({k: v.copy() for k, v in vars(self).items() if type(v) is np.ndarray})
        return other

    def _start(self, z: Array, rows: np.ndarray, is_true: bool) -> np.ndarray:
        raise NotImplementedError

    def _decide(self, z: Array, u: Array, rows: np.ndarray) -> FilterResult:
        raise NotImplementedError

    def _is_off(self, z: Array) -> Any:
        return False

    def _flags(self, mask: Any) -> np.ndarray:
        return np.full(len(self._seen), True if mask is None else mask, bool)


class Induction(Memory):
    """For a QP on an estimate. Its action keeps the true state safe only if that state was safe.

    A row is `_held` if the true state is safe until the next action takes effect: because the last
    step was guaranteed, or because boxes that hold it until then lie in the safe set.
    """

    def __init__(self, safety: "SafetyFilter", batch: tuple[int, ...]) -> None:
        super().__init__(safety, batch)
        self._safety = safety
        self._held = np.zeros(len(self._seen), bool)

    def forget(self, mask: Any) -> None:
        self._held[self._flags(mask)] = False

    def _start(self, z: Array, rows: np.ndarray, is_true: bool) -> np.ndarray:
        qp = self._safety.qp
        forecast = qp.estimator.forecast(z, self._pending, self.saturation, is_true)
        self._held[rows] = qp.holds_until(forecast, is_true)[rows].all(axis=-1)
        return self._held.copy()

    def _decide(self, z: Array, u: Array, rows: np.ndarray) -> FilterResult:
        qp = self._safety.qp
        forecast = qp.estimator.forecast(z, self._pending, self.saturation)
        if (doubted := rows & ~self._held).any():
            self._held[doubted] = qp.holds_until(forecast)[doubted].all(axis=-1)
        actions, statuses, guaranteed = self._safety.answer(forecast.estimate, u)
        guaranteed &= self._held & forecast.is_valid
        self._held[rows] = guaranteed[rows]
        return FilterResult(actions, statuses, guaranteed)
