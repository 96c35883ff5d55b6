"""Boxes that hold every state reachable within a step, as expressions of the starting state.

Entry i can pass a value above its start only while it lies above its start, so its upper bound
needs the rate on that part of the box alone. Unlike the plain test x + [0, T]·F(R) ⊆ R, this
sees that a stable state slows down, and so the boxes of a fast actuator do not blow up.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from drcbf_gym.trusted.expressions.graph import Node, all_of, constant, in_order, maximum, minimum
from drcbf_gym.trusted.expressions.intervals import Interval, enclose

# Sweeps over states that feed back on themselves, before the check. Growth may need one for each
# state to get round the loop.
_FEWEST_GUESSES, _MOST_GUESSES = 2, 6
_LARGE_GROUP = 64
_PADDING = 0.25  # of a guess, as a share of its growth
_NEGLIGIBLE = 1.1  # the most by which a fixed range may exceed a rate's range at one state


@dataclass(frozen=True)
class Reach:
    during: list[Interval]  # at any time within the step
    find_after: Callable[[], list[Interval]]  # which most callers need not pay for
    checks: list[Node]  # for each state: 1 where its bounds are proved, 0 where they mean nothing

    @cached_property
    def after(self) -> list[Interval]:
        """At the step's end."""
        return self.find_after()

    @property
    def checked(self) -> Node:
        return all_of(dict.fromkeys(self.checks))


class Flow:
    """The differential inclusion ẋ = rates(x, w), for signals w(t) anywhere in `signals`.

    `saturation` gives each entry's lowest and highest value, where the plant holds it there.
    """

    def __init__(
        self,
        states: Sequence[Node],
        rates: Sequence[Node],
        signals: Mapping[Node, Interval],
        saturation: Sequence[tuple[float, float]] | None = None,
    ) -> None:
        self._states, self._rates, self._signals, self._saturation = (
            states,
            rates,
            signals,
            saturation,
        )
        position = {state: i for i, state in enumerate(states)}
        self._reads = [{position[n] for n in in_order([rate]) if n in position} for rate in rates]
        self._fixed = self._fixed_rates()
        for i in self._fixed:
            self._reads[i] = set()
        driven = [any(node in signals for node in in_order([rate])) for rate in rates]
        self._groups = _feedback_groups(self._reads, driven)

    def reach(self, duration: float, pieces: int, start: list[Interval] | None = None) -> Reach:
        """Split the step into `pieces`, and chain their boxes. `start` is the states by default."""
        span = Interval.of(duration) * Interval.of(1 / pieces)
        if pieces & (pieces - 1):
            span *= Interval.of(1 - 2.0**-52, 1 + 2.0**-52)  # 1 / pieces was rounded
        start = start or [Interval.of(state) for state in self._states]
        during, checks = list(start), [constant(1)] * len(start)
        for piece in range(pieces):
            box, holds = self._box(start, span)
            during = [a.hull(b) for a, b in zip(during, box, strict=True)] if piece else box
            after = partial(self._ends, start, box, span)
            start = after() if piece < pieces - 1 else start
            checks = [a & b for a, b in zip(checks, holds, strict=True)]
        return Reach(during, after, checks)

    @property
    def faint_waves(self) -> set[Node]:
        """The sines and cosines that sway a rate far less than the signals do."""
        nodes = in_order([self._rates[i] for i in self._fixed])
        return {node for node in nodes if node.op in ("sin", "cos")}

    def _fixed_rates(self) -> dict[int, Interval]:
        """Rates that the state sways so little that one range will do everywhere.

        Such a rate, like an input plus a small sine, closes no loop that would need a guess.
        """

        def over(states: Interval) -> list[Interval]:
            return enclose(self._rates, {**self._signals, **dict.fromkeys(self._states, states)})

        pairs = zip(over(Interval.of(-math.inf, math.inf)), over(Interval.of(0)), strict=True)
        return {
            i: everywhere
            for i, (everywhere, at_zero) in enumerate(pairs)
            if _width(everywhere) <= _NEGLIGIBLE * _width(at_zero) < math.inf
        }

    def _box(self, start: list[Interval], span: Interval) -> tuple[list[Interval], list[Node]]:
        box, holds = list(start), [constant(1)] * len(start)
        for group in self._groups:
            guesses, checks = {}, [holds[j] for i in group for j in sorted(self._reads[i])]
            if len(group) > 1 or group[0] in self._reads[group[0]]:
                for i in group * self._sweeps(group):
                    guesses[i] = _padded(self._growth(i, start[i], box, span), start[i])
                    box[i] = start[i] + guesses[i]
            # Each new bound holds for as long as the state is within the guess, and lies inside it.
            for i in group:
                growth = self._growth(i, start[i], box, span)
                if guesses:
                    checks += [guesses[i].low <= growth.low, growth.high <= guesses[i].high]
                box[i] = self._saturated(i, start[i] + growth)
            for i in group:
                holds[i] = all_of(dict.fromkeys(checks))
        return box, holds

    def _sweeps(self, group: list[int]) -> int:
        if len(group) > _LARGE_GROUP and all(self._reads[i].issuperset(group) for i in group):
            return _FEWEST_GUESSES  # each state reads every other, so the loop is short
        return min(max(len(group), _FEWEST_GUESSES), _MOST_GUESSES)

    def _outer_rates(self, i: int, start: Interval, box: list[Interval]) -> tuple[Node, Node]:
        """The least rate of entry i below its start, and the greatest above."""
        below, above = Interval(box[i].low, start.low), Interval(start.high, box[i].high)
        return self._rate(i, box, below).low, self._rate(i, box, above).high

    def _growth(self, i: int, start: Interval, box: list[Interval], span: Interval) -> Interval:
        least, greatest = self._outer_rates(i, start, box)
        return Interval.of(span.high) * Interval(minimum(least, 0), maximum(greatest, 0))

    def _ends(self, start: list[Interval], box: list[Interval], span: Interval) -> list[Interval]:
        return [self._end(i, start[i], box, span) for i in range(len(box))]

    def _end(self, i: int, start: Interval, box: list[Interval], span: Interval) -> Interval:
        """Each bound moves on a line that no state can cross, given the rates along that line."""
        rise, fall = self._outer_rates(i, start, box)
        longest = Interval.of(span.high)
        floor_top = Interval.of(start.low) + longest * Interval.of(maximum(rise, 0))
        ceiling_foot = Interval.of(start.high) + longest * Interval.of(minimum(fall, 0))
        slowest = self._rate(i, box, Interval(box[i].low, floor_top.high)).low
        fastest = self._rate(i, box, Interval(ceiling_foot.low, box[i].high)).high
        end = start + span * Interval(slowest, fastest)
        inside = Interval(maximum(end.low, box[i].low), minimum(end.high, box[i].high))
        return self._saturated(i, inside)

    def _rate(self, i: int, box: list[Interval], own: Interval) -> Interval:
        if i in self._fixed:
            return self._fixed[i]
        entries = {self._states[j]: own if j == i else box[j] for j in self._reads[i]}
        return enclose([self._rates[i]], {**self._signals, **entries})[0]

    def _saturated(self, i: int, bounds: Interval) -> Interval:
        if self._saturation is None:
            return bounds
        low, high = self._saturation[i]
        return Interval(*(minimum(maximum(end, low), high) for end in (bounds.low, bounds.high)))


def _width(bounds: Interval) -> float:
    width = bounds.high - bounds.low
    return width.value if width.is_constant else math.nan


def _padded(growth: Interval, start: Interval) -> Interval:
    padding = _PADDING * (growth.high - growth.low) + 2.0**-40 * abs(start.high)
    return Interval(growth.low - padding, growth.high + padding)


def _feedback_groups(reads: list[set[int]], driven: list[bool]) -> list[list[int]]:
    """Sets of states that depend on each other, each set after those that it depends on."""
    size = len(reads)
    direct = np.zeros((size, size), dtype=bool)
    for i, others in enumerate(reads):
        direct[i, list(others)] = True
    needs = direct | np.eye(size, dtype=bool)
    for k in range(size):
        needs[needs[:, k]] |= needs[k]
    # Within a set, growth spreads from the states that a signal drives, so those come first.
    order = [i for i in range(size) if driven[i]]
    for j in order:
        order += [int(i) for i in np.flatnonzero(direct[:, j]) if i not in order]
    order += [i for i in range(size) if i not in order]
    groups: dict[bytes, list[int]] = {}
    for i in sorted(order, key=lambda i: needs[i].sum()):
        groups.setdefault(needs[i].tobytes(), []).append(i)
    return list(groups.values())
