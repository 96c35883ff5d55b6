import numba
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from drcbf_gym.trusted.native import jit
from drcbf_gym.trusted.tube import zonotope

_remove_group = zonotope.remove_group


@jit.entry_point(
    jit.MATRIX_OUT, numba.int64, numba.float64, *[jit.VECTOR_OUT] * 2, zonotope.Reduction.kind
)
def remove_group(generators, first, tolerance, radii, box, work):
    return _remove_group(generators, generators.shape[1], first, tolerance, radii, box, work)


def thinned(generators, at, width, tolerance):
    """The generators that are left, with the box's, or None. Then the radii."""
    left, radii, box = generators.copy(), np.abs(generators).sum(axis=1), np.zeros(len(generators))
    if not remove_group()(
        left, at, tolerance, radii, box, zonotope.new_reduction(len(left), width)
    ):
        assert np.array_equal(left, generators, equal_nan=True) and not box.any()
        return None, radii
    return np.hstack([left[:, :-width], np.diag(box)]), radii + box


@settings(max_examples=100)
@given(st.integers(0, 10**6), st.integers(1, 6), st.integers(1, 5), st.floats(0, 1))
def test_what_is_left_reaches_as_far_in_every_direction(seed, rows, width, roughness):
    random = np.random.default_rng(seed)
    smooth = np.tile(random.normal(size=(rows, width)), 5)
    generators = smooth + roughness * random.normal(size=smooth.shape)
    generators[:, random.integers(5 * width)] = 0
    left, radii = thinned(generators, width * random.integers(1, 4), width, 1e9)
    directions = random.normal(size=(200, rows))
    before, after = (np.abs(directions @ each).sum(axis=1) for each in (generators, left))
    assert (before <= after).all()
    assert radii == pytest.approx(np.abs(left).sum(axis=1))


def test_a_generator_on_a_smooth_curve_goes_at_no_cost_and_a_stray_one_stays():
    curve = np.array([np.cos(0.3 + 0.1 * np.arange(3)), np.sin(0.3 + 0.1 * np.arange(3))])
    assert thinned(curve, 1, 1, 1e-4)[0] is not None
    for stray in (-1, np.nan, np.inf):
        curve[0, 1] = stray
        left, radii = thinned(curve, 1, 1, 0.01)
        assert left is None or not np.isfinite(radii[0])
