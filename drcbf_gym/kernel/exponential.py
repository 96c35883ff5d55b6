"""The integral Ψ(t) = ∫₀ᵗ e^{As} ds over a step of T, and bounds on what happens within it.

    PSI     Ψ(T)
    GAIN    ≥ ∫₀ᵀ |e^{As}| ds
    BOW     ≥ |Ψ(t) − (t/T)·Ψ(T)| at every t
    SWAY    ≥ ∫₀ᵀ |e^{As} − Ψ(T)/T| ds

Each is right to within `ERROR`·growth·T·scaleᵢ/scaleⱼ, for the growth that `integrate` returns. The
series is summed over pieces on which the scaled norm of A is at most 1, so its tail is smaller than
its last term.
"""

import math

import numpy as np

from drcbf_gym.kernel.arrays import Array
from drcbf_gym.kernel.dense import assign, diagonal, multiply, weigh
from drcbf_gym.kernel.jit import inner, shaped

ERROR = 2.0**-38
PSI, GAIN, BOW, SWAY, _TERM, _NEXT, _PHI, _SUM, _OWN_GAIN, _OWN_BOW, _POWER, _SO_FAR = range(12)
MATRICES = 12
_MOST_PIECES = 256
_LAST_TERM = 2.0**-50


@inner
def integrate(a: Array, n: int, duration: float, scales: Array, out: Array) -> float:
    """Returns the growth, which bounds the scaled norm of e^{At}. It is NaN if A is too large."""
    norm = _norm(a, n, scales) * duration
    if not norm <= _MOST_PIECES:
        return math.nan
    pieces = max(math.ceil(norm), 1)
    _series(a, n, duration / pieces, scales, out)
    if pieces == 1:
        for i in range(n):
            for j in range(n):
                out[SWAY, i, j] = 2 * out[BOW, i, j]
        return 3.0
    assign(out[_SUM], out[PSI], n, n)
    assign(out[_OWN_GAIN], out[GAIN], n, n)
    assign(out[_OWN_BOW], out[BOW], n, n)
    multiply(out[_PHI], a, out[_SUM], n, n, n)
    for i in range(n):
        out[_PHI, i, i] += 1
    _chain(n, pieces, out)  # the first pass finds Ψ(T), against which the second measures
    _chain(n, pieces, out)
    return 3 * pieces * max(_norm(out[_PHI], n, scales), 1.0) ** pieces


@inner
def _norm(a: Array, n: int, scales: Array) -> float:
    norm = 0.0
    for i in range(n):
        norm = np.maximum(norm, weigh(a[i], scales, n) / scales[i])
    return norm


@inner
def _series(a: Array, n: int, h: float, scales: Array, out: Array) -> None:
    """Term k is Aᵏhᵏ⁺¹/(k + 1)!, and |τᵏ⁺¹ − τ| ≤ min(k/4, 1) for τ from 0 to 1."""
    # Packed, so that each sum is one long loop, which is what vector registers need.
    count = n * n
    term, following = shaped(out[_TERM], (n, n)), shaped(out[_NEXT], (n, n))
    psi, gain, bow = (
        shaped(out[_SUM], (n, n)),
        shaped(out[_OWN_GAIN], (n, n)),
        shaped(out[_OWN_BOW], (n, n)),
    )
    diagonal(term, h, n, n)
    diagonal(psi, h, n, n)
    diagonal(gain, h, n, n)
    diagonal(bow, 0.0, n, n)
    terms, products = shaped(term, (count,)), shaped(following, (count,))
    psis, gains, bows = shaped(psi, (count,)), shaped(gain, (count,)), shaped(bow, (count,))
    for k in range(1, 20):
        multiply(following, a, term, n, n, n)
        factor, share = h / (k + 1), min(k / 4, 1.0)
        for i in range(count):
            terms[i] = products[i] * factor
            psis[i] += terms[i]
        for i in range(count):
            gains[i] += abs(terms[i])
            bows[i] += abs(terms[i]) * share
        if k % 3 == 0 and _norm(term, n, scales) <= _LAST_TERM * h:
            break
    assign(out[PSI], psi, n, n)
    assign(out[GAIN], gain, n, n)
    assign(out[BOW], bow, n, n)


@inner
def _chain(n: int, pieces: int, out: Array) -> None:
    """From one piece's matrices to the step's. On piece p, e^{As} is `power` times the first's."""
    power, so_far, part = out[_POWER], out[_SO_FAR], out[_TERM]
    diagonal(power, 1.0, n, n)
    for matrix in (_SO_FAR, GAIN, BOW, SWAY):
        diagonal(out[matrix], 0.0, n, n)
    for p in range(pieces):
        multiply(part, power, out[_SUM], n, n, n)
        for i in range(n):
            for j in range(n):
                gain = bow = 0.0
                for k in range(n):
                    gain += abs(power[i, k]) * out[_OWN_GAIN, k, j]
                    bow += abs(power[i, k]) * out[_OWN_BOW, k, j]
                mean = out[PSI, i, j] / pieces
                before = so_far[i, j] - p * mean
                ends = max(abs(before), abs(before + part[i, j] - mean))
                so_far[i, j] += part[i, j]
                out[GAIN, i, j] += gain
                out[BOW, i, j] = max(out[BOW, i, j], ends + bow)
                out[SWAY, i, j] += abs(part[i, j] - mean) + 2 * bow
        multiply(out[_NEXT], power, out[_PHI], n, n, n)
        assign(power, out[_NEXT], n, n)
    assign(out[PSI], so_far, n, n)
