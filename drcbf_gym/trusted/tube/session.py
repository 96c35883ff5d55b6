"""The session of a filter that accepts an action only if a verified plan follows it."""

import math
from typing import Any, Protocol

import numpy as np

from drcbf_gym.trusted.arrays import Array
from drcbf_gym.trusted.shield.session import (
    OUTSIDE,
    STATUSES,
    FilterResult,
    Session,
    checked_proposals,
    mask_for,
)
from drcbf_gym.trusted.tube import loop as rules
from drcbf_gym.trusted.tube.loop import PlanLoops, new_loops
from drcbf_gym.trusted.tube.model import CompiledModel
from drcbf_gym.trusted.tube.plan import tube_state

LEFT_THE_TUBE = (
    "the state left the tube of its backup plan (if the plant rounds its state, to float32 say, "
    "that counts as a disturbance)"
)


class Planner(Protocol):
    """Offers plans to the loops in a mask. The verifier decides which are stored."""

    def start(self, model: CompiledModel, loops: PlanLoops, mask: np.ndarray) -> None:
        """At the start of an episode, offer any plan."""

    def improve(
        self, loops: PlanLoops, proposals: Array, mask: np.ndarray, best_efforts: Array
    ) -> np.ndarray:
        """Offer plans whose first input is as near to the proposal as can be.

        Where a loop is left with no proof, write the input that seems best. Returns, for each loop,
        whether one of those plans was stored.
        """


class PlanSession(Session):
    """It keeps a `PlanLoop` for each row of the batch.

    Args:
        safety: The filter. Its `model` is compiled, and its `caveat` voids every guarantee.
        batch_shape: As for `Filter.start`.
        planner: The search for plans.
    """

    def __init__(self, safety: Any, batch_shape: tuple[int, ...], planner: Planner) -> None:
        super().__init__(batch_shape)
        self._safety, self._planner, model = safety, planner, safety.model
        count = math.prod(batch_shape)
        pairs = zip(safety.constraint_functions, safety.bounds.is_unbreakable, strict=True)
        self._unbreakable = [b for (_, b), is_unbreakable in pairs if is_unbreakable]
        self._loops = new_loops(model, count)
        self._idle = np.clip(0.0, safety.limits.low, safety.limits.high)
        for loop in self._loops.rows:
            loop.state[:] = tube_state(model, loop.state, self._idle)
        self._arrived, self._has_left = np.tile(self._idle, (count, 1)), np.zeros(count, bool)

    @property
    def arrived(self) -> Array:
        return self._arrived if self.batch_shape else self._arrived[0]

    @property
    def loops(self) -> PlanLoops:
        """For reports, which only read the stored plans."""
        return self._loops

    @property
    def tube(self) -> Array | None:
        loop = self._loops.rows[0]
        if self.batch_shape or not loop.is_proved:
            return None
        model, plan = self._safety.model, loop.plan
        rows = slice(min(loop.age, plan.steps), plan.steps + model.period)
        boxes = np.stack([plan.low[rows], plan.high[rows]], axis=1)
        return np.where(model.is_unread, [[-np.inf], [np.inf]], boxes)

    def reset(self, state: Array, mask: Any = None) -> Any:
        return self.reset_on(self._safety.model, state, mask)

    def reset_on(self, model: CompiledModel, state: Array, mask: Any = None) -> Any:
        """`reset`, with the filter's model or one whose tubes start from a wider box."""
        z, mask = np.array(state, np.float64, ndmin=2), mask_for(self.batch_shape, mask)
        loops = self._loops.rows
        for k in np.flatnonzero(mask).tolist():
            loop = loops[k]
            loop.age, loop.is_proved, loop.is_seen = -1, False, True
            loop.state[:] = tube_state(model, z[k], self._idle)
            loop.parameters[model.uncertain :][: model.known] = z[k, model.first_known :]
        self._planner.start(model, self._loops, mask)
        is_proved = np.array([loop.is_proved for loop in loops], bool)
        is_proved &= ~mask | self._meets_unbreakable(z)
        return is_proved if self.batch_shape else bool(is_proved[0])

    def decide(self, state: Array, proposal: Any, mask: Any = None) -> FilterResult:
        model, loops, mask = self._safety.model, self._loops, mask_for(self.batch_shape, mask)
        z, u = checked_proposals(self.batch_shape, state, proposal, len(self._idle))
        actions, outcomes = u.copy(), np.zeros(len(u), np.int8)
        rules.begin_step()(model, loops, z, mask)
        is_corrected = self._planner.improve(loops, u, mask, actions)
        rules.end_step()(model, loops, u, mask, is_corrected, actions, outcomes, self._arrived)
        if self._unbreakable and not self._safety.noise:  # or else a reading could break one
            outcomes[mask & ~self._meets_unbreakable(z)] = OUTSIDE
        is_sound = not self._safety.caveat
        if self.batch_shape:
            return FilterResult(
                actions, STATUSES[outcomes], (outcomes != OUTSIDE) & mask & is_sound
            )
        outcome = outcomes.item()
        return FilterResult(actions[0], STATUSES[outcome], outcome != OUTSIDE and is_sound)

    def observe(self, state: Array, mask: Any = None) -> Any:
        z, mask = np.array(state, np.float64, ndmin=2), mask_for(self.batch_shape, mask)
        if not rules.observe()(self._safety.model, self._loops, z, mask, self._has_left):
            return ""
        return np.where(self._has_left, LEFT_THE_TUBE, "") if self.batch_shape else LEFT_THE_TUBE

    def _meets_unbreakable(self, z: Array) -> np.ndarray:
        """No tube looks at these, since they hold after any step. A start may still break one."""
        meets = np.ones(len(z), bool)
        for b in self._unbreakable if len(z) else ():
            meets &= b.symbolic(z.T).full()[0] >= 0
        return meets

    def forget(self, mask: Any = None) -> None:
        for k in np.flatnonzero(mask_for(self.batch_shape, mask)).tolist():
            self._loops.rows[k].is_proved = False
