"""The cruise-control environment."""

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded
from numpy.typing import ArrayLike, NDArray

from drcbf_gym.envs.acc import signals, stepping, task
from drcbf_gym.envs.acc.design import car_task
from drcbf_gym.envs.acc.limits import CarLimits
from drcbf_gym.envs.acc.scenario import EPISODE, NAN_ACTION, Scenario, check_states, given_starts
from drcbf_gym.envs.acc.scene import draw_scene
from drcbf_gym.envs.acc.stepping import step_with_functions
from drcbf_gym.envs.link import Link, Linked
from drcbf_gym.envs.single import NEEDS_RESET, SingleEnv
from drcbf_gym.envs.task import Channel, SafetyTask
from drcbf_gym.trusted.arrays import Array, Floats
from drcbf_gym.trusted.checks import real_array

IS_SPEED = False, True, True  # for each state
_NO_SKIP = np.zeros(1, np.bool_)


class Cars(Linked):
    """What one car and a batch of them show of their scenario."""

    _scenario: Scenario

    @property
    def dt(self) -> float:
        """The step, in s."""
        return self._scenario.dt

    @property
    def limits(self) -> CarLimits:
        return self._scenario.limits

    def safety_task(self) -> SafetyTask:
        options = "lead_unit", "lead_column", "lead_time_column", "lead_time_unit"
        files = {"lead": options} if self._scenario.reads_file else {}
        if (link := self._link) is None:
            return replace(car_task(self.limits, self.dt), file_arguments=files)
        found = car_task(self.limits, self.dt, link.noise, link.delay)
        return link.declared(replace(found, file_arguments=files), isinstance(self, SingleEnv))


class CarEnv(Cars, SingleEnv):
    """A car that would like to drive at 35 m/s, behind a lead that often does not.

        gap' = lead_speed − speed + d_u,    speed' = u − drag(speed) + d_m

    The keyword arguments are `dt`, `disturbance`, `disturbance_scale`, `lead`, how to read it,
    `episode_seconds`, `sensor_noise`, `action_delay` and each field of
    `CarLimits`; docs/car.md explains them.
    """

    metadata = SingleEnv.metadata | {"render_fps": 10}
    _channels: "_Channels | None" = None

    def __init__(self, render_mode: str | None = None, **arguments: Any) -> None:
        self._link = Link.of(arguments, IS_SPEED, 1, 1)
        self._scenario = Scenario(**arguments)
        super().__init__(render_mode, "Cruise control", self.dt)
        self.metadata = {**self.metadata, "render_fps": 1 / self.dt}
        self.action_space = task.action_space()
        self.observation_space = task.observation_space()
        self._states = np.zeros((1, 3))
        self._episodes = np.zeros(1, EPISODE)
        self._channels = _Channels(self, arguments.keys())

    @property
    def state(self) -> Array:
        """(gap, speed, lead_speed) in m and m/s. A later step leaves the array as it is."""
        return self._states[0]

    @state.setter
    def state(self, value: ArrayLike) -> None:
        states = real_array(value, "The state (gap, speed, lead_speed)", (3,))[None]
        check_states(states, self.limits)
        self._states = states

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Floats, dict[str, Any]]:
        given = given_starts(options or {}, self._scenario, (3,))
        super().reset(seed=seed)
        states, car = np.empty((1, 3)), np.zeros(1, np.intp)
        stepping.start(
            states, self._episodes, self._scenario.settings, car, self.np_random.random(1)
        )
        self._states = states if given is None else given
        self._started, self.highlight = True, False
        observation = np.empty(task.OBSERVATIONS, np.float32)
        if self._link:
            self._link.after_reset({0: self.np_random})
        stepping.observe(self.measured_state[None], self._scenario.settings, observation[None])
        if self.render_mode == "human":
            self.render()
        margin = float(self.state[0]) - self.limits.min_gap
        return observation, {"cost": float(margin < 0), "margin": margin}

    def step(self, action: Floats) -> tuple[Floats, float, bool, bool, dict[str, Any]]:
        if not self._started:
            raise ResetNeeded(NEEDS_RESET)
        if type(action) is np.ndarray and action.shape == (1,) and action.dtype.char in "fd":
            pedal = action.item()
        else:
            pedal = real_array(action, "The action", (1,)).item()
        if math.isnan(pedal):
            raise ValueError(NAN_ACTION.format(""))

        scenario, states = self._scenario, self._states.copy()
        if link := self._link:
            sent = np.array([[pedal]])
            pedal = link.arriving(sent).item()
        observation = np.empty(task.OBSERVATIONS, np.float32)
        if scenario.has_functions:
            outcome = self._step_with_functions(states, pedal, observation)
        else:
            outcome = stepping.step_one(
                states, self._episodes, scenario.settings, scenario.cycle, pedal, observation
            )
        reward, margin, terminated, truncated = outcome
        if math.isnan(reward):  # the state was edited in place
            check_states(states, self.limits)
        self._states = states
        if link:
            link.after_step(sent, {0: self.np_random})
            stepping.observe(self.measured_state[None], scenario.settings, observation[None])
        if self.render_mode == "human":
            self.render()
        info = {"cost": 1.0 if margin < 0 else 0.0, "margin": margin}
        return observation, reward, terminated, truncated, info

    def nominal_action(self) -> Floats:
        """A cruise controller's action: toward the set speed, blind to the lead."""
        return task.cruise_action(self._states[:, 1], self.limits, self.dt)

    def safety_task(self) -> SafetyTask:
        found, own = super().safety_task(), self._channels.offered() if self._channels else {}
        return replace(found, channels={**own, **found.channels})

    def _frame(self) -> NDArray[np.uint8]:
        return draw_scene(self.state, self._episodes[0], self.limits, self.dt, self.highlight)

    def _step_with_functions(
        self, states: Array, pedal: float, observation: Floats
    ) -> stepping.Outcome:
        if stepping.first_invalid(states, self._scenario.settings, np.zeros(1), _NO_SKIP) >= 0:
            check_states(states, self.limits)
        episodes = self._episodes.copy()
        outcome = step_with_functions(states, episodes, self._scenario, 0, pedal)
        self._episodes = episodes
        stepping.observe(states, self._scenario.settings, observation[None])
        return outcome


class _Channels:
    """What the adversary drives: a share of the worst disturbance, and the lead's acceleration."""

    def __init__(self, car: CarEnv, chosen: Iterable[str]) -> None:
        self._car, self._chosen, self._driven = car, set(chosen), set[str]()
        self._scale = float(car._scenario.settings["disturbance_scale"][0])
        self._push = self._acceleration = 0.0

    def offered(self) -> dict[str, Channel]:
        most = self._car.limits.lead_max_acceleration
        channels = {
            "disturbance": Channel(self._drive_disturbance, 1, lambda attack: [attack.push]),
            "lead": Channel(self._drive_lead, 1, lambda attack: [-attack.chase * most]),
        }
        return {k: replace(v, drive=None) if k in self._chosen else v for k, v in channels.items()}

    def _drive_disturbance(self, values: list[float]) -> None:
        (self._push,) = values
        if self._is_direct("disturbance"):
            self._scales[0] = self._scale * self._push

    def _drive_lead(self, values: list[float]) -> None:
        (self._acceleration,) = values
        if self._is_direct("lead"):
            self._targets[0] = self._top_speed if self._acceleration > 0 else 0.0
            self._rates[0] = abs(self._acceleration)

    def _is_direct(self, name: str) -> bool:
        """A channel stands in for a user's function. With both, the records are written directly.

        That spares ten calls a step, which halves the time of an attack.
        """
        if name not in self._driven:
            self._driven.add(name)
            scenario, episodes = self._car._scenario, self._car._episodes
            settings, scenario.has_functions = scenario.settings, len(self._driven) < 2
            if name == "lead":
                scenario.lead_function, settings["lead"] = self._lead, signals.GIVEN_LEAD
            else:
                scenario.disturbance_function = self._disturbance
                settings["disturbance"] = signals.GIVEN_DISTURBANCE
            if not scenario.has_functions:
                settings["disturbance"], self._scales = signals.WORST, settings["disturbance_scale"]
                self._targets, self._rates = episodes["leg_speed"], episodes["leg_rate"]
                self._top_speed = scenario.limits.lead_max_speed
        return len(self._driven) == 2

    def _disturbance(self, time: float, state: Array) -> tuple[float, float]:
        push, limits = self._push, self._car.limits
        return -push * limits.unmatched_share * state.item(2), push * limits.matched_bound

    def _lead(self, time: float, state: Array) -> float:
        return self._acceleration
