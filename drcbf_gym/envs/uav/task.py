"""What the agent is asked to do: its actions, observations and reward, and a plain pilot."""

import math
from typing import Any

import numpy as np
from gymnasium.spaces import Box, Space

from drcbf_gym.envs.uav.hazards import count_obstacles
from drcbf_gym.envs.uav.scene import APPROACH, Scene
from drcbf_gym.envs.uav.vectors import ZERO, Vector, add, dot, norm, scale, vector_at
from drcbf_gym.trusted.arrays import Array, Floats, Record
from drcbf_gym.trusted.native.jit import inner

# The reward, the margin, and whether the episode has terminated, been truncated and succeeded.
Outcome = tuple[float, float, bool, bool, bool]

GOAL_RADIUS = 0.5  # m
GOAL_REWARD = 10.0
CRASH_PENALTY = 10.0
TIME_PENALTY = 5.0  # over a whole episode: less than a crash, so that ending early never pays

OWN, EACH_OBSTACLE, HASTE, QUADROTOR_EXTRAS = 10, 4, 4, 14  # entries of the observation
ROTOR_EXTRAS = 11
_OBSERVATION_BOUND = 10.0
_BRAKING, _KNEE = APPROACH.deceleration, APPROACH.deceleration / APPROACH.slope
_HASTE_SCALE = 0.5  # m/s

_CRUISE_SPEED = 1.8  # m/s
_ARRIVAL_GAIN, _SPEED_GAIN = 1.5, 3.0  # 1/s


def action_space(size: int = 3) -> Space[Any]:
    return Box(-1.0, 1.0, (size,), np.float32)


def observation_space(scene: Scene) -> Space[Any]:
    size = OWN + EACH_OBSTACLE * scene.obstacles + HASTE
    size += 0 if scene.is_point else ROTOR_EXTRAS if scene.has_rotors else QUADROTOR_EXTRAS
    return Box(-_OBSERVATION_BOUND, _OBSERVATION_BOUND, (size,), np.float32)


def goal_seeking_action(states: Array, goals: Array, acceleration: float) -> Floats:
    """Straight for the goal, blind to all else. Both arrays may have a leading batch axis."""
    offset = goals - states[..., :3]
    distance = np.sqrt((offset * offset).sum(axis=-1, keepdims=True))
    velocity = offset * (_CRUISE_SPEED / np.maximum(distance, _CRUISE_SPEED / _ARRIVAL_GAIN))
    action = (_SPEED_GAIN / acceleration) * (velocity - states[..., 3:6])
    return (action / np.maximum(np.abs(action).max(axis=-1, keepdims=True), 1)).astype(np.float32)


@inner
def write(out: Floats, start: int, values: Vector, times: float) -> None:
    for axis in range(3):
        out[start + axis] = min(max(times * values[axis], -_OBSERVATION_BOUND), _OBSERVATION_BOUND)


@inner
def observe(
    state: Array, episode: Record, settings: Record, drone: Vector, velocity: Vector, out: Floats
) -> None:
    # Offsets are squashed: fine nearby, and a direction from afar.
    to_goal = add(vector_at(episode.goal, 0), drone, -1.0)
    write(out, 0, to_goal, 2 / (norm(to_goal) + 1))
    out[3] = 2 * norm(to_goal) / (norm(to_goal) + 5)
    write(out, 4, velocity, 0.5)
    write(out, 7, (drone[0] / 8, drone[1] / 8, (drone[2] - 2) / 2), 1.0)
    count = count_obstacles(state)
    for i in range(count):
        offset = add(vector_at(state, 6 + 3 * i), drone, -1.0)
        distance, rank = norm(offset), 0
        for j in range(count):
            other = norm(add(vector_at(state, 6 + 3 * j), drone, -1.0))
            rank += other < distance or (other == distance and j < i)
        closeness = 2 / (1 + max(distance - settings.contact, 0.0) / 2)
        write(out, OWN + EACH_OBSTACLE * rank, scale(offset, 1 / max(distance, 1e-9)), closeness)
        out[OWN + EACH_OBSTACLE * rank + 3] = closeness
    _observe_haste(state, settings, OWN + EACH_OBSTACLE * count, out)


@inner
def _observe_haste(state: Array, settings: Record, start: int, out: Floats) -> None:
    """Haste is 1 at a speed that leaves just enough room to brake, and fades at lower ones.

    A small network is slow to learn that from offsets and velocities, and leans on the filter.
    """
    toward, total = ZERO, 0.0
    for i in range(count_obstacles(state)):
        offset = add(vector_at(state, 6 + 3 * i), vector_at(state, 0), -1.0)
        direction = scale(offset, 1 / max(norm(offset), 1e-9))
        room = max(norm(offset) - settings.keep_out, 0.0)
        allowed = math.sqrt(2 * _BRAKING * room + _KNEE**2) - _KNEE - settings.closing_speed
        haste = math.exp(min(dot(direction, vector_at(state, 3)) - allowed, 0.0) / _HASTE_SCALE)
        toward, total = add(toward, direction, haste), total + haste
    write(out, start, toward, 2.0)
    out[start + 3] = min(2 * total, _OBSERVATION_BOUND)


@inner
def judge(
    episode: Record, settings: Record, before: Vector, after: Vector, margin: float
) -> Outcome:
    """Count the step. Each metre toward the goal earns 1."""
    episode.steps += 1
    goal = vector_at(episode.goal, 0)
    distance = norm(add(goal, after, -1.0))
    reward = norm(add(goal, before, -1.0)) - distance - TIME_PENALTY / settings.episode_steps
    has_crashed = margin < 0
    has_arrived = distance <= GOAL_RADIUS and not has_crashed
    reward += GOAL_REWARD * has_arrived - CRASH_PENALTY * has_crashed
    terminated = has_crashed or has_arrived
    truncated = episode.steps >= settings.episode_steps and not terminated
    return reward, margin, terminated, truncated, has_arrived
