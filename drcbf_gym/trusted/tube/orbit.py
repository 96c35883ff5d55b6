"""The terminal set of a plant that cannot stop: a proof that the tube stays safe on an orbit.

The plan's last `period` rows repeat. Around the first of them, the tube is enclosed in the set

    S = {T·y + w : |y| ≤ 1, |w| ≤ ρ}

and a new tube is followed from all of S, once around. If it ends within S, up to whole turns of the
angles, then by induction so does every later lap. If not, the same is tried from where it ends.

For any matrix W, a generator g is T·(W·g) + (g − T·W·g). So a zonotope lies within S if its Σ|W·g|
is at most 1 and its Σ|g − T·W·g| at most ρ. That holds whether or not W is T's inverse.
"""

import math

import numpy as np

from drcbf_gym.trusted.arrays import Array
from drcbf_gym.trusted.native.dense import diagonal, multiply, total, weigh
from drcbf_gym.trusted.native.jit import inner, summing
from drcbf_gym.trusted.native.structs import Matrix, Struct, Vector
from drcbf_gym.trusted.tube.model import CompiledModel, lifted
from drcbf_gym.trusted.tube.plan import Plan, last_row, nominal
from drcbf_gym.trusted.tube.step import ROUNDING, Step
from drcbf_gym.trusted.tube.tube import UNBOUNDED, VERIFIED, Tube, follow_lap

_MOST_LAPS, _PADDING = 4, 1.12


class Enclosure(Struct):
    """S, and scratch space for one thread."""

    axes: Matrix  # T
    dual: Matrix  # W
    spare: Vector  # ρ

    # Of the zonotope last measured.
    along: Vector  # ≥ Σ|W·g|
    beside: Vector  # ≥ Σ|g − T·W·g|
    images: Matrix  # W·g

    gram: Matrix
    direction: Vector
    turned: Vector


def new_enclosure(model: CompiledModel, tube: Tube) -> Enclosure:
    size, most = model.size, tube.generators.shape[2] * (model.period > 1)
    return Enclosure(
        **{name: np.zeros((size, size)) for name in ("axes", "dual", "gram")},
        **{name: np.zeros(size) for name in ("spare", "along", "beside", "direction", "turned")},
        images=np.zeros((size, most)),
    )


@inner
def close_orbit(
    model: CompiledModel, enclosure: Enclosure, tube: Tube, step: Step, plan: Plan
) -> int:
    """The outcome for all steps from the zonotope that `follow` has left.

    `model` is that of one piece.
    """
    outcome = VERIFIED
    _centre_on_orbit(model, tube, plan)
    for lap in range(_MOST_LAPS):
        _enclose(model, enclosure, tube, plan.gains[last_row(model, plan)])
        if not _holds(model, enclosure, tube):
            break
        found = follow_lap(model, tube, step, plan, enclosure.axes, enclosure.spare, lap > 0)
        outcome = min(outcome, found)
        if outcome == UNBOUNDED:
            break
        _centre_on_orbit(model, tube, plan)
        if _holds(model, enclosure, tube):
            return outcome
    return UNBOUNDED


@inner
def _centre_on_orbit(model: CompiledModel, tube: Tube, plan: Plan) -> None:
    """The centre's offset from the orbit's first row becomes one more generator."""
    for i in range(model.size):
        middle, centre = nominal(model, plan, last_row(model, plan), i), tube.centre[i]
        if i < model.n and model.is_angle[i]:
            centre = lifted(model, i, centre, middle)
        tube.generators[0, i, tube.count] = centre - middle
    tube.count += 1


@inner
def _holds(model: CompiledModel, enclosure: Enclosure, tube: Tube) -> bool:
    _measure(model, enclosure, tube)
    holds = True
    for i in range(model.size):
        holds &= enclosure.along[i] <= 1 and enclosure.beside[i] <= enclosure.spare[i] < math.inf
    return holds


@inner
def _measure(model: CompiledModel, enclosure: Enclosure, tube: Tube) -> None:
    size, count, generators, rebuilt = (
        model.size,
        tube.count,
        tube.generators[0],
        tube.generators[1],
    )
    multiply(enclosure.images, enclosure.dual, generators, size, size, count)
    multiply(rebuilt, enclosure.axes, enclosure.images, size, size, count)
    for i in range(size):
        enclosure.along[i] = total(enclosure.images[i], count) * (1 + ROUNDING)
    for i in range(size):
        for g in range(count):
            rebuilt[i, g] -= generators[i, g]
        terms = weigh(enclosure.axes[i], enclosure.along, size) + total(generators[i], count)
        enclosure.beside[i] = total(rebuilt[i], count) + ROUNDING * (terms + abs(tube.centre[i]))


@inner
def _enclose(model: CompiledModel, enclosure: Enclosure, tube: Tube, gain: Array) -> None:
    """Choose an S that holds the zonotope with some room. `_holds` then checks that it does."""
    _choose_axes(model, enclosure, tube, gain)
    _measure(model, enclosure, tube)
    for j in range(model.size):
        length = _PADDING * enclosure.along[j] + 1e-100
        for i in range(model.size):
            enclosure.axes[i, j] *= length
            enclosure.dual[j, i] /= length
    for i in range(model.size):
        rounding = ROUNDING * (model.scale[min(i, model.n)] + 2 * math.tau)
        enclosure.spare[i] = 4 * (enclosure.beside[i] + rounding)


@summing
def _choose_axes(model: CompiledModel, enclosure: Enclosure, tube: Tube, gain: Array) -> None:
    """Directions that are uncorrelated within the zonotope, by Gram-Schmidt. Any would be sound.

    The feedback's come first. A box would hold states that ask several times as much of the input.
    """
    size, generators, gram, weights = (
        model.size,
        tube.generators[0],
        enclosure.gram,
        enclosure.images[0],
    )
    for g in range(tube.count):
        weights[g] = 1e-100
    for i in range(size):
        inverse = 1 / (total(generators[i], tube.count) + 1e-100)
        for g in range(tube.count):
            weights[g] += abs(generators[i, g]) * inverse
    for i, j in np.ndindex(size, size):
        gram[i, j] = 0.0
        for g in range(tube.count):
            gram[i, j] += generators[i, g] * generators[j, g] / weights[g]
    diagonal(enclosure.dual, 0.0, size, size)
    diagonal(enclosure.axes, 0.0, size, size)
    chosen, row, image = 0, enclosure.direction, enclosure.turned
    for k in range(model.m + size):
        for i in range(size):
            row[i] = gain[k, i] if k < model.m else 1.0 * (i == k - model.m)
        before = _spread(gram, row, image)
        for j in range(chosen):
            share = _dot(row, enclosure.axes[:, j])
            for i in range(size):
                row[i] -= share * enclosure.dual[j, i]
        spread = _spread(gram, row, image)
        if chosen < size and spread > 1e-5 * before:
            for i in range(size):
                enclosure.dual[chosen, i], enclosure.axes[i, chosen] = (
                    row[i] / spread,
                    image[i] / spread,
                )
            chosen += 1


@inner
def _spread(gram: Array, row: Array, image: Array) -> float:
    """√(rowᵀ·gram·row). Leaves gram·row in `image`."""
    for i in range(len(row)):
        image[i] = _dot(gram[i], row)
    return math.sqrt(max(_dot(row, image), 0.0))


@inner
def _dot(a: Array, b: Array) -> float:
    found = 0.0
    for i in range(len(a)):
        found += a[i] * b[i]
    return found
