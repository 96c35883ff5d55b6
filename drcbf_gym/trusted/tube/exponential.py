"""The integral Ψ(t) = ∫₀ᵗ e^{As} ds over a step of length T, and bounds on it within the step.

Each result is right to within `ERROR`·growth·T·scaleᵢ/scaleⱼ, for the growth that `integrate`
returns. The series is summed over pieces on which the scaled norm of A is at most 1, so its tail is
smaller than its last term.
"""

import math

import numpy as np

from drcbf_gym.trusted.arrays import Array
from drcbf_gym.trusted.native.dense import add, assign, diagonal, multiply, weigh
from drcbf_gym.trusted.native.jit import inner, shaped
from drcbf_gym.trusted.native.structs import Matrix, Struct

ERROR = 2.0**-38
_MOST_PIECES = 256
FINE, ROUGH = 2.0**-50, 2.0**-31  # the size of a series' last term


class Integrals(Struct):
    """Every field is n × n. Absolute values and bounds are taken entry by entry."""

    psi: Matrix  # Ψ(T)
    absolute: Matrix  # ≥ ∫₀ᵀ |e^{As}| ds
    curvature: Matrix  # ≥ |Ψ(t) − (t/T)·Ψ(T)| at every t
    switching: Matrix  # ≥ ∫₀ᵀ |e^{As} − Ψ(T)/T − leading·(4s − 2T)/T²| ds
    leading: Matrix  # A·T²/4 where that is split off, and otherwise 0

    # The first three again for one piece, of length h, and its transition matrix e^{Ah}.
    piece_psi: Matrix
    piece_absolute: Matrix
    piece_curvature: Matrix
    piece_transition: Matrix

    term: Matrix  # of the series
    product: Matrix
    transition: Matrix  # from the start of the step to the start of a piece
    increment: Matrix  # what that piece adds to Ψ
    partial_psi: Matrix  # Ψ at the start of that piece


def new_integrals(n: int) -> Integrals:
    """They start as those of a map x⁺ = x + F, for which Ψ = I and nothing lies between samples."""
    integrals = Integrals(**{name: np.zeros((n, n)) for name in Integrals.kind.fields})
    integrals.psi[:] = integrals.absolute[:] = np.eye(n)
    return integrals


@inner
def integrate(
    a: Array, duration: float, scales: Array, splits: bool, last_term: float, out: Integrals
) -> float:
    """Fill `out` for the matrix in the first n columns of `a`.

    Returns the growth. It bounds the scaled norm of e^{At}, and is larger by as much as the series'
    `last_term` is larger than `ERROR`. It is NaN if A is too large.
    """
    n = len(a)
    norm = _scaled_norm(a, scales) * duration
    if not norm <= _MOST_PIECES:
        return math.nan
    pieces = max(math.ceil(norm), 1)
    _sum_series(a, duration / pieces, scales, last_term, out)
    growth = 3 * (1 + last_term / ERROR)
    assign(out.psi, out.piece_psi, n, n)
    if pieces == 1:
        assign(out.absolute, out.piece_absolute, n, n)
        assign(out.curvature, out.piece_curvature, n, n)
        for i in range(n):
            for j in range(n):
                leading = out.leading[i, j] = splits * a[i, j] * duration * duration / 4
                out.switching[i, j] = max(2 * out.curvature[i, j] - abs(leading), 0.0)
        return growth
    diagonal(out.leading, 0.0, n, n)
    multiply(out.piece_transition, a, out.piece_psi, n, n, n)
    for i in range(n):
        out.piece_transition[i, i] += 1
    _chain_pieces(pieces, out)  # the first pass finds Ψ(T), against which the second measures
    _chain_pieces(pieces, out)
    return growth * pieces * max(_scaled_norm(out.piece_transition, scales), 1.0) ** pieces


@inner
def sum_powers(a: Array, count: int, scales: Array, out: Integrals) -> float:
    """`integrate` for `count` updates x⁺ = x + Ax, where Ψ(t) is the sum of (I + A)ᵖ for p < t."""
    n, transition, power = len(a), out.piece_transition, out.transition
    assign(transition, a, n, n)
    for i in range(n):
        transition[i, i] += 1
    for matrix in (out.psi, out.absolute, out.curvature, out.switching, out.partial_psi):
        diagonal(matrix, 0.0, n, n)
    for is_measuring in (False, True):  # the first pass finds Ψ(T)
        diagonal(power, 1.0, n, n)
        for p in range(count):
            if p:
                multiply(out.product, power, transition, n, n, n)
                assign(power, out.product, n, n)
            if not is_measuring:
                add(out.psi, power, n, n)
                continue
            for i in range(n):
                for j in range(n):
                    off_mean = power[i, j] - out.psi[i, j] / count
                    off_chord = out.partial_psi[i, j] = out.partial_psi[i, j] + off_mean
                    out.absolute[i, j] += abs(power[i, j])
                    out.switching[i, j] += abs(off_mean)
                    out.curvature[i, j] = max(out.curvature[i, j], abs(off_chord))
    return 3 * count * max(_scaled_norm(transition, scales), 1.0) ** count


@inner
def _scaled_norm(a: Array, scales: Array) -> float:
    norm = 0.0
    for i in range(len(a)):
        norm = np.maximum(norm, weigh(a[i], scales, len(a)) / scales[i])
    return norm


@inner
def _sum_series(a: Array, h: float, scales: Array, last_term: float, out: Integrals) -> None:
    """Ψ(h) = Σₖ Aᵏhᵏ⁺¹/(k + 1)!. The curvature uses |τᵏ⁺¹ − τ| ≤ min(k/4, 1) for 0 ≤ τ ≤ 1."""
    n = len(a)
    diagonal(out.term, h, n, n)
    diagonal(out.piece_psi, h, n, n)
    diagonal(out.piece_absolute, h, n, n)
    diagonal(out.piece_curvature, 0.0, n, n)
    # Flat, so that each sum is one long loop, which is what vector registers need.
    flat = (n * n,)
    term, product, psi = (
        shaped(out.term, flat),
        shaped(out.product, flat),
        shaped(out.piece_psi, flat),
    )
    absolute, curvature = shaped(out.piece_absolute, flat), shaped(out.piece_curvature, flat)
    for k in range(1, 20):
        multiply(out.product, a, out.term, n, n, n)
        factor, share = h / (k + 1), min(k / 4, 1.0)
        for i in range(n * n):
            term[i] = product[i] * factor
            psi[i] += term[i]
        for i in range(n * n):
            absolute[i] += abs(term[i])
            curvature[i] += abs(term[i]) * share
        if k % 2 == 0 and _scaled_norm(out.term, scales) <= last_term * h:
            break


@inner
def _chain_pieces(pieces: int, out: Integrals) -> None:
    """From one piece's matrices to the step's. On piece p, e^{As} is e^{Aph} times the first's."""
    n, transition = len(out.psi), out.transition
    diagonal(transition, 1.0, n, n)
    for matrix in (out.partial_psi, out.absolute, out.curvature, out.switching):
        diagonal(matrix, 0.0, n, n)
    for p in range(pieces):
        multiply(out.increment, transition, out.piece_psi, n, n, n)
        for i in range(n):
            for j in range(n):
                absolute = curvature = 0.0
                for k in range(n):
                    absolute += abs(transition[i, k]) * out.piece_absolute[k, j]
                    curvature += abs(transition[i, k]) * out.piece_curvature[k, j]
                increment, mean_increment = out.increment[i, j], out.psi[i, j] / pieces
                off_chord = out.partial_psi[i, j] - p * mean_increment
                at_ends = max(abs(off_chord), abs(off_chord + increment - mean_increment))
                out.partial_psi[i, j] += increment
                out.absolute[i, j] += absolute
                out.curvature[i, j] = max(out.curvature[i, j], at_ends + curvature)
                out.switching[i, j] += abs(increment - mean_increment) + 2 * curvature
        multiply(out.product, transition, out.piece_transition, n, n, n)
        assign(transition, out.product, n, n)
    assign(out.psi, out.partial_psi, n, n)
