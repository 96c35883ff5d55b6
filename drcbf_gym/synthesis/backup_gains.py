"""Choosing the weights of a backup's LQR, by the room that its tube takes at rest or in orbit."""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from drcbf_gym.filters.backup_filter import BackupFilter, Tuning
from drcbf_gym.solvers.offers import Search
from drcbf_gym.solvers.planner import new_search, stay_at
from drcbf_gym.solvers.probes import expand_last_row
from drcbf_gym.synthesis.backup_problem import BackupProblem
from drcbf_gym.synthesis.evolution import evolve
from drcbf_gym.synthesis.progress import part_of
from drcbf_gym.trusted.arrays import Array
from drcbf_gym.trusted.native.work import work_done
from drcbf_gym.trusted.tube.plan import tube_state
from drcbf_gym.trusted.tube.tube import UNBOUNDED, VERIFIED, VIOLATED
from drcbf_gym.trusted.tube.verifier import verify

BLOCKS = 32, 64, 128, 256, 512
_WEIGHT_RANGE = 7.0  # of a weight's logarithm, on each side of 0
_NEAR_RANGE = 2.0  # on each side of a guess
_WAY_TO_ORBIT = 40  # steps
_MOST_USED = 0.8  # of the room that an orbit leaves each input
_ENOUGH_TRIALS = 200
_RESPONSE_STEPS = 2, 4, 8, 16, 32, 64
_FEW_WEIGHTS = 12  # among more, a search finds little unless it starts from a fair guess
_OFFSET = 1e-4  # of each scale in a step: an offset that makes gains matter where nothing disturbs
_CREEP_WEIGHT = 0.1  # of the share of `unless_at_rest`'s speed that the tube at rest takes
_EVENNESS = 0.02  # the cost of weights at the ends of their range, where nothing disturbs


class GainsSearch:
    """For one problem, its rest points or orbits, and one horizon.

    Attributes:
        least_creep: Of any gains so far, the speed at rest less `unless_at_rest`'s `below`.
    """

    def __init__(
        self,
        problem: BackupProblem,
        tuning: Tuning,
        horizon: int | None,
        report: Callable[[str], None],
    ) -> None:
        self._problem, self._tuning, self._horizon, self._report = problem, tuning, horizon, report
        if tuning.period > 1:  # the first lap's tube is the widest, and depends on the way there
            self._tuning = tuning = replace(tuning, steps=_WAY_TO_ORBIT + problem.delay)
        self._safety, self._both = problem.filter(tuning, horizon), len(problem.box)
        self._rests = np.array(tuning.rests[: 4 if tuning.period == 1 else 1])
        self._scales = np.array(tuning.scales[: self._both])
        self._passive = np.flatnonzero(self._safety.bounds.is_passive)
        self._rest_speeds = problem.values_for_all_time(self._rests)[:, self._passive]
        self.least_creep, self._trials, self._is_late = math.inf, 0, False

    @property
    def is_cut_short(self) -> bool:
        """Whether the deadlines have left too few trials for a failure to mean much."""
        return self._trials < _ENOUGH_TRIALS and self._is_late

    def run(
        self, deadline: float, input_error: float = 0, takes_any: bool = False
    ) -> Tuning | None:
        """The weights whose settled tube takes the least room, or None if none is verified.

        Args:
            deadline: On the clock of `work_done`.
            input_error: A share of each input's scale, which stands for what does not show at rest.
            takes_any: Whether the first weights that are verified will do.
        """
        size = partial(self._size, input_error=input_error)
        found: list[tuple[float, Array]] = []
        best = min(self.guesses, key=partial(size, block=BLOCKS[1]))
        ranges = np.tile([-_WEIGHT_RANGE, _WEIGHT_RANGE], (self._both, 1))
        if self._tuning.period > 1:  # where each trial takes a whole lap
            ranges = best[:, None] + [-_NEAR_RANGE, _NEAR_RANGE]
        for block in BLOCKS[1 : None if self._tuning.period == 1 else 2]:
            if found and (work_done() > deadline or found[-1][0] < 1):
                break
            end = part_of(deadline, 0.5 if self._tuning.period == 1 else 1)
            best = evolve(
                partial(size, block=block), ranges, best, end, 1 if takes_any else -math.inf
            )
            found.append((size(best, block), best))
            self._is_late |= work_done() > end
        least, best = min(found, key=lambda each: each[0])
        if least >= 1:
            return None
        # The stand-in would ask for a longer block than the plant itself needs.
        error = 0 if self._problem.is_undisturbed else input_error
        sizes = {block: self._size(best, block, error) for block in BLOCKS}
        limit = min(1.1 * min(sizes.values()) + 0.003, math.nextafter(1, 0))
        block = next((block for block in BLOCKS if sizes[block] <= limit), BLOCKS[-1])
        settling_steps = block if self._horizon else 0
        return replace(
            self._tuning, block=block, weights=weights_of(best), settling_steps=settling_steps
        )

    @cached_property
    def guesses(self) -> list[Array]:
        """Logarithms of weights, from which the search starts."""
        guesses = [np.zeros(self._both), *_weights_by_reach(self._safety)]
        if self._both > _FEW_WEIGHTS:
            guesses += _grouped_weights(self._tuning, self._problem.n)
        return [each.clip(0.1 - _WEIGHT_RANGE, _WEIGHT_RANGE - 0.1) for each in guesses]

    def _size(self, logarithms: Array, block: int, input_error: float) -> float:
        """Below 1 where the first rest point is verified."""
        self._report("choosing the backup's gains")
        self._trials += 1
        safety, scales, n, total = self._safety, self._scales, self._problem.n, 0.0
        tried = replace(self._tuning, block=block, weights=np.exp(logarithms))
        model = safety.model_for(tried)
        model.cast_error[:] += input_error * scales[n:]
        search = new_search(model, safety.planner_model, tried)
        for i, rest in enumerate(self._rests):
            outcome = stay_at(search, safety.planner_model, rest)
            if self._horizon is None and outcome != UNBOUNDED and model.period == 1:
                start = tube_state(model, rest[:n] + _OFFSET * scales[:n] * (-1.0) ** i, rest[n:])
                outcome = verify(search.verifier, search.plan, start)
            shares = _settled_radius(search) / scales
            if outcome == UNBOUNDED or not np.isfinite(shares).all():
                if i == 0:
                    return 3 + _lag(search, scales)
                total += 1
                continue
            if model.period > 1:
                room = np.minimum(rest[n:] - model.input_low, model.input_high - rest[n:])
                shares[n:] *= scales[n:] / np.where(room > 0, room, np.inf)
                outcome = outcome if shares[n:].max() <= _MOST_USED else VIOLATED
            size = 2 * shares[:n].mean() + shares[n:].mean() + _effort(search, scales)
            size += 0.01 * _lag(search, scales)
            if self._problem.is_undisturbed:
                size += _EVENNESS * np.var(logarithms / _WEIGHT_RANGE)
            if len(self._passive):  # `below` is far smaller than the speed's scale
                room = search.verifier.terminal.step.constraint_bounds[self._passive]
                size += _CREEP_WEIGHT * float((1 - room / self._rest_speeds[i]).max())
                if i == 0:
                    self.least_creep = min(self.least_creep, -room.min())
            if i == 0 and outcome != VERIFIED:
                return 1 + size / (1 + size)
            total += size / (1 + size)
        return total / len(self._rests)


def weights_of(logarithms: Array) -> tuple[float, ...]:
    return tuple(float(f"{each:.3g}") for each in np.exp(logarithms))


def _weights_by_reach(safety: BackupFilter) -> Iterator[Array]:
    """Bryson's rule, with each state allowed as far as the inputs can move it in a few steps.

    The loop then responds in about that many steps.
    """
    model, n = safety.model, safety.model.n
    ilqr = new_search(model, safety.planner_model, safety.tuning).ilqr
    expand_last_row()(ilqr, np.array(safety.tuning.rests[0]), ilqr.stages[model.steps])
    count = len(ilqr.values)
    jacobians = ilqr.stages[-model.period :, count:].reshape(model.period, count, -1)[:, :n]
    effects, reach = jacobians[:, :, n:] * model.scale[n:], np.zeros((model.period, n))
    with np.errstate(all="ignore"):
        for steps in range(1, _RESPONSE_STEPS[-1] + 1):
            reach += np.abs(effects).sum(axis=2)  # from each phase of the orbit
            effects = np.roll(jacobians[:, :, :n], -steps, axis=0) @ effects
            if steps in _RESPONSE_STEPS:
                logarithms = 2 * np.log(model.scale[:n] / reach.max(axis=0))
                yield np.append(np.nan_to_num(logarithms, posinf=0, neginf=0), np.zeros(model.m))


def _grouped_weights(tuning: Tuning, n: int) -> list[Array]:
    """As logarithms: one weight for the states that may rest anywhere, and one for the others."""
    is_free = np.ptp(tuning.rests, axis=0)[:n] > 1e-6 * np.array(tuning.scales[:n])
    levels, inputs = np.linspace(-1, 1, 7) * (_WEIGHT_RANGE - 0.1), len(tuning.rests[0]) - n
    pairs = itertools.product(levels[2:], levels[:5])
    return [np.append(np.where(is_free, *pair), np.zeros(inputs)) for pair in pairs]


def _settled_radius(search: Search) -> Array:
    """How far each state and input strays from the ending of the plan last verified."""
    plan, n = search.plan, search.model.n
    if search.model.period > 1:
        return search.finished.tightening[-1]
    rest = plan.reference[-1, :n]
    with np.errstate(over="ignore"):  # of a tube that has no bound
        deviation = 1.05 * plan.deviation[-1]
    return np.append(np.maximum(rest - plan.low[-1], plan.high[-1] - rest), deviation)


def _effort(search: Search, scales: Array) -> float:
    """A little for large gains, which would spend the input on the planner's own errors."""
    n = search.model.n
    return 1e-3 * float((np.abs(search.plan.gains[-1, :, :n]) @ scales[:n] / scales[n:]).mean())


def _lag(search: Search, scales: Array) -> float:
    """From 0 to 1: how far the loop is from having settled at the end of a block."""
    n, block, responses = search.model.n, search.model.block, search.verifier.terminal.responses
    with np.errstate(all="ignore"):
        change = responses[block, :n, :n] - responses[block * 3 // 4, :n, :n]
        size = float((np.abs(change) @ scales[:n] / scales[:n]).max())
    return size / (1 + size) if math.isfinite(size) else 1.0
