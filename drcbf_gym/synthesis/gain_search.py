"""The search for gains: samples propose, `certify` decides, and the budget ends it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from drcbf_gym.filters import qp_certificate
from drcbf_gym.filters.qp_filter import SafetyFilter
from drcbf_gym.synthesis.certify import LEFT_OUT, certify
from drcbf_gym.synthesis.evolution import evolve
from drcbf_gym.synthesis.trials import Trial, Trials, narrowed
from drcbf_gym.trusted.arrays import Array
from drcbf_gym.trusted.barrier.barriers import Barrier
from drcbf_gym.trusted.barrier.envelope import Envelope
from drcbf_gym.trusted.errors import DesignError
from drcbf_gym.trusted.model.sets import Bounds
from drcbf_gym.trusted.model.system import System
from drcbf_gym.trusted.native.work import work_done, work_with_compilation
from drcbf_gym.trusted.shield.certificate import Certificate

# Shares of the input range kept in hand. Half as much makes a proof several times as long.
_LEAST_SLACK, _FIRST_SLACK, _MOST_SLACK = 0.001, 0.01, 0.16
_DECELERATIONS = (1e-4, 1e3)  # the range searched, over the input's authority
_SLOPES = (1e-3, 2.0)  # the range searched, times the step
_SHARE = 1 / 3  # of the time left, for a search or a proof after which there may be others


@dataclass(frozen=True)
class Problem:
    system: System
    barriers: Sequence[Barrier]
    dt: float | None
    tight: bool
    starts: Bounds | ArrayLike | None
    noise: Bounds | None = None
    delay: int = 0
    horizon: int | None = (
        None  # the steps for which the proof must follow a state out of the domain
    )


@dataclass(frozen=True)
class Attempt:
    safety: SafetyFilter
    parameters: Array
    kept: float
    proof: Certificate

    @property
    def is_proved(self) -> bool:
        return self.proof.is_feasible


class GainSearch:
    """Runs until `deadline`, on the clock of `work_done`, and tells `report` what it is at.

    Gains that keep less than the share `least` of the domain are not worth a proof.
    """

    def __init__(
        self, problem: Problem, deadline: float, report: Callable[[str], None], least: float = 0.0
    ) -> None:
        self._problem, self._deadline, self._report = problem, deadline, report
        self._least = least
        self._full_deadline = work_with_compilation() + self._time_left  # with compilation counted
        report("building the constraints")
        self.trials = Trials(
            problem.system,
            problem.barriers,
            problem.dt,
            problem.tight,
            problem.starts,
            problem.noise,
            problem.delay,
        )

    def run(self) -> Attempt | None:
        """The proved attempt that keeps the most states, or else the most telling failure.

        A proof that is too slow is followed by the easiest, so that there is a filter to return.
        The slack is then bisected, between one that was too slow and one that was proved or was
        more than any gains can leave.
        """
        attempts: list[Attempt] = []
        slack, too_little, enough = _FIRST_SLACK, 0.0, math.inf
        while not attempts or self._time_left:
            # A steep curve keeps few more states, and bends too sharply for large boxes.
            steepest = min(_FIRST_SLACK / slack, 1) ** 0.75 if too_little else 1.0
            parameters, trial = self._best(narrowed(self._problem.system, slack), steepest)
            if self._least and (trial.kept < self._least or not trial.is_passed):
                if not too_little or slack < 1.5 * too_little:
                    break
                enough, slack = slack, math.sqrt(too_little * slack)
                continue
            if not trial.is_passed and slack == _FIRST_SLACK and self.trials.size:
                slack = _LEAST_SLACK  # the plant may have just enough
                continue
            # Gains that leave no slack may yet be provable, and samples may miss the safe set.
            is_last = not trial.is_passed or not trial.tested or not self.trials.size
            is_last |= slack == _MOST_SLACK
            has_filter = any(each.is_proved for each in attempts)
            is_only_hope = is_last and (trial.is_passed or not too_little)
            share = 1 if has_filter or is_only_hope else _SHARE
            attempts.append(self._attempt(parameters, trial, share * self._time_left))
            proof = attempts[-1].proof
            if proof.verdict == "refuted" and not is_last:
                slack = min(1.6 * slack, _MOST_SLACK)
                continue
            if proof.is_feasible or is_last:
                enough = slack
            else:
                too_little = slack
            has_filter |= proof.is_feasible
            is_late = has_filter and work_with_compilation() > self._full_deadline
            if not too_little or is_late or enough < (4.1 if has_filter else 1.1) * too_little:
                break
            slack = _MOST_SLACK if enough == math.inf else math.sqrt(too_little * enough)
        if proved := [each for each in attempts[::-1] if each.is_proved]:
            return max(proved, key=lambda each: each.kept)
        # An undecided filter says more than a refuted one that was asked for too much slack.
        return max(attempts[::-1], key=lambda each: each.proof.verdict != "refuted", default=None)

    @property
    def _time_left(self) -> float:
        return max(self._deadline - work_done(), 0)

    def _attempt(self, parameters: Array, trial: Trial, seconds: float) -> Attempt:
        doing = f"proving gains that keep {trial.kept:.0%} of the domain"
        self._report(doing)
        safety = self.trials.filter_for(parameters)
        if safety.qp.unsoundness:
            raise DesignError(f"No gains can be proved: {safety.qp.unsoundness}.")
        proof = certify(
            safety, seconds, progress=lambda _: self._report(doing), starts=self._problem.starts
        )
        if proof and self._problem.horizon:
            proof = self._beyond_the_domain(
                safety, self._problem.horizon * self.trials.step, seconds
            )
        if proof.counterexample is not None:
            self.trials.remember(proof.counterexample, is_start=leaves_out_a_start(proof))
        return Attempt(safety, parameters, trial.kept, proof)

    def _beyond_the_domain(
        self, safety: SafetyFilter, duration: float, seconds: float
    ) -> Certificate:
        doing = "following the states that leave the domain"
        if (box := Envelope(safety, duration).estimates()) is None:
            raise DesignError("Nothing bounds the states that leave the domain.")
        proof = qp_certificate.within(safety, box, seconds, lambda _: self._report(doing))
        if proof.counterexample is not None:
            self.trials.look_within(box)
        return proof

    def _best(self, limits: Bounds, steepest: float) -> tuple[Array, Trial]:
        """`steepest` is the share of the greatest slope that may be tried."""
        trials = self.trials
        if not trials.size:
            return np.empty(0), trials.run(np.empty(0), limits)

        def rounded(logarithms: Array) -> Array:
            return np.array([float(f"{value:.3g}") for value in np.exp(logarithms)])

        def loss(logarithms: Array) -> float:
            self._report("trying gains")
            trial = trials.run(rounded(logarithms), limits)
            if not trial.tested:
                return 2.0
            if not trial.is_passed:
                return (trial.depth + trial.missed) / (1 + trial.depth + trial.missed)
            return -trial.kept

        # Logarithms of each curve's a and s, over their scales.
        scales = np.log([(authority, 1 / trials.step) for authority in trials.authorities()])
        ranges, curves = np.log([_DECELERATIONS, (_SLOPES[0], steepest * _SLOPES[1])]), len(scales)
        end = work_done() + _SHARE * self._time_left
        # Opposed barriers leave a narrow window, far easier to find with one curve for all.
        best = np.tile(evolve(lambda one: loss((scales + one).ravel()), ranges, None, end), curves)
        is_hopeless = (
            self._least and loss((scales + best.reshape(-1, 2)).ravel()) > -self._least / 2
        )
        if curves > 1 and not is_hopeless:
            best = evolve(
                lambda own: loss(scales.ravel() + own), np.tile(ranges, (curves, 1)), best, end
            )
        parameters = rounded(scales.ravel() + best)
        return parameters, trials.run(parameters, limits)


def leaves_out_a_start(proof: Certificate) -> bool:
    return proof.counterexample is not None and proof.reason.startswith(LEFT_OUT)
