"""The tube: a zonotope, for each step, that holds every state that a plan's controller leads to.

A zonotope is the set {centre + G·ξ : |ξ| ≤ 1}. With the linear model of step.py, one step is

    centre⁺ = centre + Ψ·v(centre),    G⁺ = [closed_loop·G, fresh, diag(error)].

Every test is written so that a NaN fails it. docs/guarantee.md has the proof.
"""

import numpy as np

from drcbf_gym.trusted.arrays import Array
from drcbf_gym.trusted.native.dense import assign, multiply, total, weigh
from drcbf_gym.trusted.native.jit import inner
from drcbf_gym.trusted.native.structs import Stack, Struct, Vector
from drcbf_gym.trusted.tube import step as one_step
from drcbf_gym.trusted.tube.model import CompiledModel
from drcbf_gym.trusted.tube.plan import Plan, command, control, row_at
from drcbf_gym.trusted.tube.step import Step
from drcbf_gym.trusted.tube.zonotope import Reduction, new_reduction, remove_group

# The verifier's outcomes, from worst to best.
UNBOUNDED = 0  # no bound was found on the tube
VIOLATED = 1  # the tube is bounded, but may break a constraint or an input limit
VERIFIED = 2

_REDUCTIONS_A_STEP = 2  # attempts to remove a group of generators


class Tube(Struct, is_mutable=True):
    centre: Vector
    radius: Vector  # of the box around the zonotope
    # Two of G, which take turns. Below the rows of the tube state, each has those of K·G.
    generators: Stack
    count: int  # of generators

    # For each input, in the step at hand. With no delay, the issued and the applied are the same.
    issued: Vector  # at the centre
    applied: Vector
    applied_radius: Vector
    next_carry: Vector

    centre_rate: Vector  # v at the centre
    next_centre: Vector
    reduction: Reduction
    last_group: int  # that was offered for removal


def new_tube(model: CompiledModel, step: Step) -> Tube:
    group = model.size + step.fresh.shape[1]  # the generators that one step adds
    most = (model.steps + model.settling_steps + 2) * group
    return Tube(
        **{name: np.zeros(model.size) for name in ("centre", "radius", "next_centre")},
        **{
            name: np.zeros(model.m)
            for name in ("issued", "applied", "applied_radius", "next_carry")
        },
        generators=np.zeros((2, model.size + model.m, most)),
        count=0,
        centre_rate=np.zeros(model.n),
        reduction=new_reduction(model.size, group),
        last_group=0,
    )


@inner
def follow(model: CompiledModel, tube: Tube, step: Step, plan: Plan, x: Array) -> int:
    """Follow the tube from the tube state x, as it is measured, to the plan's rest point.

    Returns the outcome so far. The last zonotope's generators are then `tube.generators[0]`.
    """
    outcome, steps = VERIFIED, model.steps + model.settling_steps
    _start(model, tube, step, x, tube.generators[steps % 2])
    for k in range(steps):
        row = row_at(model, k)
        now, after = tube.generators[(k + steps) % 2], tube.generators[(k + steps + 1) % 2]
        if not _bound_inputs(model, tube, step, plan, k, now):
            outcome = VIOLATED
        for i in range(model.n):
            midway = (plan.reference[row, i] + plan.reference[row_at(model, k + 1), i]) / 2
            step.point[i] = tube.centre[i] if model.is_map else midway
        growth = one_step.linearise(model, step)
        one_step.close_loop(model, step, plan.gains[row], k > 0)
        _move_centre(model, tube, step)
        _move_generators(model, tube, step, now, after)
        if not one_step.enclose(model, step, plan, row, growth):
            return UNBOUNDED
        if not one_step.keeps_constraints(model, step, plan, row, k > model.steps):
            outcome = VIOLATED
        if model.reduction_tolerance > 0:
            _reduce_order(model, tube, step, after)
        _add_error(model, tube, step, after)
    return outcome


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
    n, size, gain = model.n, model.size, plan.gains[row_at(model, k)]
    target, is_within = row_at(model, k + model.delay), True
    multiply(generators[size:], gain, generators, model.m, size, tube.count)
    for j in range(model.m):
        tube.next_carry[j] = 0.0
    if k == 0:  # the measurement is known, and so is the input
        control(model, plan, 0, tube.centre, tube.issued, tube.next_carry)
    for j in range(model.m):
        centre, radius, issued_radius = tube.issued[j], 0.0, 0.0
        if k > 0:
            centre = command(model, plan, k, tube.centre, j)
            radius = total(generators[size + j], tube.count)
            radius += weigh(gain[j], model.noise_bound, model.noises)
            tube.issued[j], issued_radius = centre, radius
            if model.carries:
                tube.issued[j] += tube.centre[n + j]
                issued_radius += tube.radius[n + j] + model.half_gap[j]
        is_within &= one_step.fits_limits(model, j, centre, radius)
        is_within &= abs(tube.next_carry[j]) <= model.half_gap[j]
        plan.deviation[target, j] = abs(centre - plan.reference[target, n + j]) + radius
        tube.applied[j], tube.applied_radius[j] = tube.issued[j], issued_radius
        if model.delay:
            oldest = n + model.carries + j
            centre = tube.applied[j] = tube.centre[oldest]
            tube.applied_radius[j] = tube.radius[oldest]
        one_step.set_input(model, step, j, centre, tube.applied[j], tube.applied_radius[j])
    return is_within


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
        step.speed[i] += weigh(slopes[n:], tube.applied_radius, m)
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
    model: CompiledModel, tube: Tube, step: Step, now: Array, after: Array
) -> None:
    """Make the linear model's next zonotope the tube's, and give the step the box of both ends."""
    size, fresh = model.size, step.fresh.shape[1]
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
def _reduce_order(model: CompiledModel, tube: Tube, step: Step, generators: Array) -> None:
    """Try to absorb the next few steps' groups of generators into their neighbours."""
    width = model.size + step.fresh.shape[1]
    for _ in range(_REDUCTIONS_A_STEP):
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
