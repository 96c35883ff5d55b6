"""The filter's rows as expressions of the state, in continuous time or for a held step."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from drcbf_gym.kernel import projection, shortcut
from drcbf_gym.kernel.arrays import Array
from drcbf_gym.kernel.graph import (
    Node,
    all_of,
    constant,
    in_order,
    is_finite,
    maximum,
    minimum,
    select,
    variables,
)
from drcbf_gym.kernel.intervals import Interval, enclose
from drcbf_gym.kernel.lowering import lower
from drcbf_gym.kernel.program import Program
from drcbf_gym.kernel.reach import Reach
from drcbf_gym.safety import corners, motion
from drcbf_gym.safety.barriers import Barrier
from drcbf_gym.safety.chain import Chain, build_chain, chain_of_piece
from drcbf_gym.safety.gains import BrakingCurve, value_and_slope
from drcbf_gym.safety.sets import Bounds, magnitudes
from drcbf_gym.safety.smoothness import Smoothness, split_minimum
from drcbf_gym.safety.system import Equations, System, input_limits

# Shares of a row's authority. A held row keeps RESERVE in hand. Half of it absorbs the float32
# cast of the action, and half lets a plant whose input cannot reverse stand at its barrier.
RESERVE = 2.0**-21
_ROUNDING_TOLERANCE = 1e-12
# In continuous time a singularity is reported this long before it is met, over the last gain.
_WARNING_TIME = 0.1


@dataclass(frozen=True)
class Row(shortcut.Row):
    checked: Node  # 0 where the row means nothing: there is no proved box, or it is not smooth
    is_smooth: Node = constant(1)  # noqa: RUF009

    @property
    def nodes(self) -> list[Node]:
        offset = select(self.checked, self.offset, math.nan)
        return [offset, *(g.low for g in self.gains), *(g.high for g in self.gains)]

    @property
    def is_defined(self) -> Node:
        return all_of(map(is_finite, self.nodes))


class Rows:
    """Everything that a filter computes from the state before it looks at the action.

    `direct` goes all the way to the action, where the QP has a closed form. Elsewhere `quick` gives
    the same rows to the solver. Where a row is not finite, `careful` runs instead: it splits the
    step more finely, and gives an offset of −∞ if there is still no bound.
    """

    def __init__(self, system: System, barriers: Sequence[Barrier], dt: float | None) -> None:
        self.system, self.dt = system, dt
        self.equations = Equations(system)
        self.x = variables(len(system.states))
        self.chains = [build_chain(self.equations, each, dt is not None) for each in barriers]
        self.levels = [self._lower(*chain.levels) for chain in self.chains]
        self.holds = [
            all_of(level > 0 if chain.barrier._is_strict else level >= 0 for level in levels)
            for chain, levels in zip(self.chains, self.levels, strict=True)
        ]
        self.inside = all_of(self.holds)
        self.may_rest = any(map(self._must_rest, self.chains))
        # For each row, its barrier's index and its own chain.
        self.owners: list[int] = []
        self._row_chains: list[Chain] = []
        self._smoothness = [self._add_rows(i) for i in range(len(self.chains))]
        self._pieces = 1 if dt is None else motion.pieces_for(self.equations, dt)
        self.quick_rows = self._rows(self._pieces)
        self.varying = np.array([[not g.is_point for g in row.gains] for row in self.quick_rows])
        self.quick = self._program(self.quick_rows)
        self.level_values = Program(self.x, [level for each in self.levels for level in each])

    def constants(self, limits: Bounds) -> Array:
        """What the solver needs besides the rows."""
        has_reserve = not (self.dt is None or self.may_rest)
        tolerance = RESERVE / 2 if has_reserve else _ROUNDING_TOLERANCE
        count = len(self.owners)
        return projection.pack(count, tolerance, limits.low, limits.high, has_reserve=has_reserve)

    @cached_property
    def direct(self) -> Program:
        rows = [shortcut.Row(row.nodes[0], row.gains) for row in self.quick_rows]
        limits = input_limits(self.system)
        return projection.direct_program(self.x, rows, self.inside, limits.low, limits.high)

    @cached_property
    def careful_rows(self) -> list[Row]:
        return self._rows(min(max(4 * self._pieces, 16), 64))

    @cached_property
    def careful(self) -> Program:
        return self._program(list(map(self._steering, self.careful_rows, self._row_chains)))

    @cached_property
    def is_smooth(self) -> Program:
        """For each row, 0 where a jump or a corner of its barrier is within reach."""
        return Program(self.x, [row.is_smooth for row in self.quick_rows])

    def _add_rows(self, index: int) -> Smoothness:
        """One row, but in continuous time one for each smooth piece of a minimum."""
        chain = self.chains[index]
        found, parts = [chain.levels[-1]], [chain.levels[-1]]
        if self.dt is None and len(chain.levels) == 1:
            found, parts = split_minimum(chain.levels[0])
        self.owners += [index] * len(found)
        if len(found) == 1:
            self._row_chains.append(chain)
        else:
            self._row_chains += [chain_of_piece(self.equations, chain, each) for each in found]
        smooth_parts = self._lower(*parts) if self.dt is None else None
        return Smoothness(self.levels[index], chain.barrier._is_strict, smooth_parts)

    def _gains(self, chain: Chain) -> list[Node]:
        """An input that is pinned to zero has no effect, and so no share in any tolerance."""
        sizes = magnitudes(input_limits(self.system))
        return [
            g if size else constant(0)
            for g, size in zip(self._lower(chain.gain), sizes, strict=True)
        ]

    def _program(self, rows: list[Row]) -> Program:
        return Program(self.x, [*(node for row in rows for node in row.nodes), self.inside])

    def _lower(self, *expressions: object) -> list[Node]:
        return lower(expressions, self.equations.x, self.x)

    def _rows(self, pieces: int) -> list[Row]:
        if self.dt is None:
            smooth = list(map(self._smooth_nearby, self.chains, self._smoothness))
            return list(map(self._continuous, self._row_chains, (smooth[i] for i in self.owners)))
        inputs = motion.intervals(input_limits(self.system))
        reaches = {
            reads_bound: motion.flow(
                self.equations, self.x, inputs, self.system.disturbances if reads_bound else None
            ).reach(self.dt, pieces)
            for reads_bound in {chain.barrier._reads_bound for chain in self.chains}
        }
        return [
            self._held(chain, smoothness, reaches[chain.barrier._reads_bound], self.dt)
            for chain, smoothness in zip(self.chains, self._smoothness, strict=True)
        ]

    def _smooth_nearby(self, chain: Chain, smoothness: Smoothness) -> Node:
        """The proof needs this at the state alone, but a real loop would step over one state."""
        if not smoothness.singularities:
            return constant(1)
        gain = chain.last_gain
        duration = _WARNING_TIME / (gain.slope if isinstance(gain, BrakingCurve) else gain)
        return smoothness.holds_over(motion.neighbourhood(self.equations, self.x, duration))

    def _continuous(self, chain: Chain, is_smooth: Node) -> Row:
        allowance, _ = value_and_slope(chain.last_gain, chain.levels[-1], self.equations.x)
        (offset,) = self._lower(chain.drift - chain.toll + allowance)
        return Row(offset, [Interval.of(gain) for gain in self._gains(chain)], is_smooth, is_smooth)

    def _must_rest(self, chain: Chain) -> bool:
        """Whether zero may be the only safe input, as for a unicycle that stands beside a disc.

        Such a row has one input and nothing else that moves it, so the input's sign is all that
        matters, and a cast keeps the sign. Its reserve may therefore shrink to nothing.
        """
        limits = input_limits(self.system)
        (rate,), gains = self._lower(chain.drift - chain.toll), self._gains(chain)
        used = [j for j, gain in enumerate(gains) if not gain.equals(0)]
        if len(used) != 1 or not rate.equals(0):
            return False
        low, high = limits.low[used[0]], limits.high[used[0]]
        return 0 in (low, high) or (low == -high and not gains[used[0]].is_constant)

    def _held(self, chain: Chain, smoothness: Smoothness, reach: Reach, dt: float) -> Row:
        """ψ̇ ≥ −λψ(x) all over the step's box, so that ψ(t) ≥ ψ(x)(1 − λt) ≥ 0."""
        if isinstance(chain.last_gain, BrakingCurve):
            raise ValueError(
                f"The last gain of {chain.barrier.name!r} is a BrakingCurve, but a filter with dt "
                "needs a number there. Use the curve for an earlier gain."
            )
        decay = -math.expm1(-chain.last_gain * dt) / dt * (1 - 1e-15)
        # Only a toll that bounds the disturbance has to hold all over the box.
        over_box = chain.toll if chain.barrier._reads_bound else 0
        psi, toll_now, rate = self._lower(
            chain.levels[-1], chain.toll - over_box, chain.drift - over_box
        )
        gains = self._gains(chain)
        box = dict(zip(self.x, reach.during, strict=True))
        lagging = [self.x[i] for i in motion.lagging_states(self.equations)]
        least_rate, gain_ranges = (
            Interval.of(corners.least(rate, box, lagging)),
            enclose(gains, box),
        )
        (psi_range,) = enclose([psi], {state: Interval.of(state) for state in self.x})
        # Rounding must not take a state that counts as inside for one outside.
        least_psi = maximum(psi_range.low, minimum(psi, 0))

        limits = input_limits(self.system)
        sizes = magnitudes(limits)
        reserve = sum(abs(g).high * (RESERVE * s) for g, s in zip(gain_ranges, sizes, strict=True))
        offset = least_rate + Interval.of(least_psi) * Interval.of(decay)
        reserved = (offset - Interval.of(toll_now + reserve)).low
        if self._must_rest(chain):
            reserved = select(offset.low >= 0, maximum(reserved, 0), reserved)

        # A state that this barrier cannot feel may do what it likes.
        felt = set(in_order([rate, *gains, *self._lower(*chain.levels)]))
        checks = [check for x, check in zip(self.x, reach.checks, strict=True) if x in felt]
        has_box, is_smooth = all_of(dict.fromkeys(checks)), smoothness.holds_over(box)
        return Row(reserved, gain_ranges, has_box & is_smooth, select(has_box, is_smooth, 1))

    def _steering(self, row: Row, chain: Chain) -> Row:
        """The row, or where it is undefined, one that asks for all the help the input can give."""
        defined, gains = row.is_defined, []
        for gain, here in zip(row.gains, self._gains(chain), strict=True):
            here = select(is_finite(here), here, 0)
            gains.append(
                Interval(select(defined, gain.low, here), select(defined, gain.high, here))
            )
        return Row(select(defined, row.offset, -math.inf), gains, constant(1))
