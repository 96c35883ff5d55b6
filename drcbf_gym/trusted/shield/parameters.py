"""A check that a running loop's parameters keep to their declarations."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from drcbf_gym.trusted.arrays import Array
from drcbf_gym.trusted.expressions.graph import variables
from drcbf_gym.trusted.expressions.intervals import Interval, enclose
from drcbf_gym.trusted.expressions.lowering import lower
from drcbf_gym.trusted.model.estimate import Belief
from drcbf_gym.trusted.model.moving import compare_rows
from drcbf_gym.trusted.model.parameters import check_ranges, ends_of, readings_of
from drcbf_gym.trusted.native.program import Program
from drcbf_gym.trusted.shield.filter import Filter

_MANY_CHANGES = 5  # in one episode
_USE_MOVING = "declare it as Moving(range, speed), so that the filter allows for its motion"


class ParameterCheck:
    """For one shield. Each z is an extended state or a batch of them, and `rows` is a mask or None.

    An alarm is "" if there is none at all, and otherwise has the batch's shape.

    Attributes:
        advice: What to tell the user about a parameter that keeps changing, or "".
    """

    def __init__(self, safety: Filter, dt: float | None, batch_shape: tuple[int, ...]) -> None:
        system = safety.system
        self._safety, self._dt, self._batch_shape, self.advice = safety, dt, batch_shape, ""
        self._readings, self._belief = ends_of(readings_of(system)), Belief.of(system, safety.noise)
        count, size = int(np.prod(batch_shape)), self._readings.shape[1]
        self._first = len(system.extended.states) - size
        self._names = [name[2:] for name in system.extended.states[self._first :]]
        self._is_plain = ~np.isin(range(size), system.motions.place)
        self._seen = np.zeros((count, size))  # the latest readings
        self._used = np.zeros((count, size))  # those of the last step's start, within their ranges
        # As of then too: the readings that bound each true value from below and from above. Under
        # noise they are tighter than any one reading, which shows an excess of speed sooner.
        self._tracked = np.zeros((count, 2, size))
        self._elapsed = np.zeros(count)  # the least time since then
        self._changes = np.zeros((count, size), np.int64)

    def reset(self, z: Array, rows: Any) -> Array:
        """Returns z within the ranges, which only a row that goes on may have left."""
        known, rows = self._known(z), self._mask(rows)
        check_ranges(self._safety.system, known[rows])
        self._seen[rows] = self._used[rows] = known[rows]
        self._tracked[rows], self._elapsed[rows], self._changes[rows] = known[rows, None], 0, 0
        return self.within_ranges(z)

    def foresee(self, z: Array, rows: Any) -> tuple[Array, Any, Array]:
        """z within the ranges, the alarm for a reading that `after_step` has not reported, and what
        would then be tracked.

        Things may also be moved between two steps. What counts is the way from start to start.
        """
        known, within = self._known(z), self.within_ranges(z)
        is_new = ((known != self._seen) | (known != self._known(within))).any(axis=1)
        return within, *self._broken_motions(known, self._mask(rows) & is_new)

    def before_step(self, z: Array, rows: Any) -> tuple[Array, Any]:
        """Take in the readings with which a step begins. Returns the first two of `foresee`."""
        within, alarm, tracked = self.foresee(z, rows)
        known, used, rows = self._known(z), self._known(within), self._mask(rows)
        if (has_changed := (known != self._used) & self._is_plain).any():
            self._changes[rows] += has_changed[rows]
            if (counts := self._changes.max(axis=0)).max() >= _MANY_CHANGES:
                self.advice = (
                    f"The parameter {self._names[counts.argmax()].split('[')[0]!r} keeps changing, "
                    f"but each guarantee takes it to stand still. If it moves, {_USE_MOVING}."
                )
        self._seen[rows], self._used[rows] = known[rows], used[rows]
        self._tracked[rows], self._elapsed[rows] = tracked[rows], self._dt or 0.0
        return within, alarm

    def after_step(self, z: Array, rows: Any, is_promised: Any, u: Array) -> tuple[Array, Any]:
        """The state by which to judge the step, in which only what is `Moving` has moved, and the
        alarm for a motion that is not as declared or a change that has broken a constraint. The
        input u is the one that reached the plant."""
        known, rows = self._known(z), self._mask(rows)
        alarm, _ = self._broken_motions(known, rows)
        self._seen[rows], judged = known[rows], z.copy()
        if (has_changed := (known != self._used) & self._is_plain).any():
            np.atleast_2d(judged)[:, self._first :][has_changed] = self._used[has_changed]
            found = np.full(len(known), "", object)
            for k in np.flatnonzero(has_changed.any(axis=1) & rows & is_promised):
                ends = (np.atleast_2d(np.hstack([each, u]))[k] for each in (judged, z))
                found[k] = self._broken_constraint(has_changed[k], *ends)
            alarm = either(alarm, self._alarm(found))
        return judged, alarm

    def within_ranges(self, z: Array) -> Array:
        """The same unless there is an alarm, after which it serves for a best effort."""
        z, known = z.copy(), self._known(z)
        known = np.where(np.isnan(known), self._used, known).clip(*self._readings)
        np.atleast_2d(z)[:, self._first :] = known
        return z

    def _broken_motions(self, after: Array, rows: np.ndarray) -> tuple[Any, Array]:
        """The alarm, and what is known of the true values once these readings are taken in."""
        motions, before, tracked = self._safety.system.motions, self._used, self._tracked.copy()
        if not (motions.count and self._dt):
            return "", tracked
        excesses = np.empty((len(rows), motions.count))
        if compare_rows()(
            motions, self._tracked, after, self._elapsed, self._dt, excesses, tracked
        ):
            return "", tracked
        found = np.full(len(rows), "", object)
        for k, j in np.argwhere(~(excesses <= 0) & rows[:, None])[::-1]:
            i = motions.place[j]
            is_in_range = self._readings[0, i] <= after[k, i] <= self._readings[1, i]
            found[k] = f"the parameter {self._names[i]} went from {before[k, i]:.6g} to "
            found[k] += f"{after[k, i]:.6g}, which is " + (
                f"{excesses[k, j]:.3g} beyond what its declared motion and range allow"
                if is_in_range
                else f"outside its declared range of {motions.low[j]:g} to {motions.high[j]:g}"
            )
        return self._alarm(found), tracked

    def _broken_constraint(self, has_changed: np.ndarray, old: Array, new: Array) -> str:
        before, after = self._lower_bounds(old), self._lower_bounds(new)
        verb = "breaks" if self._belief.is_exact else "may break"
        constraints = self._safety.constraint_functions + self._safety.input_constraints
        # An input need not suit the state in which its step ends.
        counts = (np.arange(len(after)) < len(self._safety.constraint_functions)) | (after < before)
        for c in np.flatnonzero(~(after >= 0) & (after != before) & (counts | np.isnan(after))):
            changed = dict.fromkeys(n.split("[")[0] for n in np.compress(has_changed, self._names))
            return (
                f"the parameter {' and '.join(changed)} changed within the step, and its new value "
                f"{verb} {constraints[c][0]!r} (if it moves, {_USE_MOVING})"
            )
        return ""

    @cached_property
    def _lower_bounds(self) -> Program:
        """On each b, over the true states that a measured one allows. The input follows that."""
        equations, functions = self._safety.on_measured_states()
        z, u, belief = variables(equations.x.numel()), variables(equations.u.numel()), self._belief
        functions += self._safety.input_functions(equations)
        values = lower(functions, ca.vertcat(equations.x, equations.u), z + u)
        if not belief.is_exact:
            box = dict(zip(z + u, [*belief.around(z), *map(Interval.of, u)], strict=True))
            values = [b.low for b in enclose(values, box)]
        return Program(z + u, values)

    def _known(self, z: Array) -> Array:
        return np.array(z[..., self._first :], ndmin=2)

    def _mask(self, rows: Any) -> np.ndarray:
        return np.full(len(self._seen), True if rows is None else rows, bool)

    def _alarm(self, found: np.ndarray) -> Any:
        return "" if not any(found) else found if self._batch_shape else found[0]

    def __getstate__(self) -> Mapping[str, Any]:
        return {k: v for k, v in vars(self).items() if k != "_lower_bounds"}


def either(alarm: Any, other: Any) -> Any:
    """The first, and the other where that is empty. Each is a text, or has one for each row."""
    if isinstance(alarm, str):
        return alarm or other
    return np.where(np.asarray(alarm, object) != "", alarm, np.asarray(other, object))
