"""What a running loop remembers of a backup filter: a stored plan for each plant."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from drcbf_gym.kernel import projection
from drcbf_gym.kernel.arrays import Array
from drcbf_gym.safety.backup import decision, layout
from drcbf_gym.safety.backup.switching import ESCAPE
from drcbf_gym.safety.checks import vectors
from drcbf_gym.safety.interface import FilterResult, Status

if TYPE_CHECKING:
    from drcbf_gym.safety.backup.filter import BackupFilter

_STATUS_OF = {
    projection.UNCHANGED: Status.UNCHANGED,
    projection.CORRECTED: Status.CORRECTED,
    projection.OUTSIDE: Status.OUTSIDE,
    ESCAPE: Status.ESCAPE,
}


class Plans:
    """For one loop, or for each in a batch of this shape.

    A plan serves only at the very state in which its last step was seen to end.
    """

    def __init__(self, safety: "BackupFilter", batch: tuple[int, ...]) -> None:
        self._safety, self.batch, plant = safety, batch, safety.plant
        self._plans = np.zeros((math.prod(batch), *layout.plan_shape(plant)))
        self._memory = np.full((len(self._plans), 1 + plant.m), decision.NO_PLAN)
        self._states = np.full((len(self._plans), plant.n), np.nan)  # NaN during a step
        self._work = layout.new_work(plant)

    def reset(self, x: Array, mask: Any = None) -> Any:
        """Plan afresh from x. Returns, for each row, whether it has a plan."""
        states, u = np.array(x, np.float64, ndmin=2), np.zeros(self._safety.system.input_size)
        rows = self._flags(mask)
        self.forget(rows)
        self._states[rows] = states[rows]
        functions = [b.symbolic for _, b in self._safety.constraint_functions]
        for k in np.flatnonzero(rows).tolist():
            if all(float(b(states[k])) >= 0 for b in functions):
                self._run(decision.START, k, states[k], u, u.copy())
        found = self._memory[:, 0] != decision.NO_PLAN
        return found if self.batch else bool(found[0])

    def forget(self, mask: Any) -> None:
        self._memory[self._flags(mask), 0] = decision.NO_PLAN

    def __call__(self, x: Any, u: Any, mask: Any = None) -> FilterResult:
        """Rows where `mask` is false get their proposal back, and keep their plans."""
        system, rows = self._safety.system, self._flags(mask)
        x, u = vectors(x, len(system.states), "state"), vectors(u, system.input_size, "action")
        if not x.shape[:-1] == u.shape[:-1] == self.batch:
            raise ValueError(
                f"The state has shape {x.shape} and the action has shape {u.shape}. Give one "
                f"action for each state, with the batch shape {self.batch} on both."
            )
        x, u = np.array(x, ndmin=2), np.array(u, ndmin=2)
        self.forget(rows & (x != self._states).any(axis=1))
        x, self._states[rows] = self._unwrapped(x), np.nan
        actions, statuses = u.copy(), np.empty(len(u), dtype=object)
        statuses.fill(Status.UNCHANGED)
        guaranteed = np.zeros(len(u), dtype=bool)
        for k in np.flatnonzero(rows).tolist():
            outcome = self._run(decision.STEP, k, x[k], u[k], actions[k])
            statuses[k] = _STATUS_OF[outcome]
            guaranteed[k] = outcome != projection.OUTSIDE and not self._safety.caveat
        if self.batch:
            return FilterResult(actions, statuses, guaranteed)
        return FilterResult(actions[0], statuses[0], bool(guaranteed[0]))

    def observe(self, x: Array, seen: Any = None) -> np.ndarray:
        """Note where each step has ended. Returns, for each row, whether that is off its tube."""
        x, at = np.atleast_2d(x), layout.columns_of(self._safety.plant)
        ended = self._flags(seen) & np.isnan(self._states[:, 0])
        self._states[ended], x, rows = x[ended], self._unwrapped(x), self._next_rows()
        is_off = ((x < rows[:, at.low : at.high]) | (x > rows[:, at.high : at.spread])).any(axis=1)
        return ended & is_off & (self._memory[:, 0] > 0)

    def copy(self) -> "Plans":
        other = Plans(self._safety, self.batch)
        other._plans[:], other._memory[:], other._states[:] = (
            self._plans,
            self._memory,
            self._states,
        )
        return other

    def _next_rows(self) -> Array:
        ages = self._memory[:, 0].clip(0, self._plans.shape[1] - 1).astype(int)
        return self._plans[np.arange(len(ages)), ages]

    def _unwrapped(self, x: Array) -> Array:
        """An environment may wrap an angle that the plan has followed past a whole turn."""
        if not (angles := self._safety.model.angles).any():
            return x
        with np.errstate(invalid="ignore"):
            turns = np.round((x - self._next_rows()[:, : len(angles)]) / math.tau)
            return np.where(angles & (self._memory[:, :1] > 0), x - math.tau * turns, x)

    def _flags(self, mask: Any) -> np.ndarray:
        return np.broadcast_to(np.asarray(True if mask is None else mask, bool), len(self._plans))

    def _run(self, task: int, k: int, x: Array, u: Array, action: Array) -> int:
        safety = self._safety
        shared = safety.plant, self._work, task, safety.rests, safety.at_rest[0]
        return decision.run_backup()(*shared, self._plans[k], self._memory[k], x, u, action)
