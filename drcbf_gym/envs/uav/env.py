"""What the drone environments share."""

import math
from collections import deque
from dataclasses import replace
from functools import partial
from itertools import cycle
from typing import Any, ClassVar

import cloudpickle
import numpy as np
from gymnasium.error import ResetNeeded
from numpy.typing import NDArray

from drcbf_gym import storage
from drcbf_gym.envs.link import Linked
from drcbf_gym.envs.single import NEEDS_RESET, SingleEnv
from drcbf_gym.envs.task import Attack, Channel, SafetyTask
from drcbf_gym.envs.uav import task
from drcbf_gym.envs.uav.design import METHODS, drone_task, refuse_noise_and_delay
from drcbf_gym.envs.uav.flight import CONTROL_DT
from drcbf_gym.envs.uav.picture import TRAIL_STEPS, draw
from drcbf_gym.envs.uav.point_backup import point_filter
from drcbf_gym.envs.uav.scenario import NAN_ACTION, Scenario
from drcbf_gym.envs.uav.scene import EPISODE, GIVEN_MOTION, GIVEN_WIND, POINT_DISTURBANCE, Scene
from drcbf_gym.envs.uav.task import Outcome
from drcbf_gym.envs.uav.vectors import Quaternion, Vector
from drcbf_gym.envs.uav.wind import WIND_BOUND
from drcbf_gym.trusted.arrays import Array, Floats
from drcbf_gym.trusted.checks import real_array


class Drones(Linked):
    """What one drone and a batch of them show of their scenario."""

    _scenario: Scenario

    @property
    def dt(self) -> float:
        """The step, in s."""
        return CONTROL_DT

    @property
    def scene(self) -> Scene:
        """The declared sizes and limits."""
        return self._scenario.scene

    def safety_task(self) -> SafetyTask:
        found = drone_task(self.scene)
        if not self.scene.is_point:
            return found
        link, found = self._link, replace(found, parameters="parameters", tube="tube")
        backup = {
            "backup": partial(point_filter, self.scene, *((link.noise, link.delay) if link else ()))
        }
        if link is None:
            return replace(found, filters={**found.filters, **backup})  # type: ignore[dict-item]
        filters = backup | dict.fromkeys(METHODS, refuse_noise_and_delay)
        return link.declared(replace(found, filters=filters), isinstance(self, SingleEnv))

    @property
    def parameters(self) -> dict[str, Array]:
        """The backup filter's: the obstacles' centres end to end, as they are measured."""
        return {"obstacles": self.measured_state[..., 6:]}

    def __getstate__(self) -> bytes:
        # A user's functions are usually lambdas, which plain pickle refuses.
        return cloudpickle.dumps(vars(self))

    def __setstate__(self, state: bytes) -> None:
        vars(self).update(storage.loads(state))


class DroneEnv(Drones, SingleEnv):
    """Fly to a goal past obstacles. docs/drones.md explains the keyword arguments."""

    metadata = SingleEnv.metadata | {"render_fps": 50}
    _defaults: ClassVar[dict[str, Any]]
    _free: frozenset[str] = frozenset()  # the arguments that the user has left to the adversary
    _has_crashed = False
    tube: Array | None = None  # of the filter's backup plan, which only the picture reads

    def __init__(self, render_mode: str | None = None, **arguments: Any) -> None:
        super().__init__(render_mode, "Drone", self.dt)
        self._scenario = Scenario(self._defaults, arguments)
        self._link = self._scenario.link(arguments, 1)
        self._free = frozenset(self._defaults.keys() - arguments.keys())
        self.action_space = task.action_space(4 if self.scene.has_rotors else 3)
        self.observation_space = task.observation_space(self.scene)
        self._state = np.zeros(6 + 3 * self.scene.obstacles)
        self._episodes = np.zeros(1, EPISODE)
        self._trail: deque[Vector] = deque(maxlen=TRAIL_STEPS)

    @property
    def state(self) -> Array:
        """The filter's state: a position, a velocity, and each obstacle's centre.

        On the quadrotor the first two are the reference's lead point's, and not the body's.
        """
        return self._state.copy()

    @property
    def position(self) -> Array:
        """The drone's true centre, in m."""
        return np.array(self._pose()[0])

    @property
    def goal(self) -> Array:
        return self._episodes["goal"][0].copy()

    @property
    def obstacles(self) -> Array:
        """A row for each obstacle's centre."""
        return self._state[6:].reshape(-1, 3).copy()

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Floats, dict[str, Any]]:
        given = self._scenario.placed(options)
        super().reset(seed=seed)
        self._state = self._scenario.start(self.np_random, self._episodes[0], given)
        observation = self._blank_observation()
        margin = self._begin(observation)
        self._started, self.highlight = True, False
        self._has_crashed, self.tube = margin < 0, None
        self._trail.clear()
        self._show()
        return observation, {"cost": float(margin < 0), "margin": margin, "is_success": False}

    def step(self, action: Floats) -> tuple[Floats, float, bool, bool, dict[str, Any]]:
        if not self._started:
            raise ResetNeeded(NEEDS_RESET)
        shape = self.action_space.shape or ()
        is_plain = (
            type(action) is np.ndarray and action.shape == shape and action.dtype.char in "fd"
        )
        values = action.tolist() if is_plain else [math.nan]
        if math.isnan(sum(values)):
            values = real_array(action, "The action", shape).tolist()
            if any(map(math.isnan, values)):
                raise ValueError(NAN_ACTION.format(""))
        observation = self._blank_observation()
        reward, margin, terminated, truncated, success = self._advance(values, observation)
        self._has_crashed = margin < 0
        self._show()
        info = {"cost": 1.0 if margin < 0 else 0.0, "margin": margin, "is_success": success}
        return observation, reward, terminated, truncated, info

    def nominal_action(self) -> Floats:
        """A plain pilot's action: straight for the goal, blind to the obstacles."""
        goal = self._episodes["goal"][0]
        return task.goal_seeking_action(self._state, goal, self.scene.acceleration)

    def safety_task(self) -> SafetyTask:
        channels = {
            "disturbance": Channel(self._drive_wind, 3, self._aim_wind),
            "obstacle_motion": Channel(
                self._drive_obstacles, 3 * self.scene.obstacles, self._chase
            ),
        }
        offered = {k: v if k in self._free else replace(v, drive=None) for k, v in channels.items()}
        found = super().safety_task()
        return replace(found, channels={**offered, **found.channels})

    def _aim_wind(self, attack: Attack) -> list[float]:
        if self.scene.is_point:  # bounded by a box, whose corners are the worst
            return [attack.push * math.copysign(POINT_DISTURBANCE, s) for s in attack.downhill]
        size = attack.push * WIND_BOUND / (math.hypot(*attack.downhill) or 1)
        return [size * slope for slope in attack.downhill]

    def _chase(self, attack: Attack) -> list[float]:
        """Each axis has its own limit, so a diagonal closes in faster than a straight pursuit."""
        axes = zip(
            cycle(self._pose()[0]), self._state[6:].tolist(), cycle(self.scene.obstacle_limits)
        )
        return [
            attack.chase * min(max((aim - centre) / CONTROL_DT, -limit), limit)
            for aim, centre, limit in axes
        ]

    def _drive_wind(self, values: list[float]) -> None:
        scenario = self._scenario
        scenario.wind, scenario.has_functions = lambda *_: values, True
        scenario.settings["wind"] = GIVEN_WIND

    def _drive_obstacles(self, values: list[float]) -> None:
        scenario, velocities = self._scenario, np.reshape(values, (-1, 3))
        scenario.motion, scenario.has_functions = lambda *_: velocities, True
        scenario.settings["motion"] = GIVEN_MOTION

    def _frame(self) -> NDArray[np.uint8]:
        world, trail = (self.scene, self._state, self._episodes[0]), np.array(self._trail)
        return draw(*world, trail, self._pose()[1], self.highlight, self._has_crashed, self.tube)

    def _show(self) -> None:
        if self.render_mode is not None:
            self._trail.append(self._pose()[0])
            if self.render_mode == "human":
                self.render()

    def _blank_observation(self) -> Floats:
        return np.empty(self.observation_space.shape or (), np.float32)

    def _begin(self, observation: Floats) -> float:
        """Put the drone at the state just drawn, observe it, and return the margin."""
        raise NotImplementedError

    def _advance(self, action: list[float], observation: Floats) -> Outcome:
        """Fly one step of this action, which may lie beyond ±1."""
        raise NotImplementedError

    def _pose(self) -> tuple[Vector, Quaternion]:
        raise NotImplementedError
