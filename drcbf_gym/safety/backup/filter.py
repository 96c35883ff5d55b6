"""The filter that accepts an action only if a verified plan then brings the plant to rest."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from drcbf_gym.errors import DesignError, warn
from drcbf_gym.kernel import projection
from drcbf_gym.kernel.arrays import Array
from drcbf_gym.safety.backup import decision, layout
from drcbf_gym.safety.backup.model import Model
from drcbf_gym.safety.backup.switching import ESCAPE
from drcbf_gym.safety.backup.tube import KEPT
from drcbf_gym.safety.checks import positive, real_array, vectors, whole
from drcbf_gym.safety.interface import Filter, FilterResult, Status
from drcbf_gym.safety.sets import RESERVE, Bounds, magnitudes
from drcbf_gym.safety.snapshot import recorded_functions
from drcbf_gym.safety.system import StateFunction, System, input_limits

FOR_EVER = 2**62  # steps
MOST_STATES, MOST_INPUTS, MOST_STEPS = 32, 16, 1024
_STATUS_OF = {
    projection.UNCHANGED: Status.UNCHANGED,
    projection.CORRECTED: Status.CORRECTED,
    projection.OUTSIDE: Status.OUTSIDE,
    ESCAPE: Status.ESCAPE,
}


@dataclass(frozen=True)
class Tuning:
    """What `design` chooses. The guarantee holds whatever these are.

    Attributes:
        steps: The length of a plan.
        block: The steps that the proof at rest spells out. The loop must have settled by then.
        linger: The steps at rest before that proof, in which what can still decay does.
        scales: The typical range of each state, each input and each constraint.
        weights: The LQR's, for each state and input over its scale.
        rests: States and inputs at rest, end to end. The first has the most room.
        kept: The share of the domain that was found to have a plan.
    """

    steps: int
    block: int
    linger: int
    scales: Any
    weights: Any
    rests: Any
    kept: float = 0.0


class BackupFilter(Filter):
    """What `design` returns where barriers will not do. A `Shield` keeps its plan between steps.

    Called alone, it plans from nothing, which is slower and may fail where a stored plan would not.

    Args:
        system: The plant.
        constraints: Functions b, safe where b(x) ≥ 0, by name.
        dt: The time for which each action is held, exactly.
        tuning: See `Tuning`.
        actions: For a discrete plant, the input of each action.
        horizon: The steps that a plan covers, or None for all time.
    """

    def __init__(
        self,
        system: System,
        constraints: Mapping[str, StateFunction],
        dt: float,
        tuning: Tuning,
        actions: ArrayLike | None = None,
        horizon: int | None = None,
    ) -> None:
        super().__init__(system, constraints, positive(dt, "dt"))
        self._actions = None if actions is None else checked_actions(actions, system)
        self._horizon = None if horizon is None else whole(horizon, "horizon", 1)
        self._tuning, self._limits = tuning, limits_of(system, self._actions)
        self.model = Model(system, [b for _, b in self.constraint_functions], dt)
        self._shape = self.plant_for(tuning, compiled=False)
        self._rests = np.array(tuning.rests, np.float64)
        if self._rests.ndim != 2 or self._rests.shape[1] != self._shape.n + self._shape.m:
            raise ValueError("Each rest point must hold a state and an input.")
        functions = recorded_functions(self).items()
        self._doubt = max(f"{role} {each.doubt}" if each.doubt else "" for role, each in functions)
        if self._doubt:
            warn(f"No step will be guaranteed: {self._doubt}.")

    @property
    def constraints(self) -> dict[str, Any]:
        return dict(self.constraint_functions)

    @property
    def tuning(self) -> Tuning:
        return self._tuning

    @property
    def actions(self) -> Array | None:
        return self._actions

    @property
    def horizon(self) -> int | None:
        return self._horizon

    @property
    def caveat(self) -> str:
        return self._doubt

    def __call__(self, x: Any, u: Any) -> FilterResult:
        x = vectors(x, self._shape.n, "state")
        return Plans(self, x.shape[:-1])(x, u)

    def contains(self, x: ArrayLike) -> Any:
        x = vectors(x, self._shape.n, "state")
        return Plans(self, x.shape[:-1]).reset(x)

    def broken_at(self, x: ArrayLike) -> list[str]:
        names = [name for name, b in self.constraint_functions if not b(x) >= 0]
        return names or ([] if self.contains(x) else ["the backup plan"])

    @cached_property
    def plant(self) -> layout.Plant:
        return self.plant_for(self._tuning)

    @cached_property
    def at_rest(self) -> tuple[Array, bool]:
        """The plan of staying at the first rest point, and whether it is verified."""
        plan, outcome = hold(self.plant, layout.new_work(self.plant), self._rests[0])
        room = layout.columns_of(self.plant).room
        plan[:, room:] = np.nan_to_num(plan[:, room:], posinf=0) * (outcome == KEPT)
        return plan, outcome == KEPT

    def plant_for(self, tuning: Tuning, compiled: bool = True) -> layout.Plant:
        """The model as compiled code reads it. That code checks no sizes, so this does."""
        system, model, limits = self.system, self.model, self._limits
        n, m, count = len(system.states), system.input_size, len(self.constraint_functions)
        if n > MOST_STATES or m > MOST_INPUTS:
            raise DesignError(
                f"A backup plan takes up to {MOST_STATES} states and {MOST_INPUTS} inputs, and "
                f"this system has {n} and {m}. Leave out states that no constraint depends on."
            )
        lengths = [whole(getattr(tuning, name), name, least) for name, least in _LENGTHS]
        scales = real_array(tuning.scales, "scales", (n + m + count,), finite=True)
        weights = real_array(tuning.weights, "weights", (n + m,), finite=True)
        if max(lengths) > MOST_STEPS or not count or min(*scales, *weights) <= 0:
            raise ValueError(
                f"A plan needs constraints, positive scales and at most {MOST_STEPS} steps."
            )
        levels = np.zeros((m, 0))
        rows = {layout.LOW: limits.low, layout.HIGH: limits.high, layout.WEIGHT: weights}
        rows |= {layout.SCALE: scales[: n + m], layout.B_SCALE: scales[n + m :]}
        rows[layout.DISTURBANCE] = model.half_ranges
        rows[layout.CAST] = (
            RESERVE
            / 2
            * magnitudes(
                input_limits(system) if system.inputs and system.inputs.is_finite else limits
            )
        )
        if self._actions is not None:
            levels = np.sort(self._actions.T)
            rows[layout.HALF_GAP] = np.diff(levels).max(axis=1, initial=0) * (0.5 + 2.0**-30)
        table = np.zeros((layout.TABLE_ROWS, max(map(len, rows.values()))))
        for index, values in rows.items():
            table[index, : len(values)] = values
        programs = ("linear", "remainder", "floors", "advance", "slopes")
        fields: list[Any] = [
            n,
            m,
            n + m * (self._actions is not None),
            len(model.half_ranges),
            count,
        ]
        fields += [*lengths, float(self._horizon or FOR_EVER)]
        fields += [1.0, True] if system.step else [self.dt, False]
        fields += [getattr(model, name).address if compiled else 0 for name in programs]
        return layout.Plant._make([*fields, table, np.ascontiguousarray(levels)])

    def __reduce__(self) -> tuple[Any, ...]:
        given = self.constraints, self.dt, self._tuning, self._actions, self._horizon
        return BackupFilter, (self.system, *given)

    def __deepcopy__(self, _: Any) -> "BackupFilter":
        return self

    def __repr__(self) -> str:
        return (
            f"<a backup plan of {self._tuning.steps} steps of {self.dt:g} s, which keeps "
            f"{', '.join(map(repr, self.constraints))} from {self._tuning.kept:.0%} of the domain>"
        )


_LENGTHS = ("steps", 2), ("block", 1), ("linger", 0)


class Plans:
    """The stored plan of one running loop, or of each in a batch of this shape."""

    def __init__(self, safety: BackupFilter, batch: tuple[int, ...]) -> None:
        self._safety, self.batch, plant = safety, batch, safety.plant
        self._plans = np.zeros((math.prod(batch), *layout.plan_shape(plant)))
        self._memory = np.full((len(self._plans), 1 + plant.m), decision.NO_PLAN)
        self._work = layout.new_work(plant)

    def reset(self, x: Array, mask: Any = None) -> Any:
        """Plan afresh from x. Returns, for each row, whether it has a plan."""
        states, u = np.array(x, np.float64, ndmin=2), np.zeros(self._safety.system.input_size)
        self.forget(True if mask is None else mask)
        functions = [b.symbolic for _, b in self._safety.constraint_functions]
        for k in self._rows(mask):
            if all(float(b(states[k])) >= 0 for b in functions):
                self._run(decision.START, k, states[k], u, u.copy())
        found = self._memory[:, 0] != decision.NO_PLAN
        return found if self.batch else bool(found[0])

    def forget(self, mask: Any) -> None:
        self._memory[np.broadcast_to(mask, len(self._memory)), 0] = decision.NO_PLAN

    def __call__(self, x: Any, u: Any, mask: Any = None) -> FilterResult:
        """Rows where `mask` is false get their proposal back, and keep their plans."""
        system = self._safety.system
        x, u = vectors(x, len(system.states), "state"), vectors(u, system.input_size, "action")
        if not x.shape[:-1] == u.shape[:-1] == self.batch:
            raise ValueError(
                f"The state has shape {x.shape} and the action has shape {u.shape}. Give one "
                f"action for each state, with the batch shape {self.batch} on both."
            )
        x, u = np.array(x, ndmin=2), np.array(u, ndmin=2)
        actions, statuses = u.copy(), np.empty(len(u), dtype=object)
        statuses.fill(Status.UNCHANGED)
        guaranteed = np.zeros(len(u), dtype=bool)
        for k in self._rows(mask):
            outcome = self._run(decision.STEP, k, x[k], u[k], actions[k])
            statuses[k] = _STATUS_OF[outcome]
            guaranteed[k] = outcome != projection.OUTSIDE and not self._safety.caveat
        if self.batch:
            return FilterResult(actions, statuses, guaranteed)
        return FilterResult(actions[0], statuses[0], bool(guaranteed[0]))

    def strayed(self, x: Array) -> np.ndarray:
        """For each row, whether x has left its plan's tube by more than a float32 could."""
        at, ages = layout.columns_of(self._safety.plant), self._memory[:, 0].astype(int)
        rows = self._plans[np.arange(len(ages)), np.minimum(ages, self._plans.shape[1] - 1)]
        low, high, slack = (
            rows[:, at.low : at.high],
            rows[:, at.high : at.spread],
            2.0**-22 * abs(x),
        )
        return (ages > 0) & ((x + slack < low) | (x - slack > high)).any(axis=1)

    def copy(self) -> "Plans":
        other = Plans(self._safety, self.batch)
        other._plans[:], other._memory[:] = self._plans, self._memory
        return other

    def _rows(self, mask: Any) -> Any:
        count = len(self._plans)
        return range(count) if mask is None else np.flatnonzero(np.broadcast_to(mask, count))

    def _run(self, task: int, k: int, x: Array, u: Array, action: Array) -> int:
        safety = self._safety
        shared = safety.plant, self._work, task, safety._rests, safety.at_rest[0]
        return decision.run_backup()(*shared, self._plans[k], self._memory[k], x, u, action)


def run_task(plant: layout.Plant, work: layout.Work, task: int, plan: Array, x: Array) -> int:
    """A task that needs no loop's memory."""
    spare, blank = np.zeros(1 + plant.m), np.zeros(plan.shape)
    return decision.run_backup()(plant, work, task, blank, blank, plan, spare, x, spare, spare)


def hold(plant: layout.Plant, work: layout.Work, rest: Array) -> tuple[Array, int]:
    """The plan of staying at a rest point, and the verifier's outcome."""
    plan = np.zeros(layout.plan_shape(plant))
    plan[0, : len(rest)] = rest
    return plan, run_task(plant, work, decision.HOLD, plan, rest[: plant.n].copy())


def limits_of(system: System, actions: Array | None) -> Bounds:
    limits = input_limits(system) if actions is None else Bounds(actions.min(0), actions.max(0))
    if not limits.is_finite:
        raise DesignError(
            "A backup plan needs finite input limits. Give the System inputs=Bounds(low, high)."
        )
    return limits


def checked_actions(actions: ArrayLike, system: System) -> Array:
    """A row for each action. With one input, a flat list will do."""
    size, limits = system.input_size, input_limits(system)
    count = (
        len(actions)
        if isinstance(actions, list | tuple | np.ndarray) and np.iterable(actions)
        else 0
    )
    shapes = [(count, size), *[(count,)] * (size == 1)]
    rows = real_array(actions, "actions", *shapes, finite=True).reshape(count, size)
    if not count or ((rows < limits.low) | (rows > limits.high)).any():
        raise ValueError(f"actions must list the input of each action, all within {limits}.")
    if len(np.unique(rows, axis=0)) != math.prod(len(np.unique(each)) for each in rows.T):
        raise DesignError(
            "The backup plan rounds each input apart, so actions must hold every combination of "
            "the inputs' values. Add the missing rows, or model the choice as one input."
        )
    rows.flags.writeable = False
    return rows
