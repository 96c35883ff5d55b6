"""What the car cannot control: the built-in disturbances, and how the lead drives.

Random numbers are a pure function of an episode's key. With no generator to advance, a batch draws
what single environments draw, and a seed gives the same traffic under every policy.

The lead drives in legs, each of which moves toward a speed at a rate and then holds it. Every leg
starts from the speed that the lead has, so it keeps to its limits from any state.
"""

import math

import numpy as np

from drcbf_gym.trusted.arrays import Array, Record
from drcbf_gym.trusted.native.jit import inlined

START, TRAFFIC, NOISE, GUST = range(4)  # independent streams
_STREAMS = 4


@inlined
def uniform_pair(key: int, stream: int, index: int) -> tuple[float, float]:
    """Two numbers in [0, 1): the halves of one output of the SplitMix64 generator."""
    bits = np.uint64(key) + np.uint64(index * _STREAMS + stream) * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    bits ^= bits >> np.uint64(31)
    return float(np.uint32(bits >> np.uint64(32))) / 2**32, float(np.uint32(bits)) / 2**32


DISTURBANCES = ("none", "case1", "case2", "random", "worst")
NONE, CASE1, CASE2, RANDOM, WORST, GIVEN_DISTURBANCE = range(6)

_GUST_SECONDS = 2.0


@inlined
def fractions(kind: int, key: int, substep: int, time: float) -> tuple[float, float]:
    """(d_u, d_m) over their bounds, each within ±1, for the substep whose middle is at `time`."""
    if kind == RANDOM:
        # Noise alone would average out within a step, so it rides on gusts that last.
        gust_u, gust_m = uniform_pair(key, GUST, int(time / _GUST_SECONDS))
        noise_u, noise_m = uniform_pair(key, NOISE, substep)
        unmatched, matched = 2 * gust_u + noise_u - 1.5, 2 * gust_m + noise_m - 1.5
        return min(max(unmatched, -1.0), 1.0), min(max(matched, -1.0), 1.0)
    if kind == WORST:
        return -1.0, 1.0
    # The paper's two cases, each signal divided by the sum of its terms' amplitudes.
    if kind == CASE1:
        noise_u, noise_m = uniform_pair(key, NOISE, substep)
        return (
            (8 * noise_u - 4 + math.sin(5 * time)) / 5,
            (8 * noise_m - 4 + 0.5 * math.cos(10 * time)) / 4.5,
        )
    if kind == CASE2:
        return (
            (2 * math.sin(5 * time) + 1.5 * math.cos(10 * time)) / 3.5,
            (math.sin(10 * time) + 2 * math.cos(6 * time)) / 3,
        )
    return 0.0, 0.0


GENERATED, CONSTANT, CYCLE, GIVEN_LEAD = range(4)

_INSTANT = 1e-9  # s; a leg this near its end is over, whichever way the clock was rounded
_HARD_STOP_CHANCE = 0.25
_SPRINT_CHANCE = 0.1


@inlined
def plan_leg(episode: Record, settings: Record, cycle: Array, time: float, speed: float) -> None:
    """Bring the episode's leg up to `time`. `cycle` is a row of times over a row of speeds."""
    if settings.lead == GENERATED:
        if episode.leg_end - time <= _INSTANT:
            _draw_leg(episode, settings, time, speed)
    elif settings.lead == CYCLE:
        last = cycle.shape[1] - 1
        while episode.leg <= last and cycle[0, episode.leg] - time <= _INSTANT:
            episode.leg += 1
        episode.leg_speed = cycle[1, min(episode.leg, last)]
        episode.leg_rate = settings.lead_max_acceleration
        episode.leg_end = math.inf
        if episode.leg <= last:
            episode.leg_end = cycle[0, episode.leg]
            needed = abs(episode.leg_speed - speed) / (episode.leg_end - time)
            episode.leg_rate = min(needed, settings.lead_max_acceleration)


@inlined
def command_leg(episode: Record, settings: Record, acceleration: float) -> None:
    """Make the leg hold `acceleration`, as far as the lead's limits allow."""
    episode.leg_speed = settings.lead_max_speed if acceleration > 0 else 0.0
    episode.leg_rate = min(abs(acceleration), settings.lead_max_acceleration)


@inlined
def _draw_leg(episode: Record, settings: Record, time: float, speed: float) -> None:
    kind, pause = uniform_pair(episode.key, TRAFFIC, 2 * episode.leg)
    pace, urgency = uniform_pair(episode.key, TRAFFIC, 2 * episode.leg + 1)
    episode.leg += 1
    if kind < _HARD_STOP_CHANCE and speed > 0:
        target, effort, hold = 0.0, 1.0, 1 + 3 * pause
    elif kind > 1 - _SPRINT_CHANCE:
        target, effort, hold = 0.7 + 0.3 * pace, 1.0, 2 + 6 * pause
    else:
        target, effort, hold = 0.2 + 0.6 * pace, 0.25 + 0.4 * urgency, 2 + 6 * pause
    episode.leg_speed = target * settings.lead_max_speed
    episode.leg_rate = effort * settings.lead_max_acceleration
    episode.leg_end = time + hold
    if episode.leg_rate > 0:
        episode.leg_end += abs(episode.leg_speed - speed) / episode.leg_rate
