"""A graph as a tape of the few operations that Taylor models and forward derivatives have rules
for.

Each instruction writes one register. A register's *span* is the number of leading variables that
its value can depend on, so an operation on the first few variables alone is cheap.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence

import numpy as np

from drcbf_gym.trusted.expressions.graph import Node, apply, constant, in_order
from drcbf_gym.trusted.native.lanes import WIDTH
from drcbf_gym.trusted.native.structs import Indices, Struct, Table, Vector

_OPERATIONS = (
    "constant parameter variable linear mul least select lt le floor centre angle angle_at "
    "sin cos exp log pow atan tanh erf softplus"
)
(
    CONSTANT,
    PARAMETER,
    VARIABLE,
    LINEAR,  # weight·a + other_weight·b
    MUL,
    LEAST,  # min(a, b), with a − b as a third operand
    SELECT,  # a where the third operand is not zero, and b elsewhere
    LT,  # 1 where a < 0
    LE,
    FLOOR,
    CENTRE,  # a's value at the centre of the box, as a constant
    ANGLE,  # atan2(a, b), with a smooth formula for it as a third operand
    ANGLE_AT,  # atan2(a, b) at the centre of the box, as a constant
    SIN,  # this and those after it are smooth functions of a
    COS,
    EXP,
    LOG,
    POW,  # to the power `weight`
    ATAN,
    TANH,
    ERF,
    SOFTPLUS,  # log(1 + exp(a))
) = range(len(_OPERATIONS.split()))
_CODES = {name: code for code, name in enumerate(_OPERATIONS.split())}
_FLAT = ("constant", "parameter", "lt", "le", "floor", "centre", "angle_at")  # with no slope

# The columns of `Tape.instructions`. For a parameter or a variable, FIRST is its index.
CODE, TARGET, FIRST, SECOND, THIRD, SPAN, IS_MEASURED = range(7)


class Tape(Struct):
    instructions: Table
    weights: Vector  # for each instruction: a constant's value, an exponent, or a's weight
    other_weights: Vector
    outputs: Indices  # their registers
    registers: int
    variables: int
    padded: int  # the variables, rounded up to whole vectors

    def __deepcopy__(self, _: object) -> "Tape":
        return self


def record(parameters: Sequence[Node], variables: Sequence[Node], outputs: Sequence[Node]) -> Tape:
    """The outputs as functions of the variables, for given values of the parameters."""
    outputs = _in_basic_operations(outputs)
    index = {node: i for nodes in (parameters, variables) for i, node in enumerate(nodes)}
    is_variable, nodes = set(variables), in_order(outputs)
    steps = {node: _instruction(node, node in is_variable) for node in nodes}
    nodes = _needed(outputs, steps)
    last_reader: dict[Node, Node | None] = {arg: node for node in nodes for arg in steps[node][1]}
    last_reader |= dict.fromkeys(outputs)
    # A sum's own range is worth finding only if something other than a sum reads it.
    measured = {arg for node in nodes if steps[node][0] != "linear" for arg in steps[node][1]}
    measured.update(outputs)

    spans: dict[Node, int] = {}
    registers: dict[Node, int] = {}
    # A register serves one span only, so its entries beyond that span stay zero.
    free, count, rows = defaultdict[int, list[int]](list), 0, []
    for node in nodes:
        name, args = steps[node][:2]
        span = index[node] + 1 if name == "variable" else max((spans[a] for a in args), default=0)
        span = spans[node] = 0 if name in _FLAT else span
        if not free[span]:
            free[span].append(count)
            count += 1
        registers[node] = free[span].pop()  # before the operands are freed, so it is none of them
        operands = [index[node]] if node.op == "variable" else [registers[arg] for arg in args]
        operands = (operands * 3)[:3] or [0] * 3
        rows.append([_CODES[name], registers[node], *operands, span, node in measured])
        for arg in dict.fromkeys(args):
            if last_reader[arg] is node:
                free[spans[arg]].append(registers[arg])
    return Tape(
        instructions=np.array(rows, np.int64).reshape(-1, IS_MEASURED + 1),
        weights=np.array([steps[node][2] for node in nodes], np.float64),
        other_weights=np.array([steps[node][3] for node in nodes], np.float64),
        outputs=np.array([registers[node] for node in outputs], np.int64),
        registers=count,
        variables=len(variables),
        padded=WIDTH * max(-(-len(variables) // WIDTH), 1),
    )


Instruction = tuple[str, tuple[Node, ...], float, float]  # a name, operands, and two weights


def _instruction(node: Node, is_variable: bool) -> Instruction:
    """Constant factors and signs become the weights of a sum."""
    if node.op == "variable":
        return "variable" if is_variable else "parameter", (), 0.0, 0.0
    if node.op in ("add", "sub"):
        (a, first), (b, second) = map(_weighted, node.args)
        return "linear", (a, b), first, second if node.op == "add" else -second
    if (term := _weighted(node))[0] is not node:
        return "linear", (term[0],), term[1], 0.0
    return node.op, node.args, node.value, 0.0


def _weighted(node: Node) -> tuple[Node, float]:
    if node.op == "neg":
        return node.args[0], -1.0
    for factor, term in (node.args, node.args[::-1]) if node.op == "mul" else ():
        if factor.is_constant:
            return term, factor.value
    return node, 1.0


def _needed(outputs: Sequence[Node], steps: dict[Node, Instruction]) -> list[Node]:
    """In their order, less the nodes that have become weights."""
    needed = set(outputs)
    for node in reversed(steps):
        if node in needed:
            needed.update(steps[node][1])
    return [node for node in steps if node in needed]


def _in_basic_operations(outputs: Sequence[Node]) -> list[Node]:
    basic: dict[Node, Node] = {}
    for node in in_order(outputs):
        args = [basic[arg] for arg in node.args]
        if node.op in _REWRITES:
            basic[node] = _REWRITES[node.op](*args)
        elif node.op in ("lt", "le"):
            basic[node] = Node(node.op, (args[0] - args[1],))
        elif node.op == "pow" and node.value in (0, 1, 2, 3):  # whose derivatives end, at 0 too
            basic[node] = math.prod(args * int(node.value), start=constant(1))
        else:
            basic[node] = apply(node.op, *args, value=node.value) if args else node
    return [basic[node] for node in outputs]


def _power(a: Node, exponent: float) -> Node:
    return apply("pow", a, value=exponent)


def _least(a: Node, b: Node) -> Node:
    return Node("least", (a, b, a - b))


def _atan2(y: Node, x: Node) -> Node:
    """The angle at the centre, plus the turn from there, where that is under a right angle."""
    y0, x0 = Node("centre", (y,)), Node("centre", (x,))
    along = _power(x0 * x + y0 * y, -0.5)  # undefined unless the turn is that small
    turn = apply("atan", (x0 * y - y0 * x) * (along * along))
    return Node("angle", (y, x, Node("angle_at", (y, x)) + turn))


def _asin(a: Node) -> Node:
    return 2 * apply("atan", a * _power(1 + _power(1 - a * a, 0.5), -1))


_REWRITES: dict[str, Callable[..., Node]] = {
    "square": lambda a: a * a,
    "div": lambda a, b: a * _power(b, -1),
    "sqrt": lambda a: _power(a, 0.5),
    "min": _least,
    "and": _least,
    "max": lambda a, b: -_least(-a, -b),
    "abs": lambda a: -_least(-a, a),
    "select": lambda condition, a, b: Node("select", (a, b, condition)),
    "tan": lambda a: apply("sin", a) * _power(apply("cos", a), -1),
    "expm1": lambda a: apply("exp", a) - 1,
    "log1p": lambda a: apply("log", 1 + a),
    "sinh": lambda a: 0.5 * (apply("exp", a) - apply("exp", -a)),
    "cosh": lambda a: 0.5 * (apply("exp", a) + apply("exp", -a)),
    "asin": _asin,
    "acos": lambda a: 2 * apply("atan", constant(1)) - _asin(a),
    "asinh": lambda a: apply("log", a + _power(a * a + 1, 0.5)),
    "acosh": lambda a: apply("log", a + _power(a * a - 1, 0.5)),
    "atanh": lambda a: 0.5 * (apply("log", 1 + a) - apply("log", 1 - a)),
    "atan2": _atan2,
    "logaddexp": lambda a, b: a + apply("softplus", b - a),
}

NO_TAPE = record([], [], [])
