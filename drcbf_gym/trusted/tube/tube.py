"""The tube: a zonotope, for each step, that holds every state that a plan's controller leads to.

A zonotope is the set {centre + G·ξ : |ξ| ≤ 1}. With the linear model of step.py, one step is

    centre⁺ = centre + Ψ·(v(centre) + bias),    G⁺ = [closed_loop·G, fresh, diag(error)].

A step may be cut into pieces, each with a linear model of its own. After the first, the input is
held, so G⁺ starts with (I + ΨA)·G + ΨB·(K·G of the first piece).

Every test is written so that a NaN fails it. docs/guarantee.md has the proof.
"""

import numpy as np

from drcbf_gym.trusted.arrays import Array
from drcbf_gym.trusted.native.dense import assign, copy, multiply, total, weigh
from drcbf_gym.trusted.native.jit import inner
from drcbf_gym.trusted.native.structs import Matrix, Stack, Struct, Vector
from drcbf_gym.trusted.tube import step as one_step
from drcbf_gym.trusted.tube.exponential import FINE, ROUGH
from drcbf_gym.trusted.tube.model import CompiledModel, bound_constraints, last_covered, set_reach
from drcbf_gym.trusted.tube.plan import Plan, command, control, last_row, nominal, row_at
from drcbf_gym.trusted.tube.step import Step
from drcbf_gym.trusted.tube.zonotope import Reduction, new_reduction, remove_group

# The verifier's outcomes, from worst to best.
UNBOUNDED = 0  # no bound was found on the tube
VIOLATED = 1  # the tube is bounded, but may break a constraint or an input limit
VERIFIED = 2

_LEAST_GUESS = 0.01  # of the width of a step's box: what the guess at the remainder adds to it
_REDUCTIONS_A_STEP = 2  # attempts to remove a group of generators


class Tube(Struct, is_mutable=True):
    centre: Vector
    radius: Vector  # of the box around the zonotope
    # Two of G, which take turns. Below the rows of the tube state, each has those of K·G, and
    # N·K·G.
    generators: Stack
    count: int  # of generators

    # For each input, in the step at hand. With no delay, the issued and the applied are the same.
    issued: Vector  # at the centre
    applied: Vector
    applied_radius: Vector
    next_carry: Vector
    carry_radius: Vector  # of the next carry, where the issued input is known
    is_known: bool  # whether it is: the same for every state in the zonotope

    centre_rate: Vector  # v at the centre
    next_centre: Vector
    substep_box: Matrix  # its two ends, its centre and its radius
    reduction: Reduction
    last_group: int  # that was offered for removal


def new_tube(model: CompiledModel, step: Step) -> Tube:
    group = model.size + step.fresh.shape[1]  # the generators that one step adds
    most = (max(model.steps + model.settling_steps, model.period + 1) + 2) * model.pieces * group
    return Tube(
        **{name: np.zeros(model.size) for name in ("centre", "radius", "next_centre")},
        **{
            name: np.zeros(model.m)
            for name in ("issued", "applied", "applied_radius", "next_carry", "carry_radius")
        },
        generators=np.zeros((2, model.size + model.commands, most)),
        count=0,
        is_known=False,
        centre_rate=np.zeros(model.n),
        substep_box=np.zeros((4, model.n)),
        reduction=new_reduction(model.size, group),
        last_group=0,
    )


@inner
def follow(model: CompiledModel, tube: Tube, step: Step, plan: Plan, x: Array) -> int:
    """Follow the tube from the tube state x, as it is measured, to the plan's row N.

    `model` is that of one piece. Returns the outcome so far. The last zonotope's generators are
    then `tube.generators[0]`.
    """
    steps = last_row(model, plan) + model.settling_steps
    _start(model, tube, step, x, tube.generators[steps * model.pieces % 2])
    return _follow_steps(model, tube, step, plan, x, 0, steps, False)


@inner
def follow_lap(
    model: CompiledModel,
    tube: Tube,
    step: Step,
    plan: Plan,
    axes: Array,
    spare: Array,
    is_repeat: bool,
) -> int:
    """Follow a new tube once around the plan's orbit.

    It starts at the orbit's first row, with `axes` and diag(`spare`) as its generators. If the lap
    `is_repeat`, the plan's boxes grow to hold it as well as those before.
    """
    first, generators = last_row(model, plan), tube.generators[model.period * model.pieces % 2]
    size, group = model.size, model.size + step.fresh.shape[1]
    tube.count, tube.last_group = model.noises + 2 * group, 0
    for i in range(size):
        for g in range(tube.count):
            generators[i, g] = 0.0
        copy(axes[i], generators[i, model.noises :])
        generators[i, tube.count - size + i] = spare[i]
        tube.centre[i] = nominal(model, plan, first, i)
        tube.radius[i] = total(generators[i], tube.count)
    end = first + model.period
    return _follow_steps(model, tube, step, plan, tube.centre, first, end, is_repeat)


@inner
def _follow_steps(
    model: CompiledModel,
    tube: Tube,
    step: Step,
    plan: Plan,
    x: Array,
    first: int,
    end: int,
    is_repeat: bool,
) -> int:
    """x is the measured tube state, which only step 0 reads."""
    outcome, side, last = VERIFIED, (end - first) * model.pieces % 2, last_row(model, plan)
    for k in range(first, end):
        if not _bound_inputs(model, tube, step, plan, k, tube.generators[side]):
            outcome = VIOLATED
        for piece in range(model.pieces):
            now, after, side = tube.generators[side], tube.generators[1 - side], 1 - side
            if not _advance(model, tube, step, plan, k, piece, now, after):
                return UNBOUNDED
            time = k * model.pieces + piece
            until = time + (not model.is_map) + 0.0
            if k >= last and model.period > 1:  # this step stands for that of every lap
                until = last_covered(model) * model.pieces
            set_reach(model, step.frame.parameters, time, until)
            has_box = is_repeat or piece > 0 or k >= last + model.period
            is_safe = one_step.keeps_constraints(model, step, plan, row_at(model, plan, k), has_box)
            if k == piece == 0 and model.substeps and not is_safe:
                is_safe = _keeps_at_each_substep(model, tube, step, x)
            if not (is_safe and one_step.keeps_input_constraints(model, step)):
                outcome = VIOLATED
    return outcome


@inner
def _advance(
    model: CompiledModel,
    tube: Tube,
    step: Step,
    plan: Plan,
    k: int,
    piece: int,
    now: Array,
    after: Array,
) -> bool:
    """Move the zonotope through one piece of step k. Returns whether it has a bound."""
    n, row, count = model.n, row_at(model, plan, k), tube.count
    _choose_point(model, tube, step, plan, k)
    growth = one_step.linearise(
        model, step, FINE if model.settling_steps or model.carries else ROUGH
    )
    one_step.close_loop(model, step, plan.gains[row], piece == 0 and not tube.is_known)
    _move_centre(model, tube, step)
    _move_generators(model, tube, step, piece > 0, now, after)
    for i in range(n if model.taped.order else 0):  # for which a wrong guess is costly
        least = _LEAST_GUESS * (step.high[i] - step.low[i]) / model.dt
        step.remainder_guess[i] = np.maximum(step.remainder_guess[i], least)
    one_step.measure_terms(model, step, plan, row, piece > 0)
    if not one_step.enclose(model, step, growth, True):
        return False
    for j in range(model.carries):
        step.error[n + j] += tube.carry_radius[j]
    is_last = piece == model.pieces - 1
    if is_last and model.reduction_tolerance > 0:
        _reduce_order(model, tube, step, after)
    _add_error(model, tube, step, after)
    for j in range(0 if is_last else model.m):  # the held input owes nothing to the new generators
        for g in range(tube.count):
            after[n + j, g] = now[n + j, g] if g < count else 0.0
    return True


@inner
def _choose_point(model: CompiledModel, tube: Tube, step: Step, plan: Plan, k: int) -> None:
    """About the middle of the piece. Any point would be sound."""
    row, last = row_at(model, plan, k), last_row(model, plan)
    behind, ahead = row, row + (k + 1 < last)  # the rest point need not be near
    if model.period > 1:  # from the orbit's last row to its first, an angle may jump
        ahead = min(row + 1, last + model.period - 1)
        behind = ahead - 1
    for i in range(model.n):
        start, way = plan.reference[row, i], plan.reference[ahead, i] - plan.reference[behind, i]
        start = tube.centre[i] if model.is_map or model.pieces > 1 else start
        step.point[i] = start if model.is_map else start + way / (2 * model.pieces)


@inner
def _start(model: CompiledModel, tube: Tube, step: Step, x: Array, generators: Array) -> None:
    """The first zonotope is the box of the noise around x."""
    tube.count, tube.last_group = model.noises, 0
    for i in range(model.size):
        tube.centre[i] = x[i]
        tube.radius[i] = model.start_radius[i] if i < model.noises else 0.0
        for j in range(model.noises):
            generators[i, j] = tube.radius[i] if i == j else 0.0
    for i in range(model.n):
        step.remainder_guess[i] = 0.0


@inner
def _bound_inputs(
    model: CompiledModel, tube: Tube, step: Step, plan: Plan, k: int, generators: Array
) -> bool:
    """Bound the input that is issued at step k, and the one that is applied.

    The command lies within Σ|K·G| + |K|·noise of its value at the centre. Returns whether it is
    surely within the limits, so that the controller's clipping never acts.
    """
    n, size, gain = model.n, model.size, plan.gains[row_at(model, plan, k)]
    target, is_within = row_at(model, plan, k + model.delay), True
    one_step.set_gain(model, step, gain)
    multiply(generators[size:], step.command_gain, generators, model.commands, size, tube.count)
    for j in range(model.m, model.commands):
        step.axis_radius[j - model.m] = total(generators[size + j], tube.count)
    for j in range(model.m):
        tube.applied_radius[j] = total(generators[size + j], tube.count)
        tube.applied_radius[j] += weigh(gain[j], model.noise_bound, model.noises)
    tube.is_known = _finds_input(model, tube, plan, k)
    for j in range(model.m):
        centre, radius, issued_radius = tube.issued[j], 0.0, 0.0
        if not tube.is_known:
            centre, radius = command(model, plan, k, tube.centre, j), tube.applied_radius[j]
            tube.issued[j], issued_radius = centre, radius
            tube.next_carry[j] = tube.carry_radius[j] = 0.0
            if model.carries:
                tube.issued[j] += tube.centre[n + j]
                issued_radius += tube.radius[n + j] + model.half_gap[j]
        is_within &= one_step.fits_limits(model, j, centre, radius)
        is_within &= abs(tube.next_carry[j]) <= model.half_gap[j]
        off_plan = abs(centre - plan.reference[target, n + j]) + radius
        plan.deviation[target, j] = 0.0 if tube.is_known else off_plan
        tube.applied[j], tube.applied_radius[j] = tube.issued[j], issued_radius
        if model.delay:
            oldest = n + model.carries + j
            centre = tube.applied[j] = tube.centre[oldest]
            tube.applied_radius[j] = tube.radius[oldest]
        one_step.set_input(model, step, j, centre, tube.applied[j], tube.applied_radius[j])
    return is_within


@inner
def _finds_input(model: CompiledModel, tube: Tube, plan: Plan, k: int) -> bool:
    """Whether every state of the zonotope issues the same input. If so, that is `tube.issued`.

    At step 0 the measurement is known. Later, a discrete input is known if the command, which is
    within `applied_radius` of the centre's, is always nearest to the same level.
    """
    if k > 0 and not model.carries:
        return False
    n, row, is_known = model.n, row_at(model, plan, k), True
    control(model, plan, k, tube.centre, tube.issued, tube.next_carry)
    for j in range(model.carries):
        terms = abs(model.input_low[j]) + abs(model.input_high[j]) + tube.applied_radius[j]
        terms += abs(plan.reference[row_at(model, plan, k + model.delay), n + j])
        for i in range(model.size):
            offset = abs(tube.centre[i] - nominal(model, plan, k, i)) + tube.radius[i]
            terms += abs(plan.gains[row, j, i]) * offset
        radius = tube.applied_radius[j] + tube.radius[n + j] + one_step.ROUNDING * terms
        tube.carry_radius[j] = radius if k > 0 else 0.0
        wanted = tube.issued[j] + tube.next_carry[j]
        for level in model.levels[j]:
            is_farther = abs(level - wanted) - abs(tube.next_carry[j]) > 2 * radius
            is_known &= is_farther or level == tube.issued[j]
    return is_known or k == 0


@inner
def _move_centre(model: CompiledModel, tube: Tube, step: Step) -> None:
    """Find the next centre, and bound v = F₀ + A(x − cₓ) + B(u − cᵤ) over the zonotope."""
    n, m = model.n, model.m
    for i in range(n):
        slopes, rate = step.jacobian[i], step.rate[i]
        for k in range(n):
            rate += slopes[k] * (tube.centre[k] - step.point[k])
        for j in range(m):
            rate += slopes[n + j] * (tube.applied[j] - step.point[n + j])
        tube.centre_rate[i] = rate
        step.speed[i] = abs(rate) + weigh(slopes, tube.radius, n)
        step.speed[i] += one_step.rate_from_input(model, step, i, tube.applied_radius)
    for i in range(n):
        tube.next_centre[i] = tube.centre[i]
        for k in range(n):
            tube.next_centre[i] += step.integrals.psi[i, k] * tube.centre_rate[k]
    for j in range(model.carries):
        tube.next_centre[n + j] = tube.next_carry[j]
    for i in range(n + model.carries, model.size):
        is_queued = i + m < model.size
        tube.next_centre[i] = tube.centre[i + m] if is_queued else tube.issued[i + m - model.size]


@inner
def _move_generators(
    model: CompiledModel, tube: Tube, step: Step, is_held: bool, now: Array, after: Array
) -> None:
    """Make the linear model's next zonotope the tube's, and give the step the box of both ends."""
    size, fresh = model.size, step.fresh.shape[1]
    if is_held:
        assign(step.held_loop, step.open_loop, size, size + model.m)
        assign(step.held_loop, step.closed_loop, size, size)
        multiply(after, step.held_loop, now, size, size + model.m, tube.count)
    else:
        multiply(after, step.closed_loop, now, size, size, tube.count)
    assign(after[:, tube.count :], step.fresh, size, fresh)
    tube.count += fresh
    for i in range(size):
        centre, radius = tube.next_centre[i], total(after[i], tube.count)
        if i < model.n:
            step.low[i], step.high[i] = (
                tube.centre[i] - tube.radius[i],
                tube.centre[i] + tube.radius[i],
            )
        if i < model.n and not model.is_map:
            step.low[i] = np.minimum(step.low[i], centre - radius)
            step.high[i] = np.maximum(step.high[i], centre + radius)
        tube.centre[i], tube.radius[i] = centre, radius


@inner
def _keeps_at_each_substep(model: CompiledModel, tube: Tube, step: Step, x: Array) -> bool:
    """The first step's constraints, on a box for each substep. Z reaches behind the start, so it
    fails where the plant starts on a constraint's edge, as a robot on a joint stop does.

        centre⁺ = centre + v(centre),    radius⁺ = |I + A|·radius + |h₀d + w|
    """
    n, low, high = model.n, tube.substep_box[0], tube.substep_box[1]
    centre, radius = tube.substep_box[2], tube.substep_box[3]
    for i in range(n):
        spread = model.start_radius[i] + one_step.ROUNDING * abs(x[i]) if model.noises else 0.0
        low[i], high[i] = x[i] - spread, x[i] + spread
    set_reach(model, step.frame.parameters, 0, 1)
    for substep in range(model.substeps + 1):
        if not bound_constraints(model, step.frame, low, high, step.constraint_bounds):
            return False
        for i in range(n):
            centre[i], radius[i] = (low[i] + high[i]) / 2, (high[i] - low[i]) / 2
        for i in range(n if substep < model.substeps else 0):
            slopes, moved, spread = step.jacobian[i], centre[i] + step.rate[i], step.forcing[i]
            terms = abs(centre[i]) + abs(step.rate[i])
            for j in range(n + model.m):
                value = centre[j] if j < n else tube.applied[j - n]
                moved += slopes[j] * (value - step.point[j])
                spread += abs(slopes[j] + (i == j)) * radius[j] if j < n else 0.0
                terms += abs(slopes[j]) * (abs(value) + abs(step.point[j]))
            spread += one_step.ROUNDING * (terms + spread)
            low[i], high[i] = moved - spread, moved + spread
    return True


@inner
def _reduce_order(model: CompiledModel, tube: Tube, step: Step, generators: Array) -> None:
    """Try to absorb the next few steps' groups of generators into their neighbours."""
    width = model.size + step.fresh.shape[1]
    for _ in range(_REDUCTIONS_A_STEP * model.pieces):
        groups = (tube.count - model.noises) // width
        if groups < 3:
            break
        tube.last_group = tube.last_group + 1 if tube.last_group + 2 < groups else 1
        first, tolerance = model.noises + tube.last_group * width, model.reduction_tolerance
        if remove_group(
            generators, tube.count, first, tolerance, tube.radius, step.error, tube.reduction
        ):
            tube.count -= width


@inner
def _add_error(model: CompiledModel, tube: Tube, step: Step, generators: Array) -> None:
    for i in range(model.size):
        added = generators[i, tube.count :]
        for j in range(model.size):
            added[j] = 0.0
        added[i] = step.error[i]
        tube.radius[i] += step.error[i]
    tube.count += model.size
    for i in range(model.n if model.taped.order else 0):
        for k in range(model.n):
            tube.centre[i] += step.integrals.psi[i, k] * step.bias[k]
