"""Scalar expression graphs. Equal subexpressions are one node, so each is computed once."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Container, Iterable, Sequence
from typing import Any
from weakref import ref

import numpy as np


class Node:
    """One float64 operation. `value` is a constant's value, or an operation's parameter."""

    __slots__ = ("__weakref__", "args", "is_constant", "op", "value")

    def __init__(self, op: str, args: tuple[Node, ...] = (), value: float = 0.0) -> None:
        self.op = op
        self.args = args
        self.value = value
        self.is_constant = op == "constant"

    def equals(self, value: float) -> bool:
        return self.is_constant and self.value == value

    def __add__(self, other: Node | float) -> Node:
        return apply("add", self, other)

    def __sub__(self, other: Node | float) -> Node:
        return apply("sub", self, other)

    def __rsub__(self, other: float) -> Node:
        return apply("sub", other, self)

    def __mul__(self, other: Node | float) -> Node:
        return apply("mul", self, other)

    def __truediv__(self, other: Node | float) -> Node:
        return apply("div", self, other)

    def __neg__(self) -> Node:
        return apply("neg", self)

    def __abs__(self) -> Node:
        return apply("abs", self)

    def __lt__(self, other: Node | float) -> Node:
        """1.0 where it holds and 0.0 elsewhere, NaN included."""
        return apply("lt", self, other)

    def __le__(self, other: Node | float) -> Node:
        return apply("le", self, other)

    def __gt__(self, other: Node | float) -> Node:
        return apply("lt", other, self)

    def __ge__(self, other: Node | float) -> Node:
        return apply("le", other, self)

    def __and__(self, other: Node) -> Node:
        return apply("and", self, other)

    __radd__ = __add__
    __rmul__ = __mul__


class _Entry(ref[Node]):
    """Of `_NODES`. A WeakValueDictionary would run Python code for each new node."""

    __slots__ = ("key",)
    key: object


_NODES: dict[object, _Entry] = {}
_NAN = Node("constant", value=math.nan)
_MAY_CANCEL = frozenset({"min", "max", "neg", "select"})  # with no constant among their arguments
_FOLDS: dict[str, Callable[..., float]] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "neg": operator.neg,
    "abs": abs,
    "lt": operator.lt,
    "le": operator.le,
    "and": min,
    "min": min,
    "max": max,
    "floor": lambda a: float(math.floor(a)) if math.isfinite(a) else a,
    "wave": lambda a: math.cos(math.tau * math.remainder(a, 1)) if math.isfinite(a) else math.nan,
}
_EVALUATIONS: dict[str, Callable[..., Any]] = {
    "constant": float,
    "div": np.divide,
    "min": np.minimum,
    "max": np.maximum,
    "erf": math.erf,
    "nudge": lambda a, share: a + abs(a) * share,
    "select": lambda condition, a, b: a if condition else b,
}


def variables(count: int) -> list[Node]:
    return [Node("variable") for _ in range(count)]


def constant(value: Node | float) -> Node:
    if isinstance(value, Node):
        return value
    value = float(value)
    if math.isnan(value):
        return _NAN
    return _shared(value or value.hex(), "constant", (), value)  # the two zeros differ


def apply(op: str, *operands: Node | float, value: float = 0.0) -> Node:
    args: Any = operands
    constants = 0
    for each in operands:
        if not isinstance(each, Node):
            return apply(op, *map(constant, operands), value=value)
        constants += each.is_constant
    if (constants or op in _MAY_CANCEL) and (simpler := _simplify(op, args, value, constants)):
        return simpler
    return _shared((op, args, value), op, args, value)


def _shared(key: object, op: str, args: tuple[Node, ...], value: float) -> Node:
    if (entry := _NODES.get(key)) is None or (node := entry()) is None:
        node = Node(op, args, value)
        fresh = _Entry(node, _forget)
        fresh.key = key
        _NODES[key] = fresh
    return node


def _forget(entry: Any, nodes: dict[object, Any] = _NODES) -> None:
    if nodes.get(key := entry.key) is entry:
        nodes.pop(key, None)


def _simplify(op: str, args: tuple[Node, ...], value: float, constants: int) -> Node | None:
    first, last = args[0], args[-1]
    if constants == len(args) and _NAN not in args:
        if op in _FOLDS:
            return constant(_FOLDS[op](*(arg.value for arg in args)))
        if op == "nudge":
            return constant(first.value + abs(first.value) * value)
    match op:
        case "add" | "sub" if last.equals(0):
            return first
        case "add" if first.equals(0):
            return last
        case "mul" | "and" if first.equals(0) or last.equals(0):
            return constant(0)
        case "mul" | "and" if first.equals(1):
            return last
        case "mul" | "and" | "div" if last.equals(1):
            return first
        case "min" | "max" if first is last:
            return first
        case "neg" if first.op == "neg":
            return first.args[0]
        case "select" if first.is_constant or args[1] is last:
            return last if first.equals(0) else args[1]
    return None


def minimum(a: Node | float, b: Node | float) -> Node:
    """NaN if either is NaN, so that an undefined bound is never dropped."""
    return apply("min", a, b)


def maximum(a: Node | float, b: Node | float) -> Node:
    return apply("max", a, b)


def select(condition: Node, then: Node | float, otherwise: Node | float) -> Node:
    return apply("select", condition, then, otherwise)


def nudge(node: Node, share: float) -> Node:
    """node + share·|node|."""
    return apply("nudge", node, value=share)


def is_finite(node: Node) -> Node:
    return abs(node) < math.inf


def all_of(conditions: Iterable[Node]) -> Node:
    result = constant(1)
    for condition in conditions:
        result &= condition
    return result


def evaluate(outputs: Sequence[Node]) -> list[float]:
    """The values of expressions that read no variable, with no compilation."""
    known: dict[Node, Any] = {}
    with np.errstate(all="ignore"):
        for node in in_order(outputs):
            args = [known[arg] for arg in node.args]
            if node.op in ("constant", "nudge", "pow"):
                args.append(node.value)
            function = _EVALUATIONS.get(node.op) or _FOLDS.get(node.op) or getattr(np, node.op)
            known[node] = np.float64(function(*args))
    return [float(known[node]) for node in outputs]


def in_order(outputs: Iterable[Node], given: Container[Node] = ()) -> list[Node]:
    """Every node that the outputs need, each after its arguments. A `given` one needs none."""
    done: dict[Node, None] = {}
    pending = list(outputs)[::-1]
    while pending:
        node, waiting = pending[-1], len(pending)
        for arg in () if node in given else node.args:
            if arg not in done:
                pending.append(arg)
        if len(pending) == waiting:
            done[pending.pop()] = None
    return list(done)
