"""What a running loop remembers of a backup filter: a stored plan for each plant."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from drcbf_gym.kernel import projection
from drcbf_gym.kernel.arrays import Array
from drcbf_gym.safety.backup import decision, layout
from drcbf_gym.safety.backup.switching import ESCAPE
from drcbf_gym.safety.interface import FilterResult, Status
from drcbf_gym.safety.memory import Memory

if TYPE_CHECKING:
    from drcbf_gym.safety.backup.filter import BackupFilter

_STATUS_OF = {
    projection.UNCHANGED: Status.UNCHANGED,
    projection.CORRECTED: Status.CORRECTED,
    projection.OUTSIDE: Status.OUTSIDE,
    ESCAPE: Status.ESCAPE,
}


class Plans(Memory):
    """The stored plans, and where each loop is along its own."""

    def __init__(self, safety: "BackupFilter", batch: tuple[int, ...]) -> None:
        super().__init__(safety, batch)
        self._safety, plant = safety, safety.plant
        self._plans = np.zeros((math.prod(batch), *layout.plan_shape(plant)))
        self._memory = np.full((len(self._plans), 1 + plant.m), decision.NO_PLAN)
        self._work = layout.new_work(plant)
        self._angles = np.flatnonzero(safety.model.angles).tolist()
        # Unless it is pending or carried, and so a state, the tube holds whatever such an input is.
        self._free = safety.model.unread_inputs if plant.size == plant.n else []

    def forget(self, mask: Any) -> None:
        ages, rows = self._memory[:, 0], self._flags(mask)
        if rows.any():
            ages[:] = np.where(rows & (ages >= 0), decision.STALE - ages, ages)

    def tube(self) -> Array | None:
        plant, age = self._safety.plant, int(self._memory[0, 0])
        if self.batch or age < 0:
            return None
        at, rows = layout.columns_of(plant), self._plans[0, min(age, plant.steps) :]
        return rows[:, at.low : at.spread].reshape(-1, 2, plant.n).copy()

    def _start(self, z: Array, rows: np.ndarray, is_true: bool) -> np.ndarray:
        self._memory[rows, 0], u = decision.NO_PLAN, self._idle
        functions = [b.symbolic for _, b in self._safety.constraint_functions]
        plant = self._safety.wary_plant if is_true else self._safety.plant
        for k in np.flatnonzero(rows).tolist():
            if all(float(b(z[k])) >= 0 for b in functions):
                self._run(plant, decision.START, k, z[k], u, u.copy())
        return self._memory[:, 0] >= 0

    def _decide(self, z: Array, u: Array, rows: np.ndarray) -> FilterResult:
        actions, statuses = u.copy(), np.empty(len(u), dtype=object)
        statuses.fill(Status.UNCHANGED)
        guaranteed = np.zeros(len(u), dtype=bool)
        for k in np.flatnonzero(rows).tolist():
            x = self._unwrapped(k, z[k])
            outcome = self._run(self._safety.plant, decision.STEP, k, x, u[k], actions[k])
            for j in self._free if outcome in (ESCAPE, projection.CORRECTED) else ():
                low, high = self._safety.plant.table[[layout.LOW, layout.HIGH], j]
                actions[k, j] = min(max(u[k, j], low), high)
            if self._free and outcome == projection.CORRECTED and (actions[k] == u[k]).all():
                outcome = projection.UNCHANGED
            statuses[k] = _STATUS_OF[outcome]
            guaranteed[k] = outcome != projection.OUTSIDE and not self._safety.caveat
        return FilterResult(actions, statuses, guaranteed)

    def _is_off(self, z: Array) -> Any:
        plant, is_off = self._safety.plant, np.zeros(len(z), bool)
        at, noise = layout.columns_of(plant), plant.table[layout.SENSOR, : plant.n]
        for k, age in enumerate(self._memory[:, 0].tolist()):
            if age > 0:
                row, x = self._plans[k, min(int(age), plant.steps)], self._unwrapped(k, z[k])
                low, high = row[at.low : at.high] - noise, row[at.high : at.spread] + noise
                is_off[k] = ((x[: plant.n] < low) | (x[: plant.n] > high)).any()
        return is_off

    def _unwrapped(self, k: int, z: Array) -> Array:
        """An environment may wrap an angle that plan k has followed past a whole turn."""
        age, z = min(int(self._memory[k, 0]), self._plans.shape[1] - 1), z.copy()
        for i in self._angles if age > 0 else ():
            turns = (z.item(i) - self._plans.item(k, age, i)) / math.tau
            z[i] -= math.tau * round(turns) if math.isfinite(turns) else 0.0
        return z

    def _run(
        self, plant: layout.Plant, task: int, k: int, z: Array, u: Array, action: Array
    ) -> int:
        safety, work = self._safety, self._work
        if known := sum(map(len, safety.system.parameters.values())):
            work.given[plant.given - known : plant.given] = z[-known:]
        x = z if plant.size == plant.n else layout.tube_state(plant, z, self._pending[k])
        shared = plant, work, task, safety.rests, safety.at_rest[0]
        return decision.run_backup()(*shared, self._plans[k], self._memory[k], x, u, action)
