"""The model as the planner sees it: one step, with no disturbance and no bound on its error."""

from functools import cached_property

import casadi as ca

from drcbf_gym.solvers.taped_stage import TapedStage, new_taped_stage, taped_stage
from drcbf_gym.solvers.worst_case import lowest
from drcbf_gym.trusted.expressions.derivatives import gradient, jumps
from drcbf_gym.trusted.expressions.graph import Node, in_order, is_finite, select
from drcbf_gym.trusted.expressions.lowering import lower
from drcbf_gym.trusted.model.motion import pieces_for
from drcbf_gym.trusted.native.forward import differentiate
from drcbf_gym.trusted.native.program import Program
from drcbf_gym.trusted.native.taylor_tape import NO_TAPE, Tape, record
from drcbf_gym.trusted.tube.bounds import ModelBounds
from drcbf_gym.trusted.tube.model import CompiledModel

_MOST_PIECES = 640  # beyond which the verifier has no bound either
_PIECES_IN_A_STAGE = 4  # of `pieces_for`, that one Runge-Kutta stage covers
_LARGE = 1500  # operations in a step, from which its Jacobian is found on a tape


class PlannerModel:
    """Each program reads the parameters, then x, then u.

    Under a steady input, a mean disturbance such as a wind would keep an orbit from closing. So
    with a `period` above 1 it is left out, and the feedback makes up for it.
    """

    def __init__(self, bounds: ModelBounds, period: int) -> None:
        self._rate = bounds.rate - bounds.mean_rate if period > 1 else bounds.rate
        self._bounds, self._point = bounds, ca.vertcat(bounds.x, bounds.equations.u)
        self._symbols = ca.vertcat(bounds.parameters, self._point)
        self._inputs = bounds.inputs

    def stage_for(self, model: CompiledModel) -> tuple[int, int, int, TapedStage]:
        """The addresses of `advance`, `derivatives` and `taped_stage`, and the last one's scratch
        space. Those that are not in use are 0."""
        is_discrete = bool(self._bounds.system.step)
        if not self.is_large:
            unused = new_taped_stage(model, (0, 0, 0), (NO_TAPE, NO_TAPE), 1, is_discrete)
            return self.advance.lasting_address, self.derivatives.lasting_address, 0, unused
        rate, constraints = (each.lasting_address for each in self._programs)
        addresses = rate, constraints, differentiate.address
        work = new_taped_stage(model, addresses, self._tapes, self._pieces, is_discrete)
        return 0, 0, taped_stage.address, work

    @cached_property
    def advance(self) -> Program:
        """Gives the next x, the rate F, and each b."""
        return Program(self._inputs, self._lower(self._stage) + self._constraints)

    @cached_property
    def derivatives(self) -> Program:
        """Gives the same, then their Jacobian in (x, u) row by row, with 0 where it has none."""
        jacobian = self._lower(ca.jacobian(self._stage, self._point).T)
        point, held = self._inputs[-self._point.numel() :], jumps(self._constraints)
        jacobian += [slope for b in self._constraints for slope in gradient(b, point, held)]
        finite = [
            each if each.is_constant else select(is_finite(each), each, 0) for each in jacobian
        ]
        return Program(self._inputs, [*self._lower(self._stage), *self._constraints, *finite])

    @cached_property
    def gaps(self) -> Program:
        """Gives the b within each constraint from `unless_at_rest`: at the parameters' readings,
        and then at its lowest over their reach."""
        gaps, reaches = self._lower(self._bounds.in_motion), self._bounds.reaches
        return Program(self._inputs, gaps + [lowest(b, reaches, False) for b in gaps])

    @cached_property
    def _constraints(self) -> list[Node]:
        bounds = self._bounds
        pairs = zip(self._lower(bounds.constraints), bounds.is_passive, strict=True)
        on_state = [lowest(b, bounds.reaches, is_passive) for b, is_passive in pairs]
        return on_state + self._lower(bounds.input_constraints)

    @cached_property
    def _pieces(self) -> int:
        bounds = self._bounds
        if bounds.system.step:
            return bounds.system.substeps
        return -(-pieces_for(bounds.equations, bounds.dt, _MOST_PIECES) // _PIECES_IN_A_STAGE)

    @cached_property
    def is_large(self) -> bool:
        """Whether the stage's Jacobian is found on a tape."""
        rate, constraints, runs = self.sizes
        return rate * runs + constraints > _LARGE

    @cached_property
    def sizes(self) -> tuple[int, int, int]:
        """The operations of the rate and the constraints, and how often a stage runs the rate."""
        rate, constraints = (len(in_order(each)) for each in self._rate_and_constraints)
        return rate, constraints, self._pieces * (1 if self._bounds.system.step else 4)

    @cached_property
    def _rate_and_constraints(self) -> tuple[list[Node], list[Node]]:
        return self._lower(self._rate), self._constraints

    @cached_property
    def _programs(self) -> list[Program]:
        return [Program(self._inputs, each) for each in self._rate_and_constraints]

    @cached_property
    def _tapes(self) -> tuple[Tape, Tape]:
        (rate, constraints), count = self._rate_and_constraints, self._bounds.parameters.numel()
        parameters, point = self._inputs[:count], self._inputs[count:]
        read = point if self._bounds.input_constraints.numel() else point[: len(rate)]
        return record(parameters, point, rate), record(parameters, read, constraints)

    @cached_property
    def _stage(self) -> ca.SX:
        bounds = self._bounds
        x, held = bounds.x, ca.vertcat(bounds.equations.u, bounds.parameters)
        rate, h = ca.Function("rate", [x, held], [self._rate]), bounds.dt / self._pieces
        for piece in range(self._pieces):
            slopes = [rate(x, held) if piece else self._rate]
            if bounds.system.step:
                x = x + slopes[0]
                continue
            for share in (0.5, 0.5, 1):
                slopes.append(rate(x + share * h * slopes[-1], held))
            x = x + h / 6 * (slopes[0] + 2 * slopes[1] + 2 * slopes[2] + slopes[3])
        return ca.vertcat(x, self._rate)

    def _lower(self, expression: ca.SX) -> list[Node]:
        return lower([expression], self._symbols, self._inputs)
