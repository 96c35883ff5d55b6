"""A check that a filter's snapshot still says what the user's own functions say."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import TypeVar

import casadi as ca
import numpy as np

from drcbf_gym.trusted.arrays import Array
from drcbf_gym.trusted.expressions.tracing import Traced, plain_values, within_rounding
from drcbf_gym.trusted.model.system import System, input_limits
from drcbf_gym.trusted.native.program import Program
from drcbf_gym.trusted.shield.filter import Filter

SomeFilter = TypeVar("SomeFilter", bound=Filter)

ESCAPE_ACTION = "the escape's action"
_CALLS = 8  # of constraints after a step, each on one state. More than that take turns.
_MODEL_EVERY = 16  # steps. In between, the monitor checks the model against the plant itself.


class SnapshotCheck:
    """Compares the two at the states of a running loop, a row for each plant.

    Attributes:
        fault: How they were found to differ, or "". It stands until a reset finds them equal.
    """

    def __init__(self, safety: Filter, peers: Sequence[Filter]) -> None:
        self._safety, self._peers, self._functions = safety, peers, _with_originals(safety)
        self._model = [
            role for role in self._functions if role in (*System.FUNCTIONS, ESCAPE_ACTION)
        ]
        self._constraints = [role for role in self._functions if role not in self._model]
        self._steps = self._turn = 0
        self._input = _probe_input(safety.system)
        self.fault = ""

    def after_reset(self, x: Array) -> None:
        self.fault = max(map(changed, (self._safety, *self._peers)))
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
                at = np.append(x, self._input[: function.state_size - len(x)])
                own = _own_values(function, at)
                pairs = zip(own.tolist(), kept.tolist(), strict=False)
                if len(own) == len(kept) and all(
                    math.isclose(a, b, rel_tol=1e-9, abs_tol=1e-13 * size) for a, b in pairs
                ):
                    continue
                if not function.is_current():
                    self.fault = _has_changed(role)
                elif not within_rounding(function, at, own):
                    self.fault = (
                        f"{role} gives {own} at the state {x}, but the filter's snapshot of it "
                        f"gives {kept}. Let it depend on x alone, and be defined at every state"
                    )


def snapshot_check(safety: Filter, peers: Sequence[Filter]) -> SnapshotCheck | None:
    """None if the filter has no functions to compare with, as after a pickle."""
    return SnapshotCheck(safety, peers) if _with_originals(safety) else None


def forget_originals(safety: SomeFilter) -> SomeFilter:
    """Spare the checks, for functions that are known to capture nothing that can change."""
    for function in safety.snapshots.values():
        function.original = None
    return safety


def changed(safety: Filter) -> str:
    """Which function no longer traces to the filter's snapshot of it, in a sentence, or ""."""
    stale = (role for role, function in safety.snapshots.items() if not function.is_current())
    return _has_changed(role) if (role := next(stale, "")) else ""


def _has_changed(role: str) -> str:
    return (
        f"{role} has changed since the filter took its snapshot. If it reads a value that moves, "
        "declare it in the System's parameters=, or build a new filter. If the old value is the "
        "right one, bind it, as in `lambda x, c=c:`"
    )


def _with_originals(safety: Filter) -> dict[str, Traced]:
    """A barrier's margins are left out: they are not functions of the state."""
    found = safety.snapshots.items()
    return {
        role: f for role, f in found if f.original is not None and not role.startswith("margin")
    }


@lru_cache(maxsize=32)
def _compiled(safety: Filter) -> tuple[Program, dict[str, slice]]:
    """Every snapshot's entries, row by row as numpy has them, and the place of each."""
    x, functions = ca.SX.sym("x", len(safety.system.extended.states)), _with_originals(safety)
    both = ca.vertcat(x, ca.DM(_probe_input(safety.system)))
    values = [each.symbolic(both[: each.state_size]).T for each in functions.values()]
    ends = np.cumsum([0, *(each.numel() for each in values)]).tolist()
    return Program.of(values, x), dict(zip(functions, map(slice, ends, ends[1:]), strict=True))


def _probe_input(system: System) -> Array:
    """The input at which a function of x and u is compared: allowed, and not a round number."""
    limits = input_limits(system)
    low, high = np.nan_to_num([limits.low, limits.high], posinf=1, neginf=-1)
    return np.clip(0.27 * low + 0.73 * high, limits.low, limits.high)


def _own_values(function: Traced, x: Array) -> Array:
    assert function.original is not None
    try:
        return plain_values(function.original, x)
    except Exception:  # the user's code can raise anything
        return np.full(math.prod(function.shape), np.nan)
