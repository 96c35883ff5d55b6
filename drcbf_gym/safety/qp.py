"""The QP's constraints as expressions of the state, in continuous time or for sampled data."""

from collections.abc import Sequence
from functools import cached_property, reduce

import numpy as np

from drcbf_gym.kernel import closed_form, priority, projection
from drcbf_gym.kernel.arrays import Array
from drcbf_gym.kernel.continuity import singularities
from drcbf_gym.kernel.graph import (
    Node,
    all_of,
    constant,
    in_order,
    maximum,
    minimum,
    select,
    variables,
)
from drcbf_gym.kernel.intervals import Interval, enclose
from drcbf_gym.kernel.lowering import lower
from drcbf_gym.kernel.program import Program
from drcbf_gym.safety import motion
from drcbf_gym.safety.backup.escape import Escape
from drcbf_gym.safety.backup.switching import Switch
from drcbf_gym.safety.barriers import Barrier
from drcbf_gym.safety.chain import Chain, build_chain, chain_of_piece
from drcbf_gym.safety.estimate import Estimator, Forecast
from drcbf_gym.safety.gains import BrakingCurve, value_and_slope
from drcbf_gym.safety.sampled import Constraint, SampledBarrier, Step
from drcbf_gym.safety.sets import RESERVE, Bounds, magnitudes
from drcbf_gym.safety.smoothness import Smoothness, split_minimum
from drcbf_gym.safety.snapshot import functions_of
from drcbf_gym.safety.system import System, affine_equations, input_limits
from drcbf_gym.safety.tight import TightQP

_ROUNDING_TOLERANCE = 1e-12
_BLIND = 0.25  # of the range of the input's effect: the share of it that a box must hide
# In continuous time a singularity is reported this long before it is met, over the last gain.
_WARNING_TIME = 0.1


class BarrierQP:
    """Everything that a filter computes from the state before it looks at the action.

    `direct` goes all the way to the action, where the QP has a closed form. Elsewhere `quick` gives
    the same constraints to the solver. Where a constraint is not finite, `careful` runs instead: it
    splits the step more finely, and gives an offset of −∞ if there is still no bound.

    `x` is the estimate of the extended state. Unless that is exact, `inside` says only that the
    true state may be in the safe set, and `highest` has an upper bound on each level.
    """

    def __init__(
        self,
        system: System,
        barriers: Sequence[Barrier],
        dt: float | None,
        escape: Escape | None,
        tight: bool,
        noise: Bounds | None = None,
        delay: int = 0,
    ) -> None:
        self.equations, self.dt, self.limits = affine_equations(system), dt, input_limits(system)
        self.estimator = Estimator(system, dt, noise, delay)
        self.system, self.is_exact = self.estimator.system, self.estimator.belief.is_exact
        self.x = variables(len(self.system.states))
        self._start = self.estimator.belief.around(self.x)
        start = dict(zip(self.x, self._start, strict=True))
        self.chains = [build_chain(self.equations, each, dt is not None) for each in barriers]
        self.levels = [self._lower(*chain.levels) for chain in self.chains]
        holds = [
            all_of(level > 0 if chain.barrier._is_strict else level >= 0 for level in levels)
            for chain, levels in zip(self.chains, self.levels, strict=True)
        ]
        self.highest = [level for each in self.levels for level in each]
        self._exact_holds = holds
        if not self.is_exact:
            holds = self.may_hold(self._start)
            self.highest = [each.high for each in enclose(self.highest, start)]
        self.inside, self._holds = all_of(holds), holds
        # For each constraint, its barrier's index and its own chain.
        self.owners: list[int] = []
        self._constraint_chains: list[Chain] = []
        self._smoothness = [self._add_constraints(i) for i in range(len(self.chains))]
        self.sampled = [
            SampledBarrier(
                self.equations, self.x, chain, self._coefficients(chain), smoothness, dt, start
            )
            for chain, smoothness in zip(self.chains, self._smoothness, strict=True)
            if dt is not None
        ]
        self.may_rest = any(each.must_rest for each in self.sampled)
        self._pieces = 1 if dt is None else motion.pieces_for(self.equations, dt)
        self.quick_constraints = self._constraints(self._pieces)
        self.varying = np.array(
            [
                [not g.is_point for g in constraint.coefficients]
                for constraint in self.quick_constraints
            ]
        )
        self.quick = self.program(list(map(self._recovering, self.quick_constraints, self.owners)))
        self.level_values = Program(self.x, [level for each in self.levels for level in each])
        self.constants = self.constants_for(self.limits)
        self.tight = TightQP(self) if tight and dt is not None else None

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

    def may_hold(self, box: list[Interval]) -> list[Node]:
        """For each barrier, 0 only if no state of the box is in its safe set."""
        ranges = dict(zip(self.x, box, strict=True))
        return [all_of(1 - (b.high < 0) for b in enclose(each, ranges)) for each in self.levels]

    def holds_from(self, z: Array) -> np.ndarray:
        """For each condition of the safe set, whether it holds for a run from this true state."""
        if self.is_exact:
            return self.holds(z)
        forecast = self.estimator.forecast(np.atleast_2d(z), None, is_true=True)
        return self.holds_until(forecast, True).reshape(*z.shape[:-1], len(self.chains))

    def holds_until(self, forecast: Forecast, is_true: bool = False) -> np.ndarray:
        """For each row and barrier, whether the state is surely safe up to the estimate's time."""
        boxes = self.estimator.boxes(forecast, is_true)
        found = self._holds_over(boxes.reshape(-1, 2 * len(self.x)))
        holds = (found.reshape(*boxes.shape[:2], len(self.chains)) == 1).all(axis=1)
        return holds & forecast.is_valid[:, None]

    @cached_property
    def _holds_over(self) -> Program:
        low, high = variables(len(self.x)), variables(len(self.x))
        box = dict(zip(self.x, map(Interval, low, high), strict=True))
        return Program([*low, *high], [each.low for each in enclose(self._exact_holds, box)])

    def directly(self, x: Array, u: Array) -> tuple[Array, np.ndarray]:
        actions, outcomes = np.empty(u.shape), np.empty(len(u), dtype=np.int8)
        projection.direct_many()(*self.direct.for_batch(len(x)), x, u, actions, outcomes)
        return actions, outcomes

    def solve(self, x: Array, u: Array) -> tuple[Array, np.ndarray]:
        """The actions and outcomes, where `direct` gives up."""
        actions, outcomes = (
            self.tight.project(x, u) if self.tight else self.project(self.quick, x, u)
        )
        if (again := np.flatnonzero(outcomes == projection.UNDEFINED)).size:
            found, outcomes[again] = self.project(self.careful, x[again], u[again])
            is_taken = (outcomes[again] <= projection.CORRECTED) | (self.tight is None)
            actions[again[is_taken]] = found[is_taken]
        return actions, outcomes

    def best_effort_in_order(self, x: Array, u: Array) -> Array:
        actions, owners = np.empty(u.shape), np.array(self.owners, np.int64)
        priority.project_in_order()(self.constants, owners, self.values(x), u, actions)
        return actions

    def project(self, program: Program, x: Array, u: Array) -> tuple[Array, np.ndarray]:
        """The solver's actions and outcomes, on the constraints that `quick` or `careful` gives."""
        actions, outcomes = np.empty(u.shape), np.empty(len(u), dtype=np.int8)
        address, lanes = program.for_batch(len(x))
        projection.project_many()(address, lanes, self.constants, x, u, actions, outcomes)
        return actions, outcomes

    def program(self, constraints: list[Constraint]) -> Program:
        outputs = [*(n for each in constraints for n in each.nodes), self.inside]
        return Program(self.x, outputs, self._by_barrier(constraints))

    def _by_barrier(self, constraints: list[Constraint]) -> list[list[Node]]:
        groups = [[holds] for holds in self._holds]
        for constraint, owner in zip(constraints, self.owners, strict=True):
            groups[owner] += constraint.nodes
        return groups

    def steps(
        self,
        inputs: list[Interval] | None = None,
        centre: list[Node] | None = None,
        pieces: int | None = None,
    ) -> list[tuple[SampledBarrier, Step]]:
        """Each barrier, with the step under these inputs that it allows for. By default, all."""
        assert self.dt is not None
        inputs, steps = inputs or motion.intervals(self.limits), {}
        for reads_bound in {each.reads_bound for each in self.sampled}:
            disturbances = self.system.disturbances if reads_bound else None
            flow = motion.flow(self.equations, self.x, inputs, disturbances)
            reach = flow.reach(self.dt, pieces or self._pieces, self._start)
            steps[reads_bound] = Step(reach, inputs, centre or [constant(0)] * len(inputs))
        return [(each, steps[each.reads_bound]) for each in self.sampled]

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
        if self.tight:
            return self.tight.direct
        constraints = [
            closed_form.Constraint(constraint.nodes[0], constraint.coefficients)
            for constraint in self.quick_constraints
        ]
        ends, groups = (self.limits.low, self.limits.high), self._by_barrier(self.quick_constraints)
        return projection.direct_program(self.x, constraints, self.inside, *ends, groups)

    @cached_property
    def careful_constraints(self) -> list[Constraint]:
        return self._constraints(min(max(4 * self._pieces, 16), 64))

    @cached_property
    def careful(self) -> Program:
        parts = zip(self.careful_constraints, self.owners, self._constraint_chains, strict=True)
        return self.program(
            [
                self._recovering(constraint, owner).steering(self._coefficients(chain))
                for constraint, owner, chain in parts
            ]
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

    def _lower(self, *expressions: object) -> list[Node]:
        return lower(expressions, self.equations.x, self.x)

    def _constraints(self, pieces: int) -> list[Constraint]:
        if self.dt is None:
            return list(map(self._continuous, self._constraint_chains, self.owners))
        return [barrier.first_order(step) for barrier, step in self.steps(pieces=pieces)]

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

    def _recovering(self, constraint: Constraint, owner: int) -> Constraint:
        """Outside the safe set, with the coefficients at the state if those of the box are blind.

        A box that reaches past an obstacle's centre holds coefficients of both signs. No input is
        then sure to help, and the least violating one would stand still for ever.
        """
        if self.dt is None or all(g.is_point for g in constraint.coefficients):
            return constraint
        here = [Interval.of(each) for each in self.sampled[owner].coefficients]
        ends = list(zip(self.limits.low.tolist(), self.limits.high.tolist(), strict=True))

        def most(coefficients: list[Interval]) -> Node:
            total = constant(0)
            for g, (low, high) in zip(coefficients, ends, strict=True):
                choices = low, high, min(max(0, low), high)
                total += reduce(maximum, [minimum(g.low * u, g.high * u) for u in choices])
            return total

        sure, span = most(constraint.coefficients), most(here) + most([-g for g in here])
        is_blind = (constraint.offset + sure < 0) & (most(here) - sure >= _BLIND * span)
        pointwise = Constraint(constraint.offset, here, constraint.checked)
        return pointwise.where(is_blind & (1 - self._holds[owner]), constraint)
