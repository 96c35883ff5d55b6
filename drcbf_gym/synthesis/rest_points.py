"""Finding where a plant can rest within its constraints, and scales that fit such a point."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from drcbf_gym.filters.backup_filter import Tuning
from drcbf_gym.solvers.planner import new_search
from drcbf_gym.solvers.probes import find_rest
from drcbf_gym.synthesis.backup_problem import BackupProblem, plain
from drcbf_gym.trusted.arrays import Array
from drcbf_gym.trusted.errors import DesignError
from drcbf_gym.trusted.model.domain import describe
from drcbf_gym.trusted.model.parameters import ends_of, moving_in
from drcbf_gym.trusted.model.sets import Bounds

_SEEDS, _RESTS = 256, 24
_OTHER_PARAMETERS = 3  # values that are tried, if the middle of their ranges has no rest point
_MOST_SCALE = 30  # of a constraint, over its value at the best rest point
_NO_ROOM = 1e-9  # of a scale: what is left of zero after rounding


def rest_points(problem: BackupProblem) -> tuple[BackupProblem, Tuning]:
    """A tuning with rest points and scales, and the problem with the parameters that they need.

    In the middle of its range, an obstacle may leave the plant nowhere to rest.
    """
    try:
        return problem, _at_typical_parameters(problem)
    except DesignError:
        first = problem.n + ends_of(problem.system.uncertain).shape[1]
        for state in problem.states[: _OTHER_PARAMETERS * bool(problem.system.parameters)]:
            other = replace(problem, typical=tuple(state[first:].tolist()))
            with suppress(DesignError):
                return other, _at_typical_parameters(other)
        raise


def seeds_for(problem: BackupProblem, count: int) -> Array:
    """States and inputs from which to search. As many as can be meet the constraints."""
    box, states = problem.box, problem.states[:count, : problem.n]
    seeds = np.random.default_rng(0).uniform(box.low, box.high, (count, len(box)))
    seeds[: len(states), : problem.n] = states
    return seeds


def input_room(problem: BackupProblem, rows: Array) -> Array:
    """For each input that can vary, its distance from the nearer limit, over half its range."""
    low, high, inputs = (
        problem.box.low[problem.n :],
        problem.box.high[problem.n :],
        rows[:, problem.n :],
    )
    return np.minimum(inputs - low, high - inputs)[:, low < high] / ((high - low) / 2)[low < high]


def with_scales(problem: BackupProblem, rests: Array) -> Tuning:
    """The draft's tuning with these rest points, and with scales that fit the first."""
    halves, n = np.array(problem.draft.tuning.scales[: len(problem.box)]), problem.n
    scales = np.append(_extents(problem, rests[0, :n], halves[:n]), halves[n:])
    # The lower quartile, since a squared distance grows without end far from its obstacle.
    values = np.vstack([problem.values(problem.states), problem.values(rests[:1, :n])])
    at_rest = problem.values_for_all_time(rests[:1])[0]
    sizes = np.append(2 * np.quantile(values, 0.25, axis=0), at_rest[values.shape[1] :])
    sizes = np.minimum(np.where(np.isfinite(sizes) & (sizes > 0), sizes, 1), _MOST_SCALE * at_rest)
    scales = np.append(scales, sizes)
    return replace(problem.draft.tuning, scales=tuple(scales.tolist()), rests=plain(rests))


def _at_typical_parameters(problem: BackupProblem) -> Tuning:
    draft, box, n = problem.draft, problem.box, problem.n
    tracking = new_search(draft.model, draft.planner_model, draft.tuning).tracking
    seeds = seeds_for(problem, _SEEDS)
    seeds[-1], seeds[-2] = (box.low + box.high) / 2, np.clip(0, box.low, box.high)
    points = seeds[::-1].copy()
    points[:, np.flatnonzero(draft.bounds.is_unread)] = 0
    rests = points[[find_rest()(tracking, point) for point in points]]
    rounding = 1e-9 * np.array(draft.tuning.scales[: len(box)])
    is_within = (box.low - rounding <= rests) & (rests <= box.high + rounding)
    rests = rests[(is_within[:, :n] | draft.bounds.is_unread).all(axis=1)]
    if not len(rests):
        raise DesignError(
            "No equilibrium was found in the domain, and no orbit. A backup plan must end at rest, "
            "or under a steady input that brings the state back to itself, apart from any state "
            "that no constraint depends on."
        )
    values, rooms = problem.values_for_all_time(rests), input_room(problem, rests)
    values -= _NO_ROOM * np.abs(np.nan_to_num(problem.values_with_inputs(seeds))).mean(axis=0)
    is_inside = (values > 0).all(axis=1)
    if not (is_usable := is_inside & (rooms > _NO_ROOM).all(axis=1)).any():
        raise DesignError(_why_none(problem, rests, values, is_inside))
    rests, values, rooms = rests[is_usable], values[is_usable], rooms[is_usable]
    room = np.hstack([values / np.median(values, axis=0), 2 * rooms]).min(axis=1)
    rests = rests[np.argsort(-room, kind="stable")]
    tuning = with_scales(problem, rests[:1])
    spread, roomy = [rests[0]], rests[: max(len(rests) * 3 // 4, 1)]
    for _ in range(_RESTS - 1):
        offsets = (roomy[:, None] - spread) / tuning.scales[: len(box)]
        gaps = np.linalg.norm(offsets, axis=-1).min(axis=1)
        spread += [roomy[gaps.argmax()]] if gaps.max() > 0.05 else []
    return replace(tuning, rests=plain(spread))


def _extents(problem: BackupProblem, rest: Array, halves: Array) -> Array:
    """Along each state from the rest point, how far the constraints let it go on average."""
    shares, reach = np.geomspace(1e-3, 1, 48), np.zeros(problem.n)
    for i, sign in np.ndindex(problem.n, 2):
        line = rest + np.outer((2 * sign - 1) * shares * halves[i], np.eye(problem.n)[i])
        holds = (problem.values(line) >= 0) | np.array(problem.draft.bounds.is_passive, bool)
        is_free = np.logical_and.accumulate(holds.all(axis=1))
        reach[i] += shares[max(is_free.sum() - 1, 0)] * halves[i] / 2
    return reach


def _why_none(problem: BackupProblem, rests: Array, values: Array, is_inside: Any) -> str:
    system, n = problem.system, problem.n
    if is_inside.any():
        rest = rests[is_inside][np.abs(rests[is_inside, n:]).sum(axis=1).argmin()]
        return (
            "No equilibrium was found within the constraints that the inputs can hold with "
            f"room to spare. At {describe(system, rest[:n])} it takes u = "
            f"{rest[n:].round(6).tolist()}, and the inputs are "
            f"{Bounds(problem.box.low[n:], problem.box.high[n:])}."
        )
    if cornered := _without_refuge(problem, rests, values):
        return (
            f"There is no refuge from {' and '.join(moving_in(system))}: at no rest point that was "
            f"found is {cornered!r} sure to hold, wherever that moves. No filter can avoid a "
            "pursuer that reaches everywhere. Narrow its range or its speed, or ask only that the "
            "plant has stopped before any contact: unless_at_rest(b, speed=lambda x: ...)."
        )
    best = np.nan_to_num(values, nan=-np.inf).min(axis=1).argmax()
    broken = [name for name, b in zip(problem.constraints, values[best], strict=True) if not b > 0]
    return (
        "No equilibrium was found within the constraints, and no orbit. A backup plan must end in "
        f"one of the two. The nearest equilibrium, {describe(system, rests[best, :n])}, breaks "
        f"{' and '.join(map(repr, broken))}, or lies on its very edge. Check the sign of each "
        "b (safe means b(x) ≥ 0), and leave a little room around rest."
    )


def _without_refuge(problem: BackupProblem, rests: Array, values: Array) -> str:
    """The constraint that most rest points meet at some readings, but not for all time, or ""."""
    if not (problem.system.motions.count and len(problem.states)):
        return ""
    n = problem.n
    readings = np.resize(problem.states[:, n:], (len(rests), problem.states.shape[1] - n))
    is_free = (problem.values(np.hstack([rests[:, :n], readings])) > 0).all(axis=1)
    failures = (~(values[is_free, : len(problem.on_state)] > 0)).sum(axis=0)
    return [*problem.constraints][failures.argmax()] if failures.any() else ""
