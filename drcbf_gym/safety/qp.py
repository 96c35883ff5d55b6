"""The QP's constraints as expressions of the state, in continuous time or for sampled data."""

from collections.abc import Sequence
from functools import cached_property, reduce

import numpy as np

from drcbf_gym.kernel import closed_form, priority, projection
from drcbf_gym.kernel.arrays import Array
from drcbf_gym.kernel.graph import (
    Node,
    all_of,
    constant,
    in_order,
    maximum,
    minimum,
    variables,
)
from drcbf_gym.kernel.intervals import Interval, enclose
from drcbf_gym.kernel.lowering import lower
from drcbf_gym.kernel.program import Program
from drcbf_gym.safety import motion
from drcbf_gym.safety.backup.escape import Escape
from drcbf_gym.safety.backup.switching import Switch
from drcbf_gym.safety.barriers import Barrier
from drcbf_gym.safety.chain import Chain, build_chain
from drcbf_gym.safety.estimate import Estimator, Forecast
from drcbf_gym.safety.gains import value_and_slope
from drcbf_gym.safety.sampled import Constraint, SampledBarrier, Step
from drcbf_gym.safety.sets import RESERVE, Bounds, magnitudes
from drcbf_gym.safety.smoothness import Smoothness
from drcbf_gym.safety.snapshot import functions_of
from drcbf_gym.safety.system import System, affine_equations, input_limits
from drcbf_gym.safety.tight import TightQP

_ROUNDING_TOLERANCE = 1e-12
_BLIND = 0.25  # of the range of the input's effect: the share of it that a box must hide
NO_STEP_LENGTH = (
    "the filter is for continuous time (dt=None), but a program holds each action for a step. "
    "Build the filter with dt= the length of that step"
)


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
        self._exact_holds, self.truly_inside = holds, all_of(holds)
        if not self.is_exact:
            holds = self.may_hold(self._start)
            self.highest = [each.high for each in enclose(self.highest, start)]
        self.inside, self._holds = all_of(holds), holds
        self._smoothness = [
            Smoothness(levels, chain.barrier._is_strict)
            for chain, levels in zip(self.chains, self.levels, strict=True)
        ]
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
        self.quick = self.program(
            [self._recovering(each, i) for i, each in enumerate(self.quick_constraints)]
        )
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
        # Why a step may be unsafe, even in continuous time, although it meets the constraints.
        self.unsoundness = self.doubt
        if unsound and not self.doubt:
            self.unsoundness = (
                f"the margins of {' and '.join(unsound)} do not cover the disturbance, or are not "
                "known to, so meeting the QP's constraints guarantees nothing. Use a KDRCBF"
            )
        self.caveat = self.unsoundness or (NO_STEP_LENGTH if dt is None else "")

    def values(self, x: Array) -> Array:
        """For each state, the constraints as the solver reads them, and whether it is inside."""
        values = self.quick(x)
        undefined = ~np.isfinite(values).all(axis=1)
        if undefined.any():
            values[undefined] = self.careful(x[undefined])
        return values

    @cached_property
    def reads(self) -> np.ndarray:
        """For each state, whether the safe set or any constraint depends on it."""
        constraints = [*self.quick_constraints, *(self.tight.second_order if self.tight else ())]
        used = set(in_order([self.inside, *(n for each in constraints for n in each.nodes)]))
        return np.array([x in used for x in self.x])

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
        actions, owners = np.empty(u.shape), np.arange(len(self.chains))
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
        return [[holds, *each.nodes] for holds, each in zip(self._holds, constraints, strict=True)]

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
        """In a sentence, which barrier has a jump within reach of x, or ""."""
        for chain, is_smooth in zip(self.chains, self._is_smooth(x), strict=True):
            if not is_smooth:
                return (
                    f"A level of {chain.barrier.name!r} may jump or be undefined within reach of "
                    "that state. Write it smoothly, or as two barriers."
                )
        return ""

    def constants_for(self, limits: Bounds) -> Array:
        """What the solver needs besides the constraints."""
        has_reserve = not (self.dt is None or self.may_rest)
        tolerance = RESERVE / 2 if has_reserve else _ROUNDING_TOLERANCE
        count = len(self.chains)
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
        return self.program(
            [
                self._recovering(constraint, i).steering(self._coefficients(self.chains[i]))
                for i, constraint in enumerate(self.careful_constraints)
            ]
        )

    @cached_property
    def _is_smooth(self) -> Program:
        """For each constraint, 0 where a jump of its barrier is within reach."""
        return Program(self.x, [constraint.is_smooth for constraint in self.quick_constraints])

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
            return list(map(self._continuous, self.chains))
        return [barrier.first_order(step) for barrier, step in self.steps(pieces=pieces)]

    def _continuous(self, chain: Chain) -> Constraint:
        allowance, _ = value_and_slope(chain.last_gain, chain.levels[-1], self.equations.x)
        (offset,) = self._lower(chain.drift - chain.margin + allowance)
        return Constraint(offset, list(map(Interval.of, self._coefficients(chain))), constant(1))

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
