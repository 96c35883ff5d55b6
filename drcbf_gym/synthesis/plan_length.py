"""Choosing how long a backup's plans are, and how finely they are verified. None of it is trusted.

Each choice costs time at every step, so a longer or finer one must keep clearly more states.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from drcbf_gym.filters.backup_filter import BackupFilter, Tuning
from drcbf_gym.synthesis.libraries import scipy
from drcbf_gym.synthesis.rehearsal import can_rehearse, mean_correction
from drcbf_gym.trusted.arrays import Array
from drcbf_gym.trusted.model.parameters import call_at
from drcbf_gym.trusted.native.work import work_done

LENGTHS = 15, 25, 40, 60, 90, 135, 200
ABOUT = 0.015  # shares of the states that differ by less count as the same
_CHANCE = 3.5  # states, by which two searches may differ with no cause
COASTED = 0.25  # the share of a few states that must coast to rest
_FEW, _MOST_HALVINGS = 0.15, 4  # if fewer are kept, the states that decide are drawn toward rest
_GAIN, _RELATIVE_GAIN = 0.04, 0.1  # of the states, which a finer verifier must add
_RETRIED = 64  # of the states that had no plan, on which a finer verifier is tried
_LEAST_CORRECTION, _FEWER = 0.02, 0.7  # of an input's scale, and what a longer plan may leave
_MIDDLING, _MOST_PIECES = 40, 6


class Trial(NamedTuple):
    held: float  # the share of the starts that has a plan
    kept: float  # and of the states
    safety: BackupFilter
    missed: Array  # the other states


class LengthSearch:
    """Searches until `deadline`, on the clock of `work_done`.

    Args:
        build: Makes the filter for a tuning.
        states: Extended states of the domain that meet the constraints.
        starts: Those that the user needs.
        report: Is told what is being tried.
        deadline: After which only the first length is tried.
    """

    def __init__(
        self,
        build: Callable[[Tuning], BackupFilter],
        states: Array,
        starts: Array,
        report: Callable[[str], None],
        deadline: float,
    ) -> None:
        self._build, self._report, self._deadline = build, report, deadline
        self._states, self._probes, self._starts = states, states, starts
        self._spent = 0.0  # on the last trial
        self.is_cut_short = False  # whether the deadline has kept a length from being tried

    def run(self, tuning: Tuning, delay: int) -> tuple[Tuning, float] | None:
        """The tuning, and the share of the states that it keeps. None if it would keep none."""
        best = self._shortest(tuning, delay)
        if best is None:
            return None
        if best.kept < _FEW and not tuning.anchors:
            self._draw_toward_rest(best.safety)
            best = self._shortest(tuning, delay) or best
        if not tuning.anchors and (finer := self._finest(best, delay)) is not None:
            best = self._shortest(finer.safety.tuning, delay, finer) or finer
        if not (best.kept or len(self._starts)):
            return None
        best = self._lengthened_for_the_loop(best, delay)
        is_drawn = self._probes is not self._states
        return best.safety.tuning, _share(best.safety, self._states) if is_drawn else best.kept

    def any_that_keeps(self, tuning: Tuning, delay: int) -> tuple[Tuning, float] | None:
        """As `run`, but the first length that keeps one of a few states will do."""
        self._probes = self._states[:_RETRIED]
        for steps in (each + delay for each in LENGTHS[::2]):
            trial = self._try(replace(tuning, steps=steps))
            if trial and trial.kept:
                return trial.safety.tuning, trial.kept
            if not self._has_time():
                break
        return None

    def _has_time(self) -> bool:
        return work_done() + 2 * self._spent < self._deadline

    def _try(self, tuning: Tuning) -> Trial | None:
        self._report(f"trying plans of {tuning.steps} steps")
        began, safety = work_done(), self._build(tuning)
        if not safety.at_rest.is_verified:
            return None
        held = _share(safety, self._starts) if len(self._starts) else 1.0
        is_kept = _kept(safety, self._probes)
        self._spent = work_done() - began
        return Trial(held, is_kept.sum() / max(len(is_kept), 1), safety, self._probes[~is_kept])

    def _shortest(self, tuning: Tuning, delay: int, known: Trial | None = None) -> Trial | None:
        """The shortest plan that keeps about as many states as any, and all the starts."""
        trials: list[Trial] = []
        about = max(ABOUT, _CHANCE / max(len(self._probes), 64))
        for steps in (each + delay for each in LENGTHS):
            if known and steps == known.safety.tuning.steps:
                trials.append(known)
            elif (trials or known) and not self._has_time():
                self.is_cut_short = True
                continue
            elif trial := self._try(replace(tuning, steps=steps)):
                trials.append(trial)
            shares = [each.kept for each in trials]
            least = COASTED if tuning.anchors else -1  # as the longest plan was seen to keep
            is_flat = len(shares) > 2 and least < max(shares[-2:]) < shares[-3] + about
            if trials and trials[-1].held == 1 and (is_flat or shares[-1] > 1 - about):
                break
        trials += [known] if known else []
        if not trials:
            return None
        held, kept = max(each[:2] for each in trials)
        return next(each for each in trials if each.held == held and each.kept >= kept - about)

    def _lengthened_for_the_loop(self, best: Trial, delay: int) -> Trial:
        """States with no plan may form a wall that is too thin for the samples to show, and that a
        running loop cannot cross. One runs where a pendulum is about to fall."""
        if not (self._has_time() and can_rehearse(best.safety)):
            return best
        starts = self._probes[_kept(best.safety, self._probes)]
        corrections = mean_correction(best.safety, starts)
        for steps in (each + delay for each in LENGTHS if each + delay > best.safety.tuning.steps):
            if corrections < _LEAST_CORRECTION or not self._has_time():
                break
            tuning = replace(best.safety.tuning, steps=steps)
            fewer = mean_correction(self._build(tuning), starts)
            trial = self._try(tuning) if fewer < _FEWER * corrections else None
            if not trial or trial.held < best.held or trial.kept < best.kept - ABOUT:
                break
            best, corrections = trial, fewer
        return best

    def _draw_toward_rest(self, safety: BackupFilter) -> None:
        """In a domain that is mostly lost anyway, the few states that are kept decide nothing."""
        n = len(safety.system.states)
        rest, probes, least = np.array(safety.tuning.rests[0][:n]), self._states.copy(), 1.0
        for _ in range(_MOST_HALVINGS):
            least /= 2
            probes[:, :n] = rest + least * (self._states[:, :n] - rest)
            if _share(safety, probes[:_RETRIED]) >= _FEW:
                break
        shares = np.resize(np.geomspace(least, 1, 5)[:-1], (len(probes), 1))
        probes[:, :n] = rest + shares * (self._states[:, :n] - rest)
        self._probes = probes

    def _finest(self, plain: Trial, delay: int) -> Trial | None:
        """The trial of the finest verifier that is worth its time, if any is."""
        best = plain
        for change in _refinements(plain.safety):
            if not self._has_time() or (best.held == 1 and best.kept > 1 - _GAIN):
                break
            self._report("trying a finer verifier")
            tuning = replace(best.safety.tuning, **change)
            if best.held < 1 or best.kept < 2 * _FEW:  # a finer tube may last longer, too
                tuning = replace(tuning, steps=max(tuning.steps, _MIDDLING + delay))
            needed = max(_GAIN, _RELATIVE_GAIN * best.kept)
            if best.held == 1:
                regained = _share(self._build(tuning), best.missed[:_RETRIED])
                if regained * (1 - best.kept) < needed:
                    continue
            trial = self._try(tuning)
            if trial and trial[:2] > (best.held, best.kept + needed):
                best = trial
        return None if best is plain else best


def _refinements(safety: BackupFilter) -> Iterator[dict[str, Any]]:
    system, model = safety.system, safety.model
    if not safety.bounds.order:
        yield {"order": 2}
    if model.size > model.n or safety.noise:
        return
    if model.m > 1 and model.period == 1:
        yield {"input_axes": _input_axes(safety).tolist()}
    counts = [2, 4]
    if system.step:
        counts = [each for each in range(2, _MOST_PIECES + 1) if system.substeps % each == 0]
    yield from ({"pieces": each} for each in counts)


def _input_axes(safety: BackupFilter) -> Array:
    """First the direction of the input that moves some state the most, and so on for the rest."""
    model, search = safety.model, safety.workspaces.search_for(safety.model)
    effects = search.tracking.home.jacobian[:, model.n :] / model.scale[: model.n, None]
    return np.asarray(scipy("linalg").qr(np.nan_to_num(effects).T, pivoting=True)[0].T)


def _kept(safety: BackupFilter, states: Array) -> np.ndarray:
    return np.asarray(call_at(safety.contains, states)) if len(states) else np.zeros(0, bool)


def _share(safety: BackupFilter, states: Array) -> float:
    return float(_kept(safety, states).sum() / max(len(states), 1))
