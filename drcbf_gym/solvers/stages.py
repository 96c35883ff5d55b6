"""The planner's problem, and the model's values and Jacobian at each row of a trajectory.

The last row is a rest point, where the rate F must be zero. If plans end in an orbit, the last row
stands for one lap of it, under that row's input. Its "rate" is then how far the lap is from
closing, and each b is the least on the lap. So the planner treats both endings alike.
"""

import math

import numpy as np

from drcbf_gym.solvers.effort import EXPANDED_STAGES, STAGES, new_counts
from drcbf_gym.solvers.planner_model import PlannerModel
from drcbf_gym.solvers.taped_stage import TapedStage
from drcbf_gym.trusted.arrays import Array
from drcbf_gym.trusted.native.dense import assign, copy, diagonal, multiply
from drcbf_gym.trusted.native.jit import inner, invoke, shaped, view
from drcbf_gym.trusted.native.structs import Indices, Matrix, Stack, Struct, Vector
from drcbf_gym.trusted.tube.model import (
    CompiledModel,
    Frame,
    evaluate,
    last_covered,
    new_frame,
    set_reach,
)

_CLOSING = 12  # times a lap's gap: the way that its "rate" would go in the time of a plan


class Trajectory(Struct):
    reference: Matrix  # each row is x and then u
    gains: Stack  # the LQR's, on the plant's state, as if there were no delay
    tightening: Matrix  # the room to leave for the tube, around each state and input


def new_trajectory(model: CompiledModel) -> Trajectory:
    rows, n, m = model.steps + 1, model.n, model.m
    return Trajectory(
        reference=np.zeros((rows, n + m)),
        gains=np.zeros((rows, m, n)),
        tightening=np.zeros((rows, n + m)),
    )


class Ilqr(Struct):
    """The problem, and scratch space for one thread."""

    model: CompiledModel
    advance: int  # these four are what `PlannerModel.stage_for` gives
    derivatives: int
    taped_stage: int
    taped_work: TapedStage
    constraint_scale: Vector
    inverse_scale: Vector  # of each state, input and constraint
    anchor: Vector  # for each state and then each input: its value at rest, or NaN if any will do

    reaches: Matrix  # for each row, those of what moves. The last row's are for all time.

    # For each row of the trajectory that was last expanded.
    stages: Matrix  # what `derivatives` gives. Those of an orbit's own steps follow the last.
    backoffs: Matrix  # how far the verifier's bound on each b will be below its value
    policies: Stack  # the feedback gain, and in a last column the change of input

    # Of the backward pass. The first two have their gradient as a last column.
    hessian: Matrix  # of the cost from this stage on, in (x, u)
    value: Matrix  # the same in x, once u is chosen
    weighted: Matrix  # each row of the stage's Jacobian, times the cost's curvature in its output
    diagonal_terms: Matrix  # what each state or input adds by itself: a curvature and a slope
    input_hessian: Matrix

    lap: Matrix  # the rows of the orbit that was last expanded, and the state in which it ends
    lap_row: Vector
    lap_values: Vector
    sensitivity: Stack  # of a state on the lap to the first row, and then a product with that

    counts: Indices  # of the work done, as effort.py lays them out
    trial: Matrix  # a reference that the line search tries
    frame: Frame
    values: Vector  # what `advance` gives
    box_low: Vector
    box_high: Vector
    lower_bounds: Vector


def new_ilqr(
    model: CompiledModel, programs: PlannerModel, constraint_scale: Array, anchor: Array
) -> Ilqr:
    n, m, rows = model.n, model.m, model.steps + 1
    count = model.constraints + model.input_constraints
    both, outputs, lap = n + m, 2 * n + count, model.period * (model.period > 1)
    advance, derivatives, taped_stage, taped_work = programs.stage_for(model)
    return Ilqr(
        model=model,
        advance=advance,
        derivatives=derivatives,
        taped_stage=taped_stage,
        taped_work=taped_work,
        constraint_scale=constraint_scale,
        inverse_scale=1 / np.append(model.scale, constraint_scale),
        anchor=anchor,
        reaches=np.zeros((rows, 2 * model.motions.count)),
        stages=np.zeros((rows + lap, outputs * (1 + both))),
        backoffs=np.zeros((rows, count)),
        policies=np.zeros((rows, m, n + 1)),
        hessian=np.zeros((both, both + 1)),
        value=np.zeros((n, n + 1)),
        weighted=np.zeros((outputs, both + 1)),
        diagonal_terms=np.zeros((both, 2)),
        input_hessian=np.zeros((m, m)),
        lap=np.zeros((lap + 1, both)),
        lap_row=np.zeros(both),
        lap_values=np.zeros(outputs),
        sensitivity=np.zeros((2, max(outputs, both), both)),
        counts=new_counts(),
        trial=np.zeros((rows, both)),
        frame=new_frame(model, 2 * both),
        values=np.zeros(outputs),
        box_low=np.zeros(both),
        box_high=np.zeros(both),
        lower_bounds=np.zeros(count),
    )


@inner
def set_parameters(ilqr: Ilqr, parameters: Array) -> None:
    model, own = ilqr.model, ilqr.frame.parameters
    copy(parameters, own)
    for k in range(model.steps + 1 if model.motions.count else 0):
        set_reach(model, own, k, k + (not model.is_map) if k < model.steps else last_covered(model))
        copy(own[model.uncertain + model.known :], ilqr.reaches[k])


@inner
def look_ahead(ilqr: Ilqr, k: int) -> None:
    """Have the frame hold the reaches of row k."""
    copy(ilqr.reaches[k], ilqr.frame.parameters[ilqr.model.uncertain + ilqr.model.known :])


@inner
def run_stage(ilqr: Ilqr, k: int, row: Array, out: Array, with_jacobian: bool) -> None:
    """Write the next state, the rate and each b at row k, and if asked their Jacobian."""
    look_ahead(ilqr, k)
    if k == ilqr.model.steps and ilqr.model.period > 1:
        _run_lap(ilqr, row, out, with_jacobian)
    else:
        _run_step(ilqr, row, out, with_jacobian)


@inner
def run_stage_like(ilqr: Ilqr, k: int, row: Array, other: int) -> None:
    """Expand row k of a model on a tape, with another row's Jacobian of the dynamics."""
    look_ahead(ilqr, k)
    ilqr.counts[STAGES] += 1
    invoke(ilqr.taped_stage, (ilqr.taped_work, ilqr.frame, row, ilqr.stages[k], False, True))
    assign(jacobian_at(ilqr, k), jacobian_at(ilqr, other), 2 * ilqr.model.n, len(row))


@inner
def _run_step(ilqr: Ilqr, row: Array, out: Array, with_jacobian: bool) -> None:
    ilqr.counts[EXPANDED_STAGES if with_jacobian else STAGES] += 1
    if ilqr.taped_stage:
        work = ilqr.taped_work
        invoke(ilqr.taped_stage, (work, ilqr.frame, row, out, with_jacobian, with_jacobian))
    else:
        evaluate(ilqr.derivatives if with_jacobian else ilqr.advance, ilqr.frame, row, out)


@inner
def _run_lap(ilqr: Ilqr, first: Array, out: Array, with_jacobian: bool) -> None:
    """With the Jacobian, the lap's rows and their stages are kept too."""
    model, row, count = ilqr.model, ilqr.lap_row, len(ilqr.values)
    n, both, sensitivity, product = model.n, len(first), ilqr.sensitivity[0], ilqr.sensitivity[1]
    jacobian = shaped(out[count:], (count if with_jacobian else 0, both))
    copy(first, row)
    diagonal(sensitivity, 1.0, both, both)
    for k in range(model.period):
        values = ilqr.stages[model.steps + 1 + k] if with_jacobian else ilqr.lap_values
        _run_step(ilqr, row, values, with_jacobian)
        if with_jacobian:
            copy(row, ilqr.lap[k])
            multiply(
                product, jacobian_at(ilqr, model.steps + 1 + k), sensitivity, count, both, both
            )
            assign(sensitivity, product, n, both)
        for r in range(count):
            if k == 0 or (r >= 2 * n and not values[r] >= out[r]):
                out[r] = values[r]
                for i in range(both if with_jacobian else 0):
                    jacobian[r, i] = product[r, i]
        copy(values[:n], row)
    factor = _CLOSING / (model.steps * model.dt)
    for r in range(n):
        gap = row[r] - first[r]
        out[n + r] = factor * (gap - math.tau * np.rint(gap / math.tau) * model.is_angle[r])
        for i in range(both if with_jacobian else 0):
            jacobian[n + r, i] = factor * (sensitivity[r, i] - (r == i))
    if with_jacobian:
        copy(row, ilqr.lap[model.period])


@inner
def stage_of(model: CompiledModel, k: int) -> int:
    """The row of `stages` for step k of a plan."""
    if k < model.steps or model.period == 1:
        return min(k, model.steps)
    return model.steps + 1 + (k - model.steps) % model.period


@view
def jacobian_at(ilqr: Ilqr, k: int) -> Array:
    """Of the next state, the rate and each b, whose values the stage begins with."""
    count = len(ilqr.values)
    return shaped(ilqr.stages[k, count:], (count, ilqr.model.n + ilqr.model.m))


@inner
def is_held(ilqr: Ilqr, j: int) -> bool:
    """Whether input j has one value all through the backup."""
    model = ilqr.model
    return model.input_low[j] == model.input_high[j] or not math.isnan(ilqr.anchor[model.n + j])
