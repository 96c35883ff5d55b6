"""Whether a barrier's levels are smooth enough, near a state, for its constraint to hold them.

A constraint bounds the last level's derivative, which says nothing of a jump. In continuous time it
is the derivative at one state, which says nothing of a corner's other side either.
"""

import math
from collections.abc import Mapping, Sequence

import casadi as ca

from drcbf_gym.kernel.continuity import Singularity, singularities
from drcbf_gym.kernel.graph import Node, all_of, constant, evaluate, in_order, maximum, minimum
from drcbf_gym.kernel.intervals import Interval, enclose

_NEAR = 1e-30  # any neighbourhood of a singularity will do
_MOST_PIECES = 256
_SWITCHES = ("abs", "min", "max")


def own_switches(levels: Sequence[Node], is_strict: bool) -> set[Node]:
    """The tests by which gains and margins switch. Each has one answer all over the safe set."""
    tests = {test for level in levels for test in (level >= 0, level < 0)}
    return tests | {level > 0 for level in levels if is_strict}


class Smoothness:
    """The singularities that matter to one barrier.

    Args:
        levels: Its levels.
        is_strict: Whether they must stay above zero.
        smooth_parts: In continuous time, the parts of the last level that may have no corner.
    """

    def __init__(
        self, levels: Sequence[Node], is_strict: bool, smooth_parts: Sequence[Node] | None
    ) -> None:
        self._levels, self._with_corners = levels, smooth_parts is not None
        self._everywhere = {
            node: Interval.of(-math.inf, math.inf)
            for node in in_order(levels)
            if node.op == "variable"
        }
        # These are singular only on the safe set's own edge, and smooth up to it.
        tests = own_switches(levels, is_strict) | {level for level in levels if is_strict}
        clamps = {clamp(level, 0) for level in levels for clamp in (minimum, maximum)}
        found = [*singularities(levels, False), *singularities(smooth_parts or (), True)]
        self.singularities, verdicts = [], dict[object, bool]()
        for each in dict.fromkeys(found):
            if {each.node, each.zero} & tests or each.node in clamps:
                continue
            # A high derivative divides by the same root many times.
            if (kind := (each.zero, each.node.op, each.is_jump, each.is_edge)) not in verdicts:
                verdicts[kind] = self._matters(each)
            if verdicts[kind]:
                self.singularities.append(each)

    def holds_over(self, box: Mapping[Node, Interval], of_switches: bool = False) -> Node:
        """1 if the box holds no singularity, or if no state in it is outside the safe set.

        The corners of `abs`, `min` and `max` are asked for apart. Each has a slope on either side,
        so a constraint can allow for both.
        """
        found = [s for s in self.singularities if (s.node.op in _SWITCHES) == of_switches]
        if not found:
            return constant(1)
        zeros = enclose([each.zero for each in found], box)
        is_smooth = all_of(
            each.is_avoided(bounds, self._with_corners)
            for each, bounds in zip(found, zeros, strict=True)
        )
        return maximum(is_smooth, all_of(each.low > 0 for each in enclose(self._levels, box)))

    def _matters(self, singularity: Singularity) -> bool:
        """False if it is shown to lie clear of the safe set, or at least of its edge."""
        (zero,) = enclose([singularity.zero], self._everywhere, self._levels)
        low, is_avoided = evaluate([zero.low, singularity.is_avoided(zero, self._with_corners)])
        if is_avoided:
            return False
        sides = [(0 if singularity.is_edge or low >= 0 else -_NEAR, _NEAR)]
        if singularity.is_jump and singularity.node.op in ("div", "pow"):
            # There is no bound at a pole, but the way to it leads through one of these.
            sides = [(_NEAR**2, _NEAR), *([] if sides[0][0] == 0 else [(-_NEAR, -(_NEAR**2))])]
        is_outside, is_inside = True, self._with_corners and len(sides) == 1 and sides[0][0] <= 0
        is_inside &= low >= 0 or not singularity.is_edge  # or beyond it the safe set ends
        for side in sides:
            bounds = enclose(
                self._levels, {**self._everywhere, singularity.zero: Interval.of(*side)}
            )
            is_outside &= any(high < 0 for high in evaluate([each.high for each in bounds]))
            # Sampled data cannot allow even for a jump that stays inside: the level falls on.
            is_inside = is_inside and all(low > 0 for low in evaluate([b.low for b in bounds]))
            if not (is_inside or is_outside):
                break
        return not (is_inside or is_outside)


def split_minimum(level: ca.SX) -> tuple[list[ca.SX], list[ca.SX]]:
    """Expressions whose minimum is the level, and the parts that they are made of.

    Beyond any within those parts, a piece has only corners like a maximum's. Those do no harm: the
    level rises at least as fast as the branch whose slope the constraint reads.
    """
    known: dict[tuple[int, float], list[ca.SX]] = {}
    parts: list[ca.SX] = []

    def split(e: ca.SX, sign: float) -> list[ca.SX]:
        key = e.element_hash(), sign
        if key not in known:
            known[key] = expand(e, sign)
            if len(known[key]) > _MOST_PIECES:
                raise OverflowError
        return known[key]

    def expand(e: ca.SX, sign: float) -> list[ca.SX]:
        """Pieces of sign·e."""
        op, args = e.op(), [e.dep(i) for i in range(e.n_dep())]
        if op in (ca.OP_FMIN, ca.OP_FMAX, ca.OP_FABS):
            first, second = split(args[0], sign), split(args[-1], -sign if len(args) < 2 else sign)
            if (op == ca.OP_FMIN) == (sign > 0):
                return first + second
            return [ca.fmax(a, b) for a in first for b in second]
        if op in (ca.OP_ADD, ca.OP_SUB):
            second = split(args[1], sign if op == ca.OP_ADD else -sign)
            return [a + b for a in split(args[0], sign) for b in second]
        factor = {ca.OP_NEG: -1.0, ca.OP_TWICE: 2.0}.get(op)
        if op == ca.OP_MUL and args[0].is_constant():
            args.reverse()
        if op in (ca.OP_MUL, ca.OP_DIV) and args[1].is_constant():
            factor = float(args[1]) if op == ca.OP_MUL else 1 / float(args[1])
        if factor:
            return [abs(factor) * a for a in split(args[0], math.copysign(1, sign * factor))]
        parts.append(e)
        return [sign * e]

    try:
        found = split(ca.densify(level), 1.0)
    except (OverflowError, RecursionError):
        return [level], [level]
    return found if len(found) > 1 else [level], parts
