"""Choosing the gains that keep the most states while the filter can still be proved."""

from collections.abc import Callable, Sequence

import numpy as np

from drcbf_gym.errors import DesignError
from drcbf_gym.kernel import projection
from drcbf_gym.kernel.arrays import Array
from drcbf_gym.safety.barriers import Barrier
from drcbf_gym.safety.chain import recorded
from drcbf_gym.safety.checks import as_tuple, positive
from drcbf_gym.safety.filter import SafetyFilter
from drcbf_gym.safety.proof.certify import certify, describe, finite_domain
from drcbf_gym.safety.proof.trials import Trial, Trials, narrowed
from drcbf_gym.safety.sets import Bounds
from drcbf_gym.safety.system import System, input_limits

# Shares of the input range kept in hand. Half as much makes a proof several times as long.
_LEAST_SLACK, _FIRST_SLACK, _MOST_SLACK = 0.001, 0.01, 0.16
_DECELERATIONS = (1e-4, 1e3)  # the range searched, over the input's authority
_SLOPES = (1e-3, 2.0)  # the range searched, times the step
_GENERATIONS = 30
_MOST_CANDIDATES = 60  # in a generation


def tune(
    system: System,
    barriers: Sequence[Barrier] | Barrier,
    dt: float | None = None,
    *,
    time_limit: float = 60,
) -> SafetyFilter:
    """Choose the missing gains, and return a filter that `certify` proves.

    The search keeps as much of `system.domain` in the safe set as it can. Barriers that have gains
    keep them. Print the filter to see the choice as code.

    Args:
        system: The plant, with a finite `domain`.
        barriers: The constraints, such as `KDRCBF(b)`.
        dt: As for `SafetyFilter`.
        time_limit: Seconds for the proofs of all candidates together.

    Raises:
        DesignError: No gains could be proved. The message says which limit is too weak.
    """
    finite_domain(system)
    time_left = positive(time_limit, "time_limit")
    barriers = [recorded(b, i, len(system.states)) for i, b in enumerate(as_tuple(barriers))]
    trials = Trials(system, barriers, dt)
    slack = _FIRST_SLACK
    while True:
        parameters, trial = _best(trials, narrowed(system, slack))
        safety = trials.filter_for(parameters)
        if safety.caveat:
            raise DesignError(f"No gains can be proved: {safety.caveat}.")
        if len(trial.failures) and slack == _FIRST_SLACK and trials.size:
            slack = _LEAST_SLACK  # the plant may have just enough
            continue
        # Even gains that leave no slack may be provable, and sampling may have missed the safe set.
        is_last = len(trial.failures) > 0 or not trial.tested or not trials.size
        is_last |= slack == _MOST_SLACK
        proof = certify(safety, time_left if is_last else time_left / 3)
        if proof.verdict == "proved":
            return safety
        if is_last:
            break
        if proof.counterexample is not None:
            trials.remember(proof.counterexample)
        slack = min(slack * (4 if proof.verdict == "unknown" else 1.6), _MOST_SLACK)
        time_left = max(time_left - proof.seconds, 0)
    if proof.counterexample is not None:
        trials.remember(proof.counterexample)
    weakness = _weakness(system, trials, trials.run(parameters, input_limits(system)))
    raise DesignError(
        f"No gains could be proved. {weakness}The last attempt was {proof.verdict}: "
        + proof.reason.removesuffix(" Lower the gains, or let tune choose them.")
    )


def _best(trials: Trials, limits: Bounds) -> tuple[Array, Trial]:
    from scipy.optimize import differential_evolution

    def rounded(logarithms: Array) -> Array:
        return np.array([float(f"{value:.3g}") for value in np.exp(logarithms)])

    def loss(logarithms: Array) -> float:
        trial = trials.run(rounded(logarithms), limits)
        if not trial.tested:
            return 2.0
        if len(trial.failures):
            return trial.depth / (1 + trial.depth)
        return -trial.kept

    def search(function: Callable[[Array], float], ranges: Array, start: Array | None) -> Array:
        return differential_evolution(
            function,
            ranges,
            x0=start,
            maxiter=_GENERATIONS * min(len(ranges) // 2, 3),
            popsize=max(min(12, _MOST_CANDIDATES // len(ranges)), 1),
            tol=0,
            atol=2e-4,
            polish=False,
            seed=0,
        ).x

    if not trials.size:
        return np.empty(0), trials.run(np.empty(0), limits)
    # Logarithms of each curve's a and s, over their scales.
    scales = np.log([(authority, 1 / trials.step) for authority in trials.authorities()])
    ranges, curves = np.log([_DECELERATIONS, _SLOPES]), len(scales)
    # Opposed barriers leave a narrow window, which is far easier to find with one curve for all.
    best = np.tile(search(lambda shared: loss((scales + shared).ravel()), ranges, None), curves)
    if curves > 1:
        best = search(lambda own: loss(scales.ravel() + own), np.tile(ranges, (curves, 1)), best)
    parameters = rounded(scales.ravel() + best)
    return parameters, trials.run(parameters, limits)


def _weakness(system: System, trials: Trials, trial: Trial) -> str:
    """Name the limit that the best gains found run into, and how far it would have to move."""
    if not len(trial.failures):
        return ""
    limits = input_limits(system)
    unlimited = np.full(len(limits), np.inf)
    needed, outcomes = trials.solve(trial.failures, Bounds(-unlimited, unlimited))
    if (hopeless := outcomes >= projection.INFEASIBLE).any():
        x = trial.failures[np.argmax(hopeless), : len(system.states)]
        return (
            f"At {describe(system, x)}, no input of any size would do: the barriers conflict, or "
            "the input has no hold on one. Shrink the disturbance bound, dt or the domain, or "
            "write a two-sided limit as two barriers. "
        )
    excess = np.stack([limits.low - needed, needed - limits.high])
    side, k, j = np.unravel_index(np.argmax(excess), excess.shape)
    word, limit = ("upper", limits.high[j]) if side else ("lower", limits.low[j])
    return (
        f"The {word} limit of input {j}, {limit:g}, is too weak: the best gains found need "
        f"{needed[k, j]:.3g}. Widen `inputs`, or shrink the disturbance bound or dt. "
    )
