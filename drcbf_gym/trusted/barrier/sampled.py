"""The constraints that keep a barrier through a step with a zero-order hold.

Each implies ψ(t) ≥ ψ(x)(1 − λt) ≥ 0 for the last level ψ. docs/guarantee.md has the proofs.
"""

import itertools
import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce

import casadi as ca

from drcbf_gym.trusted.barrier.chain import Chain
from drcbf_gym.trusted.barrier.check import Row
from drcbf_gym.trusted.barrier.gains import BrakingCurve
from drcbf_gym.trusted.barrier.smoothness import Smoothness
from drcbf_gym.trusted.errors import DesignError
from drcbf_gym.trusted.expressions.algebra import degree
from drcbf_gym.trusted.expressions.derivatives import gradient, jumps
from drcbf_gym.trusted.expressions.graph import (
    Node,
    all_of,
    constant,
    in_order,
    is_finite,
    maximum,
    minimum,
    select,
)
from drcbf_gym.trusted.expressions.intervals import Interval, enclose
from drcbf_gym.trusted.expressions.lowering import lower
from drcbf_gym.trusted.model import motion
from drcbf_gym.trusted.model.reach import Reach
from drcbf_gym.trusted.model.sets import RESERVE, Ball, magnitudes
from drcbf_gym.trusted.model.system import Equations, input_limits

_MOST_STATES = 3  # of a vertex bound: each doubles the work
_LARGE_RATE = 12_000  # nodes, beyond which that is too much work
_ZERO = Interval.of(0)


@dataclass(frozen=True)
class Constraint(Row):
    checked: Node  # 0 where it means nothing: there is no proved box, or it is not smooth
    is_smooth: Node = constant(1)  # noqa: RUF009
    spread: Node = constant(0)  # of the offset over the box, the disturbance aside  # noqa: RUF009

    @property
    def nodes(self) -> list[Node]:
        offset = select(self.checked, self.offset, math.nan)
        return [offset, *(g.low for g in self.coefficients), *(g.high for g in self.coefficients)]

    @property
    def is_defined(self) -> Node:
        return all_of(map(is_finite, self.nodes))

    def where(self, condition: Node, otherwise: "Constraint") -> "Constraint":
        coefficients = [
            Interval(select(condition, a.low, b.low), select(condition, a.high, b.high))
            for a, b in zip(self.coefficients, otherwise.coefficients, strict=True)
        ]
        offset = select(condition, self.offset, otherwise.offset)
        return Constraint(offset, coefficients, select(condition, self.checked, otherwise.checked))

    def steering(self, here: Sequence[Node]) -> "Constraint":
        """Where it is undefined, one that asks for all that the coefficients `here` can give."""
        finite = _at([select(is_finite(each), each, 0) for each in here])
        plain = Constraint(self.offset, self.coefficients, constant(1))
        return plain.where(self.is_defined, Constraint(constant(-math.inf), finite, constant(1)))


@dataclass(frozen=True)
class Step:
    """A step under any input in a box. Constraints on it are written in u − `centre`."""

    reach: Reach
    inputs: Sequence[Interval]
    centre: Sequence[Node]


class SampledBarrier:
    """One barrier's worst-case rate ρ(x, u) = rate(x) + coefficients(x)·u, and bounds on it.

    `start` holds the true state when the step begins. The constraints serve every safe state in it.
    """

    def __init__(
        self,
        equations: Equations,
        x: list[Node],
        chain: Chain,
        coefficients: list[Node],
        smoothness: Smoothness,
        dt: float,
        start: Mapping[Node, Interval],
    ) -> None:
        if isinstance(chain.last_gain, BrakingCurve):
            raise DesignError(
                f"The last gain of {chain.barrier.name!r} is a BrakingCurve, but a filter with dt "
                "needs a number there. Use the curve for an earlier gain."
            )
        self._equations, self._x, self._smoothness, self._dt = equations, x, smoothness, dt
        self.coefficients, self.reads_bound = coefficients, chain.barrier._reads_bound
        self._limits = input_limits(equations.system)
        # Only a margin that bounds the disturbance has to hold all over the box.
        over_box = chain.margin if self.reads_bound else 0
        psi, self._margin_now, self.rate, whole_rate = self._lower(
            chain.levels[-1],
            chain.margin - over_box,
            chain.drift - over_box,
            chain.drift - chain.margin,
        )
        self._start = dict(start)
        (psi_range,) = enclose([psi], start)
        # A box, or rounding, must not take a state that counts as inside for one outside.
        is_exact = all(bounds.low is bounds.high is state for state, bounds in start.items())
        least_psi = maximum(psi_range.low, minimum(psi if is_exact else psi_range.high, 0))
        self.decay = -math.expm1(-chain.last_gain * dt) / dt * (1 - 1e-15)
        self._allowance = Interval.of(least_psi) * Interval.of(self.decay)
        self._felt = set(in_order([self.rate, *coefficients, *self._lower(*chain.levels)]))
        self.must_rest = must_rest(whole_rate, coefficients, equations)

    def first_order(self, step: Step) -> Constraint:
        """ρ + λψ(x) ≥ 0 all over the step's box."""
        box = dict(zip(self._x, step.reach.during, strict=True))
        lagging = [self._x[i] for i in motion.lagging_states(self._equations)]
        ranges = enclose(self.coefficients, box)
        rate = Interval.of(vertex_bound(self.rate, box, lagging)) + _dot(ranges, _at(step.centre))
        spread = _width(enclose([self.rate], box)[0])
        return self._constraint(rate, ranges, spread, step, self._felt, self.must_rest)

    def second_order(self, step: Step, frozen: Collection[Node] = ()) -> list[Constraint]:
        """ρ(x, u) + λψ(x) ≥ 0, and the same with T/2 times the least rate of ρ added.

        Whatever can jump, and any node in `frozen`, takes its whole range over the box in ρ(x, u),
        and in return adds nothing to the rate.
        """
        x, parts, centre = self._x, [self.rate, *self.coefficients], _at(step.centre)
        box = dict(zip(x, step.reach.during, strict=True))
        held = list(jumps(parts).union(frozen))
        rate, *coefficients = enclose(
            parts, self._start | dict(zip(held, enclose(held, box), strict=True))
        )
        start = rate + _dot(coefficients, centre)

        # With u = centre + δ, ∇ρ·ẋ is its value at δ = 0 plus Σⱼ δⱼ(∇gⱼ·ẋ + ∇ρ(centre)·Gⱼ).
        of_rate, *of_coefficients = (gradient(part, x, set(held)) for part in parts)
        of_rho = [
            sum((c * each[i] for c, each in zip(step.centre, of_coefficients, strict=True)), own)
            for i, own in enumerate(of_rate)
        ]
        drift, columns, disturbances = self._field()
        signals = [*step.inputs, *disturbances]
        read = [of_rho, *of_coefficients]
        box |= {c: Interval.of(c) for c in step.centre}

        def along(slopes: list[Node]) -> list[Interval]:
            """The rate of change due to the drift, and then to one unit of each signal."""
            return enclose([_sum(slopes, each) for each in (drift, *columns)], box)

        free, *effects = along(of_rho)
        calm = free + _dot(effects[: len(centre)], centre)
        change = calm + _dot(effects[len(centre) :], disturbances)
        slopes = [
            _dot(along(each), [Interval.of(1), *signals]) + effect if size else _ZERO
            for each, effect, size in zip(of_coefficients, effects, self._sizes, strict=False)
        ]
        half = Interval.of(self._dt / 2)
        felt = self._felt | {
            node
            for each in read
            for node in in_order([_sum(each, column) for column in (drift, *columns)])
        }
        ends = [g + half * slope for g, slope in zip(coefficients, slopes, strict=True)]
        spread = _width(start) + self._dt / 2 * _width(calm)
        return [
            self._constraint(start, coefficients, _width(start), step, felt, False),
            self._constraint(start + half * change, ends, spread, step, felt, False),
        ]

    def _constraint(
        self,
        rate: Interval,
        ranges: list[Interval],
        spread: Node,
        step: Step,
        felt: set[Node],
        may_rest: bool,
    ) -> Constraint:
        reserve = sum(abs(g).high * (RESERVE * s) for g, s in zip(ranges, self._sizes, strict=True))
        offset = rate + self._allowance
        reserved = (offset - Interval.of(self._margin_now + reserve)).low
        if may_rest and all(c.equals(0) for c in step.centre):
            reserved = select(offset.low >= 0, maximum(reserved, 0), reserved)
        # A state that this barrier cannot feel may do what it likes.
        checks = [check for x, check in zip(self._x, step.reach.checks, strict=True) if x in felt]
        has_box = all_of(dict.fromkeys(checks))
        is_smooth = self._smoothness.holds_over(dict(zip(self._x, step.reach.during, strict=True)))
        return Constraint(
            reserved, ranges, has_box & is_smooth, select(has_box, is_smooth, 1), spread
        )

    def _field(self) -> tuple[list[Node], list[list[Node]], list[Interval]]:
        """f, the columns of g and then of h, and the range of each disturbance."""
        equations = self._equations
        region, columns, ranges = equations.system.disturbances, ca.horzsplit(equations.g), []
        if self.reads_bound and region is not None:
            columns += ca.horzsplit(equations.h)
            if isinstance(region, Ball):
                ranges = [Interval.of(-region.radius, region.radius)] * equations.h.size2()
            else:
                ranges = motion.intervals(region)
        return self._lower(equations.f), [self._lower(each) for each in columns], ranges

    @property
    def _sizes(self) -> list[float]:
        return magnitudes(self._limits).tolist()

    def _lower(self, *expressions: object) -> list[Node]:
        return lower(expressions, self._equations.x, self._x)


def must_rest(rate: Node, coefficients: Sequence[Node], equations: Equations) -> bool:
    """Whether zero may be the only safe input, as for a unicycle that stands beside a disc.

    Such a constraint has one input and nothing else that moves it, so the input's sign is all that
    matters, and a cast keeps the sign. Its reserve may therefore shrink to nothing.
    """
    limits = input_limits(equations.system)
    used = [j for j, coefficient in enumerate(coefficients) if not coefficient.equals(0)]
    if len(used) != 1 or not rate.equals(0):
        return False
    low, high = limits.low[used[0]], limits.high[used[0]]
    return 0 in (low, high) or (low == -high and not coefficients[used[0]].is_constant)


def _at(values: Sequence[Node]) -> list[Interval]:
    return [Interval.of(each) for each in values]


def _dot(a: Sequence[Interval], b: Sequence[Interval]) -> Interval:
    return sum((one * other for one, other in zip(a, b, strict=True)), _ZERO)


def _sum(a: Sequence[Node], b: Sequence[Node]) -> Node:
    return sum((one * other for one, other in zip(a, b, strict=True)), constant(0))


def _width(bounds: Interval) -> Node:
    return constant(0) if bounds.is_point else bounds.high - bounds.low


def vertex_bound(rate: Node, box: Mapping[Node, Interval], lagging: Sequence[Node]) -> Node:
    """A lower bound on the rate over the box, tighter where it reads a lagging state twice.

    Intervals take 50·v − 5·v as if each v could have its own value, and find 55 where there is 45.
    A rate that is affine in v is least at one end of v's interval, so the ends are tried in turn.
    """
    most = _MOST_STATES if lagging and len(in_order([rate])) <= _LARGE_RATE else 0
    states = [*itertools.islice((each for each in lagging if degree(rate, [each]) == 1), most)]
    ends = [(Interval.of(box[state].low), Interval.of(box[state].high)) for state in states]
    corners = [{**box, **dict(zip(states, at, strict=True))} for at in itertools.product(*ends)]
    return reduce(minimum, [enclose([rate], corner)[0].low for corner in corners])
