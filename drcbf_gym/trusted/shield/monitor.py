"""A check, after each step, that the plant did what its model allows."""

import math
import threading
from collections.abc import Callable
from functools import lru_cache
from typing import cast

import casadi as ca
import numpy as np

from drcbf_gym.trusted.arrays import Array
from drcbf_gym.trusted.expressions.algebra import is_periodic
from drcbf_gym.trusted.expressions.graph import (
    Node,
    all_of,
    apply,
    constant,
    maximum,
    minimum,
    select,
    variables,
)
from drcbf_gym.trusted.expressions.intervals import Interval, enclose
from drcbf_gym.trusted.expressions.lowering import lower
from drcbf_gym.trusted.model import motion
from drcbf_gym.trusted.model.estimate import Belief
from drcbf_gym.trusted.model.reach import Reach
from drcbf_gym.trusted.model.sets import Bounds, magnitudes
from drcbf_gym.trusted.model.system import Equations, input_limits
from drcbf_gym.trusted.native.program import Program
from drcbf_gym.trusted.shield.filter import Filter

# A simulator may hold its state and its action in float32.
_ROUNDING = 2.0**-22

# The findings for one step, each 1 or 0.
ALL_WELL, REACHABLE, INSIDE, IN_DOMAIN, UNSATURATED, INPUT_ALLOWED = range(6)


class Monitor:
    """Compares the state after a step with a box of all that the model could have reached.

    A state outside the box proves the model or its bounds wrong. One inside proves nothing. The
    states are extended ones, as measured, and the input is the one that reached the plant.

    Args:
        safety: The filter, whose system is the model.
        duration: The length of a step.
        saturation: The values at which the plant holds each state, whatever its rate.
        pieces: The least number of pieces of a step. One admits an Euler step as a solution, and
            more give a tighter box.
        may_saturate: Whether a step that reaches those values is all well.
    """

    def __init__(
        self,
        safety: Filter,
        duration: float,
        saturation: Bounds | None,
        pieces: int,
        may_saturate: bool = False,
    ) -> None:
        plant = safety.system.measured
        equations, invariant = Equations(plant), safety.invariant()
        system = equations.system
        after, belief = invariant.x, Belief.of(plant, safety.noise)
        before, u = variables(len(after)), variables(system.input_size)
        start, self._names, self._size = belief.around(before), plant.states, len(after)
        if system.step:  # whose extended model holds each parameter still
            for i in plant.moving_entries:
                start[i] = motion.intervals(system.domain)[i]  # type: ignore[arg-type]
        if saturation is not None:
            endless = np.full(len(after) - len(saturation), np.inf)
            saturation = Bounds([*saturation.low, *-endless], [*saturation.high, *endless])
            if not belief.is_exact:
                start = list(map(_clipped, start, motion.intervals(saturation)))

        errors = [
            _ROUNDING * (size if math.isfinite(size) else abs(entry))
            for entry, size in zip(u, magnitudes(input_limits(system)).tolist(), strict=True)
        ]
        inputs = [Interval(entry - e, entry + e) for entry, e in zip(u, errors, strict=True)]
        is_own_step = saturation is None and (system.step or duration == safety.dt)
        is_delegated = bool(is_own_step and safety.step_reach(pieces == 1))
        box = variables(2 * len(plant.states) * is_delegated)
        if is_delegated:
            given = list(map(Interval, box[: len(box) // 2], box[len(box) // 2 :]))
            given += map(Interval.of, before[len(given) :])
            reach = Reach(given, lambda: given, [])
        elif system.step:
            reach = motion.one_update(equations, start, inputs, system.disturbances)
        else:
            flow = motion.flow(equations, before, inputs, system.disturbances, saturation)
            reach = flow.reach(duration, max(pieces, motion.pieces_for(equations, duration)), start)
        measured = reach.after[: len(plant.states)]  # `ParameterCheck` is for the rest
        for i, noise in enumerate(motion.intervals(safety.noise) if safety.noise else ()):
            measured[i] += noise

        # An env may wrap a state that the model reads only up to whole turns.
        model = [*motion.repeating(equations, after), *invariant.constraints]
        has_bound = system.disturbances is not None or not equations.is_disturbed
        is_checked = reach.checked & constant(has_bound)
        excess = [
            select(is_checked, _excess(first, last, ends, is_periodic(model, last)), 0)
            for first, last, ends in zip(before, after, measured, strict=False)
        ]
        reachable = all_of(1 - (each > 0) > 0 for each in excess)  # NaN: the box has no bound
        unsaturated = _within(reach.during, None if may_saturate else saturation)
        findings = [reachable, invariant.may_hold, invariant.in_domain, unsaturated]
        box_of_step = dict(zip(before + u, [*belief.around(before), *inputs], strict=True))
        both = ca.vertcat(equations.x, equations.u)
        on_input = enclose(lower(safety.input_functions(equations), both, before + u), box_of_step)
        findings.append(all_of(1 - (b.high < 0) for b in on_input))
        programs = [
            Program([*before, *u, *after, *box], outputs)
            for outputs in ([all_of(findings), *findings], excess)
        ]
        self.check, self._excess = (
            _WithReach(each, safety, pieces == 1) if is_delegated else each for each in programs
        )

    def explain(self, step: Array) -> str:
        """Which states were off, for a step given as (state before, input, state after)."""
        pairs = zip(self._names, step[-self._size :], self._excess(step), strict=False)
        return "; ".join(
            f"{name} is {value:.6g}, which is {excess:.3g} beyond what the model allows"
            for name, value, excess in pairs
            if excess > 0
        )


class _WithReach(threading.local):
    """A program whose last inputs are the box that the filter's `step_reach` gives."""

    def __init__(self, program: Program, safety: Filter, admits_euler: bool) -> None:
        self._program, self._reach = (
            program,
            cast(Callable[[Array], Array], safety.step_reach(admits_euler)),
        )

    def __call__(self, steps: Array) -> Array:
        rows = np.atleast_2d(steps)
        return self._program(np.hstack([rows, self._reach(rows)])).reshape(*steps.shape[:-1], -1)


monitor_for = lru_cache(maxsize=32)(Monitor)


def _excess(before: Node, after: Node, bounds: Interval, is_angle: bool) -> Node:
    slack = _ROUNDING * (abs(before) + abs(after)) + 1e-12
    if is_angle:
        turns = (after - 0.5 * (bounds.low + bounds.high)) / math.tau
        after -= math.tau * apply("floor", turns + 0.5)
    return maximum(bounds.low - after, after - bounds.high) - slack


def _clipped(bounds: Interval, limits: Interval) -> Interval:
    ends = bounds.low, bounds.high
    return Interval(*(minimum(maximum(end, limits.low), limits.high) for end in ends))


def _within(box: list[Interval], bounds: Bounds | None) -> Node:
    if bounds is None:
        return constant(1)
    return all_of(
        apply("lt", low, entry.low) & apply("lt", entry.high, high)
        for entry, low, high in zip(box, bounds.low, bounds.high, strict=True)
    )
