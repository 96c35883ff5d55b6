"""The PyBullet quadrotor, flown by its four rotors."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from drcbf_gym.envs.task import Attack, SafetyTask
from drcbf_gym.envs.uav import airframe, controller, hazards, rigid_body, scenario, task
from drcbf_gym.envs.uav.airframe import GRAVITY, HOVER_THRUST, PHYSICS_DT
from drcbf_gym.envs.uav.body import Body, BodyState
from drcbf_gym.envs.uav.env import DroneEnv
from drcbf_gym.envs.uav.flight import SUBSTEPS
from drcbf_gym.envs.uav.point import box_wind
from drcbf_gym.envs.uav.task import EACH_OBSTACLE, OWN, ROTOR_EXTRAS, Outcome
from drcbf_gym.envs.uav.vectors import ZERO, Quaternion, Vector, vector_at
from drcbf_gym.trusted.arrays import Array, Floats, Records
from drcbf_gym.trusted.native.jit import compiled

_PILOT_ACCELERATION = 3.0  # m/s²


class RotorEnv(DroneEnv):
    """Among obstacles, within four walls. Rotor i is asked for (1 + actionᵢ) × hover."""

    _defaults = scenario.ROTORS

    def __init__(self, render_mode: str | None = None, **arguments: Any) -> None:
        super().__init__(render_mode, **arguments)
        self._physics, self._body = Body(), BodyState(ZERO)
        self._thrusts = np.full(4, HOVER_THRUST)
        self._whole = rigid_body.state_of(self._body, self._thrusts)

    @property
    def state(self) -> Array:
        """The filter's state, which is the body's own: see `rigid_body.STATES`."""
        return self._whole.copy()

    @property
    def parameters(self) -> dict[str, Array]:
        return {"obstacles": self._state[6:].copy()}

    def nominal_action(self) -> Floats:
        goal, (_, orientation, _, spin) = self._episodes["goal"][0], self._body
        x, y, z = _PILOT_ACCELERATION * task.goal_seeking_action(
            self._state, goal, _PILOT_ACCELERATION
        ).astype(float)
        thrusts = controller.rotor_commands((x, y, z + GRAVITY), ZERO, orientation, spin)
        return np.clip(np.array(thrusts) / HOVER_THRUST - 1, -1, 1).astype(np.float32)

    def close(self) -> None:
        super().close()
        self._physics.close()

    def safety_task(self) -> SafetyTask:
        channels = dict(super().safety_task().channels)
        if not self.scene.obstacle_speed:
            del channels["obstacle_motion"]
        return replace(rigid_body.rotor_task(self.scene), channels=channels)

    def _aim_wind(self, attack: Attack) -> list[float]:
        """Toward the nearest hazard. Across that direction it follows the drone, or opposes it."""
        _, toward = _nearest(self._state, self._episodes, self._scenario.settings)
        return [
            self.scene.rotor_wind * (attack.push * np.sign(way) or attack.chase * np.sign(speed))
            for way, speed in zip(toward, self._body.velocity, strict=True)
        ]

    def _begin(self, observation: Floats) -> float:
        x, y, z = self._state[:3].tolist()
        self._body, self._thrusts = BodyState((x, y, z)), np.full(4, HOVER_THRUST)
        self._observe(observation)
        return _nearest(self._state, self._episodes, self._scenario.settings)[0]

    def _advance(self, action: list[float], observation: Floats) -> Outcome:
        episodes, settings, start = self._episodes, self._scenario.settings, self._body.position
        if self._scenario.has_functions:
            self._scenario.ask_functions(episodes[0], self._state[:6], self._state)
        commands: Any = tuple(HOVER_THRUST * (1 + min(max(each, -1.0), 1.0)) for each in action)
        path = np.empty((SUBSTEPS + 1, 3))
        wind = _steer_and_blow(self._state, episodes, settings, self.scene.rotor_wind)
        drive = partial(_drive, self._thrusts, commands, wind, path)
        self._body = self._physics.advance(self._body, drive, SUBSTEPS)
        path[-1] = self._body.position
        margin = _move_obstacles(self._state, episodes, settings, path)
        self._observe(observation)
        return _judge(episodes, settings, start, self._body.position, margin)

    def _observe(self, observation: Floats) -> None:
        self._whole = rigid_body.state_of(self._body, self._thrusts)
        self._state[:6], world = self._whole[:6], (self._episodes, self._scenario.settings)
        _observe(self._state, *world, self._whole, self._thrusts, observation)

    def _pose(self) -> tuple[Vector, Quaternion]:
        return self._body.position, self._body.orientation


@compiled
def _drive(
    thrusts: Array,
    commands: airframe.Thrusts,
    wind: Vector,
    path: Array,
    substep: int,
    *body: float,
) -> tuple[Vector, Vector]:
    x, y, z, qx, qy, qz, qw, vx, vy, vz, _, _, _ = body
    path[substep, 0], path[substep, 1], path[substep, 2] = x, y, z
    return airframe.wrench(thrusts, commands, wind, (x, y, z), (qx, qy, qz, qw), (vx, vy, vz))


@compiled
def _steer_and_blow(state: Array, episodes: Records, settings: Records, most: float) -> Vector:
    """Choose the obstacles' velocities for this step, and return its wind."""
    hazards.steer(state, episodes[0], settings[0], vector_at(state, 0))
    x, y, z = box_wind(state, episodes[0], settings[0], most)
    return settings[0].scale * x, settings[0].scale * y, settings[0].scale * z


@compiled
def _nearest(state: Array, episodes: Records, settings: Records) -> tuple[float, Vector]:
    return hazards.nearest(state, episodes[0], settings[0], vector_at(state, 0), 0.0)


@compiled
def _move_obstacles(state: Array, episodes: Records, settings: Records, path: Array) -> float:
    """Returns the least margin along the body's path, which has a row for each physics step."""
    margin = math.inf
    for k in range(1, len(path)):
        body = vector_at(path[k], 0)
        margin = min(
            margin, hazards.nearest(state, episodes[0], settings[0], body, k * PHYSICS_DT)[0]
        )
    hazards.move(state, episodes[0])
    return margin


@compiled
def _judge(
    episodes: Records, settings: Records, before: Vector, after: Vector, margin: float
) -> Outcome:
    return task.judge(episodes[0], settings[0], before, after, margin)


@compiled
def _observe(
    state: Array,
    episodes: Records,
    settings: Records,
    whole: Array,
    thrusts: Array,
    out: Floats,
) -> None:
    task.observe(state, episodes[0], settings[0], vector_at(state, 0), vector_at(state, 3), out)
    # The rotors act in the body's axes, so each direction is turned by the yaw.
    cosine, sine, start = math.cos(whole[8]), math.sin(whole[8]), out.size - ROTOR_EXTRAS
    for at in range(start):
        if at in (0, 4) or (at >= OWN and (at - OWN) % EACH_OBSTACLE == 0):
            x, y, z = out[at], out[at + 1], out[at + 2]
            task.write(out, at, (cosine * x + sine * y, cosine * y - sine * x, 1.0 * z), 1.0)
    out[start], out[start + 1], out[start + 2], out[start + 3] = (
        2 * whole[6],
        2 * whole[7],
        sine,
        cosine,
    )
    task.write(out, start + 4, vector_at(whole, 9), 0.3)
    for rotor in range(4):
        out[start + 7 + rotor] = thrusts[rotor] / HOVER_THRUST - 1
