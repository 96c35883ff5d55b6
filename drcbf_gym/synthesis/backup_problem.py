"""What a backup filter is wanted for, with the samples by which a search judges one."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from drcbf_gym.filters.backup_filter import BackupFilter, Tuning, domain_of
from drcbf_gym.solvers.planner import new_search
from drcbf_gym.solvers.probes import bound_at_rest
from drcbf_gym.synthesis.libraries import scipy
from drcbf_gym.trusted.arrays import Array
from drcbf_gym.trusted.expressions.tracing import Traced
from drcbf_gym.trusted.model.parameters import is_on_input
from drcbf_gym.trusted.model.sets import Bounds
from drcbf_gym.trusted.model.system import Equations, System
from drcbf_gym.trusted.tube.model import limits_of

_STATES = 256
_STATES_OF_LARGE = 64  # for a model on a tape, whose plans take longer to find


@dataclass(frozen=True, eq=False)
class BackupProblem:
    """`design`'s arguments.

    Attributes:
        constraints: Those on the state alone come first.
        typical: The values of the known parameters at which to look for rest points. By default,
            the middle of each range.
    """

    system: System
    constraints: Mapping[str, Traced]
    dt: float
    actions: Array | None
    horizon: int
    noise: Bounds | None
    delay: int
    typical: tuple[float, ...] | None = None

    def filter(self, tuning: Tuning, horizon: int | None) -> BackupFilter:
        given = self.actions, horizon, self.noise, self.delay
        return BackupFilter(self.system, self.constraints, self.dt, tuning, *given)

    @property
    def n(self) -> int:
        return len(self.system.states)

    @cached_property
    def extended_domain(self) -> Bounds:
        box = domain_of(Equations(self.system), self.constraints.values()).box
        if box is None or not box.is_finite:
            raise ValueError(
                "design needs to know which states matter. Give the System a finite "
                "domain=Bounds(low, high)."
            )
        return box

    @cached_property
    def box(self) -> Bounds:
        """The domain and then the input limits."""
        limits, domain = limits_of(self.system, self.actions), self.extended_domain
        return Bounds([*domain.low[: self.n], *limits.low], [*domain.high[: self.n], *limits.high])

    @cached_property
    def draft(self) -> BackupFilter:
        """A filter that is good for finding rest points alone."""
        halves, both = (self.box.high - self.box.low) / 2, len(self.box)
        scales = [*np.where(halves > 0, halves, 1), *[1] * len(self.constraints)]
        tuning = Tuning(2 + self.delay, 1, 0, scales, np.ones(both), np.zeros((1, both)))
        draft = self.filter(replace(tuning, typical_parameters=self.typical), None)
        if self.system.disturbances or draft.bounds.uncertain or self.noise:
            return draft
        return self.filter(replace(draft.tuning, slices=1), None)  # the tube is thin

    @property
    def is_undisturbed(self) -> bool:
        return not (self.draft.bounds.half_ranges.any() or self.noise or self.actions is not None)

    @property
    def states(self) -> Array:
        """Extended states of the domain that meet the constraints."""
        return self._samples[0][: _STATES_OF_LARGE if self.draft.bounds.is_large else _STATES]

    @property
    def allowed(self) -> float:
        """The share of the domain that meets them."""
        return self._samples[1]

    @cached_property
    def on_state(self) -> list[Traced]:
        return [b for b in self.constraints.values() if not is_on_input(b)]

    def values(self, states: Array) -> Array:
        """Each b(x), at extended states or at plain ones with the typical parameters."""
        return _evaluated(self.on_state, self._extended(states))

    def values_with_inputs(self, rows: Array) -> Array:
        """Every constraint, at rows of a state and an input."""
        z = self._extended(rows[:, : self.n])
        on_input = [*self.constraints.values()][len(self.on_state) :]
        both = np.hstack([z, rows[:, self.n :]])
        return np.hstack([_evaluated(self.on_state, z), _evaluated(on_input, both)])

    def values_for_all_time(self, rests: Array) -> Array:
        """The same, wherever what moves may get to."""
        values = self.values_with_inputs(rests)
        if self.system.motions.count:
            draft = self.draft
            model = draft.model_for(draft.tuning).replace(steps_at_rest=float(self.horizon))
            ilqr = new_search(model, draft.planner_model, draft.tuning).ilqr
            bound_at_rest()(ilqr, np.ascontiguousarray(rests), values)
        return values

    def _extended(self, states: Array) -> Array:
        if states.shape[1] > self.n:
            return states
        middle = (self.extended_domain.low + self.extended_domain.high)[self.n :] / 2
        if self.typical:
            middle[-len(self.typical) :] = self.typical
        return np.hstack([states, np.tile(middle, (len(states), 1))])

    @cached_property
    def _samples(self) -> tuple[Array, float]:
        whole = self.extended_domain
        shares = _evenly(64 * _STATES, len(whole))
        drawn, volume = whole.low + shares * (whole.high - whole.low), 1.0
        if (is_allowed := (self.values(drawn) >= 0).all(axis=1)).sum() < _STATES:
            # Limits on each of many states leave almost none of the domain's volume.
            first, last = _within_limits(whole, self.on_state)
            drawn = whole.low + (first + shares * (last - first)) * (whole.high - whole.low)
            is_allowed, volume = (self.values(drawn) >= 0).all(axis=1), float(np.prod(last - first))
        return drawn[is_allowed][:_STATES], float(volume * is_allowed.mean())


def plain(rows: Any) -> tuple[tuple[float, ...], ...]:
    """As a `Tuning` holds its rest points."""
    return tuple(tuple(row.tolist()) for row in rows)


def _evaluated(functions: list[Traced], rows: Array) -> Array:
    values = np.empty((len(rows), len(functions)))
    for c, b in enumerate(functions if len(rows) else ()):
        values[:, c] = b.symbolic(rows.T).full()[0]
    return values


def _within_limits(box: Bounds, constraints: list[Traced]) -> tuple[Array, Array]:
    """As shares of each side of the box: the range left by the constraints on that state alone."""
    first, last, shares = np.zeros(len(box)), np.ones(len(box)), np.linspace(0, 1, 1025)
    diagonal = box.low + np.outer(shares, box.high - box.low)
    for b in constraints:
        read = b.symbolic.jac_sparsity(0, 0).get_col()
        if len(read) == 1 and len(held := shares[b.symbolic(diagonal.T).full()[0] >= 0]):
            first[read], last[read] = max(first[read[0]], held[0]), min(last[read[0]], held[-1])
    return first, np.maximum(first, last)


def _evenly(count: int, size: int) -> Array:
    """Random points would misjudge a share by more than what decides between two filters."""
    return scipy("stats.qmc").Sobol(size, seed=0).random(count)
