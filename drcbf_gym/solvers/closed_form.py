"""The QP's answer in closed form, for the usual case, as straight-line code.

A constraint that reads one input only narrows that input's limits. If at most one other constraint
then binds, the answer lies on a path with a few corners, and needs no iteration. Code without loops
runs on several states at once. Trusted code checks the answer against every constraint, and the
active-set solver takes over if it fails.
"""

import math
from collections.abc import Sequence
from functools import reduce

from drcbf_gym.trusted.barrier.check import Row
from drcbf_gym.trusted.expressions.graph import (
    Node,
    all_of,
    apply,
    constant,
    maximum,
    select,
)
from drcbf_gym.trusted.expressions.intervals import Interval

_MOST_INPUTS = 8  # the path's cost grows as the square of this
_BINDING = 1e-12  # of its terms: a point farther inside a binding constraint is not the nearest


def nearest(
    constraints: Sequence[Row], limits: Sequence[Interval], proposal: Sequence[Node]
) -> tuple[list[Node], Node]:
    """The answer, and 1 if it is the nearest input, provided that it meets the constraints."""
    box, coupled = list(limits), []
    for constraint in constraints:
        used = [
            j for j, coefficient in enumerate(constraint.coefficients) if not coefficient.equals(0)
        ]
        if len(used) == 1:
            box[used[0]] = _narrowed(
                box[used[0]], constraint.offset, constraint.coefficients[used[0]]
            )
        else:
            coupled.append(constraint)
    u = [_clip(entry, bounds) for entry, bounds in zip(proposal, box, strict=True)]
    is_nearest = constant(1)
    if coupled and len(u) <= _MOST_INPUTS:
        worst = _most_violated(coupled, u)
        landed, is_idle = _onto(worst, box, proposal, worst.value(u)), worst.is_met(u)
        is_nearest = select(is_idle, 1, worst.value(landed) <= _BINDING * worst.size(landed))
        u = [select(is_idle, *pair) for pair in zip(u, landed, strict=True)]
    checks = [is_nearest]
    is_clipped = all_of(
        (a <= b) & (b <= a) for a, b in zip(u, map(_clip, proposal, limits), strict=True)
    )
    checks += [
        maximum(maximum(each.may_bind, is_clipped), each.value(u) > _BINDING * each.size(u))
        for each in constraints
        if not each.may_bind.equals(1)
    ]
    return u, all_of(checks)


def _least(a: Node, b: Node) -> Node:
    return select(a < b, a, b)


def _greatest(a: Node, b: Node) -> Node:
    return select(b < a, a, b)


def _clip(value: Node, bounds: Interval) -> Node:
    return _least(bounds.high, _greatest(bounds.low, value))


def _narrowed(bounds: Interval, offset: Node, coefficient: Interval) -> Interval:
    for end in dict.fromkeys((coefficient.low, coefficient.high)):
        edge = -offset / end
        low = select(end > 0, _greatest(edge, bounds.low), bounds.low)
        bounds = Interval(low, select(end < 0, _least(edge, bounds.high), bounds.high))
    return bounds


def _most_violated(constraints: Sequence[Row], u: Sequence[Node]) -> Row:
    worst, least = constraints[0], constraints[0].value(u)
    for constraint in constraints[1:]:
        is_worse = constraint.value(u) < least
        coefficients = [
            Interval(select(is_worse, new.low, old.low), select(is_worse, new.high, old.high))
            for new, old in zip(constraint.coefficients, worst.coefficients, strict=True)
        ]
        worst = Row(select(is_worse, constraint.offset, worst.offset), coefficients)
        least = _least(constraint.value(u), least)
    return worst


def _onto(
    constraint: Row, box: Sequence[Interval], proposal: Sequence[Node], start: Node
) -> list[Node]:
    """The box's nearest point on the constraint, which is `start` at the clipped proposal.

    With the constraint's multiplier μ, each entry minimises its own share of the Lagrangian. The
    constraint's value then rises with μ, along straight lines between the corners where an entry
    meets a limit or changes sign.
    """
    zero, entries = constant(0), list(zip(constraint.coefficients, box, proposal, strict=True))

    def point(multiplier: Node) -> list[Node]:
        moved = []
        for coefficient, bounds, entry in entries:
            positive, negative = (
                entry + multiplier * coefficient.low,
                entry + multiplier * coefficient.high,
            )
            free = positive if coefficient.is_point else _greatest(positive, _least(negative, zero))
            moved.append(_clip(free, bounds))
        return moved

    # With no limit in the way, twice the straight step is past the constraint.
    corners = [
        -2 * start / reduce(Node.__add__, (apply("square", g.low) for g in constraint.coefficients))
    ]
    for coefficient, bounds, entry in entries:
        for end in (bounds.low, bounds.high):
            corners.append((end - entry) / select(end > 0, coefficient.low, coefficient.high))
        if not coefficient.is_point:
            corners += [-entry / coefficient.low, -entry / coefficient.high]
    before, short, after, spare = zero, start, constant(math.inf), zero
    for corner in corners:
        value = constraint.value(point(corner))
        is_before = (value < 0) & (before < corner)
        is_after = (value >= 0) & (corner > 0) & (corner < after)
        before, short = select(is_before, corner, before), select(is_before, value, short)
        after, spare = select(is_after, corner, after), select(is_after, value, spare)
    return point(before + (after - before) * (short / (short - spare)))
