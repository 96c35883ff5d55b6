"""What `tight=True` adds to the QP: second-order constraints, over boxes of inputs of any size."""

import itertools
from functools import cached_property

import numpy as np

from drcbf_gym.trusted.arrays import Array
from drcbf_gym.trusted.barrier.check import Row, pack
from drcbf_gym.trusted.barrier.constraints import BarrierQP
from drcbf_gym.trusted.barrier.sampled import Constraint, SampledBarrier, Step
from drcbf_gym.trusted.expressions.graph import Node, all_of, constant, maximum, minimum, variables
from drcbf_gym.trusted.expressions.intervals import Interval
from drcbf_gym.trusted.model import motion
from drcbf_gym.trusted.model.sets import RESERVE, Bounds, magnitudes
from drcbf_gym.trusted.native.program import Program

_NODES = {1: 17, 2: 7, 3: 3, 4: 3}  # of the grid of cells on each axis, by the number of inputs
_GENTLE = (0.25, 0.0625)  # cells around the input nearest to zero, as shares of the limits
_NEGLIGIBLE = 0.01  # of a constraint's authority: a waste that is not worth a smaller box


class TightQP:
    """The direct rows serve where the constraints over all inputs waste next to nothing. Elsewhere
    a solver narrows the box of inputs that `local` is given, and with it the step's box of states.
    """

    def __init__(self, qp: BarrierQP) -> None:
        self._qp, limits = qp, qp.limits
        self.centre, low, high = (variables(len(limits)) for _ in range(3))
        (self.may_switch,) = variables(1)
        self.box = [*self.centre, *low, *high]
        errors = (RESERVE / 2 * magnitudes(limits)).tolist()  # of the cast to float32
        self._inputs = [Interval(a - e, b + e) for a, b, e in zip(low, high, errors, strict=True)]
        self.cells = cells_of(limits)
        self.constants = pack(2 * len(qp.chains), RESERVE / 2, limits.low, limits.high)

    @cached_property
    def second_order(self) -> list[Constraint]:
        """Two for each barrier, in u − `centre`."""
        return [each for barrier, step in self._steps for each in barrier.second_order(step)]

    @cached_property
    def constraints(self) -> list[Constraint]:
        """`second_order`, unless `may_switch` is 1.

        A barrier then takes the first-order constraint where that asks for less, as it does where
        the model is steep or the second-order one is undefined.
        """
        found = []
        for i, (barrier, step) in enumerate(self._steps):
            first, pair = barrier.first_order(step), self.second_order[2 * i : 2 * i + 2]
            is_second = all_of(each.is_defined for each in pair)
            is_second &= minimum(*map(self._assured, pair)) >= self._assured(first)
            is_first = self.may_switch & first.is_defined & (1 - is_second)
            found += [first.where(is_first, each) for each in pair]
        return found

    @cached_property
    def local(self) -> Program:
        qp = self._qp
        owners = [barrier for barrier in qp.sampled for _ in range(2)]
        nodes = [
            node
            for constraint, barrier in zip(self.constraints, owners, strict=True)
            for node in constraint.steering(barrier.coefficients).nodes
        ]
        return Program([*qp.x, *self.box, self.may_switch], [*nodes, qp.inside])

    def direct_rows(self) -> list[Row]:
        qp, limits = self._qp, self._qp.limits
        # Their derivatives would be most of the work, and gain next to nothing.
        flow = motion.flow(qp.equations, qp.x, motion.intervals(limits), qp.system.disturbances)
        constraints = [
            Row(each.nodes[0], each.coefficients, may_bind=self._is_sharp(each))
            for barrier, step in qp.steps()
            for each in barrier.second_order(step, flow.faint_waves)
        ]
        return list({tuple(each.terms(self.centre)): each for each in constraints}.values())

    def problem(self, rows: int) -> tuple[int, int, Array, Array]:
        """The addresses of `local` and of the plain constraints, and the constants of each."""
        qp = self._qp
        return self.local.for_rows(rows), qp.quick.for_rows(rows), self.constants, qp.constants

    @cached_property
    def _steps(self) -> list[tuple[SampledBarrier, Step]]:
        return self._qp.steps(self._inputs, self.centre)

    def _assured(self, constraint: Constraint) -> Node:
        """The constraint's offset, less what the doubt about its coefficients costs in the box."""
        triples = zip(constraint.coefficients, self._inputs, self.centre, strict=True)
        return constraint.offset - sum(
            ((g.high - g.low) * 0.5 * maximum(u.high - c, c - u.low) for g, u, c in triples),
            constant(0),
        )

    def _is_sharp(self, constraint: Constraint) -> Node:
        waste, authority = constraint.spread, constant(0)
        for g, size in zip(constraint.coefficients, magnitudes(self._qp.limits), strict=True):
            if not g.is_point:
                waste += (g.high - g.low) * float(size)
            authority += abs(g.low) * float(_NEGLIGIBLE * size)
        return constant(1) if waste.equals(0) else waste <= authority


def cells_of(limits: Bounds) -> Array:
    """Boxes of inputs, each a centre and two ends: all inputs, the gentle ones, and then a grid.

    The filter tries each before it gives up, so `certify` may prove a state by any of them.
    """
    low, high = limits.low, limits.high
    rest = np.clip(0, low, high)
    cells = [
        (rest, low, high),
        *((rest, rest + s * (low - rest), rest + s * (high - rest)) for s in _GENTLE),
    ]
    if count := _NODES.get(int((low < high).sum())):
        axes = [np.unique(np.linspace(*ends, count)) for ends in zip(low, high, strict=True)]
        half = (high - low) / (count - 1) / 2
        for centre in map(np.array, itertools.product(*axes)):
            cells.append((centre, np.maximum(centre - half, low), np.minimum(centre + half, high)))
    return np.reshape(cells, (len(cells), -1))
