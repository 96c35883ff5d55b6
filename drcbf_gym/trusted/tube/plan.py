"""A backup plan, and the controller that it stands for.

A plan has a row for each of its N steps, and then `period` rows that repeat from then on. Those are
an orbit or, if there is one of them, a rest point. At step k, with the tube state x, its controller
issues

    u = clip(ū[k + delay] + K[k]·(x − x̄[k]))

The verifier takes a plan as any numbers at all.
"""

import numpy as np

from drcbf_gym.trusted.arrays import Array
from drcbf_gym.trusted.native.dense import assign, copy
from drcbf_gym.trusted.native.jit import inner
from drcbf_gym.trusted.native.structs import Matrix, Stack, Struct, Vector
from drcbf_gym.trusted.tube.model import CompiledModel


class Plan(Struct, is_mutable=True):
    steps: int  # N. The arrays have room for the longest plan.
    reference: Matrix  # each row is x̄ and then ū
    gains: Stack  # K, of shape (m, size) for each row
    linearised_at: Vector  # the state and input whose linear model the proof at rest uses

    # What the verifier has found, for each row.
    low: Matrix  # a box that holds the state all through the step
    high: Matrix
    deviation: Matrix  # how far the command can be from ū, or 0 where it may be clipped


def new_plan(model: CompiledModel) -> Plan:
    rows, n, m = model.steps + model.period, model.n, model.m
    return Plan(
        steps=model.steps,
        linearised_at=np.zeros(n + m),
        reference=np.zeros((rows, n + m)),
        gains=np.zeros((rows, m, model.size)),
        low=np.zeros((rows, n)),
        high=np.zeros((rows, n)),
        deviation=np.zeros((rows, m)),
    )


def tube_state(model: CompiledModel, x: Array, pending: Array) -> Array:
    """With no carry. `pending` has a row for each step of delay, or one row for all."""
    queue = np.broadcast_to(pending, (model.delay, model.m))
    own = np.where(model.is_unread, 0.0, x[: model.n])
    return np.concatenate([own, np.zeros(model.carries), queue.ravel()])


@inner
def last_row(model: CompiledModel, plan: Plan) -> int:
    """N. It is the first of the rows that repeat."""
    return min(max(plan.steps, 1), model.steps)


@inner
def row_at(model: CompiledModel, plan: Plan, k: int) -> int:
    last = last_row(model, plan)
    return min(k, last) if k < last or model.period == 1 else last + (k - last) % model.period


@inner
def copy_plan(model: CompiledModel, source: Plan, age: int, target: Plan) -> None:
    """What is left of `source` after `age` steps. The rows that repeat fill the rest."""
    target.steps = last_row(model, source)
    copy(source.linearised_at, target.linearised_at)
    for k in range(target.steps + model.period):
        row = row_at(model, source, k + age)
        assign(target.gains[k], source.gains[row], model.m, model.size)
        for i in range(model.n + model.m):
            target.reference[k, i] = source.reference[row, i]
        for i in range(model.n):
            target.low[k, i], target.high[k, i] = source.low[row, i], source.high[row, i]
        for j in range(model.m):
            target.deviation[k, j] = source.deviation[row, j]


@inner
def nominal(model: CompiledModel, plan: Plan, k: int, i: int) -> float:
    """Entry i of x̄[k], continued to the whole tube state."""
    if i < model.n + model.carries:
        return plan.reference[row_at(model, plan, k), i] if i < model.n else 0.0
    later, j = divmod(i - model.n - model.carries, model.m)
    return plan.reference[row_at(model, plan, k + later), model.n + j]


@inner
def command(model: CompiledModel, plan: Plan, k: int, x: Array, j: int) -> float:
    """Entry j of ū[k + delay] + K[k]·(x − x̄[k])."""
    gain = plan.gains[row_at(model, plan, k), j]
    value = plan.reference[row_at(model, plan, k + model.delay), model.n + j]
    for i in range(model.size):
        value += gain[i] * (x[i] - nominal(model, plan, k, i))
    return value


@inner
def control(model: CompiledModel, plan: Plan, k: int, x: Array, u: Array, carry: Array) -> None:
    """Write the input that the controller issues at step k, and the carry that it leaves.

    A discrete input is the level nearest to the command plus the carry, and the rest is carried on.
    """
    for j in range(model.m):
        value = command(model, plan, k, x, j)
        u[j] = np.minimum(np.maximum(value, model.input_low[j]), model.input_high[j])
    for j in range(model.carries):
        wanted, u[j] = u[j] + x[model.n + j], model.levels[j, 0]
        for level in model.levels[j]:
            u[j] = level if abs(level - wanted) < abs(u[j] - wanted) else u[j]
        carry[j] = wanted - u[j]
