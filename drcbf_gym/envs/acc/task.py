"""What the agent is asked to do: its starts, actions, observations and reward."""

from typing import Any

import numpy as np
from gymnasium.spaces import Box, Space

from drcbf_gym.envs.acc import signals
from drcbf_gym.envs.acc.limits import SET_SPEED, CarLimits, drag
from drcbf_gym.envs.acc.physics import State
from drcbf_gym.envs.acc.signals import START, uniform_pair
from drcbf_gym.trusted.arrays import Array, Floats, Record
from drcbf_gym.trusted.native.jit import inlined

OBSERVATIONS = 4
FARTHEST_START = 1e5  # m; above any drawn gap, whatever the limits

_OBSERVATION_BOUND = 10.0
_COMFORT_WEIGHT = 0.2
_CRUISE_GAIN = 0.5  # 1/s


def action_space() -> Space[Any]:
    return Box(-1.0, 1.0, (1,), np.float32)


def observation_space() -> Space[Any]:
    """The same under all limits, so that a trained policy loads behind any lead."""
    return Box(-_OBSERVATION_BOUND, _OBSERVATION_BOUND, (OBSERVATIONS,), np.float32)


def cruise_action(speed: Array, limits: CarLimits, dt: float) -> Floats:
    """The action that steers each speed toward the set speed."""
    wanted = min(_CRUISE_GAIN, 1 / dt) * (SET_SPEED - speed) + drag(speed)
    action = wanted / np.where(wanted >= 0, limits.max_acceleration, limits.max_braking)
    return np.clip(action, -1, 1).astype(np.float32)


@inlined
def draw_start(key: int, settings: Record) -> State:
    """A rolling start, often closing on the lead, from which gentle braking keeps the gap."""
    pace, own_pace = uniform_pair(key, START, 0)
    room, _ = uniform_pair(key, START, 1)
    lead_speed = settings.lead_start_speed
    if settings.lead == signals.GENERATED or settings.lead == signals.GIVEN_LEAD:
        lead_speed = (0.1 + 0.7 * pace) * settings.lead_max_speed
    fastest = min(lead_speed + 25, SET_SPEED + 3, settings.max_speed)
    slowest = max(min(lead_speed, fastest) - 8, 0.0)
    speed = fastest - own_pace * own_pace * (fastest - slowest)

    spare = settings.max_braking - settings.matched_bound - settings.lead_max_acceleration
    braking = min(max(0.73 * spare, 0.3), 2.3)
    closing = max(speed - (1 - settings.unmatched_share) * lead_speed, 0.0)
    needed = closing * closing / (2 * braking) + closing  # to brake, after a second's delay
    return settings.min_gap + needed + 2 + 40 * room**4, speed, lead_speed


@inlined
def command(action: float, settings: Record) -> float:
    """The acceleration u that an action asks for: 0 coasts."""
    limit = settings.max_acceleration if action >= 0 else settings.max_braking
    return min(max(action, -1.0), 1.0) * limit


@inlined
def observe(state: State, settings: Record, out: Floats) -> None:
    gap, speed, lead_speed = state
    room = gap - settings.min_gap
    out[0] = 2 * room / (abs(room) + 50)  # fine near the barrier, yet bounded
    out[1] = speed / 20 - 1
    out[2] = lead_speed / 20 - 1
    out[3] = min(max((lead_speed - speed) / 10, -_OBSERVATION_BOUND), _OBSERVATION_BOUND)


@inlined
def reward(speed: float, command: float, settings: Record) -> float:
    """Within 0…1, so that ending an episode early never pays. The gap plays no part."""
    pace = max(1 - abs(speed - SET_SPEED) / SET_SPEED, 0.0)
    effort = command / max(settings.max_braking, settings.max_acceleration)
    return (1 - _COMFORT_WEIGHT) * pace + _COMFORT_WEIGHT * (1 - effort * effort)
