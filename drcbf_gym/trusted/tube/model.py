"""The plant as the verifier's compiled code reads it: sizes, bounds and programs' addresses."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from drcbf_gym.trusted.arrays import Array
from drcbf_gym.trusted.checks import not_negative, real_array, whole
from drcbf_gym.trusted.errors import DesignError
from drcbf_gym.trusted.model.moving import Motions, reach
from drcbf_gym.trusted.model.sets import RESERVE, Bounds, magnitudes
from drcbf_gym.trusted.model.system import System, input_limits
from drcbf_gym.trusted.native.jit import inner
from drcbf_gym.trusted.native.program import run
from drcbf_gym.trusted.native.structs import Flags, Matrix, Struct, Vector
from drcbf_gym.trusted.tube import taped
from drcbf_gym.trusted.tube.bounds import ModelBounds
from drcbf_gym.trusted.tube.taped import TapedModel, TapeWork

FOR_EVER = 2**62  # steps
MOST_STATES, MOST_INPUTS, MOST_STEPS = 32, 16, 1024


class CompiledModel(Struct):
    """The *tube state* is the plant's state, the carries, and the pending inputs, oldest first."""

    n: int  # states
    m: int  # inputs
    size: int  # of the tube state
    commands: int  # m, or 2m if the input is also bounded along other axes than its own
    carries: int  # m for discrete actions, whose rounding error is carried on. Otherwise 0.
    delay: int
    noises: int  # n if the state is measured with noise. Otherwise 0.
    disturbances: int  # with the uncertain parameters
    switches: int  # as many, if the switching term's leading part has generators. Otherwise 0.
    constraints: int  # on the state alone
    input_constraints: int
    dt: float  # for a system that is given by its step, the number of substeps
    seconds: float  # that a step lasts
    substeps: int  # 0 in continuous time
    is_map: bool  # whether there is just one, so that nothing lies between two samples

    # For each input.
    input_low: Vector
    input_high: Vector
    cast_error: Vector  # of rounding it to float32
    levels: Matrix  # its discrete values. There are no columns if it has none.
    half_gap: Vector  # half the widest gap between those
    is_free: Flags  # whether the tube holds whatever its value, since the model does not read it

    # For each state.
    noise_bound: Vector
    noise_range: Vector  # how far two readings of one state can differ
    start_radius: Vector  # of the box that a tube starts from
    is_angle: Flags  # whether everything reads it only up to whole turns
    is_unread: Flags  # whether no constraint depends on it. The tube state then holds 0 for it.

    disturbance_bound: Vector  # the half-range of each disturbance
    # For each entry of the parameters, as bounds.py lays them out.
    typical_parameters: Vector  # the middle of its range. `set_reach` writes the reaches.
    moves_plant: Flags  # whether the dynamics read it, and not only the constraints
    uncertain: int  # how many are uncertain
    known: int  # and how many are known
    first_known: int  # the place of those in the extended state
    motions: Motions

    # The addresses of `ModelBounds`' programs. Where one is 0, `taped` serves instead.
    linearisation: int
    remainder_at_point: int
    remainder_of_slopes: int  # for FAN slices at once, if there are several
    lower_bounds: int
    input_bounds: int  # 0 only if no constraint reads the input
    taped: TapedModel

    # Choices that affect tightness and speed, but not soundness. `Tuning` describes them.
    steps: int  # of the longest plan
    period: int  # of the rows that repeat after those. With 1, the plan ends at rest.
    block: int
    settling_steps: int
    pieces: int
    slices: int
    reduction_tolerance: float
    scale: Vector  # of each state and then each input

    horizon: float  # the steps that the proof at rest must cover
    steps_at_rest: float  # those that it then does cover, with the settling steps


def compile_model(
    bounds: ModelBounds,
    tuning: Any,
    actions: Array | None,
    horizon: int | None,
    noise: Bounds | None,
    delay: int,
) -> CompiledModel:
    """Compiled code checks no sizes, so `check_sizes` runs first."""
    system = bounds.system
    check_sizes(system, tuning, delay)
    n, m, limits = len(system.states), system.input_size, limits_of(system, actions)
    carries = 0 if actions is None else m
    size = n + carries + m * delay
    if (size > n or noise) and (bounds.input_axes is not None or tuning.pieces > 1):
        raise ValueError("input_axes and pieces need continuous inputs, with no delay or noise.")
    levels = np.zeros((m, 0)) if actions is None else np.sort(actions.T)
    whole_range = input_limits(system)  # which an action space may span, beyond the actions
    noise_bound = magnitudes(noise) * (1 + 2.0**-30) if noise else np.zeros(n)
    at_rest = float(horizon or FOR_EVER)
    blocks = 2.0 ** max(math.ceil(math.log2(at_rest / tuning.block) - 1e-9), 0)
    return CompiledModel(
        n=n,
        m=m,
        size=size,
        commands=m if bounds.input_axes is None else 2 * m,
        carries=carries,
        delay=delay,
        noises=n if noise else 0,
        disturbances=len(bounds.half_ranges),
        # Where the horizon is finite, a box would leak into modes that no feedback can hold.
        switches=len(bounds.half_ranges) if horizon and not system.step else 0,
        constraints=bounds.constraints.numel(),
        input_constraints=bounds.input_constraints.numel(),
        dt=float(system.substeps) if system.step else bounds.dt,
        seconds=bounds.dt,
        substeps=system.substeps if system.step else 0,
        is_map=bool(system.step) and system.substeps == 1,
        input_low=limits.low,
        input_high=limits.high,
        cast_error=RESERVE / 2 * magnitudes(whole_range if whole_range.is_finite else limits),
        levels=np.ascontiguousarray(levels),
        half_gap=np.diff(levels).max(axis=1, initial=0) * (0.5 + 2.0**-30),
        # A pending or a carried input is a state of the tube, even if the model does not read it.
        is_free=bounds.unread_inputs & (size == n),
        noise_bound=noise_bound,
        noise_range=(noise.high - noise.low) * (1 + 1e-9) if noise else np.zeros(n),
        start_radius=noise_bound,
        is_angle=bounds.angles,
        is_unread=bounds.is_unread,
        disturbance_bound=bounds.half_ranges,
        typical_parameters=np.append(bounds.middle, np.zeros(2 * system.motions.count)),
        moves_plant=bounds.parameters_of_dynamics,
        uncertain=bounds.uncertain,
        known=len(bounds.middle) - bounds.uncertain,
        first_known=n + sum(map(len, system.uncertain.values())),
        motions=system.motions,
        **_addresses(bounds, tuning.slices),
        taped=bounds.taped,
        steps=tuning.steps,
        period=tuning.period,
        block=tuning.block,
        settling_steps=tuning.settling_steps,
        pieces=tuning.pieces,
        slices=tuning.slices,
        reduction_tolerance=tuning.reduction_tolerance,
        scale=np.array(tuning.scales[: n + m], np.float64),
        horizon=at_rest,
        steps_at_rest=tuning.settling_steps + tuning.block * blocks,
    )


def one_piece(model: CompiledModel) -> CompiledModel:
    """The model whose step is one of this one's pieces."""
    substeps, lengths = (
        model.substeps // model.pieces,
        np.divide([model.dt, model.seconds], model.pieces),
    )
    return model.replace(dt=lengths[0], seconds=lengths[1], substeps=substeps, is_map=substeps == 1)


def _addresses(bounds: ModelBounds, slices: int) -> dict[str, int]:
    found = dict.fromkeys(("linearisation", "remainder_at_point", "remainder_of_slopes"), 0)
    if not bounds.order:
        slopes = bounds.remainder_of_slopes
        found["linearisation"] = bounds.linearisation.lasting_address
        found["remainder_at_point"] = bounds.remainder_at_point.lasting_address
        found["remainder_of_slopes"] = slopes.fan_address if slices > 1 else slopes.lasting_address
    is_compiled = bounds.constraints.numel() and not bounds.constraint_order
    found["lower_bounds"] = bounds.lower_bounds.lasting_address if is_compiled else 0
    reads_input = bounds.input_constraints.numel()
    found["input_bounds"] = bounds.input_bounds.lasting_address if reads_input else 0
    return found


def check_sizes(system: System, tuning: Any, delay: int) -> None:
    n, m = len(system.states), system.input_size
    if n > MOST_STATES or m > MOST_INPUTS:
        raise DesignError(
            f"A backup plan takes up to {MOST_STATES} states and {MOST_INPUTS} inputs, and "
            f"this system has {n} and {m}. Leave out states that no constraint depends on."
        )
    least = {"steps": 2, "period": 1, "block": 1, "settling_steps": 0, "slices": 1, "pieces": 1}
    lengths = [whole(getattr(tuning, name), name, fewest) for name, fewest in least.items()]
    if tuning.steps < delay + 2:
        raise ValueError("A plan must be at least two steps longer than the delay.")
    if system.step and system.substeps % tuning.pieces:
        raise ValueError(f"{system.substeps} substeps cannot be cut into {tuning.pieces} pieces.")
    if tuning.period > 1 and tuning.settling_steps:
        raise ValueError("A plan that ends in an orbit has no settling steps.")
    for order in {tuning.order, tuning.constraint_order} - {0, 1, 2}:
        raise ValueError(f"A Taylor model's order is 1 or 2, not {order!r}.")
    not_negative(tuning.reduction_tolerance, "reduction_tolerance")
    scales = real_array(tuning.scales[: n + m], "scales", (n + m,), finite=True)
    if max(lengths) > MOST_STEPS or scales.min() <= 0:
        raise ValueError(f"A plan needs positive scales and at most {MOST_STEPS} steps.")


def limits_of(system: System, actions: Array | None) -> Bounds:
    limits = input_limits(system) if actions is None else Bounds(actions.min(0), actions.max(0))
    if not limits.is_finite:
        raise DesignError(
            "A backup plan needs finite input limits. Give the System inputs=Bounds(low, high)."
        )
    return limits


def checked_actions(actions: ArrayLike, system: System) -> Array:
    """A row for each action. With one input, a flat list will do."""
    size, limits = system.input_size, input_limits(system)
    is_listed = isinstance(actions, list | tuple | np.ndarray) and np.iterable(actions)
    count = len(actions) if is_listed else 0  # type: ignore[arg-type]
    shapes = [(count, size), *[(count,)] * (size == 1)]
    rows = real_array(actions, "actions", *shapes, finite=True).reshape(count, size)
    if not count or ((rows < limits.low) | (rows > limits.high)).any():
        raise ValueError(f"actions must list the input of each action, all within {limits}.")
    if len(np.unique(rows, axis=0)) != math.prod(len(np.unique(each)) for each in rows.T):
        raise DesignError(
            "The backup plan rounds each input apart, so actions must hold every combination of "
            "the inputs' values. Add the missing rows, or model the choice as one input."
        )
    rows.flags.writeable = False
    return rows


class Frame(Struct):
    """A program's arguments. Each program reads the parameters first."""

    whole: Vector
    parameters: Vector  # the start of `whole`
    rest: Vector  # and what follows
    constraint_work: TapeWork

    def __reduce__(self) -> tuple[Any, ...]:
        return _frame_over, (self.whole, len(self.parameters), self.constraint_work)


def new_frame(model: CompiledModel, length: int) -> Frame:
    parameters = model.typical_parameters
    work = taped.new_work(model.taped.constraints, model.taped.constraint_order, len(parameters))
    return _frame_over(
        np.append(parameters, np.zeros(length + 2 * model.motions.count)), len(parameters), work
    )


def _frame_over(whole: Array, count: int, work: TapeWork) -> Frame:
    return Frame(whole=whole, parameters=whole[:count], rest=whole[count:], constraint_work=work)


@inner
def evaluate(program: int, frame: Frame, point: Array, results: Array) -> None:
    """Run a program of a state and an input, which `point` holds end to end."""
    for i in range(len(point)):
        frame.rest[i] = point[i]
    run(program, frame.whole, results)


@inner
def set_reach(model: CompiledModel, parameters: Array, start: float, end: float) -> None:
    """Write what each `Moving` can reach, from `start` to `end` steps after its reading."""
    motions, known = model.motions, parameters[model.uncertain :]
    for j in range(motions.count):
        low, high = reach(motions, known, j, start * model.seconds, end * model.seconds)
        known[model.known + j], known[model.known + motions.count + j] = low, high


@inner
def last_covered(model: CompiledModel) -> float:
    """A step beyond which no plan's proof reaches."""
    return model.steps + model.period + model.steps_at_rest


@inner
def bound_constraints(
    model: CompiledModel, frame: Frame, low: Array, high: Array, bounds: Array
) -> bool:
    """Write a lower bound on each b over a box of states, and over the reaches in the frame.

    Returns whether none is negative.
    """
    if model.lower_bounds:
        for i in range(model.n):
            frame.rest[i], frame.rest[model.n + i] = low[i], high[i]
        run(model.lower_bounds, frame.whole, bounds)
    elif model.constraints:
        count = model.motions.count
        size, reaches = model.n + count, frame.parameters[model.uncertain + model.known :]
        lows, highs = frame.rest[:size], frame.rest[size : 2 * size]
        for i in range(size):
            lows[i] = low[i] if i < model.n else reaches[i - model.n]
            highs[i] = high[i] if i < model.n else reaches[count + i - model.n]
        taped.lower_bounds(
            model.taped, frame.constraint_work, frame.parameters, lows, highs, bounds
        )
    holds = True
    for c in range(model.constraints):
        holds &= bounds[c] >= 0
    return holds


@inner
def bound_input_constraints(
    model: CompiledModel, frame: Frame, low: Array, high: Array, bounds: Array
) -> bool:
    """The same for each b that reads the input, over a box of states and inputs."""
    both, holds = model.n + model.m, True
    if model.input_constraints:
        for i in range(both):
            frame.rest[i], frame.rest[both + i] = low[i], high[i]
        run(model.input_bounds, frame.whole, bounds)
    for c in range(model.input_constraints):
        holds &= bounds[c] >= 0
    return holds


@inner
def lifted(model: CompiledModel, i: int, reading: float, near: float) -> float:
    """What the tube state holds for a reading of state i.

    For an angle, that is the value nearest to `near` that differs from the reading by whole turns.
    """
    if model.is_unread[i]:
        return 0.0
    turns = np.rint((reading - near) / math.tau)
    return reading - math.tau * turns if model.is_angle[i] and math.isfinite(turns) else reading


@inner
def nearest_input(model: CompiledModel, wanted: Array, u: Array) -> None:
    """The nearest input that the plant can be given. It is finite whatever is wanted."""
    for j in range(model.m):
        value = 0.0 if math.isnan(wanted[j]) else wanted[j]
        value = u[j] = min(max(value, model.input_low[j]), model.input_high[j])
        for k in range(model.levels.shape[1]):
            if k == 0 or abs(model.levels[j, k] - value) < abs(u[j] - value):
                u[j] = model.levels[j, k]
