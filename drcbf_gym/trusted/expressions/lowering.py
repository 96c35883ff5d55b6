"""From CasADi expressions to our graph, which can be enclosed and compiled."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import casadi as ca

from drcbf_gym.trusted.errors import TracingError
from drcbf_gym.trusted.expressions.graph import Node, apply, constant, in_order, maximum, select


def _sign(a: Node) -> Node:
    return (a > 0) - (a < 0)


def _equal(a: Node, b: Node) -> Node:
    return (a <= b) & (b <= a)


def _negation(a: Node) -> Node:
    return abs(a) <= 0


def _add(a: Node, b: Node) -> Node:
    # CasADi writes a choice as a sum of two masked branches, whose enclosure would be loose.
    if a.op == b.op == "select" and a.args[2].equals(0) and b.args[2].equals(0):
        for one, other in ((a, b), (b, a)):
            if other.args[0] is _negation(one.args[0]):
                return select(one.args[0], one.args[1], other.args[1])
    return a + b


def _divide(a: Node, b: Node) -> Node:
    # The derivative of min and max divides by a sum of comparisons, whose enclosure holds zero.
    if a.op == "le" and b.op == "add" and set(b.args) == {a, a.args[1] <= a.args[0]}:
        return 0.5 + 0.5 * _sign(a.args[1] - a.args[0])
    return a / b


def _masked(condition: Node, value: Node) -> Node:
    """A value masked by its own sign is a maximum, whose enclosure is never negative."""
    if condition is (value >= 0):
        return maximum(value, 0)
    if value.op == "mul":  # CasADi moves factors inside the mask
        for factor, rest in (value.args, value.args[::-1]):
            if condition is (rest >= 0) and _is_product(factor):
                return factor * maximum(rest, 0)
    return select(condition, value, 0)


def _is_product(node: Node) -> bool:
    """Of variables and constants, and so defined everywhere."""
    return all(each.op in ("constant", "variable", "mul") for each in in_order([node]))


def _power(base: Node, exponent: Node) -> Node:
    if exponent.is_constant:
        return apply("pow", base, value=exponent.value)
    return apply("exp", exponent * apply("log", base))


def _logarithm(a: Node) -> Node:
    # np.logaddexp, which is finite where its exponentials are not.
    terms = [term for term in a.args if term.op == "exp" or (term.is_constant and term.value > 0)]
    if a.op == "add" and len(terms) == 2:
        return apply("logaddexp", *(t.args[0] if t.args else math.log(t.value) for t in terms))
    return apply("log", a)


_FUNCTIONS = "sqrt exp expm1 log1p sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh"
_OPERATIONS: dict[int, Callable[..., Node]] = {
    **{getattr(ca, f"OP_{name.upper()}"): partial(apply, name) for name in _FUNCTIONS.split()},
    ca.OP_ASSIGN: lambda a: a,
    ca.OP_ADD: _add,
    ca.OP_SUB: partial(apply, "sub"),
    ca.OP_MUL: partial(apply, "mul"),
    ca.OP_DIV: _divide,
    ca.OP_NEG: partial(apply, "neg"),
    ca.OP_INV: partial(apply, "div", 1),
    ca.OP_TWICE: partial(apply, "mul", 2),
    ca.OP_SQ: partial(apply, "square"),
    ca.OP_LOG: _logarithm,
    ca.OP_POW: _power,
    ca.OP_CONSTPOW: _power,
    ca.OP_HYPOT: lambda a, b: apply("sqrt", apply("square", a) + apply("square", b)),
    ca.OP_ATAN2: partial(apply, "atan2"),
    ca.OP_ERF: partial(apply, "erf"),
    ca.OP_FABS: abs,
    ca.OP_FMIN: partial(apply, "min"),
    ca.OP_FMAX: partial(apply, "max"),
    ca.OP_FLOOR: partial(apply, "floor"),
    ca.OP_CEIL: lambda a: -apply("floor", -a),
    ca.OP_SIGN: _sign,
    ca.OP_LT: partial(apply, "lt"),
    ca.OP_LE: partial(apply, "le"),
    ca.OP_EQ: _equal,
    ca.OP_NE: lambda a, b: _negation(_equal(a, b)),
    ca.OP_NOT: _negation,
    ca.OP_AND: lambda a, b: (abs(a) > 0) & (abs(b) > 0),
    ca.OP_OR: lambda a, b: _negation(_negation(a) & _negation(b)),
    ca.OP_IF_ELSE_ZERO: _masked,
}


def lower(expressions: Sequence[ca.SX], symbols: ca.SX, inputs: Sequence[Node]) -> list[Node]:
    """The entries of the expressions, in order, with `inputs` in place of `symbols`."""
    column = ca.densify(ca.vertcat(ca.SX(0, 1), *(ca.vec(ca.SX(each)) for each in expressions)))
    function = ca.Function("lowered", [symbols], [column])
    registers: dict[int, Node] = {}
    outputs = [constant(math.nan)] * column.numel()
    for k in range(function.n_instructions()):
        op = function.instruction_id(k)
        reads, writes = function.instruction_input(k), function.instruction_output(k)
        if op == ca.OP_OUTPUT:
            outputs[writes[1]] = registers[reads[0]]
        elif op == ca.OP_INPUT:
            registers[writes[0]] = inputs[reads[1]]
        elif op == ca.OP_CONST:
            registers[writes[0]] = constant(function.instruction_constant(k))
        elif op in _OPERATIONS:
            registers[writes[0]] = _OPERATIONS[op](*(registers[read] for read in reads))
        else:
            name = next(n for n in dir(ca) if n.startswith("OP_") and getattr(ca, n) == op)
            raise TracingError(
                f"The model uses CasADi's {name[3:].lower()}, for which there is no interval "
                "bound. Write it with arithmetic and numpy's elementary functions."
            )
    return outputs
