"""Whether an expression is zero wherever it is defined, by exact expansion.

It is written as a polynomial with rational coefficients, in the states and in atoms that stand for
everything else. Sines and cosines become complex exponentials, so their identities hold by
themselves. The answer "no" only means that the expansion did not show it.
"""

from collections.abc import Callable, Hashable
from fractions import Fraction

from drcbf_gym.kernel.graph import Node, in_order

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
