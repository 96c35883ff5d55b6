"""The trajectories from which a search starts."""

import math

from drcbf_gym.solvers import braking, refuge
from drcbf_gym.solvers import ilqr as lqr
from drcbf_gym.solvers.draft import Draft
from drcbf_gym.solvers.offers import Search
from drcbf_gym.solvers.stages import run_stage
from drcbf_gym.solvers.tracking import come_to_rest
from drcbf_gym.trusted.arrays import Array
from drcbf_gym.trusted.native.dense import assign, copy, diagonal
from drcbf_gym.trusted.native.jit import inner
from drcbf_gym.trusted.tube.loop import PlanLoop
from drcbf_gym.trusted.tube.model import CompiledModel, lifted

_NO_REFUGE = 1e6  # what that adds to a rest point's squared distance
_KNOWN_RESTS = 3
_SHORTEST_VIEW = 30  # steps, of the braking's LQR
_FIRMNESS, _SPARE = 2.0, 0.08  # times that LQR's gain, and the share of each input that is left
_FADING = 0.97  # of the tightening that an earlier tube needed, at each step


@inner
def resume_draft(search: Search, loop: PlanLoop, draft: Draft) -> None:
    """The candidate becomes what is left of the draft, and its feedback becomes the policy."""
    model, old, candidate = search.model, draft.trajectory, search.candidate
    age = loop.age if draft.is_stored else 0
    for k in range(model.steps + 1):
        row = min(k + age, model.steps)
        copy(old.reference[row], candidate.reference[k])
        assign(candidate.gains[k], old.gains[row], model.m, model.n)
        for i in range(model.n + model.m):
            faded = old.tightening[k, i] * _FADING**age
            candidate.tightening[k, i] = max(search.usual_tightening[k, i], faded)
    lqr.adopt_gains(search.ilqr, candidate)


@inner
def stay_on(search: Search, rest: Array) -> None:
    """The candidate stays at a rest point, or flies on from a point of an orbit."""
    model, candidate = search.model, search.candidate
    assign(candidate.tightening, search.usual_tightening, model.steps + 1, model.n + model.m)
    for k in range(model.steps + 1):
        copy(rest, candidate.reference[k])
        if k and model.period > 1:
            run_stage(search.ilqr, k - 1, candidate.reference[k - 1], search.ilqr.values, False)
            copy(search.ilqr.values[: model.n], candidate.reference[k])
    lqr.expand(search.ilqr, candidate, search.target, 0.0, False)


@inner
def cold_starts(search: Search) -> int:
    """How many there are. On a tape, saturated braking would take too long."""
    if search.model.period > 1:
        return 2 * len(search.rests)
    return 2 if search.ilqr.taped_stage else 3


@inner
def start_cold(search: Search, x: Array, attempt: int) -> None:
    """The candidate becomes one of the trajectories that need no earlier plan."""
    if search.model.period > 1:
        _start_in_orbit(search, x, attempt % len(search.rests), attempt < len(search.rests))
    elif attempt < 2:
        _start_at_rest(search, x, attempt == 0)
    else:
        _start_with_saturation(search, x, False)


@inner
def start_another_way(search: Search, x: Array, draft: Draft) -> None:
    """A candidate for the target that owes nothing to the draft. No iteration of iLQR would add a
    swing to a pendulum's braking, or turn a circle to the left into one to the right."""
    model, chosen, farthest = search.model, 0, -1.0
    if model.period == 1:
        _start_with_saturation(search, x, True)
        return
    own = draft.trajectory.reference[model.steps, model.n :]
    for i in range(len(search.rests)):
        distance = lqr.squared_distance(model, search.rests[i, model.n :], own)
        if distance > farthest:
            chosen, farthest = i, distance
    _start_in_orbit(search, x, chosen, True)


@inner
def _start_at_rest(search: Search, x: Array, is_local: bool) -> None:
    """The candidate becomes a regulator, about a rest point next to x or the nearest known one."""
    model, ilqr, rest = search.model, search.ilqr, search.rest
    nearest, least, room = search.rests[0], math.inf, search.usual_tightening[model.steps]
    for known in search.rests:
        distance = 0.0 if refuge.is_refuge(ilqr, known, room) else _NO_REFUGE
        distance += _squared_distance(model, known, x)
        if distance < least:
            nearest, least = known, distance
    copy(nearest, rest)
    copy(x[: model.n], rest)
    is_local = is_local and come_to_rest(search.tracking, rest)
    if is_local and not refuge.is_refuge(ilqr, rest, room):
        copy(rest, search.exposed_rest)
        copy(nearest, rest)
        refuge.approach(ilqr, rest, search.exposed_rest, room)
        is_local = come_to_rest(search.tracking, rest)
    if not is_local:
        copy(nearest, rest)
        for i in range(model.n):
            rest[i] = lifted(model, i, rest[i], x[i])
    stay_on(search, rest)
    lqr.backward_pass(search.ilqr, search.candidate, search.target, 0.0)


@inner
def _start_with_saturation(search: Search, x: Array, has_target: bool) -> None:
    """The candidate brakes with clipped inputs, toward whichever known rest point that nears best.

    A weak motor needs many swings to stop a pendulum, which no linear regulator foresees. If it
    `has_target`, that is its first input.
    """
    best, least = 0, math.inf
    for known in range(min(len(search.rests), _KNOWN_RESTS)):
        distance = _brake_with_saturation(search, x, search.rests[known], has_target)
        if distance < least:
            best, least = known, distance
    _brake_with_saturation(search, x, search.rests[best], has_target)
    model, candidate = search.model, search.candidate
    assign(candidate.tightening, search.usual_tightening, model.steps + 1, model.n + model.m)
    lqr.expand(search.ilqr, candidate, search.target, 0.0, False)
    for k in range(model.steps + 1):
        diagonal(search.ilqr.policies[k], 0.0, model.m, model.n + 1)


@inner
def _brake_with_saturation(search: Search, x: Array, rest: Array, has_target: bool) -> float:
    """Returns the squared distance from the rest point at which the candidate ends."""
    model, ilqr, gains = search.model, search.ilqr, search.braking.local_gains
    n, m, offset = model.n, model.m, search.offset
    run_stage(ilqr, model.steps, rest, ilqr.stages[model.steps], True)
    braking.find_gains(search.braking, gains)
    for k in range(model.steps + 1):
        row = search.candidate.reference[k]
        for i in range(n):
            row[i] = ilqr.values[i] if k else x[i]
            offset[i] = row[i] - lifted(model, i, rest[i], row[i])
        gain = gains[max(model.steps - k, min(model.steps, _SHORTEST_VIEW))]
        for j in range(m):
            change = 0.0
            for i in range(n):
                change += gain[j, i] * offset[i]
            room = search.usual_tightening[model.steps, n + j] + _SPARE * model.scale[n + j]
            low, high = model.input_low[j] + room, model.input_high[j] - room
            row[n + j] = min(max(rest[n + j] + _FIRMNESS * change, low), high)
            if k < model.delay:
                row[n + j] = x[n + model.carries + k * m + j]
            elif k == model.delay and has_target:
                row[n + j] = search.target[j]
        run_stage(ilqr, k, row, ilqr.values, False)
    return _squared_distance(model, rest, search.candidate.reference[model.steps])


@inner
def _start_in_orbit(search: Search, x: Array, known: int, is_local: bool) -> None:
    """The candidate holds a known orbit's input: from x on, or from that orbit's nearest row."""
    model, ilqr, rest, least = search.model, search.ilqr, search.rest, math.inf
    copy(search.rests[known], rest)
    if is_local:
        copy(x[: model.n], rest)
    else:
        run_stage(ilqr, model.steps, rest, ilqr.stages[model.steps], True)
        for row in ilqr.lap[: model.period]:
            distance = _squared_distance(model, row, x)
            if distance < least:
                least = distance
                for i in range(model.n):
                    rest[i] = lifted(model, i, row[i], x[i])
    stay_on(search, rest)
    lqr.backward_pass(ilqr, search.candidate, search.target, 0.0)


@inner
def _squared_distance(model: CompiledModel, row: Array, x: Array) -> float:
    """Between two states, each over its scale."""
    distance = 0.0
    for i in range(model.n):
        distance += ((lifted(model, i, row[i], x[i]) - x[i]) / model.scale[i]) ** 2
    return distance
