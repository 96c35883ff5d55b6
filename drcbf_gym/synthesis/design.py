"""From a plant's equations and its constraints to a filter that is proved."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial

from numpy.typing import ArrayLike

from drcbf_gym.filters.backup_filter import BackupFilter
from drcbf_gym.filters.qp_filter import SafetyFilter
from drcbf_gym.synthesis.backup_problem import BackupProblem
from drcbf_gym.synthesis.backup_tuning import Tuner
from drcbf_gym.synthesis.design_cache import remembered
from drcbf_gym.synthesis.gain_search import GainSearch, Problem
from drcbf_gym.synthesis.obstacles import Diagnosis
from drcbf_gym.synthesis.progress import Report, part_of
from drcbf_gym.synthesis.starts import Starts
from drcbf_gym.synthesis.velocity import velocity_filter
from drcbf_gym.trusted.arrays import Array
from drcbf_gym.trusted.barrier.barriers import KDRCBF
from drcbf_gym.trusted.checks import positive, vectors, whole
from drcbf_gym.trusted.errors import DesignError
from drcbf_gym.trusted.expressions.tracing import Traced
from drcbf_gym.trusted.model.domain import describe
from drcbf_gym.trusted.model.estimate import checked_delay, checked_noise
from drcbf_gym.trusted.model.limits import check_size
from drcbf_gym.trusted.model.parameters import is_on_input
from drcbf_gym.trusted.model.sets import Bounds
from drcbf_gym.trusted.model.system import StateFunction, System, traced_constraint, unkept
from drcbf_gym.trusted.shield.filter import Filter
from drcbf_gym.trusted.tube.model import checked_actions

_ABOUT_AS_MANY = 0.95  # of the states that a backup plan keeps
_BACKUP_SHARE, _BARRIER_SHARE = 0.6, 0.5  # of the time left

Constraints = Mapping[str, StateFunction] | Sequence[StateFunction] | StateFunction


def design(
    system: System,
    constraints: Constraints,
    dt: float,
    *,
    starts: Bounds | ArrayLike | None = None,
    noise: Bounds | None = None,
    delay: int = 0,
    actions: ArrayLike | None = None,
    horizon: int = 100_000,
    time_limit: float = 60,
    progress: Callable[[float], None] | None = None,
) -> Filter:
    """Return a filter that keeps the constraints, and that `certify` proves.

    It uses DRCBFs where they keep about as many states, and can be proved wherever a policy can
    take the plant, beyond the domain too. Otherwise it uses a backup plan.
    Printing the filter says which, and what share of the domain it keeps.

    Args:
        system: The plant, with finite `inputs` and a finite `domain`. For a backup plan the domain
            only says which states matter: what must hold is a constraint.
        constraints: Functions b, safe where b(x) ≥ 0, in a list or by name. One whose second
            argument is named `u` limits the input together with the state. The system's
            `valid_where` are added to them.
        dt: The time for which each action is held, in seconds.
        starts: A box of states, or a list of them, from which a run must be guaranteed, apart from
            those that break a constraint. `certify` says whether that is proved or only sampled.
        noise: Bounds on the measured state less the true one. The guarantee is for the true one.
        delay: The whole steps before an action takes effect. The plant does the delaying. Until
            the first arrives, it gets the input nearest to zero.
        actions: For a `Discrete` space: row i is the input that action i applies.
        horizon: The steps of an episode that the proof must cover, where it cannot cover all time.
        time_limit: The budget of the whole call, in seconds of work on a typical core, compilation
            aside. Work is counted and not timed, so a slow or busy machine takes longer, and finds
            the same filter.
        progress: Called now and then with the share of `time_limit` that is spent. Without it, a
            line on the terminal shows the same.

    Raises:
        DesignError: No filter could be proved. The message names what stands in the way.
    """
    if not isinstance(system, System):
        raise TypeError(f"system must be a System, not {system!r}.")
    dt, horizon = positive(dt, "dt"), whole(horizon, "horizon", 1)
    named = _named(constraints, system)
    noise, delay = checked_noise(noise, len(system.states)), checked_delay(delay)
    table = None if actions is None else checked_actions(actions, system)
    is_plain = not (noise or delay or system.has_inexact_parameters) and table is None
    is_plain &= not any(is_on_input(b) for b in named.values())
    if is_plain and (safety := velocity_filter(system, named, dt, starts)):
        return safety
    report = Report("design", time_limit, progress)
    barriers = [KDRCBF(b, name=name) for name, b in named.items()]
    problem = Problem(system, barriers, dt, True, starts, noise, delay, horizon)
    wanted = (
        starts
        if isinstance(starts, Bounds | None)
        else vectors(starts, len(system.states), "list of starts")
    )
    options = dt, wanted, noise, delay, table, horizon, report.deadline
    return remembered(partial(_search, problem, named, table, report), system, named, *options)


def _search(
    problem: Problem, constraints: dict[str, Traced], actions: Array | None, report: Report
) -> Filter:
    system, dt, starts, horizon = problem.system, problem.dt, problem.starts, problem.horizon
    assert dt and horizon
    with report:
        wanted = BackupProblem(
            system, constraints, dt, actions, horizon, problem.noise, problem.delay
        )
        needed = None if starts is None else Starts(wanted.draft, starts)
        tuner, obstacle = Tuner(wanted, report, needed.states if needed else None), ""
        try:
            backup = tuner.run(part_of(report.deadline, _BACKUP_SHARE))
        except DesignError as error:
            backup, obstacle = None, str(error)
        if backup and needed and not isinstance(missed := needed.check(backup, 0), str):
            obstacle, backup = _left_out(backup, missed), None
        # A large model's Lie derivatives take minutes to compile, and are too many to prove.
        may_have_barriers = system.drift is not None and not wanted.draft.bounds.is_large
        if may_have_barriers and actions is None and not wanted.draft.input_constraints:
            least = _ABOUT_AS_MANY * backup.tuning.kept if backup else 0.0
            if (safety := _barriers(problem, least, report)) is not None:
                return safety
        if backup is None:
            raise DesignError(obstacle or Diagnosis(tuner, report.deadline, report).message())
    return backup


def _left_out(backup: BackupFilter, start: Array) -> str:
    return (
        f"The starts cannot all be kept: no plan was found from {describe(backup.system, start)}. "
        f"Narrow the starts. Without them, {backup.tuning.kept:.0%} of the domain is kept."
    )


def _barriers(problem: Problem, least: float, report: Report) -> SafetyFilter | None:
    with suppress(DesignError):  # such as a constraint with a corner, which only a plan can keep
        best = GainSearch(problem, part_of(report.deadline, _BARRIER_SHARE), report, least).run()
        if best is not None and best.is_proved:
            best.safety.design_note = f"DRCBFs, which keep {best.kept:.0%} of the domain"
            return best.safety
    return None


def _named(constraints: Constraints, system: System) -> dict[str, Traced]:
    if isinstance(constraints, Mapping):
        pairs = [(str(name), b) for name, b in constraints.items()]
    else:
        listed = constraints if isinstance(constraints, Sequence) else [constraints]
        pairs = [(f"constraint {i}", b) for i, b in enumerate(listed)]
    if not pairs:
        raise ValueError("constraints is empty. Give at least one function b, safe where b(x) ≥ 0.")
    check_size(len(pairs), "constraints", "The design")
    named = {name: traced_constraint(b, name, system, True) for name, b in pairs}
    if len(named) < len(pairs):
        raise ValueError("Two constraints have names that read the same. Rename one of them.")
    for name, b in unkept(system, list(named.values())).items():
        while name in named:
            name = f"the model's {name}"
        named[name] = b
    return dict(sorted(named.items(), key=lambda pair: is_on_input(pair[1])))
