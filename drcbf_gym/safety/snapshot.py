"""A check that a filter's snapshot still says what the user's own functions say."""

import math
from functools import lru_cache

import casadi as ca
import numpy as np

from drcbf_gym.kernel.arrays import Array
from drcbf_gym.kernel.graph import evaluate, variables
from drcbf_gym.kernel.intervals import Interval, enclose
from drcbf_gym.kernel.lowering import lower
from drcbf_gym.kernel.program import Program
from drcbf_gym.kernel.tracing import Traced, plain_values
from drcbf_gym.safety.filter import SafetyFilter

_CALLS = 8  # of constraints after a step, each on one state. More than that take turns.
_MODEL_EVERY = 16  # steps. In between, the monitor checks the model against the plant itself.


class SnapshotCheck:
    """Compares the two at the states of a running loop, a row for each plant.

    Attributes:
        fault: How they were found to differ, or "". It stands until a reset finds them equal.
    """

    def __init__(self, safety: SafetyFilter) -> None:
        self._safety, self._functions = safety, _with_originals(safety)
        system = safety.system
        model: list[object] = [system.drift, system.input_matrix, system.disturbance_matrix]
        model.append(safety.escape and safety.escape.action)
        self._model = [role for role, each in self._functions.items() if each in model]
        self._constraints = [role for role in self._functions if role not in self._model]
        self._steps = self._turn = 0
        self.fault = ""

    def after_reset(self, x: Array) -> None:
        self.fault = changed(self._safety)
        for state in x[:_CALLS]:
            self._compare(state, [*self._functions])

    def after_step(self, x: Array) -> None:
        if self._steps % _MODEL_EVERY == 0:
            self._compare(x[self._steps // _MODEL_EVERY % len(x)], self._model)
        self._steps += 1
        count = len(self._constraints)
        left = min(_CALLS, count * len(x))
        while left:
            row, first = divmod(self._turn, count)
            roles = self._constraints[first : first + left]
            self._compare(x[row % len(x)], roles)
            self._turn, left = self._turn + len(roles), left - len(roles)

    def _compare(self, x: Array, roles: list[str]) -> None:
        size = sum(map(abs, x.tolist()))
        if self.fault or not roles or not math.isfinite(size):  # that is the monitor's to report
            return
        program, places = _compiled(self._safety)
        values = program(x)
        with np.errstate(all="ignore"):
            for role in roles:
                function, kept = self._functions[role], values[places[role]]
                own = _own_values(function, x)
                pairs = zip(own.tolist(), kept.tolist(), strict=False)
                if len(own) == len(kept) and all(
                    math.isclose(a, b, rel_tol=1e-9, abs_tol=1e-13 * size) for a, b in pairs
                ):
                    continue
                if not function.is_current():
                    self.fault = _has_changed(role)
                elif not _within_rounding(function, x, own):
                    self.fault = (
                        f"{role} gives {own} at the state {x}, but the filter's snapshot of it "
                        f"gives {kept}. Let it depend on x alone, and be defined at every state"
                    )


def changed(safety: SafetyFilter) -> str:
    """Which function no longer traces to the filter's snapshot of it, in a sentence, or ""."""
    stale = (role for role, function in safety._functions().items() if not function.is_current())
    return _has_changed(role) if (role := next(stale, "")) else ""


def _has_changed(role: str) -> str:
    return (
        f"{role} has changed since the filter took its snapshot. If it reads a value that moves, "
        "make that value a state, or build a new filter. If the old value is the right one, bind "
        "it, as in `lambda x, c=c:`"
    )


def _with_originals(safety: SafetyFilter) -> dict[str, Traced]:
    return {role: each for role, each in safety._functions().items() if each.original is not None}


@lru_cache(maxsize=32)
def _compiled(safety: SafetyFilter) -> tuple[Program, dict[str, slice]]:
    """Every snapshot's entries, row by row as numpy has them, and the place of each."""
    x, functions = ca.SX.sym("x", len(safety.system.states)), _with_originals(safety)
    values = [each.symbolic(x).T for each in functions.values()]
    ends = np.cumsum([0, *(each.numel() for each in values)]).tolist()
    return Program.of(values, x), dict(zip(functions, map(slice, ends, ends[1:]), strict=True))


def _own_values(function: Traced, x: Array) -> Array:
    assert function.original is not None
    try:
        return plain_values(function.original, x)
    except Exception:  # the user's code can raise anything
        return np.full(math.prod(function.shape), np.nan)


def _within_rounding(function: Traced, x: Array, own: Array) -> bool:
    """Where terms cancel, or at a jump, two evaluations of one expression can differ by much."""
    symbols, states = ca.SX.sym("x", len(x)), variables(len(x))
    slack = 2.0**-48 * np.abs(x)
    box = dict(zip(states, map(Interval.of, x - slack, x + slack), strict=True))
    bounds = enclose(lower([function.symbolic(symbols).T], symbols, states), box)
    low, high = np.reshape(evaluate([e for b in bounds for e in (b.low, b.high)]), (-1, 2)).T
    if own.shape != low.shape:
        return False
    slack = 1e-6 * np.abs(own) + 16 * np.minimum(high - low, 1e-6)
    return bool((np.isnan(high - low) | ((low - slack <= own) & (own <= high + slack))).all())
