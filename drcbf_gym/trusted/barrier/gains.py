"""Gains: how fast each level of a barrier may fall toward zero. And the paper's weight k."""

from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from drcbf_gym.trusted.checks import positive
from drcbf_gym.trusted.model.sets import Ball, Bounds, largest_norm


@dataclass(frozen=True, repr=False)
class BrakingCurve:
    """The gain α(b) = √(2ab + (a/s)²) − a/s, continued as s·b below zero.

    A linear gain asks for a deceleration in proportion to the speed, which exceeds any real brake
    at a high enough speed. This gain never asks for a deceleration above a.

    Args:
        deceleration: a, in the barrier's units per second squared.
        slope: s, the gain close to the barrier, in 1/s.
    """

    deceleration: float
    slope: float = 1.0

    def __post_init__(self) -> None:
        for name in ("deceleration", "slope"):
            object.__setattr__(self, name, positive(getattr(self, name), f"BrakingCurve's {name}"))

    def __call__(self, b: Any) -> Any:
        """The fastest approach allowed at the distance b."""
        knee = self.deceleration / self.slope
        root = np.sqrt(2 * self.deceleration * np.maximum(b, 0) + knee**2)
        return root - knee + self.slope * np.minimum(b, 0)

    def __repr__(self) -> str:
        return f"BrakingCurve({self.deceleration!r}, slope={self.slope!r})"


@dataclass(frozen=True)
class CurveInState:
    """A braking curve whose a and s are two constant states, so that one program tries many."""

    index: int
    is_straight: bool = False  # the linear gain s


Gain = float | BrakingCurve


def value_and_slope(
    gain: Gain | CurveInState, level: ca.SX, x: ca.SX, is_derived: bool = False
) -> tuple[ca.SX, ca.SX]:
    """α and α′. The slope is written out, since its automatic form encloses loosely.

    With `is_derived`, α's automatic derivatives are right at zero too.
    """
    if isinstance(gain, BrakingCurve):
        a, slope = gain.deceleration, gain.slope
    elif isinstance(gain, CurveInState):
        if gain.is_straight:
            return x[gain.index + 1] * level, x[gain.index + 1]
        a, slope = x[gain.index], x[gain.index + 1]
    else:
        return gain * level, ca.SX(gain)
    knee = a / slope
    above = ca.if_else(level >= 0, level, 0)
    root = ca.sqrt(2 * a * above + knee**2)
    below = ca.if_else(level < 0, level, 0) if is_derived else ca.fmin(level, 0)
    return root - knee + slope * below, a / root


def optimal_k(eta: float, bound: float | Bounds | Ball) -> float:
    """k* = η/(2𝒟), at which the margin η²/(4k) + k𝒟² is least and equals the worst case η𝒟.

    Args:
        eta: η, a bound on ‖L_h b̃‖ at this level.
        bound: 𝒟, or the system's `disturbances`: a ball's radius, or a box's farthest corner.
    """
    radius = largest_norm(bound) if isinstance(bound, Bounds | Ball) else bound
    return positive(eta, "eta") / (2 * positive(radius, "The disturbance's bound"))
