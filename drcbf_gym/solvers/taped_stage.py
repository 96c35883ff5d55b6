"""The planner's stage for a large model, whose Jacobian would take too long to compile.

The next state comes from running the rate again and again. The rate's Jacobian A, B is found once,
on the model's tape and in the middle of the step, and stands for the whole step.
"""

import numpy as np
from numba import types

from drcbf_gym.trusted.arrays import Array
from drcbf_gym.trusted.native import jit
from drcbf_gym.trusted.native.dense import add, assign, copy, multiply
from drcbf_gym.trusted.native.jit import entry_point, inner, invoke, shaped
from drcbf_gym.trusted.native.structs import Matrix, Struct, Vector
from drcbf_gym.trusted.native.taylor import Registers, new_registers
from drcbf_gym.trusted.native.taylor_tape import Tape
from drcbf_gym.trusted.tube.model import CompiledModel, Frame, evaluate


class TapedStage(Struct):
    """Scratch space for one thread."""

    model: CompiledModel
    rate: int  # the address of a program for F
    constraints: int  # and of one for each b
    differentiate: int
    pieces: int  # of a step: its substeps, or Runge-Kutta steps
    is_discrete: bool
    rate_registers: Registers
    constraint_registers: Registers

    point: Vector  # x and u
    middle: Vector
    probe: Vector
    slope: Vector
    increment: Vector
    piece: Matrix  # what one piece adds to [I 0]
    product: Matrix


def new_taped_stage(
    model: CompiledModel,
    addresses: tuple[int, int, int],
    tapes: tuple[Tape, Tape],
    pieces: int,
    is_discrete: bool,
) -> TapedStage:
    n, both = model.n, model.n + model.m
    return TapedStage(
        model=model,
        **dict(zip(("rate", "constraints", "differentiate"), addresses, strict=True)),
        pieces=pieces,
        is_discrete=is_discrete,
        rate_registers=new_registers(tapes[0], 1),
        constraint_registers=new_registers(tapes[1], 1),
        **{name: np.zeros(both) for name in ("point", "middle", "probe")},
        **{name: np.zeros(n) for name in ("slope", "increment")},
        **{name: np.zeros((n, both)) for name in ("piece", "product")},
    )


@entry_point(
    TapedStage.kind, Frame.kind, jit.VECTOR_OUT, jit.VECTOR_OUT, types.boolean, types.boolean
)
def taped_stage(
    work: TapedStage, frame: Frame, row: Array, out: Array, of_dynamics: bool, of_constraints: bool
) -> int:
    """Write what `PlannerModel.advance` gives, and the parts of its Jacobian that are asked for."""
    model, point = work.model, work.point
    n, count = model.n, 2 * model.n + model.constraints + model.input_constraints
    copy(row, point)
    for piece in range(work.pieces):
        evaluate(work.rate, frame, point, work.slope)
        if piece == 0:
            copy(work.slope, out[n:])
        if work.is_discrete:
            copy(work.slope, work.increment)
        else:
            _runge_kutta(work, frame)
        if piece == work.pieces // 2:
            copy(point, work.middle)
        for i in range(n):
            point[i] += work.increment[i]
    copy(point[:n], out)
    evaluate(work.constraints, frame, row, out[2 * n :])
    jacobian = shaped(out[count:], (count if of_dynamics or of_constraints else 0, n + model.m))
    if of_constraints:
        _differentiate(work, work.constraint_registers, frame, row, jacobian[2 * n :])
    if of_dynamics:
        _differentiate(work, work.rate_registers, frame, work.middle, jacobian[n:])
        _over_the_step(work, jacobian[n:], jacobian)
    return 0


@inner
def _runge_kutta(work: TapedStage, frame: Frame) -> None:
    """The increment of one piece, from the slope at its start."""
    n, h = work.model.n, work.model.dt / work.pieces
    copy(work.point, work.probe)
    for i in range(n):
        work.increment[i] = h / 6 * work.slope[i]
    for share, weight in ((0.5, 2.0), (0.5, 2.0), (1.0, 1.0)):
        for i in range(n):
            work.probe[i] = work.point[i] + share * h * work.slope[i]
        evaluate(work.rate, frame, work.probe, work.slope)
        for i in range(n):
            work.increment[i] += weight * h / 6 * work.slope[i]


@inner
def _differentiate(
    work: TapedStage, registers: Registers, frame: Frame, point: Array, rows: Array
) -> None:
    invoke(work.differentiate, (registers, frame.parameters, point))
    outputs, variables = registers.tape.outputs, registers.tape.variables
    for i in range(len(outputs)):
        for j in range(rows.shape[1]):
            slope = registers.gradient[outputs[i], j] if j < variables else 0.0
            rows[i, j] = slope if abs(slope) < np.inf else 0.0


@inner
def _over_the_step(work: TapedStage, rate_jacobian: Array, out: Array) -> None:
    """The next state's Jacobian. One piece adds [A B] or, in continuous time, Ψ(h)·[A B]."""
    model, piece, product = work.model, work.piece, work.product
    n, both, h = model.n, model.n + model.m, model.dt / work.pieces
    for i in range(n):
        for j in range(both):
            piece[i, j] = h * rate_jacobian[i, j]
    for k in range(0 if work.is_discrete else 4, 1, -1):  # Horner's rule for the series of Ψ
        multiply(product, rate_jacobian, piece, n, n, both)
        for i in range(n):
            for j in range(both):
                piece[i, j] = h * (rate_jacobian[i, j] + product[i, j] / k)
    assign(out, piece, n, both)
    for _ in range(work.pieces - 1):
        multiply(product, piece, out, n, n, both)
        add(out, product, n, both)
        add(out, piece, n, both)
    for i in range(n):
        out[i, i] += 1
