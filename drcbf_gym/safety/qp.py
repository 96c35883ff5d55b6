"""The QP's constraints as expressions of the state, in continuous time or for sampled data."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np

from drcbf_gym.errors import DesignError
from drcbf_gym.kernel import closed_form, projection
from drcbf_gym.kernel.arrays import Array
from drcbf_gym.kernel.continuity import singularities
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
from drcbf_gym.safety import motion
from drcbf_gym.safety.backup.escape import Escape
from drcbf_gym.safety.backup.switching import Switch
from drcbf_gym.safety.barriers import Barrier
from drcbf_gym.safety.chain import Chain, build_chain, chain_of_piece
from drcbf_gym.safety.gains import BrakingCurve, value_and_slope
from drcbf_gym.safety.sets import RESERVE, Bounds, magnitudes
from drcbf_gym.safety.smoothness import Smoothness, split_minimum
from drcbf_gym.safety.snapshot import functions_of
from drcbf_gym.safety.system import Equations, System, input_limits

_ROUNDING_TOLERANCE = 1e-12
_MOST_STATES = 3  # of a vertex bound: each doubles the work
# In continuous time a singularity is reported this long before it is met, over the last gain.
_WARNING_TIME = 0.1


@dataclass(frozen=True)
class Constraint(closed_form.Constraint):
    checked: Node  # 0 where it means nothing: there is no proved box, or it is not smooth
    is_smooth: Node = constant(1)  # noqa: RUF009

    @property
    def nodes(self) -> list[Node]:
        offset = select(self.checked, self.offset, math.nan)
        return [offset, *(g.low for g in self.coefficients), *(g.high for g in self.coefficients)]

    @property
    def is_defined(self) -> Node:
        return all_of(map(is_finite, self.nodes))


class BarrierQP:
    """Everything that a filter computes from the state before it looks at the action.

    `direct` goes all the way to the action, where the QP has a closed form. Elsewhere `quick` gives
    the same constraints to the solver. Where a constraint is not finite, `careful` runs instead: it
    splits the step more finely, and gives an offset of −∞ if there is still no bound.
    """

    def __init__(
        self, system: System, barriers: Sequence[Barrier], dt: float | None, escape: Escape | None
    ) -> None:
        self.system, self.dt, self.limits = system, dt, input_limits(system)
        self.equations = Equations(system)
        self.x = variables(len(system.states))
        self.chains = [build_chain(self.equations, each, dt is not None) for each in barriers]
        self.levels = [self._lower(*chain.levels) for chain in self.chains]
        holds = [
            all_of(level > 0 if chain.barrier._is_strict else level >= 0 for level in levels)
            for chain, levels in zip(self.chains, self.levels, strict=True)
        ]
        self.inside = all_of(holds)
        self.may_rest = any(map(self._must_rest, self.chains))
        # For each constraint, its barrier's index and its own chain.
        self.owners: list[int] = []
        self._constraint_chains: list[Chain] = []
        self._smoothness = [self._add_constraints(i) for i in range(len(self.chains))]
        self._pieces = 1 if dt is None else motion.pieces_for(self.equations, dt)
        self.quick_constraints = self._constraints(self._pieces)
        self.varying = np.array(
            [
                [not g.is_point for g in constraint.coefficients]
                for constraint in self.quick_constraints
            ]
        )
        self.quick = self._program(self.quick_constraints)
        self.level_values = Program(self.x, [level for each in self.levels for level in each])
        self.constants = self.constants_for(self.limits)

        self.switch = Switch(self.equations, self.x, barriers, escape, dt) if escape else None
        # One condition on `x` for each name that a message may blame.
        own = [(str(each.name), condition) for each, condition in zip(barriers, holds, strict=True)]
        self.safe_set = self.switch.conditions if self.switch else own
        self.holds = Program(self.x, [condition for _, condition in self.safe_set])

        self.functions = functions_of(system, barriers, escape)
        doubts = [f"{role} {each.doubt}" for role, each in self.functions.items() if each.doubt]
        # Why this may not be the QP of the user's own equations, or "".
        self.doubt = max([*doubts, *(chain.doubt for chain in self.chains)])
        unsound = [
            repr(b.name) for b in barriers if not b._is_sound(self.equations, dt is not None)
        ]
        self.caveat = self.doubt
        if unsound and not self.doubt:
            self.caveat = (
                f"the margins of {' and '.join(unsound)} do not cover the disturbance, or are not "
                "known to, so meeting the QP's constraints guarantees nothing. Use a KDRCBF"
            )

    def values(self, x: Array) -> Array:
        """For each state, the constraints as the solver reads them, and whether it is inside."""
        values = self.quick(x)
        undefined = ~np.isfinite(values).all(axis=1)
        if undefined.any():
            values[undefined] = self.careful(x[undefined])
        return values

    def project(self, program: Program, x: Array, u: Array) -> tuple[Array, np.ndarray]:
        """The solver's actions and outcomes, on the constraints that `quick` or `careful` gives."""
        actions, outcomes = np.empty(u.shape), np.empty(len(u), dtype=np.int8)
        address, lanes = program.for_batch(len(x))
        projection.project_many()(address, lanes, self.constants, x, u, actions, outcomes)
        return actions, outcomes

    def singular_at(self, x: Array) -> str:
        """In a sentence, which barrier has a jump or a corner within reach of x, or ""."""
        for owner, is_smooth in zip(self.owners, self._is_smooth(x), strict=True):
            if not is_smooth:
                return (
                    f"A level of {self.chains[owner].barrier.name!r} may jump, have a corner or be "
                    "undefined within reach of that state. Write it smoothly, or as two barriers."
                )
        return ""

    def constants_for(self, limits: Bounds) -> Array:
        """What the solver needs besides the constraints."""
        has_reserve = not (self.dt is None or self.may_rest)
        tolerance = RESERVE / 2 if has_reserve else _ROUNDING_TOLERANCE
        count = len(self.owners)
        return projection.pack(count, tolerance, limits.low, limits.high, has_reserve=has_reserve)

    @cached_property
    def direct(self) -> Program:
        constraints = [
            closed_form.Constraint(constraint.nodes[0], constraint.coefficients)
            for constraint in self.quick_constraints
        ]
        limits = self.limits
        return projection.direct_program(self.x, constraints, self.inside, limits.low, limits.high)

    @cached_property
    def careful_constraints(self) -> list[Constraint]:
        return self._constraints(min(max(4 * self._pieces, 16), 64))

    @cached_property
    def careful(self) -> Program:
        return self._program(
            list(map(self._steering, self.careful_constraints, self._constraint_chains))
        )

    @cached_property
    def _is_smooth(self) -> Program:
        """For each constraint, 0 where a jump or a corner of its barrier is within reach."""
        return Program(self.x, [constraint.is_smooth for constraint in self.quick_constraints])

    def _add_constraints(self, index: int) -> Smoothness:
        """One constraint, but in continuous time one for each smooth piece of a minimum."""
        chain = self.chains[index]
        found, parts = [chain.levels[-1]], [chain.levels[-1]]
        if self.dt is None and len(chain.levels) == 1:
            found, parts = split_minimum(chain.levels[0])
        self.owners += [index] * len(found)
        if len(found) == 1:
            self._constraint_chains.append(chain)
        else:
            self._constraint_chains += [
                chain_of_piece(self.equations, chain, each) for each in found
            ]
        smooth_parts = self._lower(*parts) if self.dt is None else None
        return Smoothness(self.levels[index], chain.barrier._is_strict, smooth_parts)

    def _coefficients(self, chain: Chain) -> list[Node]:
        """An input that is pinned to zero has no effect, and so no share in any tolerance."""
        sizes = magnitudes(self.limits)
        return [
            g if size else constant(0)
            for g, size in zip(self._lower(chain.coefficients), sizes, strict=True)
        ]

    def _program(self, constraints: list[Constraint]) -> Program:
        return Program(
            self.x,
            [*(node for constraint in constraints for node in constraint.nodes), self.inside],
        )

    def _lower(self, *expressions: object) -> list[Node]:
        return lower(expressions, self.equations.x, self.x)

    def _constraints(self, pieces: int) -> list[Constraint]:
        if self.dt is None:
            return list(map(self._continuous, self._constraint_chains, self.owners))
        inputs = motion.intervals(self.limits)
        reaches = {
            reads_bound: motion.flow(
                self.equations, self.x, inputs, self.system.disturbances if reads_bound else None
            ).reach(self.dt, pieces)
            for reads_bound in {chain.barrier._reads_bound for chain in self.chains}
        }
        return [
            self._sampled(chain, smoothness, reaches[chain.barrier._reads_bound], self.dt)
            for chain, smoothness in zip(self.chains, self._smoothness, strict=True)
        ]

    def _continuous(self, chain: Chain, owner: int) -> Constraint:
        allowance, _ = value_and_slope(chain.last_gain, chain.levels[-1], self.equations.x)
        nodes = [*self._lower(chain.drift - chain.margin + allowance), *self._coefficients(chain)]
        smoothness, is_smooth, is_plain = self._smoothness[owner], constant(1), constant(1)
        box = {state: Interval.of(state) for state in self.x}
        if smoothness.singularities:
            # The proof needs the state alone to be clear of them, but a real loop skips states.
            gain = chain.last_gain
            duration = _WARNING_TIME / (gain.slope if isinstance(gain, BrakingCurve) else gain)
            near = motion.neighbourhood(self.equations, self.x, duration)
            is_smooth, is_plain = smoothness.holds_over(near), smoothness.holds_over(near, True)
            if not is_plain.equals(1):  # beside a corner, meet the constraint for both slopes
                tests = [node for node in in_order(nodes) if node.op in ("lt", "le")]
                box |= dict(zip(tests, enclose(tests, near), strict=True))
        # On atan2's cut the value hangs on the sign of a zero, which an expression does not keep.
        is_plain &= all_of(s.zero > 0 for s in singularities(nodes, False) if s.node.op == "atan2")
        offset, *coefficients = (
            Interval(select(is_plain, node, wide.low), select(is_plain, node, wide.high))
            for node, wide in zip(nodes, enclose(nodes, box), strict=True)
        )
        return Constraint(offset.low, coefficients, is_smooth, is_smooth)

    def _must_rest(self, chain: Chain) -> bool:
        """Whether zero may be the only safe input, as for a unicycle that stands beside a disc.

        Such a constraint has one input and nothing else that moves it, so the input's sign is all
        that matters, and a cast keeps the sign. Its reserve may therefore shrink to nothing.
        """
        limits = self.limits
        (rate,), coefficients = self._lower(chain.drift - chain.margin), self._coefficients(chain)
        used = [j for j, coefficient in enumerate(coefficients) if not coefficient.equals(0)]
        if len(used) != 1 or not rate.equals(0):
            return False
        low, high = limits.low[used[0]], limits.high[used[0]]
        return 0 in (low, high) or (low == -high and not coefficients[used[0]].is_constant)

    def _sampled(self, chain: Chain, smoothness: Smoothness, reach: Reach, dt: float) -> Constraint:
        """ψ̇ ≥ −λψ(x) all over the step's box, so that ψ(t) ≥ ψ(x)(1 − λt) ≥ 0."""
        if isinstance(chain.last_gain, BrakingCurve):
            raise DesignError(
                f"The last gain of {chain.barrier.name!r} is a BrakingCurve, but a filter with dt "
                "needs a number there. Use the curve for an earlier gain."
            )
        decay = -math.expm1(-chain.last_gain * dt) / dt * (1 - 1e-15)
        # Only a margin that bounds the disturbance has to hold all over the box.
        over_box = chain.margin if chain.barrier._reads_bound else 0
        psi, margin_now, rate = self._lower(
            chain.levels[-1], chain.margin - over_box, chain.drift - over_box
        )
        coefficients = self._coefficients(chain)
        box = dict(zip(self.x, reach.during, strict=True))
        lagging = [self.x[i] for i in motion.lagging_states(self.equations)]
        least_rate, ranges = (
            Interval.of(vertex_bound(rate, box, lagging)),
            enclose(coefficients, box),
        )
        (psi_range,) = enclose([psi], {state: Interval.of(state) for state in self.x})
        # Rounding must not take a state that counts as inside for one outside.
        least_psi = maximum(psi_range.low, minimum(psi, 0))

        limits = self.limits
        sizes = magnitudes(limits)
        reserve = sum(abs(g).high * (RESERVE * s) for g, s in zip(ranges, sizes, strict=True))
        offset = least_rate + Interval.of(least_psi) * Interval.of(decay)
        reserved = (offset - Interval.of(margin_now + reserve)).low
        if self._must_rest(chain):
            reserved = select(offset.low >= 0, maximum(reserved, 0), reserved)

        # A state that this barrier cannot feel may do what it likes.
        felt = set(in_order([rate, *coefficients, *self._lower(*chain.levels)]))
        checks = [check for x, check in zip(self.x, reach.checks, strict=True) if x in felt]
        has_box, is_smooth = all_of(dict.fromkeys(checks)), smoothness.holds_over(box)
        return Constraint(reserved, ranges, has_box & is_smooth, select(has_box, is_smooth, 1))

    def _steering(self, constraint: Constraint, chain: Chain) -> Constraint:
        """The constraint, or where it is undefined, one that asks the input for all it has."""
        defined, coefficients = constraint.is_defined, []
        for coefficient, here in zip(
            constraint.coefficients, self._coefficients(chain), strict=True
        ):
            here = select(is_finite(here), here, 0)
            coefficients.append(
                Interval(
                    select(defined, coefficient.low, here), select(defined, coefficient.high, here)
                )
            )
        return Constraint(select(defined, constraint.offset, -math.inf), coefficients, constant(1))


def vertex_bound(rate: Node, box: Mapping[Node, Interval], lagging: Sequence[Node]) -> Node:
    """A lower bound on the rate over the box, tighter where it reads a lagging state twice.

    Intervals take 50·v − 5·v as if each v could have its own value, and find 55 where there is 45.
    A rate that is affine in v is least at one end of v's interval, so the ends are tried in turn.
    """
    states = [state for state in lagging if _degree(rate, state) == 1][:_MOST_STATES]
    ends = [(Interval.of(box[state].low), Interval.of(box[state].high)) for state in states]
    corners = [{**box, **dict(zip(states, at, strict=True))} for at in itertools.product(*ends)]
    return reduce(minimum, [enclose([rate], corner)[0].low for corner in corners])


def _degree(expression: Node, state: Node) -> int:
    """0 if the expression does not read the state, 1 if it is affine in it, and otherwise 2."""
    known: dict[Node, int] = {}
    for node in in_order([expression]):
        args = [known[arg] for arg in node.args]
        if node.op in ("add", "sub", "neg"):
            known[node] = max(args)
        elif node.op == "mul" or (node.op == "div" and args[1] == 0):
            known[node] = min(sum(args), 2)
        else:
            known[node] = 2 if any(args) else int(node is state)
    return known[expression]
