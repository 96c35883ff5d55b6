"""Gradients of a graph in which some nodes are frozen: held at whatever value they have.

With its `jumps` frozen, an expression is continuous. Wherever the enclosure of its gradient is
finite it is then Lipschitz too, and that enclosure holds its slopes on both sides of any corner.
"""

from collections.abc import Callable, Collection, Sequence

from drcbf_gym.trusted.expressions.graph import Node, apply, constant, in_order, select

_TWO_OVER_ROOT_PI = 1.1283791670955126


def jumps(outputs: Sequence[Node]) -> set[Node]:
    """The nodes that can change by a finite step, or that make another do so."""
    nodes = in_order(outputs)
    found = {node for node in nodes if node.op in ("lt", "le", "and", "floor", "atan2")}
    return found | {node.args[0] for node in nodes if node.op == "select"}


def gradient(output: Node, inputs: Sequence[Node], frozen: Collection[Node]) -> list[Node]:
    """By reverse accumulation. `frozen` must include the output's `jumps`."""
    nodes, moving = in_order([output]), set(inputs).difference(frozen)
    for node in nodes:
        if node not in frozen and not moving.isdisjoint(node.args):
            moving.add(node)
    adjoints = {output: constant(1)} if output in moving else {}
    for node in reversed(nodes):
        if node.args and node in adjoints:
            for arg, share in zip(node.args, _shares(node, adjoints[node]), strict=True):
                if arg in moving:
                    adjoints[arg] = adjoints.get(arg, constant(0)) + share
    return [adjoints.get(each, constant(0)) for each in inputs]


def _square(a: Node) -> Node:
    return apply("square", a)


def _over_root(a: Node) -> Node:
    return constant(1) / apply("sqrt", a)


# The slope of y = op(a), from a and y.
_SLOPES: dict[str, Callable[[Node, Node], Node]] = {
    "square": lambda a, y: 2 * a,
    "abs": lambda a, y: 2 * (a >= 0) - 1,
    "sqrt": lambda a, y: constant(0.5) / y,
    "exp": lambda a, y: y,
    "expm1": lambda a, y: apply("exp", a),
    "log": lambda a, y: constant(1) / a,
    "log1p": lambda a, y: constant(1) / (1 + a),
    "sin": lambda a, y: apply("cos", a),
    "cos": lambda a, y: -apply("sin", a),
    "tan": lambda a, y: 1 + _square(y),
    "asin": lambda a, y: _over_root(1 - _square(a)),
    "acos": lambda a, y: -_over_root(1 - _square(a)),
    "atan": lambda a, y: constant(1) / (1 + _square(a)),
    "sinh": lambda a, y: apply("cosh", a),
    "cosh": lambda a, y: apply("sinh", a),
    "tanh": lambda a, y: 1 - _square(y),
    "asinh": lambda a, y: _over_root(_square(a) + 1),
    "acosh": lambda a, y: _over_root(_square(a) - 1),
    "atanh": lambda a, y: constant(1) / (1 - _square(a)),
    "erf": lambda a, y: _TWO_OVER_ROOT_PI * apply("exp", -_square(a)),
}


def _shares(node: Node, adjoint: Node) -> list[Node]:
    """What the node hands back to each of its arguments."""
    a, b = node.args[0], node.args[-1]
    match node.op:
        case "add":
            return [adjoint, adjoint]
        case "sub":
            return [adjoint, -adjoint]
        case "neg":
            return [-adjoint]
        case "mul":
            return [adjoint * b, adjoint * a]
        case "div":
            return [adjoint / b, -(adjoint * (a / _square(b)))]
        case "pow":
            power = {0.0: constant(0), 1.0: constant(1), 2.0: a}.get(node.value)
            return [adjoint * (node.value * (power or apply("pow", a, value=node.value - 1)))]
        case "min" | "max" | "select":
            is_first = {"min": a <= b, "max": a >= b, "select": a}[node.op]
            shares = [select(is_first, adjoint, 0), select(is_first, 0, adjoint)]
            return [constant(0), *shares] if node.op == "select" else shares
        case "logaddexp":
            tilt = 0.5 * apply("tanh", 0.5 * (a - b))
            return [adjoint * (0.5 + tilt), adjoint * (0.5 - tilt)]
    return [adjoint * _SLOPES[node.op](a, node)]
