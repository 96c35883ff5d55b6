"""The compiled calls that join the physics to the task, for one car or a batch.

Each changes its states and episodes in place. `settings` is an array of one record.
"""

import math
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from drcbf_gym.envs.acc import signals, task
from drcbf_gym.envs.acc.physics import State, advance
from drcbf_gym.envs.acc.scenario import Scenario
from drcbf_gym.trusted.arrays import Array, Flags, Floats, Record, Records
from drcbf_gym.trusted.checks import real_array
from drcbf_gym.trusted.native.jit import compiled, inlined

Outcome: TypeAlias = tuple[float, float, bool, bool]  # reward, margin, terminated, truncated

_brief = partial(compiled, brief=True)


@_brief
def start(
    states: Array,
    episodes: Records,
    settings: Records,
    cars: NDArray[np.intp],
    draws: Array,
) -> None:
    """Begin an episode for each of `cars`, from its own uniform draw in [0, 1)."""
    for i in range(len(cars)):
        car = cars[i]
        episode: Record = episodes[car]
        common: Record = settings[0]
        episode.key = int(draws[i] * 2**53)
        episode.steps = episode.leg = 0
        episode.travelled = episode.command = episode.leg_speed = episode.leg_rate = 0.0
        episode.leg_end = 0.0 if common.lead == signals.GENERATED else math.inf
        states[car, 0], states[car, 1], states[car, 2] = task.draw_start(episode.key, common)


@_brief
def observe(states: Array, settings: Records, observations: Floats) -> None:
    for car in range(len(states)):
        task.observe(_read(states, car), settings[0], observations[car])


@_brief
def step_one(
    states: Array,
    episodes: Records,
    settings: Records,
    cycle: Array,
    action: float,
    observation: Floats,
) -> Outcome:
    """Step a lone car. The reward is NaN, and nothing changes, if its input is bad."""
    if not _is_valid(_read(states, 0), action, settings[0]):
        return math.nan, math.nan, False, False
    state = _step(_read(states, 0), episodes[0], settings[0], cycle, action)
    states[0, 0], states[0, 1], states[0, 2] = state
    task.observe(state, settings[0], observation)
    return _finish(state, episodes[0], settings[0])


@_brief
def first_invalid(states: Array, settings: Records, actions: Array, skip: Flags) -> int:
    """The first car with a NaN action or an impossible state, or −1."""
    for car in range(len(states)):
        if not (skip[car] or _is_valid(_read(states, car), actions[car], settings[0])):
            return car
    return -1


@_brief
def step_many(
    states: Array,
    episodes: Records,
    settings: Records,
    cycle: Array,
    actions: Array,
    skip: Flags,
    outcomes: tuple[Array, Array, Flags, Flags],
) -> None:
    """Step each car but those to `skip`, and write the parts of its outcome."""
    rewards, margins, terminated, truncated = outcomes
    for car in range(len(states)):
        if not skip[car]:
            state = _step(_read(states, car), episodes[car], settings[0], cycle, actions[car])
            states[car, 0], states[car, 1], states[car, 2] = state
            outcome = _finish(state, episodes[car], settings[0])
            rewards[car], margins[car], terminated[car], truncated[car] = outcome


@_brief
def substep_given(
    states: Array,
    episodes: Records,
    settings: Records,
    cycle: Array,
    car: int,
    action: float,
    substep: int,
    given: tuple[float, float, float],
) -> None:
    """One substep under a user's d_u, d_m and a_lead. After the last, call `finish_given`."""
    state = _read(states, car)
    common: Record = settings[0]
    if substep == 0:
        _begin(state, episodes[car], common, action)
    if common.lead == signals.GIVEN_LEAD:
        signals.command_leg(episodes[car], common, given[2])
    state = advance(state, episodes[car], common, cycle, substep, given[0], given[1])
    states[car, 0], states[car, 1], states[car, 2] = state


@_brief
def finish_given(states: Array, episodes: Records, settings: Records, car: int) -> Outcome:
    return _finish(_read(states, car), episodes[car], settings[0])


@inlined
def _read(states: Array, car: int) -> State:
    return states[car, 0], states[car, 1], states[car, 2]


@inlined
def _is_valid(state: State, action: float, settings: Record) -> bool:
    return (
        not math.isnan(action)
        and math.isfinite(state[0])
        and 0 <= state[1] <= settings.max_speed
        and 0 <= state[2] <= settings.lead_max_speed
    )


@inlined
def _begin(state: State, episode: Record, settings: Record, action: float) -> None:
    episode.command = task.command(action, settings)
    episode.least_gap = state[0]


@inlined
def _step(state: State, episode: Record, settings: Record, cycle: Array, action: float) -> State:
    _begin(state, episode, settings, action)
    for substep in range(settings.substeps):
        state = advance(state, episode, settings, cycle, substep, 0.0, 0.0)
    return state


@inlined
def _finish(state: State, episode: Record, settings: Record) -> Outcome:
    episode.steps += 1
    return (
        task.reward(state[1], episode.command, settings),
        episode.least_gap - settings.min_gap,
        episode.least_gap <= 0,
        episode.steps >= settings.episode_steps,
    )


_LARGEST_DISTURBANCE = 1e4  # beyond this a substep's series need not converge


def step_with_functions(
    states: Array, episodes: Records, scenario: Scenario, car: int, action: float
) -> Outcome:
    """Step one car in place. Pass copies, since a function may fail halfway through the step."""
    start = int(episodes["steps"][car]) * scenario.dt
    d_u = d_m = a_lead = 0.0
    for substep in range(scenario.substeps):
        time = start + substep * (scenario.dt / scenario.substeps)
        if scenario.disturbance_function is not None:
            d_u, d_m = _disturbance(scenario.disturbance_function(time, states[car].copy()), time)
        if scenario.lead_function is not None:
            a_lead = _acceleration(scenario.lead_function(time, states[car].copy()), time)
        given = (d_u, d_m, a_lead)
        substep_given(
            states, episodes, scenario.settings, scenario.cycle, car, action, substep, given
        )
    return finish_given(states, episodes, scenario.settings, car)


def _disturbance(value: Any, time: float) -> tuple[float, float]:
    d_u, d_m = real_array(value, "The disturbance function's result (d_u, d_m)", (2,)).tolist()
    if not (abs(d_u) <= _LARGEST_DISTURBANCE and abs(d_m) <= _LARGEST_DISTURBANCE):
        raise ValueError(
            f"The disturbance function gave ({d_u}, {d_m}) at t = {time:g} s. Return d_u in m/s "
            f"and d_m in m/s², each finite and within ±{_LARGEST_DISTURBANCE:g}."
        )
    return d_u, d_m


def _acceleration(value: Any, time: float) -> float:
    acceleration = real_array(value, "The lead function's acceleration", (), (1,)).item()
    if math.isnan(acceleration):
        raise ValueError(
            f"The lead function gave NaN at t = {time:g} s. Return an acceleration in m/s²."
        )
    return acceleration
