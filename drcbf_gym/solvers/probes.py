"""What `design` asks of a model's compiled code, at the typical parameters."""

from drcbf_gym.solvers.stages import Ilqr, look_ahead, run_stage, set_parameters
from drcbf_gym.solvers.tracking import Tracking, come_to_rest
from drcbf_gym.trusted.arrays import Array
from drcbf_gym.trusted.native import jit
from drcbf_gym.trusted.native.dense import copy
from drcbf_gym.trusted.native.jit import entry_point
from drcbf_gym.trusted.tube.model import bound_constraints


@entry_point(Tracking.kind, jit.VECTOR_OUT)
def find_rest(tracking: Tracking, z: Array) -> bool:
    return come_to_rest(tracking, z)


@entry_point(Ilqr.kind, jit.VECTOR_OUT, jit.VECTOR_OUT)
def expand_last_row(ilqr: Ilqr, row: Array, out: Array) -> None:
    """Write the stage of a rest point or an orbit, with its Jacobian, at the typical parameters."""
    set_parameters(ilqr, ilqr.model.typical_parameters)
    run_stage(ilqr, ilqr.model.steps, row, out, True)


@entry_point(Ilqr.kind, jit.MATRIX_IN, jit.MATRIX_OUT)
def bound_at_rest(ilqr: Ilqr, rests: Array, bounds: Array) -> None:
    """Write a lower bound on each b at each rest point, from the typical readings on."""
    set_parameters(ilqr, ilqr.model.typical_parameters)
    look_ahead(ilqr, ilqr.model.steps)
    for k in range(len(rests)):
        bound_constraints(ilqr.model, ilqr.frame, rests[k], rests[k], bounds[k])


@entry_point(Ilqr.kind, jit.MATRIX_IN, jit.MATRIX_OUT, jit.MATRIX_OUT)
def bound_over_steps(ilqr: Ilqr, rows: Array, bounds: Array, at_ends: Array) -> None:
    """For one step from each state and input, write the verifier's bound on each b(x), and the
    lesser of its values at the step's two ends."""
    model, low, high, row = ilqr.model, ilqr.box_low, ilqr.box_high, ilqr.lap_row
    set_parameters(ilqr, model.typical_parameters)
    for k in range(len(rows)):
        copy(rows[k], row)
        run_stage(ilqr, 0, row, ilqr.values, False)
        copy(ilqr.values[2 * model.n :][: model.constraints], at_ends[k])
        for i in range(model.n):
            low[i], high[i] = min(row[i], ilqr.values[i]), max(row[i], ilqr.values[i])
        copy(ilqr.values[: model.n], row)
        if model.is_map:  # which claims nothing between samples
            copy(row, low)
            copy(row, high)
        bound_constraints(model, ilqr.frame, low, high, bounds[k])
        run_stage(ilqr, 0, row, ilqr.values, False)
        for c in range(model.constraints):
            at_ends[k, c] = min(at_ends[k, c], ilqr.values[2 * model.n + c])
