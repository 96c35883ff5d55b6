"""One step of the model, simulated under the disturbance that does most harm to each value.

This can show that a step fails. It never shows that one is safe.
"""

import math
from collections.abc import Sequence

import casadi as ca
import numpy as np
from numba import types

from drcbf_gym.trusted.arrays import Array
from drcbf_gym.trusted.barrier.constraints import BarrierQP
from drcbf_gym.trusted.expressions.graph import Node
from drcbf_gym.trusted.model.motion import pieces_for
from drcbf_gym.trusted.model.sets import Ball
from drcbf_gym.trusted.model.system import Equations
from drcbf_gym.trusted.native.jit import MATRIX_IN, MATRIX_OUT, VECTOR_IN, entry_point, inner
from drcbf_gym.trusted.native.program import Program, run

_SUBSTEPS = 8  # for each piece of a step
_ROUNDING = 1e-9  # relative to the state's size: a smaller shortfall shows nothing
_NARROWINGS = 24  # of the time at which a value is least


class Rollout:
    """Watches expressions of the state that should stay at least 0 through a step of `dt`.

    Once one of `assumed` is negative, the rest of the step does not count.
    """

    def __init__(
        self,
        equations: Equations,
        x: list[Node],
        kept: Sequence[Node],
        assumed: Sequence[Node],
        dt: float,
    ) -> None:
        u, d = ca.SX.sym("u", equations.g.size2()), ca.SX.sym("d", equations.h.size2())
        rates = equations.f + equations.g @ u + equations.h @ d
        self._rates = Program.of([rates], equations.x, u, d)
        self._values, self._count = Program(x, [*kept, *assumed]), len(kept)
        region = equations.system.disturbances or Ball(0.0)
        if isinstance(region, Ball):
            centre, half = np.zeros(d.numel()), np.full(d.numel(), region.radius)
        else:
            centre, half = (region.high + region.low) / 2, (region.high - region.low) / 2
        substeps = _SUBSTEPS * pieces_for(equations, dt)
        sizes = [dt, substeps, self._values.size, isinstance(region, Ball)]
        self._constants = np.concatenate([sizes, centre, half])

    def lowest(self, x: Array, u: Array) -> Array:
        """For each state and held input, roughly each value's least within the step.

        One is negative only where that far exceeds the error of the simulation.
        """
        found = np.empty((len(x), self._count))
        rates, values = (each.for_rows(_SUBSTEPS * len(x)) for each in (self._rates, self._values))
        _lowest()(rates, values, self._constants, x, u, found)
        return found


def rollout_of(qp: BarrierQP) -> Rollout:
    """For what an escape manoeuvre must keep."""
    switch = qp.switch
    assert switch is not None and qp.dt is not None
    assumed = [each for each in switch.assumptions if each not in switch.steered]
    return Rollout(qp.equations, qp.x, switch.kept, assumed, qp.dt)


@entry_point(types.int64, types.int64, VECTOR_IN, MATRIX_IN, MATRIX_IN, MATRIX_OUT)
def _lowest(rates: int, values: int, constants: Array, x: Array, u: Array, found: Array) -> None:
    dt, substeps, is_ball = constants[0], int(constants[1]), constants[3] == 1
    size, count, channels = x.shape[1], found.shape[1], (constants.size - 4) // 2
    centre, half = constants[4 : 4 + channels], constants[4 + channels :]
    held = np.empty(size + u.shape[1] + channels)  # the rates' arguments
    d, work = held[held.size - channels :], np.empty((6, max(size, int(constants[2]))))
    model = rates, values, held, work, int(constants[2])
    calm, least, effects = np.empty(count), np.empty(count), np.empty((channels, count))
    start, most = np.empty(int(constants[2])), work[5]
    for row in range(len(x)):
        for j in range(u.shape[1]):
            held[size + j] = u[row, j]
        for j in range(channels):
            d[j] = centre[j]
        _simulate(model, x[row], dt, substeps, -1, calm)
        run(values, x[row], start)
        for k in range(count):
            start[k] = abs(start[k] - calm[k]) + most[k] - calm[k]  # now, how far it ranges
        for j in range(channels):
            d[j] += half[j]
            _simulate(model, x[row], dt, substeps, -1, effects[j])
            d[j] = centre[j]
        slack = 0.0
        for i in range(size):
            slack = max(slack, _ROUNDING * abs(x[row, i]), _ROUNDING**2)
        for k in range(count):
            harm = 0.0
            for j in range(channels):
                effect = effects[j, k] - calm[k] if math.isfinite(effects[j, k] - calm[k]) else 0.0
                effects[j, k] = effect
                harm = math.hypot(harm, effect) if is_ball else harm + abs(effect)
            found[row, k] = calm[k] - harm
            if calm[k] > 2 * harm + start[k]:  # too far from zero to be worth a closer look
                continue
            for j in range(channels):
                share = effects[j, k] / harm if is_ball and harm > 0 else np.sign(effects[j, k])
                d[j] = centre[j] - half[j] * share
            _simulate(model, x[row], dt, substeps, k, least)
            if least[k] < -slack:
                _simulate(model, x[row], dt, 8 * substeps, k, least)
                fine = least[k]
                _simulate(model, x[row], dt, 16 * substeps, k, least)
                if math.isfinite(fine):
                    least[k] += 10 * abs(least[k] - fine)
            found[row, k] = -math.inf if math.isnan(least[k]) else least[k] + slack


@inner
def _simulate(
    model: tuple[int, int, Array, Array, int],
    x: Array,
    dt: float,
    substeps: int,
    sought: int,
    least: Array,
) -> None:
    """Write each value's least at the substeps' ends. For `sought`, look between them too."""
    work, h, most = model[3], dt / substeps, model[3][5]
    now, before, marked, values = work[0, : x.size], work[1, : x.size], work[2, : x.size], work[3]
    for k in range(least.size):
        least[k], most[k] = math.inf, -math.inf
    for i in range(x.size):
        now[i] = x[i]
    span, fall, last = 0.0, 0.0, math.nan
    for step in range(substeps):
        for i in range(x.size):
            before[i] = now[i]
        if not _advance(model, before, h, now, least.size):
            break
        if sought >= 0:
            if values[sought] < least[sought]:
                span = h if step == substeps - 1 else 2 * h
                for i in range(x.size):
                    marked[i] = before[i]
            fall, last = max(fall, abs(values[sought] - last)) if step else 0.0, values[sought]
        for k in range(least.size):
            least[k], most[k] = min(least[k], values[k]), max(most[k], values[k])
    if sought < 0 or not 0 <= least[sought] < 2 * fall:
        return
    early, late = 0.0, span
    for _ in range(_NARROWINGS):
        first, second = early + 0.45 * (late - early), early + 0.55 * (late - early)
        at_first = values[sought] if _advance(model, marked, first, now, least.size) else math.inf
        at_second = values[sought] if _advance(model, marked, second, now, least.size) else math.inf
        early, late = (early, second) if at_first <= at_second else (first, late)
        least[sought] = min(least[sought], at_first, at_second)


@inner
def _advance(
    model: tuple[int, int, Array, Array, int], x: Array, h: float, after: Array, count: int
) -> bool:
    """A Runge-Kutta step, and the values after it. It returns whether the assumed ones hold."""
    rates, values_address, held, work, total = model
    values, slope = work[3], work[4]
    for i in range(x.size):
        held[i] = after[i] = x[i]
    for weight, ahead in ((1 / 6, 0.5), (1 / 3, 0.5), (1 / 3, 1.0), (1 / 6, 0.0)):
        run(rates, held, slope)
        for i in range(x.size):
            after[i] += weight * h * slope[i]
            held[i] = x[i] + ahead * h * slope[i]
    run(values_address, after, values)
    for k in range(count):
        if math.isnan(values[k]):
            values[k] = -math.inf
    holds = True
    for k in range(count, total):
        holds &= not values[k] < 0
    return holds
