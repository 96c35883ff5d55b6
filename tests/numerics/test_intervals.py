import math
import operator

import mpmath as mp
import numpy as np
import pytest

from drcbf_gym.trusted.expressions import intervals
from drcbf_gym.trusted.expressions.graph import apply, constant, select, variables
from drcbf_gym.trusted.expressions.intervals import Interval, enclose
from drcbf_gym.trusted.native.program import Program

UNARY = "sqrt exp expm1 log log1p sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh erf"
# For each case: its graph, and its exact value.
CASES = {
    **{
        op: (lambda a, b, op=op: apply(op, a), lambda a, b, op=op: getattr(mp, op)(a))
        for op in [*UNARY.split(), "floor"]
    },
    **{
        f"pow {p}": (lambda a, b, p=p: apply("pow", a, value=p), lambda a, b, p=p: a ** mp.mpf(p))
        for p in (3.0, 4.0, -1.0, -2.0, 0.3, -1.5)
    },
    **{f"times {c}": (lambda a, b, c=c: a * c,) * 2 for c in (0.1, -3.0, 4.0)},
    **{op: (getattr(operator, op),) * 2 for op in ("add", "sub", "mul", "lt", "le")},
    **{f"over {c}": (lambda a, b, c=c: a / c,) * 2 for c in (3.0, -7.0)},
    "div": (operator.truediv,) * 2,
    "neg": (lambda a, b: -a,) * 2,
    "abs": (lambda a, b: abs(a),) * 2,
    "square": (lambda a, b: apply("square", a), lambda a, b: a * a),
    "min": (lambda a, b: apply("min", a, b), min),
    "max": (lambda a, b: apply("max", a, b), max),
    "atan2": (lambda a, b: apply("atan2", a, b), mp.atan2),
    "logaddexp": (
        lambda a, b: apply("logaddexp", a, b),
        lambda a, b: mp.log(mp.exp(a) + mp.exp(b)),
    ),
    "wave": (lambda a, b: apply("wave", a), lambda a, b: mp.cospi(2 * a)),
    "and": (lambda a, b: (a > 0) & (b > 1), lambda a, b: a > 0 and b > 1),
    "select": (lambda a, b: select(a < b, a * b, b), lambda a, b: a * b if a < b else b),
}
SPECIAL = np.array([0, 1, -1, 0.5, 2, *(np.pi / 2 * np.array([1, -1, 2, 3, 4, 1e6]))])


def boxes(count, random):
    """Two intervals a row, as lows and highs: points, slivers and wide ones, some on edge cases."""
    shape = count, 2
    low = random.normal(size=shape) * 10 ** random.choice([-9, -0.5, 0, 0.5, 2], shape)
    low = np.where(random.random(shape) < 0.25, random.choice(SPECIAL, shape), low)
    other = low + random.choice([0, 1e-15, 0.1, 1, 5], shape) * random.normal(size=shape)
    return np.minimum(low, other), np.maximum(low, other)


def within(low, high, random):
    inner = np.clip(low + random.random(low.shape) * (high - low), low, high)
    choices = [low, high, inner, np.clip(random.choice(SPECIAL, low.shape), low, high)]
    return np.choose(random.integers(4, size=low.shape), choices)


def enclosed(outputs, inputs, **options):
    """New variables for the lows and then the highs, and the outputs' bounds in terms of them."""
    ends = variables(2 * len(inputs))
    box = {x: Interval(*ends[i :: len(inputs)]) for i, x in enumerate(inputs)}
    return ends, [e for b in enclose(outputs, box, **options) for e in (b.low, b.high)]


def test_every_rule_has_a_case():
    assert set(intervals._RULES) <= set(CASES)


@pytest.mark.parametrize("name", CASES)
def test_bounds_hold_the_exact_value_and_the_computed_one(name):
    graph, exact = CASES[name]
    x, random = variables(2), np.random.default_rng(0)
    low, high = boxes(250, random)
    points = within(low, high, random)
    bounds = Program(*enclosed([graph(*x)], x))(np.hstack([low, high]))
    computed = Program(x, [graph(*x)])(points)[:, 0]
    known = ~np.isnan(bounds).any(axis=1)
    assert known.sum() > 20
    assert ((bounds[:, 0] <= computed) & (computed <= bounds[:, 1]))[known].all()
    known &= np.isfinite(bounds).all(axis=1)
    with mp.workprec(400):
        for point, (least, most) in zip(points[known], bounds[known].tolist(), strict=True):
            value = mp.mpf(exact(*map(mp.mpf, point.tolist())))  # complex if it is undefined
            assert least - mp.mpf(1e-300) <= value <= most + mp.mpf(1e-300), point


@pytest.mark.parametrize("name", CASES)
def test_bounds_can_be_enclosed_again(name):
    """As a proof does: whatever bounds come out at run time lie within the bounds on them."""
    x, random = variables(2), np.random.default_rng(1)
    around = {each: Interval(each - 0.01, each + 0.02) for each in x}
    (first,) = enclose([CASES[name][0](*x)], around)
    low, high = boxes(3000, random)
    outer = Program(*enclosed([first.low, first.high], x))(np.hstack([low, high]))
    inner = Program(x, [first.low, first.high])(within(low, high, random))
    known = np.isfinite(outer).all(axis=1)
    assert known.sum() > 100
    assert ((outer[:, ::2] <= inner) & (inner <= outer[:, 1::2]))[known].all()


@pytest.mark.parametrize("name", CASES)
def test_bounds_on_a_point_are_tight(name):
    x = variables(2)
    point = [1.3 if name == "acosh" else 0.3, 0.7]
    least, most = Program(*enclosed([CASES[name][0](*x)], x))(np.array(point * 2))
    assert 0 <= most - least < 1e-12


@pytest.mark.parametrize("name", sorted(set(CASES) - {"lt", "le", "and"}))
def test_an_undefined_argument_leaves_no_bound(name):
    x = variables(2)
    node = CASES[name][0](apply("sqrt", x[0]), x[1])
    assert np.isnan(Program(*enclosed([node], x))(np.array([-1.0, 2, 1, 3]))).any()


def test_rounding_goes_outwards_even_between_constants():
    total = Interval.of(1.0) + Interval.of(1e-30)
    assert total.low.value <= 1 < total.high.value
    third = Interval.of(0.1) * Interval.of(3.0)
    with mp.workprec(200):
        assert third.low.value < 3 * mp.mpf(0.1) < third.high.value


def test_a_symmetric_factor():
    ends = variables(2)
    product = Interval.of(-0.3, 0.3) * Interval(*ends)
    least, most = Program(ends, [product.low, product.high])(np.array([-7.0, 2.0]))
    assert -least == most == pytest.approx(2.1)
    assert most > 0.3 * 7


def test_a_node_known_to_be_nonnegative_narrows_what_reads_it():
    (x,) = variables(1)
    level = x - 1
    free = Program(*enclosed([apply("sqrt", level)], [x]))(np.array([0.0, 5.0]))
    held = Program(*enclosed([apply("sqrt", level)], [x], nonnegative={level}))(np.array([0, 5.0]))
    assert np.isnan(free).all()
    np.testing.assert_allclose(held, [0, 2])


def test_equal_expressions_are_one_node_and_nan_is_not_folded_away():
    (x,) = variables(1)
    assert x * 2 + 1 is x * 2 + 1
    assert math.isnan(Program([x], [apply("min", constant(math.nan), 1.0)])(np.zeros(1))[0])
