"""The expressions by which the verifier bounds a model's remainder and its constraints.

Each program reads the parameters first, and z is x and then u. The parameters are the uncertain
ones, the known ones, and then the low and the high end of the reach of each entry that is `Moving`.
An uncertain parameter counts as a disturbance about the value that is given for it, whose column of
h depends on z. Where the dynamics read a `Moving`, an uncertain one stands in for it. The rate F
includes the mean disturbance, and for a system that is given by its step it is the change in a
step.

The model leaves out what relevance.py finds that a tube need not follow. In place of a state that
is unread, it has one that starts at 0 and stays there.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from drcbf_gym.trusted.arrays import Array
from drcbf_gym.trusted.checks import real_array
from drcbf_gym.trusted.errors import DesignError
from drcbf_gym.trusted.expressions.algebra import degree
from drcbf_gym.trusted.expressions.derivatives import gradient, jumps
from drcbf_gym.trusted.expressions.graph import (
    Node,
    constant,
    in_order,
    is_finite,
    maximum,
    minimum,
    nudge,
    select,
    variables,
)
from drcbf_gym.trusted.expressions.intervals import ROUNDING, Interval, enclose
from drcbf_gym.trusted.expressions.lowering import lower
from drcbf_gym.trusted.expressions.tracing import Traced
from drcbf_gym.trusted.expressions.turns import with_plain_waves
from drcbf_gym.trusted.model.parameters import ends_of
from drcbf_gym.trusted.model.sets import Ball
from drcbf_gym.trusted.model.system import Equations, System
from drcbf_gym.trusted.native.forward import differentiate
from drcbf_gym.trusted.native.program import Program
from drcbf_gym.trusted.native.taylor import expand
from drcbf_gym.trusted.native.taylor_tape import NO_TAPE, record
from drcbf_gym.trusted.tube import relevance
from drcbf_gym.trusted.tube.taped import TapedModel

_ZERO = Interval.of(0)
_ALWAYS = 1e30  # in place of a constraint that nothing can break
# Operations from which a graph is bounded on its tape, since its Jacobian is slow to compile.
_LARGE_DYNAMICS, _LARGE_CONSTRAINTS = 300, 600


class ModelBounds:
    """The programs of one model, and what they were built from.

    Args:
        system: The plant.
        constraints: Each b of the state.
        input_constraints: Each b of the state and the input.
        dt: The length of a step.
        tuning: Its `is_boxed`, `order`, `constraint_order` and `input_axes` choose among bounds.

    Attributes:
        half_ranges: Those of a box around the disturbances, unless `is_boxed`, and then of the
            uncertain parameters.
        middle: The value to give for each uncertain parameter, and then a typical known one.
        uncertain: How many entries of the parameters are uncertain.
        reaches: For each entry that is `Moving`, the two ends of its reach, as variables.
        order: The highest of the dynamics' Taylor models, or 0 if the programs serve instead.
        rate, constraints: F and each b, as expressions of `x`, `equations.u` and `parameters`.
        input_constraints: The same for each b that reads the input.
        in_motion: The same for the b within each constraint that `is_passive`.
        mean_rate: What the mean disturbance adds to F.
        constraint_order: That of the constraints' Taylor models, or 0 if a program serves instead.
        is_unbreakable: For each constraint, whether it holds after any step.
        is_unread: For each state, whether no constraint depends on it.
        is_unwrapped: And whether the step was changed so that it does not wrap it.
    """

    def __init__(
        self,
        system: System,
        constraints: Sequence[Traced],
        input_constraints: Sequence[Traced],
        dt: float,
        tuning: Any,
    ) -> None:
        self.system, self.input_axes = system, _checked_axes(tuning.input_axes, system.input_size)
        self.equations = equations = Equations(system)
        region, count = system.disturbances, system.disturbance_size * equations.is_disturbed
        if count and region is None:
            raise DesignError(
                "A backup plan needs a bound. Give the System disturbances=Bounds(...)."
            )
        mean, self.half_ranges = np.zeros(count), np.zeros(count)
        if isinstance(region, Ball):
            self.half_ranges += region.radius
        elif region is not None and count:
            mean = (region.low + region.high) / 2
            self.half_ranges = np.maximum(region.high - mean, mean - region.low) * (1 + 2.0**-50)
        self._n = n = len(system.states)
        self.x, self.dt = equations.x[:n, :], dt
        self._h, self.rate = equations.h[:n, :count], equations.rate[:n, :]
        if mean.any():
            self.rate += self._h @ ca.DM(mean)
        both = ca.vertcat(equations.x, equations.u)
        self.constraints = ca.vertcat(ca.SX(0, 1), *(b.symbolic(equations.x) for b in constraints))
        self.input_constraints = ca.vertcat(
            ca.SX(0, 1), *(b.symbolic(both) for b in input_constraints)
        )
        self.is_passive = [b.in_motion is not None for b in constraints]
        self.in_motion = ca.vertcat(
            ca.SX(0, 1), *(b.in_motion.symbolic(equations.x) for b in constraints if b.in_motion)
        )
        self._leave_out_the_irrelevant()
        if system.step:
            self.rate -= self.x
        self._symbols = ca.vertcat(self.x, equations.u)
        stand_ins, ranges = self._stand_ins_for_moving()
        count_moving, ends = system.motions.count, np.hstack([ranges, ends_of(system.uncertain)])
        reaches = ca.SX.sym("reach", 2 * count_moving)
        self.parameters = ca.vertcat(stand_ins, equations.x[n:, :], reaches)
        self._z, self._given = variables(self._symbols.numel()), variables(self.parameters.numel())
        self.uncertain = ends.shape[1]
        for j in range(ends.shape[1]):
            ends[:, j] = self._straightened(j, *ends[:, j])
        middle = ends.mean(axis=0)
        halves = np.maximum(ends[1] - middle, middle - ends[0]) * (1 + 2.0**-50)
        self._disturbances = self.half_ranges.tolist()
        self._outer = 0 if tuning.is_boxed else count
        self.mean_rate = self._h @ ca.DM(mean) if mean.any() else ca.SX(n, 1)
        self.half_ranges = np.append(self.half_ranges[: self._outer], halves)
        self.middle = np.append(middle, ends_of(system.parameters).mean(axis=0))
        lows, highs = (self._given[len(self.middle) + at :] for at in (0, count_moving))
        moving = [self._given[self.uncertain + i] for i in system.motions.place]
        self.reaches = dict(zip(moving, map(Interval, lows, highs), strict=True))
        self._hidden = dict(zip(self._given, map(Interval.of, *ends.tolist()), strict=False))
        self._known = {each: Interval.of(each) for each in self._given[len(middle) :]}
        self._rates, self._spread = self._lower(self.rate), self._lower(self._h.T)
        self.is_large = len(in_order(self._rates)) > _LARGE_DYNAMICS
        self.order = tuning.order or 2 * self.is_large
        are_many = len(in_order(self._lower(self.constraints))) > _LARGE_CONSTRAINTS
        self.constraint_order = tuning.constraint_order or int(are_many)

    def _leave_out_the_irrelevant(self) -> None:
        """While `rate` is still the next state, for a system that is given by its step."""
        found = relevance.unbreakable(self.system, self.equations, self.constraints)
        self.is_unbreakable = found & ~np.array(self.is_passive, bool)
        for i in np.flatnonzero(self.is_unbreakable).tolist():
            self.constraints[i] = _ALWAYS
        self.rate, self._h, self.constraints, self.input_constraints = map(
            with_plain_waves, (self.rate, self._h, self.constraints, self.input_constraints)
        )
        limits = ca.vertcat(self.constraints, self.input_constraints)
        self.is_unread = relevance.unread_states(self.x, ca.horzcat(self.rate, self._h), limits)
        for i in np.flatnonzero(self.is_unread).tolist():
            self.rate[i] = 0 if self.system.step else -self.x[i] / self.dt
            self._h[i, :] = ca.SX(1, self._h.size2())
        self.is_unwrapped = np.zeros(self._n, bool)
        if self.system.step:
            others = ca.vertcat(ca.vec(self._h), limits)
            self.rate, self.is_unwrapped = relevance.without_wrapping(self.x, self.rate, others)

    @cached_property
    def taped(self) -> TapedModel:
        """What takes the place of the programs below, for the parts of the model that are large."""
        hidden, dynamics, constraints = list(self._hidden), NO_TAPE, NO_TAPE
        m = self.system.input_size
        axes = np.eye(m) if self.input_axes is None else self.input_axes
        if self.order:
            centre, offsets = variables(m), variables(m)
            u = [
                sum((a * b for a, b in zip(offsets, column, strict=True)), own)
                for own, column in zip(centre, axes.T.tolist(), strict=True)
            ]
            x, outputs = self._z[: self._n], [self.rate, self._h.T][: 1 + bool(self._disturbances)]
            nodes = lower(outputs, ca.vertcat(self._symbols, self.parameters), x + u + self._given)
            dynamics = record(centre + self._given, x + offsets + hidden, nodes)
        if self.constraint_order:
            states = self._z[: self._n]
            read = [*states, *self.reaches, *hidden]
            constraints = record(self._given, read, self._lower(self.constraints))
        return TapedModel(
            dynamics=dynamics,
            constraints=constraints,
            order=self.order,
            constraint_order=self.constraint_order,
            input_axes=axes,
            disturbance_bound=np.array(self._disturbances, np.float64),
            uncertain_centre=self.middle[: len(hidden)],
            uncertain_radius=self.half_ranges[self._outer :],
            expand=expand.address if self.order or self.constraint_order else 0,
            differentiate=differentiate.address if self.order else 0,
        )

    @cached_property
    def angles(self) -> np.ndarray:
        """The states that the model and the constraints read only up to whole turns."""
        parts = self.rate, ca.vec(self._h), self.constraints, self.input_constraints
        return relevance.angles_of(self.x, ca.vertcat(*parts))

    @cached_property
    def unread_inputs(self) -> np.ndarray:
        """Those whose effects, if they have any, the model counts among the disturbances."""
        return ~self._read_by_dynamics(self.equations.u)

    @cached_property
    def parameters_of_dynamics(self) -> np.ndarray:
        return self._read_by_dynamics(self.parameters)

    @cached_property
    def linearisation(self) -> Program:
        """From z to F, then ∂F/∂z and h row by row. Any values would be sound."""
        return Program([*self._given, *self._z], self._linear)

    @cached_property
    def remainder_at_point(self) -> Program:
        """From `linearisation`'s results, a centre and a box's two ends to a bound on each entry of

        F(z) + h(x)d − (F₀ + J₀(z − centre) + h₀d),   for z in the box and d in its range,

        once the mean of `remainder_of_slopes` over the slices is added.
        """
        n, count, outer = self._n, len(self.half_ranges), self._h.size2()
        inputs, used, box, centre = self._step_box
        values, _, _ = _mean_value(self._rates, box, self._known, centre, constant(1))
        spread, bounds = enclose(self._spread, box | self._known), []
        for i in range(n):
            error = abs(values[i] - Interval.of(used[i]))
            columns = used[n + n * len(self._z) + i * count :][: self._outer]
            columns += [constant(0)] * (outer - self._outer)
            for j, half in enumerate(self._disturbances):
                error += _miss(spread[i * outer + j], columns[j]) * Interval.of(half)
            bounds.append(error.high)
        return Program(inputs, bounds)

    @cached_property
    def remainder_of_slopes(self) -> Program:
        """From the same and a share, to what the slopes add if they are as within that share of
        the way from the centre to the box's edge."""
        n, size, count = self._n, len(self._z), len(self.half_ranges)
        (inputs, used, box, centre), (share,) = self._step_box, variables(1)
        _, slopes, reach = _mean_value(self._rates, box, self._known, centre, share)
        bounds = []
        for i in range(n):
            row, columns = used[n + i * size :][:size], used[n + n * size + i * count :][:count]
            misses = map(_miss, slopes[i], row + columns[self._outer :])
            bounds.append(sum((a * b for a, b in zip(misses, reach, strict=False)), _ZERO).high)
        return Program([*inputs, share], bounds)

    @cached_property
    def _step_box(self) -> tuple[list[Node], list[Node], dict[Node, Interval], list[Node]]:
        """The variables of the last two, the linear model, the box, and its centre."""
        n, size = self._n, len(self._z)
        given, centre, low, high = map(variables, (len(self._linear), size, size, size))
        # A constant slope is known to be what `linearisation` gave, which saves most of the work.
        used = given[:n] + [
            own if own.is_constant else each
            for own, each in zip(self._linear[n:], given[n:], strict=True)
        ]
        box = dict(zip(self._z, map(Interval, low, high), strict=True)) | self._hidden
        return [*self._given, *given, *centre, *low, *high], used, box, [*centre, *self._hidden]

    @cached_property
    def lower_bounds(self) -> Program:
        """From the two ends of a box of states to a lower bound on each b, over the reaches."""
        return self._lower_bounds(self.constraints, self._n)

    @cached_property
    def input_bounds(self) -> Program:
        """The same for the constraints that read the input, over a box of states and inputs."""
        return self._lower_bounds(self.input_constraints, len(self._z))

    def _lower_bounds(self, constraints: ca.SX, size: int) -> Program:
        low, high, nodes = variables(size), variables(size), self._lower(constraints)
        box = dict(zip(self._z, map(Interval, low, high), strict=False)) | self._hidden
        centre = [0.5 * (a + b) for a, b in zip(low, high, strict=True)]
        # A maximum is bounded better through its two arguments, each by itself.
        choices = [node.args if node.op == "max" else (node,) for node in nodes]
        parts, known = [part for each in choices for part in each], self._known | self.reaches
        values, slopes, reach = _mean_value(
            parts, box, known, [*centre, *self._hidden], constant(1)
        )
        bounds = {}
        for part, plain, value, row in zip(
            parts, enclose(parts, box | known), values, slopes, strict=True
        ):
            fall = sum((abs(a) * b for a, b in zip(row, reach, strict=True)), _ZERO)
            finer = (value - fall).low
            bounds[part] = select(is_finite(finer), maximum(plain.low, finer), plain.low)
        least = [maximum(bounds[each[0]], bounds[each[-1]]) for each in choices]
        return Program([*self._given, *low, *high], least)

    @cached_property
    def _linear(self) -> list[Node]:
        held = jumps(self._rates)
        rows = [gradient(rate, [*self._z, *self._hidden], held) for rate in self._rates]
        size, outer = len(self._z), self._h.size2()
        spread = [
            self._spread[i * outer :][: self._outer] + row[size:] for i, row in enumerate(rows)
        ]
        return [
            *self._rates,
            *(each for row in (*(r[:size] for r in rows), *spread) for each in row),
        ]

    def _stand_ins_for_moving(self) -> tuple[ca.SX, Array]:
        """Have the dynamics read new symbols in place of what moves. Returns those, and their
        ranges.

        The tube's proof lets an uncertain parameter vary within its range at any speed.
        """
        entries, domain = self.system.moving_entries, self.equations.system.domain
        read = entries[self._read_by_dynamics(self.equations.x[entries.tolist(), :])].tolist()
        stand_ins = ca.SX.sym("stand_in", len(read))
        if not (read and domain):
            return stand_ins, np.zeros((2, 0))
        own = self.equations.x[read, :]
        parts = [self.rate, self._h, self.input_constraints]
        self.rate, self._h, self.input_constraints = ca.substitute(parts, [own], [stand_ins])
        return stand_ins, np.array([domain.low[read], domain.high[read]])

    def _read_by_dynamics(self, symbols: ca.SX) -> np.ndarray:
        """A constraint on the input counts with the dynamics, since a plan's boxes hold none."""
        whole = ca.vertcat(self.rate, ca.vec(self._h), self.input_constraints)
        return np.array([ca.depends_on(whole, symbols[i]) for i in range(symbols.numel())], bool)

    @property
    def inputs(self) -> list[Node]:
        """The variables for the parameters, and then for z."""
        return self._given + self._z

    def _lower(self, expression: ca.SX) -> list[Node]:
        symbols = ca.vertcat(self._symbols, self.parameters)
        return lower([expression], symbols, self._z + self._given)

    def _straightened(self, j: int, low: float, high: float) -> tuple[float, float]:
        """A parameter's range. If the rate is affine in its reciprocal, that takes its place."""
        if not low > 0:
            return low, high
        own, node = self.parameters[j], self._given[j]
        parts = [self.rate, self._h, self.constraints, self.input_constraints, self.in_motion]
        rate, *others = ca.substitute(parts, [own], [1 / own])
        before, after = (max(degree(r, [node]) for r in self._lower(e)) for e in (self.rate, rate))
        if not after <= 1 < before:
            return low, high
        self.rate = rate
        self._h, self.constraints, self.input_constraints, self.in_motion = others
        return math.nextafter(1 / high, 0), math.nextafter(1 / low, math.inf)


def _checked_axes(given: Any, inputs: int) -> np.ndarray | None:
    if given is None:
        return None
    axes = np.ascontiguousarray(real_array(given, "input_axes", (inputs, inputs), finite=True))
    if np.abs(axes @ axes.T - np.eye(inputs)).max() > 2.0**-46:
        raise ValueError("The rows of input_axes must be orthonormal, to within rounding.")
    return axes


def _mean_value(
    outputs: list[Node],
    box: dict[Node, Interval],
    known: dict[Node, Interval],
    centre: list[Node],
    share: Node,
) -> tuple[list[Interval], list[list[Interval]], list[Interval]]:
    """The outputs at the centre, their slopes within a share of the way out, and that way's length.

    Whatever can jump takes its whole range over the box in the first two, and so bounds its jump.
    """
    held, z = list(jumps(outputs)), list(box)
    frozen = known | dict(zip(held, enclose(held, box | known), strict=True))
    here = list(map(Interval.of, centre))
    ways = [box[each] - at for each, at in zip(z, here, strict=True)]
    ways = [Interval(minimum(each.low, 0), maximum(each.high, 0)) for each in ways]
    rows = [gradient(output, z, set(held)) for output in outputs]
    part = {each: at + _part(way, share) for each, at, way in zip(z, here, ways, strict=True)}
    flat = iter(enclose([each for row in rows for each in row], part | frozen))
    slopes = [[next(flat) for _ in row] for row in rows]
    values = enclose(outputs, dict(zip(z, here, strict=True)) | frozen)
    return values, slopes, [Interval.of(abs(way).high) for way in ways]


def _part(way: Interval, share: Node) -> Interval:
    """For a way that holds zero, and a positive share."""
    if share.equals(1):
        return way
    return Interval(nudge(way.low * share, -ROUNDING), nudge(way.high * share, ROUNDING))


def _miss(bounds: Interval, used: Node) -> Interval:
    if bounds.is_point and bounds.low is used:
        return Interval.of(constant(0))
    return Interval.of(abs(bounds - Interval.of(used)).high)
