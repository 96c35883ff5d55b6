"""Choosing a backup filter's ending, gains and plan length. None of it is trusted."""

import itertools
import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial

import numpy as np

from drcbf_gym.filters.backup_filter import BackupFilter, Tuning
from drcbf_gym.synthesis.backup_gains import BLOCKS, GainsSearch, weights_of
from drcbf_gym.synthesis.backup_problem import BackupProblem, plain
from drcbf_gym.synthesis.constraint_order import with_constraint_order
from drcbf_gym.synthesis.orbits import orbits
from drcbf_gym.synthesis.plan_length import ABOUT, COASTED, LENGTHS, LengthSearch
from drcbf_gym.synthesis.progress import part_of
from drcbf_gym.synthesis.rest_points import rest_points
from drcbf_gym.trusted.arrays import Array
from drcbf_gym.trusted.errors import DesignError
from drcbf_gym.trusted.model.estimate import idle_input
from drcbf_gym.trusted.model.parameters import call_at
from drcbf_gym.trusted.native.work import work_done

_FEW, _COMPARED = 16, 48  # states
_CLEARLY = 0.1  # of them
_REDUCTION = 0.003
_MOST_ORBITS = 5
# Shares of each input that stand for what vanishes at rest: an uncertain parameter's effect, and
# the remainder of a plant that nothing disturbs.
_UNCERTAINTY, _REMAINDERS = 0.1, (0.02, 0.002)


class Tuner:
    """One search for a backup filter.

    Args:
        problem: What it is for.
        report: Is told what is being tried.
        starts: The extended states that the user needs.
        takes_any: Whether the first filter that keeps a state will do.

    Attributes:
        ending: A tuning with the rest points or orbits that were last tried, once there are any.
        held: One whose gains hold the plant there, once there is one.
        least_creep, is_cut_short: As for `GainsSearch`, of any search so far.
    """

    def __init__(
        self,
        problem: BackupProblem,
        report: Callable[[str], None],
        starts: Array | None = None,
        takes_any: bool = False,
    ) -> None:
        self.problem, self._report, self._takes_any = problem, report, takes_any
        self._starts = problem.states[:0] if starts is None else starts
        self.ending: Tuning | None = None
        self.held: Tuning | None = None
        self.least_creep, self.is_cut_short = math.inf, False

    def run(self, deadline: float) -> BackupFilter | None:
        """None if no filter keeps a state. The deadline is on the clock of `work_done`.

        Raises:
            DesignError: The plant has no rest point and no orbit within the constraints.
        """
        self._report("finding where the plant can rest")
        try:
            self.problem, tuning = rest_points(self.problem)
        except DesignError as error:
            self._report("finding an orbit")
            end = part_of(deadline, 0.6)
            found = self._best_orbit(orbits(self.problem, end), deadline)
            if self.ending is None and work_done() > end:
                raise DesignError(
                    f"{error} The search for an orbit ran out of its budget, so a larger "
                    "time_limit may find one."
                ) from None
            if self.ending is None:
                raise
            return found
        self.ending = tuning = with_constraint_order(self.problem, tuning)
        coasting = self._coasting(tuning, part_of(deadline, 0.5))
        if coasting and self._takes_any:
            return coasting
        steered = self._steered(tuning, deadline)
        if coasting and steered and coasting.tuning.steps <= steered.tuning.steps:
            return steered if self._is_better(steered, coasting) else coasting
        return coasting if self._is_better(coasting, steered) else steered

    def _best_orbit(self, found: Iterable[Tuning], deadline: float) -> BackupFilter | None:
        best = None
        for tuning in itertools.islice(found, _MOST_ORBITS):
            # A turning plant's remainder is the product of two errors, which second order bounds
            # well.
            tuning = replace(tuning, reduction_tolerance=_REDUCTION, order=2)
            self.ending = tuning = with_constraint_order(self.problem, tuning)
            safety = self._steered(tuning, part_of(deadline, 0.5))
            if self._is_better(safety, best):
                best = safety
            elif best:
                break
            if best and (self._takes_any or best.tuning.kept > (1 - ABOUT) * self.problem.allowed):
                break
        return best

    def _coasting(self, tuning: Tuning, deadline: float) -> BackupFilter | None:
        """A backup with no feedback, for a plant that comes to rest if it is left alone."""
        problem = self.problem
        if problem.actions is not None:
            return None
        rest = np.append(tuning.rests[0][: problem.n], idle_input(problem.system))
        tuning = replace(
            tuning,
            steps=LENGTHS[-1] + problem.delay,
            block=BLOCKS[2],
            rests=plain([rest]),
            anchors=tuple(range(problem.n, len(rest))),
            reduction_tolerance=_REDUCTION,
        )
        for horizon in (None, problem.horizon):
            safety = problem.filter(tuning, horizon)
            if (
                safety.at_rest.is_verified
                and call_at(safety.contains, problem.states[:_FEW]).mean() > COASTED
                and (found := self._with_length(tuning, horizon, deadline))
            ):
                return found
        return None

    def _steered(self, tuning: Tuning, deadline: float) -> BackupFilter | None:
        """For all time if that can be, and otherwise for the horizon."""
        end = part_of(deadline, 1 / 3)
        for horizon in (None, self.problem.horizon) if tuning.period == 1 else (None,):
            search = GainsSearch(self.problem, tuning, horizon, self._report)
            found = self._gains(search, horizon is None, end)
            self.least_creep = min(self.least_creep, search.least_creep)
            self.is_cut_short = search.is_cut_short
            if found is not None:
                self.held = found
                if self.problem.is_undisturbed and not self._takes_any:
                    found = self._by_states_kept(found, search.guesses, horizon, deadline)
                return self._with_length(found, horizon, deadline)
        return None

    def _gains(self, search: GainsSearch, is_for_all_time: bool, deadline: float) -> Tuning | None:
        share = 0.6 if is_for_all_time else 1
        if self._takes_any:
            return search.run(part_of(deadline, share), takes_any=True)
        input_error = 0.0
        if is_for_all_time and self.problem.draft.bounds.uncertain:
            input_error = _UNCERTAINTY
        elif is_for_all_time and self.problem.is_undisturbed:
            if not search.run(part_of(deadline, share), takes_any=True):
                return None
            is_held = partial(search.run, takes_any=True)
            input_error = next((e for e in _REMAINDERS if is_held(part_of(deadline, 0.2), e)), 0)
        found = search.run(part_of(deadline, share), input_error) if input_error else None
        return found or search.run(part_of(deadline, share))

    def _by_states_kept(
        self, tuning: Tuning, guesses: list[Array], horizon: int | None, deadline: float
    ) -> Tuning:
        """With no disturbance, the tube at rest says little of the weights. So a guess takes their
        place if a short plan then keeps clearly more states."""
        problem, end = self.problem, part_of(deadline, 0.2)

        def kept(tried: Tuning) -> float:
            safety = problem.filter(replace(tried, steps=LENGTHS[1] + problem.delay), horizon)
            states = problem.states[:_COMPARED]
            return call_at(safety.contains, states).mean() if safety.at_rest.is_verified else 0.0

        if problem.draft.bounds.is_large or tuning.period > 1 or not len(problem.states):
            return tuning
        most = kept(tuning)
        for guess in guesses[1::2]:
            if most > 1 - _CLEARLY or work_done() > end:
                break
            tried = replace(tuning, weights=weights_of(guess))
            if (share := kept(tried)) > most + _CLEARLY:
                tuning, most = tried, share
        return tuning

    def _with_length(
        self, tuning: Tuning, horizon: int | None, deadline: float
    ) -> BackupFilter | None:
        problem = self.problem
        build = partial(problem.filter, horizon=horizon)
        search = LengthSearch(build, problem.states, self._starts, self._report, deadline)
        found = (search.any_that_keeps if self._takes_any else search.run)(tuning, problem.delay)
        if found is None:
            self.is_cut_short = search.is_cut_short
            return None
        chosen, kept = found
        kept, allowed = (float(f"{share * problem.allowed:.3g}") for share in (kept, 1))
        return build(replace(chosen, kept=kept, allowed=allowed))

    def _is_better(self, one: BackupFilter | None, other: BackupFilter | None) -> bool:
        if one is None or other is None:
            return one is not None
        about = ABOUT * self.problem.allowed
        holds, other_holds = (
            not len(self._starts) or bool(call_at(each.contains, self._starts).all())
            for each in (one, other)
        )
        return holds and (not other_holds or one.tuning.kept > other.tuning.kept + about)
