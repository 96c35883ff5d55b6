import casadi as ca
import numpy as np
import pytest

from drcbf_gym.trusted.expressions.tracing import trace
from drcbf_gym.trusted.expressions.turns import unwrapped, with_plain_waves

PI, TAU = np.pi, 2 * np.pi
WRAPPINGS = {
    "remainder": lambda a: (a + PI) % TAU - PI,
    "from zero": lambda a: np.mod(a, TAU),
    "backward": lambda a: PI - (PI - a) % TAU,
    "floor": lambda a: a - 2 * PI * np.floor((a + PI) / TAU),
    "arctan2": lambda a: np.arctan2(np.sin(a), np.cos(a)),
    "where": lambda a: np.where(a > PI, a - TAU, np.where(a < -PI, a + TAU, a)),
    "a product": lambda a: a - TAU * (a > PI) + TAU * (a < -PI),
}
OTHERS = {
    "half turns": lambda a: a % PI,
    "degrees": lambda a: a % 360,
    "a fraction of a turn": lambda a: a - TAU * (0.5 * np.floor(a)),
    "a turn times a state": lambda a: a + TAU * np.abs(a),
    "two angles": lambda a: np.arctan2(np.sin(a), np.cos(2 * a)),
    "the arguments swapped": lambda a: np.arctan2(np.cos(a), np.sin(a)),
    "a reflection": lambda a: np.where(a > PI, TAU - a, a),
    "a clip": lambda a: np.clip(a, -PI, PI),
    "two masks": lambda a: np.where(a > 0, a, 0) + np.where(a > 1, a, 0),
    "a scaled wrapping": lambda a: 0.5 * (a % TAU),
}
POINTS = np.random.default_rng(0).uniform(-9, 9, (2, 200))


def values_of(function, rewrite):
    x = ca.SX.sym("x", 2)
    given = trace(lambda x: function(x[0] + 0.1 * x[1]), 2, "f").symbolic(x)
    return [ca.Function("f", [x], [each])(POINTS).full()[0] for each in (given, rewrite(given))]


@pytest.mark.parametrize("name", WRAPPINGS)
def test_a_wrapping_is_taken_out(name):
    _, plain = values_of(WRAPPINGS[name], unwrapped)
    assert plain == pytest.approx(POINTS[0] + 0.1 * POINTS[1], abs=1e-12)


@pytest.mark.parametrize("name", OTHERS)
def test_nothing_else_changes(name):
    given, plain = values_of(OTHERS[name], unwrapped)
    assert np.array_equal(given, plain)


@pytest.mark.parametrize("name", WRAPPINGS | OTHERS)
def test_waves_keep_their_values(name):
    inner = (WRAPPINGS | OTHERS)[name]
    given, plain = values_of(lambda a: a * np.cos(inner(a)) + inner(a), with_plain_waves)
    assert plain == pytest.approx(given, abs=1e-12)


def test_a_wave_loses_the_jump_within_it():
    x = ca.SX.sym("x")
    assert "floor" not in str(with_plain_waves(3 * ca.sin(x - TAU * ca.floor(x / TAU)) + x))
