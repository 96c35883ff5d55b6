"""Interval arithmetic on graphs: from an expression to expressions for its two bounds.

Every inexact result is rounded outwards, relative to its size, so the bounds hold up to underflow
(errors below 1e-300). A NaN bound means that there is none: the expression may be undefined.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import partial, reduce

from drcbf_gym.trusted.expressions.graph import (
    Node,
    apply,
    constant,
    in_order,
    maximum,
    minimum,
    nudge,
    select,
)

ROUNDING = 2.0**-52  # of an IEEE operation, relative
LIBRARY_ERROR = 2.0**-48  # allowed to the C library's functions: 16 units in the last place
WAVE_ERROR = 2e-13  # absolute: twice the error of the polynomial behind the `wave` operation


@dataclass(frozen=True, slots=True)
class Interval:
    low: Node
    high: Node

    @classmethod
    def of(cls, low: Node | float, high: Node | float | None = None) -> Interval:
        return cls(constant(low), constant(low if high is None else high))

    @property
    def is_point(self) -> bool:
        return self.low is self.high

    def equals(self, value: float) -> bool:
        return self.low.equals(value) and self.high.equals(value)

    def __neg__(self) -> Interval:
        return Interval(-self.high, -self.low)

    def __abs__(self) -> Interval:
        if self.is_point:
            return Interval.of(abs(self.low))
        return Interval(maximum(maximum(self.low, -self.high), 0), maximum(-self.low, self.high))

    def __add__(self, other: Interval) -> Interval:
        if self.equals(0) or other.equals(0):
            return other if self.equals(0) else self
        return _outward(self.low + other.low, self.high + other.high)

    def __sub__(self, other: Interval) -> Interval:
        if self.equals(0) or other.equals(0):
            return -other if self.equals(0) else self
        return _outward(self.low - other.high, self.high - other.low)

    def __mul__(self, other: Interval) -> Interval:
        for a, b in ((self, other), (other, self)):
            if a.is_point and a.low.is_constant:
                return b._scaled(a.low.value)
        for a, b in ((self, other), (other, self)):
            if a.low.is_constant and a.high.equals(-a.low.value):
                reach = nudge(a.high * abs(b).high, ROUNDING)
                return Interval(-reach, reach)
        return self._corners("mul", other)

    def __truediv__(self, other: Interval) -> Interval:
        if other.is_point and other.low.is_constant and other.low.value > 0:
            return _outward(self.low / other.low, self.high / other.low)
        return self._corners("div", other).where(abs(other).low > 0)

    def hull(self, other: Interval) -> Interval:
        return Interval(minimum(self.low, other.low), maximum(self.high, other.high))

    def where(self, defined: Node) -> Interval:
        return Interval(select(defined, self.low, math.nan), select(defined, self.high, math.nan))

    def _scaled(self, factor: float) -> Interval:
        if factor < 0:
            return -self._scaled(-factor)
        low, high = self.low * factor, self.high * factor
        is_exact = math.frexp(factor)[0] in (0.0, 0.5)
        return Interval(low, high) if is_exact else _outward(low, high)

    def _corners(self, op: str, other: Interval, error: float = ROUNDING) -> Interval:
        pairs = [(a, b) for a in (self.low, self.high) for b in (other.low, other.high)]
        corners = [apply(op, *pair) for pair in dict.fromkeys(pairs)]
        return _outward(reduce(minimum, corners), reduce(maximum, corners), error)


def _outward(low: Node, high: Node, error: float = ROUNDING) -> Interval:
    return Interval(nudge(low, -error), nudge(high, error))


def _rising(op: str, a: Interval, value: float = 0.0) -> Interval:
    low, high = apply(op, a.low, value=value), apply(op, a.high, value=value)
    if op in ("floor", "nudge"):
        return Interval(low, high)
    return _outward(low, high, ROUNDING if op in ("sqrt", "square") else LIBRARY_ERROR)


def _falling(op: str, a: Interval, value: float = 0.0) -> Interval:
    return _rising(op, Interval(a.high, a.low), value)


def _defined_at_both_ends(bounds: Interval) -> Interval:
    return bounds.where((bounds.low <= math.inf) & (bounds.high <= math.inf))


def _power(a: Interval, exponent: float) -> Interval:
    base = abs(a) if exponent % 2 == 0 else a
    if exponent > 0:
        return _defined_at_both_ends(_rising("pow", base, exponent))
    return _defined_at_both_ends(_falling("pow", base, exponent)).where(abs(a).low > 0)


def _holds_whole_number(a: Interval) -> Node:
    return a.low <= apply("floor", a.high)


def _wave(turns: Interval) -> Interval:
    """cos(2π·turns)."""
    ends = [apply("wave", turns.low), apply("wave", turns.high)]
    trough, crest = _holds_whole_number(turns + Interval.of(0.5)), _holds_whole_number(turns)
    return Interval(
        select(trough, -1, maximum(minimum(*ends) - WAVE_ERROR, -1)),
        select(crest, 1, minimum(maximum(*ends) + WAVE_ERROR, 1)),
    )


def _turns(angle: Interval) -> Interval:
    # Wider than one rounding, since 2π is itself rounded.
    return _outward(angle.low * (1 / math.tau), angle.high * (1 / math.tau), 4 * ROUNDING)


def _tan(a: Interval) -> Interval:
    pole = _holds_whole_number(_turns(a) * Interval.of(2) + Interval.of(0.5))
    return _rising("tan", a).where(pole <= 0)


def _atan2(y: Interval, x: Interval) -> Interval:
    clear_of_cut = maximum(abs(y).low, x.low) > 0
    everything = _outward(constant(-math.pi), constant(math.pi), LIBRARY_ERROR)
    corners = y._corners("atan2", x, LIBRARY_ERROR)
    return _select(Interval.of(clear_of_cut), corners, everything).where(corners.low <= math.inf)


def _select(condition: Interval, a: Interval, b: Interval) -> Interval:
    size = abs(condition)
    otherwise = b if size.is_point else _select(Interval.of(size.high <= 0), b, a.hull(b))
    surely = size.low > 0
    return Interval(select(surely, a.low, otherwise.low), select(surely, a.high, otherwise.high))


def _sidewise(op: str, a: Interval, b: Interval) -> Interval:
    return Interval(apply(op, a.low, b.low), apply(op, a.high, b.high))


def _logaddexp(a: Interval, b: Interval) -> Interval:
    ends = _sidewise("logaddexp", a, b)
    return _outward(ends.low, ends.high, LIBRARY_ERROR) + Interval.of(-LIBRARY_ERROR, LIBRARY_ERROR)


def _within_domain(op: str, a: Interval) -> Interval:
    return _defined_at_both_ends((_falling if op == "acos" else _rising)(op, a))


_RULES: dict[str, Callable[..., Interval]] = {
    "add": Interval.__add__,
    "sub": Interval.__sub__,
    "mul": Interval.__mul__,
    "div": Interval.__truediv__,
    "neg": Interval.__neg__,
    "abs": Interval.__abs__,
    "square": lambda a: _rising("square", abs(a)),
    "cosh": lambda a: _rising("cosh", abs(a)),
    "sin": lambda a: _wave(_turns(a) - Interval.of(0.25)),
    "cos": lambda a: _wave(_turns(a)),
    "wave": lambda a: _wave(a) + Interval.of(-WAVE_ERROR, WAVE_ERROR),
    "tan": _tan,
    "atan2": _atan2,
    "logaddexp": _logaddexp,
    "lt": lambda a, b: Interval(a.high < b.low, 1 - (b.high <= a.low)),
    "le": lambda a, b: Interval(a.high <= b.low, 1 - (b.high < a.low)),
    "select": _select,
    **{op: partial(_sidewise, op) for op in ("min", "max", "and")},
    **{
        op: partial(_rising, op)
        for op in ("floor", "exp", "expm1", "atan", "sinh", "tanh", "asinh", "erf")
    },
    **{
        op: partial(_within_domain, op)
        for op in ("sqrt", "log", "log1p", "asin", "acos", "acosh", "atanh")
    },
}


def enclose(
    outputs: Sequence[Node], box: Mapping[Node, Interval], nonnegative: Collection[Node] = ()
) -> list[Interval]:
    """Bounds on the outputs, exact or as computed in floats, for variables anywhere in `box`.

    `box` may bound other nodes too. With `nonnegative`, the bounds hold only where those
    nodes are at least zero.
    """
    known: dict[Node, Interval] = {}
    for node in in_order(outputs):
        args = [known[arg] for arg in node.args]
        if node.op == "variable" or node in box:
            bounds = box[node]
        elif node.op == "constant":
            bounds = Interval.of(node)
        elif node.op == "nudge":
            bounds = _rising("nudge", args[0], node.value)
        elif node.op == "pow":
            bounds = _power(args[0], node.value)
        else:
            bounds = _RULES[node.op](*args)
        if node in nonnegative:
            bounds = Interval(select(bounds.low > 0, bounds.low, 0), maximum(bounds.high, 0))
        known[node] = bounds
    return [known[node] for node in outputs]
