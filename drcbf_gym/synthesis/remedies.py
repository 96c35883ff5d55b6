"""What to change when no gains can be proved. A remedy is named only once it has been proved."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from drcbf_gym.synthesis.gain_search import Attempt, GainSearch, Problem, leaves_out_a_start
from drcbf_gym.synthesis.trials import Trials
from drcbf_gym.trusted.barrier.barriers import KDRCBF
from drcbf_gym.trusted.errors import DesignError
from drcbf_gym.trusted.model.sets import Ball, Bounds
from drcbf_gym.trusted.model.system import input_limits
from drcbf_gym.trusted.native.work import work_done, work_with_compilation
from drcbf_gym.trusted.shield.session import INFEASIBLE

_SPARE = 0.25  # beyond the input that the best gains need, as a share of it
_LEAST_TIME = 0.5  # seconds, for a check to be worth starting


def advice(
    problem: Problem,
    trials: Trials,
    failed: Attempt,
    deadline: float,
    report: Callable[[str], None],
) -> str:
    """The first change with which a filter is proved before the deadline, or those in vain.

    The deadline is on the clock of `work_with_compilation`, which is most of each check.
    """
    in_vain, is_cut_short = [], False
    for cause, change, changed in _changes(problem, trials, failed):
        if (seconds := (deadline - work_with_compilation()) / 2) < _LEAST_TIME:
            is_cut_short = True
            break
        doing = f"no gains were proved; checking whether some are with {change}"
        try:
            search = GainSearch(changed, work_done() + seconds, partial(_instead, report, doing))
            if (best := search.run()) and best.is_proved:
                gains = ", ".join(repr(each.gains) for each in best.safety.barriers)
                return f"{cause}With {change}, `tune` finds gains and proves them: {gains}."
        except DesignError:
            pass
        in_vain.append(change)
    text = f"None were proved with {', or with '.join(in_vain)}, either. " if in_vain else ""
    if is_cut_short:
        return f"{text}A longer time_limit would let `tune` look for what must change."
    return f"{text}Check that the constraints can all be kept, from the whole domain."


def _instead(report: Callable[[str], None], doing: str, _: str) -> None:
    report(doing)


def _changes(
    problem: Problem, trials: Trials, failed: Attempt
) -> Iterator[tuple[str, str, Problem]]:
    """Each is what it would show, a few words, and the changed problem. The cheapest come first."""
    system, dt, limits = problem.system, problem.dt, input_limits(problem.system)

    def with_inputs(inputs: Bounds, cause: str) -> tuple[str, str, Problem]:
        return cause, f"inputs={inputs}", replace(problem, system=system.replace(inputs=inputs))

    freed = [b.changed(gains=None) if isinstance(b, KDRCBF) else b for b in problem.barriers]
    if any(new.gains != old.gains for new, old in zip(freed, problem.barriers, strict=True)):
        yield "", "the given gains left out", replace(problem, barriers=freed)
    if leaves_out_a_start(failed.proof):
        yield "The starts ask too much. ", "starts=None", replace(problem, starts=None)
    if dt is not None and not problem.tight:
        yield "", "tight=True", replace(problem, tight=True)
    if weakness := _weakest_limit(limits, trials, failed):
        yield with_inputs(*weakness)
    twice = Bounds(np.minimum(limits.low, 2 * limits.low), np.maximum(limits.high, 2 * limits.high))
    if twice != limits:
        yield with_inputs(twice, "The inputs are too weak. ")
    if problem.noise is not None:
        quieter = Bounds(problem.noise.low / 2, problem.noise.high / 2)
        yield "The noise is too large. ", f"noise={quieter}", replace(problem, noise=quieter)
    if problem.delay:
        sooner = problem.delay // 2
        yield "The delay is too long. ", f"delay={sooner}", replace(problem, delay=sooner)
    if dt is not None:
        yield "The step is too long. ", f"dt={dt / 4:g}", replace(problem, dt=dt / 4)
    if (region := system.disturbances) is not None:
        half: Ball | Bounds = (
            Ball(region.radius / 2)
            if isinstance(region, Ball)
            else Bounds(region.low / 2, region.high / 2)
        )
        changed = replace(problem, system=system.replace(disturbances=half))
        if half != region:
            yield "The disturbance is too strong. ", f"disturbances={half}", changed


def _weakest_limit(limits: Bounds, trials: Trials, failed: Attempt) -> tuple[Bounds, str] | None:
    """Wider limits, by what the best gains found would need of an input that had none."""
    failures = trials.run(failed.parameters, limits).failures
    unlimited = np.full(len(limits), np.inf)
    needed, outcomes = trials.solve(failures, Bounds(-unlimited, unlimited))
    if not len(failures) or (outcomes >= INFEASIBLE).any():
        return None
    excess = np.stack([limits.low - needed, needed - limits.high])
    side, k, j = np.unravel_index(np.argmax(excess), excess.shape)
    ends, need = np.array([limits.low, limits.high]), needed[k, j]
    cause = (
        f"The {'upper' if side else 'lower'} limit of input {j}, {ends[side, j]:g}, is too weak: "
        f"the {'best gains found' if trials.size else 'barriers as given'} need {need:.3g}. "
    )
    ends[side, j] = float(f"{need + (1 if side else -1) * _SPARE * abs(need):.2g}")
    return (Bounds(*ends), cause) if excess[side, k, j] > 0 and ends[0, j] <= ends[1, j] else None
