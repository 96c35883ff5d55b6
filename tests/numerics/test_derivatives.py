import casadi as ca
import numpy as np
import pytest

from drcbf_gym.trusted.expressions.derivatives import gradient, jumps
from drcbf_gym.trusted.expressions.graph import variables
from drcbf_gym.trusted.expressions.intervals import Interval, enclose
from drcbf_gym.trusted.expressions.lowering import lower
from drcbf_gym.trusted.native.program import Program

UNARY = "sin cos tan asin acos atan sinh cosh tanh asinh atanh exp expm1 log log1p sqrt fabs erf"
EXPRESSIONS = {name: lambda a, b, name=name: getattr(ca, name)(a * b) for name in UNARY.split()} | {
    "acosh": lambda a, b: ca.acosh(2 + a - b),
    "quotient": lambda a, b: (a - b) / (a + b**2),
    "powers": lambda a, b: a**2.5 * b**-3 + ca.constpow(a, 2) + a**b,
    "corners": lambda a, b: ca.fmin(a, b) * ca.fmax(a, 1 - b) - ca.fabs(a - b),
    "choice": lambda a, b: ca.if_else(a < b, a * a, -b),
}


@pytest.mark.parametrize("name", EXPRESSIONS)
def test_gradients_agree_with_casadi(name):
    symbols, x = ca.SX.sym("x", 2), variables(2)
    expression = EXPRESSIONS[name](symbols[0], symbols[1])
    (node,) = lower([expression], symbols, x)
    points = np.random.default_rng(0).uniform(0.1, 0.9, (20, 2))
    expected = ca.Function("f", [symbols], [ca.gradient(expression, symbols)])(points.T).full().T
    np.testing.assert_allclose(
        Program(x, gradient(node, x, jumps([node])))(points), expected, 1e-11
    )


def test_a_box_around_a_corner_holds_both_slopes():
    (x,) = variables(1)
    (slopes,) = enclose(gradient(abs(x), [x], ()), {x: Interval.of(-1, 2)})
    assert slopes.low.value <= -1 and slopes.high.value >= 1


def test_a_frozen_node_hands_nothing_back():
    a, b = variables(2)
    assert gradient(a * b + a, [a, b], {a * b})[1].equals(0)
