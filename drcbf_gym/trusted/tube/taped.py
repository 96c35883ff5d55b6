"""The bounds of bounds.py for a large model, by Taylor models on the model's own tape.

The variables of the dynamics' tape are x, then the input's offsets δ along the axes N, and then the
uncertain parameters. The input is u = cᵤ + Nᵀδ, and the tape reads cᵤ before the parameters. The
constraints' tape has no input, and its x is followed by the entries that are `Moving`.
"""

import math

import numpy as np

from drcbf_gym.trusted.arrays import Array
from drcbf_gym.trusted.native.dense import copy
from drcbf_gym.trusted.native.jit import inner, invoke
from drcbf_gym.trusted.native.structs import Matrix, Struct, Vector
from drcbf_gym.trusted.native.taylor import ROUNDING, Registers, deviation, new_registers
from drcbf_gym.trusted.native.taylor_tape import Tape


class TapedModel(Struct):
    """What does not change, and may be shared. A tape that is not in use has no instructions."""

    dynamics: Tape  # its outputs are F, and then h row by row
    constraints: Tape
    order: int  # the highest that the dynamics' Taylor models may have
    constraint_order: int
    input_axes: Matrix  # N
    disturbance_bound: Vector  # for each column of h
    uncertain_centre: Vector
    uncertain_radius: Vector
    expand: int  # the addresses of these two entry points
    differentiate: int


class TapeWork(Struct):
    """One thread's scratch space for one tape. The vectors have an entry for each variable."""

    registers: Registers
    centre: Vector
    radius: Vector
    slopes: Vector
    constants: Vector  # cᵤ and the parameters


def new_work(tape: Tape, order: int, constants: int) -> TapeWork:
    vectors = {name: np.zeros(tape.variables) for name in ("centre", "radius", "slopes")}
    return TapeWork(registers=new_registers(tape, order), constants=np.zeros(constants), **vectors)


@inner
def linearise(
    taped: TapedModel,
    work: TapeWork,
    parameters: Array,
    point: Array,
    rate: Array,
    jacobian: Array,
    disturbance_matrix: Array,
) -> None:
    """Write F₀, J₀ and h₀ at the point. Any values would be sound.

    The last columns of h₀ are the slopes in the uncertain parameters. Its others are those of h, or
    there are none if the disturbance is boxed.
    """
    n, both, columns = len(rate), len(point), len(taped.disturbance_bound)
    _set_constants(work, point[n:], parameters)
    for j in range(both):
        work.centre[j] = point[j] if j < n else 0.0
    copy(taped.uncertain_centre, work.centre[both:])
    invoke(taped.differentiate, (work.registers, work.constants, work.centre))
    outputs, values, slopes = taped.dynamics.outputs, work.registers.centre, work.registers.gradient
    given = disturbance_matrix.shape[1] - len(taped.uncertain_centre)
    for i in range(n):
        rate[i] = values[outputs[i]]
        for j in range(both):
            jacobian[i, j] = slopes[outputs[i], j] if j < n else 0.0
        for k in range(both - n):
            for j in range(both - n):
                jacobian[i, n + j] += slopes[outputs[i], n + k] * taped.input_axes[k, j]
        for j in range(given):
            disturbance_matrix[i, j] = values[outputs[n + i * columns + j]]
        for j in range(len(taped.uncertain_centre)):
            disturbance_matrix[i, given + j] = slopes[outputs[i], both + j]


@inner
def _set_constants(work: TapeWork, inputs: Array, parameters: Array) -> None:
    copy(inputs, work.constants)
    copy(parameters, work.constants[len(inputs) :])


@inner
def expand_over(
    taped: TapedModel,
    work: TapeWork,
    parameters: Array,
    low: Array,
    high: Array,
    inputs: Array,
    offsets: Array,
    order: int,
) -> None:
    """Find the outputs' Taylor models over the states from `low` to `high`, the inputs within these
    offsets of cᵤ, and every value of the uncertain parameters."""
    both = len(work.centre) - len(taped.uncertain_centre)
    n = both - len(inputs)
    _set_constants(work, inputs, parameters)
    for j in range(n):
        middle = work.centre[j] = 0.5 * (low[j] + high[j])
        work.radius[j] = np.maximum(high[j] - middle, middle - low[j]) * (1 + ROUNDING)
    for j in range(n, both):
        work.centre[j], work.radius[j] = 0.0, offsets[j - n]
    copy(taped.uncertain_centre, work.centre[both:])
    copy(taped.uncertain_radius, work.radius[both:])
    invoke(taped.expand, (work.registers, work.constants, work.centre, work.radius, order))


@inner
def remainder_of(
    taped: TapedModel,
    work: TapeWork,
    i: int,
    point: Array,
    rate: Array,
    jacobian: Array,
    disturbance_matrix: Array,
) -> tuple[float, float, float]:
    """Over the box of `expand_over`, the range of entry i of the linear model's error.

    Returns the two ends of F(z) − F₀ − J₀(z − point), less the uncertain parameters' linear part,
    and a bound on |(h(z) − h₀)d|.
    """
    both, columns, registers = len(point), len(taped.disturbance_bound), work.registers
    given = disturbance_matrix.shape[1] - len(taped.uncertain_centre)
    n, at_centre, terms = len(rate), rate[i], abs(rate[i])
    for j in range(n):
        work.slopes[j] = jacobian[i, j]
        term = jacobian[i, j] * (work.centre[j] - point[j])
        at_centre, terms = at_centre + term, terms + abs(term)
    for k in range(n, both):
        work.slopes[k] = 0.0
        for j in range(n, both):
            work.slopes[k] += jacobian[i, j] * taped.input_axes[k - n, j - n]
            terms += abs(jacobian[i, j]) * work.radius[k]
    copy(disturbance_matrix[i, given:], work.slopes[both:])
    low, high = deviation(registers, i, at_centre, work.slopes)

    of_disturbance = 0.0
    for j in range(columns):
        entry = taped.dynamics.outputs[n + i * columns + j]
        used = disturbance_matrix[i, j] if j < given else 0.0
        miss = np.maximum(registers.high[entry] - used, used - registers.low[entry])
        of_disturbance += miss * taped.disturbance_bound[j]
    return low - ROUNDING * terms, high + ROUNDING * terms, of_disturbance


@inner
def lower_bounds(
    taped: TapedModel, work: TapeWork, parameters: Array, low: Array, high: Array, bounds: Array
) -> None:
    """Write a lower bound on each b over the box. It is NaN where b may be undefined."""
    expand_over(taped, work, parameters, low, high, low[:0], low[:0], taped.constraint_order)
    for c in range(len(taped.constraints.outputs)):
        least = work.registers.low[taped.constraints.outputs[c]]
        bounds[c] = least if least < math.inf else math.nan
