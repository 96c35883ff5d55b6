import numba
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import expm

from drcbf_gym.trusted.native import jit
from drcbf_gym.trusted.tube import exponential
from drcbf_gym.trusted.tube.exponential import ERROR, FINE, ROUGH, Integrals

_integrate, _sum_powers = exponential.integrate, exponential.sum_powers


@jit.entry_point(
    jit.MATRIX_IN, numba.float64, jit.VECTOR_IN, numba.boolean, numba.float64, Integrals.kind
)
def integrate(a, duration, scales, splits, last_term, out):
    return _integrate(a, duration, scales, splits, last_term, out)


@jit.entry_point(jit.MATRIX_IN, numba.int64, jit.VECTOR_IN, Integrals.kind)
def sum_powers(a, count, scales, out):
    return _sum_powers(a, count, scales, out)


def undefined(n):
    return Integrals(**{name: np.full((n, n), np.nan) for name in Integrals.kind.fields})


def bounds_for(a, duration, scales, splits=False, last_term=FINE):
    out = undefined(len(a))
    return integrate()(a, duration, scales, splits, last_term, out), out


@pytest.mark.parametrize(("splits", "last_term"), [(False, FINE), (True, FINE), (False, ROUGH)])
@settings(max_examples=40)
@given(st.integers(0, 10**6), st.integers(1, 4), st.sampled_from([0.01, 0.3, 1, 4]), st.booleans())
def test_each_bound_holds_what_quadrature_finds(splits, last_term, seed, n, size, is_stiff):
    random, duration, count = np.random.default_rng(seed), 0.7, 2000
    scales = 10 ** random.uniform(-2, 2, n)
    a = size * random.normal(size=(n, n)) * scales[:, None] / scales - 20 * is_stiff * np.eye(n)
    growth, out = bounds_for(a, duration, scales, splits, last_term)
    piece = expm(np.block([[a, np.eye(n)], [np.zeros((n, 2 * n))]]) * duration / count)[:n]
    parts = [piece[:, n:]]
    for _ in range(count - 1):
        parts.append(piece[:, :n] @ parts[-1])
    parts, error = np.array(parts), ERROR * growth * duration * scales[:, None] / scales
    psi = np.cumsum(parts, axis=0)
    chord = psi[-1] * np.arange(1, count + 1)[:, None, None] / count
    assert (np.abs(out.psi - psi[-1]) <= error).all()
    assert (np.abs(parts).sum(axis=0) <= out.absolute + error).all()
    assert (np.abs(psi - chord).max(axis=0) <= out.curvature + error).all()
    ramp = (4 * (np.arange(count) + 0.5) / count - 2)[:, None, None] / count
    varying = parts - psi[-1] / count - ramp * out.leading
    assert (np.abs(varying).sum(axis=0) <= out.switching + error).all()


@settings(max_examples=30)
@given(st.integers(0, 10**6), st.integers(1, 4), st.integers(1, 9))
def test_the_sums_over_substeps_are_exact(seed, n, count):
    a, out = np.random.default_rng(seed).normal(size=(n, n)), undefined(n)
    sum_powers()(a, count, np.ones(n), out)
    powers = np.array([np.linalg.matrix_power(np.eye(n) + a, p) for p in range(count)])
    varying, close = powers - powers.mean(axis=0), {"rel": 1e-9, "abs": 1e-9}
    assert out.psi == pytest.approx(powers.sum(axis=0), **close)
    assert out.absolute == pytest.approx(np.abs(powers).sum(axis=0), **close)
    assert out.switching == pytest.approx(np.abs(varying).sum(axis=0), **close)
    assert out.curvature == pytest.approx(np.abs(varying.cumsum(axis=0)).max(axis=0), **close)


def test_a_fast_stable_mode_does_not_blow_the_bounds_up():
    growth, out = bounds_for(np.array([[-100.0]]), 0.2, np.ones(1))
    assert growth < 100 and out.absolute[0, 0] < 0.03 and out.curvature[0, 0] < 0.015


@pytest.mark.parametrize("entry", [np.nan, np.inf, 1e9])
def test_there_is_no_bound_for_a_matrix_beyond_reach(entry):
    assert np.isnan(bounds_for(np.array([[0, entry], [1, 0]]), 1.0, np.ones(2))[0])
