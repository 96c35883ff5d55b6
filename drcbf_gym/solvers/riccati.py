"""The value of a long LQR problem, by doubling its horizon."""

from drcbf_gym.trusted.arrays import Array
from drcbf_gym.trusted.native.dense import add, assign, multiply, solve_definite, transpose
from drcbf_gym.trusted.native.jit import inner

MATRICES = 6


@inner
def double(value: Array, n: int, steps: int, scratch: Array) -> None:
    """Turn Q, in `value`, into the value of at least `steps` steps.

    `scratch` has MATRICES matrices, and starts with A and G = BR⁻¹Bᵀ. With H = Q, those describe
    one step. With W = (I + GH)⁻¹, two in a row have AWA, G + AWGAᵀ and H + AᵀHWA.
    """
    a, g, w, turned = scratch[0], scratch[1], scratch[2], scratch[3]
    one, other, covered = scratch[4], scratch[5], 1
    while covered < steps:
        multiply(one, value, g, n, n, n)
        multiply(other, one, value, n, n, n)
        add(other, value, n, n)
        assign(w, value, n, n)
        solve_definite(other, w, n, n)
        transpose(turned, a, n, n)
        multiply(one, w, g, n, n, n)
        multiply(other, one, turned, n, n, n)
        multiply(one, a, other, n, n, n)
        add(g, one, n, n)
        multiply(one, w, a, n, n, n)
        multiply(other, value, one, n, n, n)
        multiply(w, turned, other, n, n, n)
        add(value, w, n, n)
        multiply(other, a, one, n, n, n)
        assign(a, other, n, n)
        covered *= 2
