"""The two cars over one substep, split wherever either changes what it is doing.

    gap' = lead_speed − speed + d_u,    speed' = u − drag(speed) + d_m,    lead_speed' = a_lead

While the inputs are constant, the speed is a Taylor series in t. Drag is so weak that, over a
substep, the terms past the fifth power are below rounding.
"""

import math
from typing import TypeAlias

from drcbf_gym.envs.acc import signals
from drcbf_gym.envs.acc.limits import DRAG_CONSTANT, DRAG_LINEAR, DRAG_QUADRATIC, MASS
from drcbf_gym.trusted.arrays import Array, Record
from drcbf_gym.trusted.native.jit import inlined

LONGEST_SUBSTEP = 0.02  # s

Series: TypeAlias = tuple[float, float, float, float, float, float]  # lowest power first

_CONSTANT, _LINEAR, _QUADRATIC = DRAG_CONSTANT / MASS, DRAG_LINEAR / MASS, DRAG_QUADRATIC / MASS
# Multiplying is several times quicker than dividing.
_THIRD, _FIFTH, _SIXTH = 1 / 3, 1 / 5, 1 / 6


@inlined
def drive(
    speed: float, push: float, max_speed: float, length: float
) -> tuple[Series, float, float]:
    """The speed's series, how long it is valid, and the speed by then.

    That is `length`, unless the car stops or reaches `max_speed` sooner.
    """
    v1 = push - (_CONSTANT + speed * (_LINEAR + _QUADRATIC * speed))
    if (speed <= 0 and v1 <= 0) or (speed >= max_speed and v1 >= 0):
        return (speed, 0.0, 0.0, 0.0, 0.0, 0.0), length, speed
    slope = _LINEAR + 2 * _QUADRATIC * speed
    v2 = -0.5 * slope * v1
    v3 = -_THIRD * (slope * v2 + _QUADRATIC * v1 * v1)
    v4 = -0.25 * (slope * v3 + 2 * _QUADRATIC * v1 * v2)
    v5 = -_FIFTH * (slope * v4 + _QUADRATIC * (2 * v1 * v3 + v2 * v2))
    series = (speed, v1, v2, v3, v4, v5)
    end = _value(series, length)
    if 0 <= end <= max_speed:
        return series, length, end
    end = 0.0 if end < 0 else max_speed
    time = (end - speed) / v1
    for _ in range(3):  # Newton's method, from a guess that is right to three digits
        time -= (_value(series, time) - end) / _slope(series, time)
    return series, min(max(time, 0.0), length), end


@inlined
def follow(
    gap: float, opening: float, opening_rate: float, speed: Series, length: float
) -> tuple[float, float]:
    """The gap after `length`, and the least gap on the way."""
    rate = (opening - speed[0], opening_rate - speed[1], -speed[2], -speed[3], -speed[4], -speed[5])
    end = gap + integral(rate, length)
    least = min(gap, end)
    # The car's acceleration is monotone, so the gap's rate turns at most once.
    first, last = rate[1], _slope(rate, length)
    turn = length * first / (first - last) if first * last < 0 else length
    at_turn = _value(rate, turn)
    if rate[0] < 0 < at_turn:
        least = min(least, gap + integral(rate, _rising_root(rate, 0.0, turn)))
    elif turn < length and at_turn < 0 < _value(rate, length):
        least = min(least, gap + integral(rate, _rising_root(rate, turn, length)))
    return end, least


@inlined
def integral(c: Series, t: float) -> float:
    """The series integrated from 0 to t."""
    tail = 0.25 * c[3] + t * (_FIFTH * c[4] + t * _SIXTH * c[5])
    return t * (c[0] + t * (0.5 * c[1] + t * (_THIRD * c[2] + t * tail)))


@inlined
def _value(c: Series, t: float) -> float:
    return c[0] + t * (c[1] + t * (c[2] + t * (c[3] + t * (c[4] + t * c[5]))))


@inlined
def _slope(c: Series, t: float) -> float:
    return c[1] + t * (2 * c[2] + t * (3 * c[3] + t * (4 * c[4] + t * 5 * c[5])))


@inlined
def _rising_root(c: Series, low: float, high: float) -> float:
    for _ in range(24):  # the gap is flat there: its error is the square of the time's
        middle = 0.5 * (low + high)
        if _value(c, middle) < 0:
            low = middle
        else:
            high = middle
    return 0.5 * (low + high)


State: TypeAlias = tuple[float, float, float]  # gap, speed, lead speed

_ROUNDING = 1 + 1e-12


@inlined
def advance(
    state: State,
    episode: Record,
    settings: Record,
    cycle: Array,
    substep: int,
    given_u: float,
    given_m: float,
) -> State:
    """The state after this step's `substep`, under `episode.command`; lowers `episode.least_gap`.

    `given_u` and `given_m` are a user's own d_u and d_m, and otherwise zero.
    """
    gap, speed, lead_speed = state
    whole = settings.dt / settings.substeps
    start = episode.steps * settings.dt + substep * whole
    unmatched, matched = signals.fractions(
        settings.disturbance,
        episode.key,
        episode.steps * settings.substeps + substep,
        start + 0.5 * whole,
    )
    scale, bound = settings.disturbance_scale, settings.unmatched_share
    # d_u = share·lead_speed + offset, so that a bounded d_u shrinks as the lead slows.
    share, offset = scale * unmatched * bound, scale * given_u
    push = episode.command + scale * (matched * settings.matched_bound + given_m)
    offset_in_bound = 0 < abs(offset) <= bound * lead_speed * _ROUNDING

    left = whole
    while left > 0:
        time = start + (whole - left)
        signals.plan_leg(episode, settings, cycle, time, lead_speed)
        length = min(left, episode.leg_end - time)
        change = episode.leg_speed - lead_speed
        lead_rate, arrival = 0.0, math.inf
        if change != 0 and episode.leg_rate > 0:
            lead_rate = math.copysign(episode.leg_rate, change)
            arrival = change / lead_rate
        series, length, speed = drive(speed, push, settings.max_speed, min(length, arrival))

        lead_end = episode.leg_speed
        if length < arrival:
            lead_end = min(max(lead_speed + lead_rate * length, 0.0), settings.lead_max_speed)
        if offset_in_bound and abs(offset) > bound * lead_end:
            # Held any longer, a user's d_u would leave a bound that the user kept to.
            share, offset = min(max(offset / lead_speed, -bound), bound), 0.0
        opening = (1 + share) * lead_speed + offset
        gap, least = follow(gap, opening, (1 + share) * lead_rate, series, length)

        episode.least_gap = min(episode.least_gap, least)
        episode.travelled += integral(series, length)
        lead_speed = lead_end
        left -= length
    return gap, speed, lead_speed
