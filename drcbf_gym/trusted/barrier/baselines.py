"""Published barriers to compare ours with. docs/paper.md gives their sources."""

from typing import Self

import casadi as ca

from drcbf_gym.trusted.barrier import margins
from drcbf_gym.trusted.barrier.barriers import Barrier, Gains, declared_bound
from drcbf_gym.trusted.checks import not_negative, positive
from drcbf_gym.trusted.expressions.tracing import Traced
from drcbf_gym.trusted.model.system import Equations, StateFunction, System


class ISSfCBF(Barrier):
    """An HOCBF whose constraint pushes harder: L_f ψ + L_g ψ u − ‖L_g ψ‖²/(ε e^{λψ}) + α(ψ) ≥ 0.

    With a disturbance of size δ on the input and a last gain p, the last level ψ stays above
    −εδ²/(4p). That is below zero, so no step of a disturbed system is guaranteed.

    Args:
        b: The constraint, safe where b(x) ≥ 0.
        gains: α₁ … α_m, each a positive number or a `BrakingCurve`.
        epsilon: ε. A smaller one makes the added term larger, and the filter more conservative.
        fade: λ, how fast the added term fades as ψ grows. At 0 it is the same everywhere.
        name: What messages call this barrier.
    """

    def __init__(
        self,
        b: StateFunction,
        gains: Gains,
        epsilon: float,
        fade: float = 0.0,
        *,
        name: str | None = None,
    ) -> None:
        super().__init__(b, gains, name=name)
        self.epsilon, self.fade = positive(epsilon, "epsilon"), not_negative(fade, "fade")

    def _margins(self, equations: Equations, is_sampled: bool) -> margins.Margins:
        last = len(self.gains or ()) - 1

        def margin(i: int, level: ca.SX, gradient: ca.SX) -> margins.Margin:
            if i < last:
                return margins.smooth(equations, ca.SX(0))
            push = ca.sumsqr(gradient @ equations.g) / self.epsilon
            return margins.smooth(equations, push * ca.exp(-self.fade * level))

        return margin

    def __repr__(self) -> str:
        return f"{super().__repr__()[:-1]}, epsilon={self.epsilon!r}, fade={self.fade!r})"


class RobustCBF(Barrier):
    """An HOCBF with the worst case in its QP alone: L_f ψ + L_g ψ u + min_d L_h ψ d + α(ψ) ≥ 0.

    That keeps the last level ψ at or above zero. It keeps b there too, and is guaranteed, only if
    the disturbance is matched: if it appears in no derivative of b before the input does.

    Args:
        b: The constraint, safe where b(x) ≥ 0.
        gains: α₁ … α_m, each a positive number or a `BrakingCurve`.
        name: What messages call this barrier.
    """

    _reads_bound = True
    _is_matched = False

    def __init__(self, b: StateFunction, gains: Gains, *, name: str | None = None) -> None:
        super().__init__(b, gains, name=name)

    def fitted_to(self, system: System) -> Self:
        assert isinstance(self.b, Traced)
        equations = Equations(system)
        derivative, is_matched = self.b.symbolic(equations.x), True
        for _ in (self.gains or ())[:-1]:
            gradient = equations.gradient(derivative)
            is_matched &= (gradient @ equations.h).is_zero()
            derivative = gradient @ equations.f
        return self.changed(_is_matched=is_matched)

    def _is_sound(self, equations: Equations, is_sampled: bool) -> bool:
        return self._is_matched

    def _margins(self, equations: Equations, is_sampled: bool) -> margins.Margins:
        region, last = declared_bound(equations, "RobustCBF"), len(self.gains or ()) - 1

        def margin(i: int, _: ca.SX, gradient: ca.SX) -> margins.Margin:
            if i < last:
                return margins.smooth(equations, ca.SX(0))
            return margins.exact(equations, region, gradient)

        return margin
