"""A Taylor tape's smooth functions: their derivatives at a point, and bounds over an interval."""

import math

from drcbf_gym.trusted.native.jit import inner
from drcbf_gym.trusted.native.taylor_tape import ATAN, COS, ERF, EXP, LOG, POW, SIN, TANH

_ERF_SLOPE = 2 / math.sqrt(math.pi)


@inner
def derivatives(code: int, a: float, exponent: float) -> tuple[float, float, float]:
    """f(a), f′(a) and f″(a). Each is right to within 2⁻⁴⁶ of itself, or of 1 where f is bounded."""
    if code == SIN:
        return math.sin(a), math.cos(a), -math.sin(a)
    if code == COS:
        return math.cos(a), -math.sin(a), -math.cos(a)
    if code == POW:
        value = _power(a, exponent)
        if a == 0:
            return (
                value,
                exponent * a ** (exponent - 1),
                exponent * (exponent - 1) * a ** (exponent - 2),
            )
        return value, exponent * value / a, exponent * (exponent - 1) * value / a / a
    if code == EXP:
        value = math.exp(a)
        return value, value, value
    if code == LOG:
        return math.log(a), 1 / a, -1 / (a * a)
    if code == ATAN:
        slope = 1 / (1 + a * a)
        return math.atan(a), slope, -2 * a * slope * slope
    if code == TANH:
        value = math.tanh(a)
        return value, 1 - value * value, -2 * value * (1 - value * value)
    if code == ERF:
        slope = _ERF_SLOPE * math.exp(-a * a)
        return math.erf(a), slope, -2 * a * slope
    slope = 0.5 + 0.5 * math.tanh(0.5 * a)
    return max(a, 0.0) + math.log1p(math.exp(-abs(a))), slope, slope * (1 - slope)


@inner
def is_bounded(code: int) -> bool:
    """Whether f′ and f″ are at most of size 1, and are computed with an error of that scale."""
    return code != POW and code != EXP and code != LOG


@inner
def _power(a: float, exponent: float) -> float:
    if exponent == -1:
        return 1 / a
    return math.sqrt(a) if exponent == 0.5 else a**exponent


@inner
def greatest_derivative(code: int, order: int, low: float, high: float, exponent: float) -> float:
    """A bound on |f″| or, for the order 3, on |f‴| over an interval. It is not finite if f is not
    that smooth there."""
    least, most = max(low, -high, 0.0), max(-low, high)  # of the argument's size
    if code == SIN or code == COS:  # noqa: SIM109
        middle, is_sine = (low + high) / 2, (code == SIN) == (order == 2)
        at_middle = abs(math.sin(middle) if is_sine else math.cos(middle))
        return min(at_middle + (high - low) / 2 + 1e-15 * (1 + most), 1.0)
    if code == POW:
        if low < 0 and exponent != math.floor(exponent):
            return math.nan
        factor = exponent * (exponent - 1) * (exponent - 2 if order == 3 else 1.0)
        return abs(factor) * (most if exponent > order else least) ** (exponent - order)
    if code == EXP:
        return math.exp(high)
    if code == LOG:
        return (order - 1) / low**order if low > 0 else math.nan
    if code == ATAN:  # |f⁽ᵏ⁾| ≤ (k − 1)!/(1 + a²)^(k/2)
        bound = (order - 1) / (1 + least * least) ** (order / 2)
        return min(bound, 2 * most, 0.65) if order == 2 else bound
    if code == TANH:  # with 1 − tanh² ≤ 4·exp(−2|a|)
        slope = min(4 * math.exp(-2 * least), 1.0)
        return min(2 * slope * min(most, 1.0), 0.77) if order == 2 else 4 * min(slope, 0.5)
    if code == ERF:
        slope = _ERF_SLOPE * math.exp(-least * least)
        return (
            min(2 * most * slope, 0.97) if order == 2 else min((4 * most * most + 2) * slope, 2.26)
        )
    return min(math.exp(-least), 0.25 if order == 2 else 0.1)


@inner
def value_range(code: int, low: float, high: float, exponent: float) -> tuple[float, float]:
    """The least and the greatest value of f over an interval, before rounding. NaN if undefined."""
    if code == SIN or code == COS:  # noqa: SIM109
        return -1.0, 1.0
    at_low, at_high = derivatives(code, low, exponent)[0], derivatives(code, high, exponent)[0]
    if math.isnan(at_low) or math.isnan(at_high):
        return math.nan, math.nan
    least, most = min(at_low, at_high), max(at_low, at_high)
    if code == POW and low <= 0 <= high:
        return (min(least, 0.0), most) if exponent > 0 else (math.nan, math.nan)
    return least, most
