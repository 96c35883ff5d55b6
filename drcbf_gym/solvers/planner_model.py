"""The model as the planner sees it: one step, with no disturbance and no bound on its error."""

from functools import cached_property

import casadi as ca

from drcbf_gym.trusted.expressions.graph import Node, is_finite, select, variables
from drcbf_gym.trusted.expressions.lowering import lower
from drcbf_gym.trusted.model.motion import pieces_for
from drcbf_gym.trusted.native.program import Program
from drcbf_gym.trusted.tube.bounds import ModelBounds

_MOST_PIECES = 640  # beyond which the verifier has no bound either
_PIECES_IN_A_STAGE = 4  # of `pieces_for`, that one Runge-Kutta stage covers


class PlannerModel:
    """Each program reads the parameters, then x, then u."""

    def __init__(self, bounds: ModelBounds) -> None:
        self._bounds, self._point = bounds, ca.vertcat(bounds.x, bounds.equations.u)
        self._symbols = ca.vertcat(bounds.parameters, self._point)
        self._inputs = variables(self._symbols.numel())

    @cached_property
    def advance(self) -> Program:
        """Gives the next x, the rate F, and each b."""
        return Program(self._inputs, self._lower(self._stage))

    @cached_property
    def derivatives(self) -> Program:
        """Gives the same, then their Jacobian in (x, u) row by row, with 0 where it has none."""
        jacobian = self._lower(ca.jacobian(self._stage, self._point).T)
        finite = [
            each if each.is_constant else select(is_finite(each), each, 0) for each in jacobian
        ]
        return Program(self._inputs, [*self._lower(self._stage), *finite])

    @cached_property
    def _stage(self) -> ca.SX:
        bounds = self._bounds
        x, held = bounds.x, ca.vertcat(bounds.equations.u, bounds.parameters)
        if bounds.system.step:
            return ca.vertcat(x + bounds.rate, bounds.rate, bounds.constraints)
        rate = ca.Function("rate", [x, held], [bounds.rate])
        stages = -(-pieces_for(bounds.equations, bounds.dt, _MOST_PIECES) // _PIECES_IN_A_STAGE)
        h = bounds.dt / stages
        for _ in range(stages):
            slopes = [rate(x, held)]
            for share in (0.5, 0.5, 1):
                slopes.append(rate(x + share * h * slopes[-1], held))
            x = x + h / 6 * (slopes[0] + 2 * slopes[1] + 2 * slopes[2] + slopes[3])
        return ca.vertcat(x, bounds.rate, bounds.constraints)

    def _lower(self, expression: ca.SX) -> list[Node]:
        return lower([expression], self._symbols, self._inputs)
