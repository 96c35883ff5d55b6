"""Exact facts about expressions: that one is zero, is affine, or has a period of 2π.

For the first, it is expanded into a polynomial with rational coefficients, in the states and in
atoms that stand for everything else. Sines and cosines become complex exponentials, so their
identities hold by themselves. The answer "no" only means that the fact was not shown.
"""

import math
from collections.abc import Callable, Collection, Hashable, Sequence
from fractions import Fraction

from drcbf_gym.trusted.expressions.graph import Node, in_order

Monomial = frozenset[tuple[Hashable, Fraction]]  # atoms, with their exponents
Polynomial = dict[Monomial, Fraction]

_MOST_PRODUCTS = 300_000
_FOLDING = Fraction(1, 2**51)  # the relative error of a constant, such as 3 * 0.1 or 1 / 0.3
_ONE: Polynomial = {frozenset(): Fraction(1)}


def is_zero(expression: Node) -> bool:
    """With the constants as they are, or else as the short fractions that were rounded to them."""
    try:
        return any(not _Expansion(read).numerator(expression) for read in (Fraction, _as_written))
    except (OverflowError, ValueError):  # too large, or a constant that is not finite
        return False


def _as_written(value: float) -> Fraction:
    exact = Fraction(value)
    short = exact.limit_denominator(10**7)
    return short if abs(short - exact) <= _FOLDING * abs(exact) else exact


def _atom(name: Hashable, exponent: Fraction | int = 1) -> Polynomial:
    return {frozenset([(name, Fraction(exponent))]): Fraction(1)}


def _sum(a: Polynomial, b: Polynomial, factor: Fraction | int = 1) -> Polynomial:
    total = dict(a)
    for monomial, coefficient in b.items():
        total[monomial] = total.get(monomial, 0) + factor * coefficient
    return {monomial: value for monomial, value in total.items() if value}


class _Expansion:
    def __init__(self, read: Callable[[float], Fraction]) -> None:
        self._read, self._products = read, 0
        # Each of these atoms, to the given power, equals a polynomial in earlier ones.
        self._roots: dict[Hashable, tuple[int, Polynomial]] = {"i": (2, _sum({}, _ONE, -1))}

    def numerator(self, expression: Node) -> Polynomial:
        known: dict[Node, Polynomial] = {}
        for node in in_order([expression]):
            known[node] = self._expand(node, *(known[arg] for arg in node.args))
        result = known[expression]
        for atom, (degree, power) in reversed(self._roots.items()):
            exponents = {monomial: int(dict(monomial).get(atom, 0)) for monomial in result}
            least, terms, result = min(exponents.values(), default=0), result, {}
            for monomial, coefficient in terms.items():
                whole, rest = divmod(exponents[monomial] - least, degree)
                others = frozenset(pair for pair in monomial if pair[0] != atom)
                term = self._times({others: coefficient}, self._power(power, whole))
                self._spend(len(result))
                result = _sum(result, self._times(term, _atom(atom, rest)))
        return result

    def _expand(self, node: Node, *args: Polynomial) -> Polynomial:
        match node.op:
            case "constant":
                return _sum({}, _ONE, self._read(node.value))
            case "add" | "sub":
                return _sum(args[0], args[1], 1 if node.op == "add" else -1)
            case "neg":
                return _sum({}, args[0], -1)
            case "mul" | "square":
                return self._times(args[0], args[-1])
            case "div":
                return self._times(args[0], self._power(args[1], -1))
            case "pow" if node.value % 1 == 0:
                return self._power(args[0], int(node.value))
            case "sqrt":
                return self._root(args[0], 2, 1)
            case "sin" | "cos" | "tan":
                forth, back = (self._turn(args[0], sign) for sign in (1, -1))
                cosine = _sum({}, _sum(forth, back), Fraction(1, 2))
                sine = self._times(_sum({}, _sum(back, forth, -1), Fraction(1, 2)), _atom("i"))
                if node.op == "tan":
                    return self._times(sine, self._power(cosine, -1))
                return sine if node.op == "sin" else cosine
        return _atom(node)

    def _turn(self, angle: Polynomial, sign: int) -> Polynomial:
        """exp(i·sign·angle), as a product with one factor for each term of the angle."""
        return {frozenset((("turn", term), sign * c) for term, c in angle.items()): Fraction(1)}

    def _root(self, base: Polynomial, degree: int, exponent: int) -> Polynomial:
        if not base:
            raise ValueError("a root of zero, or a division by it")
        atom = degree, frozenset(base.items())
        self._roots.setdefault(atom, (degree, base))
        return _atom(atom, exponent)

    def _power(self, base: Polynomial, exponent: int) -> Polynomial:
        if exponent < 0:
            return self._root(base, 1, exponent)
        result = _ONE
        for _ in range(exponent):
            result = self._times(result, base)
        return result

    def _times(self, a: Polynomial, b: Polynomial) -> Polynomial:
        self._spend(len(a) * len(b) + 1)
        product: Polynomial = {}
        for first, x in a.items():
            for second, y in b.items():
                exponents = dict(first)
                for atom, exponent in second:
                    exponents[atom] = exponents.get(atom, 0) + exponent
                monomial = frozenset(pair for pair in exponents.items() if pair[1])
                product[monomial] = product.get(monomial, 0) + x * y
        return {monomial: value for monomial, value in product.items() if value}

    def _spend(self, products: int) -> None:
        self._products += products
        if self._products > _MOST_PRODUCTS:
            raise OverflowError


def degree(expression: Node, among: Collection[Node]) -> int:
    """0 if the expression reads none of these variables, 1 if it is affine in them, and else 2."""
    known: dict[Node, int] = {}
    among = set(among)
    for node in in_order([expression]):
        args = [known[arg] for arg in node.args]
        if node.op in ("add", "sub", "neg"):
            known[node] = max(args)
        elif node.op == "mul" or (node.op == "div" and args[1] == 0):
            known[node] = min(sum(args), 2)
        else:
            known[node] = 2 if any(args) else int(node in among)
    return known[expression]


# A turn of the variable takes a node's value v to sign·v + shift. None is anything else.
Effect = tuple[int, float] | None
_UNCHANGED, _NEGATED = (1, 0.0), (-1, 0.0)


def is_periodic(outputs: Sequence[Node], angle: Node) -> bool:
    """Whether some output reads `angle`, and none changes when it grows by 2π."""
    effects: dict[Node, Effect] = {angle: (1, math.tau)}
    nodes = in_order(outputs)
    for node in nodes:
        if node is not angle:
            effects[node] = _effect(node, [effects[arg] for arg in node.args])
    return angle in set(nodes) and all(effects[output] == _UNCHANGED for output in outputs)


def _effect(node: Node, args: list[Effect]) -> Effect:
    if all(arg == _UNCHANGED for arg in args):
        return _UNCHANGED
    if None in args or len(args) > 2:
        return None
    (sign, shift), (other_sign, other_shift) = args[0] or _UNCHANGED, args[-1] or _UNCHANGED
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
            return _NEGATED if node.value % 2 else _UNCHANGED
        case "floor" if sign == 1 and _is_whole(shift):
            return 1, float(round(shift))
        case "sin" | "cos" | "tan" if _is_whole(shift / math.pi):
            half_turns = 0 if node.op == "tan" else round(shift / math.pi)
            return (1 if node.op == "cos" else sign) * (-1) ** (half_turns % 2), 0.0
    return None


def _is_whole(value: float) -> bool:
    return math.isfinite(value) and math.isclose(value, round(value), rel_tol=1e-15)
