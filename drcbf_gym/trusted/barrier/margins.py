"""Margins: what each level of a barrier gives up so that it holds under any disturbance.

The margin wᵢ of a level is at least −L_h φᵢ₋₁·d, the most by which d can lower the level before.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import casadi as ca
import numpy as np

from drcbf_gym.trusted.barrier.gains import Gain
from drcbf_gym.trusted.model.sets import Ball, Bounds
from drcbf_gym.trusted.model.system import Equations

_SMOOTHING = 0.1  # the width of a rounded corner, as a share of the sensitivity's typical size


@dataclass(frozen=True)
class Margin:
    value: ca.SX
    gradient: ca.SX


# From the index i − 1, the level φᵢ₋₁ and its gradient, to wᵢ. Called once a level, in order.
Margins = Callable[[int, ca.SX, ca.SX], Margin]


def smooth(equations: Equations, value: ca.SX) -> Margin:
    return Margin(value, equations.gradient(value))


def exact(equations: Equations, region: Bounds | Ball, gradient: ca.SX) -> Margin:
    """The worst case itself. It has a corner wherever L_h φ, or an entry of it, is zero."""
    sensitivity = _sensitivity(equations, gradient)
    entries = ca.vertcat(ca.SX(0, 1), *sensitivity.nonzeros())
    if isinstance(region, Bounds) or entries.numel() < 2 or entries.is_constant():
        return smooth(equations, _worst(region, sensitivity, ca.norm_2))
    # The direction of a vector near zero is unknown but bounded, which a quotient would hide.
    length = ca.norm_2(entries)
    direction = ca.fmin(ca.fmax(entries / ca.fmax(length, 1e-150), -1), 1)
    slope = direction.T @ ca.jacobian(entries, equations.x)
    return Margin(region.radius * length, region.radius * slope)


def rounded(equations: Equations, region: Bounds | Ball, gradient: ca.SX) -> Margin:
    """The worst case with each ‖v‖ raised to √(‖v‖² + ε²), for a level that is differentiated.

    Young's inequality is smooth too, but it is tight at one size of v only, and grows as ‖v‖².
    """

    def length(vector: ca.SX) -> ca.SX:
        if vector.is_constant():
            return ca.norm_2(vector)
        states = equations.probes(32)
        sizes = ca.Function("size", [equations.x], [ca.norm_2(vector)])(states.T).full()
        sizes = sizes[np.isfinite(sizes) & (sizes > 0)]
        width = _SMOOTHING * (np.median(sizes) if sizes.size else 1.0)
        return ca.sqrt(ca.sumsqr(vector) + width**2)

    return smooth(equations, _worst(region, _sensitivity(equations, gradient), length))


def young(
    equations: Equations,
    gains: Sequence[Gain],
    k: Sequence[float],
    square_of_bound: Callable[[int, ca.SX], ca.SX | float],
) -> Margins:
    """The paper's margins, from Young's inequality: −L_h v·d ≤ ‖L_h v‖²/(4k) + k‖d‖².

    With linear gains, φᵢ is a weighted sum of the paper's b̃₀ … b̃ᵢ, and each of them pays its own
    margin. A braking curve has no such sum, so there the level pays as a whole.
    """
    is_linear = all(isinstance(gain, float) for gain in gains[:-1])
    terms: list[ca.SX] = []
    slopes: list[ca.SX] = []  # the gradient of each b̃ so far

    def margins(i: int, level: ca.SX, gradient: ca.SX) -> Margin:
        if is_linear and i > 0:
            gradient = equations.gradient(slopes[-1] @ equations.f - terms[-1])
        slopes.append(gradient)
        terms.append(ca.sumsqr(gradient @ equations.h) / (4 * k[i]))
        terms[-1] += k[i] * square_of_bound(i, level)
        if not is_linear:
            return smooth(equations, terms[-1])
        weights = np.atleast_1d(np.poly(-np.array(gains[:i], dtype=float)))[::-1]
        return smooth(equations, ca.dot(ca.DM(weights), ca.vertcat(*terms)))

    return margins


def _sensitivity(equations: Equations, gradient: ca.SX) -> ca.SX:
    return ca.sparsify((gradient @ equations.h).T)


def _worst(region: Bounds | Ball, sensitivity: ca.SX, length: Callable[[ca.SX], ca.SX]) -> ca.SX:
    entries = sensitivity.nonzeros()
    if not entries:
        return ca.SX(0)
    if isinstance(region, Ball):
        return region.radius * length(ca.vertcat(*entries))
    total = ca.SX(0)
    for j, entry in zip(sensitivity.row(), entries, strict=True):
        low, high = float(region.low[j]), float(region.high[j])
        total += (high - low) / 2 * length(entry) - (high + low) / 2 * entry
    return total
