"""Finding orbits within the constraints, for a plant that cannot stop.

An orbit is a state and a steady input under which the state comes back to itself after a whole
number of steps. For each such period, Newton's method closes some laps. The most promising of them
are then moved to where they have the most room.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from drcbf_gym.filters.backup_filter import Tuning
from drcbf_gym.solvers.effort import charge_for
from drcbf_gym.solvers.planner import new_search
from drcbf_gym.solvers.planner_model import PlannerModel
from drcbf_gym.solvers.probes import expand_last_row, find_rest
from drcbf_gym.synthesis.backup_problem import BackupProblem
from drcbf_gym.synthesis.libraries import scipy
from drcbf_gym.synthesis.rest_points import input_room, seeds_for, with_scales
from drcbf_gym.trusted.arrays import Array
from drcbf_gym.trusted.native.work import charge, work_done
from drcbf_gym.trusted.tube.model import MOST_STEPS

_PERIODS = np.unique(np.geomspace(4, MOST_STEPS, 60).round()).astype(int).tolist()
_SEEDS, _MOVED, _EVALUATIONS = 48, 4, 25
_LEAST_ROOM, _MORE_ROOM = 0.15, 0.1  # of each scale, for an orbit to be worth trying
_NO_ROOM = 1e-6  # what rounding leaves on a constraint's edge
_LEAST_WAY = 1e-4  # of a state's scale, on one lap
_VAST = 1e6  # in place of what a lap that diverges gives
_DISTINCT = 0.3  # of an input's scale, between the steady inputs of two orbits
_CLOSING_WEIGHT, _STEEPNESS = 10.0, 3.0


def orbits(problem: BackupProblem, deadline: float) -> Iterator[Tuning]:
    """Ever longer orbits, each with clearly more room than the last.

    A short orbit is quick to verify and fits anywhere, but leaves little input for the feedback.
    """
    programs = PlannerModel(problem.draft.bounds, 2)
    needed, cramped, most, nearest = _LEAST_ROOM, None, 0.0, list[Array]()
    for period in _PERIODS if len(problem.states) else ():
        if work_done() > deadline:
            break
        rows, room, nearest = _Laps(problem, programs, period).best(nearest)
        if room > most:
            tuning, most = replace(with_scales(problem, rows), period=period), room
            if room < needed:
                cramped = tuning if needed == _LEAST_ROOM else None
                continue
            needed, cramped = room + _MORE_ROOM, None
            yield tuning
    if cramped:
        yield cramped


class _Laps:
    """The orbits of one period."""

    def __init__(self, problem: BackupProblem, programs: PlannerModel, period: int) -> None:
        draft, self._problem, self._programs = problem.draft, problem, programs
        self._model = draft.model.replace(period=period, steps_at_rest=float(problem.horizon))
        self._tracking = new_search(self._model, programs, draft.tuning).tracking
        self._seeds = seeds_for(problem, _SEEDS)
        self._seeds[:, np.flatnonzero(draft.bounds.is_unread)] = 0
        typical = np.abs(np.nan_to_num(problem.values_with_inputs(self._seeds))).mean(axis=0)
        self._sizes = np.where(typical > 0, typical, 1)

    def best(self, earlier: list[Array]) -> tuple[Array, float, list[Array]]:
        """Orbits with distinct inputs, and the room of the first, which has the most.

        Also returns the nearest to having room, which are the `earlier` of the next period.
        """
        seeds = np.array([*earlier, *self._seeds])
        is_closed = np.array([find_rest()(self._tracking, row) for row in seeds])
        is_closed &= (input_room(self._problem, seeds) > 0).all(axis=1)
        count = len(earlier)
        promising = [
            *seeds[:count][is_closed[:count]],
            *self._distinct(seeds[count:][is_closed[count:]]),
        ]
        moved = self._distinct(map(self._moved, promising))
        room = self._room(moved[0]) if moved else 0.0
        charge_for(self._model, self._programs, self._tracking.ilqr.counts)
        roomy = np.array([row for row in moved if self._room(row) > room / 2])
        return roomy, room if room > _NO_ROOM else 0.0, moved

    def _distinct(self, rows: Iterable[Array]) -> list[Array]:
        """Those that have the most room first."""
        n, kept = self._model.n, list[Array]()
        for row in sorted(rows, key=self._room, reverse=True):
            gaps = [np.abs((row - other) / self._model.scale)[n:].max() for other in kept]
            kept += [row] if min(gaps, default=np.inf) > _DISTINCT else []
        return kept[:_MOVED]

    def _moved(self, row: Array) -> Array:
        scale = self._model.scale
        found = scipy("optimize").least_squares(
            lambda z: self._residuals(z * scale)[0],
            row / scale,
            lambda z: self._residuals(z * scale)[1] * scale,
            max_nfev=_EVALUATIONS,
        )
        moved = found.x * scale
        is_closed = find_rest()(self._tracking, moved)
        return moved if is_closed and self._room(moved) > self._room(row) - 1e-6 else row

    def _residuals(self, row: Array) -> tuple[Array, Array]:
        """The lap's gap, and for each slack a term that grows as it falls. With their Jacobian."""
        gap, gap_slopes, slack, slack_slopes = self._lap(row)
        grows = np.exp(-_STEEPNESS * slack.clip(min=0))
        pressure = grows + _STEEPNESS * (-slack).clip(min=0)
        slopes = -_STEEPNESS * grows[:, None] * slack_slopes
        residuals = np.append(_CLOSING_WEIGHT * gap, pressure)
        jacobian = np.vstack([_CLOSING_WEIGHT * gap_slopes, slopes])
        residuals, jacobian = np.nan_to_num(residuals, nan=_VAST), np.nan_to_num(jacobian)
        return residuals.clip(-_VAST, _VAST), jacobian.clip(-_VAST, _VAST)

    def _room(self, row: Array) -> float:
        """The least slack. An equilibrium is no orbit, and has none."""
        least = float(np.nan_to_num(self._lap(row)[2], nan=-np.inf).min())
        way = np.ptp(self._tracking.ilqr.lap[:-1], axis=0) / self._model.scale
        return least if way.max() > _LEAST_WAY else -np.inf

    def _lap(self, row: Array) -> tuple[Array, Array, Array, Array]:
        """The gap, and each constraint's and input limit's slack. All are scaled, with slopes."""
        model, ilqr = self._model, self._tracking.ilqr
        n, count, out = model.n, len(ilqr.values), np.empty(ilqr.stages.shape[1])
        expand_last_row()(ilqr, np.ascontiguousarray(row), out)
        charge("batch", 10)
        sizes = np.concatenate([model.scale[:n] / model.dt, self._sizes])
        values, slopes = out[n:count] / sizes, out[count:].reshape(count, -1)[n:] / sizes[:, None]
        free = np.flatnonzero(model.input_low < model.input_high)
        sides = np.eye(len(row))[n + free] / model.scale[n + free, None]
        ends = np.array([model.input_low, model.input_high])[:, free] / model.scale[n + free]
        slack = np.concatenate([values[n:], sides @ row - ends[0], ends[1] - sides @ row])
        return values[:n], slopes[:n], slack, np.vstack([slopes[n:], sides, -sides])
