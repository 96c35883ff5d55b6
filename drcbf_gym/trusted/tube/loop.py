"""What one running loop remembers, and the rules by which its guarantee is kept.

1. `offer` is the only way for a plan into a loop. It stores the plan only if the verifier passes it
   from the loop's present state.
2. `begin_step` and `observe` withdraw a plan's proof when one of its premises may have failed.
3. `end_step` guarantees an action only if it is the stored plan's, and that plan's proof stands.

A planner runs between `begin_step` and `end_step`, and may offer as many plans as it likes.
"""

import numpy as np

from drcbf_gym.trusted.arrays import Array
from drcbf_gym.trusted.model.moving import compare
from drcbf_gym.trusted.native import jit
from drcbf_gym.trusted.native.dense import copy
from drcbf_gym.trusted.native.jit import entry_point, inner
from drcbf_gym.trusted.native.structs import Struct, Vector, item
from drcbf_gym.trusted.shield.session import CORRECTED, ESCAPE, OUTSIDE, UNCHANGED
from drcbf_gym.trusted.tube.model import (
    CompiledModel,
    Frame,
    bound_constraints,
    last_covered,
    lifted,
    nearest_input,
    new_frame,
    set_reach,
)
from drcbf_gym.trusted.tube.plan import Plan, control, copy_plan, new_plan, row_at


class PlanLoop(Struct, is_mutable=True):
    plan: Plan  # the last that was verified
    age: int  # the steps since then, or −1 if this episode has had none
    is_proved: bool  # whether its proof still stands

    state: Vector  # the tube state, as it is measured
    parameters: Vector  # as they are read now
    premises: (
        Vector  # the same, but with the readings of what moves from which the plan was verified
    )
    is_seen: bool  # whether `state` is where the last step was seen to end
    next_carry: Vector


class PlanLoops(Struct):
    rows: list[PlanLoop]
    frame: Frame
    constraint_bounds: Vector


def new_loops(model: CompiledModel, count: int) -> PlanLoops:
    return PlanLoops(
        rows=[new_loop(model) for _ in range(count)],
        frame=new_frame(model, 2 * (model.n + model.m)),
        constraint_bounds=np.zeros(model.constraints),
    )


def new_loop(model: CompiledModel) -> PlanLoop:
    return PlanLoop(
        plan=new_plan(model),
        age=-1,
        is_proved=False,
        state=np.zeros(model.size),
        parameters=model.typical_parameters.copy(),
        premises=model.typical_parameters.copy(),
        is_seen=False,
        next_carry=np.zeros(model.carries),
    )


@inner
def store(model: CompiledModel, loop: PlanLoop, plan: Plan, state: Array) -> None:
    """For `offer` alone. The plan was verified from `state`, which may have another carry."""
    copy_plan(model, plan, 0, loop.plan)
    copy(state, loop.state)
    copy(loop.parameters, loop.premises)
    loop.age, loop.is_proved = 0, True


@entry_point(CompiledModel.kind, PlanLoops.kind, jit.MATRIX_IN, jit.FLAGS, brief=True)
def begin_step(model: CompiledModel, loops: PlanLoops, z: Array, mask: np.ndarray) -> None:
    """Take in the extended state of each loop in the mask."""
    for k in range(len(z)):
        if mask[k]:
            loop = item(loops.rows, k)
            _take_state(model, loop, z[k])
            _take_parameters(model, loops, loop, z[k, model.first_known :])
            loop.is_proved &= _is_covered(model, loop)


@inner
def _is_covered(model: CompiledModel, loop: PlanLoop) -> bool:
    """Whether the plan's proof reaches as far as the next step."""
    return loop.age < loop.plan.steps + model.steps_at_rest


@inner
def _take_state(model: CompiledModel, loop: PlanLoop, x: Array) -> None:
    """A proof serves only at the very state in which the last step was seen to end.

    A second reading of that state is set aside for the first, if the noise can explain it.
    """
    is_same = loop.is_seen
    for i in range(model.n):
        reading = lifted(model, i, x[i], loop.state[i])
        is_lifted = model.is_angle[i] and reading != x[i]
        rounding = 1e-15 * (abs(x[i]) + abs(reading)) if is_lifted else 0.0
        is_same &= abs(reading - loop.state[i]) <= model.noise_range[i] + rounding
    loop.is_seen = False
    if not is_same:
        loop.is_proved = False
        reference = loop.plan.reference[row_at(model, loop.plan, max(loop.age, 0))]
        for i in range(model.n):
            loop.state[i] = lifted(model, i, x[i], x[i] if loop.age < 0 else reference[i])


@inner
def _take_parameters(model: CompiledModel, loops: PlanLoops, loop: PlanLoop, values: Array) -> None:
    """A proof lapses if what moves has left the reach that it allowed for, or has changed at all
    before the plan's first step.

    If only the constraints read another parameter that has changed, the tube stands, and is checked
    anew.
    """
    motions, first, premises = model.motions, model.uncertain, loop.premises[model.uncertain :]
    copy(values, loop.parameters[first:])
    time, j, has_changed = loop.age * model.seconds, 0, False
    for i in range(model.known):
        if j < motions.count and motions.place[j] == i:
            excess = compare(motions, premises, premises, values, j, time, time)[0]
            loop.is_proved &= excess <= 0 and (loop.age > 0 or values[i] == premises[i])
            j += 1
        elif values[i] != premises[i]:
            has_changed, premises[i] = True, values[i]
            loop.is_proved &= not model.moves_plant[first + i]
    if has_changed and loop.is_proved:
        copy(loop.premises, loops.frame.parameters)
        for row in range(min(loop.age, loop.plan.steps), loop.plan.steps + model.period):
            end = row + 1 if row < loop.plan.steps else last_covered(model)
            set_reach(model, loops.frame.parameters, row, end)
            low, high = loop.plan.low[row], loop.plan.high[row]
            loop.is_proved &= bound_constraints(
                model, loops.frame, low, high, loops.constraint_bounds
            )


@entry_point(
    CompiledModel.kind,
    PlanLoops.kind,
    jit.MATRIX_IN,
    jit.FLAGS,
    jit.FLAGS,
    jit.MATRIX_OUT,
    jit.OUTCOMES,
    jit.MATRIX_OUT,
    brief=True,
)
def end_step(
    model: CompiledModel,
    loops: PlanLoops,
    proposals: Array,
    mask: np.ndarray,
    is_corrected: np.ndarray,
    actions: Array,
    outcomes: np.ndarray,
    arrived: Array,
) -> None:
    """Write each loop's action, its outcome, and the input that reaches the plant in this step.

    `actions` come in as the planner's best efforts, which serve only where no proof stands.
    `is_corrected` says that a plan was made for this proposal, and changes only the status.
    """
    for k in range(len(proposals)):
        if not mask[k]:
            continue
        loop, action = item(loops.rows, k), actions[k]
        if loop.is_proved:
            is_proposal = _follow_plan(model, loop, proposals[k], action)
            outcomes[k] = UNCHANGED if is_proposal else CORRECTED if is_corrected[k] else ESCAPE
        else:
            nearest_input(model, action, action)
            outcomes[k] = OUTSIDE
        for j in range(model.carries):
            loop.state[model.n + j] = loop.next_carry[j] if loop.is_proved else 0.0
        loop.age += loop.age >= 0
        _queue(model, loop.state[model.n + model.carries :], action, arrived[k])


@inner
def _follow_plan(model: CompiledModel, loop: PlanLoop, proposal: Array, action: Array) -> bool:
    """Write the stored plan's action. Returns whether that is the proposal."""
    control(model, loop.plan, loop.age, loop.state, action, loop.next_carry)
    is_proposal = True
    for j in range(model.m):
        if model.is_free[j]:
            action[j] = min(max(proposal[j], model.input_low[j]), model.input_high[j])
        is_proposal &= action[j] == proposal[j]
    return is_proposal


@inner
def _queue(model: CompiledModel, pending: Array, issued: Array, arrived: Array) -> None:
    m = model.m
    for j in range(m):
        arrived[j] = pending[j] if model.delay else issued[j]
    for i in range(len(pending)):
        pending[i] = pending[i + m] if i + m < len(pending) else issued[i + m - len(pending)]


@entry_point(CompiledModel.kind, PlanLoops.kind, jit.MATRIX_IN, jit.FLAGS, jit.FLAGS, brief=True)
def observe(
    model: CompiledModel, loops: PlanLoops, z: Array, mask: np.ndarray, has_left: np.ndarray
) -> bool:
    """Note where each step has ended. Returns whether any state `has_left` its tube.

    The plant may report an angle up to whole turns, and the controller needs the one value that the
    tube holds. Where the tube is a whole turn wide there are several, so the proof is withdrawn.
    """
    has_any_left = False
    for k in range(len(z)):
        loop, has_left[k] = item(loops.rows, k), False
        if not mask[k]:
            continue
        loop.is_seen = True
        if loop.age < 0:
            for i in range(model.n):
                loop.state[i] = lifted(model, i, z[k, i], z[k, i])
            continue
        row, is_placed = row_at(model, loop.plan, loop.age), True
        for i in range(model.n):
            low = loop.plan.low[row, i] - model.noise_bound[i]
            high = loop.plan.high[row, i] + model.noise_bound[i]
            x = loop.state[i] = lifted(model, i, z[k, i], (low + high) / 2)
            has_left[k] |= loop.is_proved and _is_covered(model, loop) and (x < low or x > high)
            is_placed &= low <= x <= high and not (model.is_angle[i] and high - low >= 6.28)
        loop.is_proved &= is_placed
        has_any_left |= has_left[k]
    return has_any_left
