"""Each rule of the Taylor models, against values that mpmath finds to 60 digits."""

import itertools

import mpmath as mp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from drcbf_gym.trusted.expressions.graph import apply, in_order, maximum, minimum, select, variables
from drcbf_gym.trusted.native import jit, taylor
from drcbf_gym.trusted.native.forward import differentiate
from drcbf_gym.trusted.native.taylor import Registers, expand, new_registers
from drcbf_gym.trusted.native.taylor_tape import record

UNARY = "sin cos tan exp expm1 log log1p sqrt atan asin acos sinh cosh tanh asinh acosh atanh erf"
UNARY = [*UNARY.split(), "square", "abs", "neg", "floor"]
BINARY = ["add", "sub", "mul", "div", "min", "max", "atan2", "logaddexp", "lt", "le"]
EXPONENTS = [-3, -2, -1, -0.5, 0, 0.3, 1, 1.5, 2, 2.5, 3, 4, 5]
EXACT = {
    "add": lambda a, b: a + b,
    "sub": lambda a, b: a - b,
    "mul": lambda a, b: a * b,
    "div": lambda a, b: a / b,
    "neg": lambda a: -a,
    "abs": abs,
    "min": min,
    "max": max,
    "square": lambda a: a * a,
    "logaddexp": lambda a, b: mp.log(mp.exp(a) + mp.exp(b)),
    "lt": lambda a, b: mp.mpf(a < b),
    "le": lambda a, b: mp.mpf(a <= b),
    "select": lambda condition, a, b: a if condition else b,
}
NO_PARAMETERS = np.zeros(0)
_deviation = taylor.deviation


@jit.entry_point(Registers.kind, jit.VECTOR_OUT)
def deviation(registers, line):
    return _deviation(registers, 0, line[0], line[1:])


@pytest.fixture(autouse=True, scope="module")
def _precision():
    with mp.workdps(60):
        yield


def exact(output, values):
    """None where some operation has no real value."""
    known = dict(values)
    for node in in_order([output]):
        args = [known[arg] for arg in node.args]
        try:
            if node.is_constant or node.op == "pow":
                known[node] = args[0] ** mp.mpf(node.value) if args else mp.mpf(node.value)
            elif args:
                known[node] = (EXACT.get(node.op) or getattr(mp, node.op))(*args)
        except (ZeroDivisionError, OverflowError):
            return None
        if not isinstance(known[node], mp.mpf) or not abs(known[node]) < 1e300:
            return None
    return known[output]


def check(output, x, centre, radius, random, samples=8):
    """Both orders hold the value at the box's corners, centre and inside. Returns their errors."""
    registers, errors = new_registers(record([], x, [output]), 2), []
    shares = [*itertools.product((-1, 1), repeat=min(len(x), 3)), [0]]
    shares = [
        *(np.resize(each, len(x)) for each in shares),
        *random.uniform(-1, 1, (samples, len(x))),
    ]
    offsets = [
        [mp.mpf(float(s)) * mp.mpf(r) for s, r in zip(row, radius, strict=True)] for row in shares
    ]
    values = [exact(output, zip(x, map(mp.fadd, centre, row), strict=True)) for row in offsets]
    for order in (1, 2):
        expand()(registers, NO_PARAMETERS, np.array(centre, float), np.array(radius, float), order)
        (k,), r = registers.tape.outputs, registers
        errors.append(r.error[k])
        if not np.isfinite([r.low[k], r.high[k]]).all():
            continue
        line = np.append(r.centre[k], r.gradient[k, : len(x)]) * random.choice(
            [1, 1.01], 1 + len(x)
        )
        least, most = deviation()(r, line)
        for offset, value in zip(offsets, values, strict=True):
            assert value is not None, "a bound was given for a value that is undefined"
            polynomial = mp.mpf(r.centre[k]) + mp.fdot(r.gradient[k, : len(x)].tolist(), offset)
            for i, j in itertools.combinations_with_replacement(range(len(x) * (order - 1)), 2):
                entry = mp.mpf(r.hessian[k, r.row_starts[j] + i])
                polynomial += entry * offset[i] * offset[j] / (2 if i == j else 1)
            assert abs(value - polynomial) <= r.error[k] and r.low[k] <= value <= r.high[k]
            assert least <= value - mp.mpf(line[0]) - mp.fdot(line[1:].tolist(), offset) <= most
    return errors


def boxes(random, size):
    """From points to boxes that span a corner, a jump, a pole or the edge of a domain."""
    for width, place in itertools.product([0, 1e-9, 1e-3, 0.1, 0.7, 4], [0, 0.3, 1, 3, 40]):
        centre = place * random.choice([1, -1, *random.normal(size=2)], size)
        yield centre.tolist(), (width * random.uniform(0.3, 1, size)).tolist()


@pytest.mark.parametrize("rule", [*UNARY, *EXPONENTS])
def test_a_function_of_one_value(rule):
    random, (a, b) = np.random.default_rng(0), (x := variables(2))
    for argument in (a, a + 0.3 * a * b - apply("sin", b) * 0.1):
        is_power = not isinstance(rule, str)
        output = apply("pow", argument, value=rule) if is_power else apply(rule, argument)
        errors = [check(output, x, *box, random, 3) for box in boxes(random, 2)]
        assert np.isfinite(errors).sum() >= 4


@pytest.mark.parametrize("rule", ["log", "sqrt", "atan", "asinh", -12, -2, -1, -0.5, 1.5, 4])
def test_at_every_scale(rule):
    """High derivatives underflow long before the value does."""
    random, (a,) = np.random.default_rng(0), (x := variables(1))
    for scale in 10.0 ** np.arange(-170, 171, 10):
        for argument, centre in ((a, scale), (a * scale, 1.0)):
            is_power = not isinstance(rule, str)
            output = apply("pow", argument, value=rule) if is_power else apply(rule, argument)
            check(output, x, [centre], [0.3 * centre], random, 0)


@pytest.mark.parametrize("rule", [*BINARY, "select"])
def test_a_function_of_several(rule):
    random, (a, b, c) = np.random.default_rng(0), (x := variables(3))
    for pair in ((a, b), (a * c - 0.5 * b, apply("tanh", b) + c * c)):
        output = select(c < 0.2, *pair) if rule == "select" else apply(rule, *pair)
        errors = [check(output, x, *box, random, 3) for box in boxes(random, 3)]
        assert np.isfinite(errors).sum() >= 16


@settings(max_examples=120)
@given(st.integers(0, 10**6), st.sampled_from([2, 3, 9]), st.sampled_from([0, 1e-6, 0.02, 0.3]))
def test_a_random_expression(seed, size, width):
    random, x = np.random.default_rng(seed), variables(size)
    nodes = list(x)
    for _ in range(12):
        a, b = (nodes[-1 - min(i, len(nodes) - 1)] for i in random.geometric(0.25, 2) - 1)
        rule = random.choice(
            ["add", "sub", "mul", "mul", "div", "max", "sin", "cos", "tanh", "abs"]
        )
        b = b * float(random.choice([1, random.normal()]))
        nodes.append(apply(rule, a, b) if rule in BINARY else apply(rule, a))
    check(nodes[-1], x, random.normal(size=size).tolist(), [width] * size, random, 3)


def test_each_order_shrinks_as_the_next_power_of_the_box():
    random, (a, b) = np.random.default_rng(0), (x := variables(2))
    output = apply("sin", a * b) / (2 + apply("cos", a)) + apply("atan2", a, b)
    wide, narrow = (check(output, x, [0.4, 1.1], [size] * 2, random) for size in (0.02, 0.002))
    assert np.divide(wide, narrow) == pytest.approx([100, 1000], rel=0.2)


def test_a_corner_outside_the_box_costs_nothing():
    (a,) = x = variables(1)
    output = minimum(maximum(3 * a, -1), 1) + abs(a)
    assert max(check(output, x, [0.2], [0.1], np.random.default_rng(0))) < 1e-11


def test_an_undefined_value_leaves_no_trace_in_the_next_run():
    a, b = x = variables(2)
    registers = new_registers(record([], x, [apply("log", apply("log", a) * a) * b + a * a]), 2)
    found = []
    for centre in (3.0, -1.0, 3.0):
        expand()(registers, NO_PARAMETERS, np.array([centre, 1.0]), np.full(2, 0.1), 2)
        found.append(registers.high[registers.tape.outputs[0]])
    assert np.isnan(found[1]) and found[0] == found[2]


@pytest.mark.parametrize("rule", [*UNARY, *BINARY])
def test_forward_derivatives(rule):
    a, b = x = variables(2)
    first = a * b + (1.0 if rule == "acosh" else 0.0)
    output = apply(rule, first, a - b) if rule in BINARY else apply(rule, first)
    registers, point = new_registers(record([], x, [output]), 1), [0.9, 0.4]
    differentiate()(registers, NO_PARAMETERS, np.array(point))
    (k,) = registers.tape.outputs

    def function(*values):
        return exact(output, zip(x, map(mp.mpf, values), strict=True))

    slopes = [float(mp.diff(function, point, orders)) for orders in ((1, 0), (0, 1))]
    assert registers.centre[k] == pytest.approx(float(function(*point)), abs=1e-13)
    assert registers.gradient[k, :2] == pytest.approx(slopes, abs=1e-12)
