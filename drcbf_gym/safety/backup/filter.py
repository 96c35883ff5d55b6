"""The filter that accepts an action only if a verified plan then brings the plant to rest."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from drcbf_gym.errors import DesignError, warn
from drcbf_gym.kernel.arrays import Array
from drcbf_gym.safety.backup import decision, layout
from drcbf_gym.safety.backup.model import Model
from drcbf_gym.safety.backup.plans import Plans
from drcbf_gym.safety.backup.tube import KEPT
from drcbf_gym.safety.checks import not_negative, positive, real_array, whole
from drcbf_gym.safety.estimate import checked_delay, checked_noise
from drcbf_gym.safety.interface import Filter, FilterResult
from drcbf_gym.safety.parameters import Values, joined
from drcbf_gym.safety.sets import RESERVE, Bounds, magnitudes
from drcbf_gym.safety.snapshot import recorded_functions
from drcbf_gym.safety.system import StateFunction, System, input_limits

FOR_EVER = 2**62  # steps
MOST_STATES, MOST_INPUTS, MOST_STEPS = 32, 16, 1024
# Of the noise. Two reach all that a measurement allows, and one more is for the planner's slack.
_WARINESS = 3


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
        slices: Into how many parts the verifier cuts the way out to a step's box. More are tighter.
        is_boxed: Whether each step's disturbance is bounded state by state. That is quicker, and
            loses little if each disturbance acts on one state and the step is short.
        leeway: The share by which the verifier may widen the tube to drop one step's generators.
        anchors: The states and inputs, counted end to end, that rest as at the first rest point.
            Such an input is held there from the plan's second step on, so that the plant coasts.
    """

    steps: int
    block: int
    linger: int
    scales: Any
    weights: Any
    rests: Any
    kept: float = 0.0
    slices: int = 3
    is_boxed: bool = False
    leeway: float = 0.0
    anchors: Any = ()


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
        noise: Bounds on the measured state less the true one.
        delay: The whole steps before an action takes effect.
    """

    _last_resort = "the backup plan"

    def __init__(
        self,
        system: System,
        constraints: Mapping[str, StateFunction],
        dt: float,
        tuning: Tuning,
        actions: ArrayLike | None = None,
        horizon: int | None = None,
        noise: Bounds | None = None,
        delay: int = 0,
    ) -> None:
        super().__init__(system, constraints, positive(dt, "dt"))
        self._noise, self._delay = checked_noise(noise, len(system.states)), checked_delay(delay)
        self._actions = None if actions is None else checked_actions(actions, system)
        self._horizon = None if horizon is None else min(whole(horizon, "horizon", 1), FOR_EVER)
        self._tuning, self._limits = tuning, limits_of(system, self._actions)
        self.model = Model(
            system, [b for _, b in self.constraint_functions], dt, bool(tuning.is_boxed)
        )
        self.plant_for(tuning, compiled=False)
        self.rests = np.array(tuning.rests, np.float64)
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

    def __call__(self, x: Any, u: Any, parameters: Values = None) -> FilterResult:
        z = joined(self.system, x, parameters)
        return self.memory(z.shape[:-1]).alone(z, u)

    def contains(self, x: ArrayLike, parameters: Values = None) -> Any:
        z = joined(self.system, x, parameters)
        return self.memory(z.shape[:-1]).reset(z, is_true=True)

    def memory(self, batch: tuple[int, ...]) -> Plans:
        return Plans(self, batch)

    @cached_property
    def plant(self) -> layout.Plant:
        return self.plant_for(self._tuning)

    @cached_property
    def wary_plant(self) -> layout.Plant:
        """For a plan from a true state, which must serve every measurement of it."""
        table = self.plant.table.copy()
        table[layout.START] *= _WARINESS
        return self.plant._replace(table=table)

    @cached_property
    def at_rest(self) -> tuple[Array, bool]:
        """The plan of staying at the first rest point, and whether it is verified."""
        plan, outcome = hold(self.plant, layout.new_work(self.plant), self.rests[0])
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
        if lengths[0] < self._delay + 2:
            raise ValueError("A plan must be at least two steps longer than the delay.")
        scales = real_array(tuning.scales, "scales", (n + m + count,), finite=True)
        weights = real_array(tuning.weights, "weights", (n + m,), finite=True)
        if max(lengths) > MOST_STEPS or not count or min(*scales, *weights) <= 0:
            raise ValueError(
                f"A plan needs constraints, positive scales and at most {MOST_STEPS} steps."
            )
        rests, levels = np.array(tuning.rests, np.float64), np.zeros((m, 0))
        if rests.ndim != 2 or not len(rests) or rests.shape[1] != n + m:
            raise ValueError("Each rest point must hold a state and an input.")
        rows = {layout.LOW: limits.low, layout.HIGH: limits.high, layout.WEIGHT: weights}
        rows |= {layout.SCALE: scales[: n + m], layout.B_SCALE: scales[n + m :]}
        rows |= {layout.DISTURBANCE: model.half_ranges, layout.GIVEN: model.middle}
        rows[layout.ANCHOR] = np.where(np.isin(range(n + m), tuning.anchors), rests[0], np.nan)
        noise = magnitudes(self._noise) * (1 + 2.0**-30) if self._noise else np.zeros(n)
        rows |= {layout.SENSOR: noise, layout.START: noise}
        whole_range = input_limits(system)  # which an action space may span, beyond the actions
        sizes = magnitudes(whole_range if whole_range.is_finite else limits)
        rows[layout.CAST] = RESERVE / 2 * sizes
        if self._actions is not None:
            levels = np.sort(self._actions.T)
            rows[layout.HALF_GAP] = np.diff(levels).max(axis=1, initial=0) * (0.5 + 2.0**-30)
        table = np.zeros((layout.TABLE_ROWS, max(map(len, rows.values()))))
        for index, values in rows.items():
            table[index, : len(values)] = values
        carries = m * (self._actions is not None)
        fields: list[Any] = [n, m, n + carries + m * self._delay, carries, self._delay]
        fields += [n * bool(self._noise), len(model.middle), len(model.half_ranges), count]
        fields += [*lengths, float(self._horizon or FOR_EVER)]
        fields += [1.0, True] if system.step else [self.dt, False]
        fields += [not_negative(tuning.leeway, "leeway")]
        fields += self._addresses(tuning.slices) if compiled else [0] * 6
        return layout.Plant._make([*fields, table, np.ascontiguousarray(levels)])

    def _addresses(self, slices: int) -> list[int]:
        model = self.model
        return [
            model.linear.lasting_address,
            model.remainder.lasting_address,
            model.bend.fan_address if slices > 1 else model.bend.lasting_address,
            model.floors.lasting_address,
            model.advance.lasting_address,
            model.slopes.lasting_address,
        ]

    def __reduce__(self) -> tuple[Any, ...]:
        given = self.constraints, self.dt, self._tuning, self._actions, self._horizon
        return BackupFilter, (self.system, *given, self._noise, self._delay)

    def __deepcopy__(self, _: Any) -> "BackupFilter":
        return self

    def __repr__(self) -> str:
        return (
            f"<a backup plan of {self._tuning.steps} steps of {self.dt:g} s, which keeps "
            f"{', '.join(map(repr, self.constraints))} from {self._tuning.kept:.0%} of the domain"
            + (">" if self._horizon is None else f", for {self._horizon:,} steps>")
        )


_LENGTHS = ("steps", 2), ("block", 1), ("linger", 0), ("slices", 1)


def run_task(plant: layout.Plant, work: layout.Work, task: int, plan: Array, x: Array) -> int:
    """A task that needs no loop's memory."""
    spare, blank = np.zeros(1 + plant.m), np.zeros(plan.shape)
    return decision.run_backup()(plant, work, task, blank, blank, plan, spare, x, spare, spare)


def hold(plant: layout.Plant, work: layout.Work, rest: Array) -> tuple[Array, int]:
    """The plan of staying at a rest point, and the verifier's outcome."""
    plan = np.zeros(layout.plan_shape(plant))
    plan[0, : len(rest)] = rest
    return plan, run_task(
        plant, work, decision.HOLD, plan, layout.tube_state(plant, rest, rest[plant.n :])
    )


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
