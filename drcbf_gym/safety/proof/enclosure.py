"""A filter's own constraints, bounded over boxes of states.

The bounds come from interval arithmetic on the very expressions that run at each step, with their
reach boxes, rounding and reserve. There is no second copy of the mathematics to disagree with them.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from drcbf_gym.kernel import projection
from drcbf_gym.kernel.arrays import Array
from drcbf_gym.kernel.continuity import never_negative
from drcbf_gym.kernel.graph import Node, all_of, is_finite, select, variables
from drcbf_gym.kernel.intervals import Interval, enclose
from drcbf_gym.kernel.program import Program
from drcbf_gym.safety.filter import SafetyFilter
from drcbf_gym.safety.proof.cells import Cells, run_wide
from drcbf_gym.safety.sampled import Constraint


@dataclass(frozen=True)
class Findings:
    """For each box: whether it is surely outside the safe set, and surely feasible."""

    outside: np.ndarray
    feasible: np.ndarray
    cells: Array  # of inputs, in which a tight filter came nearest. Otherwise it has no columns.


class Enclosure:
    """Judges boxes, each a row of n lowest values and then n highest.

    A tight filter tries its plain constraints and each of its cells, so any of them proves a box.
    """

    def __init__(self, safety: SafetyFilter) -> None:
        self._qp = qp = safety.qp
        size, limits = len(qp.x), safety.qp.limits
        self._ends, cell = variables(2 * size), qp.tight.box if qp.tight else []
        self._box = {x: Interval(*self._ends[i::size]) for i, x in enumerate(qp.x)}
        self._box |= {each: Interval.of(each) for each in cell}
        self._levels = qp.highest
        # No tolerance: it is a share of a constraint's authority, which a box overstates.
        self._constants = projection.pack(len(qp.chains), 0.0, limits.low, limits.high)
        self._sizes = self._constants[-len(limits) :]
        self._quick = self._constraints_program(qp.quick_constraints)
        # Where a level is undefined the state is outside, so the rest of a box decides.
        edges = never_negative(self._levels) if qp.is_exact else []
        (defined,) = enclose([all_of(each >= 0 for each in edges)], self._box)
        (inside,) = enclose([qp.inside], self._box, set(edges))
        self._inside = Program(self._ends, [defined.high & inside.high])
        finest = qp.tight.second_order if qp.tight else qp.quick_constraints
        self._blur = Program([*self._ends, *cell], self._blur_nodes(finest))
        self.relevant = qp.reads
        self.needs_careful_constraints = False
        self._cells = None
        if qp.tight:
            program = Program([*self._ends, *cell], self._rows(finest, only_if_checked=True))
            self._cells = Cells(limits, lambda *parts: run_wide(program, np.hstack(parts)))

    def judge(self, boxes: Array) -> Findings:
        feasible, always, never = self._feasible(self._quick, boxes)
        proved, outside = feasible & always, run_wide(self._inside, boxes)[:, 0] == 0
        # Where the quick constraints may lack a checked box, the filter may use either kind.
        either = (feasible | never) & ~always
        if self.needs_careful_constraints and either.any():
            feasible, always, _ = self._feasible(self._careful, boxes[either])
            proved[either] = feasible & always
        if self._cells is None:
            return Findings(outside, proved, boxes[:, :0])
        chosen, left = np.zeros(len(boxes), dtype=int), ~proved & ~outside
        violation, chosen[left] = self._cells.search(boxes[left])
        proved[left] = violation == 0
        return Findings(outside, proved, self._cells.all[chosen])

    def blame(self, boxes: Array, cells: Array) -> Array:
        """For each box and state, how much of the doubt goes if that state is known exactly."""
        size, rows = boxes.shape[1] // 2, np.hstack([boxes, cells])
        blur, shares = run_wide(self._blur, rows), np.zeros((len(boxes), size))
        widths, matters = np.split(blur, 2, axis=1)
        for i in np.flatnonzero(self.relevant):
            thin = rows.copy()
            thin[:, i] = thin[:, size + i] = (boxes[:, i] + boxes[:, size + i]) / 2
            narrowed = run_wide(self._blur, thin)[:, : widths.shape[1]]
            with np.errstate(all="ignore"):
                gained = np.where(np.isfinite(widths), 1 - narrowed / widths, np.isfinite(narrowed))
            shares[:, i] = (np.nan_to_num(gained).clip(0, 1) * matters).sum(axis=1)
        return shares

    @cached_property
    def _careful(self) -> Program:
        return self._constraints_program(self._qp.careful_constraints)

    def _bounds(self, constraints: list[Constraint]) -> list[list[Interval]]:
        """Of each offset and its low and high coefficients, over the safe part of a box."""
        nodes = [[constraint.offset, *constraint.nodes[1:]] for constraint in constraints]
        flat = iter(enclose([n for each in nodes for n in each], self._box, set(self._levels)))
        return [[next(flat) for _ in each] for each in nodes]

    def _checked(self, constraints: list[Constraint]) -> Interval:
        return enclose([all_of(constraint.checked for constraint in constraints)], self._box)[0]

    def _rows(self, constraints: list[Constraint], only_if_checked: bool = False) -> list[Node]:
        outputs: list[Node] = []
        conditions = [self._checked(constraints).low >= 1] if only_if_checked else []
        for offset, *coefficients in self._bounds(constraints):
            half = len(coefficients) // 2
            finite = [is_finite(e) for b in (offset, *coefficients) for e in (b.low, b.high)]
            outputs.append(select(all_of(conditions + finite), offset.low, np.nan))
            outputs += [g.low for g in coefficients[:half]] + [g.high for g in coefficients[half:]]
        return outputs

    def _constraints_program(self, constraints: list[Constraint]) -> Program:
        checked = self._checked(constraints)
        return Program(self._ends, [*self._rows(constraints), checked.low, checked.high])

    def _feasible(self, program: Program, boxes: Array) -> tuple[np.ndarray, ...]:
        """Whether one input meets the constraints all over a box, and if they are checked."""
        values = run_wide(program, boxes)
        always, never = values[:, -2] == 1, values[:, -1] == 0
        values[:, -2] = 1  # the solver reads this entry as "inside the safe set"
        _, outcomes = projection.solve_constraints(
            self._constants, values[:, :-1], len(self._sizes)
        )
        return outcomes <= projection.CORRECTED, always, never

    def _blur_nodes(self, constraints: list[Constraint]) -> list[Node]:
        """The width of each constraint and level over a box, and then whether each is in doubt."""
        widths, in_doubt = [], []
        sizes = self._sizes.tolist() * 2
        for offset, *coefficients in self._bounds(constraints):
            spread = sum(
                (g.high - g.low) * size for g, size in zip(coefficients, sizes, strict=True)
            )
            reach = sum(abs(g).high * size / 2 for g, size in zip(coefficients, sizes, strict=True))
            widths.append(offset.high - offset.low + spread)
            in_doubt.append(1 - (offset.low >= reach))
        for level in enclose(self._levels, self._box):
            widths.append(level.high - level.low)
            in_doubt.append(1 - (level.low >= 0))
        return widths + in_doubt
