import numpy as np

from drcbf_gym.trusted.native import dense
from drcbf_gym.trusted.native.jit import compiled

_multiply = dense.multiply


@compiled
def multiply(out, a, b, rows, depth, columns):
    _multiply(out, a, b, rows, depth, columns)


def test_a_product_of_any_shape_is_numpys_and_touches_nothing_else():
    random = np.random.default_rng(0)
    for rows, depth, columns in np.ndindex(10, 4, 22):
        a, b, out = np.full((3, 24, 24), np.nan)
        a[:rows, :depth] = random.integers(-9, 9, (rows, depth))
        b[:depth, :columns] = random.integers(-9, 9, (depth, columns))
        out[:] = wanted = np.full((24, 24), 0.5)
        wanted[:rows, :columns] = a[:rows, :depth] @ b[:depth, :columns]
        multiply(out, a, b, rows, depth, columns)
        np.testing.assert_array_equal(out, wanted)
