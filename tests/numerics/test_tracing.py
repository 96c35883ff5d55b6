import math
import pickle
import re

import casadi as ca
import numpy as np
import pytest
from scipy import special

from drcbf_gym.trusted.expressions.tracing import trace
from drcbf_gym.trusted.native.program import Program

M = np.array([[2.0, 1, 0], [1, 3, 0], [0, 0, 1]])


def filled(x, make):
    rates = make(x)
    rates[0] = x[1]
    rates[1:] += x[:2]
    return rates


def put(array, index, value):
    array[index] = value
    return array


def added_at(array, index, values):
    np.add.at(array, index, values)
    return array


def written(x):
    out = np.zeros_like(x)
    np.dot(M, x, out=out)
    return out


def zones(x, array):
    array[0], array[1] = abs(x[0] - 40) < 0.1, abs(x[1] - 70) < 0.1
    return array[0] + array[1]


def aliased(x):
    first = second = np.where(x[0] > 1, x[1], 0.0)
    first += np.maximum(x[2] - 500, 0)
    return second


def caught(x):
    try:
        return x[0] if x[0] < 20 else 0
    except Exception:
        return x[0]


def function(source):
    names = {"np": np, "ca": ca, "math": math, "special": special, "M": M, "filled": filled}
    names |= {"put": put, "added_at": added_at, "caught": caught}
    names |= {"written": written, "zones": zones, "aliased": aliased}
    return eval(f"lambda x: {source}", names)


WORKING = """
np.linalg.norm(x[:2] - [1, 2]); np.linalg.norm([x[0], x[1]]); np.linalg.norm(x, 1)
np.linalg.norm(x, np.inf); np.linalg.norm(x, ord=np.inf); np.linalg.norm(x[None], axis=1)
x @ M @ x; M @ x; x.dot(x); np.dot(M, x); np.einsum("i,ij,j", x, M, x); np.cross(x, M @ x)
np.sum(x**2); sum(x); x.mean(); np.prod(x); np.max(x); x.min(); np.sum(x**2, axis=-1); np.var(x)
x.real + x.imag; np.real(x) - np.imag(x); np.std(x)
np.clip(x, -1, 1); np.clip(x[0], 0, None); np.maximum(x, 0); abs(x[0]); np.sign(x) * x**2
np.where(x > 0, x, 0); np.where((x[0] > 0) & (x[1] < 1), 1.0, 2.0); (x[0] > 0) * x[1]
np.outer(x, x); np.diag(x); np.diag([1, x[0], 2]); x[0] * np.eye(3); np.full(3, x[0]); np.eye(3)
np.concatenate([x[1:], [0]]); np.r_[x[1:], 0]; np.append(x[1:], 0); np.vstack([M, x]); np.diff(x)
np.array([[np.cos(x[0]), 0], [0, 1]]) @ x[:2]; np.sin(np.array([x[0], x[1]])); [[0, x[0]], [1, 2]]
np.sin(np.hstack([x[0], 1.0])); np.maximum(np.hstack([x[0], x[1]]), 0); filled(x, np.zeros_like)
np.linalg.inv(np.block([[3 + np.cos(x[0]), 1], [x[1], 30]])); np.linalg.solve(M, x)
np.linalg.solve(M + np.diag(x**2), M); np.linalg.det(M + np.diag(x))
np.polyval([1, 2, 3], x[0]); np.arctan2(x[0], x[1]); np.hypot(*x[:2]); 2 ** x[0]; x[0] % 2
np.logaddexp(x[0], x[1]); special.expit(x[0]); special.erf(x); np.deg2rad(x); np.log10(1 + x**2)
np.float32(2) * x[0]; x[..., 0] - 1; x[[0, 2]]; np.tanh(x) * [1, 2, 3]; ca.sin(x[0]) * x[1]
np.max(x[1:3], initial=-20); np.min(x, initial=3); np.sum(x, initial=2.5); x.max(initial=-np.inf)
np.sum(x, where=[True, False, True]); np.max(x, where=x < 5, initial=-20); np.sum(x, dtype=int)
np.mean(x, where=[True, False, True]); np.sum(np.outer(x, x), keepdims=True); np.prod(x[:0])
np.sum(np.outer(x, x), axis=(0, 1)); np.max(x[:2], initial=x[2]); np.clip(x, 0, np.inf)
np.linalg.norm(x, np.inf, keepdims=True); np.linalg.norm(np.outer(x, x), -np.inf, axis=1)
np.divide(1, x, out=np.zeros_like(x), where=x > 0); added_at(x.copy(), [0, 0, 1], x)
(x[1] > 20) + (x[2] > 20); (x > 1) + (x > 5); (x > 1)[0] + (x > 1)[1]; (x[0] > 1) + True
sum(x > 2); np.sum([x[0] > 1, x[1] > 1]); np.array([x[0] > 1, x[1] > 1]).sum(); np.cumsum(x > 1)
(np.outer(x, x) > 1).mean(axis=0); np.var(x > 1); np.trapezoid(x > 1); M.dot(x > 1)
(x > 1) @ (x > 2); np.einsum("i,i", x > 1, x > 2); np.hstack([x[0] > 1, 2.0])[0] + (x[1] > 1)
np.where(x[0] > 1, True, False) + (x[1] > 1); np.where(x[0] > 1, 1, 0) + (x[1] > 1); np.any(x[:1])
~np.where(x > 1, 1, 0); np.reciprocal(np.where(x > 1, 2, 1)); (x > 1).astype(float); x.astype(int)
put(np.zeros_like(x), 0, x[0] > 1) + (x > 1); put(x > 1, 0, x[1]); np.ones_like(x > 1) + (x > 1)
put(np.where(x > 1, 1, 0), 0, x[1]); np.add(x > 1, x > 2, dtype=float); np.sinc(x)
(x[0] > 1).astype(x.dtype) + (x[1] > 1); np.where(x > 1, 1, 0).astype(x.dtype) / 3
x.astype((x > 0).dtype); np.add(x > 1, x > 2, dtype=x.dtype); -np.array([x[0] > 0, x[1]])
np.arctan2(0 * x[0], 2.5); np.nan_to_num(x); written(x)
put(x.astype(float, copy=False), 0, 1)[0] + x; np.hypot.reduce(x[:1])
"""
DOUBTED = {
    "np.array([x[0] > 20, x[1] > 0]) + np.array([x[1] > 20, x[2] > 30])": "cannot be followed",
    "np.where(x > 20, 2, 0) & np.where(x > 30, 1, 0)": "cannot be followed",
    "np.sum(x, dtype=np.float32)": "float32",
    "np.nan_to_num(np.sqrt(900 - x[0] ** 2)) ** 2": "on a root",
    "(x.item(0) > 20) + (x.tolist()[1] > 20)": "cannot be followed",
    "zones(x, np.zeros(2, dtype=x.dtype))": "cannot be followed",
    "zones(x, np.array(x))": "cannot be followed",
    "aliased(x)": "in place",
    "(x > 50).astype(np.uint64) - (x > 60).astype(np.uint64)": "uint64",
    "np.cos(np.arctan2(0 * x[0], x[1]))": "always zero",
    # An array that numpy does not hand back to the tracer has made floats of these.
    "np.add(*put(put(np.array(x), 0, x[0] > 20), 1, x[1] > 20)[:2])": r"gives \[2.\] at",
    "x[0] + (x[0] > 50) * (1.0 + isinstance(x[0], float))": "when traced",
}
REFUSED = {
    "math.sin(x[0])": "np.sin, not math.sin",
    "float(x[0])": "plain float",
    "np.array([x[0], 0], dtype=np.float32)": "dtype=float",
    "filled(x, lambda x: np.zeros(3))": "writing into a float array",
    "np.interp(x[0], [0, 1], [1, 2])": "np.interp",
    "x[0] if x[0] > 0 else 0": "np.where",
    "max(x[0], 0)": "np.maximum",
    "np.maximum([x[0], x[1]], 0)": "np.hstack",
    "np.sin(np.array([x[0], 1.0]))": "np.hstack",
    "np.linalg.inv(np.array([[x[0], 1], [1, 3]]))": "np.block",
    "np.cbrt(x[0])": "np.cbrt",
    "caught(x)": "np.where",
    "np.abs(x[0] + 1j * x[1])": "complex",
    "np.add(x, 1, where=[True, False, True])": "no out=",
    "x[5]": "index 5 is out of bounds",
    "[[1, 2], [x[0]]]": "equal length",
    "None": "returned None",
    "[]": "Return a vector or a matrix",
    "np.zeros((3, 3, 3))": "Return a vector or a matrix",
    "x[0] * np.nan": "NaN",
    "[x[0], np.inf]": "infinity",
    "x[0] + np.random.default_rng().random()": "x alone",
    "x[0] if isinstance(x[0], float) else 0": "x alone",
}


@pytest.mark.parametrize("source", WORKING.strip().replace("\n", "; ").split("; "))
def test_an_idiom_is_recorded_faithfully(source):
    plain = function(source)
    traced = trace(plain, 3, "drift")
    assert not traced.doubt
    for x in np.random.default_rng(1).normal(size=(60, 3)) * np.repeat([2, 40], 30)[:, None]:
        expected = np.array(plain(x.copy()), float)
        np.testing.assert_allclose(traced(x), expected, 1e-11, 1e-13, strict=True)


@pytest.mark.parametrize("source", DOUBTED)
def test_a_meaning_that_cannot_be_followed_is_doubted_and_the_doubt_is_inherited(source):
    traced = trace(function(source), 3, "drift")
    assert re.search(DOUBTED[source], traced.doubt)
    assert trace(lambda x: 2 * traced(x), 3, "b").doubt == traced.doubt
    assert pickle.loads(pickle.dumps(traced)).doubt == traced.doubt


def test_logaddexp_is_finite_where_its_exponentials_are_not():
    x = ca.SX.sym("x", 2)
    traced = trace(lambda x: [np.logaddexp(x[0], x[1]), np.logaddexp(x[0], 0)], 2, "b")
    values = Program.of([traced.symbolic(x)], x)(np.array([[900.0, 900], [-900, -901]]))
    np.testing.assert_allclose(values, np.logaddexp([[900], [-900]], [[900, 0], [-901, 0]]))


@pytest.mark.parametrize("source", REFUSED)
def test_what_cannot_be_recorded_gets_its_cause_and_remedy(source):
    with pytest.raises(ValueError, match=f"^drift .*{REFUSED[source]}"):
        trace(function(source), 3, "drift")


def test_a_recording_pickles_nests_and_ignores_later_changes():
    weights = np.ones(2)
    traced = pickle.loads(pickle.dumps(trace(lambda x: weights @ x, 2, "b")))
    weights[:] = 0
    assert trace(lambda x: 2 * traced(x[1:]), 3, "b")([5, 1, 2]) == 6
