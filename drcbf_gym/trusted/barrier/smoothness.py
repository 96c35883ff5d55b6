"""Whether a barrier's levels are continuous, near a state, so that its constraint holds them.

A constraint bounds the last level's derivative, which says nothing of a jump.
"""

import math
from collections.abc import Mapping, Sequence

from drcbf_gym.trusted.expressions.continuity import Singularity, singularities
from drcbf_gym.trusted.expressions.graph import Node, all_of, constant, evaluate, in_order, maximum
from drcbf_gym.trusted.expressions.intervals import Interval, enclose

_NEAR = 1e-30  # any neighbourhood of a singularity will do


def own_switches(levels: Sequence[Node], is_strict: bool) -> set[Node]:
    """The tests by which gains and margins switch. Each has one answer all over the safe set."""
    tests = {test for level in levels for test in (level >= 0, level < 0)}
    return tests | {level > 0 for level in levels if is_strict}


class Smoothness:
    """The singularities that matter to one barrier.

    Args:
        levels: Its levels.
        is_strict: Whether they must stay above zero.
    """

    def __init__(self, levels: Sequence[Node], is_strict: bool) -> None:
        self._levels = levels
        self._everywhere = {
            node: Interval.of(-math.inf, math.inf)
            for node in in_order(levels)
            if node.op == "variable"
        }
        # These are singular only on the safe set's own edge, and smooth up to it.
        tests = own_switches(levels, is_strict) | {level for level in levels if is_strict}
        self._singularities, verdicts = [], dict[object, bool]()
        for each in dict.fromkeys(singularities(levels)):
            if {each.node, each.zero} & tests:
                continue
            # A high derivative divides by the same root many times.
            if (kind := (each.zero, each.node.op, each.is_jump, each.is_edge)) not in verdicts:
                verdicts[kind] = self._matters(each)
            if verdicts[kind]:
                self._singularities.append(each)

    def holds_over(self, box: Mapping[Node, Interval]) -> Node:
        """1 if the box holds no singularity, or if no state in it is outside the safe set."""
        if not self._singularities:
            return constant(1)
        zeros = enclose([each.zero for each in self._singularities], box)
        is_smooth = all_of(map(Singularity.is_avoided, self._singularities, zeros))
        return maximum(is_smooth, all_of(each.low > 0 for each in enclose(self._levels, box)))

    def _matters(self, singularity: Singularity) -> bool:
        """False if it is shown to lie clear of the safe set."""
        (zero,) = enclose([singularity.zero], self._everywhere, self._levels)
        low, is_avoided = evaluate([zero.low, singularity.is_avoided(zero)])
        if is_avoided:
            return False
        sides = [(0 if singularity.is_edge or low >= 0 else -_NEAR, _NEAR)]
        if singularity.is_jump and singularity.node.op in ("div", "pow"):
            # There is no bound at a pole, but the way to it leads through one of these.
            sides = [(_NEAR**2, _NEAR), *([] if sides[0][0] == 0 else [(-_NEAR, -(_NEAR**2))])]
        return not all(self._is_unsafe(singularity.zero, Interval.of(*side)) for side in sides)

    def _is_unsafe(self, node: Node, values: Interval) -> bool:
        """Whether some level is negative at every state where the node has these values."""
        bounds = enclose(self._levels, {**self._everywhere, node: values})
        return any(high < 0 for high in evaluate([each.high for each in bounds]))
