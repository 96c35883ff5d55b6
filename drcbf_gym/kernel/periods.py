"""Whether expressions read a variable only up to whole turns, from their structure alone."""

import math
from collections.abc import Sequence

from drcbf_gym.kernel.graph import Node, in_order

# A turn of the variable takes a node's value v to sign·v + shift. None is anything else.
Effect = tuple[int, float] | None
_SAME, _NEGATED = (1, 0.0), (-1, 0.0)


def is_periodic(outputs: Sequence[Node], angle: Node) -> bool:
    """Whether some output reads `angle`, and none changes when it grows by 2π."""
    effects: dict[Node, Effect] = {angle: (1, math.tau)}
    nodes = in_order(outputs)
    for node in nodes:
        if node is not angle:
            effects[node] = _effect(node, [effects[arg] for arg in node.args])
    return angle in set(nodes) and all(effects[output] == _SAME for output in outputs)


def _effect(node: Node, args: list[Effect]) -> Effect:
    if all(arg == _SAME for arg in args):
        return _SAME
    if None in args or len(args) > 2:
        return None
    (sign, shift), (other_sign, other_shift) = args[0] or _SAME, args[-1] or _SAME
    first, last = node.args[0], node.args[-1]
    match node.op:
        case "add" | "sub" if sign == other_sign:
            other_shift *= 1 if node.op == "add" else -1
            return sign, 0.0 if math.isclose(
                shift, -other_shift, rel_tol=1e-15
            ) else shift + other_shift
        case "neg":
            return sign, -shift
        case "mul" if first.is_constant:
            return other_sign, other_shift * first.value
        case "mul" | "div" if last.is_constant and last.value:
            return sign, shift * last.value if node.op == "mul" else shift / last.value
        case "mul" | "div" if shift == other_shift == 0:
            return sign * other_sign, 0.0
        case "square" | "abs" | "pow" if shift == 0 and node.value % 1 == 0:
            return _NEGATED if node.value % 2 else _SAME
        case "floor" if sign == 1 and _is_whole(shift):
            return 1, float(round(shift))
        case "sin" | "cos" | "tan" if _is_whole(shift / math.pi):
            half_turns = 0 if node.op == "tan" else round(shift / math.pi)
            return (1 if node.op == "cos" else sign) * (-1) ** (half_turns % 2), 0.0
    return None


def _is_whole(value: float) -> bool:
    return math.isfinite(value) and math.isclose(value, round(value), rel_tol=1e-15)
