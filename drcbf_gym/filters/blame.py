"""Naming the constraint that caused a correction, and those that a state breaks.

These are reports. Nothing here bears on an action or on a guarantee.
"""

import math
from functools import cached_property
from typing import Any

import numpy as np
from numba import types

from drcbf_gym.trusted.arrays import Array
from drcbf_gym.trusted.barrier.check import authority_of, value_of
from drcbf_gym.trusted.barrier.constraints import BarrierQP
from drcbf_gym.trusted.model.system import Equations, input_limits
from drcbf_gym.trusted.native import jit
from drcbf_gym.trusted.native.dense import copy
from drcbf_gym.trusted.native.jit import entry_point
from drcbf_gym.trusted.native.program import Program
from drcbf_gym.trusted.native.structs import item
from drcbf_gym.trusted.shield.filter import Filter
from drcbf_gym.trusted.tube.loop import PlanLoops
from drcbf_gym.trusted.tube.model import (
    CompiledModel,
    bound_constraints,
    bound_input_constraints,
    last_covered,
    set_reach,
)

INPUT_LIMITS = "input limits"
SEPARATOR = "; "  # between several names

_NONE, _LIMITS = -1, -2  # in place of a constraint's index
_TIE = 1e-3  # of constraints that the action lies on, the proposal's worst one is named
_INDICES = types.int64[::1]


class Blame:
    """Names a filter's constraints. Each array has a row for each environment."""

    def __init__(self, safety: Filter) -> None:
        self._safety, limits = safety, input_limits(safety.system)
        names = [str(name) for name, _ in safety.constraint_functions + safety.input_constraints]
        self._names = np.array([*names, INPUT_LIMITS, ""], object)
        self._limits = np.array([limits.low, limits.high])

    def binding(
        self, session: Any, z: Array, proposals: Array, actions: Array, is_corrected: np.ndarray
    ) -> np.ndarray:
        """For the step that the session has just decided at the filter's states z, or "".

        A filter of the user's own does not say what held it back.
        """
        found, rows = np.empty(len(z), np.int64), is_corrected.copy()
        _blame_limits()(self._limits, proposals, actions, rows, found)
        if tightest := getattr(self._safety, "find_tightest", None):
            tightest(session, z, proposals, actions, rows, found)
        return self._names[found]

    def broken(self, z: Array, points: Array | None = None) -> np.ndarray:
        """The constraints that are below 0 at each measured, extended state, or "".

        Those that read the input are taken at `points`, which has for each state a few rows of a
        state and an input. All are named, since values in different units cannot be compared.
        """
        values, found = self._constraints(z), np.full(len(z), "", object)
        if points is not None:
            at_points = self._input_constraints(points.reshape(-1, points.shape[2]))
            values = np.hstack([values, at_points.reshape(*points.shape[:2], -1).min(axis=1)])
        is_broken = ~(values >= 0)
        if is_broken.any():
            for k in np.flatnonzero(is_broken.any(axis=1) & np.isfinite(z).all(axis=1)):
                found[k] = SEPARATOR.join(self._names[is_broken[k].nonzero()])
        return found

    @cached_property
    def _constraints(self) -> Program:
        equations, functions = self._safety.on_measured_states()
        return Program.of(functions, equations.x)

    @cached_property
    def _input_constraints(self) -> Program:
        equations = Equations(self._safety.system.measured)
        return Program.of(self._safety.input_functions(equations), equations.x, equations.u)

    def __reduce__(self) -> tuple[Any, ...]:
        return Blame, (self._safety,)


@entry_point(jit.MATRIX_IN, jit.MATRIX_IN, jit.MATRIX_IN, jit.FLAGS, _INDICES, brief=True)
def _blame_limits(
    limits: Array, proposals: Array, actions: Array, rows: np.ndarray, found: np.ndarray
) -> None:
    """Fills `found`. A row whose action is only the proposal, clipped, is taken out of `rows`."""
    for k in range(len(rows)):
        is_clipped = rows[k]
        for j in range(actions.shape[1]):
            clipped = min(max(proposals[k, j], limits[0, j]), limits[1, j])
            is_clipped &= abs(actions[k, j] - clipped) <= 1e-9 * abs(clipped)
        found[k] = _LIMITS if is_clipped else _NONE
        rows[k] &= not is_clipped


def tightest_in_qp(
    qp: BarrierQP, z: Array, proposals: Array, actions: Array, rows: np.ndarray, found: np.ndarray
) -> None:
    """Write the barrier whose constraint has the least slack at the action, for its authority."""
    values = qp.quick(z[0])[None] if len(z) == 1 else qp.quick(z)  # the first takes half as long
    _least_slack()(qp.constants, values, proposals, actions, rows, found)


@entry_point(
    jit.VECTOR_IN, jit.MATRIX_IN, jit.MATRIX_IN, jit.MATRIX_IN, jit.FLAGS, _INDICES, brief=True
)
def _least_slack(
    constants: Array,
    values: Array,
    proposals: Array,
    actions: Array,
    rows: np.ndarray,
    found: np.ndarray,
) -> None:
    inputs = actions.shape[1]
    limits, width = jit.shaped(constants[2:], (3, inputs)), 1 + 2 * inputs
    for k in range(len(rows)):
        least = math.inf
        for i in range(values.shape[1] // width if rows[k] else 0):
            row = values[k, i * width : (i + 1) * width]
            slack = value_of(row, row[0], actions[k]) + _TIE * value_of(row, row[0], proposals[k])
            slack = -math.inf if math.isnan(slack) else slack / authority_of(row, limits)
            if slack < least:
                least, found[k] = slack, i


@entry_point(
    CompiledModel.kind,
    PlanLoops.kind,
    jit.VECTOR_IN,
    jit.MATRIX_IN,
    jit.MATRIX_OUT,
    jit.FLAGS,
    _INDICES,
    brief=True,
)
def tightest_in_tube(
    model: CompiledModel,
    loops: PlanLoops,
    scales: Array,
    proposals: Array,
    work: Array,
    rows: np.ndarray,
    found: np.ndarray,
) -> None:
    """Write the constraint that the stored plan's tube comes nearest to, for its scale.

    One that reads the input is judged at the proposal instead.
    """
    frame, bounds = loops.frame, loops.constraint_bounds
    least, present, point = work[0], work[1], work[2]
    for k in range(len(rows)):
        loop = item(loops.rows, k)
        if not (rows[k] and loop.is_proved):
            continue
        plan = loop.plan
        copy(loop.parameters, frame.parameters)
        set_reach(model, frame.parameters, 0, 0)
        bound_constraints(model, frame, loop.state, loop.state, present)
        for i in range(model.constraints):
            least[i] = math.inf
        copy(loop.premises, frame.parameters)
        for row in range(min(loop.age - 1, plan.steps), plan.steps + model.period):
            end = row + 1 if row < plan.steps else last_covered(model)
            set_reach(model, frame.parameters, row, end)
            bound_constraints(model, frame, plan.low[row], plan.high[row], bounds)
            for i in range(model.constraints):
                least[i] = min(least[i], bounds[i])
        # At rest, all that hold `unless_at_rest` are alike, so their present values decide.
        nearest = math.inf
        for i in range(model.constraints):
            slack = (least[i] + _TIE * present[i]) / scales[i]
            if slack < nearest:
                nearest, found[k] = slack, i
        copy(loop.state[: model.n], point)
        for j in range(model.m):
            point[model.n + j] = min(max(proposals[k, j], model.input_low[j]), model.input_high[j])
        bound_input_constraints(model, frame, point, point, present)
        for i in range(model.input_constraints):
            slack = present[i] / scales[model.constraints + i]
            if slack < nearest:
                nearest, found[k] = slack, model.constraints + i
