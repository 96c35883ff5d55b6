"""The constraints as the planner sees them: each at its worst over the reach of what moves."""

import math

from drcbf_gym.trusted.expressions.graph import Node, apply, in_order
from drcbf_gym.trusted.expressions.intervals import Interval, enclose


def lowest(b: Node, reaches: dict[Node, Interval], is_passive: bool) -> Node:
    """A lower bound on b that has a gradient in the state. Unlike the verifier's, it is not
    rounded.

    A maximum has no gradient in its smaller argument. So for a constraint from `unless_at_rest` it
    is replaced by a smooth function of the same sign, which shows both ways of meeting it.
    """
    if not (is_passive and b.op == "max"):
        return _lower_end(b, reaches)
    first, second = (_lower_end(each, reaches) for each in b.args)
    return first + second + apply("sqrt", first * first + second * second)


def _lower_end(b: Node, reaches: dict[Node, Interval]) -> Node:
    moving, still = set(reaches), {}
    for node in in_order([b]):
        if not moving.isdisjoint(node.args):
            moving.add(node)
        elif node not in moving:
            still[node] = Interval.of(node)
    return _plain(enclose([b], still | reaches)[0].low, still) if b in moving else b


def _plain(bound: Node, given: dict[Node, Interval]) -> Node:
    """Without its outward rounding and its tests of whether it is defined."""
    plain: dict[Node, Node] = {}
    for node in in_order([bound], given):
        args = [] if node in given else [plain[arg] for arg in node.args]
        if not args:
            plain[node] = node
        elif node.op == "nudge":
            plain[node] = args[0]
        elif node.op == "select" and args[2].is_constant and math.isnan(args[2].value):
            plain[node] = args[1]
        elif node.op == "wave":
            plain[node] = apply("cos", math.tau * args[0])
        else:
            plain[node] = apply(node.op, *args, value=node.value)
    return plain[bound]
