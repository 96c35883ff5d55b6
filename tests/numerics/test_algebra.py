"""Exact facts about expressions: that one is zero, and that one has a period."""

import casadi as ca
import numpy as np
import pytest

from drcbf_gym.trusted.expressions.algebra import is_periodic, is_zero
from drcbf_gym.trusted.expressions.graph import variables
from drcbf_gym.trusted.expressions.lowering import lower


def graph(source):
    symbols, x = ca.SX.sym("x", 3), variables(3)
    names = {name: getattr(ca, name) for name in "sin cos tan sqrt exp floor fabs".split()}  # noqa: SIM905
    names |= dict(zip("abc", ca.vertsplit(symbols), strict=True), pi=np.pi)
    return lower([eval(source, names)], symbols, x)[0], x


@pytest.mark.parametrize(
    "source",
    [
        "sin(a) ** 2 + cos(a) ** 2 - 1",
        "sin(a + b) - sin(a) * cos(b) - cos(a) * sin(b)",
        "cos(2 * a) - 1 + 2 * sin(a) ** 2",
        "tan(a) * cos(a) * exp(b) - exp(b) * sin(a)",
        "(a * a - b * b) / (a + b) - a + b",
        "a / sqrt(a * a + b * b) * a + b * b / sqrt(b * b + a * a) - sqrt(a * a + b * b)",
        "1 / (1 + 1 / (1 + c * c)) - (1 + c * c) / (2 + c * c)",
        "(3 * 0.1) * a - 0.3 * a + 0.7 * (b + c) * (1 / 0.7) - b - c",
    ],
)
def test_an_identity_is_shown_and_a_near_miss_is_not(source):
    assert is_zero(graph(source)[0])
    for miss in ("1e-200", "1e-30 * a", "1 / (1 + ((a - 50) / 0.05) ** 24)", "exp(-c * c)"):
        assert not is_zero(graph(f"{source} + {miss}")[0])


def test_constants_that_differ_by_more_than_their_rounding_do_not_cancel():
    assert not is_zero(graph("(1 + 1e-14) * sin(a) * b - b * sin(a)")[0])


def test_an_expansion_that_is_too_large_gives_up():
    assert not is_zero(
        graph("(a + b + sin(c) + exp(a)) ** 90 - (exp(a) + sin(c) + b + a) ** 90")[0]
    )


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        ("b * sin(a) + cos(3 * a - c)", True),
        ("sin(a / 2) ** 2 + fabs(cos(a / 2)) + tan(a / 2)", True),
        ("a + pi - 2 * pi * floor((a + pi) / (2 * pi))", True),
        ("sin(a / 2)", False),
        ("sin(1.0001 * a)", False),
        ("sin(a * b)", False),
        ("b + c", False),
        ("sin(a) + exp(-(a - 500) ** 2)", False),
    ],
)
def test_a_period_is_read_from_the_structure(source, expected):
    node, x = graph(source)
    assert is_periodic([node], x[0]) == expected
