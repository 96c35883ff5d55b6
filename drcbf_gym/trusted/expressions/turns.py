"""Taking the wrapping out of an angle, such as (a + π) % 2π − π, which is a up to whole turns.

A wrapped angle jumps, so its bounds over a box that holds the jump span a whole turn. The rounding
of 2π counts among a step's other roundings.
"""

import math

import casadi as ca

from drcbf_gym.trusted.expressions.graph import Node, variables
from drcbf_gym.trusted.expressions.lowering import lower

_WAVES = ca.OP_SIN, ca.OP_COS, ca.OP_TAN
_JUMPS = ca.OP_FLOOR, ca.OP_CEIL, ca.OP_ATAN2, ca.OP_IF_ELSE_ZERO, ca.OP_LT, ca.OP_LE
_DEEPEST = 16  # sums within sums, beyond which a wrapping is left as it is


def unwrapped(angle: ca.SX, depth: int = _DEEPEST) -> ca.SX:
    """An expression that differs from this scalar only by whole turns. It may be the very same."""
    if angle.is_constant():
        return ca.SX(0) if _is_whole_turns(angle) and not angle.is_zero() else angle
    if angle.is_symbolic() or not depth:
        return angle
    op, parts = angle.op(), [angle.dep(i) for i in range(angle.n_dep())]
    if op == ca.OP_ATAN2 and (parts[0].op(), parts[1].op()) == (ca.OP_SIN, ca.OP_COS):
        return _if_alike(parts[0].dep(), parts[1].dep(), angle, depth)
    if op == ca.OP_ADD and _are_branches(*parts):
        return _if_alike(parts[0].dep(1), parts[1].dep(1), angle, depth)
    if op in (ca.OP_ADD, ca.OP_SUB, ca.OP_NEG):
        plain = [unwrapped(part, depth - 1) for part in parts]
        return angle if all(map(ca.is_equal, plain, parts)) else _applied(op, plain)
    if op == ca.OP_IF_ELSE_ZERO and _is_whole_turns(parts[1]):
        return ca.SX(0)
    for turns, count in (parts, parts[::-1]) if op == ca.OP_MUL else ():
        if _is_whole_turns(turns) and _is_whole(*_lowered(count)):
            return ca.SX(0)
    return angle


def with_plain_waves(expressions: ca.SX) -> ca.SX:
    """The same values, with the angle of each sine, cosine and tangent unwrapped."""
    function = ca.Function("waves", ca.symvar(expressions), [expressions])
    ops = {function.instruction_id(k) for k in range(function.n_instructions())}
    if ops.isdisjoint(_WAVES) or ops.isdisjoint(_JUMPS):
        return expressions
    changed: dict[int, ca.SX] = {}
    for node in function.instructions_sx().nonzeros():  # each after its arguments
        parts = [node.dep(i) for i in range(node.n_dep())]
        new = [changed.get(part.element_hash(), part) for part in parts]
        if node.op() in _WAVES:
            new = [unwrapped(*new)]
        if not all(map(ca.is_equal, new, parts)):
            changed[node.element_hash()] = _applied(node.op(), new)
    entries = [changed.get(each.element_hash(), each) for each in expressions.nonzeros()]
    return ca.SX(expressions.sparsity(), ca.vertcat(ca.SX(0, 1), *entries))


def _if_alike(one: ca.SX, other: ca.SX, otherwise: ca.SX, depth: int) -> ca.SX:
    one, other = unwrapped(one, depth - 1), unwrapped(other, depth - 1)
    first, second = _lowered(one, other)
    return one if first is second else otherwise


def _are_branches(one: ca.SX, other: ca.SX) -> bool:
    """Whether their sum is how CasADi writes a choice, so that exactly one of them counts."""
    if not one.op() == other.op() == ca.OP_IF_ELSE_ZERO:
        return False
    pairs = (one.dep(0), other.dep(0)), (other.dep(0), one.dep(0))
    return any(b.op() == ca.OP_NOT and ca.is_equal(b.dep(), a) for a, b in pairs)


def _applied(op: int, parts: list[ca.SX]) -> ca.SX:
    return ca.SX.unary(op, *parts) if len(parts) == 1 else ca.SX.binary(op, *parts)


def _lowered(*scalars: ca.SX) -> list[Node]:
    symbols = ca.vertcat(ca.SX(0, 1), *ca.symvar(ca.vertcat(*scalars)))
    return lower(scalars, symbols, variables(symbols.numel()))


def _is_whole_turns(scalar: ca.SX) -> bool:
    return bool(scalar.is_constant()) and abs(float(scalar)) in (0, math.tau, 2 * math.tau)


def _is_whole(node: Node) -> bool:
    if node.op in ("add", "sub", "mul", "neg", "abs", "min", "max", "and"):
        return all(map(_is_whole, node.args))
    if node.op == "select":
        return all(map(_is_whole, node.args[1:]))
    return node.op in ("floor", "lt", "le") or (node.is_constant and node.value % 1 == 0)
