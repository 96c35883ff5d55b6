"""The QP's constraints as expressions of the state, in continuous time or for sampled data."""

from collections.abc import Sequence
from functools import cached_property, reduce
from typing import Any

import casadi as ca
import numpy as np

from drcbf_gym.trusted.arrays import Array
from drcbf_gym.trusted.barrier.barriers import Barrier
from drcbf_gym.trusted.barrier.chain import Chain, build_chain
from drcbf_gym.trusted.barrier.check import Row, pack
from drcbf_gym.trusted.barrier.escape import Escape
from drcbf_gym.trusted.barrier.gains import value_and_slope
from drcbf_gym.trusted.barrier.sampled import Constraint, SampledBarrier, Step
from drcbf_gym.trusted.barrier.smoothness import Smoothness
from drcbf_gym.trusted.barrier.switching import Switch
from drcbf_gym.trusted.barrier.velocity import StraightStep, is_velocity_commanded, unless_clear
from drcbf_gym.trusted.expressions.graph import (
    Node,
    all_of,
    constant,
    maximum,
    minimum,
    variables,
)
from drcbf_gym.trusted.expressions.intervals import Interval, enclose
from drcbf_gym.trusted.expressions.lowering import lower
from drcbf_gym.trusted.expressions.tracing import Traced
from drcbf_gym.trusted.model import motion
from drcbf_gym.trusted.model.domain import Domain
from drcbf_gym.trusted.model.estimate import Estimator, Forecast
from drcbf_gym.trusted.model.sets import RESERVE, Bounds, magnitudes
from drcbf_gym.trusted.model.system import System, affine_equations, input_limits
from drcbf_gym.trusted.native.loops import Groups
from drcbf_gym.trusted.native.program import Program
from drcbf_gym.trusted.shield.filter import NO_STEP_LENGTH, constraint_roles
from drcbf_gym.trusted.shield.snapshot import ESCAPE_ACTION

_FEW_INPUTS = 4
_BLIND = 0.25  # of the range of the input's effect: the share of it that a box must hide


class BarrierQP:
    """Everything that a filter computes from the state before it looks at the action.

    `quick` gives the constraints as a solver reads them. Where one is not finite, `careful` runs
    instead: it splits the step more finely, and gives an offset of −∞ if there is still no bound.

    `x` is the estimate of the extended state. Unless that is exact, `inside` says only that the
    true state may be in the safe set, and `highest` has an upper bound on each level.
    """

    def __init__(
        self,
        system: System,
        barriers: Sequence[Barrier],
        dt: float | None,
        escape: Escape | None,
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
        is_still = bool(
            dt and self.is_exact and not escape and is_velocity_commanded(self.equations)
        )
        self.straight = self._straight_constraints() if is_still else {}
        # Whether an input of 0 serves where the QP has no answer. A small plant that is no linkage
        # is better served by a proof that the QP always has one.
        self.can_stand_still = is_still and bool(self.straight or len(self.limits) > _FEW_INPUTS)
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

        self.switch = Switch(self.equations, self.x, barriers, escape, dt) if escape else None
        # One condition on `x` for each name that a message may blame.
        own = [(str(each.name), condition) for each, condition in zip(barriers, holds, strict=True)]
        self.safe_set = self.switch.conditions if self.switch else own
        self.holds = Program(self.x, [condition for _, condition in self.safe_set])

        self.functions = _snapshots(system, barriers, escape)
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

    def domain_of(self, system: System) -> Domain:
        """The domain of a variant of the system, given all that the constraints read."""
        return Domain(self.equations, self._read, system.extended.domain)

    @cached_property
    def angles(self) -> np.ndarray:
        """For each state, whether the model and the constraints read it only up to whole turns."""
        return motion.periodic(
            self._lower(*self._read) + motion.repeating(self.equations, self.x), self.x
        )

    @cached_property
    def _read(self) -> list[ca.SX]:
        of_x = [
            f for role, f in self.functions.items() if not role.startswith(("margin", "dynamics"))
        ]
        levels = [part for chain in self.chains for part in (*chain.levels, chain.margin)]
        return levels + [each.symbolic(self.equations.x) for each in of_x]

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
        reserve = 0.0 if self.dt is None or self.may_rest else RESERVE / 2
        return pack(len(self.chains), reserve, limits.low, limits.high)

    def direct_rows(self) -> tuple[list[Row], Groups]:
        """The quick constraints for a direct program, and the parts of it that may be alike."""
        rows = [Row(each.nodes[0], each.coefficients) for each in self.quick_constraints]
        return rows, self._by_barrier(self.quick_constraints)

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
        found = []
        for i, (barrier, step) in enumerate(self.steps(pieces=pieces)):
            constraint = self.straight.get(i) or barrier.first_order(step)
            is_varying = not all(g.is_point for g in constraint.coefficients)
            if self.can_stand_still and is_varying and i not in self.straight:
                box = dict(zip(self.x, step.reach.during, strict=True))
                constraint = unless_clear(constraint, self.levels[i][0], box)
            found.append(constraint)
        return found

    def _straight_constraints(self) -> dict[int, Constraint]:
        """By the barrier's number, for those whose curvature has a bound."""
        assert self.dt is not None
        step = StraightStep(self.equations, self.x, self.dt)
        found = {
            i: step.constraint(levels[0], sampled.decay)
            for i, (levels, sampled) in enumerate(zip(self.levels, self.sampled, strict=True))
            if self.chains[i].margin.is_zero()
        }
        return {i: constraint for i, constraint in found.items() if constraint}

    def _continuous(self, chain: Chain) -> Constraint:
        allowance, _ = value_and_slope(chain.last_gain, chain.levels[-1], self.equations.x)
        (offset,) = self._lower(chain.drift - chain.margin + allowance)
        return Constraint(offset, list(map(Interval.of, self._coefficients(chain))), constant(1))

    def _recovering(self, constraint: Constraint, owner: int) -> Constraint:
        """Outside the safe set, with the coefficients at the state if those of the box are blind.

        A box that reaches past an obstacle's centre holds coefficients of both signs. No input is
        then sure to help, and the least violating one would stand still for ever.
        """
        is_sharp = owner in self.straight or all(g.is_point for g in constraint.coefficients)
        if self.dt is None or is_sharp:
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


def _snapshots(
    system: System, barriers: Sequence[Barrier], escape: Escape | None
) -> dict[str, Traced]:
    found: dict[str, Any] = constraint_roles([(each.name, each.b) for each in barriers])  # type: ignore[misc]
    for role, barrier in zip(list(found), barriers, strict=True):
        found |= {f"margin {i} of {role}": w for i, w in enumerate(barrier.traced_margins)}
    if escape is not None:
        found |= {f"the clearance {name!r}": f for name, f in escape._clearances.items()}
        found |= {f"the assumption {name!r}": f for name, f in escape.assumptions.items()}
        found[ESCAPE_ACTION] = escape.action
    return found | system.snapshots
