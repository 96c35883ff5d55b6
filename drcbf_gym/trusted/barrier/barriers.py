"""Barriers: a constraint b(x) ≥ 0, and how to hold it against the disturbance."""

import copy
import math
from collections.abc import Sequence
from numbers import Real
from typing import Any, ClassVar, Self

import casadi as ca

from drcbf_gym.trusted.barrier import margins
from drcbf_gym.trusted.barrier.gains import BrakingCurve, Gain
from drcbf_gym.trusted.checks import as_tuple, not_negative, positive
from drcbf_gym.trusted.errors import DesignError
from drcbf_gym.trusted.expressions.tracing import Traced, trace
from drcbf_gym.trusted.model.sets import Ball, Bounds, largest_norm
from drcbf_gym.trusted.model.system import Equations, StateFunction, System, covers_disturbance

Gains = Sequence[Gain] | Gain
Numbers = Sequence[float] | float


class Barrier:
    """A constraint and its chain of levels. Subclass it, and write `margin`, for a new kind.

        φ₀ = b,    φᵢ₊₁ = L_f φᵢ − wᵢ + αᵢ₊₁(φᵢ),    L_g ψ·u + φ_m ≥ 0 for the last level ψ

    The kinds differ in the robustness margins wᵢ. Nothing checks that yours cover the disturbance,
    so a filter with such a barrier guarantees no step.

    Args:
        b: The constraint, safe where b(x) ≥ 0.
        gains: α₁ … α_m for relative degree m, each a positive number or a `BrakingCurve`.
        name: What messages call this barrier.
    """

    # Whether the QP's constraint covers every disturbance within the system's bound.
    _reads_bound: ClassVar[bool] = False
    # Whether the levels must stay above zero, since they are undefined at zero.
    _is_strict: ClassVar[bool] = False
    # The attributes with one entry for each level.
    per_level: ClassVar[tuple[str, ...]] = ("gains",)
    # Snapshots of `margin`, one for each level, as functions of its three arrays end to end.
    _traced_margins: tuple[Traced, ...] = ()

    def __init__(self, b: StateFunction, gains: Gains | None, *, name: str | None = None) -> None:
        if not callable(b):
            raise TypeError("b must be a function of the state, as in `lambda x: x[0] - 10`.")
        self.b, self.name = b, name
        self.gains: tuple[Gain, ...] | None = None
        if gains is not None:
            self.gains = tuple(
                gain if isinstance(gain, BrakingCurve) else positive(gain, "A gain")
                for gain in as_tuple(gains)
            )

    def __init_subclass__(cls) -> None:
        if cls.margin is not Barrier.margin and cls._margins is not Barrier._margins:
            raise TypeError(
                f"{cls.__name__} would inherit a guarantee that its own margin has not earned. "
                "Derive it from Barrier itself."
            )

    def margin(self, index: int, level: Any, disturbance: Any, inputs: Any) -> Any:
        """wᵢ, in the level's units per second. It is traced like a model, so use numpy.

        Args:
            index: i, from 0 for b itself to m − 1.
            level: φᵢ, a number.
            disturbance: L_h φᵢ, the disturbance's coefficients in its rate, of shape
                (disturbances,).
            inputs: L_g φᵢ, of shape (inputs,). It is zero before the last level.
        """
        raise NotImplementedError("A subclass of Barrier must have a margin method.")

    def _margins(self, equations: Equations, is_sampled: bool) -> margins.Margins:
        def margin(i: int, level: ca.SX, gradient: ca.SX) -> margins.Margin:
            disturbance = (gradient @ equations.h).T[: equations.system.disturbance_size, :]
            arguments = ca.vertcat(level, disturbance, (gradient @ equations.g).T)
            return margins.smooth(equations, self._traced_margins[i].symbolic(arguments))

        return margin

    def fitted_to(self, system: System) -> Self:
        """For the library's own use: the barrier as a filter on this system keeps it."""
        if type(self)._margins is not Barrier._margins:
            return self
        end = 1 + system.extended.disturbance_size
        functions: Sequence[Any] = self._traced_margins
        if type(self) is not Barrier or not functions:  # one from a file has only the snapshots
            functions = [
                lambda v, i=i: self.margin(i, v[0], v[1:end], v[end:])
                for i in range(len(self.gains or ()))
            ]
        role, size = f"The margin of {self.name!r}", end + system.input_size
        traced = tuple(trace(each, size, role) for each in functions)
        if any(math.prod(each.shape) != 1 for each in traced):
            raise DesignError(f"{role} returns an array. Return one number.")
        return self.changed(_traced_margins=traced)

    def _is_sound(self, equations: Equations, is_sampled: bool) -> bool:
        """Whether meeting the QP's constraint keeps the system safe."""
        return not self._traced_margins and (self._reads_bound or not equations.is_disturbed)

    @property
    def traced_margins(self) -> tuple[Traced, ...]:
        """For the library's own use: the snapshots of `margin`."""
        return self._traced_margins

    def changed(self, **changes: Any) -> Self:
        """For the library's own use: a copy with these attributes."""
        changed = copy.copy(self)
        vars(changed).update(changes)
        return changed

    def __repr__(self) -> str:
        function = getattr(self.b, "__name__", "b")
        given = [name for name in (*self.per_level, "name") if getattr(self, name) is not None]
        arguments = "".join(f", {name}={getattr(self, name)!r}" for name in given)
        return f"{type(self).__name__}({function if function.isidentifier() else 'b'}{arguments})"

    def _numbers(self, values: Numbers, name: str) -> tuple[float, ...]:
        numbers = tuple(positive(value, name) for value in as_tuple(values))
        return numbers * len(self.gains or [0]) if isinstance(values, Real) else numbers


class HOCBF(Barrier):
    """The high-order barrier φᵢ = L_f φᵢ₋₁ + αᵢ(φᵢ₋₁). It ignores the disturbance: a baseline.

    Args:
        b: The constraint, safe where b(x) ≥ 0.
        gains: α₁ … α_m for relative degree m, each a positive number or a `BrakingCurve`.
        name: What messages call this barrier.
    """

    def __init__(self, b: StateFunction, gains: Gains, *, name: str | None = None) -> None:
        super().__init__(b, gains, name=name)

    def _margins(self, equations: Equations, is_sampled: bool) -> margins.Margins:
        return lambda *_: margins.smooth(equations, ca.SX(0))


class KDRCBF(Barrier):
    """The barrier for a known bound: φᵢ = L_f φᵢ₋₁ − wᵢ + αᵢ(φᵢ₋₁), with wᵢ ≥ −L_h φᵢ₋₁·d.

    Args:
        b: The constraint, safe where b(x) ≥ 0.
        gains: α₁ … α_m, each a positive number or a `BrakingCurve`. Without them, `tune` chooses.
        k: The paper's weights, one for each level, for its margins ‖L_h b̃‖²/(4k) + k𝒟². Without
            them, wᵢ is the exact worst case, smoothed only where it must be differentiated.
        name: What messages call this barrier.
    """

    _reads_bound = True
    per_level = ("gains", "k")

    def __init__(
        self,
        b: StateFunction,
        gains: Gains | None = None,
        k: Numbers | None = None,
        *,
        name: str | None = None,
    ) -> None:
        super().__init__(b, gains, name=name)
        self.k = None if k is None else self._numbers(k, "k")

    def _margins(self, equations: Equations, is_sampled: bool) -> margins.Margins:
        region, gains = declared_bound(equations, "KDRCBF"), self.gains or ()
        square = largest_norm(region) ** 2
        paper = self.k and margins.young(equations, gains, self.k, lambda *_: square)

        def margin(i: int, level: ca.SX, gradient: ca.SX) -> margins.Margin:
            above = len(gains) - 1 - i  # how many more times this margin is differentiated
            if paper and not (is_sampled and above == 0):
                return paper(i, level, gradient)
            # With sampled data the last level's slope is bounded over a box, so it may have
            # corners.
            kind = margins.exact if above <= is_sampled else margins.rounded
            return kind(equations, region, gradient)

        return margin


class RoundKDRCBF(KDRCBF):
    """For the distance to an obstacle, which it takes to close at `speed` from any direction.

    The exact margin for a box of velocities would crease the safe set along the axes, and a pilot
    who heads for a goal behind the obstacle would come to rest in a crease.

    `speed` speaks for the first system that the barrier meets. Under a disturbance beyond that
    system's, the barrier takes the usual margin.
    """

    _system: System | None = None

    def __init__(self, b: StateFunction, gains: Gains, *, speed: float, name: str) -> None:
        super().__init__(b, gains, name=name)
        self.speed = not_negative(speed, "speed")

    def fitted_to(self, system: System) -> Self:
        return self if self._system else self.changed(_system=system)

    def is_round_on(self, system: System) -> bool:
        return not self._system or covers_disturbance(self._system, system)

    def _margins(self, equations: Equations, is_sampled: bool) -> margins.Margins:
        usual = super()._margins(equations, is_sampled)
        if not self.is_round_on(equations.system):
            return usual
        first = margins.smooth(equations, ca.SX(self.speed))
        return lambda i, level, gradient: usual(i, level, gradient) if i else first


class RDRCBF(Barrier):
    """The barrier for no known bound: the paper's margins with r/φᵢ₋₁ in place of 𝒟².

    Under a disturbance it guarantees no step, since a held input cannot follow r/φ as it grows.

    Args:
        b: The constraint, safe where b(x) > 0.
        gains: α₁ … α_m, each a positive number or a `BrakingCurve`.
        k: The weights in Young's inequality, one for each level.
        r: The strength of each reciprocal. A smaller one lets the state come closer.
        name: What messages call this barrier.
    """

    _is_strict = True
    per_level = ("gains", "k", "r")

    def __init__(
        self, b: StateFunction, gains: Gains, k: Numbers, r: Numbers, *, name: str | None = None
    ) -> None:
        super().__init__(b, gains, name=name)
        self.k, self.r = self._numbers(k, "k"), self._numbers(r, "r")

    def _is_sound(self, equations: Equations, is_sampled: bool) -> bool:
        return not (is_sampled and equations.is_disturbed)

    def _margins(self, equations: Equations, is_sampled: bool) -> margins.Margins:
        gains = self.gains or ()

        def reciprocal(i: int, level: ca.SX) -> ca.SX:
            # Outside, push back as hard as at the level where margin and gain balance.
            gain = gains[i]
            slope = gain.slope if isinstance(gain, BrakingCurve) else gain
            return ca.if_else(
                level > 0, self.r[i] / level, math.sqrt(self.r[i] * slope / self.k[i])
            )

        return margins.young(equations, gains, self.k, reciprocal)


def declared_bound(equations: Equations, kind: str) -> Bounds | Ball:
    if equations.system.disturbances is None and equations.is_disturbed:
        raise DesignError(
            f"A {kind} needs a bound on the disturbance. Give the System disturbances=Bounds(...) "
            "or Ball(...), or use an RDRCBF, which needs none."
        )
    return equations.system.disturbances or Ball(0.0)
