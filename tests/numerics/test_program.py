import sys
import threading
import time
import weakref

import casadi as ca
import numpy as np
import pytest

from drcbf_gym import KDRCBF, SafetyFilter
from drcbf_gym.trusted.expressions.graph import constant, maximum, minimum, nudge, variables
from drcbf_gym.trusted.expressions.intervals import Interval, enclose
from drcbf_gym.trusted.expressions.lowering import lower
from drcbf_gym.trusted.native import jit
from drcbf_gym.trusted.native import program as program_module
from drcbf_gym.trusted.native.jit import compiling, working_time
from drcbf_gym.trusted.native.program import LANES, WIDE_FROM, Program
from scripts.testbed.plants import CART, draw
from tests.numerics.test_intervals import CASES, UNARY


def test_lanes_equal_scalars_bit_for_bit():
    x, random = variables(2), np.random.default_rng(0)
    program = Program(x, [nudge(x[0], 2.0**-52), *(graph(*x) for graph, _ in CASES.values())])
    values = random.normal(size=(40 * LANES + 3, 2)) * 3
    odd = [0.0, -0.0, 1.0, np.inf, -np.inf, np.nan, 1e308, 5e-324]
    values[:64] = [[a, b] for a in odd for b in odd]
    assert len(values) > WIDE_FROM
    wide, single = program(values), np.array([program(row) for row in values])
    assert (np.isnan(wide) == np.isnan(single)).all()
    assert wide[~np.isnan(wide)].tobytes() == single[~np.isnan(wide)].tobytes()


def test_min_and_max_keep_a_nan_on_either_side():
    a, b = variables(2)
    program = Program([a, b], [minimum(a, b), maximum(a, b), minimum(a + b, 0), maximum(0, a + b)])
    assert np.isnan(program(np.array([[np.nan, 1], [1, np.nan]]))).all()


def test_lowered_expressions_and_their_derivatives_equal_casadis():
    x = ca.SX.sym("x", 2)
    a, b = x[0], x[1]
    binary = (ca.atan2, ca.hypot, ca.fmin, ca.fmax, ca.power, ca.lt, ca.le, ca.eq, ca.ne)
    values = ca.vertcat(
        *(getattr(ca, name)(a) for name in f"{UNARY} fabs floor ceil sign".split()),
        *(function(a**2 + 0.1, b) for function in binary),
        *(1 / a, 2 * a - b, a / b, a**3, ca.fmin(a, b), ca.fmax(a, b), ca.if_else(a > b, a * b, b)),
        *(
            ca.if_else(a >= 0, a, 0),
            -3 * ca.if_else(a >= 0, a, 0),
            ca.if_else(a >= 0, a * ca.sqrt(a), 0),
            ca.logic_and(a > 0, b > 0),
            ca.logic_or(a > 0, b > 0),
        ),
    )
    values = ca.densify(ca.vertcat(values, ca.vec(ca.jacobian(values, x))))
    points = np.vstack([np.random.default_rng(0).normal(size=(50, 2)), [0.5, 0.5]])
    inputs = variables(2)
    ours = Program(inputs, lower([values], x, inputs))(points)
    np.testing.assert_allclose(
        ours, ca.Function("f", [x], [values])(points.T).full().T, 1e-12, 1e-15
    )


def test_an_operation_with_no_interval_rule_is_named():
    x = ca.SX.sym("x")
    with pytest.raises(ValueError, match="erfinv"):
        lower([ca.erfinv(x)], x, variables(1))


def test_a_long_chain_needs_no_recursion():
    (x,) = variables(1)
    total = x
    for _ in range(3000):
        total += 1
    assert Program([x], [total, x, total])(np.array([0.5])).tolist() == [3000.5, 0.5, 3000.5]


@pytest.mark.parametrize("shape", [(), (3,), (4, 1), (2, 2, 2)])
def test_a_wrong_shape_never_reaches_machine_code(shape):
    x = variables(2)
    with pytest.raises(ValueError, match="2 values a row"):
        Program(x, x)(np.zeros(shape))


def test_the_stopwatch_stands_still_while_compiling(monkeypatch):
    now = [0.0]
    monkeypatch.setattr(time, "monotonic", lambda: now[0])
    start = working_time()
    with compiling():
        now[0] += 5
        with compiling():
            now[0] += 5
    now[0] += 1
    assert working_time() - start == pytest.approx(1)


@pytest.fixture
def all_large(monkeypatch, tmp_path):
    program_module._run_one(), program_module._run_rows()  # from the usual cache
    monkeypatch.setenv("DRCBF_GYM_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(program_module, "_LARGE", 0)
    monkeypatch.setattr(program_module, "RUNS_TO_COMPILE", 1000)


def same_bits(a, b):
    known = ~np.isnan(a)
    return (known == ~np.isnan(b)).all() and a[known].tobytes() == b[known].tobytes()


def test_a_large_program_is_interpreted_to_the_same_bits_until_it_is_worth_compiling(all_large):
    a, b = x = variables(2)
    outputs = [nudge(a, 2.0**-52), a, a * a, maximum(b, 0), minimum(-0.0, a), minimum(a, b)]
    outputs += [constant(3), *(graph(*x) for graph, _ in CASES.values())]
    outputs += [
        end
        for each in enclose(outputs, dict.fromkeys(x, Interval(a, b)))
        for end in (each.low, each.high)
    ]
    values = np.random.default_rng(0).normal(size=(40 * LANES + 3, 2)) * 3
    odd = [0.0, -0.0, 1.0, np.inf, -np.inf, np.nan, 1e308, 5e-324]
    values[:64] = [[a, b] for a in odd for b in odd]
    program = Program(x, outputs)
    wide, single = program(values), np.array([program(row) for row in values])
    assert not program.settles() and not Program(x, outputs).settles()
    compiled = [np.array([program(row) for row in values]) for _ in range(4)][-1]
    assert program.settles() and Program(x, outputs).settles()  # the second from the cache
    assert same_bits(compiled, single) and same_bits(compiled, wide)


def test_a_filter_answers_alike_while_it_is_interpreted(request):
    x, u = draw(CART.system.domain, 200), np.full((200, 1), 2.0)
    usual, large = (SafetyFilter(CART.system, KDRCBF(CART.b, (1, 4)), 0.1) for _ in range(2))
    wanted = usual(x, u)
    request.getfixturevalue("all_large")
    assert len({*wanted.status}) > 2
    for found in (large(x, u), [*map(np.array, zip(*map(large, x, u), strict=True))]):
        np.testing.assert_equal(list(found), list(wanted))
    assert not large.direct.settles()


def test_code_lives_as_long_as_its_address_and_no_longer():
    (x,) = variables(1)
    address, result = Program([x], [x * 0.317]).address, np.zeros(1)
    code = weakref.ref(address.code)
    program_module._run_one()(address, np.ones(1), result)
    del address
    assert result == 0.317 and code() is None


@pytest.mark.parametrize("is_terminal", [True, False])
def test_a_long_compilation_says_so_once_on_a_terminal(is_terminal, monkeypatch, capsys):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: is_terminal)
    monkeypatch.setattr(jit, "_HAS_TOLD", told := threading.Event())
    with compiling():
        pass
    assert not told.is_set()
    monkeypatch.setattr(jit, "_PATIENCE", 0.0)
    for _ in range(2):
        with compiling():
            told.wait(10 if is_terminal else 0.05)
    for thread in threading.enumerate():
        if isinstance(thread, threading.Timer):
            thread.join(10)
    assert capsys.readouterr().err.count("is compiling") == is_terminal
