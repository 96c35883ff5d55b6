import numpy as np
import pytest

from drcbf_gym.solvers import riccati
from drcbf_gym.trusted.native.jit import compiled

_double = riccati.double


@compiled
def double(value, n, steps, scratch):
    _double(value, n, steps, scratch)


@pytest.mark.parametrize(("n", "m", "steps"), [(1, 1, 1), (3, 1, 8), (6, 2, 128), (2, 0, 32)])
def test_doubling_gives_what_the_plain_recursion_does(n, m, steps):
    random = np.random.default_rng(n)
    a, b = np.eye(n) + 0.05 * random.normal(size=(n, n)), 0.1 * random.normal(size=(n, m))
    q, expected = np.diag(10 ** random.uniform(-2, 2, n)), np.zeros((n, n))
    for _ in range(steps):
        gain = np.linalg.solve(np.eye(m) + b.T @ expected @ b, b.T @ expected @ a)
        expected = q + gain.T @ gain + (a - b @ gain).T @ expected @ (a - b @ gain)
    scratch = np.full((6, n, n), np.nan)
    scratch[:2] = a, b @ b.T
    double(q, n, steps, scratch)
    assert q == pytest.approx(expected, rel=1e-6)
