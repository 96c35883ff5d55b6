"""Obstacles, walls, floor and ceiling: how they move, and how near the drone comes to them."""

import math

from drcbf_gym.envs.uav.flight import CONTROL_DT
from drcbf_gym.envs.uav.scene import BAND, CLIMB_SHARE, CROSS, DRIFT, GIVEN_MOTION, PURSUE
from drcbf_gym.envs.uav.vectors import ZERO, Vector, add, dot, norm, scale, vector_at
from drcbf_gym.trusted.arrays import Array, Record
from drcbf_gym.trusted.native.jit import inner

_SWEEP = 0.9  # m: how far a crossing obstacle goes to each side


@inner
def count_obstacles(state: Array) -> int:
    return state.size // 3 - 2


@inner
def steer(state: Array, episode: Record, settings: Record, drone: Vector) -> None:
    """Choose each obstacle's velocity for this step: within its limits, times the scale."""
    speed = settings.obstacle_speed
    limits = (speed, speed, CLIMB_SHARE * speed)
    low, high = (
        (-settings.fence, -settings.fence, BAND[0]),
        (settings.fence, settings.fence, BAND[1]),
    )
    for i in range(count_obstacles(state)):
        centre, wanted = vector_at(state, 6 + 3 * i), ZERO
        if settings.motion == GIVEN_MOTION:
            wanted = vector_at(episode.velocities[i], 0)
        elif settings.motion == PURSUE:
            x, y, z = scale(add(drone, centre, -1.0), 1 / CONTROL_DT)
            share = speed / max(abs(x), abs(y), speed, 1e-12)
            wanted = (share * x, share * y, z)
        elif settings.motion == DRIFT or settings.motion == CROSS:
            _turn_back(episode.headings[i], centre, vector_at(episode.anchors[i], 0), settings)
            heading = vector_at(episode.headings[i], 0)
            wanted = scale(heading, speed / norm(heading))
        for axis in range(3):
            velocity = settings.scale * min(max(wanted[axis], -limits[axis]), limits[axis])
            velocity = min(velocity, (high[axis] - centre[axis]) / CONTROL_DT)
            episode.velocities[i, axis] = max(velocity, (low[axis] - centre[axis]) / CONTROL_DT)


@inner
def _turn_back(heading: Array, centre: Vector, anchor: Vector, settings: Record) -> None:
    if settings.motion == CROSS:
        if dot(add(centre, anchor, -1.0), vector_at(heading, 0)) >= _SWEEP:
            heading[0], heading[1] = -heading[0], -heading[1]
        return
    for axis in range(3):
        low, high = BAND if axis == 2 else (-settings.roam, settings.roam)
        if centre[axis] >= high - 1e-9 if heading[axis] > 0 else centre[axis] <= low + 1e-9:
            heading[axis] = -heading[axis]


@inner
def move(state: Array, episode: Record) -> None:
    for i in range(count_obstacles(state)):
        for axis in range(3):
            state[6 + 3 * i + axis] += CONTROL_DT * episode.velocities[i, axis]
        state[8 + 3 * i] = min(max(state[8 + 3 * i], BAND[0]), BAND[1])  # against rounding


@inner
def nearest(
    state: Array, episode: Record, settings: Record, drone: Vector, elapsed: float
) -> tuple[float, Vector]:
    """The gap from the drone's hull to the nearest hazard, and the direction in which that lies.

    `elapsed` is the time into a step, for which the obstacles have been steered but not moved.
    """
    x, y, z = drone
    if math.isnan(x + y + z):
        return -math.inf, ZERO
    gap, toward = z - settings.floor, (0.0, 0.0, -1.0)
    if settings.ceiling - z < gap:
        gap, toward = settings.ceiling - z, (0.0, 0.0, 1.0)
    if settings.wall - abs(x) < gap:
        gap, toward = settings.wall - abs(x), (math.copysign(1.0, x), 0.0, 0.0)
    if settings.wall - abs(y) < gap:
        gap, toward = settings.wall - abs(y), (0.0, math.copysign(1.0, y), 0.0)
    for i in range(count_obstacles(state)):
        centre = add(vector_at(state, 6 + 3 * i), vector_at(episode.velocities[i], 0), elapsed)
        offset = add(centre, drone, -1.0)
        distance = norm(offset) - settings.contact
        if distance < gap:
            gap, toward = distance, offset
    return gap, toward
