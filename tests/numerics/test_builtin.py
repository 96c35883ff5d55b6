import sys

import numpy as np
import pytest

from drcbf_gym import KDRCBF, Bounds, SafetyFilter, System
from drcbf_gym.trusted.expressions.graph import constant, variables
from drcbf_gym.trusted.native import builtin
from drcbf_gym.trusted.native.program import Program

REFUSED = 9
X, U = np.array([1.0, 2.0, 3.0]), np.array([10.0, 20.0])


@pytest.fixture(scope="module")
def call():
    a, b, c, u, v = inputs = variables(5)
    return builtin.as_builtin(Program(inputs, [a + b * u, c * v, constant(2)]), REFUSED)


def test_it_computes_and_keeps_no_reference(call):
    x, out = X.copy(), np.empty(2)
    counts = sys.getrefcount(x), sys.getrefcount(out)
    assert [call(x, U, out) for _ in range(100)] == [2] * 100
    assert out.tolist() == [21, 60]
    assert counts == (sys.getrefcount(x), sys.getrefcount(out))


@pytest.mark.parametrize(
    "x",
    [
        None,
        [1.0, 2.0, 3.0],
        np.float64(1),
        np.array(1.0),
        X[:2],
        X[None],
        X[::-1],
        np.arange(6.0)[::2],
        X.astype(np.float32),
        X.astype(np.int64),
        X.astype(">f8"),
        np.ma.array(X),
    ],
    ids=repr,
)
def test_anything_but_a_plain_vector_is_refused_in_any_place(call, x):
    out = np.zeros(2)
    assert call(x, U, out) == call(X, X, out) == call(X, U, X) == call(X, U) == REFUSED
    assert not out.any()


def test_a_filter_works_where_the_layout_is_unknown(monkeypatch):
    monkeypatch.setattr(builtin, "_layout_is_known", lambda: False)
    line = System(1, lambda x: [0], lambda x: [[1]], inputs=Bounds([-5], [5]))
    assert SafetyFilter(line, [KDRCBF(lambda x: x[0], 2)])([1.0], [-4.0]).action == [-2]
