"""Why no backup filter was found. A change is named only if a filter was then found with it."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from drcbf_gym.synthesis.authority import dead_inputs, straightened, unstable_mode
from drcbf_gym.synthesis.backup_problem import BackupProblem
from drcbf_gym.synthesis.backup_tuning import Tuner
from drcbf_gym.trusted.arrays import Array
from drcbf_gym.trusted.errors import DesignError
from drcbf_gym.trusted.model.domain import describe
from drcbf_gym.trusted.model.sets import Ball, Bounds
from drcbf_gym.trusted.model.system import input_limits
from drcbf_gym.trusted.native.work import work_done

_LEAST_TIME, _MOST_TIME = 0.05, 3.0  # seconds of work, for one trial
_SHARES = 1e-1, 1e-2, 1e-4, 1e-8, 1e-16  # of a cause, which are tried until one works
_CLOSE = 1.2  # the ratio between a share that works and one that fails, at which bisection ends


class Cause(NamedTuple):
    """Something of which there can be less."""

    name: str
    # The problem with this share of it left, and the argument that says so.
    reduced: Callable[[BackupProblem, float], tuple[BackupProblem, str]]


class Diagnosis:
    """Tries easier problems than the one on which `tuner` failed, until `deadline`."""

    def __init__(self, tuner: Tuner, deadline: float, report: Callable[[str], None]) -> None:
        assert tuner.ending is not None
        self._tuner, self._problem, self._deadline = tuner, tuner.problem, deadline
        self._report = lambda _: report("no filter was proved; finding out why")
        self._rest, self._has_run_out = np.array(tuner.ending.rests[0]), False
        self._has_orbit = tuner.ending.period > 1

    def message(self) -> str:
        problem, tuner = self._problem, self._tuner
        where = describe(problem.system, self._rest[: problem.n].round(9) + 0.0)
        if self._has_orbit:
            where = f"the orbit through {where}"
        failure = f"The inputs could not be shown to hold the plant near {where}."
        if tuner.held:
            failure = (
                f"The inputs hold the plant near {where}, but a plan was found for none of "
                f"{len(problem.states)} states of the domain that meet the constraints."
            )
        sentences = [failure, self._finding(), self._creeping()]
        if tuner.is_cut_short:
            sentences.append(
                "The search ran out of its budget, so a larger time_limit may succeed."
            )
        elif self._has_run_out:
            sentences.append("The search for the cause ran out of its budget, which is time_limit.")
        return " ".join(filter(None, sentences))

    def _finding(self) -> str:
        """The cause and its remedy, or else what was tried in vain."""
        problem = calm = self._problem
        causes = list(_causes(problem))
        for cause in causes:
            calm = cause.reduced(calm, 0)[0]
        if causes and self._works(calm):
            alone = [c for c in causes if len(causes) == 1 or self._works(c.reduced(problem, 0)[0])]
            if len(alone) > 1:
                remedies = ". So is one with ".join(self._how_much([cause]) for cause in alone)
                return f"{_too_large(alone)} A filter is found with {remedies}."
            blamed = alone or causes
            return f"{_too_large(blamed)} A filter is found with {self._how_much(blamed)}."
        unstable = self._instability()
        if unstable and not dead_inputs(problem, self._rest):
            return unstable
        without = " and ".join(f"no {cause.name}" for cause in causes)
        in_vain = [without] if causes and not self._has_run_out else []
        for (finding, change, easier), (*_, changed) in zip(
            self._changes(calm), self._changes(problem), strict=False
        ):
            if self._works(easier):
                also = f", and {without}" if causes and not self._works(changed) else ""
                return f"{finding} A filter is found with {change}{also}."
            in_vain += [] if self._has_run_out else [change]
        tried = f"None was found with {', or with '.join(in_vain)}, either." if in_vain else ""
        return f"{unstable} {tried}".strip()

    def _works(self, problem: BackupProblem) -> bool:
        seconds = min((self._deadline - work_done()) / 4, _MOST_TIME)
        if seconds < _LEAST_TIME:
            self._has_run_out = True
            return False
        with suppress(DesignError):
            tuner = Tuner(problem, self._report, takes_any=True)
            return tuner.run(work_done() + seconds) is not None
        return False

    def _how_much(self, causes: list[Cause]) -> str:
        """The arguments that work. The bisection is on the logarithm of the causes' share."""

        def reduced(share: float) -> tuple[BackupProblem, list[str]]:
            problem, arguments = self._problem, []
            for cause in causes:
                problem, argument = cause.reduced(problem, share)
                arguments.append(argument)
            return problem, arguments

        good, bad = 0.0, 1.0
        for share in _SHARES:
            if self._works(reduced(share)[0]):
                good = share
                break
            bad = share
        while good and bad > _CLOSE * good and not self._has_run_out:
            share = math.sqrt(good * bad)
            good, bad = (share, bad) if self._works(reduced(share)[0]) else (good, share)
        return " and ".join(reduced(good)[1])

    def _changes(self, problem: BackupProblem) -> Iterator[tuple[str, str, BackupProblem]]:
        """Each is what it would show, a few words, and the changed problem."""
        system, n = problem.system, problem.n
        if dead := dead_inputs(problem, self._rest):
            names = " and ".join(f"u[{j}]" for j in dead)
            yield (
                f"The cause is a dead zone: near its value at rest, {names} has no effect, so no "
                "linear feedback can use it.",
                f"a model in which the effect of {names} is a straight line from limit to limit",
                straightened(problem, self._rest, dead),
            )
        if self._tuner.held:
            for share in (0.1, 0.01):
                rest, ends = self._rest[:n], np.array([problem.box.low, problem.box.high])[:, :n]
                domain = Bounds(*_rounded(rest + share * (ends - rest), 3))
                easier = replace(problem, system=system.replace(domain=domain))
                yield "Most of the domain is beyond saving.", f"domain={domain}", easier
        for factor in () if system.step else (5, 25):
            dt = float(_rounded(problem.dt / factor))
            yield "The step is too long.", f"dt={dt:g}", replace(problem, dt=dt)
        if problem.actions is None:
            limits = input_limits(system)
            inputs = Bounds(
                np.minimum(limits.low, 4 * limits.low), np.maximum(limits.high, 4 * limits.high)
            )
            easier = replace(problem, system=system.replace(inputs=inputs))
            yield "The inputs are too weak.", f"inputs={inputs}", easier
        else:
            inputs = Bounds(problem.box.low[n:], problem.box.high[n:])
            easier = replace(problem, actions=None, system=system.replace(inputs=inputs))
            yield "The actions are too coarse.", "continuous inputs in their place", easier
        for horizon in (1000, 100):
            if horizon < problem.horizon:
                finding = "No feedback holds the plant for all time, and the horizon is too long."
                yield finding, f"horizon={horizon}", replace(problem, horizon=horizon)

    def _instability(self) -> str:
        if self._has_orbit or not (found := unstable_mode(self._problem, self._rest)):
            return ""
        names, growth = found
        return (
            f"A motion of {' and '.join(names)} is unstable there, and no input has any effect on "
            f"it. It grows by {growth - 1:.2%} in each step."
        )

    def _creeping(self) -> str:
        if not 0 < self._tuner.least_creep < math.inf:
            return ""
        return (
            "While it is held still, the plant could not be shown to stay slower than "
            f"unless_at_rest's `below`. That would have to be about {self._tuner.least_creep:.2g} "
            "larger."
        )


def _too_large(causes: list[Cause]) -> str:
    names = " and the ".join(cause.name for cause in causes)
    return f"The {names} {'is' if len(causes) == 1 else 'together are'} too large."


def _causes(problem: BackupProblem) -> Iterator[Cause]:
    if problem.system.disturbances:
        yield Cause("disturbance", _with_less_disturbance)
    if problem.noise:
        yield Cause("noise", _with_less_noise)
    if problem.delay:
        yield Cause("delay", _with_less_delay)
    for name in problem.system.uncertain:
        yield Cause(f"uncertainty in {name}", partial(_with_less_uncertainty, name))


def _with_less_disturbance(problem: BackupProblem, share: float) -> tuple[BackupProblem, str]:
    region = problem.system.disturbances
    assert region is not None
    if isinstance(region, Ball):
        region = Ball(float(_rounded(share * region.radius)))
    else:
        region = _shrunk(region, share)
    easier = replace(problem, system=problem.system.replace(disturbances=region))
    return easier, f"disturbances={region}"


def _with_less_noise(problem: BackupProblem, share: float) -> tuple[BackupProblem, str]:
    assert problem.noise is not None
    noise = Bounds(*_rounded(share * np.array([problem.noise.low, problem.noise.high])))
    return replace(problem, noise=noise if share else None), f"noise={noise if share else None}"


def _with_less_delay(problem: BackupProblem, share: float) -> tuple[BackupProblem, str]:
    delay = math.floor(share * problem.delay)
    return replace(problem, delay=delay), f"delay={delay}"


def _with_less_uncertainty(
    name: str, problem: BackupProblem, share: float
) -> tuple[BackupProblem, str]:
    ranges = dict(problem.system.uncertain)
    ranges[name] = _shrunk(ranges[name], share)
    easier = replace(problem, system=problem.system.replace(uncertain=ranges))
    return easier, f"{name} within {ranges[name]}"


def _shrunk(bounds: Bounds, share: float) -> Bounds:
    """Toward zero in each entry that holds zero, and toward the middle in the others."""
    ends = np.array([bounds.low, bounds.high])
    centre = np.where((bounds.low <= 0) & (bounds.high >= 0), 0, ends.mean(axis=0))
    return Bounds(*_rounded(centre + _rounded(share * (ends - centre)), 12))


def _rounded(values: Array | float, digits: int = 2) -> Array:
    """So that the value which is tried is the very one that the message prints."""
    return np.vectorize(lambda value: float(f"{value:.{digits}g}") + 0.0, otypes=[float])(values)
