"""The point mass of the paper's Example 2:  ṗ = v,  v̇ = drift(p) + u + d."""

import math

import numpy as np

from drcbf_gym.envs.uav import hazards, scenario, task
from drcbf_gym.envs.uav.airframe import PHYSICS_DT, drift
from drcbf_gym.envs.uav.env import DroneEnv
from drcbf_gym.envs.uav.flight import CONTROL_DT, SUBSTEPS
from drcbf_gym.envs.uav.scene import (
    GIVEN_WIND,
    GUST_COUNT,
    GUSTS,
    POINT_ACCELERATION,
    POINT_DISTURBANCE,
    WORST,
)
from drcbf_gym.envs.uav.task import Outcome
from drcbf_gym.envs.uav.vectors import LEVEL, ZERO, Quaternion, Vector, add, scale, vector_at
from drcbf_gym.trusted.arrays import Array, Floats, Record, Records
from drcbf_gym.trusted.native.jit import compiled, inner


class PointEnv(DroneEnv):
    """A point mass in open space. The action is its acceleration."""

    _defaults = scenario.POINT

    def _begin(self, observation: Floats) -> float:
        margin = begin(self._state, self._episodes, self._scenario.settings, 0, observation)
        if self._link:
            self._link.after_reset({0: self.np_random})
            begin(self.measured_state, self._episodes, self._scenario.settings, 0, observation)
        return margin

    def _advance(self, action: list[float], observation: Floats) -> Outcome:
        x, y, z = action
        if self._scenario.has_functions:
            self._scenario.ask_functions(self._episodes[0], self._state[:6], self._state)
        settings = self._scenario.settings
        if (link := self._link) is None:
            return advance(self._state, self._episodes, settings, 0, x, y, z, observation)
        sent = np.array([[x, y, z]])
        x, y, z = link.arriving(sent)[0].tolist()
        outcome = advance(self._state, self._episodes, settings, 0, x, y, z, observation)
        link.after_step(sent, {0: self.np_random})
        begin(self.measured_state, self._episodes, settings, 0, observation)
        return outcome

    def _pose(self) -> tuple[Vector, Quaternion]:
        x, y, z = self._state[:3].tolist()
        return (x, y, z), LEVEL


@compiled
def begin(state: Array, episodes: Records, settings: Records, drone: int, out: Floats) -> float:
    """Observe a fresh state, and return its margin."""
    position = vector_at(state, 0)
    task.observe(state, episodes[drone], settings[0], position, vector_at(state, 3), out)
    return hazards.nearest(state, episodes[drone], settings[0], position, 0.0)[0]


@compiled
def advance(
    state: Array,
    episodes: Records,
    all_settings: Records,
    drone: int,
    x: float,
    y: float,
    z: float,
    out: Floats,
) -> Outcome:
    """Step `state` in place under the action (x, y, z)."""
    episode, settings = episodes[drone], all_settings[0]
    start, velocity = vector_at(state, 0), vector_at(state, 3)
    hazards.steer(state, episode, settings, start)
    action = (min(max(x, -1.0), 1.0), min(max(y, -1.0), 1.0), min(max(z, -1.0), 1.0))
    wind = box_wind(state, episode, settings, POINT_DISTURBANCE)
    held = add(scale(action, POINT_ACCELERATION), wind, settings.scale)

    # The drift varies over tens of metres, so within a step it is a parabola in time.
    acceleration = add(held, drift(start), 1.0)
    half, whole = CONTROL_DT / 2, CONTROL_DT
    middle = add(held, drift(_moved(start, velocity, acceleration, ZERO, ZERO, half)), 1.0)
    end = add(held, drift(_moved(start, velocity, acceleration, ZERO, ZERO, whole)), 1.0)
    snap = scale(add(add(end, acceleration, 1.0), middle, -2.0), 1 / half**2)
    jerk = add(scale(add(end, acceleration, -1.0), 1 / whole), snap, -half)
    position, margin = start, math.inf
    for k in range(1, SUBSTEPS + 1):
        position = _moved(start, velocity, acceleration, jerk, snap, k * PHYSICS_DT)
        margin = min(margin, hazards.nearest(state, episode, settings, position, k * PHYSICS_DT)[0])
    velocity = _moved(velocity, acceleration, jerk, snap, ZERO, whole)

    for axis in range(3):
        state[axis], state[3 + axis] = position[axis], velocity[axis]
    hazards.move(state, episode)
    task.observe(state, episode, settings, position, velocity, out)
    return task.judge(episode, settings, start, position, margin)


@inner
def _moved(
    value: Vector, first: Vector, second: Vector, third: Vector, fourth: Vector, time: float
) -> Vector:
    """`value` after `time`, from its first four derivatives."""
    rate = add(first, add(second, add(third, fourth, time / 4), time / 3), time / 2)
    return add(value, rate, time)


@inner
def box_wind(state: Array, episode: Record, settings: Record, most: float) -> Vector:
    """This step's wind, for one that is bounded on each axis."""
    if settings.wind == GUSTS:
        gust = vector_at(episode.gusts[episode.steps // episode.gust_steps % GUST_COUNT], 0)
        return scale(gust, most / POINT_DISTURBANCE)
    if settings.wind == WORST:
        x, y, z = hazards.nearest(state, episode, settings, vector_at(state, 0), 0.0)[1]
        return math.copysign(most, x), math.copysign(most, y), math.copysign(most, z)
    return vector_at(episode.wind, 0) if settings.wind == GIVEN_WIND else ZERO
