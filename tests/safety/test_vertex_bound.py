import numpy as np
import pytest

from drcbf_gym.trusted.barrier import sampled
from drcbf_gym.trusted.expressions.graph import apply, constant, variables
from drcbf_gym.trusted.expressions.intervals import Interval
from drcbf_gym.trusted.native.program import Program


@pytest.mark.parametrize(
    ("rate", "is_exact"),
    [
        (lambda v, w: 50 * v - 5 * v + w, True),
        (lambda v, w: (v * w - v) / 3 - w, True),
        # The least of each of these lies between the ends.
        (lambda v, w: v * (v - 0.5), False),
        (lambda v, w: abs(v - 0.2) + v / 2, False),
        (lambda v, w: v + constant(4) / (v + 2), False),
        (lambda v, w: v - apply("floor", v + 0.5), False),
    ],
)
def test_the_bound_holds_and_is_exact_for_an_affine_rate(rate, is_exact):
    x = variables(2)
    bound = sampled.vertex_bound(rate(*x), dict.fromkeys(x, Interval.of(-1, 1)), x)
    grid = np.stack(np.meshgrid(*[np.linspace(-1, 1, 41)] * 2), axis=-1).reshape(-1, 2)
    values, bounds = Program(x, [rate(*x), bound])(grid).T
    assert bounds[0] <= values.min()
    assert not is_exact or bounds[0] == pytest.approx(values.min())
