"""A filter's own constraints, bounded over boxes of states.

The bounds come from interval arithmetic on the very expressions that run at each step, with their
reach boxes, rounding and reserve. There is no second copy of the mathematics to disagree with them.
"""

from functools import cached_property

import numpy as np

from drcbf_gym.trusted.arrays import Array
from drcbf_gym.trusted.barrier.check import Solve, pack, solve_and_check
from drcbf_gym.trusted.barrier.filter import BarrierFilter
from drcbf_gym.trusted.barrier.sampled import Constraint
from drcbf_gym.trusted.expressions.continuity import never_negative
from drcbf_gym.trusted.expressions.graph import Node, all_of, is_finite, select, variables
from drcbf_gym.trusted.expressions.intervals import Interval, enclose
from drcbf_gym.trusted.native.program import Program, run_wide
from drcbf_gym.trusted.shield.session import CORRECTED


class Enclosure:
    """Judges boxes, each a row of n lowest values and then n highest.

    A tight filter tries its plain constraints and each of its cells, so any of them proves a box.
    """

    def __init__(self, safety: BarrierFilter) -> None:
        self._qp, self._tight, self._solve = safety.qp, safety.tight_qp, safety.solvers.nearest
        qp, size = safety.qp, len(safety.qp.x)
        self.ends, self.cell = variables(2 * size), self._tight.box if self._tight else []
        self.box = {x: Interval(*self.ends[i::size]) for i, x in enumerate(qp.x)}
        self.box |= {each: Interval.of(each) for each in self.cell}
        # No reserve is spent: it is a share of a constraint's authority, which a box overstates.
        self._constants = pack(len(qp.chains), 0.0, qp.limits.low, qp.limits.high)
        self._quick = self._constraints_program(qp.quick_constraints)
        # Where a level is undefined the state is outside, so the rest of a box decides.
        edges = never_negative(qp.highest) if qp.is_exact else []
        (defined,) = enclose([all_of(each >= 0 for each in edges)], self.box)
        (inside,) = enclose([qp.inside], self.box, set(edges))
        self._inside = Program(self.ends, [defined.high & inside.high])
        self.tries_careful_constraints = False  # which are slow, and seldom needed

    def is_outside(self, boxes: Array) -> np.ndarray:
        """For each box, whether it surely holds no state of the safe set."""
        return run_wide(self._inside, boxes)[:, 0] == 0

    def is_feasible(self, boxes: Array) -> np.ndarray:
        """For each box, whether one input meets the plain constraints at all its safe states."""
        feasible, always, never = self._feasible(self._quick, boxes)
        proved = feasible & always
        # Where the quick constraints may lack a checked box, the filter may use either kind.
        either = (feasible | never) & ~always
        if self.tries_careful_constraints and either.any():
            feasible, always, _ = self._feasible(self._careful, boxes[either])
            proved[either] = feasible & always
        return proved

    def is_feasible_in(self, boxes: Array, chosen: np.ndarray) -> np.ndarray:
        """The same for the second-order constraints, each box in the cell of that index."""
        assert self._tight is not None
        cells = self._tight.cells
        return solve_in_cells(self._solve, self.in_cells(boxes, cells[chosen]), cells, chosen)[1]

    def in_cells(self, boxes: Array, cells: Array) -> Array:
        """For each box and its cell, the second-order constraints at their worst, end to end."""
        return run_wide(self._second_order, np.hstack([boxes, cells]))

    @cached_property
    def _second_order(self) -> Program:
        assert self._tight is not None
        rows = self._rows(self._tight.second_order, only_if_checked=True)
        return Program([*self.ends, *self.cell], rows)

    @cached_property
    def _careful(self) -> Program:
        return self._constraints_program(self._qp.careful_constraints)

    def bounds_on(self, constraints: list[Constraint]) -> list[list[Interval]]:
        """Of each offset and its low and high coefficients, over the safe part of a box."""
        nodes = [[constraint.offset, *constraint.nodes[1:]] for constraint in constraints]
        flat = iter(enclose([n for each in nodes for n in each], self.box, set(self._qp.highest)))
        return [[next(flat) for _ in each] for each in nodes]

    def _checked(self, constraints: list[Constraint]) -> Interval:
        return enclose([all_of(constraint.checked for constraint in constraints)], self.box)[0]

    def _rows(self, constraints: list[Constraint], only_if_checked: bool = False) -> list[Node]:
        outputs: list[Node] = []
        conditions = [self._checked(constraints).low >= 1] if only_if_checked else []
        for offset, *coefficients in self.bounds_on(constraints):
            half = len(coefficients) // 2
            finite = [is_finite(e) for b in (offset, *coefficients) for e in (b.low, b.high)]
            outputs.append(select(all_of(conditions + finite), offset.low, np.nan))
            outputs += [g.low for g in coefficients[:half]] + [g.high for g in coefficients[half:]]
        return outputs

    def _constraints_program(self, constraints: list[Constraint]) -> Program:
        checked = self._checked(constraints)
        return Program(self.ends, [*self._rows(constraints), checked.low, checked.high])

    def _feasible(self, program: Program, boxes: Array) -> tuple[np.ndarray, ...]:
        """Whether one input meets the constraints all over a box, and if they are checked."""
        values = run_wide(program, boxes)
        always, never = values[:, -2] == 1, values[:, -1] == 0
        values[:, -2] = 1  # the solver reads this entry as "inside the safe set"
        _, outcomes = solve_and_check(self._solve, self._constants, values[:, :-1])
        return outcomes <= CORRECTED, always, never


def solve_in_cells(
    solve: Solve, constraints: Array, cells: Array, chosen: np.ndarray
) -> tuple[Array, np.ndarray]:
    """For constraints on u − centre: the solver's offset in each cell, and if it meets them."""
    inputs = cells.shape[1] // 3
    count, is_inside = constraints.shape[1] // (1 + 2 * inputs), np.ones(len(constraints))
    outputs = np.column_stack([constraints, is_inside])
    offsets, is_met = np.empty((len(outputs), inputs)), np.empty(len(outputs), bool)
    for index in np.unique(chosen):
        rows, (centre, low, high) = chosen == index, np.split(cells[index], 3)
        constants = pack(count, 0.0, low - centre, high - centre)
        offsets[rows], outcomes = solve_and_check(solve, constants, outputs[rows])
        is_met[rows] = outcomes <= CORRECTED
    return offsets, is_met
