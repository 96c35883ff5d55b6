"""Where an expression may jump or cease to be defined, which its derivative does not show.

Every operation is continuous except where some expression of its arguments is zero. Those
expressions are listed here, so that a box of states can be shown to hold none of their zeros.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from drcbf_gym.trusted.expressions.graph import Node, apply, in_order, maximum
from drcbf_gym.trusted.expressions.intervals import Interval

_CONTINUOUS = {"variable", "constant", "add", "sub", "mul", "neg", "square", "logaddexp", "and"}
_CONTINUOUS |= {"sin", "cos", "atan", "exp", "expm1", "sinh", "cosh", "tanh", "asinh", "erf"}
_CONTINUOUS |= {"abs", "min", "max"}


@dataclass(frozen=True)
class Singularity:
    """Where `zero` is 0, `node` jumps or ceases to be defined."""

    node: Node
    zero: Node
    is_jump: bool = True
    is_edge: bool = False  # the node is undefined where `zero` is negative

    def is_avoided(self, bounds: Interval) -> Node:
        """1 if a box over which `zero` has these bounds lies on one side."""
        if not self.is_jump:
            return bounds.low >= 0
        avoided = maximum(bounds.low > 0, bounds.high < 0)
        if self.node.op not in ("select", "lt", "le"):
            return avoided
        return maximum(avoided, (bounds.low >= 0) & (bounds.high <= 0))


def singularities(outputs: Sequence[Node]) -> list[Singularity]:
    bare = _bare_angles(outputs)
    found = [each for node in in_order(outputs) for each in _of(node, node in bare)]
    return [each for each in found if not each.zero.is_constant]


def never_negative(outputs: Sequence[Node]) -> list[Node]:
    """Expressions, such as the argument of a root, below zero of which some output is NaN."""
    reached: dict[Node, list[Node]] = {}
    pending = list(outputs)
    while pending:
        if (node := pending.pop()) not in reached and node.op not in ("select", "lt", "le"):
            reached[node] = (
                [each.zero for each in _of(node, False) if each.is_edge] if node.args else []
            )
            pending += node.args if node.op != "pow" or node.value else ()
    return [zero for zeros in reached.values() for zero in zeros]


def _of(node: Node, is_bare: bool) -> Iterator[Singularity]:
    if node.op in _CONTINUOUS:
        return
    a, b = node.args[0], node.args[-1]
    match node.op:
        case "select":
            yield Singularity(node, a)
        case "lt" | "le":
            yield Singularity(node, a - b)
        case "floor":
            yield Singularity(node, apply("wave", 0.5 * a + 0.25))
        case "div":
            yield from (Singularity(node, factor) for factor in _factors(b))
        case "pow" if node.value % 1 == 0:
            yield from (Singularity(node, factor) for factor in _factors(a) if node.value < 0)
        case "pow" | "sqrt" | "log":
            yield Singularity(node, a, node.op == "log" or node.value < 0, is_edge=True)
        case "log1p":
            yield Singularity(node, 1 + a, is_edge=True)
        case "asin" | "acos" | "atanh":
            yield Singularity(node, 1 - abs(a), node.op == "atanh", is_edge=True)
        case "acosh":
            yield Singularity(node, a - 1, is_jump=False, is_edge=True)
        case "tan":
            yield Singularity(node, apply("cos", a))
        case "atan2":  # at the origin, and along the cut unless a sine or cosine absorbs the 2π
            yield Singularity(node, maximum(abs(a), b if is_bare else abs(b)))
        case _:
            raise NotImplementedError(f"where {node.op} is continuous")


def _factors(product: Node) -> list[Node]:
    """Expressions of which one is zero if the product is."""
    if product.op in ("mul", "neg", "square", "abs") or (product.op == "pow" and product.value > 0):
        return list(dict.fromkeys(factor for arg in product.args for factor in _factors(arg)))
    return [product]


def _bare_angles(outputs: Sequence[Node]) -> set[Node]:
    """The atan2 nodes whose jump of 2π reaches an output."""
    carried: dict[Node, set[Node]] = {}
    bare: set[Node] = set()
    for node in in_order(outputs):
        angles = {angle for arg in node.args for angle in carried[arg]}
        is_sum = node.op in ("add", "sub", "neg")
        carried[node] = {node} if node.op == "atan2" else angles if is_sum else set()
        if not is_sum and node.op not in ("sin", "cos", "tan"):
            bare |= angles
    return bare.union(*(carried[output] for output in outputs))
