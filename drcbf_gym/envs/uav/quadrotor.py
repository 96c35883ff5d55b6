"""The PyBullet quadrotor's two tasks."""

from typing import Any

import numpy as np

from drcbf_gym.envs.uav import hazards, scenario, task
from drcbf_gym.envs.uav.airframe import PHYSICS_DT
from drcbf_gym.envs.uav.env import DroneEnv
from drcbf_gym.envs.uav.flight import TUBE, TUBE_SPEED, Flight
from drcbf_gym.envs.uav.reference import MAX_ACCELERATION
from drcbf_gym.envs.uav.scene import CLIMB_SHARE, WORST
from drcbf_gym.envs.uav.task import QUADROTOR_EXTRAS, Outcome
from drcbf_gym.envs.uav.vectors import Quaternion, Vector, add, to_world, vector_at
from drcbf_gym.trusted.arrays import Array, Floats, Records
from drcbf_gym.trusted.native.jit import compiled

# Where each part lies in the array that describes a flight to compiled code.
_POSITION, _ORIENTATION, _VELOCITY, _LEAD, _LEAD_VELOCITY, _ACCELERATION = 0, 3, 7, 10, 13, 16


class QuadrotorEnv(DroneEnv):
    """The quadrotor between a floor and a ceiling. The action accelerates its reference."""

    _defaults = scenario.OPEN_AIR

    def __init__(self, render_mode: str | None = None, **arguments: Any) -> None:
        super().__init__(render_mode, **arguments)
        self.flight = Flight(self._scenario.wind, self._scenario.scale)
        self._seeks_hazards = bool(self._scenario.settings["wind"][0] == WORST)
        # Why the body's safety no longer follows from the reference's. It lasts until a reset,
        # since the body trails the reference and so carries a fault into later steps.
        self._alarm = ""

    @property
    def alarm(self) -> str:
        """Which assumption behind the body's safety has failed in this episode, or ""."""
        return self._alarm

    def close(self) -> None:
        super().close()
        self.flight.close()

    def _drive_wind(self, values: list[float]) -> None:
        self.flight.weather.follow(lambda *_: values)

    def _begin(self, observation: Floats) -> float:
        self.flight.reset(self._state[:3], seed=int(self.np_random.integers(2**63)))
        self._alarm = ""
        world = self._state, self._episodes, self._scenario.settings
        _observe(*world, self._described(), observation)
        return _nearest(*world, *self.flight.body.position)[0]

    def _advance(self, action: list[float], observation: Floats) -> Outcome:
        flight, world = self.flight, (self._state, self._episodes, self._scenario.settings)
        before = flight.body.position
        if self._scenario.has_functions:
            body = np.array([*before, *flight.body.velocity])
            self._scenario.ask_functions(self._episodes[0], body, self._state)
        toward = _nearest(*world, *before)[1] if self._seeks_hazards else None
        flight.step([MAX_ACCELERATION * min(max(each, -1.0), 1.0) for each in action], toward)
        outcome, is_speeding = _finish(*world, self._described(), flight.path, observation, *before)
        if not self._alarm and flight.distance > TUBE:
            self._alarm = (
                f"at {flight.time:.2f} s the body was {flight.distance:.3f} m from its reference, "
                f"outside the tube of {TUBE:.2f} m"
            )
        elif not self._alarm and is_speeding:
            self._alarm = f"at {flight.time:.2f} s an obstacle was faster than its declared limit"
        return outcome

    def _described(self) -> Array:
        position, orientation, velocity, _ = self.flight.body
        lead, lead_velocity, _, _, acceleration = self.flight.reference
        return np.array(position + orientation + velocity + lead + lead_velocity + acceleration)

    def _pose(self) -> tuple[Vector, Quaternion]:
        return self.flight.body.position, self.flight.body.orientation


class ArenaEnv(QuadrotorEnv):
    """The quadrotor within four walls too, among several obstacles."""

    _defaults = scenario.ARENA


@compiled
def _nearest(
    state: Array, episodes: Records, settings: Records, x: float, y: float, z: float
) -> tuple[float, Vector]:
    return hazards.nearest(state, episodes[0], settings[0], (x, y, z), 0.0)


@compiled
def _observe(
    state: Array, episodes: Records, settings: Records, flight: Array, out: Floats
) -> None:
    position, velocity = vector_at(flight, _POSITION), vector_at(flight, _VELOCITY)
    task.observe(state, episodes[0], settings[0], position, velocity, out)
    start = out.size - QUADROTOR_EXTRAS
    task.write(out, start, add(vector_at(flight, _LEAD), position, -1.0), 1.0)
    task.write(out, start + 3, vector_at(flight, _LEAD_VELOCITY), 0.5)
    task.write(out, start + 6, vector_at(flight, _ACCELERATION), 1 / MAX_ACCELERATION)
    x, y, z = vector_at(flight, _ORIENTATION)
    up = to_world((x, y, z, flight[_ORIENTATION + 3]), (0.0, 0.0, 1.0))
    out[start + 9], out[start + 10] = 2 * up[0], 2 * up[1]
    for axis in range(3):  # near 0 until the speed limit is close
        share = min(max(flight[_LEAD_VELOCITY + axis] / TUBE_SPEED, -1.0), 1.0)
        out[start + 11 + axis] = 2 * share**7


@compiled
def _finish(
    state: Array,
    episodes: Records,
    all_settings: Records,
    flight: Array,
    path: Array,
    out: Floats,
    x: float,
    y: float,
    z: float,
) -> tuple[Outcome, bool]:
    """Move the obstacles through the step that the body has just flown from (x, y, z)."""
    episode, settings, margin = episodes[0], all_settings[0], np.inf
    hazards.steer(state, episode, settings, (x, y, z))
    for k in range(len(path)):
        elapsed = (k + 1) * PHYSICS_DT
        gap, _ = hazards.nearest(state, episode, settings, vector_at(path[k], 0), elapsed)
        margin = min(margin, gap)
    hazards.move(state, episode)
    for i in range(6):
        state[i] = flight[_LEAD + i]
    _observe(state, episodes, all_settings, flight, out)
    fastest = 0.0
    for i in range(hazards.count_obstacles(state)):
        vx, vy, vz = vector_at(episode.velocities[i], 0)
        fastest = max(fastest, abs(vx), abs(vy), abs(vz) / CLIMB_SHARE)
    outcome = task.judge(episode, settings, (x, y, z), vector_at(flight, _POSITION), margin)
    return outcome, fastest > settings.obstacle_speed
