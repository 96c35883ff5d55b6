"""The terminal set: a proof that the tube, once at the plan's rest point, stays safe there.

With one linear model for all of those steps, the tube state's error obeys

    e⁺ = L·e + fresh·ξ + w,    |ξ| ≤ 1,    |w| ≤ error(r)

for as long as |e| and |K·e| are within r.

The responses Tₖ = Lᵏ·[I, fresh] are summed over one block of steps. All later blocks are bounded
through powers of the block's own matrix M. If the total is within r, then by induction the error
never leaves r, and the constraints are checked over that box.

A *row* is an entry of e or, after those, of K·e and N·K·e. A *unit* is a column of [I, fresh].
"""

import numpy as np

from drcbf_gym.trusted.arrays import Array
from drcbf_gym.trusted.native.dense import assign, copy, diagonal, multiply, total, weigh
from drcbf_gym.trusted.native.jit import inner, shaped, summing
from drcbf_gym.trusted.native.structs import Matrix, Stack, Struct, Vector
from drcbf_gym.trusted.tube import step as one_step
from drcbf_gym.trusted.tube.exponential import FINE
from drcbf_gym.trusted.tube.model import CompiledModel, last_covered, set_reach
from drcbf_gym.trusted.tube.plan import Plan, last_row, nominal
from drcbf_gym.trusted.tube.step import ROUNDING, Step, new_step
from drcbf_gym.trusted.tube.tube import UNBOUNDED, VERIFIED, VIOLATED, Tube

_MOST_ROUNDS, _PADDING = 40, 1.02  # of the search for r
_SKIPPING = 0.04  # of the entering zonotope's largest size so far: what skipping steps may add


class Terminal(Struct, is_mutable=True):
    # What the fields from `step` to `power_sum` were found for. They serve until it changes.
    point: Vector
    gain: Matrix
    parameters: Vector

    step: Step  # with the linear model
    growth: float
    responses: Stack  # Tₖ, with the rows of K·Tₖ below, for k from 0 to the block's length
    response_sums: Matrix  # Σ|Tⱼ| for j < k. It has a row for each unit, and each k's rows in turn.
    peak_response: Matrix  # maxₖ |Tₖ|
    next_block_sum: Matrix  # Σₖ |M·Tₖ|
    power: Matrix  # |M|ˡ, for l a power of two
    peak_power: Matrix  # maxₗ |M|ˡ over all blocks
    power_sum: Matrix  # Σₗ |M|ˡ over all blocks
    product: Matrix

    # Of the zonotope with which the tube enters.
    entry_radius: Vector
    entry_size: Matrix  # for each step of the block and each row, a bound on its image
    entry_peak: Vector  # for each row, the largest size that has been measured
    entry_terms: Vector  # for each row, the size of the terms that an image sums

    radius: Vector  # r, for each row
    applied_radius: Vector  # of each input, while e is within r
    response_terms: Vector  # the size of the terms that a response sums, while e is within r
    unit_bound: Vector  # for each unit: the error, or 1 for a fresh generator

    # For each row, under those bounds.
    noise_so_far: Matrix  # one row, with what the noise has added by each step of a block
    first_block: Vector  # a bound throughout the first block
    carried_noise: Vector  # what one block's noise adds to the end of the next
    block_start: Vector  # a bound on the state that any later block starts from
    bound: Vector  # for all time


def new_terminal(model: CompiledModel) -> Terminal:
    step = new_step(model)
    size, rows, units = model.size, model.size + model.commands, model.size + step.fresh.shape[1]
    by_row = "entry_peak entry_terms radius first_block bound"
    by_state = "entry_radius response_terms carried_noise block_start"
    return Terminal(
        point=np.full(model.n + model.m, np.nan),
        gain=np.zeros((model.m, size)),
        parameters=model.typical_parameters.copy(),
        step=step,
        growth=np.nan,
        response_sums=np.zeros((units, (model.block + 1) * rows)),
        noise_so_far=np.zeros((1, (model.block + 1) * rows)),
        responses=np.zeros((model.block + 1, rows, units)),
        **{
            name: np.zeros((size, units)) for name in ("peak_response", "next_block_sum", "product")
        },
        **{name: np.zeros((size, size)) for name in ("power", "peak_power", "power_sum")},
        **{name: np.zeros(rows) for name in by_row.split()},
        **{name: np.zeros(size) for name in by_state.split()},
        entry_size=np.zeros((model.block, rows)),
        applied_radius=np.zeros(model.m),
        unit_bound=np.zeros(units),
    )


@inner
def settle(model: CompiledModel, terminal: Terminal, tube: Tube, plan: Plan) -> int:
    """The outcome for all steps from the zonotope that `follow` has left, up to the horizon."""
    size, last, step = model.size, last_row(model, plan), terminal.step
    if not _is_prepared(model, terminal, plan.linearised_at, plan.gains[last]):
        _prepare(model, terminal, plan.linearised_at, plan.gains[last])
    copy(plan.reference[last], step.point)
    for i in range(size):  # the centre's offset from the rest point is one more generator
        tube.generators[0, i, tube.count] = tube.centre[i] - nominal(model, plan, last, i)
    tube.count += 1

    _bound_entry(model, terminal, tube, step.command_gain)
    for unit in range(len(terminal.unit_bound)):
        terminal.unit_bound[unit] = unit >= size
    _bound_for_all_time(model, terminal)

    for _ in range(_MOST_ROUNDS):
        for i in range(size + model.commands):
            terminal.radius[i] = _PADDING * terminal.bound[i] + 1e-300
        is_within_limits = _set_box(model, terminal, plan)
        one_step.measure_terms(model, step, plan, last, False)
        if not one_step.enclose(model, step, terminal.growth, False):
            return UNBOUNDED
        _bound_units(model, terminal, step)
        _bound_for_all_time(model, terminal)
        is_invariant = True
        for i in range(size + model.commands):
            is_invariant &= terminal.bound[i] <= terminal.radius[i]
        if is_invariant:
            set_reach(
                model, step.frame.parameters, last + model.settling_steps, last_covered(model)
            )
            is_safe = one_step.keeps_constraints(model, step, plan, last, model.settling_steps > 0)
            is_safe &= one_step.keeps_input_constraints(model, step)
            return VERIFIED if is_safe and is_within_limits else VIOLATED
    return UNBOUNDED


@inner
def _is_prepared(model: CompiledModel, terminal: Terminal, point: Array, gain: Array) -> bool:
    is_same, parameters = True, terminal.step.frame.parameters
    for i in range(model.n + model.m):
        is_same &= point[i] == terminal.point[i]
    for i in range(len(parameters)):
        is_same &= parameters[i] == terminal.parameters[i] or not model.moves_plant[i]
    for j in range(model.m):
        for i in range(model.size):
            is_same &= gain[j, i] == terminal.gain[j, i]
    return is_same


@inner
def _prepare(model: CompiledModel, terminal: Terminal, point: Array, gain: Array) -> None:
    """All that depends on the linear model and the gain alone, and not on the rest point."""
    step = terminal.step
    copy(point, terminal.point)
    assign(terminal.gain, gain, model.m, model.size)
    copy(step.frame.parameters, terminal.parameters)
    copy(point, step.point)
    terminal.growth = one_step.linearise(model, step, FINE)
    one_step.close_loop(model, step, gain, True)
    for i in range(model.n):
        step.rate[i] = 0.0  # what is left of the rate then counts in the remainder
    one_step.set_gain(model, step, gain)
    _find_responses(model, terminal, step, step.command_gain)
    _sum_block(model, terminal)
    _bound_powers(model, terminal)


@inner
def _set_box(model: CompiledModel, terminal: Terminal, plan: Plan) -> bool:
    """Give the step the box of radius r. Returns whether every command is then within limits."""
    n, m, last, is_within = model.n, model.m, last_row(model, plan), True
    step, radius, rest, applied = (
        terminal.step,
        terminal.radius,
        plan.reference[last],
        terminal.applied_radius,
    )
    for j in range(model.commands - m):
        step.axis_radius[j] = radius[model.size + m + j]
    for j in range(m):
        from_noise = weigh(step.command_gain[j], model.noise_bound, model.noises)
        applied[j] = plan.deviation[last, j] = radius[model.size + j] + from_noise
        is_within &= one_step.fits_limits(model, j, rest[n + j], plan.deviation[last, j])
        if model.delay:
            applied[j] = radius[n + model.carries + j]
        elif model.carries:
            applied[j] += radius[n + j] + model.half_gap[j]
        one_step.set_input(model, step, j, rest[n + j], rest[n + j], applied[j])
    for i in range(n):
        step.low[i], step.high[i] = rest[i] - radius[i], rest[i] + radius[i]
        step.speed[i] = weigh(step.jacobian[i], radius, n)
        step.speed[i] += one_step.rate_from_input(model, step, i, applied)
    return is_within


@inner
def _bound_units(model: CompiledModel, terminal: Terminal, step: Step) -> None:
    """Each state's noise is the step's error, plus the rounding of the responses themselves."""
    size, radius = model.size, terminal.radius
    for i in range(size):
        terminal.response_terms[i] = radius[i] + weigh(terminal.peak_response[i], radius, size)
    for i in range(size):
        rounding = ROUNDING * weigh(step.closed_loop[i], terminal.response_terms, size)
        terminal.unit_bound[i] = step.error[i] + rounding


@inner
def _find_responses(model: CompiledModel, terminal: Terminal, step: Step, gain: Array) -> None:
    """T₀ = [I, fresh] and Tₖ₊₁ = L·Tₖ."""
    size, responses, units = model.size, terminal.responses, len(terminal.unit_bound)
    diagonal(responses[0], 1.0, size, size)
    assign(responses[0, :, size:], step.fresh, size, units - size)
    for k in range(model.block + 1):
        multiply(responses[k, size:], gain, responses[k], model.commands, size, units)
        if k < model.block:
            multiply(responses[k + 1], step.closed_loop, responses[k], size, size, units)


@inner
def _sum_block(model: CompiledModel, terminal: Terminal) -> None:
    size, units, responses = model.size, len(terminal.unit_bound), terminal.responses
    sums, peaks, product = terminal.next_block_sum, terminal.peak_response, terminal.product
    diagonal(sums, 0.0, size, units)
    diagonal(peaks, 0.0, size, units)
    for k in range(model.block):
        multiply(product, responses[model.block], responses[k], size, size, units)
        for i in range(size):
            for j in range(units):
                sums[i, j] += abs(product[i, j])
                peaks[i, j] = max(peaks[i, j], abs(responses[k, i, j]))
    rows = size + model.commands
    flat = shaped(responses, (model.block * rows, units))
    for j in range(units):
        so_far = terminal.response_sums[j]
        for at in range(model.block * rows):
            so_far[at + rows] = so_far[at] + abs(flat[at, j])


@inner
def _bound_powers(model: CompiledModel, terminal: Terminal) -> None:
    """Double the number of blocks until they cover the horizon, or the powers have vanished."""
    size, power, product = model.size, terminal.power, terminal.product
    peak, power_sum, upward = terminal.peak_power, terminal.power_sum, 1 + ROUNDING
    diagonal(peak, 1.0, size, size)
    diagonal(power_sum, 1.0, size, size)
    for i in range(size):
        for j in range(size):
            power[i, j] = abs(terminal.responses[model.block, i, j])
    covered = float(model.block)
    while covered < model.horizon:
        multiply(product, power, peak, size, size, size)
        for i in range(size):
            for j in range(size):
                peak[i, j] = np.maximum(product[i, j] * upward, peak[i, j])
        multiply(product, power, power_sum, size, size, size)
        for i in range(size):
            for j in range(size):
                power_sum[i, j] += product[i, j] * upward
        multiply(product, power, power, size, size, size)
        left = 0.0
        for i in range(size):
            for j in range(size):
                power[i, j] = product[i, j] * upward
                left += power[i, j]
        if left == 0:
            break
        covered *= 2


@inner
def _bound_entry(model: CompiledModel, terminal: Terminal, tube: Tube, gain: Array) -> None:
    """Bound the size Σ|Lᵏ·G| of the entering zonotope's image, at each step of a block.

    It is measured at some steps. The size is convex in Lᵏ, so between two of those it is at most
    their blend, plus what the distance of Lᵏ from the same blend can add.
    """
    size, rows, sizes = model.size, model.size + model.commands, terminal.entry_size
    zonotope, image = tube.generators[0], tube.generators[1]
    for i in range(size):
        terminal.entry_radius[i] = total(zonotope[i], tube.count)
    for i in range(rows):
        terminal.entry_peak[i] = 0.0
    start, stride = -1, 1
    while start < model.block - 1:
        end = min(start + stride, model.block - 1)
        if not _bound_interpolation(model, terminal, start, end):
            stride = (end - start) // 2
            continue
        multiply(image, terminal.responses[end], zonotope, rows, size, tube.count)
        for i in range(rows):
            measured = sizes[end, i] = total(image[i], tube.count)
            terminal.entry_peak[i] = max(terminal.entry_peak[i], measured)
            for k in range(start + 1, end):
                share = (k - start) / (end - start)
                sizes[k, i] += (1 - share) * sizes[start, i] + share * measured
        start, stride = end, stride + 1 + stride // 4

    terms = terminal.entry_terms  # for the rounding of those products, whose terms may cancel
    for i in range(rows):
        if i < size:
            terms[i] = weigh(terminal.peak_response[i], terminal.entry_radius, size)
        else:
            terms[i] = weigh(gain[i - size], terms, size)
        for k in range(model.block):
            sizes[k, i] += ROUNDING * terms[i]


@summing
def _bound_interpolation(model: CompiledModel, terminal: Terminal, start: int, end: int) -> bool:
    """Write what each step between two others adds to their blend. Returns if that is little."""
    responses, radius = terminal.responses, terminal.entry_radius
    for k in range(start + 1, end):
        share = (k - start) / (end - start)
        for i in range(model.size + model.commands):
            before, here, after, added = (
                responses[start, i],
                responses[k, i],
                responses[end, i],
                0.0,
            )
            for j in range(model.size):
                added += abs(here[j] - (1 - share) * before[j] - share * after[j]) * radius[j]
            terminal.entry_size[k, i] = added
            if not added <= _SKIPPING * terminal.entry_peak[i]:
                return False
    return True


@inner
def _bound_for_all_time(model: CompiledModel, terminal: Terminal) -> None:
    """Bound each row at every step, given the bound on each unit.

    A step of a later block is M times the same step of the block before, plus one block's noise:

        bound = max(first_block, block_noise + |M|·block_start)
        block_start = block_noise + peak_power·first_block + power_sum·carried_noise
    """
    size, units, responses = model.size, len(terminal.unit_bound), terminal.responses
    rows, peaks, sums = size + model.commands, terminal.first_block, terminal.response_sums
    multiply(
        terminal.noise_so_far,
        shaped(terminal.unit_bound, (1, units)),
        sums,
        1,
        units,
        sums.shape[1],
    )
    so_far = shaped(terminal.noise_so_far, (model.block + 1, rows))
    block_matrix, noise = responses[model.block], so_far[model.block]
    for i in range(rows):
        peaks[i] = 0.0
    for k in range(model.block):
        for i in range(rows):
            peaks[i] = np.maximum(peaks[i], so_far[k, i] + terminal.entry_size[k, i])
    for i in range(size):
        carried = weigh(terminal.next_block_sum[i], terminal.unit_bound, units)
        terminal.carried_noise[i] = carried + ROUNDING * weigh(block_matrix[i], noise, size)
    for i in range(size):
        start = noise[i] + weigh(terminal.peak_power[i], terminal.first_block, size)
        terminal.block_start[i] = start + weigh(terminal.power_sum[i], terminal.carried_noise, size)
    for i in range(size + model.commands):
        later = noise[i] + weigh(block_matrix[i], terminal.block_start, size)
        terminal.bound[i] = np.maximum(terminal.first_block[i], later) * (1 + ROUNDING)
