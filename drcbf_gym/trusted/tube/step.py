"""One step of the plant as a linear model with a bounded error.

Around a point c = (cₓ, cᵤ), and within a box Z of states and inputs, the plant obeys

    ẋ = F₀ + A(x − cₓ) + B(u − cᵤ) + h₀d + w,    |w| ≤ w̄

where d is the disturbance less its mean, and w̄ bounds the remainder. With Ψ(t) = ∫₀ᵗ e^{As} ds, and
v the linear model's rate at the start of the step,

    x(t) = x(0) + Ψ(t)v + ∫₀ᵗ e^{A(t−s)} (h₀d + w) ds.

For a system that is given by its step, F is the change in one substep, time counts the substeps,
and the integrals are sums of the powers of I + A. Every test is written so that a NaN fails it.
docs/guarantee.md has the proof.
"""

import math

import numpy as np

from drcbf_gym.trusted.arrays import Array
from drcbf_gym.trusted.native.dense import add, assign, copy, diagonal, multiply, total, weigh
from drcbf_gym.trusted.native.jit import inner
from drcbf_gym.trusted.native.program import FAN, run
from drcbf_gym.trusted.native.structs import Matrix, Struct, Vector
from drcbf_gym.trusted.tube import taped
from drcbf_gym.trusted.tube.exponential import Integrals, integrate, new_integrals, sum_powers
from drcbf_gym.trusted.tube.model import (
    CompiledModel,
    Frame,
    bound_constraints,
    bound_input_constraints,
    new_frame,
)
from drcbf_gym.trusted.tube.plan import Plan
from drcbf_gym.trusted.tube.taped import TapeWork

# Of the sizes of its terms: covers every rounding in a step, and the exponential's error.
ROUNDING = 2.0**-35
_MOST_GUESSES = 6
# The second order is tried if the first's remainder is more than this share of the disturbance's
# rate, together with what would move a state by this share of its scale in a step.
_OF_DISTURBANCE, _OF_SCALE = 0.1, 5e-4


class Step(Struct):
    # The arguments of the remainder's programs. The seven fields after it are its parts, in order.
    remainder_frame: Frame
    rate: Vector  # F₀
    jacobian: Matrix  # [A B]
    disturbance_matrix: Matrix  # h₀
    point: Vector  # c
    region_low: Vector  # Z
    region_high: Vector
    shares: Vector  # of the way from c to the edge of Z, for each slice

    # The linear model in discrete time: e⁺ = closed_loop·e + fresh·ξ, for |ξ| ≤ 1.
    integrals: Integrals
    open_loop: Matrix  # Ψ·[A B]
    command_gain: Matrix  # K and, if the model has input axes, N·K below it
    input_matrix: Matrix  # what each issued input adds to the next tube state
    closed_loop: Matrix
    held_loop: Matrix  # [I + ΨA, ΨB], which takes its place while the input is held
    fresh: Matrix  # a generator for each disturbance, new carry, state's noise, and switch

    # What `enclose` is given.
    low: Vector  # a box around the inputs, and the linear model's states at both ends of the step
    high: Vector
    speed: Vector  # ≥ |v|
    axis_radius: Vector  # ≥ |N(u − cᵤ)|, if the model has input axes

    # What it finds.
    offsets: Vector  # Z's inputs are cᵤ + Nᵀδ, for |δ| within these
    remainder: Vector  # w̄
    bias: Vector  # the middle of w's range, where Taylor models find that. Otherwise 0.
    about_bias: Vector  # ≥ |w − bias|
    remainder_guess: Vector  # which is kept from one step to the next
    disturbance_rate: Vector  # ≥ |h₀d|
    cast_rate: Vector  # ≥ |B|·(the error of casting u to float32)
    forcing: Vector  # ≥ |h₀d + w|, with that error
    unmodelled: Vector  # ≥ |w|, with that error
    magnitude: Vector  # the largest term that goes into each state's or input's offset from c
    error: Vector  # ≥ |the next tube state − the linear model's|

    frame: Frame  # for the other programs
    dynamics_work: TapeWork
    slice_bounds: Vector
    constraint_bounds: Vector
    input_bounds: Vector  # on the constraints that read the input


def new_step(model: CompiledModel) -> Step:
    n, m, size, count = model.n, model.m, model.size, model.disturbances
    lengths = [n, n * (n + m), n * count, n + m, n + m, n + m, FAN]
    remainder_frame = new_frame(model, sum(lengths))
    rate, jacobian, matrix, point, low, high, shares = np.split(
        remainder_frame.rest, np.cumsum(lengths[:-1])
    )
    by_state = "speed remainder bias about_bias remainder_guess"
    by_state += " disturbance_rate cast_rate forcing unmodelled"
    return Step(
        remainder_frame=remainder_frame,
        rate=rate,
        jacobian=jacobian.reshape(n, n + m),
        disturbance_matrix=matrix.reshape(n, count),
        point=point,
        region_low=low,
        region_high=high,
        shares=shares,
        integrals=new_integrals(n),
        open_loop=np.zeros((n, n + m)),
        command_gain=np.zeros((model.commands, size)),
        axis_radius=np.zeros(m),
        offsets=np.zeros(m),
        input_matrix=np.zeros((size, m)),
        closed_loop=np.zeros((size, size)),
        held_loop=np.zeros((n, n + m)),
        fresh=np.zeros((size, count + model.carries + model.noises + model.switches)),
        **{name: np.zeros(n + m) for name in ("low", "high", "magnitude")},
        **{name: np.zeros(n) for name in by_state.split()},
        error=np.zeros(size),
        frame=new_frame(model, 2 * (n + m)),
        dynamics_work=taped.new_work(
            model.taped.dynamics, model.taped.order, m + len(model.typical_parameters)
        ),
        slice_bounds=np.zeros(n * FAN),
        constraint_bounds=np.zeros(model.constraints),
        input_bounds=np.zeros(model.input_constraints),
    )


@inner
def set_parameters(step: Step, parameters: Array) -> None:
    copy(parameters, step.frame.parameters)
    copy(parameters, step.remainder_frame.parameters)


@inner
def fits_limits(model: CompiledModel, j: int, centre: float, radius: float) -> bool:
    return model.input_low[j] <= centre - radius and centre + radius <= model.input_high[j]


@inner
def set_input(
    model: CompiledModel, step: Step, j: int, point: float, centre: float, radius: float
) -> None:
    """Set input j's entry of c, and a box that holds it and every value that may be applied."""
    i = model.n + j
    step.point[i] = point
    step.low[i] = np.minimum(np.maximum(centre - radius, model.input_low[j]), point)
    step.high[i] = np.maximum(np.minimum(centre + radius, model.input_high[j]), point)


@inner
def set_gain(model: CompiledModel, step: Step, gain: Array) -> None:
    m, rows = model.m, step.command_gain
    assign(rows, gain, m, model.size)
    if model.commands > m:
        multiply(rows[m:], model.taped.input_axes, gain, m, m, model.size)


@inner
def rate_from_input(model: CompiledModel, step: Step, i: int, radius: Array) -> float:
    """≥ |B(u − its centre)| in entry i, for an input within this radius and `axis_radius`."""
    slopes, m = step.jacobian[i, model.n :], model.m
    by_box, by_axes = weigh(slopes, radius, m), 0.0
    if model.commands == m:
        return by_box
    for k in range(m):
        along = 0.0
        for j in range(m):
            along += slopes[j] * model.taped.input_axes[k, j]
        by_axes += abs(along) * step.axis_radius[k]
    return np.minimum(by_box, by_axes + ROUNDING * by_box)


@inner
def linearise(model: CompiledModel, step: Step, last_term: float) -> float:
    """Find F₀, A, B, h₀ and Ψ at `step.point`. Returns the growth, as `integrate` does."""
    n = model.n
    if model.linearisation:
        copy(step.point, step.frame.rest)
        run(model.linearisation, step.frame.whole, step.remainder_frame.rest)
    else:
        linear_model = step.point, step.rate, step.jacobian, step.disturbance_matrix
        taped.linearise(model.taped, step.dynamics_work, step.frame.parameters, *linear_model)
    if model.is_map:
        return 1.0
    if model.substeps:
        return sum_powers(step.jacobian, model.substeps, model.scale, step.integrals)
    growth = integrate(
        step.jacobian, model.dt, model.scale, model.switches > 0, last_term, step.integrals
    )
    # Where no other state drives one, its Ψ(t) is monotone, so it stays between its two ends.
    for i in range(n):
        row = step.jacobian[i]
        if total(row, i) + total(row[i + 1 :], n - i - 1) == 0:
            for k in range(n):
                step.integrals.curvature[i, k] = 0.0
    return growth


@inner
def close_loop(model: CompiledModel, step: Step, gain: Array, has_feedback: bool) -> None:
    """Find how the tube state's error e moves in this step, under the feedback gain K.

    With no delay and no carry,

        closed_loop = I + ΨA + ΨB·K,    fresh = [Ψh₀·d̄, ΨB·K·noise, leading·h₀·d̄].

    With a delay, the oldest pending input takes the place of K·e, and K·e joins the queue. A carry
    adds to the issued input, and the new carry, a fresh generator, is taken off it. Where the
    issued input is known, the loop `has_feedback` of no kind.
    """
    n, m, size, count = model.n, model.m, model.size, model.disturbances
    loop, fresh, issued, psi = step.closed_loop, step.fresh, step.input_matrix, step.integrals.psi
    multiply(step.open_loop, psi, step.jacobian, n, n, n + m)
    diagonal(fresh, 0.0, size, fresh.shape[1])
    multiply(fresh, psi, step.disturbance_matrix, n, n, count)
    first_switch = count + model.carries + model.noises
    multiply(
        fresh[:, first_switch:],
        step.integrals.leading,
        step.disturbance_matrix,
        n,
        n,
        model.switches,
    )
    diagonal(issued, 0.0, size, m)
    for j in range(m if has_feedback else 0):
        if model.delay:
            issued[size - m + j, j] = 1.0
        else:
            for i in range(n):
                issued[i, j] = step.open_loop[i, n + j]

    multiply(loop, issued, gain, size, m, size)
    for i in range(size):
        for k in range(model.noises):
            fresh[i, count + model.carries + k] = loop[i, k] * model.noise_bound[k]
        for j in range(model.carries if has_feedback else 0):
            loop[i, n + j] += issued[i, j]
            fresh[i, count + j] = ((i == n + j) - issued[i, j]) * model.half_gap[j]

    add(loop, step.open_loop, n, n)
    for i in range(n):
        loop[i, i] += 1
        for j in range(m if model.delay else 0):
            loop[i, n + model.carries + j] = step.open_loop[i, n + j]
        for j in range(count):
            fresh[i, j] *= model.disturbance_bound[j]
        for j in range(model.switches):
            fresh[i, first_switch + j] *= model.disturbance_bound[j]
    for i in range(n + model.carries, size - m):  # the queue moves up
        loop[i, i + m] = 1.0


@inner
def enclose(model: CompiledModel, step: Step, growth: float, is_centred: bool) -> bool:
    """Find a region Z that holds the whole true step, and bound the linear model's error.

    A guess at w̄ gives Z. The guess stands if the remainder over that Z is no larger, since the
    state cannot then be the first to leave Z. That remainder then gives a smaller Z. Returns
    whether a guess stood. If the error `is_centred`, the caller adds Ψ·bias to the next state.
    """
    n = model.n
    for i in range(n):
        step.disturbance_rate[i] = weigh(
            step.disturbance_matrix[i], model.disturbance_bound, model.disturbances
        )
        step.cast_rate[i] = weigh(step.jacobian[i, n:], model.cast_error, model.m)
    for _ in range(_MOST_GUESSES):
        _set_region(model, step, step.remainder_guess, growth)
        if model.taped.order:
            _bound_remainder_on_tape(model, step)
        else:
            _bound_remainder(model, step)
        stands = True
        for i in range(n):
            stands &= step.remainder[i] <= step.remainder_guess[i]
            step.remainder_guess[i] = 1.5 * step.remainder[i] + ROUNDING * model.scale[i] / model.dt
        if stands or model.is_map:  # whose Z does not depend on the guess
            rounding = _set_region(model, step, step.remainder, growth)
            return _bound_error(
                model, step, step.about_bias if is_centred else step.remainder, rounding
            )
    return False


@inner
def _set_region(model: CompiledModel, step: Step, remainder: Array, growth: float) -> float:
    """Z is the given box, widened by the curvature term and by ∫|e^{As}| ds·|h₀d + w|.

    Returns the rounding error, for this bound on |w|.
    """
    n, integrals = model.n, step.integrals
    for i in range(n):
        step.forcing[i] = remainder[i] + step.cast_rate[i] + step.disturbance_rate[i]
    rounding = _rounding_error(model, step, growth)
    for i in range(n + model.m):
        margin = ROUNDING * (abs(step.point[i]) + step.magnitude[i]) + 1e-300
        if i >= n:
            margin += model.cast_error[i - n]
        elif not model.is_map:
            curvature = weigh(integrals.curvature[i], step.speed, n)
            margin += curvature + weigh(integrals.absolute[i], step.forcing, n)
            margin += rounding * model.scale[i]
        step.region_low[i], step.region_high[i] = step.low[i] - margin, step.high[i] + margin
    for k in range(model.m if model.taped.order else 0):
        step.offsets[k] = _offset_along(model, step, k)
    return rounding


@inner
def _offset_along(model: CompiledModel, step: Step, k: int) -> float:
    n, axis = model.n, model.taped.input_axes[k]
    if model.commands == model.m:
        centre = step.point[n + k]
        return np.maximum(step.region_high[n + k] - centre, centre - step.region_low[n + k])
    rounding = ROUNDING * total(step.magnitude[n:], model.m)
    return step.axis_radius[k] + weigh(axis, model.cast_error, model.m) + rounding


@inner
def _bound_remainder_on_tape(model: CompiledModel, step: Step) -> None:
    """w̄ over Z, by Taylor models of first order and, if that is too wide, of second."""
    work, low, high = step.dynamics_work, step.region_low, step.region_high
    linear_model = step.point, step.rate, step.jacobian, step.disturbance_matrix
    for order in range(1, model.taped.order + 1):
        taped.expand_over(
            model.taped,
            work,
            step.frame.parameters,
            low,
            high,
            step.point[model.n :],
            step.offsets,
            order,
        )
        is_narrow = True
        for i in range(model.n):
            least, most, of_disturbance = taped.remainder_of(model.taped, work, i, *linear_model)
            bias = 0.5 * (least + most)
            of_rate = np.maximum(most - bias, bias - least)
            found = of_rate + of_disturbance + ROUNDING * (of_rate + of_disturbance + abs(bias))
            if order == 1 or not found >= step.about_bias[i]:
                step.bias[i], step.about_bias[i] = bias, found
                step.remainder[i] = abs(bias) + found
            allowed = _OF_DISTURBANCE * (step.disturbance_rate[i] + of_disturbance)
            is_narrow &= of_rate <= allowed + _OF_SCALE * model.scale[i] / model.dt
        if is_narrow:
            return


@inner
def _bound_remainder(model: CompiledModel, step: Step) -> None:
    """w̄ over Z. The slopes' part is an integral from c to the edge, bounded slice by slice."""
    arguments, slices = step.remainder_frame.whole, model.slices
    run(model.remainder_at_point, arguments, step.remainder)
    lanes = FAN if slices > 1 else 1
    for done in range(0, slices, lanes):
        for k in range(lanes):
            step.shares[k] = min((done + k + 1) / slices * (1 + ROUNDING), 1.0)
        run(model.remainder_of_slopes, arguments, step.slice_bounds)
        for i in range(model.n):
            for k in range(min(lanes, slices - done)):
                step.remainder[i] += step.slice_bounds[i * lanes + k] / slices
    for i in range(model.n):
        step.remainder[i] = step.about_bias[i] = step.remainder[i] * (1 + ROUNDING)


@inner
def _bound_error(model: CompiledModel, step: Step, remainder: Array, rounding: float) -> bool:
    """error = ∫|e^{As}| ds·w̄ + the switching term + rounding. Returns whether that is finite.

    The generators in `fresh` cover the disturbance's mean over the step, and the switching term
    covers how it varies within the step.
    """
    n, integrals, is_finite = model.n, step.integrals, True
    for i in range(n):
        step.unmodelled[i] = remainder[i] + step.cast_rate[i]
    for i in range(n):
        switching = weigh(integrals.switching[i], step.disturbance_rate, n)
        error = weigh(integrals.absolute[i], step.unmodelled, n) + switching
        error += ROUNDING * (abs(step.point[i]) + step.magnitude[i]) + rounding * model.scale[i]
        step.error[i] = error
        is_finite &= error < math.inf
    for i in range(n, model.size):  # of these, only a newly issued input is rounded
        newest = i + model.m - model.size if model.delay else -1
        step.error[i] = ROUNDING * step.magnitude[n + newest] if newest >= 0 else 0.0
    return is_finite


@inner
def measure_terms(model: CompiledModel, step: Step, plan: Plan, row: int, is_held: bool) -> None:
    """For `enclose`. If the input `is_held` from an earlier piece, so are its terms."""
    n, m, magnitude, gain = model.n, model.m, step.magnitude, plan.gains[row]
    for i in range(n if is_held else n + m):
        magnitude[i] = abs(step.low[i] - step.point[i]) + abs(step.high[i] - step.point[i])
        magnitude[i] += abs(step.point[i] - plan.reference[row, i])
    for j in range(0 if is_held else m):
        magnitude[n + j] += weigh(gain[j], magnitude, n)
        magnitude[n + j] += weigh(gain[j], model.noise_bound, model.noises)
        magnitude[n + j] += abs(model.input_low[j]) + abs(model.input_high[j])
        for i in range(model.size - n):  # no carry or pending input is larger than its limits
            span = abs(model.input_low[i % m]) + abs(model.input_high[i % m])
            magnitude[n + j] += abs(gain[j, n + i]) * span


@inner
def _rounding_error(model: CompiledModel, step: Step, growth: float) -> float:
    """The most that rounding can move any state in this step, as a share of its scale."""
    largest = 0.0
    for i in range(model.n):
        terms = abs(step.rate[i]) + weigh(step.jacobian[i], step.magnitude, model.n + model.m)
        terms += step.forcing[i]
        largest = np.maximum(largest, (terms + step.speed[i]) / model.scale[i])
    return ROUNDING * growth * model.dt * largest


@inner
def keeps_constraints(
    model: CompiledModel, step: Step, plan: Plan, row: int, is_repeat: bool
) -> bool:
    """Whether each b(x) holds all over Z. The plan's row records Z, or on a repeat their hull."""
    for i in range(model.n):
        low, high = step.region_low[i], step.region_high[i]
        plan.low[row, i] = min(low, plan.low[row, i]) if is_repeat else low
        plan.high[row, i] = max(high, plan.high[row, i]) if is_repeat else high
    return bound_constraints(
        model, step.frame, step.region_low, step.region_high, step.constraint_bounds
    )


@inner
def keeps_input_constraints(model: CompiledModel, step: Step) -> bool:
    """Whether each b(x, u) holds all over Z."""
    return bound_input_constraints(
        model, step.frame, step.region_low, step.region_high, step.input_bounds
    )
