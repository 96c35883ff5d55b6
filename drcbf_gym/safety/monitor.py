"""A check, after each step, that the plant did what its model allows."""

import math
from functools import lru_cache

from drcbf_gym.kernel.arrays import Array
from drcbf_gym.kernel.graph import Node, all_of, apply, constant, maximum, select, variables
from drcbf_gym.kernel.intervals import Interval
from drcbf_gym.kernel.lowering import lower
from drcbf_gym.kernel.periods import is_periodic
from drcbf_gym.kernel.program import Program
from drcbf_gym.safety import motion
from drcbf_gym.safety.filter import SafetyFilter
from drcbf_gym.safety.sets import Bounds, magnitudes

# A simulator may hold its state and its action in float32.
_ROUNDING = 2.0**-22

# The findings for one step, each 1 or 0.
ALL_WELL, REACHABLE, INSIDE, IN_DOMAIN, CLEAR_OF_STOPS = range(5)


class Monitor:
    """Compares the state after a step with a box of all that the model could have reached.

    A state outside the box proves the model or its bounds wrong. One inside proves nothing.

    Args:
        safety: The filter, whose system is the model.
        duration: The length of a step.
        stops: The values at which the plant holds each state, whatever its rate.
        pieces: The least number of pieces of a step. One admits an Euler step as a solution, and
            more give a tighter box.
    """

    def __init__(
        self, safety: SafetyFilter, duration: float, stops: Bounds | None, pieces: int
    ) -> None:
        rows, system = safety._rows, safety.system
        self._system = system
        after, before, u = rows.x, variables(len(rows.x)), variables(system.input_size)
        sizes = magnitudes(safety._limits)
        errors = [
            _ROUNDING * (size if math.isfinite(size) else abs(entry))
            for entry, size in zip(u, sizes.tolist(), strict=True)
        ]
        inputs = [Interval(entry - e, entry + e) for entry, e in zip(u, errors, strict=True)]
        pieces = max(pieces, motion.pieces_for(rows.equations, duration))
        flow = motion.flow(rows.equations, before, inputs, system.disturbances, stops)
        reach = flow.reach(duration, pieces)

        has_bound = system.disturbances is not None or not rows.equations.is_disturbed
        is_checked = reach.checked & constant(has_bound)
        excess = [
            select(is_checked, _excess(*each), 0)
            for each in zip(before, after, reach.after, _angles(safety), strict=True)
        ]
        reachable = all_of(1 - (each > 0) > 0 for each in excess)  # NaN: the box has no bound
        inside = all_of(holds for _, holds in safety._conditions)
        in_domain = _within([Interval.of(x) for x in after], system.domain, strictly=False)
        findings = [reachable, inside, in_domain, _within(reach.during, stops, strictly=True)]
        self.check = Program([*before, *u, *after], [all_of(findings), *findings])
        self._excess = Program([*before, *u, *after], excess)

    def explain(self, step: Array) -> str:
        """Which states were off, for a step given as (state before, input, state after)."""
        names = self._system.states
        pairs = zip(names, step[-len(names) :], self._excess(step), strict=True)
        return "; ".join(
            f"{name} is {value:.6g}, which is {excess:.3g} beyond what the model allows"
            for name, value, excess in pairs
            if excess > 0
        )


monitor_for = lru_cache(maxsize=32)(Monitor)


def _excess(before: Node, after: Node, bounds: Interval, is_angle: bool) -> Node:
    slack = _ROUNDING * (abs(before) + abs(after)) + 1e-12
    if is_angle:
        turns = (after - 0.5 * (bounds.low + bounds.high)) / math.tau
        after -= math.tau * apply("floor", turns + 0.5)
    return maximum(bounds.low - after, after - bounds.high) - slack


def _within(box: list[Interval], bounds: Bounds | None, strictly: bool) -> Node:
    if bounds is None:
        return constant(1)
    op = "lt" if strictly else "le"
    return all_of(
        apply(op, low, entry.low) & apply(op, entry.high, high)
        for entry, low, high in zip(box, bounds.low, bounds.high, strict=True)
    )


def _angles(safety: SafetyFilter) -> list[bool]:
    """Which states matter, but only up to whole turns, so that an env may wrap them."""
    rows, equations = safety._rows, safety._rows.equations
    model = lower([equations.f, equations.g, equations.h], equations.x, rows.x)
    barriers = [levels[0] for levels in rows.levels]
    return [is_periodic([*model, *barriers], state) for state in rows.x]
